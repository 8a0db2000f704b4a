//! The whole path of a packet, for the flows that need more than a source, a gate and a policer.

use std::sync::atomic::Ordering::Relaxed;

use tidegate_shared::internal::is_handshake;
use tidegate_shared::{
    Classifier, Direction, DropReason, FilterChain, FiveTuple, InterfaceId, Lookup, is_rtcp,
};

use super::admission::Entrant;
use super::loose::{Loose, Scratch};
use super::shaper::Shaper;
use super::{Burst, CopyBranch, Exit, Pass, Route, Rule, STAGE, Ticks, passes};
use crate::packet::Arrival;

/// Honest call legs chain a few times at most. A loop would otherwise live for 255 hops.
pub(super) const MAX_HAIRPINS: usize = 8;

/// Room for packets outside their burst. A copy has neither, so it is not copied or delayed again.
#[derive(Default)]
pub(super) struct Aside<'a> {
    pub(super) scratch: Option<&'a mut Scratch>,
    pub(super) shaper: Option<&'a mut Shaper>,
    /// For the packet as it arrived.
    pub(super) known: Option<Lookup<'a>>,
}

impl<'g> Pass<'g> {
    /// Looks up, all together, the first filter group that each packet will meet.
    #[inline(never)]
    pub(super) fn look_ahead<'a>(
        &self,
        packets: impl Iterator<Item = (usize, &'a Arrival, &'g Rule)>,
        known: &mut [Option<Lookup<'g>>; STAGE],
    ) {
        let mut packets = packets
            .filter_map(|(at, arrival, rule)| {
                let screens = self.screens(rule.interface, Direction::Incoming).iter();
                let mut screens =
                    screens.chain(rule.features().and_then(|options| options.incoming.as_ref()));
                Some((at, screens.find_map(|screen| screen.first_classifier(self.guard))?, arrival))
            })
            .peekable();
        let Some(&(_, any, _)) = packets.peek() else { return };
        let (mut positions, mut classifiers, mut tuples) =
            ([0; STAGE], [any; STAGE], [FiveTuple::default(); STAGE]);
        let (mut found, mut count) = ([None; STAGE], 0);
        for (at, classifier, arrival) in packets {
            (positions[count], classifiers[count], tuples[count]) =
                (at, classifier, arrival.tuple());
            count += 1;
        }
        Classifier::classify_burst(&classifiers, &tuples[..count], &mut found);
        (0..count).for_each(|one| known[positions[one]] = Some((classifiers[one], found[one])));
    }

    /// Gives the number of packets sent, which is 0 if the shaper holds it. `is_admitted`: it
    /// comes from the shaper, and has paid.
    #[inline(never)]
    pub(super) fn forward_fully(
        &self,
        (burst, index): (&mut impl Burst<'g>, usize),
        arrival: &mut Arrival,
        mut rule: &'g Rule,
        mut is_admitted: bool,
        aside: &mut Aside<'_>,
    ) -> Result<i64, DropReason> {
        for _ in 0..=MAX_HAIRPINS {
            let port = rule;
            if let Some(rtcp) = rule.extras.as_ref().and_then(|extras| extras.rtcp.as_ref())
                && is_rtcp(burst.payload(index, arrival))
            {
                rule = rtcp;
            }
            let is_handshake = rule.features().is_some_and(|own| own.passes_handshakes)
                && is_handshake(burst.payload(index, arrival));
            let was_delayed = std::mem::take(&mut is_admitted);
            let entrant = Entrant { arrival, port, rule, is_handshake, was_delayed };
            self.admit(burst, index, &entrant, aside.known.take())?;
            if !was_delayed && let Some(due) = self.police(burst, index, arrival, rule, aside)? {
                let checksum = burst.checksum(index, arrival);
                aside.shaper.iter_mut().for_each(|shaper| {
                    shaper.hold(due, arrival, checksum, burst.payload(index, arrival))
                });
                return Ok(0);
            }
            let extras = rule.extras.as_deref();
            for copy in extras.iter().flat_map(|extras| &extras.copies) {
                if copy.filter.carries(is_handshake) {
                    self.copy((burst, index), arrival, (rule, copy), aside);
                }
            }
            let is_for_target = extras.is_none_or(|extras| extras.main.carries(is_handshake));
            let octets = arrival.payload_length;
            let outgoing = extras.and_then(|extras| extras.main.outgoing.as_ref());
            let stays = rule
                .route
                .as_ref()
                .filter(|_| is_for_target)
                .ok_or(DropReason::NoDestination)
                .and_then(|route| self.leave((burst, index), arrival, rule, (route, outgoing)));
            if stays.is_ok() { &rule.state.forwarded } else { &rule.state.unsent }.count(octets);
            if !stays? {
                return Ok(1);
            }
            rule = self.rule(self.slot(arrival)?)?;
        }
        Err(DropReason::HairpinLoop)
    }

    /// Returns whether the packet stays in the gateway.
    fn leave(
        &self,
        (burst, index): (&mut impl Burst<'g>, usize),
        arrival: &mut Arrival,
        rule: &'g Rule,
        (route, own): (&'g Route, Option<&FilterChain>),
    ) -> Result<bool, DropReason> {
        let is_screened = self.policy.is_some() || own.is_some();
        let may_leave = || {
            let packet = route.translation.tuple();
            let screens = own.into_iter().chain(self.screens(route.interface, Direction::Outgoing));
            passes(screens, (&packet, None), self.guard, self.witness)
        };
        match route.exit {
            _ if arrival.hop_limit <= 1 => Err(DropReason::TtlExpired),
            _ if is_screened && !may_leave() => Err(DropReason::FilteredOut),
            Exit::Hairpin { vlan } => {
                burst.hairpin(index, arrival, route)?;
                arrival.vlan = vlan;
                Ok(true)
            }
            _ => burst.send(index, arrival, rule, route).map(|()| false),
        }
    }

    /// For a third termination.
    fn copy(
        &self,
        (burst, index): (&mut impl Burst<'g>, usize),
        arrival: &Arrival,
        (rule, copy): (&'g Rule, &'g CopyBranch),
        aside: &mut Aside<'_>,
    ) {
        let Some(scratch) = aside.scratch.as_deref_mut() else {
            return self.counters.count_drop(DropReason::HairpinLoop);
        };
        let mut arrival =
            scratch.fill(arrival, burst.checksum(index, arrival), burst.payload(index, arrival));
        let (octets, mut loose) = (
            arrival.payload_length,
            Loose {
                scratch,
                transmit: &mut |frame, interface| burst.transmit_new(frame, interface),
            },
        );
        let sent = self
            .leave(
                (&mut loose, 0),
                &mut arrival,
                rule,
                (&copy.route, copy.filter.outgoing.as_ref()),
            )
            .and_then(|stays| {
                copy.state.forwarded.count(octets);
                match stays {
                    true => self.forward_fully(
                        (&mut loose, 0),
                        &mut arrival.clone(),
                        self.rule(self.slot(&arrival)?)?,
                        false,
                        &mut Aside::default(),
                    ),
                    false => Ok(1),
                }
            });
        self.counters.count(sent);
    }

    /// ROOT's, and then the interface's.
    pub(super) fn screens(
        &self,
        interface: InterfaceId,
        direction: Direction,
    ) -> &'g [FilterChain] {
        let policy = self.policy.and_then(|policy| policy.interfaces.get(usize::from(interface)));
        policy.map_or(&[], |policy| &policy.screens[direction as usize])
    }

    /// It comes last, so that what is refused cannot spend a call's tokens. Gives the time until
    /// which the shaper must hold the packet.
    fn police(
        &self,
        burst: &mut impl Burst<'g>,
        index: usize,
        arrival: &Arrival,
        rule: &Rule,
        aside: &Aside<'_>,
    ) -> Result<Option<Ticks>, DropReason> {
        let (mut charged, mut patience) = (arrival.ip_length, Ticks::ZERO);
        if let Some(options) = rule.features() {
            if let Some((gauges, rates)) =
                options.counters.as_ref().zip(options.clock_rates.as_ref())
            {
                gauges.rtp.observe(burst.payload(index, arrival), self.now.nanoseconds(), rates);
            }
            if options.largest_packet.is_some_and(|largest| arrival.ip_length > largest) {
                options.counters.as_ref().map(|gauges| gauges.too_large.fetch_add(1, Relaxed));
                return Err(DropReason::TooLarge);
            }
            charged = charged.max(options.least_charge.into());
            if aside.shaper.as_ref().is_some_and(|shaper| shaper.has_room_for(arrival)) {
                patience = options.longest_delay.into();
            }
        }
        // This path always uses locked instructions, but an owner must learn that it has company.
        rule.state.is_alone(self.worker);
        let due = rule
            .buckets
            .schedule(&rule.state.full_at, self.now, charged, patience)
            .ok_or_else(|| {
                rule.state.policed.fetch_add(1, Relaxed);
                DropReason::Policed
            })?;
        Ok((due > self.now).then_some(due))
    }
}
