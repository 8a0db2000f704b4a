//! The admit stage for calls: whether a packet may enter a flow.
//!
//! A packet meets the filters, SRTP, deep inspection, latching, the gate and the size limit, in that
//! order. This stage changes a packet only by decrypting it. It may close a latch, and it counts
//! what it refuses.

use std::sync::atomic::Ordering::Relaxed;

use tidegate_shared::internal::{
    FlowFeatures, HandshakePort, Millis, OfferedPacket, RefusalReason, SourceNotes, SourceTracker,
    SourceVerdict, ssrc,
};
use tidegate_shared::{Direction, DropCause, Latch, Lookup};

use super::context::BurstContext;
use super::payload::decrypt;
use crate::packet::{Packet, PacketMeta};
use crate::rule::Rule;
use crate::trace::passes_filters;

/// Admits a packet of a flow that has only a source filter and a gate, if it is from that source.
/// Nearly all packets are. `false` means that the packet needs the whole [`Admission`].
#[inline(always)]
pub(super) fn admit_plain(context: &BurstContext<'_>, rule: &Rule, meta: &PacketMeta) -> bool {
    let is_admitted = rule.is_plain & rule.gate_open & context.policy.is_none()
        && rule.source.admits(&meta.source, meta.source_port);
    if is_admitted {
        rule.state.note_heard(context.millis);
    }
    is_admitted
}

/// The checks for one packet at a call's port.
pub(super) struct Admission<'a, 'p> {
    pub(super) context: &'a BurstContext<'a>,
    pub(super) packet: &'a mut Packet<'p>,
    /// The port's rule. Its source tracker and its notes also serve RTCP that shares the port.
    pub(super) port: &'a Rule,
    /// The same rule, or the one for that RTCP.
    pub(super) rule: &'a Rule,
    /// The packet is STUN, ZRTP or DTLS, and the flow lets those through.
    pub(super) is_handshake: bool,
    /// The packet comes from the shaper, so it has been tracked and measured before.
    pub(super) was_delayed: bool,
}

impl Admission<'_, '_> {
    /// Only a packet that has passed the filters, SRTP and inspection may latch. A closed gate does not
    /// stop the latching, or early media could not find its way.
    #[inline]
    pub(super) fn check(&mut self, lookup: Option<Lookup<'_>>) -> Result<(), DropCause> {
        let Self { rule, is_handshake, was_delayed, .. } = *self;
        let (features, tracker) = (rule.features(), self.port.source_tracker());
        let latch = features.and_then(|features| features.latch.as_deref());
        let is_expected = self.filter(lookup)?;
        let decryption = features.and_then(|features| features.decryption.as_ref());
        if !was_delayed {
            self.packet.meta.trailer = 0;
        }
        let authentic = match decryption {
            // The rule has changed while the packet waited, and it is in the wrong form for this one.
            _ if was_delayed && decryption.is_some() != (self.packet.meta.trailer != 0) => {
                return Err(DropCause::SrtpNoKey);
            }
            Some(decryption) if !was_delayed => decrypt(self.context, self.packet, decryption)?,
            _ => None,
        };
        if (rule.gate_open || latch.is_some() || tracker.is_some())
            && !is_handshake
            && let Some(inspection) = features.and_then(|features| features.inspection.as_ref())
            && !inspection.admits(self.packet.payload(), true)
        {
            return Err(DropCause::Inspected);
        }
        if let Some(latch) = latch {
            self.offer_to_latch(latch)?;
        }
        if let Some(tracker) = tracker
            && !was_delayed
            && (is_expected || self.offer_to_tracker(tracker)?)
        {
            self.port.state.note_heard(self.context.millis);
        }
        // A copy that a stranger has sent ahead must not make the phone's own packet a replay, so this
        // follows the latch. It precedes the gate, so that rollovers are followed while that is closed.
        if let Some(authentic) = authentic {
            authentic.accept(self.context.millis)?;
        }
        if !rule.gate_open && !is_handshake {
            return Err(DropCause::GateClosed);
        }
        match features {
            Some(features) if !was_delayed => self.measure(features),
            _ => Ok(()),
        }
    }

    /// Gives STUN or DTLS that ends here to the handshake thread, and returns the cause under which it
    /// is counted. The controller's filters apply. The latch does not, because ICE finds the peer.
    #[cold]
    pub(super) fn hand_over(&self, port: &HandshakePort, lookup: Option<Lookup<'_>>) -> DropCause {
        let (meta, features) = (&*self.packet.meta, self.rule.features());
        let filter = features.and_then(|own| own.unlatched_source).unwrap_or(self.rule.source);
        if !self.passes_chains(lookup) {
            return self.refuse(RefusalReason::FilterChain);
        } else if !filter.admits(&meta.source, meta.source_port) {
            return self.refuse(RefusalReason::SourceFilter);
        }
        match self.context.table.handshakes.get() {
            _ if self.context.trace.is_some() => DropCause::Handshake,
            _ if !self.packet.is_intact() => DropCause::BadChecksum,
            Some(queues) => {
                queues.push(port, meta.from(), self.packet.payload(), self.context.millis)
            }
            None => DropCause::HandshakeOverload,
        }
    }

    #[inline]
    fn passes_chains(&self, lookup: Option<Lookup<'_>>) -> bool {
        let Self { context, rule, .. } = *self;
        let own = rule.features().and_then(|features| features.incoming.as_ref());
        let chains = context.filters(rule.interface, Direction::Incoming).iter().chain(own);
        passes_filters(chains, &self.packet.meta.tuple(), lookup, context.guard, context.trace)
    }

    /// Applies the filter chains and the source filter. Returns whether the packet is from the
    /// rule's own source; if it is not, the source tracker has to decide.
    #[inline]
    fn filter(&self, lookup: Option<Lookup<'_>>) -> Result<bool, DropCause> {
        let (rule, meta) = (self.rule, &*self.packet.meta);
        let features = rule.features();
        if !self.passes_chains(lookup) {
            return Err(self.refuse(RefusalReason::FilterChain));
        }
        if rule.source.admits(&meta.source, meta.source_port) {
            return Ok(true);
        }
        let unlatched = features.and_then(|features| features.unlatched_source);
        if !unlatched.is_some_and(|filter| filter.admits(&meta.source, meta.source_port)) {
            Err(self.refuse(RefusalReason::SourceFilter))
        } else if self.port.source_tracker().is_none() {
            Err(self.refuse(RefusalReason::Latched))
        } else {
            Ok(false)
        }
    }

    fn offer_to_latch(&self, latch: &Latch) -> Result<(), DropCause> {
        let meta = &*self.packet.meta;
        if latch.is_open() && !self.packet.is_intact() {
            return Err(DropCause::BadChecksum);
        } else if latch.admits(meta.source, meta.source_port) {
            return Ok(());
        }
        Err(self.refuse(match latch.is_open() {
            true if latch.bars_previous_peer(Some(meta.from())) => RefusalReason::PreviousPeer,
            true => RefusalReason::Unusable,
            false => RefusalReason::Latched,
        }))
    }

    /// Returns whether the packet's source is the current one afterwards.
    fn offer_to_tracker(&self, tracker: &SourceTracker) -> Result<bool, DropCause> {
        let now = self.context.millis;
        // A standby has heard no one, which does not mean that the sources were silent.
        let heard = self.port.state.last_heard();
        let active_since = self.context.table.active_since.load(Relaxed);
        let age = |time: Millis| now.wrapping_sub(time).cast_signed().unsigned_abs();
        let offer = OfferedPacket {
            source: self.packet.meta.from(),
            ssrc: ssrc(self.packet.payload()).filter(|_| tracker.rules().is_rtp),
            now,
            heard: if age(active_since) < age(heard) { active_since } else { heard },
        };
        match tracker.offer(&offer, || self.packet.is_intact()) {
            SourceVerdict::Current => Ok(true),
            SourceVerdict::Other => Ok(false),
            SourceVerdict::Refused(reason) => Err(self.refuse(reason)),
            SourceVerdict::Corrupt => Err(DropCause::BadChecksum),
        }
    }

    /// Measures loss and jitter, and then applies the limit on the packet's size.
    #[inline]
    fn measure(&self, features: &FlowFeatures) -> Result<(), DropCause> {
        if let (Some(counters), Some(rates)) = (&features.counters, &features.clock_rates) {
            counters.rtp.observe(self.packet.payload(), self.context.now.nanoseconds(), rates);
        }
        if features
            .largest_packet
            .is_some_and(|largest| self.packet.meta.received_ip_length() > largest)
        {
            if let Some(counters) = &features.counters {
                counters.too_large.fetch_add(1, Relaxed);
            }
            return Err(DropCause::TooLarge);
        }
        Ok(())
    }

    /// Records the refused source for the operator, and counts the packet for its stream.
    fn refuse(&self, reason: RefusalReason) -> DropCause {
        self.port.state.last_refusal().record(self.packet.meta.from(), reason);
        match reason {
            // The chain has counted it.
            RefusalReason::FilterChain => DropCause::FilteredIn,
            RefusalReason::SourceFilter | RefusalReason::Unknown => {
                self.rule.state.filtered.fetch_add(1, Relaxed);
                DropCause::SourceFiltered
            }
            _ => {
                if let Some(counters) = self.rule.features().and_then(|own| own.counters.as_ref()) {
                    counters.strays.fetch_add(1, Relaxed);
                }
                DropCause::NotLatched
            }
        }
    }
}
