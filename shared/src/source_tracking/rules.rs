//! Decides which source a flow follows. The decision for one packet is a function of plain values,
//! with no shared state and no clock, so it can be tested by itself.

use std::net::{IpAddr, SocketAddr};

use crate::latch::can_be_sent_to;
use crate::refusal::RefusalReason;

/// Milliseconds on the workers' clock. It wraps after 49 days.
pub type Millis = u32;

/// How long a source must be silent before one of no better rank may replace it.
const SILENCE: Millis = 1000;
/// Each worker reads the clock once for a burst, so another's time stamp may lie in its future.
const GREATEST_SKEW: Millis = 60_000;
/// A source that has sent fewer packets than this may have been a stray.
const PROVEN: u8 = 3;
/// How long a replaced party may go on sending: timers B and F of RFC 3261, within which its CANCEL
/// or BYE is answered. A source that lasts longer is taken for the present party's after all.
const HANG_UP_TIME: Millis = 32_000;
/// A source's SSRC is looked for in this many packets, which leaves room for ICE and DTLS.
const SSRC_SEARCH: u8 = 100;

pub(super) fn a_second_has_passed(since: Millis, now: Millis) -> bool {
    (SILENCE..Millis::MAX - GREATEST_SKEW).contains(&now.wrapping_sub(since))
}

/// The better rank is the lesser.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SourceRank {
    /// The SDP's address and port.
    Signalled,
    /// An address that the signalling has shown, with any port.
    Known,
    /// Any other address.
    Unknown,
}

/// When a source of [`SourceRank::Unknown`] is admitted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum UnknownSourcePolicy {
    #[default]
    Never,
    /// While the flow has no source.
    First,
    /// Also after a silence, if it is likely to be the same phone, or the current source a stray.
    Guarded,
    /// Also after any silence.
    Handover,
}

/// A source from before a change of Remote. Its late packets must not undo that change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FormerSource {
    pub source: SocketAddr,
    /// For a NAT's mapping, which may outlive the change: it may latch again a second after this
    /// time. `None` for a former Remote, which never may.
    pub changed_at: Option<Millis>,
    /// Another party or another host has the stream since, so this source is most likely a phone
    /// that has yet to hang up. It has the flow only for as long as no other source is heard.
    pub is_replaced: bool,
    /// The address in the SDP that this source went with. It shows when that SDP comes back.
    pub sdp_address: Option<IpAddr>,
}

/// What the control plane has decided about a flow's sources.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SourceRules {
    /// Remote, and the SDP's own address with Remote's port.
    pub signalled: [Option<SocketAddr>; 2],
    pub known: Vec<IpAddr>,
    pub anyone: UnknownSourcePolicy,
    /// Asymmetric RTP: signalled and known sources pass even while another is the current one.
    pub passes_all_known: bool,
    /// The port's peer in a call that has just ended.
    pub resting: Option<SocketAddr>,
    /// The latest first.
    pub former: Vec<FormerSource>,
    /// When a phone that had a source last changed only its port.
    pub port_changed_at: Option<Millis>,
    pub ipv6: bool,
    /// Whether packets have an SSRC.
    pub is_rtp: bool,
}

/// The source that a flow follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CurrentSource {
    pub source: SocketAddr,
    pub(super) since: Millis,
    /// These two are kept up only until [`SourceRules::is_settled`].
    pub(super) packets: u8,
    pub(super) ssrc: Option<u32>,
}

impl CurrentSource {
    /// A source that was found earlier, as before a restart. It counts as sending at `now`.
    pub fn inherited(source: SocketAddr, now: Millis) -> Self {
        Self { source, since: now, packets: PROVEN, ssrc: None }
    }

    /// For a source whose packets have gone uncounted, so that it is not taken for a stray.
    pub fn proven(self) -> Self {
        Self { packets: self.packets.max(PROVEN), ..self }
    }
}

/// What packets have decided about a flow's sources.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Sources {
    pub(super) present: Option<CurrentSource>,
    /// Sources on probation. The first keeps its place for a second against any of no better rank,
    /// or sources that take turns would all fail. The second is the latest of the others.
    pub(super) candidates: [Option<SocketAddr>; 2],
    pub(super) first_candidate_since: Millis,
    /// When the current source was last heard before the candidates came.
    pub(super) silent_since: Millis,
}

/// A packet that has passed the filters.
#[derive(Clone, Copy, Debug)]
pub struct OfferedPacket {
    pub source: SocketAddr,
    pub ssrc: Option<u32>,
    pub now: Millis,
    /// When the current source's last packet came.
    pub heard: Millis,
}

impl SourceRules {
    pub fn rank(&self, source: SocketAddr) -> SourceRank {
        let signalled = self.signalled.iter().flatten().map(SocketAddr::ip);
        if self.signalled.contains(&Some(source)) {
            SourceRank::Signalled
        } else if signalled.chain(self.known.iter().copied()).any(|known| known == source.ip()) {
            SourceRank::Known
        } else {
            SourceRank::Unknown
        }
    }

    /// Whether a source may be the current one at all.
    pub fn is_admissible(&self, source: SocketAddr) -> bool {
        self.anyone != UnknownSourcePolicy::Never || self.rank(source) != SourceRank::Unknown
    }

    /// Whether nothing more has to be learnt from its packets, so they may take the express path.
    pub fn is_settled(&self, present: &CurrentSource) -> bool {
        let enough = if self.is_rtp && present.ssrc.is_none() { SSRC_SEARCH } else { PROVEN };
        self.anyone != UnknownSourcePolicy::Guarded
            || self.rank(present.source) != SourceRank::Unknown
            || present.packets >= enough
    }

    /// Whether the packet is relayed. A refusal leaves `sources` as they were.
    pub(super) fn decide(
        &self,
        sources: &mut Sources,
        offer: &OfferedPacket,
    ) -> Result<(), RefusalReason> {
        let OfferedPacket { source, ssrc, now, heard } = *offer;
        if let Some(present) = sources.present.as_mut().filter(|own| own.source == source) {
            if !self.is_settled(present) {
                present.packets = present.packets.saturating_add(1);
                present.ssrc = ssrc.or(present.ssrc);
            }
            return Ok(());
        } else if !can_be_sent_to(source) || source.is_ipv6() != self.ipv6 {
            return Err(RefusalReason::Unusable);
        }
        let rank = self.rank(source);
        let former = self.former.iter().find(|former| former.source == source);
        let may_latch = former
            .is_none_or(|former| former.changed_at.is_some_and(|at| a_second_has_passed(at, now)));
        let latched = |packets| Sources {
            present: Some(CurrentSource { source, since: now, packets, ssrc }),
            ..Sources::default()
        };
        let Some(present) = sources.present else {
            match self.check_first(source, rank).and_then(|()| self.check_after_move(offer, rank)) {
                Ok(()) if may_latch => *sources = latched(1),
                Err(refusal) if former.is_none() => return Err(refusal),
                _ => {}
            }
            return Ok(());
        };
        let is_stray = self.rank(present.source) == SourceRank::Unknown && present.packets < PROVEN;
        if former.is_some_and(|former| former.is_replaced) && !is_stray {
            return self.check_first(source, rank).and(Err(RefusalReason::Busy));
        }
        let is_hanging_up = self.is_hanging_up(&present, heard);
        let is_better =
            rank < self.rank(present.source) || (is_hanging_up && rank != SourceRank::Unknown);
        if may_latch && is_better {
            *sources = latched(1);
            return Ok(());
        }
        self.check_first(source, rank)?;
        if rank == SourceRank::Unknown && !is_hanging_up {
            self.check_successor(&present, offer)?;
        }
        if !(a_second_has_passed(heard, now) && a_second_has_passed(present.since, now)) {
            return if self.passes_all_known && rank != SourceRank::Unknown {
                Ok(())
            } else {
                Err(RefusalReason::Busy)
            };
        }
        if may_latch {
            if std::mem::replace(&mut sources.silent_since, heard) != heard {
                sources.candidates = [None; 2];
            }
            // RFC 3550 appendix A.1: a new source is on probation until its second packet.
            if sources.candidates.contains(&Some(source)) {
                *sources = latched(2);
            } else {
                self.add_candidate(sources, source, now);
            }
        }
        Ok(())
    }

    /// Whether `present`, last heard at `heard`, is a replaced party that latched for want of another.
    fn is_hanging_up(&self, present: &CurrentSource, heard: Millis) -> bool {
        let has_lasted = (HANG_UP_TIME..Millis::MAX - GREATEST_SKEW)
            .contains(&heard.wrapping_sub(present.since));
        let is_replaced =
            |former: &FormerSource| former.is_replaced && former.source == present.source;
        !has_lasted && self.former.iter().any(is_replaced)
    }

    fn add_candidate(&self, sources: &mut Sources, source: SocketAddr, now: Millis) {
        let first = sources.candidates[0];
        let keeps_its_place = first.is_some_and(|first| self.rank(first) <= self.rank(source))
            && !a_second_has_passed(sources.first_candidate_since, now);
        if keeps_its_place {
            sources.candidates[1] = Some(source);
        } else {
            (sources.candidates, sources.first_candidate_since) = ([Some(source), first], now);
        }
    }

    /// Whether a source could latch a flow that has none.
    fn check_first(&self, source: SocketAddr, rank: SourceRank) -> Result<(), RefusalReason> {
        match rank {
            SourceRank::Unknown if self.anyone == UnknownSourcePolicy::Never => {
                Err(RefusalReason::Unknown)
            }
            SourceRank::Unknown if self.resting == Some(source) => Err(RefusalReason::PreviousPeer),
            _ => Ok(()),
        }
    }

    /// A phone that has changed its port most likely comes from the same address again, or goes on
    /// from its former mapping after a second. Other addresses wait until both have had their chance.
    fn check_after_move(
        &self,
        offer: &OfferedPacket,
        rank: SourceRank,
    ) -> Result<(), RefusalReason> {
        let is_recent = |at: Millis| !a_second_has_passed(at.wrapping_add(SILENCE), offer.now);
        let is_elsewhere = self.former.iter().all(|former| former.source.ip() != offer.source.ip());
        let is_unknown_peer = rank == SourceRank::Unknown
            && self.anyone != UnknownSourcePolicy::Handover
            && is_elsewhere;
        match self.port_changed_at {
            Some(at) if is_unknown_peer && is_recent(at) => Err(RefusalReason::UnknownPeer),
            _ => Ok(()),
        }
    }

    /// Whether a source of [`SourceRank::Unknown`] may replace `present` once that is silent.
    fn check_successor(
        &self,
        present: &CurrentSource,
        offer: &OfferedPacket,
    ) -> Result<(), RefusalReason> {
        let has_rebound = offer.source.ip() == present.source.ip();
        let continues = offer.ssrc.is_some() && offer.ssrc == present.ssrc;
        let is_replaceable = self.rank(present.source) == SourceRank::Unknown
            && (present.packets < PROVEN || continues);
        match self.anyone {
            UnknownSourcePolicy::Never | UnknownSourcePolicy::First => Err(RefusalReason::Strict),
            UnknownSourcePolicy::Guarded if !has_rebound && !is_replaceable => {
                Err(RefusalReason::UnknownPeer)
            }
            UnknownSourcePolicy::Guarded | UnknownSourcePolicy::Handover => Ok(()),
        }
    }
}

/// The sender's SSRC, if the payload is RTP or RTCP. SRTP leaves it in the clear.
pub fn ssrc(payload: &[u8]) -> Option<u32> {
    let offset = match payload {
        _ if crate::is_rtcp(payload) => 4,
        [0x80..=0xbf, ..] => 8,
        _ => return None,
    };
    payload.get(offset..)?.first_chunk().copied().map(u32::from_be_bytes)
}
