//! A call's packet on the general path: its stages after admission, its branches and its hairpins.
//!
//! One port's rule is one *hop*. A packet whose destination is another port of this gateway makes a
//! further hop there. Policing, sending and counting are left to `general`.

use tidegate_shared::internal::{StateInMemory, is_handshake};
use tidegate_shared::{Direction, DropCause, FilterChain, Lookup};

use super::admission::{Admission, admit_plain};
use super::burst::{Burst, Received, SocketSend};
use super::context::BurstContext;
use super::general::{self, Account, Admitted, Charge, Departure, Outcome};
use super::payload::{convert, converted_length};
use super::scratch::ScratchPacket;
use super::shaper::Shaper;
use super::tap;
use crate::capture::Tap;
use crate::clock::Ticks;
use crate::egress::{Exit, LinkExit, Route, TaggedExit};
use crate::packet::{Framing, Packet, PacketMeta, VlanTag, header_length};
use crate::rule::{CopyBranch, Extras, Rule};
use crate::trace::passes_filters;

/// Honest call legs chain a few times at most. A loop would otherwise live for 255 hops.
pub(super) const MAX_HAIRPINS: usize = 8;

/// Room for packets outside their burst. A copy is given none, so it is not copied or delayed again.
#[derive(Default)]
pub(super) struct SlowPathBuffers<'a> {
    pub(super) copy: Option<&'a mut ScratchPacket>,
    pub(super) shaper: Option<&'a mut Shaper>,
}

/// A packet at one port.
pub(super) struct Hop<'a, 'g> {
    pub(super) meta: &'a mut PacketMeta,
    pub(super) rule: &'g Rule,
    /// What the first filter group gave for it, if that was looked up with the rest of its burst.
    pub(super) lookup: Option<Lookup<'g>>,
    /// It comes from the shaper, and has paid the policer.
    pub(super) was_delayed: bool,
}

impl<'a, 'g> Hop<'a, 'g> {
    #[inline(always)]
    pub(super) fn new(meta: &'a mut PacketMeta, rule: &'g Rule) -> Self {
        Self { meta, rule, lookup: None, was_delayed: false }
    }
}

impl<'g> BurstContext<'g> {
    /// Takes a packet from port to port until it leaves, is delayed or is dropped.
    #[inline(always)]
    pub(super) fn forward_call(
        &self,
        burst: &mut impl Burst<'g>,
        index: usize,
        mut hop: Hop<'_, 'g>,
        buffers: &mut SlowPathBuffers<'_>,
        tap: Option<&Tap>,
    ) -> Result<Outcome, DropCause> {
        for _ in 0..MAX_HAIRPINS + 1 {
            let outcome = match tap {
                None => self.run_hop(burst, index, &mut hop, buffers)?,
                Some(tap) => tap::run_hop(self, tap, burst, index, &mut hop, buffers)?,
            };
            if outcome != Outcome::Hairpin {
                return Ok(outcome);
            }
            (hop.rule, hop.lookup, hop.was_delayed) = (self.rule_for(hop.meta)?, None, false);
        }
        Err(DropCause::HairpinLoop)
    }

    /// Takes a packet through every stage of one port's rule.
    #[inline(never)]
    pub(super) fn run_hop(
        &self,
        burst: &mut impl Burst<'g>,
        index: usize,
        hop: &mut Hop<'_, 'g>,
        buffers: &mut SlowPathBuffers<'_>,
    ) -> Result<Outcome, DropCause> {
        if hop.was_delayed || !admit_plain(self, hop.rule, hop.meta) {
            return self.run_hop_with_features(burst, index, hop, buffers);
        }
        // These constants let the compiler leave out of the stages all that a plain flow lacks.
        let call = AdmittedCall {
            context: self,
            meta: hop.meta,
            rule: hop.rule,
            extras: None,
            is_filtered: false,
            is_handshake: false,
            sent_length: 0,
            has_paid: false,
            buffers,
        };
        general::forward(call, burst, index, self.now)
    }

    #[inline(never)]
    fn run_hop_with_features(
        &self,
        burst: &mut impl Burst<'g>,
        index: usize,
        hop: &mut Hop<'_, 'g>,
        buffers: &mut SlowPathBuffers<'_>,
    ) -> Result<Outcome, DropCause> {
        let (port, was_delayed) = (hop.rule, hop.was_delayed);
        let packet = &mut burst.packet(index, hop.meta);
        if let Some(handshake) = port.features().and_then(|own| own.handshake.as_deref())
            && handshake.takes(packet.payload())
        {
            let admission = Admission {
                context: self,
                packet,
                port,
                rule: port,
                is_handshake: true,
                was_delayed,
            };
            return Err(admission.hand_over(handshake, hop.lookup));
        }
        let rule = port.for_payload(packet.payload());
        // That lookup was in the port's own first group, and a bundled stream may have another.
        let lookup =
            hop.lookup.filter(|_| port.extras.as_ref().is_none_or(|own| own.bundle.is_none()));
        let is_handshake = rule.features().is_some_and(|features| features.passes_handshakes)
            && is_handshake(packet.payload());
        Admission { context: self, packet, port, rule, is_handshake, was_delayed }.check(lookup)?;
        let extras = rule.extras.as_deref();
        let conversion = extras.and_then(|extras| extras.main.conversion.as_deref());
        let sent_length = converted_length(packet.payload(), conversion);
        let call = AdmittedCall {
            context: self,
            meta: hop.meta,
            rule,
            extras,
            is_filtered: self.policy.is_some()
                || extras.is_some_and(|extras| extras.main.outgoing.is_some()),
            is_handshake,
            sent_length,
            has_paid: was_delayed,
            buffers,
        };
        general::forward(call, burst, index, self.now)
    }

    /// Sends a copy of a packet along a further branch. The copy is counted as a packet of its own,
    /// in the branch's state, and its failure does not stop the packet itself.
    #[inline(never)]
    fn send_copy(
        &self,
        burst: &mut impl Burst<'g>,
        index: usize,
        meta: &mut PacketMeta,
        branch: &'g CopyBranch,
        scratch: Option<&mut ScratchPacket>,
    ) -> Result<Outcome, DropCause> {
        let conversion = branch.filter.conversion.as_deref();
        let length = converted_length(burst.packet(index, meta).payload(), conversion);
        let account = Some(Account::of_worker(&branch.state, self.worker, length));
        let Some(scratch) = scratch else {
            return general::send_and_count(burst, index, Err(DropCause::HairpinLoop), account);
        };
        let original = burst.packet(index, meta);
        let mut meta = scratch.fill(original.meta, original.checksum(), original.payload());
        let mut transmit = |frame: &[u8], interface| burst.transmit_copy(frame, interface);
        let mut copy = scratch.as_burst(&mut transmit);
        let departure = check_hop_limit(&meta)
            .and_then(|()| self.filter_outgoing(&branch.route, branch.filter.outgoing.as_ref()))
            .and_then(|()| {
                conversion.map_or(Ok(()), |own| convert(self, &mut copy.packet(0, &mut meta), own))
            })
            .and_then(|()| translate(copy.packet(0, &mut meta), &branch.route));
        match general::send_and_count(&mut copy, 0, departure, account)? {
            Outcome::Hairpin => {
                let rule = self.rule_for(&meta)?;
                let hop = Hop::new(&mut meta, rule);
                self.forward_call(&mut copy, 0, hop, &mut SlowPathBuffers::default(), None)
            }
            outcome => Ok(outcome),
        }
    }

    /// The sending side's filters see the translated packet: the stream's `own` first, and then
    /// those of ROOT and the interface.
    fn filter_outgoing(&self, route: &Route, own: Option<&FilterChain>) -> Result<(), DropCause> {
        let chains = own.into_iter().chain(self.filters(route.interface, Direction::Outgoing));
        match passes_filters(chains, &route.translation.tuple(), None, self.guard, self.trace) {
            true => Ok(()),
            false => Err(DropCause::FilteredOut),
        }
    }
}

/// A packet that a call's flow has admitted.
struct AdmittedCall<'a, 'b, 'g> {
    context: &'a BurstContext<'g>,
    meta: &'a mut PacketMeta,
    rule: &'g Rule,
    /// The rule's, unless the packet is known to need none of them.
    extras: Option<&'g Extras>,
    /// Whether there may be outgoing filters on the main branch.
    is_filtered: bool,
    is_handshake: bool,
    /// That of its payload on the main branch, if that branch has a conversion.
    sent_length: u16,
    has_paid: bool,
    buffers: &'a mut SlowPathBuffers<'b>,
}

impl<'g> Admitted<'g> for AdmittedCall<'_, '_, 'g> {
    #[inline(always)]
    fn account(&self) -> Option<Account<'g>> {
        let trailer = self.extras.map_or(0, |_| self.meta.trailer);
        let received = self.meta.payload_length + u16::from(trailer);
        let sent = self.extras.and_then(|extras| extras.main.conversion.as_ref()?.sent.as_ref());
        let account = Account::of_worker(&self.rule.state, self.context.worker, received);
        Some(account.with_sent(sent.map(|sent| (sent.state(), self.sent_length))))
    }

    #[inline(always)]
    fn charge(&self) -> Option<Charge<'g>> {
        let buckets = &self.rule.buckets;
        let mut charge = Charge { buckets, bytes: self.meta.ip_length, max_delay: Ticks::ZERO };
        if let Some(Extras { features, .. }) = self.extras {
            charge.bytes = self.meta.received_ip_length().max(features.least_charge.into());
            if !features.longest_delay.is_zero()
                && self.buffers.shaper.as_ref().is_some_and(|shaper| shaper.has_room_for(self.meta))
            {
                charge.max_delay = features.longest_delay.into();
            }
        }
        (!self.has_paid).then_some(charge)
    }

    #[inline(always)]
    fn delay(&mut self, burst: &mut impl Burst<'g>, index: usize, due: Ticks) {
        if let Some(shaper) = &mut self.buffers.shaper {
            shaper.hold(due, &burst.packet(index, self.meta));
        }
    }

    /// Copies are made first, because the main branch rewrites the packet in place.
    #[inline(always)]
    fn commit(&mut self, burst: &mut impl Burst<'g>, index: usize) -> Result<(), DropCause> {
        let Some(extras) = self.extras else { return Ok(()) };
        for branch in &extras.copies {
            if branch.filter.carries(self.is_handshake) {
                let scratch = self.buffers.copy.as_deref_mut();
                let result = self.context.send_copy(burst, index, self.meta, branch, scratch);
                general::count_total(self.context.counters, result);
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn rewrite(
        &mut self,
        burst: &mut impl Burst<'g>,
        index: usize,
    ) -> Result<Departure<'g, '_>, DropCause> {
        let main = self.extras.map(|extras| &extras.main);
        let route = match &self.rule.route {
            Some(route) if main.is_none_or(|main| main.carries(self.is_handshake)) => route,
            _ => return Err(DropCause::NoDestination),
        };
        check_hop_limit(self.meta)?;
        if self.is_filtered {
            self.context.filter_outgoing(route, main.and_then(|main| main.outgoing.as_ref()))?;
        }
        let mut packet = burst.packet(index, self.meta);
        if let Some(conversion) = main.and_then(|main| main.conversion.as_deref()) {
            convert(self.context, &mut packet, conversion)?;
        }
        translate(packet, route)
    }
}

#[inline(always)]
fn check_hop_limit(meta: &PacketMeta) -> Result<(), DropCause> {
    if meta.hop_limit > 1 { Ok(()) } else { Err(DropCause::TtlExpired) }
}

/// Translates a packet for a route's kind of exit.
#[inline(always)]
pub(super) fn translate<'g, 'a>(
    mut packet: Packet<'_>,
    route: &'g Route,
) -> Result<Departure<'g, 'a>, DropCause> {
    let (translation, has_frame) = (&route.translation, packet.framing == Framing::Frame);
    match &route.exit {
        Exit::Link(link) if has_frame => translate_for_link(packet, route, link, None),
        Exit::Tagged(exit) if has_frame => translate_for_vlan(packet, route, exit),
        Exit::Socket(socket) => {
            // The kernel writes a new checksum, which must not vouch for a corrupt payload.
            if packet.checksum() != [0; 2] && !packet.is_intact() {
                return Err(DropCause::BadChecksum);
            }
            let traffic_class = translation.traffic_class(packet.meta);
            let hop_limit = packet.meta.hop_limit - 1;
            let payload = packet.payload_extent();
            let send = SocketSend { socket, translation, traffic_class, hop_limit, payload };
            Ok(Departure::Datagram(send))
        }
        Exit::Hairpin { vlan } => {
            packet.translate_for_hairpin(translation, *vlan)?;
            Ok(Departure::Hairpin)
        }
        Exit::Link(_) | Exit::Tagged(_) | Exit::Unreachable => Err(DropCause::NoRoute),
    }
}

#[inline(always)]
fn translate_for_link<'g, 'a>(
    mut packet: Packet<'_>,
    route: &Route,
    link: &LinkExit,
    tag: Option<VlanTag>,
) -> Result<Departure<'g, 'a>, DropCause> {
    let length = header_length(route.translation.ipv6) + usize::from(packet.meta.payload_length);
    let next_hop = link.next_hop.get().ok_or(DropCause::NeighbourUnresolved)?;
    packet.translate_for_link(&route.translation, tag, next_hop, link.source)?;
    let LinkExit { interface, mtu, .. } = *link;
    // The sender's DF is no reason to drop it: no ICMP could tell the sender of a link behind the relay.
    Ok(match length > usize::from(mtu) {
        true => Departure::TooLong { interface, mtu },
        false => Departure::Frame { interface },
    })
}

#[inline(never)]
fn translate_for_vlan<'g, 'a>(
    packet: Packet<'_>,
    route: &Route,
    exit: &TaggedExit,
) -> Result<Departure<'g, 'a>, DropCause> {
    let dscp = route.translation.traffic_class(packet.meta) >> 2;
    let priority = route.priority.unwrap_or(exit.priorities[usize::from(dscp)]);
    translate_for_link(packet, route, &exit.link, Some(VlanTag { id: exit.vlan, priority }))
}
