# Prometheus alert rules, for gateways and controllers that are scraped as the job "tidegate".
groups:
  - name: tidegate
    rules:
      - alert: TidegateDown
        expr: up{job="tidegate"} == 0
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer"
      - alert: TidegateWorkerStalled
        expr: tidegate_workers_stalled > 0
        labels:
          severity: critical
        annotations:
          summary: "A worker of {{ $labels.instance }} has stalled, so calls are silent"
      - alert: TidegateDeaf
        expr: tidegate_interfaces_deaf > 0
        labels:
          severity: critical
        annotations:
          summary: "Frames of an interface of {{ $labels.instance }} do not reach the workers, so calls are silent"
      - alert: TidegateNotRegistered
        expr: tidegate_association_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has no controller, so it gets no new calls"
      - alert: TidegateRealmDown
        expr: tidegate_realm_up == 0
        for: 10s
        labels:
          severity: critical
        annotations:
          summary: "The interface of realm {{ $labels.realm }} on {{ $labels.instance }} has no carrier"
      - alert: TidegateStoreFailing
        expr: tidegate_store_failing == 1
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot write its state, so it refuses changes"
      - alert: TidegateStoreStalled
        expr: tidegate_store_stalled == 1
        labels:
          severity: critical
        annotations:
          summary: "The store of {{ $labels.instance }} has stalled, so changes to calls wait"
      - alert: TidegateAddressMissing
        expr: tidegate_addresses_missing > 0
        for: 10s
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} lacks an address of a realm, and takes no calls on it"
      - alert: TidegateUnprotected
        expr: tidegate_store_unprotected == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "Redis does not have the state of {{ $labels.instance }}, so a failover would lose calls"
      - alert: TidegateWorkerBusy
        expr: rate(tidegate_worker_busy_seconds_total[5m]) > 0.8
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The worker on core {{ $labels.core }} of {{ $labels.instance }} is {{ $value | humanizePercentage }} busy"
      - alert: TidegateLosingMedia
        expr: rate(tidegate_packets_dropped_total{reason=~"rx_overrun|tx_failed|no_route|neighbour_unresolved|oversize"}[5m]) > 1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} loses packets that it should send: {{ $labels.reason }}"
      - alert: TidegatePortsLow
        expr: tidegate_realm_port_pairs_free / tidegate_realm_port_pairs < 0.1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "Realm {{ $labels.realm }} on {{ $labels.instance }} has {{ $value | humanizePercentage }} of its ports left"
      - alert: TidegateBandwidthLow
        expr: tidegate_realm_promised_bytes_per_second / ignoring(direction) group_left tidegate_realm_limit_bytes_per_second > 0.9
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "Realm {{ $labels.realm }} on {{ $labels.instance }} has promised {{ $value | humanizePercentage }} of its bandwidth"
      - alert: TidegateOverloaded
        expr: rate(tidegate_calls_refused_total[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} refuses calls in overload"
      - alert: TidegateSlow
        expr: histogram_quantile(0.99, rate(tidegate_transaction_duration_seconds_bucket[5m])) > 0.1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "One transaction in a hundred takes {{ $value | humanizeDuration }} on {{ $labels.instance }}"
      - alert: TidegateUsageLost
        expr: increase(tidegate_usage_records_lost_total[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot write usage records"
      - alert: TidegateGatewayLost
        expr: tidegate_controller_gateway_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The controller {{ $labels.instance }} cannot use the gateway {{ $labels.gateway }}"
      - alert: TidegateLinkFull
        expr: tidegate_controller_link_reserved_bytes_per_second / tidegate_controller_link_capacity_bytes_per_second > 0.9
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "Class {{ $labels.class }} of the link {{ $labels.link }} is {{ $value | humanizePercentage }} reserved"
