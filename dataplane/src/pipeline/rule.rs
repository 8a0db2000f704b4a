//! A flow rule as workers read it: one immutable snapshot that decides a packet's whole fate.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tidegate_shared::internal::{Carries, FlowFeatures, SourceTracker};
use tidegate_shared::{EndpointFilter, FilterChain, FlowState, InterfaceId, RealmId, Vlan};

use super::express::Express;
use super::policer::Buckets;
use crate::packet::Translation;

/// Aligned, so that the lines that are prefetched are all that it touches.
#[derive(Clone)]
#[repr(C, align(64))]
pub(crate) struct Rule {
    pub(crate) state: Arc<FlowState>,
    /// It follows from the rest, and ends the first line.
    pub(crate) express: Option<Express>,
    pub(crate) buckets: Buckets,
    pub(crate) route: Option<Route>,
    pub(crate) extras: Option<Arc<Extras>>,
    pub(crate) source: EndpointFilter,
    pub(crate) interface: InterfaceId,
    /// A packet from `source` needs nothing of `extras`.
    pub(crate) is_plain: bool,
    pub(crate) gate_open: bool,
}

impl Rule {
    /// Call it whenever the other fields have changed.
    pub(crate) fn derive_express(&mut self) {
        let route = self.route.as_ref().filter(|_| self.is_plain && self.gate_open);
        self.express = route.and_then(|route| Express::new(&self.source, &self.buckets, route));
    }

    pub(crate) fn features(&self) -> Option<&FlowFeatures> {
        self.extras.as_ref().map(|extras| &extras.features)
    }

    pub(super) fn source_tracker(&self) -> Option<&SourceTracker> {
        self.features()?.source_tracker.as_deref()
    }
}

/// What only some rules have. It is kept apart so that the others stay small.
#[derive(Clone)]
pub(crate) struct Extras {
    /// Its `rtcp` is taken out, and compiled into the field below.
    pub(crate) features: FlowFeatures,
    /// For the main branch, whose route is in the rule itself.
    pub(crate) main: BranchFilter,
    pub(crate) copies: Vec<CopyBranch>,
    /// The rule for RTCP that shares the port.
    pub(crate) rtcp: Option<Box<Rule>>,
}

/// Which packets may take a branch.
#[derive(Clone)]
pub(crate) struct BranchFilter {
    pub(crate) carries: Carries,
    pub(crate) outgoing: Option<FilterChain>,
}

impl BranchFilter {
    pub(crate) const NONE: Self = Self { carries: Carries::EVERYTHING, outgoing: None };

    pub(crate) fn passes_everything(&self) -> bool {
        self.carries == Carries::EVERYTHING && self.outgoing.is_none()
    }

    pub(super) fn carries(&self, is_handshake: bool) -> bool {
        if is_handshake { self.carries.handshakes } else { self.carries.media }
    }
}

/// A branch that gets a copy of each packet, and counts in a state of its own.
#[derive(Clone)]
pub(crate) struct CopyBranch {
    pub(crate) route: Route,
    pub(crate) filter: BranchFilter,
    pub(crate) state: Arc<FlowState>,
}

#[derive(Clone)]
pub(crate) struct Route {
    pub(crate) translation: Translation,
    pub(crate) realm: RealmId,
    pub(crate) interface: InterfaceId,
    pub(crate) priority: Option<u8>,
    pub(crate) exit: Exit,
}

/// How a translated packet leaves.
#[derive(Clone)]
pub(crate) enum Exit {
    Link(LinkExit),
    Tagged(Arc<TaggedExit>),
    /// The socket of the sending pinhole. The rule keeps it open.
    Socket(Arc<socket2::Socket>),
    /// The destination is another pinhole of this gateway.
    Hairpin {
        vlan: u16,
    },
    Unreachable,
}

impl Exit {
    pub(crate) fn tagged(
        interface: u16,
        mtu: u16,
        source: [u8; 6],
        next_hop: Arc<NextHop>,
        vlan: &Vlan,
    ) -> Self {
        let link = LinkExit { interface, mtu, source, next_hop };
        Self::Tagged(Arc::new(TaggedExit { link, vlan: vlan.id, priorities: vlan.priorities }))
    }
}

impl PartialEq for Exit {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Link(a), Self::Link(b)) => a == b,
            (Self::Tagged(a), Self::Tagged(b)) => a.link == b.link,
            (Self::Socket(a), Self::Socket(b)) => Arc::ptr_eq(a, b),
            _ => std::mem::discriminant(self) == std::mem::discriminant(other),
        }
    }
}

#[derive(Clone)]
pub(crate) struct LinkExit {
    /// A position in the back end's list of interfaces.
    pub(crate) interface: u16,
    pub(crate) mtu: u16,
    pub(crate) source: [u8; 6],
    pub(crate) next_hop: Arc<NextHop>,
}

impl PartialEq for LinkExit {
    fn eq(&self, other: &Self) -> bool {
        (self.interface, self.mtu, self.source) == (other.interface, other.mtu, other.source)
            && Arc::ptr_eq(&self.next_hop, &other.next_hop)
    }
}

pub(crate) struct TaggedExit {
    pub(crate) link: LinkExit,
    pub(crate) vlan: u16,
    /// By DSCP.
    pub(crate) priorities: [u8; 64],
}

// Each packet costs a cache miss for each line.
const _: () = assert!(std::mem::offset_of!(Rule, buckets) == 64 && size_of::<Rule>() <= 256);

/// A neighbour's link-layer address. Rules share it, so one store redirects all its calls.
#[derive(Default)]
pub(crate) struct NextHop(AtomicU64);

impl NextHop {
    pub(crate) fn set(&self, address: Option<[u8; 6]>) {
        let word = address.map(|[a, b, c, d, e, f]| u64::from_le_bytes([a, b, c, d, e, f, 0, 1]));
        self.0.store(word.unwrap_or(0), Relaxed);
    }

    #[inline]
    pub(crate) fn get(&self) -> Option<[u8; 6]> {
        self.get_padded().map(|[address @ .., _, _]| address)
    }

    /// With two more bytes, so that one store writes it.
    #[inline]
    pub(crate) fn get_padded(&self) -> Option<[u8; 8]> {
        let word = self.0.load(Relaxed);
        (word != 0).then_some(word.to_le_bytes())
    }
}
