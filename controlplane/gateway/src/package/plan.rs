//! What a set of properties comes to, once every package has had its say.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tidegate_shared::internal::Anyone;
use tidegate_shared::*;

use super::{PACKAGES, Settings};
use crate::model::GroupNames;
use crate::sdp::Bandwidth;
use crate::{Config, Fault, refuse};

/// Arrays of two flows are indexed by [`crate::model::RTP`] and `RTCP`.
#[derive(Clone)]
pub(crate) struct Plan {
    pub(crate) realm: RealmId,
    pub(crate) rtcp: bool,
    pub(crate) source: Option<[EndpointFilter; 2]>,
    pub(crate) policer: [Policer; 2],
    /// `None` unless the controller chose one.
    pub(crate) marking: Option<Marking>,
    /// Apart, because most calls have none of it.
    pub(crate) filtering: Option<Box<Filtering>>,
    pub(crate) handling: Option<Box<Handling>>,
    /// Bytes per second of RTP that `tman` declares, whether or not it polices.
    pub(crate) declared_rate: Option<u32>,
}

#[derive(Clone, Default)]
pub(crate) struct Handling {
    /// For sent packets, in place of Local's.
    pub(crate) source_address: Option<IpAddr>,
    pub(crate) source_port: Option<u16>,
    pub(crate) priority: Option<u8>,
    pub(crate) largest_packet: Option<u32>,
    pub(crate) least_charge: u16,
    pub(crate) longest_delay: Duration,
    pub(crate) latch: Option<LatchPlan>,
    /// STUN, ZRTP and DTLS pass in every mode, to and from another stream that has this.
    pub(crate) passes_handshakes: bool,
}

/// The properties of `tglatch`.
#[derive(Clone)]
pub(crate) struct LatchPlan {
    pub(crate) sends_to_source: bool,
    pub(crate) known: Vec<IpAddr>,
    pub(crate) sdp: Option<IpAddr>,
    pub(crate) anyone: Anyone,
    pub(crate) waits: bool,
    pub(crate) generation: u32,
}

#[derive(Clone, Default)]
pub(crate) struct Filtering {
    pub(crate) destination: Option<[EndpointFilter; 2]>,
    /// These two are by direction.
    pub(crate) protocols: [Option<[u8; 2]>; 2],
    pub(crate) permit: [Option<bool>; 2],
    pub(crate) groups: Vec<Arc<Group>>,
    pub(crate) mode: Option<FirewallMode>,
    pub(crate) inspection: Option<Inspection>,
}

/// What a package may look at when it shapes a plan.
pub(crate) struct Shaping<'a> {
    pub(crate) settings: &'a Settings,
    pub(crate) config: &'a Config,
    pub(crate) groups: &'a GroupNames,
    /// `None` for all but the stream of a call.
    pub(crate) remote: Option<[Option<SocketAddr>; 2]>,
    /// The stream's address family, once Local or Remote has given it.
    pub(crate) ipv6: Option<bool>,
    /// What the SDP says will arrive.
    pub(crate) bandwidth: Bandwidth,
}

impl<'a> Shaping<'a> {
    /// For properties that are not a stream's.
    pub(crate) fn of_post(
        settings: &'a Settings,
        config: &'a Config,
        groups: &'a GroupNames,
    ) -> Self {
        Self { settings, config, groups, remote: None, ipv6: None, bandwidth: Bandwidth::default() }
    }

    pub(crate) fn plan(&self, realm: RealmId) -> Result<Plan, Fault> {
        let mut plan = Plan::new(realm);
        PACKAGES.iter().try_for_each(|package| (package.shape)(self, &mut plan))?;
        let all = plan.conditions(0, Direction::Incoming);
        if self.remote.is_none() && !all.covers(false) && !all.covers(true) {
            return refuse!(
                CONFLICTING_VALUES,
                "gm/sam and dapf/dam are of different address families"
            );
        }
        Ok(plan)
    }
}

impl Plan {
    pub(crate) fn new(realm: RealmId) -> Self {
        Self {
            realm,
            rtcp: false,
            source: None,
            policer: Default::default(),
            marking: None,
            filtering: None,
            handling: None,
            declared_rate: None,
        }
    }

    pub(super) fn filtering(&mut self) -> &mut Filtering {
        self.filtering.get_or_insert_default()
    }

    pub(super) fn handling(&mut self) -> &mut Handling {
        self.handling.get_or_insert_default()
    }

    fn get<T>(&self, field: impl FnOnce(&Filtering) -> Option<T>) -> Option<T> {
        self.filtering.as_deref().and_then(field)
    }

    pub(crate) fn latch(&self) -> Option<&LatchPlan> {
        self.handling.as_ref()?.latch.as_ref()
    }

    pub(crate) fn groups(&self) -> &[Arc<Group>] {
        self.filtering.as_ref().map_or(&[], |filtering| &filtering.groups)
    }

    pub(crate) fn mode(&self) -> Option<FirewallMode> {
        self.get(|filtering| filtering.mode)
    }

    pub(crate) fn inspection(&self) -> Option<Inspection> {
        self.get(|filtering| filtering.inspection.clone())
    }

    pub(crate) fn action(&self, direction: Direction) -> Option<bool> {
        self.get(|filtering| filtering.permit[direction as usize])
    }

    pub(crate) fn has_conditions(&self) -> bool {
        self.source.is_some()
            || self
                .filtering
                .as_ref()
                .is_some_and(|more| more.destination.is_some() || more.protocols != [None; 2])
    }

    /// Whether opf or ofb is in use.
    pub(crate) fn has_outgoing_items(&self) -> bool {
        self.action(Direction::Outgoing).is_some()
            || self.get(|filtering| filtering.protocols[1]).is_some()
    }

    /// Every condition that is on, whichever package gave it.
    pub(crate) fn conditions(&self, flow: usize, direction: Direction) -> Conditions {
        let protocols = self.get(|Filtering { protocols, .. }| {
            protocols[direction as usize].or(protocols[1 - direction as usize])
        });
        Conditions {
            source: self.source.map_or(EndpointFilter::ANY, |source| source[flow]),
            destination: self
                .get(|filtering| filtering.destination)
                .map_or(EndpointFilter::ANY, |to| to[flow]),
            protocols: protocols.unwrap_or(Conditions::ANY.protocols),
        }
    }

    /// H.248.43 pairs gm and ipf with ifb, and dapf and opf with ofb. Where the other end of a
    /// packet is not a pinhole (`joinable`), naming one action alone gives it every condition.
    /// `None` if no condition is on for this direction.
    pub(crate) fn filter(
        &self,
        flow: usize,
        direction: Direction,
        joinable: bool,
    ) -> Option<Filter> {
        let (incoming, named) = (
            direction == Direction::Incoming,
            Direction::BOTH.map(|one| self.action(one).is_some()),
        );
        let mut conditions = self.conditions(flow, direction);
        let own_protocols = self.get(|filtering| filtering.protocols[direction as usize]);
        let ends_on =
            [self.source.is_some(), self.get(|filtering| filtering.destination).is_some()];
        let is_on = if joinable && named[0] != named[1] {
            named[direction as usize] && self.has_conditions()
        } else {
            *(if incoming { &mut conditions.destination } else { &mut conditions.source }) =
                EndpointFilter::ANY;
            conditions.protocols = own_protocols.unwrap_or(Conditions::ANY.protocols);
            ends_on[direction as usize] || own_protocols.is_some()
        };
        is_on.then(|| Filter {
            order: 0,
            conditions,
            permit: self.action(direction).unwrap_or(true),
            discards: None,
        })
    }
}
