//! Exact statistics from one count for each packet.
//!
//! A worker counts a forwarded packet once, in the receiving flow's [`FlowState`]. That count is
//! "received" to one termination and "sent" to the other, so both keep the state in an account.
//! When a flow gets a new partner it gets a new state, and the old one is added up once no worker
//! can touch it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tidegate_shared::{
    Discards, Epoch, FlowCounts, FlowState, Gauges, MediaPlane, Policer, RtpQuality, Volume,
};

use super::TerminationNumber;

#[derive(Default)]
pub(super) struct Account {
    /// A stream sends for up to two others.
    current: [Option<Arc<FlowState>>; 2],
    history: Option<Box<History>>,
}

#[derive(Default)]
struct History {
    settled: FlowCounts,
    /// Each with the epoch after which it is final, once that is known.
    closing: Vec<(Option<Epoch>, Arc<FlowState>)>,
}

impl Account {
    pub(super) fn switch_to<'a>(&mut self, states: impl IntoIterator<Item = &'a Arc<FlowState>>) {
        let mut new: [Option<Arc<FlowState>>; 2] = Default::default();
        let holds = |all: &[Option<Arc<FlowState>>; 2], state| {
            all.iter().flatten().any(|one| Arc::as_ptr(one) == state)
        };
        for state in states {
            if !holds(&new, Arc::as_ptr(state)) {
                new[usize::from(new[0].is_some())] = Some(state.clone());
            }
        }
        for old in std::mem::replace(&mut self.current, new)
            .into_iter()
            .flatten()
            .filter(|old| !holds(&self.current, Arc::as_ptr(old)))
        {
            self.history.get_or_insert_default().closing.push((None, old));
        }
    }

    /// The current state, made if there is none.
    pub(super) fn current(&mut self) -> Arc<FlowState> {
        self.current[0].get_or_insert_default().clone()
    }

    /// Call once no published rule points to the states that were switched from.
    pub(super) fn settle(&mut self, plane: &mut dyn MediaPlane) {
        let Some(History { settled, closing }) = self.history.as_deref_mut() else { return };
        closing.retain_mut(|(epoch, state)| {
            let epoch = *epoch.get_or_insert_with(|| plane.mark());
            let is_final = plane.has_passed(epoch);
            if is_final {
                *settled += state.read();
            }
            !is_final
        });
    }

    fn absorb(&mut self, mut other: Self) {
        other.switch_to(None);
        if let Some(other) = other.history {
            let history = self.history.get_or_insert_default();
            history.settled += other.settled;
            history.closing.extend(other.closing);
        }
    }

    fn total(&self) -> FlowCounts {
        let mut total = self.history.as_ref().map(|history| history.settled).unwrap_or_default();
        let closing =
            self.history.iter().flat_map(|history| &history.closing).map(|(_, state)| state);
        closing.chain(self.current.iter().flatten()).for_each(|state| total += state.read());
        total
    }
}

/// RTP or RTCP of one stream.
#[derive(Default)]
pub(super) struct Flow {
    pub(super) received: Account,
    pub(super) sent: Account,
    /// Who counts the current state's packets as sent, and the buckets that it holds: as the
    /// controller set them, and as reservations have narrowed them.
    partner: Option<TerminationNumber>,
    policers: [Policer; 2],
    /// The same for a second partner.
    copy: Option<(TerminationNumber, Arc<FlowState>)>,
    /// Bytes of IP and UDP header on its packets now, and what those received and sent in the other
    /// family had beyond that.
    header: u8,
    corrections: [i64; 2],
}

impl Flow {
    /// Received and sent.
    fn volumes(&self) -> [Volume; 2] {
        let arrived = self.received.total();
        [arrived.forwarded + arrived.unsent, self.sent.total().forwarded]
    }

    pub(super) fn set_header(&mut self, header: u8) {
        if header != self.header {
            for (correction, volume) in (0..2).zip(self.volumes()) {
                self.corrections[correction] +=
                    volume.packets as i64 * (i64::from(self.header) - i64::from(header));
            }
            self.header = header;
        }
    }

    pub(super) fn copy_state(
        &mut self,
        partner: Option<TerminationNumber>,
    ) -> Option<Arc<FlowState>> {
        if self.copy.as_ref().map(|copy| copy.0) != partner {
            self.copy = partner.map(|partner| (partner, Arc::default()));
        }
        self.copy.as_ref().map(|copy| copy.1.clone())
    }

    /// The state for packets that arrive here and leave through `partner`.
    pub(super) fn state(
        &mut self,
        partner: Option<TerminationNumber>,
        policers: [Policer; 2],
        (now, plane): (Instant, &dyn MediaPlane),
    ) -> Arc<FlowState> {
        let state = match &self.received.current[0] {
            // A bucket's level is a time, which means nothing at another rate.
            _ if policers[0] != self.policers[0] => Arc::default(),
            // An endpoint must not be able to refill its bucket by changing its Resv.
            Some(old) if policers[1] != self.policers[1] => {
                let new = Arc::<FlowState>::default();
                plane.carry_level(now, (old, self.policers[1]), (&new, policers[1]));
                new
            }
            Some(state) if self.partner.is_none() || self.partner == partner => state.clone(),
            Some(state) => Arc::new(state.with_same_buckets()),
            None => Arc::default(),
        };
        (self.partner, self.policers) = (partner, policers);
        self.received.switch_to([&state]);
        state
    }

    /// The flow has no pinhole now.
    pub(super) fn idle(&mut self) {
        self.received.switch_to(None);
        self.copy = None;
    }

    pub(super) fn absorb(&mut self, mut other: Self) {
        self.set_header(other.header);
        self.corrections =
            [0, 1].map(|at| self.corrections[at] + std::mem::take(&mut other.corrections[at]));
        self.received.absorb(other.received);
        self.sent.absorb(other.sent);
    }
}

pub(super) struct StreamGauges {
    pub(super) stream: u16,
    pub(super) gauges: Arc<Gauges>,
    /// As in [`Reading::uses`].
    pub(super) used: [bool; 3],
}

impl StreamGauges {
    pub(super) fn new(stream: u16) -> Self {
        Self { stream, gauges: Arc::default(), used: [false; 3] }
    }
}

/// What the statistics of the packages are read from.
#[derive(Clone, Copy, Default)]
pub(crate) struct Reading {
    pub(crate) duration: Duration,
    pub(crate) received: [Volume; 2],
    pub(crate) sent: [Volume; 2],
    pub(crate) filtered: u64,
    pub(crate) policed: u64,
    /// As [`Discards::read`] gives them.
    pub(crate) discards: [[u64; 2]; 2],
    pub(crate) is_screened: bool,
    pub(crate) is_call: bool,
    /// Received and sent.
    pub(crate) ip_octets: [u64; 2],
    pub(crate) strays: u64,
    pub(crate) too_large: u64,
    pub(crate) quality: RtpQuality,
    /// Whether it has latched or waited to, limited the size, and measured RTP.
    pub(crate) uses: [bool; 3],
}

impl Reading {
    pub(super) fn new<'a>(
        duration: Duration,
        streams: impl IntoIterator<Item = &'a [Flow; 2]>,
    ) -> Self {
        let mut reading = Self { duration, ..Self::default() };
        for (index, flow) in streams.into_iter().flat_map(|flows| flows.iter().enumerate()) {
            let arrived = flow.received.total();
            reading.received[index] = reading.received[index] + arrived.forwarded + arrived.unsent;
            reading.sent[index] = reading.sent[index] + flow.sent.total().forwarded;
            for (at, volume) in flow.volumes().into_iter().enumerate() {
                reading.ip_octets[at] += (volume.octets + volume.packets * u64::from(flow.header))
                    .saturating_add_signed(flow.corrections[at]);
            }
            reading.filtered += arrived.filtered;
            reading.policed += arrived.policed;
        }
        reading
    }

    pub(super) fn with_discards(self, discards: &Discards) -> Self {
        self.merge(Self { discards: discards.read(), is_screened: true, ..Self::default() })
    }

    pub(super) fn with_gauges(self, StreamGauges { gauges, used, .. }: &StreamGauges) -> Self {
        let [strays, too_large] =
            [&gauges.strays, &gauges.too_large].map(|count| count.load(Relaxed));
        self.merge(Self {
            strays,
            too_large,
            quality: gauges.rtp.read(),
            uses: *used,
            ..Self::default()
        })
    }

    /// For a wildcarded reply: the sum of the counts, and the longer duration.
    pub(crate) fn merge(self, other: Self) -> Self {
        Self {
            duration: self.duration.max(other.duration),
            received: [0, 1].map(|flow| self.received[flow] + other.received[flow]),
            sent: [0, 1].map(|flow| self.sent[flow] + other.sent[flow]),
            filtered: self.filtered + other.filtered,
            policed: self.policed + other.policed,
            discards: [0, 1].map(|a| [0, 1].map(|b| self.discards[a][b] + other.discards[a][b])),
            is_screened: self.is_screened || other.is_screened,
            is_call: self.is_call || other.is_call,
            ip_octets: [0, 1].map(|at| self.ip_octets[at] + other.ip_octets[at]),
            strays: self.strays + other.strays,
            too_large: self.too_large + other.too_large,
            quality: RtpQuality {
                expected: self.quality.expected + other.quality.expected,
                lost: self.quality.lost + other.quality.lost,
                jitter: self.quality.jitter.max(other.quality.jitter),
            },
            uses: [0, 1, 2].map(|at| self.uses[at] || other.uses[at]),
        }
    }
}
