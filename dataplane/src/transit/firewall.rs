//! Decides whether a transit packet may pass. It applies the filters, the gate, the state of the
//! connection and deep inspection, in that order.
//!
//! It writes nothing but the filters' counts. Its [`Permit`] says what is still to be charged and
//! recorded.

use tidegate_shared::FirewallMode::{self, Deep, Dynamic, Stateful, Static};
use tidegate_shared::internal::StateInMemory;
use tidegate_shared::{
    Direction, DropCause, FiveTuple, FlowState, Inspection, InterfaceId, InterfacePolicy, Marking,
    Step,
};

use super::connections::Connection;
use super::gates::CompiledGate;
use super::parse::{IpPacket, TCP};
use super::{Transit, TransitContext};
use crate::policer::Buckets;
use crate::trace::passes_filters;

/// The terms on which the firewall lets a packet pass.
pub(super) struct Permit<'g> {
    /// Where the packet is policed and counted. It has none if no gate has to do with it.
    pub(super) state: Option<&'g FlowState>,
    pub(super) buckets: Option<&'g Buckets>,
    pub(super) marking: Marking,
    pub(super) tracked: Option<Tracked<'g>>,
}

/// What is to be recorded about a packet's connection, once the packet has passed the policer.
pub(super) struct Tracked<'g> {
    pub(super) connection: Connection<'g>,
    pub(super) from_opener: bool,
    /// Deep inspection has accepted this packet's payload.
    pub(super) is_inspected: bool,
}

/// The firewall's checks for one packet.
pub(super) struct FirewallCheck<'g, 'p> {
    pub(super) transit: &'g Transit,
    pub(super) context: &'p TransitContext<'g>,
    pub(super) packet: &'p IpPacket,
    /// The packet's bytes, from the IP header on.
    pub(super) ip: &'p [u8],
    /// Where its route leads.
    pub(super) egress: Option<InterfaceId>,
}

impl<'g> FirewallCheck<'g, '_> {
    fn policy(&self, interface: InterfaceId) -> Result<&'g InterfacePolicy, DropCause> {
        self.context
            .policy
            .and_then(|policy| policy.interfaces.get(usize::from(interface)))
            .ok_or(DropCause::NoGate)
    }

    /// The gate for `tuple`, and its mode. A gate that chooses none has its interface's mode, but
    /// at least `Dynamic`.
    fn gate(
        &self,
        interface: InterfaceId,
        tuple: &FiveTuple,
    ) -> Option<(&'g CompiledGate, FirewallMode)> {
        let compiled =
            self.transit.gates.view(self.context.guard).get(interface.into())?.classify(tuple)?;
        Some((
            compiled,
            compiled.gate.mode.unwrap_or(self.policy(interface).ok()?.mode.max(Dynamic)),
        ))
    }

    /// The open gate through which `tuple` would have come from where this packet is going.
    fn opposite_gate(&self, tuple: &FiveTuple) -> Option<(&'g CompiledGate, FirewallMode)> {
        self.gate(self.egress?, tuple)
            .filter(|(compiled, mode)| compiled.gate.open || *mode == Static)
    }

    /// Whether the packet is an ICMP error about a flow that has a gate, as path MTU discovery needs.
    fn is_related_error(&self) -> bool {
        let Some(quoted) = self.packet.quoted(self.ip) else { return false };
        let is_known =
            |flow: FiveTuple| self.transit.connections.locate(&flow, self.context.now).is_known();
        let about_opener = self
            .opposite_gate(&quoted.tuple)
            .is_some_and(|(_, mode)| mode < Stateful || is_known(quoted.flow()));
        let opener = self.gate(self.context.interface, &quoted.tuple.reversed());
        about_opener
            || opener.is_some_and(|(compiled, _)| {
                compiled.gate.open && is_known(quoted.flow().reversed())
            })
    }

    /// Applies the filters of ROOT and of `interface`, and then those of `gate`.
    pub(super) fn filter(
        &self,
        direction: Direction,
        interface: Option<InterfaceId>,
        gate: Option<&CompiledGate>,
    ) -> Result<(), DropCause> {
        let (tuple, guard) = (&self.packet.tuple, self.context.guard);
        let own = gate.and_then(|compiled| compiled.gate.filters[direction].as_ref());
        let policy = interface.map(|interface| self.policy(interface)).transpose()?;
        let chains = policy.into_iter().flat_map(|policy| &policy.screens[direction as usize]);
        match (passes_filters(chains.chain(own), tuple, None, guard, self.context.trace), direction)
        {
            (true, _) => Ok(()),
            (false, Direction::Incoming) => Err(DropCause::FilteredIn),
            (false, Direction::Outgoing) => Err(DropCause::FilteredOut),
        }
    }

    pub(super) fn admit(&self) -> Result<Permit<'g>, DropCause> {
        let (packet @ IpPacket { tuple, tcp_flags, .. }, context) = (self.packet, self.context);
        let (policy, gate) = (self.policy(context.interface)?, self.gate(context.interface, tuple));
        if let (Some(trace), Some((compiled, _))) = (context.trace, gate) {
            trace.note(Step::Gate(compiled.id));
        }
        self.filter(
            Direction::Incoming,
            Some(context.interface),
            gate.map(|(compiled, _)| compiled),
        )?;
        let is_related = self.is_related_error();
        let gate = gate.filter(|_| !is_related);

        // The gate is looked up for every reply, so closing it ends its connections at once.
        let is_later_fragment = packet.is_later_fragment();
        let opener = self.opposite_gate(&tuple.reversed()).filter(|(_, mode)| *mode >= Stateful);
        let answered = opener.map(|(compiled, _)| {
            (compiled, self.transit.connections.locate(&packet.flow().reversed(), context.now))
        });
        let answered = answered.filter(|(_, connection)| match is_later_fragment {
            // An echo's later fragments do not show its identifier.
            true => packet.is_icmp() || connection.is_known(),
            false => packet.can_be_reply() && connection.fits(false, *tcp_flags).is_some(),
        });
        match gate {
            Some((compiled, mode)) if !compiled.gate.open && mode != Static => {
                return Err(DropCause::GateClosed);
            }
            None if answered.is_none() && policy.mode != Static && !is_related => {
                return Err(if opener.is_some() {
                    DropCause::OutOfState
                } else {
                    DropCause::NoGate
                });
            }
            _ => {}
        }
        let replying_to = answered.as_ref().map(|(opener, _)| *opener);
        self.filter(Direction::Outgoing, self.egress, replying_to)?;

        let mode = gate.map_or(Static, |(_, mode)| mode);
        let track =
            |connection, from_opener| Tracked { connection, from_opener, is_inspected: false };
        let mut tracked = match answered {
            _ if is_later_fragment => None,
            Some((_, connection)) => Some(track(connection, false)),
            None => (mode >= Stateful)
                .then(|| track(self.transit.connections.locate(&packet.flow(), context.now), true)),
        };
        if let (Some(tracked), Some((compiled, _))) = (&mut tracked, gate) {
            let fits = tracked.connection.fits(tracked.from_opener, *tcp_flags);
            let was_inspected = fits.ok_or(DropCause::OutOfState)?;
            // Of TCP, only the opener's first data is inspected.
            if mode == Deep && (tuple.protocol != TCP || (tracked.from_opener && !was_inspected)) {
                tracked.is_inspected =
                    self.inspect(&compiled.gate.inspection, &policy.inspection)?;
            }
        }
        let (state, buckets, marking) = match gate {
            Some((CompiledGate { gate, buckets, .. }, _)) => {
                (Some(gate.state.state()), Some(buckets), gate.marking)
            }
            None => (replying_to.map(|opener| opener.gate.replies.state()), None, Marking::Copy),
        };
        let state = state.map(|state| context.trace.map_or(state, |trace| trace.detach(state)));
        Ok(Permit { state, buckets, marking, tracked })
    }

    /// Inspects the payload. Returns whether there was anything to inspect.
    fn inspect(&self, own: &Inspection, of_interface: &Inspection) -> Result<bool, DropCause> {
        if self.context.trace.is_some_and(|trace| !trace.can_inspect()) {
            return Ok(false);
        }
        let inspection =
            if own.payload_types != 0 || !own.patterns.is_empty() { own } else { of_interface };
        let (payload, whole) =
            (&self.ip[self.packet.payload..self.packet.length], self.packet.fragment.is_none());
        let passes = match self.packet.tuple.protocol {
            TCP if payload.is_empty() && whole => return Ok(false),
            super::parse::UDP => {
                inspection.admits(payload, whole && !own.encrypted && !of_interface.encrypted)
            }
            _ => inspection.matches_pattern(payload),
        };
        passes.then_some(true).ok_or(DropCause::Inspected)
    }
}
