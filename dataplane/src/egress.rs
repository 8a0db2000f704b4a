//! How a call's packet leaves: its translation, and the link, socket or hairpin that takes it.
//!
//! A back end works these values out on the control thread, and workers only read them. The one
//! thing that changes in place is a next hop's address. This module uses only `packet`.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tidegate_shared::{InterfaceId, RealmId, Vlan};

use crate::packet::Translation;

/// A compiled target: what its packets become, and their way out.
#[derive(Clone)]
pub(crate) struct Route {
    pub(crate) translation: Translation,
    pub(crate) realm: RealmId,
    pub(crate) interface: InterfaceId,
    /// In a tagged realm: 802.1p, in place of the one that goes with the DSCP.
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

/// The way out of an Ethernet interface to one neighbour.
#[derive(Clone)]
pub(crate) struct LinkExit {
    /// A position in the back end's list of interfaces.
    pub(crate) interface: u16,
    pub(crate) mtu: u16,
    /// The interface's own MAC address.
    pub(crate) source: [u8; 6],
    pub(crate) next_hop: Arc<NextHop>,
}

impl PartialEq for LinkExit {
    fn eq(&self, other: &Self) -> bool {
        (self.interface, self.mtu, self.source) == (other.interface, other.mtu, other.source)
            && Arc::ptr_eq(&self.next_hop, &other.next_hop)
    }
}

/// The way out through an 802.1Q VLAN.
pub(crate) struct TaggedExit {
    pub(crate) link: LinkExit,
    pub(crate) vlan: u16,
    /// The 802.1p priority for each DSCP.
    pub(crate) priorities: [u8; 64],
}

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

    /// The address with two more bytes, so that one store writes it into a frame.
    #[inline]
    pub(crate) fn get_padded(&self) -> Option<[u8; 8]> {
        let word = self.0.load(Relaxed);
        (word != 0).then_some(word.to_le_bytes())
    }
}
