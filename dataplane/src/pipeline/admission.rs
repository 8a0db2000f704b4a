//! Whether a packet may enter a flow: filters, inspection, latching and the gate.

use std::sync::atomic::Ordering::Relaxed;

use tidegate_shared::internal::{
    OfferedPacket, RefusalReason, SourceNotes, SourceTracker, SourceVerdict, ssrc,
};
use tidegate_shared::{Direction, DropReason, Lookup};

use super::{Burst, Pass, Rule, passes};
use crate::packet::Arrival;

/// A packet at a call's port.
pub(super) struct Entrant<'a> {
    pub(super) arrival: &'a Arrival,
    /// The port's rule. Its tracker and its notes also serve RTCP that shares the port.
    pub(super) port: &'a Rule,
    /// The same rule, or the one for that RTCP.
    pub(super) rule: &'a Rule,
    /// It is STUN, ZRTP or DTLS, and the port lets those through.
    pub(super) is_handshake: bool,
    /// It comes from the shaper, so the tracker has seen it before.
    pub(super) was_delayed: bool,
}

impl Entrant<'_> {
    /// Records and counts a refusal.
    fn refuse(&self, why: RefusalReason) -> DropReason {
        self.port.state.last_refusal().record(self.arrival.ends()[0], why);
        match why {
            // The screen has counted it.
            RefusalReason::FilterChain => DropReason::FilteredIn,
            RefusalReason::SourceFilter | RefusalReason::Unknown => {
                self.rule.state.filtered.fetch_add(1, Relaxed);
                DropReason::SourceFiltered
            }
            _ => {
                if let Some(gauges) = self.rule.features().and_then(|own| own.counters.as_ref()) {
                    gauges.strays.fetch_add(1, Relaxed);
                }
                DropReason::NotLatched
            }
        }
    }
}

impl<'g> Pass<'g> {
    /// Validate, filter, and only then latch. A closed gate does not stop the latching, or early
    /// media could not find its way.
    pub(super) fn admit(
        &self,
        burst: &mut impl Burst<'g>,
        index: usize,
        entrant: &Entrant<'_>,
        known: Option<Lookup<'_>>,
    ) -> Result<(), DropReason> {
        let Entrant { arrival, port, rule, is_handshake, was_delayed } = *entrant;
        let (options, packet) = (rule.features(), arrival.tuple());
        let own = options.and_then(|options| options.incoming.as_ref());
        let screens = self.screens(rule.interface, Direction::Incoming).iter().chain(own);
        if !passes(screens, (&packet, known), self.guard, self.witness) {
            return Err(entrant.refuse(RefusalReason::FilterChain));
        }
        let tracker = port.source_tracker();
        let is_expected = rule.source.admits(&arrival.source, arrival.source_port);
        if !is_expected {
            let wider = options.and_then(|options| options.unlatched_source);
            if !wider.is_some_and(|wider| wider.admits(&arrival.source, arrival.source_port)) {
                return Err(entrant.refuse(RefusalReason::SourceFilter));
            } else if tracker.is_none() {
                return Err(entrant.refuse(RefusalReason::Latched));
            }
        }
        let latch = options.and_then(|options| options.latch.as_ref());
        if (rule.gate_open || latch.is_some() || tracker.is_some())
            && !is_handshake
            && let Some(inspection) = options.and_then(|options| options.inspection.as_ref())
            && !inspection.admits(burst.payload(index, arrival), true)
        {
            return Err(DropReason::Inspected);
        }
        if let Some(latch) = latch {
            if latch.is_open()
                && !arrival.is_intact(burst.checksum(index, arrival), burst.payload(index, arrival))
            {
                return Err(DropReason::BadChecksum);
            } else if !latch.admits(arrival.source, arrival.source_port) {
                return Err(entrant.refuse(match latch.is_open() {
                    true if latch.bars_previous_peer(Some(arrival.ends()[0])) => {
                        RefusalReason::PreviousPeer
                    }
                    true => RefusalReason::Unusable,
                    false => RefusalReason::Latched,
                }));
            }
        }
        if let Some(tracker) = tracker.filter(|_| !was_delayed)
            && (is_expected || self.follow(burst, index, entrant, tracker)?)
        {
            port.state.note_heard(self.millis);
        }
        if rule.gate_open || is_handshake { Ok(()) } else { Err(DropReason::GateClosed) }
    }

    /// Returns whether the packet's source is the present one now.
    fn follow(
        &self,
        burst: &mut impl Burst<'g>,
        index: usize,
        entrant: &Entrant<'_>,
        tracker: &SourceTracker,
    ) -> Result<bool, DropReason> {
        let Entrant { arrival, port, .. } = *entrant;
        let (checksum, payload) = (burst.checksum(index, arrival), burst.payload(index, arrival));
        // A standby has heard no one, which does not mean that the sources were silent.
        let (heard, active_since) =
            (port.state.last_heard(), self.table.active_since.load(Relaxed));
        let age = |time: u32| self.millis.wrapping_sub(time).cast_signed().unsigned_abs();
        let offer = OfferedPacket {
            source: arrival.ends()[0],
            ssrc: ssrc(payload).filter(|_| tracker.rules().is_rtp),
            now: self.millis,
            heard: if age(active_since) < age(heard) { active_since } else { heard },
        };
        match tracker.offer(&offer, || arrival.is_intact(checksum, payload)) {
            SourceVerdict::Current => Ok(true),
            SourceVerdict::Other => Ok(false),
            SourceVerdict::Refused(why) => Err(entrant.refuse(why)),
            SourceVerdict::Corrupt => Err(DropReason::BadChecksum),
        }
    }
}
