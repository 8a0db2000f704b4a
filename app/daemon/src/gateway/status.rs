//! Takes one reading of a gateway, active or standby, for `/status`, `/healthz` and `/metrics`.
//!
//! It reads every part of the loop and changes none. Each problem that makes the health check fail
//! is worded here, apart from those of a relay's controller.

use std::time::Instant;

use tidegate_admin::api::{Counter, Counters, GatewayLatencies, Role, Status, Worker};
use tidegate_config::GatewayConfig;
use tidegate_dataplane::internal::{Availability, Routing, deafness};
use tidegate_gateway::internal::Operations;
use tidegate_gateway::internal::StandbyRole;

use super::GatewayLoop;
use super::pair::Pair;
use crate::store_writer::StoreWriter;
use crate::usage::UsageLog;

const WORKER_STALLED: &str = "a worker has stalled";

impl GatewayLoop {
    pub(super) fn status(&self, config: &GatewayConfig) -> Status {
        match &self.pair {
            Some(pair) if !pair.is_active() => self.standby_status(pair),
            _ => self.add_controller_status(self.active_status(config)),
        }
    }

    fn active_status(&self, config: &GatewayConfig) -> Status {
        let stalled_workers = self.plane.stalled_workers();
        let is_store_stalled = self.batches.is_stalled(Instant::now());
        let is_unprotected =
            self.store_writer.as_ref().and_then(StoreWriter::is_protected) == Some(false);
        let missing = self.plane.missing_addresses();
        let deaf_interfaces = deafness(&self.plane);

        let mut problems = Vec::new();
        if stalled_workers > 0 {
            problems.push(WORKER_STALLED.into());
        }
        problems.extend(deaf_interfaces.iter().cloned());
        problems.extend(self.batches.failure().map(String::from));
        problems.extend(self.plane.transit_problem());
        if is_store_stalled {
            problems.push("the store has stalled, so changes wait for it".into());
        }
        if is_unprotected {
            problems.push("Redis does not have the state, so a standby would lose calls".into());
        }
        for &(realm, address) in missing.iter() {
            let name =
                config.gateway.realms.get(usize::from(realm)).map_or("", |realm| &realm.name);
            problems.push(format!(
                "this host does not have {address}, so realm {name} takes no calls on it"
            ));
        }

        let packets = self.plane.counts();
        let mut counters = Counters::of_gateway(&self.gateway, &packets);
        counters.set(Counter::StalledWorkers, stalled_workers as u64);
        counters.set(Counter::DeafInterfaces, deaf_interfaces.len() as u64);
        counters.set(Counter::HandshakeFailures, self.gateway.handshake_failures());
        counters.set(Counter::StoreFailing, self.batches.failure().is_some().into());
        counters.set(Counter::StoreStalled, is_store_stalled.into());
        counters.set(Counter::AddressesMissing, missing.len() as u64);
        counters.set(Counter::StoreUnprotected, is_unprotected.into());
        counters.set(Counter::UsageRecordsLost, self.usage.as_ref().map_or(0, UsageLog::lost));

        let workers = config.dataplane.cores.iter().zip(packets.by_worker());
        let workers = workers.map(|(&core, (packets, busy))| Worker {
            core,
            packets,
            busy_seconds: busy.as_secs_f64(),
        });
        let role = if self.gateway.is_draining() { Role::Draining } else { Role::Active };
        Status {
            controller: self.gateway.controller(),
            realms: self.gateway.realms().into_iter().map(Into::into).collect(),
            workers: workers.collect(),
            latencies: Some(GatewayLatencies {
                transactions: self.gateway.latencies().clone(),
                store_batches: self.batches.latencies().clone(),
            }),
            ..Status::of_this_process(role, problems, counters)
        }
    }

    fn standby_status(&self, pair: &Pair) -> Status {
        let mut problems = Vec::new();
        if pair.peer().is_none_or(|peer| !peer.is_current) {
            problems.push("the standby does not hear the active gateway through Redis".into());
        }
        problems.extend(self.plane.transit_problem());
        problems.extend(pair.peer().and_then(|peer| peer.failure.clone()));
        if let Some(why) = self.gateway.standby_fault() {
            problems.push(format!("the standby could not take over: {why}"));
        }
        if self.plane.stalled_workers() > 0 {
            problems.push(WORKER_STALLED.into());
        }
        let deaf_interfaces = deafness(&self.plane);
        let mut counters = Counters::default();
        counters.set(Counter::DeafInterfaces, deaf_interfaces.len() as u64);
        problems.extend(deaf_interfaces);
        counters.set(Counter::StandbyContexts, self.gateway.contexts() as u64);
        counters.set(Counter::StandbyBacklog, pair.backlog as u64);
        Status::of_this_process(Role::Standby, problems, counters)
    }
}
