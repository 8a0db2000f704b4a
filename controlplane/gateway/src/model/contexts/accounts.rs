//! Exact statistics, from one count for each packet.
//!
//! A worker counts a forwarded packet once, in the state of the flow that received it. That count
//! is "received" to one termination and "sent" to the other, so both hold a handle to the state in
//! an [`Account`]. When a flow gets a new partner it gets a new state, and the old one is added up
//! once no worker can write to it. The states belong to the media plane; accounts only read them.

use std::time::Instant;

use tidegate_shared::internal::{BucketLevels, FlowHandle};
use tidegate_shared::{Direction, Epoch, FlowCounts, MediaPlane, PacketCounts, Policer};

use crate::ids::{FlowKind, PerDirection, PerFlow, TerminationNumber};
use crate::package::Reading;

/// Bytes of IP and UDP header on a packet.
pub(super) const IPV4_HEADERS: u8 = 28;
pub(super) const IPV6_HEADERS: u8 = 48;

/// The sum of the flow states that count, or have counted, for one direction of a flow.
#[derive(Default)]
pub(super) struct Account {
    /// The state that counts now. Most accounts never have another.
    first: Option<FlowHandle>,
    rest: Option<Box<OtherStates>>,
}

#[derive(Default)]
struct OtherStates {
    /// Further states that count now, because several streams send through this one.
    current: Vec<FlowHandle>,
    /// States that a worker may still write to, each with the epoch after which none can.
    closing: Vec<(Option<Epoch>, FlowHandle)>,
    /// The sum of the states that are final.
    settled: FlowCounts,
}

impl Account {
    fn starting_from(settled: FlowCounts) -> Self {
        let rest = || Box::new(OtherStates { settled, ..OtherStates::default() });
        Self { first: None, rest: (settled != FlowCounts::default()).then(rest) }
    }

    fn current(&self) -> impl Iterator<Item = &FlowHandle> {
        self.first.iter().chain(self.rest.iter().flat_map(|rest| &rest.current))
    }

    /// Makes these the states that count. Those that counted before are added up by `settle`.
    pub(super) fn switch_to<'a>(&mut self, states: impl IntoIterator<Item = &'a FlowHandle>) {
        let old_first = self.first.take();
        let old_rest = self.rest.as_mut().map(|rest| std::mem::take(&mut rest.current));
        for state in states {
            if self.first.is_none() {
                self.first = Some(state.clone());
            } else if !self.current().any(|known| known == state) {
                self.rest.get_or_insert_default().current.push(state.clone());
            }
        }
        for old in old_first.into_iter().chain(old_rest.into_iter().flatten()) {
            if !self.current().any(|known| *known == old) {
                self.rest.get_or_insert_default().closing.push((None, old));
            }
        }
    }

    /// The state that counts now. It is made if there is none.
    pub(super) fn state(&mut self, plane: &mut dyn MediaPlane) -> FlowHandle {
        self.first.get_or_insert_with(|| plane.new_flow_state()).clone()
    }

    /// Adds up the states that have become final. Call it only when no published rule points to a
    /// state that was switched from.
    pub(super) fn settle(&mut self, plane: &mut dyn MediaPlane) {
        let Some(OtherStates { settled, closing, .. }) = self.rest.as_deref_mut() else { return };
        closing.retain_mut(|(epoch, state)| {
            let epoch = *epoch.get_or_insert_with(|| plane.mark());
            let is_final = plane.has_passed(epoch);
            if is_final {
                *settled += state.counts();
            }
            !is_final
        });
    }

    /// Takes over all that another account has counted, and will count until its states are final.
    fn absorb(&mut self, mut other: Self) {
        other.switch_to(None);
        if let Some(other) = other.rest {
            let own = self.rest.get_or_insert_default();
            own.settled += other.settled;
            own.closing.extend(other.closing);
        }
    }

    fn total(&self) -> FlowCounts {
        let mut total = self.rest.as_ref().map(|rest| rest.settled).unwrap_or_default();
        let closing = self.rest.iter().flat_map(|rest| &rest.closing).map(|(_, state)| state);
        for state in closing.chain(self.current()) {
            total += state.counts();
        }
        total
    }
}

/// A flow's policer as the controller has set it, and as RSVP reservations have narrowed it.
#[derive(Clone, Copy)]
pub(super) struct Policers {
    pub(super) set: Policer,
    pub(super) in_force: Policer,
}

/// The counts of a stream's RTP, or of its RTCP.
#[derive(Default)]
pub(crate) struct FlowAccounts {
    pub(super) received: Account,
    pub(super) sent: Account,
    /// The termination that counts the packets of the current state as sent.
    partner: Option<TerminationNumber>,
    /// The policer whose buckets the current state holds, as the controller has set it.
    policer: Policer,
    /// Bytes of IP and UDP header that the flow's packets have now.
    header: u8,
    extras: Option<Box<FlowExtras>>,
}

/// The parts that few flows need.
#[derive(Default)]
struct FlowExtras {
    /// The policer in force, if reservations have narrowed it.
    narrowed: Option<Policer>,
    /// The partners that get copies, each with the state that counts them.
    copies: Vec<(TerminationNumber, FlowHandle)>,
    /// For packets from before a change of address family: their header bytes beyond `header`.
    corrections: PerDirection<i64>,
}

impl FlowAccounts {
    fn packet_counts(&self) -> PerDirection<PacketCounts> {
        let arrived = self.received.total();
        PerDirection {
            incoming: arrived.forwarded + arrived.unsent,
            outgoing: self.sent.total().forwarded,
        }
    }

    fn corrections(&self) -> PerDirection<i64> {
        self.extras.as_ref().map(|extras| extras.corrections).unwrap_or_default()
    }

    fn correct(&mut self, bytes: PerDirection<i64>) {
        if bytes != PerDirection::default() {
            let own = &mut self.extras.get_or_insert_default().corrections;
            own.incoming += bytes.incoming;
            own.outgoing += bytes.outgoing;
        }
    }

    /// Workers count payloads only. This keeps the octets from the IP header right when the size of
    /// the headers changes.
    pub(super) fn set_header(&mut self, header: u8) {
        if header != self.header {
            let (excess, counts) =
                (i64::from(self.header) - i64::from(header), self.packet_counts());
            self.correct(PerDirection::from_fn(|direction| {
                counts[direction].packets as i64 * excess
            }));
            self.header = header;
        }
    }

    /// The state for the packets that arrive here and leave through `partner`. It stays the same one
    /// unless the partner or the policer has changed.
    pub(super) fn arrival_state(
        &mut self,
        now: Instant,
        partner: Option<TerminationNumber>,
        policers: Policers,
        plane: &mut dyn MediaPlane,
    ) -> FlowHandle {
        let in_force =
            self.extras.as_ref().and_then(|extras| extras.narrowed).unwrap_or(self.policer);
        let state = match self.arrivals() {
            None => plane.new_flow_state(),
            // A bucket's level is a time, which means nothing at another rate.
            Some(old) if policers.set != self.policer => {
                plane.renew_flow_state(old, BucketLevels::Full)
            }
            // An endpoint must not be able to refill its bucket by changing its Resv.
            Some(old) if policers.in_force != in_force => {
                let buckets = BucketLevels::Rescaled { now, from: in_force, to: policers.in_force };
                plane.renew_flow_state(old, buckets)
            }
            Some(same) if self.partner.is_none() || self.partner == partner => same.clone(),
            Some(old) => plane.renew_flow_state(old, BucketLevels::Same),
        };
        self.partner = partner;
        self.policer = policers.set;
        let narrowed = Some(policers.in_force).filter(|&narrowed| narrowed != policers.set);
        if narrowed.is_some() || self.extras.is_some() {
            self.extras.get_or_insert_default().narrowed = narrowed;
        }
        self.received.switch_to([&state]);
        state
    }

    /// The states that count the copies for these partners, in the same order. A partner that had
    /// copies before keeps its state.
    pub(super) fn copy_states(
        &mut self,
        partners: impl ExactSizeIterator<Item = TerminationNumber>,
        plane: &mut dyn MediaPlane,
    ) -> Vec<FlowHandle> {
        if self.extras.is_none() && partners.len() == 0 {
            return Vec::new();
        }
        let copies = &mut self.extras.get_or_insert_default().copies;
        let old = std::mem::take(copies);
        copies.extend(partners.map(|partner| {
            let known = old.iter().find(|(own, _)| *own == partner).cloned();
            known.unwrap_or_else(|| (partner, plane.new_flow_state()))
        }));
        copies.iter().map(|(_, state)| state.clone()).collect()
    }

    /// The state that arriving packets are counted in now.
    pub(super) fn arrivals(&self) -> Option<&FlowHandle> {
        self.received.first.as_ref()
    }

    /// The flow has no port any more, so nothing arrives.
    pub(super) fn stop_receiving(&mut self) {
        self.received.switch_to(None);
        if let Some(extras) = &mut self.extras {
            extras.copies.clear();
        }
    }

    /// Takes over the counts of a deleted stream's flow.
    pub(super) fn absorb(&mut self, other: Self) {
        self.set_header(other.header);
        self.correct(other.corrections());
        self.received.absorb(other.received);
        self.sent.absorb(other.sent);
    }

    pub(crate) fn totals(&self) -> FlowTotals {
        FlowTotals {
            received: self.received.total(),
            sent: self.sent.total(),
            header: self.header,
            corrections: self.corrections(),
        }
    }

    /// Accounts that go on counting from stored totals.
    pub(crate) fn starting_from(totals: FlowTotals) -> Self {
        let mut accounts = Self {
            received: Account::starting_from(totals.received),
            sent: Account::starting_from(totals.sent),
            header: totals.header.min(IPV6_HEADERS),
            ..Self::default()
        };
        accounts.correct(totals.corrections);
        accounts
    }
}

/// Adds the counts of a stream's two flows to a reading.
pub(super) fn add_to_reading(flows: &PerFlow<FlowAccounts>, reading: &mut Reading) {
    for kind in FlowKind::BOTH {
        let flow = &flows[kind];
        let (arrived, counts) = (flow.received.total(), flow.packet_counts());
        reading.received[kind] = reading.received[kind] + counts.incoming;
        reading.sent[kind] = reading.sent[kind] + counts.outgoing;
        for direction in Direction::BOTH {
            let PacketCounts { packets, octets } = counts[direction];
            reading.ip_octets[direction] += (octets + packets * u64::from(flow.header))
                .saturating_add_signed(flow.corrections()[direction]);
        }
        reading.filtered += arrived.filtered;
        reading.policed += arrived.policed;
    }
}

/// A flow's counts at one moment, as they are stored.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct FlowTotals {
    pub(crate) received: FlowCounts,
    pub(crate) sent: FlowCounts,
    pub(crate) header: u8,
    pub(crate) corrections: PerDirection<i64>,
}

impl FlowTotals {
    /// The greatest of all its numbers.
    pub(crate) fn highest(&self) -> u64 {
        let all = |FlowCounts { forwarded, unsent, filtered, policed }| {
            [forwarded.packets, forwarded.octets, unsent.packets, unsent.octets, filtered, policed]
        };
        let counts = [self.received, self.sent].into_iter().flat_map(all);
        let corrections = [self.corrections.incoming, self.corrections.outgoing];
        counts.chain(corrections.map(i64::unsigned_abs)).fold(0, u64::max)
    }
}

#[cfg(test)]
mod tests {
    use tidegate_shared::internal::StateInMemory;

    use super::*;
    use crate::model::testing;

    fn state_for(
        accounts: &mut FlowAccounts,
        partner: TerminationNumber,
        plane: &mut dyn MediaPlane,
    ) -> FlowHandle {
        let policers = Policers { set: Policer::default(), in_force: Policer::default() };
        accounts.arrival_state(Instant::now(), Some(partner), policers, plane)
    }

    #[test]
    fn a_new_partner_gets_a_new_state_and_no_packet_is_lost_or_counted_twice() {
        let (plane, mut flow) = (&mut testing::plane(), FlowAccounts::default());
        let first = state_for(&mut flow, 2, plane);
        assert!(state_for(&mut flow, 2, plane) == first);
        let second = state_for(&mut flow, 3, plane);
        assert!(second != first);

        // A worker may still count in the old state after the switch.
        first.state().forwarded.count(100);
        second.state().forwarded.count(10);
        flow.received.settle(plane);
        assert_eq!(flow.totals().received.forwarded, PacketCounts { packets: 2, octets: 110 });
    }

    #[test]
    fn an_account_adds_up_any_number_of_senders_each_once() {
        let plane = &mut testing::plane();
        let states = [(); 3].map(|()| plane.new_flow_state());
        let mut account = Account::default();
        account.switch_to(states.iter().chain(&states));
        for state in &states {
            state.state().forwarded.count(1);
        }
        account.switch_to(&states[1..]);
        account.settle(plane);
        assert_eq!(account.total().forwarded.packets, 3);
    }

    #[test]
    fn ip_octets_stay_right_when_the_address_family_changes() {
        let (plane, mut flows) = (&mut testing::plane(), PerFlow::<FlowAccounts>::default());
        let state = state_for(&mut flows.rtp, 2, plane);
        for header in [IPV4_HEADERS, IPV6_HEADERS] {
            flows.rtp.set_header(header);
            state.state().forwarded.count(100);
        }
        let mut reading = Reading::default();
        add_to_reading(&flows, &mut reading);
        assert_eq!(reading.ip_octets.incoming, 128 + 148);
    }
}
