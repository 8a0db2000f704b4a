//! What the pipeline would do with a packet. The control plane puts names to it.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::{Direction, Discards, DropReason, Filter, InterfaceId};

pub struct Explanation {
    /// In the order in which the packet meets them.
    pub steps: Vec<Step>,
    pub fate: Fate,
}

pub enum Step {
    /// It has reached a call's port, in this VLAN or 0.
    Pinhole(SocketAddr, u16),
    /// It is routed, and came by this interface.
    Transit(InterfaceId),
    /// A transit gate is for it.
    Gate(u32),
    Screen(Screening),
    /// The stream would latch to its source.
    Latches,
    /// Deep inspection applies, but no payload was given.
    Uninspected,
}

pub struct Screening {
    /// Tells whose screen it is.
    pub discards: Arc<Discards>,
    pub direction: Direction,
    /// The first that matches.
    pub filter: Option<Filter>,
    pub admits: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Relayed {
        from: SocketAddr,
        to: SocketAddr,
        dscp: u8,
    },
    Routed(InterfaceId),
    /// The shaper holds it until it fits.
    Delayed,
    Dropped(DropReason),
    /// The gateway leaves it to the host.
    Ignored,
}
