//! Exact statistics from one count for each packet.
//!
//! A worker counts a forwarded packet once, in the receiving flow's [`FlowState`]. That count is
//! "received" to one termination and "sent" to the other, so both keep the state in an account.
//! When a flow gets a new partner it gets a new state, and the old one is added up once no worker
//! can touch it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tidegate_shared::internal::SourceNotes;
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
    /// Who counts the current state's packets as sent.
    partner: Option<TerminationNumber>,
    /// The buckets that the state holds, as the controller set them.
    policer: Policer,
    /// Bytes of IP and UDP header on its packets now.
    header: u8,
    rare: Option<Box<Rare>>,
}

#[derive(Default)]
struct Rare {
    /// The buckets, if reservations have narrowed them.
    narrowed: Option<Policer>,
    /// A second partner, and the state that counts for it.
    copy: Option<(TerminationNumber, Arc<FlowState>)>,
    /// The header bytes beyond `header` of what was received and sent in the other family.
    corrections: [i64; 2],
}

impl Flow {
    /// Received and sent.
    fn volumes(&self) -> [Volume; 2] {
        let arrived = self.received.total();
        [arrived.forwarded + arrived.unsent, self.sent.total().forwarded]
    }

    fn corrections(&self) -> [i64; 2] {
        self.rare.as_ref().map_or([0; 2], |rare| rare.corrections)
    }

    fn correct(&mut self, bytes: [i64; 2]) {
        if bytes != [0; 2] {
            let own = &mut self.rare.get_or_insert_default().corrections;
            *own = [own[0] + bytes[0], own[1] + bytes[1]];
        }
    }

    pub(super) fn set_header(&mut self, header: u8) {
        if header != self.header {
            let excess = i64::from(self.header) - i64::from(header);
            self.correct(self.volumes().map(|volume| volume.packets as i64 * excess));
            self.header = header;
        }
    }

    pub(super) fn copy_state(
        &mut self,
        partner: Option<TerminationNumber>,
    ) -> Option<Arc<FlowState>> {
        if self.rare.is_none() && partner.is_none() {
            return None;
        }
        let copy = &mut self.rare.get_or_insert_default().copy;
        if copy.as_ref().map(|copy| copy.0) != partner {
            *copy = partner.map(|partner| (partner, Arc::default()));
        }
        copy.as_ref().map(|copy| copy.1.clone())
    }

    /// The state for packets that arrive here and leave through `partner`.
    pub(super) fn state(
        &mut self,
        partner: Option<TerminationNumber>,
        policers: [Policer; 2],
        (now, plane): (Instant, &dyn MediaPlane),
    ) -> Arc<FlowState> {
        let in_force = self.rare.as_ref().and_then(|rare| rare.narrowed).unwrap_or(self.policer);
        let state = match &self.received.current[0] {
            // A bucket's level is a time, which means nothing at another rate.
            _ if policers[0] != self.policer => Arc::default(),
            // An endpoint must not be able to refill its bucket by changing its Resv.
            Some(old) if policers[1] != in_force => {
                let new = Arc::<FlowState>::default();
                plane.carry_level(now, (old, in_force), (&new, policers[1]));
                new
            }
            Some(state) if self.partner.is_none() || self.partner == partner => state.clone(),
            Some(state) => Arc::new(state.with_same_buckets()),
            None => Arc::default(),
        };
        if let Some(old) = self.arrivals().filter(|old| !Arc::ptr_eq(old, &state)) {
            state.inherit_notes(old);
        }
        (self.partner, self.policer) = (partner, policers[0]);
        let narrowed = Some(policers[1]).filter(|&narrowed| narrowed != self.policer);
        if narrowed.is_some() || self.rare.is_some() {
            self.rare.get_or_insert_default().narrowed = narrowed;
        }
        self.received.switch_to([&state]);
        state
    }

    /// The state that arriving packets write to now.
    pub(super) fn arrivals(&self) -> Option<&Arc<FlowState>> {
        self.received.current[0].as_ref()
    }

    /// The flow has no pinhole now.
    pub(super) fn idle(&mut self) {
        self.received.switch_to(None);
        self.copy_state(None);
    }

    pub(super) fn absorb(&mut self, other: Self) {
        self.set_header(other.header);
        self.correct(other.corrections());
        self.received.absorb(other.received);
        self.sent.absorb(other.sent);
    }
}

/// A flow's counts, for storing.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Totals {
    pub(crate) received: FlowCounts,
    pub(crate) sent: FlowCounts,
    pub(crate) header: u8,
    pub(crate) corrections: [i64; 2],
}

impl Totals {
    /// Far beyond any call's, and low enough to be added up.
    pub(super) const HIGHEST: u64 = 1 << 50;

    pub(super) fn highest(&self) -> u64 {
        let all = |FlowCounts { forwarded, unsent, filtered, policed }| {
            [forwarded.packets, forwarded.octets, unsent.packets, unsent.octets, filtered, policed]
        };
        let counts = [self.received, self.sent].into_iter().flat_map(all);
        counts.chain(self.corrections.map(i64::unsigned_abs)).fold(0, u64::max)
    }
}

impl Flow {
    pub(super) fn totals(&self) -> Totals {
        Totals {
            received: self.received.total(),
            sent: self.sent.total(),
            header: self.header,
            corrections: self.corrections(),
        }
    }

    pub(super) fn after(Totals { received, sent, header, corrections }: Totals) -> Self {
        let [received, sent] = [received, sent].map(|settled| {
            let history = (settled != FlowCounts::default())
                .then(|| Box::new(History { settled, closing: Vec::new() }));
            Account { history, ..Account::default() }
        });
        let mut flow = Self { received, sent, header: header.min(48), ..Self::default() };
        flow.correct(corrections);
        flow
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
                    .saturating_add_signed(flow.corrections()[at]);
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
