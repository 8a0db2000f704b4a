//! The plan of a stream or a filter: the combined effect of its properties, in the data plane's
//! terms.
//!
//! Each package's `apply` function adds its part to a [`Plan`]. The model makes flow rules from
//! plans, and never reads a property itself.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tidegate_shared::internal::UnknownSourcePolicy;
use tidegate_shared::*;

use super::{PACKAGES, Settings};
use crate::config::Config;
use crate::fault::{Fault, refuse};
use crate::ids::{FlowKind, PerDirection, PerFlow, Rtp};
use crate::sdp::Bandwidth;

#[derive(Clone)]
pub(crate) struct Plan {
    pub(crate) realm: RealmId,
    /// An RTP stream has RTCP too.
    pub(crate) rtcp: bool,
    pub(crate) source: Option<PerFlow<EndpointFilter>>,
    pub(crate) policer: PerFlow<Policer>,
    /// `None` unless the controller chose one.
    pub(crate) marking: Option<Marking>,
    /// These two parts are boxed, because most calls have neither.
    pub(crate) filtering: Option<Box<Filtering>>,
    pub(crate) handling: Option<Box<PacketHandling>>,
    /// Bytes per second of RTP that `tman` declares, whether or not it polices.
    pub(crate) declared_rate: Option<u32>,
}

#[derive(Clone, Default)]
pub(crate) struct PacketHandling {
    /// The source of sent packets, if it is not the address and port in Local.
    pub(crate) source_address: Option<IpAddr>,
    pub(crate) source_port: Option<u16>,
    pub(crate) priority: Option<u8>,
    pub(crate) largest_packet: Option<u32>,
    pub(crate) least_charge: u16,
    pub(crate) longest_delay: Duration,
    pub(crate) latch: Option<LatchPlan>,
    /// STUN, ZRTP and DTLS pass in every mode, to and from another stream that has this.
    pub(crate) passes_handshakes: bool,
    /// Another termination may have encrypted under the key in Local.
    pub(crate) has_used_keys: bool,
}

/// The properties of `tglatch`.
#[derive(Clone)]
pub(crate) struct LatchPlan {
    pub(crate) sends_to_source: bool,
    pub(crate) known: Vec<IpAddr>,
    pub(crate) sdp: Option<IpAddr>,
    pub(crate) anyone: UnknownSourcePolicy,
    pub(crate) waits: bool,
    pub(crate) generation: u32,
}

#[derive(Clone, Default)]
pub(crate) struct Filtering {
    pub(crate) destination: Option<PerFlow<EndpointFilter>>,
    /// The lowest and the highest IP protocol number that match.
    pub(crate) protocols: PerDirection<Option<[u8; 2]>>,
    /// Whether matching packets pass, if the controller has said so.
    pub(crate) permit: PerDirection<Option<bool>>,
    pub(crate) groups: Vec<Arc<Group>>,
    pub(crate) mode: Option<FirewallMode>,
    pub(crate) inspection: Option<Inspection>,
}

/// Finds a filter group by its identifier.
pub(crate) trait GroupLookup {
    /// Where the workers find the group's filters.
    fn published(&self, id: &str) -> Option<Arc<Group>>;
}

/// What a package may look at when it adds to a plan.
pub(crate) struct PlanInput<'a> {
    pub(crate) settings: &'a Settings,
    pub(crate) config: &'a Config,
    pub(crate) groups: &'a dyn GroupLookup,
    /// The addresses in Remote. It is `None` for all but the stream of a call.
    pub(crate) remote: Option<PerFlow<Option<SocketAddr>>>,
    /// The stream's address family, once Local or Remote has given it.
    pub(crate) ipv6: Option<bool>,
    /// What the SDP says will arrive.
    pub(crate) bandwidth: Bandwidth,
}

impl<'a> PlanInput<'a> {
    /// The input for properties that stand on something other than a stream.
    pub(crate) fn of_attachment(
        settings: &'a Settings,
        config: &'a Config,
        groups: &'a dyn GroupLookup,
    ) -> Self {
        Self { settings, config, groups, remote: None, ipv6: None, bandwidth: Bandwidth::default() }
    }

    /// Lets every package add its part. `realm` applies unless a property names another.
    pub(crate) fn plan(&self, realm: RealmId) -> Result<Plan, Fault> {
        let mut plan = Plan::new(realm);
        PACKAGES.iter().try_for_each(|package| (package.apply)(self, &mut plan))?;
        let all = plan.conditions(Rtp, Direction::Incoming);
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

    pub(super) fn handling(&mut self) -> &mut PacketHandling {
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

    /// Whether matching packets are permitted, if `ifb/fm` or `ofb/fm` is set.
    pub(crate) fn action(&self, direction: Direction) -> Option<bool> {
        self.get(|filtering| filtering.permit[direction])
    }

    pub(crate) fn has_conditions(&self) -> bool {
        self.source.is_some()
            || self.filtering.as_ref().is_some_and(|more| {
                more.destination.is_some() || more.protocols != PerDirection::default()
            })
    }

    /// Whether opf or ofb is in use.
    pub(crate) fn has_outgoing_items(&self) -> bool {
        self.action(Direction::Outgoing).is_some()
            || self.get(|filtering| filtering.protocols.outgoing).is_some()
    }

    /// Every condition that is on, whichever package gave it.
    pub(crate) fn conditions(&self, flow: FlowKind, direction: Direction) -> Conditions {
        let protocols = self.get(|Filtering { protocols, .. }| {
            protocols[direction].or(protocols.incoming).or(protocols.outgoing)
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
        flow: FlowKind,
        direction: Direction,
        joinable: bool,
    ) -> Option<Filter> {
        let incoming = direction == Direction::Incoming;
        let named = PerDirection::from_fn(|one| self.action(one).is_some());
        let mut conditions = self.conditions(flow, direction);
        let own_protocols = self.get(|filtering| filtering.protocols[direction]);
        let ends_on = PerDirection {
            incoming: self.source.is_some(),
            outgoing: self.get(|filtering| filtering.destination).is_some(),
        };
        let is_on = if joinable && named.incoming != named.outgoing {
            named[direction] && self.has_conditions()
        } else {
            *(if incoming { &mut conditions.destination } else { &mut conditions.source }) =
                EndpointFilter::ANY;
            conditions.protocols = own_protocols.unwrap_or(Conditions::ANY.protocols);
            ends_on[direction] || own_protocols.is_some()
        };
        is_on.then(|| Filter {
            order: 0,
            conditions,
            permit: self.action(direction).unwrap_or(true),
            discards: None,
        })
    }
}
