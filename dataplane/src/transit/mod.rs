//! Traffic that is routed through the gateway without translation: the firewall of Y.2111
//! clause 7.2.4.1, in front of a plain router.

mod connections;
mod divert;
mod fib;
mod firewall;
mod fragments;
mod icmp;
mod output;
mod parse;
mod routing;

use std::sync::atomic::AtomicU64;

use connections::Connections;
pub use connections::TransitSettings;
use crossbeam::queue::ArrayQueue;
use divert::Diversion;
pub use divert::Diverted;
pub(crate) use fib::{Fib, FibLink, FibRoute};
use firewall::Judge;
pub(crate) use firewall::{CompiledGate, Gates};
use fragments::Fragments;
use icmp::IcmpError;
pub(crate) use output::Spill;
use parse::Packet;
pub(crate) use routing::Routing;
use tidegate_shared::rcu::{Guard, Slots, Writer};
use tidegate_shared::{
    Bucket, Classifier, Direction, DropReason, FlowState, InterfaceId, Policer, Policy,
};

use crate::packet::ETHERNET;
use crate::pipeline::{Buckets, Ticks, Witness};

/// ICMP errors for the whole gateway: 100 a second, 50 at once (RFC 1812 section 4.3.2.8).
const ICMP_LIMIT: Policer =
    Policer { sustained: Some(Bucket { rate: 100, depth: 50 }), peak: None };

/// What the workers share.
pub(crate) struct Transit {
    /// By interface.
    pub(crate) enabled: Vec<bool>,
    /// By interface.
    pub(crate) diversions: Vec<Option<Diversion>>,
    pub(crate) gates: Slots<Classifier<CompiledGate>>,
    pub(crate) fib: Slots<Fib>,
    /// Hosts on a link that a packet was for, and that the control thread should resolve.
    pub(crate) wanted: ArrayQueue<[u8; 16]>,
    connections: Connections,
    fragments: Fragments,
    icmp_full_at: [AtomicU64; 2],
}

/// A packet that is ready to leave.
pub(crate) struct Routed<'g> {
    /// `None` if it left in fragments, through the spill.
    pub(crate) interface: Option<InterfaceId>,
    pub(crate) length: usize,
    /// Where to count it, and its octets of payload.
    pub(crate) account: Option<(&'g FlowState, u16)>,
}

/// The circumstances of one burst.
pub(crate) struct Arriving<'g> {
    pub(crate) guard: &'g Guard<'g>,
    pub(crate) policy: Option<&'g Policy>,
    pub(crate) interface: InterfaceId,
    pub(crate) now: Ticks,
    pub(crate) witness: Option<&'g Witness>,
}

impl Transit {
    pub(crate) fn new(settings: &TransitSettings, interfaces: &[String], writer: &Writer) -> Self {
        let diversion = |name: &String| {
            settings
                .diverted
                .iter()
                .find(|(own, _)| own == name)
                .map(|&(_, protocol)| Diversion::new(protocol))
        };
        Self {
            enabled: interfaces.iter().map(|name| settings.interfaces.contains(name)).collect(),
            diversions: interfaces.iter().map(diversion).collect(),
            gates: writer.slots(interfaces.len()),
            fib: writer.slots(1),
            wanted: ArrayQueue::new(256),
            connections: Connections::new(settings),
            fragments: Fragments::new(),
            icmp_full_at: Default::default(),
        }
    }

    /// Rewrites `frame` for its next hop. ICMP errors and fragments go into `spill`.
    pub(crate) fn route<'g>(
        &'g self,
        at: &Arriving<'g>,
        frame: &mut [u8],
        spill: &mut Spill,
    ) -> Result<Routed<'g>, DropReason> {
        let fib = self.fib.view(at.guard).get(0).ok_or(DropReason::NoRoute)?;
        let (ethernet, ip) = frame.split_at_checked(ETHERNET).ok_or(DropReason::Malformed)?;
        let mut packet = Packet::parse(ip)?;
        if ethernet[..6] != fib.links[usize::from(at.interface)].mac || packet.is_martian() {
            return Err(DropReason::Martian);
        }
        self.fragments.complete(&mut packet, at.now)?;
        let route = fib.routes.classify(&packet.tuple);
        let egress = route.and_then(|route| route.interface);
        let judge = Judge { transit: self, at, packet: &packet, ip, egress };
        if let Some(diversion) = &self.diversions[usize::from(at.interface)]
            && diversion.protocol == packet.tuple.protocol
        {
            // No gate is needed to ask for one, but the filters apply.
            judge.screen(Direction::Incoming, Some(at.interface), None)?;
            judge.screen(Direction::Outgoing, egress, None)?;
            return Err(diversion.take(
                &packet,
                ip,
                [at.interface, egress.ok_or(DropReason::NoRoute)?],
            ));
        }
        let admission = judge.admit()?;

        let account = admission
            .account
            .filter(|_| at.witness.is_none())
            .map(|state| (state, packet.payload_length()));
        let leave = || {
            let mut refuse = |reason, error| {
                // Only what the firewall let through draws an answer, so a stranger learns nothing.
                if at.witness.is_none()
                    && packet.may_draw_error(ip)
                    && Buckets::new(ICMP_LIMIT).admit(&self.icmp_full_at, at.now, 1)
                {
                    icmp::answer(
                        error,
                        frame,
                        &packet,
                        (at.interface, &fib.links[usize::from(at.interface)]),
                        spill,
                    );
                }
                reason
            };
            let (route, egress) =
                route.zip(egress).ok_or_else(|| refuse(DropReason::NoRoute, IcmpError::NoRoute))?;
            if packet.hop_limit <= 1 {
                return Err(refuse(DropReason::TtlExpired, IcmpError::TimeExceeded));
            }

            if packet.length > route.mtu.into() && packet.dont_fragment {
                return Err(refuse(DropReason::Oversize, IcmpError::TooBig(route.mtu)));
            }
            let next_hop = fib
                .next_hop(route, &packet.tuple, at.witness.is_none().then_some(&self.wanted))
                .ok_or(DropReason::NeighbourUnresolved)?;
            Ok((egress, route.mtu, next_hop))
        };
        let (egress, mtu, next_hop) = { leave }().inspect_err(|_| {
            account.into_iter().for_each(|(state, octets)| state.unsent.count(octets))
        })?;

        self.fragments.remember(&packet, at.now);
        let frame = &mut frame[..ETHERNET + packet.length];
        crate::packet::set_link_addresses(frame, next_hop, fib.links[usize::from(egress)].mac);
        output::prepare(&mut frame[ETHERNET..], &packet, admission.marking);
        let whole = packet.length <= mtu.into();
        if !whole {
            output::fragment(frame, &packet, (egress, mtu), spill);
        }
        Ok(Routed { interface: whole.then_some(egress), length: frame.len(), account })
    }
}
