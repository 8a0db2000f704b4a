//! Changes the role of a gateway that is one of a pair, as [`super::pair`] decides.
//!
//! This module reads the host's addresses, and tells the gateway, the data plane and the store's
//! thread of each change. The data plane and the calls stay in place throughout. Media is relayed
//! as soon as the host has an address, and for as long as it has one, whatever Redis says.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tidegate_config::GatewayConfig;
use tidegate_dataplane::internal::Availability;
use tidegate_gateway::StateIntegrity;
use tidegate_gateway::internal::StandbyRole;
use tidegate_process::udp;
use tidegate_shared::PlaneEvent;

use super::GatewayLoop;
use super::pair::{Pair, PairRole, RoleChange, StandbyCause};
use super::start::restore_advice;

/// How long relaying outlasts the addresses. Neighbours go on sending here until they hear of the move.
const LINGER: Duration = Duration::from_secs(2);

/// Whether the host has H.248's address and those of all untagged realms. `None` if it cannot say.
fn has_all_addresses(config: &GatewayConfig) -> Option<bool> {
    let assigned = nix::ifaddrs::getifaddrs().ok()?;
    let own: BTreeSet<IpAddr> =
        assigned.filter_map(|one| Some(udp::socket_address(one.address?)?.ip())).collect();
    let realms = config.gateway.realms.iter().filter(|realm| realm.vlan.is_none());
    let mut wanted =
        realms.flat_map(|realm| realm.addresses.iter().copied()).chain([config.listen.ip()]);
    Some(wanted.all(|address| address.is_loopback() || own.contains(&address)))
}

impl GatewayLoop {
    /// A gateway without a pair is always active.
    pub(super) fn is_active(&self) -> bool {
        self.pair.as_ref().is_none_or(Pair::is_active)
    }

    /// Call it when H.248 has input. If it refuses, Redis is being tried first.
    pub(super) fn may_read_h248(&mut self, now: Instant) -> bool {
        let (Some(pair), Some(store_writer)) = (&mut self.pair, &self.store_writer) else {
            return true;
        };
        if pair.must_check_redis(now, store_writer.is_protected() == Some(false)) {
            store_writer.check_redis();
            return false;
        }
        store_writer.note_controller();
        true
    }

    /// Gives up the active role. The calls stay in force, and are brought up to date from the other
    /// gateway's records.
    pub(super) fn stand_by(&mut self, cause: StandbyCause) {
        let now = Instant::now();
        if !self.pair.as_mut().is_some_and(|pair| pair.stand_by(now, cause)) {
            return;
        }
        let why = match cause {
            StandbyCause::Fenced => "another gateway has become the active one",
            StandbyCause::LostAddresses => "this host has lost the addresses",
        };
        tracing::warn!("giving up the active role, because {why}");
        self.batches.forget();
        self.gateway.stand_by(now);
        self.transport.close_connections();
    }

    /// Follows the host's addresses, and does a standby's slice of work. Gives when more is due.
    pub(super) fn advance_pair(
        &mut self,
        now: Instant,
        config: &GatewayConfig,
    ) -> Result<Option<Instant>> {
        if self.pair.as_mut().is_some_and(|pair| pair.advance(now))
            && let Some(has_all) = has_all_addresses(config)
        {
            self.switch_relaying(now, has_all, config);
            self.switch_role(has_all);
        }
        let Some(pair) = &mut self.pair else { return Ok(None) };
        match pair.role() {
            PairRole::Active => {}
            PairRole::Standby { .. } | PairRole::Promoting => {
                pair.backlog = self.gateway.catch_up(now, &mut self.plane);
                if pair.backlog > 0 {
                    return Ok(Some(now));
                }
            }
            PairRole::TakingOver(lineage) => {
                let is_done = self.gateway.take_over(now, lineage, &mut self.plane);
                if is_done.with_context(|| restore_advice(config))? {
                    self.become_active(now, lineage);
                }
                return Ok(Some(now));
            }
        }
        Ok(Some(pair.poll_timeout()))
    }

    /// Has the workers relay while the host has any of the addresses, and a little longer.
    fn switch_relaying(&mut self, now: Instant, has_all: bool, config: &GatewayConfig) {
        let Some(pair) = &mut self.pair else { return };
        let realms = || config.gateway.realms.iter().zip(0..);
        let missing = self.plane.missing_addresses();
        let has_any = realms().filter(|(realm, _)| realm.vlan.is_none()).any(|(realm, id)| {
            realm.addresses.iter().any(|&own| !own.is_loopback() && !missing.contains(&(id, own)))
        });
        if has_all || has_any {
            // On a VLAN the gateway answers ARP itself, so lingering would draw the traffic back
            // from the other host.
            let lingers = realms().all(|(realm, _)| realm.vlan.is_none());
            pair.relay_until(now + if lingers { LINGER } else { Duration::ZERO });
        }
        let is_idle = !pair.relays(now);
        if is_idle != self.plane.is_standby() {
            self.plane.set_standby(is_idle);
            pair.forget_latches();
        }
    }

    fn switch_role(&mut self, has_all: bool) {
        let (Some(pair), Some(store_writer)) = (&mut self.pair, &self.store_writer) else { return };
        match pair.note_addresses(has_all) {
            Some(RoleChange::StandBy) => {
                store_writer.follow();
                self.stand_by(StandbyCause::LostAddresses);
            }
            Some(RoleChange::Promote) => {
                tracing::info!("this host has the addresses, so the gateway is the active one");
                store_writer.promote();
            }
            None => {}
        }
    }

    fn become_active(&mut self, now: Instant, lineage: StateIntegrity) {
        let Some(pair) = &mut self.pair else { return };
        for number in pair.become_active(now) {
            self.gateway.handle_event(now, PlaneEvent::Latched(number), &mut self.plane);
        }
        self.read_host(now);
        let contexts = self.gateway.contexts();
        let is_doubtful = lineage == StateIntegrity::Doubtful && contexts > 0;
        let doubt = if is_doubtful { "; the newest may be missing" } else { "" };
        tracing::info!("going on with {contexts} contexts{doubt}");
    }
}
