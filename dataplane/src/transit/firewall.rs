//! Whether a transit packet may pass: filters, then gate, then state, then payload, then policer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tidegate_shared::FirewallMode::{Deep, Dynamic, Stateful, Static};
use tidegate_shared::rcu::Writer;
use tidegate_shared::*;

use super::parse::{Packet, TCP};
use super::{Arriving, Transit};
use crate::pipeline::{Buckets, passes};

pub(crate) struct CompiledGate {
    id: u32,
    gate: Gate,
    buckets: Buckets,
}

impl Classified for CompiledGate {
    fn order(&self) -> u32 {
        self.id
    }

    fn conditions(&self) -> &Conditions {
        &self.gate.conditions
    }
}

/// The control thread's copy of the gates.
#[derive(Default)]
pub(crate) struct Gates {
    by_id: BTreeMap<u32, Arc<CompiledGate>>,
    by_interface: BTreeMap<InterfaceId, Classifier<CompiledGate>>,
}

impl Gates {
    pub(crate) fn set(
        &mut self,
        id: u32,
        gate: Option<Gate>,
        transit: &Transit,
        writer: &mut Writer,
    ) {
        let new = gate
            .map(|gate| Arc::new(CompiledGate { id, buckets: Buckets::new(gate.policer), gate }));
        let old = self.by_id.remove(&id);
        if let Some(old) = &old {
            self.by_interface.entry(old.gate.interface).or_default().remove(old);
        }
        if let Some(new) = &new {
            self.by_interface.entry(new.gate.interface).or_default().insert(new);
            self.by_id.insert(id, new.clone());
        }
        for interface in old.iter().chain(&new).map(|compiled| compiled.gate.interface) {
            writer.replace(
                &transit.gates,
                interface.into(),
                self.by_interface.get(&interface).cloned(),
            );
        }
    }
}

pub(super) struct Admission<'g> {
    pub(super) account: Option<&'g FlowState>,
    pub(super) marking: Marking,
}

pub(super) struct Judge<'g, 'p> {
    pub(super) transit: &'g Transit,
    pub(super) at: &'p Arriving<'g>,
    pub(super) packet: &'p Packet,
    pub(super) ip: &'p [u8],
    pub(super) egress: Option<InterfaceId>,
}

impl<'g> Judge<'g, '_> {
    fn policy(&self, interface: InterfaceId) -> Result<&'g InterfacePolicy, DropReason> {
        self.at
            .policy
            .and_then(|policy| policy.interfaces.get(usize::from(interface)))
            .ok_or(DropReason::NoGate)
    }

    /// A gate that chooses no mode has its interface's, and is at least a gate.
    fn gate(
        &self,
        interface: InterfaceId,
        tuple: &FiveTuple,
    ) -> Option<(&'g CompiledGate, FirewallMode)> {
        let compiled =
            self.transit.gates.view(self.at.guard).get(interface.into())?.classify(tuple)?;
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

    /// An ICMP error about a flow that has a gate, as path MTU discovery needs.
    fn is_related_error(&self) -> bool {
        let Some(quoted) = self.packet.quoted(self.ip) else { return false };
        let is_known =
            |flow: FiveTuple| self.transit.connections.locate(&flow, self.at.now).is_known();
        let about_opener = self
            .opposite_gate(&quoted.tuple)
            .is_some_and(|(_, mode)| mode < Stateful || is_known(quoted.flow()));
        let opener = self.gate(self.at.interface, &quoted.tuple.reversed());
        about_opener
            || opener.is_some_and(|(compiled, _)| {
                compiled.gate.open && is_known(quoted.flow().reversed())
            })
    }

    pub(super) fn screen(
        &self,
        direction: Direction,
        interface: Option<InterfaceId>,
        gate: Option<&CompiledGate>,
    ) -> Result<(), DropReason> {
        let (tuple, guard) = (&self.packet.tuple, self.at.guard);
        let own = gate.and_then(|compiled| compiled.gate.screens[direction as usize].as_ref());
        let policy = interface.map(|interface| self.policy(interface)).transpose()?;
        let screens = policy.into_iter().flat_map(|policy| &policy.screens[direction as usize]);
        passes(screens.chain(own), (tuple, None), guard, self.at.witness)
            .then_some(())
            .ok_or([DropReason::FilteredIn, DropReason::FilteredOut][direction as usize])
    }

    pub(super) fn admit(&self) -> Result<Admission<'g>, DropReason> {
        let (packet @ Packet { tuple, tcp_flags, .. }, at) = (self.packet, self.at);
        let (policy, gate) = (self.policy(at.interface)?, self.gate(at.interface, tuple));
        at.witness
            .zip(gate)
            .inspect(|(witness, (compiled, _))| witness.note(Step::Gate(compiled.id)));
        self.screen(Direction::Incoming, Some(at.interface), gate.map(|(compiled, _)| compiled))?;
        let is_related = self.is_related_error();
        let gate = gate.filter(|_| !is_related);

        // The gate is looked up for every reply, so closing it ends its connections at once.
        let later = packet.is_later_fragment();
        let opener = self.opposite_gate(&tuple.reversed()).filter(|(_, mode)| *mode >= Stateful);
        let answered = opener.map(|(compiled, _)| {
            (compiled, self.transit.connections.locate(&packet.flow().reversed(), at.now))
        });
        let answered = answered.filter(|(_, connection)| match later {
            // An echo's later fragments do not show its identifier.
            true => packet.is_icmp() || connection.is_known(),
            false => packet.can_be_reply() && connection.fits(false, *tcp_flags).is_some(),
        });
        match gate {
            Some((compiled, mode)) if !compiled.gate.open && mode != Static => {
                return Err(DropReason::GateClosed);
            }
            None if answered.is_none() && policy.mode != Static && !is_related => {
                return Err(if opener.is_some() {
                    DropReason::OutOfState
                } else {
                    DropReason::NoGate
                });
            }
            _ => {}
        }
        let replying_to = answered.as_ref().map(|(opener, _)| *opener);
        self.screen(Direction::Outgoing, self.egress, replying_to)?;

        let mode = gate.map_or(Static, |(_, mode)| mode);
        let connection = match answered {
            _ if later => None,
            Some((_, connection)) => Some((connection, false)),
            None => (mode >= Stateful)
                .then(|| (self.transit.connections.locate(&packet.flow(), at.now), true)),
        };
        let mut inspected = false;
        if let Some(((connection, from_opener), (compiled, _))) = connection.as_ref().zip(gate) {
            let known_good =
                connection.fits(*from_opener, *tcp_flags).ok_or(DropReason::OutOfState)?;
            // Of TCP, the opener's first data is inspected.
            if mode == Deep && (tuple.protocol != TCP || (*from_opener && !known_good)) {
                inspected = self.inspect(&compiled.gate.inspection, &policy.inspection)?;
            }
        }
        if let Some((CompiledGate { gate, buckets, .. }, _)) = gate {
            let understudy = at.witness.map(|_| gate.state.with_same_buckets());
            let state = understudy.as_ref().unwrap_or(&gate.state);
            if !buckets.admit(&state.full_at, at.now, packet.length as u32) {
                state.policed.fetch_add(1, Relaxed);
                return Err(DropReason::Policed);
            }
        }
        // A packet that cannot leave must not open the way back.
        if let Some((connection, from_opener)) = connection
            .filter(|_| self.egress.is_some() && packet.hop_limit > 1 && at.witness.is_none())
        {
            connection.advance(from_opener, *tcp_flags, inspected)?;
        }
        Ok(match gate {
            Some((CompiledGate { gate, .. }, _)) => {
                Admission { account: Some(&gate.state), marking: gate.marking }
            }
            None => Admission {
                account: replying_to.map(|opener| &*opener.gate.replies),
                marking: Marking::Copy,
            },
        })
    }

    /// Whether there was anything to inspect.
    fn inspect(&self, own: &Inspection, of_interface: &Inspection) -> Result<bool, DropReason> {
        if self.at.witness.is_some_and(|witness| !witness.can_inspect()) {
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
        passes.then_some(true).ok_or(DropReason::Inspected)
    }
}
