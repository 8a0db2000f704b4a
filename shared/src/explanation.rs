//! The result of a dry run: the steps that a packet would take through the data plane, and what
//! would become of it. The data plane fills these values in, and the control plane puts names to
//! them.

use std::net::SocketAddr;

use crate::{DropCause, FilterTrace, InterfaceId};

/// What a dry run has found.
pub struct DryRunReport {
    /// In the order in which the packet meets them.
    pub steps: Vec<Step>,
    pub verdict: Verdict,
}

pub enum Step {
    /// It has reached a call's port, in this VLAN or 0.
    Pinhole(SocketAddr, u16),
    /// It is routed, and came by this interface.
    Transit(InterfaceId),
    /// It matches the transit gate with this id.
    Gate(u32),
    /// It meets a filter chain.
    Screen(FilterTrace),
    /// The stream would latch to its source.
    Latches,
    /// Deep inspection applies, but no payload was given.
    Uninspected,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Relayed {
        from: SocketAddr,
        to: SocketAddr,
        dscp: u8,
    },
    Routed(InterfaceId),
    /// The shaper holds it until it fits.
    Delayed,
    Dropped(DropCause),
    /// The gateway leaves it to the host.
    Ignored,
}
