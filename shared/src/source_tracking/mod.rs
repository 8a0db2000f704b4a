//! Latching that follows a phone from one source to the next.
//!
//! The published rule names the current source, so its packets take the usual path and only leave
//! a time stamp. All other packets are offered to the flow's [`SourceTracker`], which decides at once.
//! When the source changes, the tracker reports to the control thread, which publishes new rules.

mod rules;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};

pub use rules::{
    CurrentSource, FormerSource, Millis, OfferedPacket, SourceRank, SourceRules,
    UnknownSourcePolicy, ssrc,
};
use rules::{Sources, a_second_has_passed};

use crate::LatchReports;
use crate::packed_endpoint::{EndpointWords, pack, unpack};
use crate::refusal::RefusalReason;
use crate::seqlock::SeqLock;

/// How often a packet is decided anew because another worker was changing the sources.
const ATTEMPTS: usize = 16;
const NOT_REPORTED: Millis = 0;
/// Three endpoints and a row of numbers.
const WORDS: usize = 4 * 5;
/// In the word whose low byte counts the current source's packets.
const HAS_SSRC: u32 = 1 << 8;

impl Sources {
    fn to_words(self) -> [u32; WORDS] {
        let endpoint = |source: Option<_>| source.map_or([0; 5], |source| pack(source, 1));
        let numbers =
            self.present.map_or([0; 5], |CurrentSource { since, packets, ssrc, .. }| {
                let flags = u32::from(packets) | if ssrc.is_some() { HAS_SSRC } else { 0 };
                [since, flags, ssrc.unwrap_or(0), self.silent_since, self.first_candidate_since]
            });
        let present = endpoint(self.present.map(|present| present.source));
        let rows = [present, endpoint(self.candidates[0]), endpoint(self.candidates[1]), numbers];
        std::array::from_fn(|at| rows[at / 5][at % 5])
    }

    fn from_words(words: [u32; WORDS]) -> Self {
        let row = |row: usize| -> EndpointWords { std::array::from_fn(|at| words[5 * row + at]) };
        let endpoint = |at| unpack(row(at)).map(|(source, _)| source);
        let [since, flags, ssrc, silent_since, first_candidate_since] = row(3);
        let (packets, ssrc) = (flags as u8, (flags & HAS_SSRC != 0).then_some(ssrc));
        Self {
            present: endpoint(0).map(|source| CurrentSource { source, since, packets, ssrc }),
            candidates: [endpoint(1), endpoint(2)],
            first_candidate_since,
            silent_since,
        }
    }
}

/// What becomes of an offered packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SourceVerdict {
    /// It is relayed, and is from the current source, which it may just have become.
    Current,
    /// It is relayed, although its source is not the current one.
    Other,
    Refused(RefusalReason),
    /// It would have changed something, and its checksum is wrong.
    Corrupt,
}

/// The sources of one port, shared by all workers. New rules get a new tracker.
pub struct SourceTracker {
    rules: SourceRules,
    sources: SeqLock<WORDS>,
    /// There is a change that the control thread has not collected.
    has_change: AtomicBool,
    reported_at: AtomicU32,
    token: u32,
    /// `None` in a copy for a dry run.
    reports: Option<Arc<LatchReports>>,
}

impl SourceTracker {
    pub fn new(
        rules: SourceRules,
        present: Option<CurrentSource>,
        token: u32,
        reports: Arc<LatchReports>,
    ) -> Self {
        Self {
            rules,
            sources: SeqLock::new(Sources { present, ..Sources::default() }.to_words()),
            has_change: false.into(),
            reported_at: NOT_REPORTED.into(),
            token,
            reports: Some(reports),
        }
    }

    /// A copy in the same state, which reports nothing.
    pub fn detached(&self) -> Self {
        Self {
            rules: self.rules.clone(),
            sources: SeqLock::new(self.read().unwrap_or_default().to_words()),
            has_change: false.into(),
            reported_at: NOT_REPORTED.into(),
            token: self.token,
            reports: None,
        }
    }

    pub fn rules(&self) -> &SourceRules {
        &self.rules
    }

    fn read(&self) -> Option<Sources> {
        (0..ATTEMPTS).find_map(|_| self.sources.read()).map(|(_, words)| Sources::from_words(words))
    }

    /// The current source, after which the next change is reported again. `None` if there is none,
    /// or a worker is in the middle of a change, which it will report.
    pub fn collect(&self) -> Option<CurrentSource> {
        self.has_change.swap(false, SeqCst);
        self.reported_at.swap(NOT_REPORTED, SeqCst);
        self.read()?.present
    }

    /// Decides about a packet. `is_intact` checks its checksum, and is called only if the packet
    /// would change something.
    pub fn offer(
        &self,
        offer: &OfferedPacket,
        mut is_intact: impl FnMut() -> bool,
    ) -> SourceVerdict {
        let decided = (0..ATTEMPTS).find_map(|_| self.try_offer(offer, &mut is_intact));
        if self.has_change.load(SeqCst) {
            self.report(offer.now);
        }
        // The worker that is writing may have been pre-empted, and this one must not wait for it.
        decided.unwrap_or_else(|| match self.rules.rank(offer.source) {
            SourceRank::Signalled | SourceRank::Known => SourceVerdict::Other,
            SourceRank::Unknown => SourceVerdict::Refused(RefusalReason::Busy),
        })
    }

    /// `None` if another worker got in the way.
    fn try_offer(
        &self,
        offer: &OfferedPacket,
        is_intact: &mut impl FnMut() -> bool,
    ) -> Option<SourceVerdict> {
        let (version, words) = self.sources.read()?;
        let before = Sources::from_words(words);
        let mut after = before;
        if let Err(refusal) = self.rules.decide(&mut after, offer) {
            return Some(SourceVerdict::Refused(refusal));
        }
        if after != before {
            if !is_intact() {
                return Some(SourceVerdict::Corrupt);
            } else if !self.sources.replace(version, after.to_words()) {
                return None;
            }
            let published = |sources: Sources| {
                sources.present.map(|present| (present.source, self.rules.is_settled(&present)))
            };
            if published(after) != published(before) {
                self.has_change.store(true, SeqCst);
            }
        }
        let is_present = after.present.is_some_and(|present| present.source == offer.source);
        Some(if is_present { SourceVerdict::Current } else { SourceVerdict::Other })
    }

    /// Queues one report. It is repeated after a second, because a standby discards reports.
    fn report(&self, now: Millis) {
        let Some(reports) = &self.reports else { return };
        let last = self.reported_at.load(SeqCst);
        if (last == NOT_REPORTED || a_second_has_passed(last, now))
            && self.reported_at.compare_exchange(last, now.max(1), SeqCst, SeqCst).is_ok()
            && reports.push(self.token).is_err()
        {
            // The queue is full, so a later packet tries again.
            self.reported_at.store(NOT_REPORTED, SeqCst);
        }
    }
}
