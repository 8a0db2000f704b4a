//! One of a pair. It is the active one while the host has the gateway's addresses, which keepalived
//! moves, and otherwise a standby that follows the other through Redis.
//!
//! The data plane and the calls stay in place through each change of role. Media is relayed as soon
//! as the host has an address, and for as long as it has one, whatever Redis says.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tidegate_dataplane::internal::Availability;
use tidegate_gateway::Lineage;
use tidegate_gateway::internal::Standing;
use tidegate_shared::PlaneEvent;

use super::ControlLoop;
use crate::admin::Status;
use crate::config::Config;
use crate::keeper::{Keeper, Outlook};

/// How often the addresses are looked for.
const WATCH: Duration = Duration::from_millis(20);
/// Neighbours go on sending here until they hear of the move, so relaying outlasts the addresses.
const LINGER: Duration = Duration::from_secs(2);
/// After so long without Redis and without H.248, the gateway may have been cut off and replaced.
const CUT_OFF: Duration = Duration::from_secs(1);
/// The longest that H.248 waits for Redis to tell.
const CHECK_PATIENCE: Duration = Duration::from_millis(600);

enum Role {
    Active,
    Standby {
        /// It was fenced while it had the addresses. It waits until it gets them anew, or until
        /// the other is gone, so that two never take the role from each other in turn.
        is_shut_out: bool,
    },
    /// With its lineage, once the last records have come.
    TakingOver(Option<Lineage>),
}

pub(super) struct Pair {
    role: Role,
    /// `None` until the first records have come.
    outlook: Option<Outlook>,
    next_look: Instant,
    relays_until: Option<Instant>,
    /// Records that are not in force yet.
    backlog: usize,
    /// Terminations that have latched while it relayed as a standby.
    latched: BTreeSet<u32>,
    last_h248: Instant,
    /// H.248 is left unread until Redis has been tried, or until then.
    checks_until: Option<Instant>,
}

/// `None` if the host cannot say.
fn has_addresses(config: &Config) -> Option<bool> {
    let own: BTreeSet<IpAddr> = nix::ifaddrs::getifaddrs()
        .ok()?
        .filter_map(|one| one.address)
        .filter_map(|address| {
            address
                .as_sockaddr_in()
                .map(|v4| v4.ip().into())
                .or(address.as_sockaddr_in6().map(|v6| v6.ip().into()))
        })
        .collect();
    let realms = config.gateway.realms.iter().filter(|realm| realm.vlan.is_none());
    let mut wanted =
        realms.flat_map(|realm| realm.addresses.iter().copied()).chain([config.listen.ip()]);
    Some(wanted.all(|address| address.is_loopback() || own.contains(&address)))
}

impl Pair {
    pub(super) fn new(is_active: bool) -> Self {
        let now = Instant::now();
        Self {
            role: if is_active { Role::Active } else { Role::Standby { is_shut_out: false } },
            outlook: None,
            next_look: now,
            relays_until: None,
            backlog: 0,
            latched: BTreeSet::new(),
            last_h248: now,
            checks_until: None,
        }
    }

    pub(super) fn is_active(&self) -> bool {
        matches!(self.role, Role::Active)
    }

    pub(super) fn note_outlook(&mut self, outlook: Outlook) {
        if self.outlook.replace(outlook).is_none() {
            tracing::info!("standing by");
        }
    }

    pub(super) fn note_promoted(&mut self, lineage: Lineage) {
        if let Role::TakingOver(known) = &mut self.role {
            *known = Some(lineage);
        }
    }

    pub(super) fn note_checked(&mut self) {
        (self.checks_until, self.last_h248) = (None, Instant::now());
    }

    /// A standby's events wait until it is active. Its links are read anew then.
    pub(super) fn note_event(&mut self, event: PlaneEvent) {
        if let PlaneEvent::Latched(number) = event {
            self.latched.insert(number);
        }
    }

    /// Requests that come while it takes over wait in the socket.
    pub(super) fn reads_h248(&self) -> bool {
        !matches!(self.role, Role::TakingOver(_)) && self.checks_until.is_none()
    }

    /// Called when H.248 has input. If that ends a silence while Redis was away too, a partition may
    /// just have healed. Redis is then tried first, so that a gateway which has been replaced
    /// acknowledges nothing.
    pub(super) fn may_read_h248(&mut self, now: Instant, keeper: &Keeper) -> bool {
        if keeper.is_protected() == Some(false) && now >= self.last_h248 + CUT_OFF {
            keeper.check_redis();
            self.checks_until = Some(now + CHECK_PATIENCE);
            return false;
        }
        self.last_h248 = now;
        keeper.note_controller();
        true
    }
}

impl ControlLoop {
    pub(super) fn is_active(&self) -> bool {
        self.pair.as_ref().is_none_or(Pair::is_active)
    }

    /// Its calls stay in force, and are brought up to date from the other gateway's records.
    pub(super) fn stand_by(&mut self, is_shut_out: bool) {
        let Some(pair) = &mut self.pair else { return };
        if let Role::Standby { .. } = pair.role {
            return;
        }
        let why = match is_shut_out {
            true => "another gateway has become the active one",
            false => "this host has lost the addresses",
        };
        tracing::warn!("giving up the active role, because {why}");
        let now = Instant::now();
        (pair.role, pair.outlook) = (Role::Standby { is_shut_out }, None);
        (pair.checks_until, pair.next_look) = (None, now);
        (self.store_failure, self.storing_since) = (None, None);
        self.gateway.stand_by(now);
        self.transport.close_connections();
    }

    /// Follows the host's addresses, and does a standby's slice of work. Gives when more is due.
    pub(super) fn advance_pair(
        &mut self,
        now: Instant,
        config: &Config,
    ) -> Result<Option<Instant>> {
        let Some(pair) = &mut self.pair else { return Ok(None) };
        if pair.checks_until.is_some_and(|until| until <= now) {
            pair.note_checked();
        }
        if pair.next_look <= now {
            pair.next_look = now + WATCH;
            if let Some(has_them) = has_addresses(config) {
                self.follow_addresses(now, has_them, config);
            }
        }
        let Some(pair) = &mut self.pair else { return Ok(None) };
        match pair.role {
            Role::Active => {}
            Role::Standby { .. } | Role::TakingOver(None) => {
                pair.backlog = self.gateway.catch_up(now, &mut self.plane);
                if pair.backlog > 0 {
                    return Ok(Some(now));
                }
            }
            Role::TakingOver(Some(lineage)) => {
                let is_active = self.gateway.take_over(now, lineage, &mut self.plane);
                if is_active.with_context(|| super::start::advice(config))? {
                    self.become_active(now, lineage);
                }
                return Ok(Some(now));
            }
        }
        Ok(Some(pair.next_look))
    }

    fn follow_addresses(&mut self, now: Instant, has_them: bool, config: &Config) {
        let (Some(pair), Some(keeper)) = (&mut self.pair, &self.keeper) else { return };
        let realms = || config.gateway.realms.iter().zip(0..);
        let missing = self.plane.missing_addresses();
        let has_any = realms().filter(|(realm, _)| realm.vlan.is_none()).any(|(realm, id)| {
            realm.addresses.iter().any(|&own| !own.is_loopback() && !missing.contains(&(id, own)))
        });
        if has_them || has_any {
            // On a VLAN it answers ARP itself, and would draw the traffic back from the other host.
            let lingers = realms().all(|(realm, _)| realm.vlan.is_none());
            pair.relays_until = Some(now + if lingers { LINGER } else { Duration::ZERO });
        }
        let is_idle = pair.relays_until.is_none_or(|until| until < now);
        if is_idle != self.plane.is_standby() {
            self.plane.set_standby(is_idle);
            pair.latched.clear();
        }
        match (&mut pair.role, &pair.outlook) {
            (Role::Active, _) if !has_them => {
                keeper.follow();
                self.stand_by(false);
            }
            (Role::Standby { is_shut_out }, outlook) => {
                *is_shut_out &=
                    has_them && outlook.as_ref().is_none_or(|outlook| outlook.has_rival);
                if has_them && !*is_shut_out && outlook.is_some() {
                    tracing::info!("this host has the addresses, so the gateway is the active one");
                    keeper.promote();
                    pair.role = Role::TakingOver(None);
                }
            }
            _ => {}
        }
    }

    fn become_active(&mut self, now: Instant, lineage: Lineage) {
        let Some(pair) = &mut self.pair else { return };
        (pair.role, pair.last_h248) = (Role::Active, now);
        for number in std::mem::take(&mut pair.latched) {
            self.gateway.handle_event(now, PlaneEvent::Latched(number), &mut self.plane);
        }
        self.read_host(now);
        let contexts = self.gateway.contexts();
        let is_doubtful = lineage == Lineage::Doubtful && contexts > 0;
        let doubt = if is_doubtful { "; the newest may be missing" } else { "" };
        tracing::info!("going on with {contexts} contexts{doubt}");
    }

    pub(super) fn standby_status(&self, pair: &Pair) -> Status {
        let outlook = pair.outlook.as_ref();
        let is_behind = outlook.is_none_or(|outlook| !outlook.is_current);
        let problems = [
            is_behind.then(|| "the standby does not hear the active gateway through Redis".into()),
            outlook.and_then(|outlook| outlook.failure.clone()),
            self.gateway
                .standby_fault()
                .map(|why| format!("the standby could not take over: {why}")),
            (self.plane.stalled_workers() > 0).then(|| "a worker has stalled".into()),
        ];
        let counters = [
            ("standby_contexts", self.gateway.contexts() as u64),
            ("standby_backlog", pair.backlog as u64),
        ];
        Status::new("standby", problems.into_iter().flatten().collect(), counters)
    }
}
