//! The general path's shared stages: police, send and count. Each stands here once.
//!
//! ```text
//!            calls (`admission`, `call`)          transit (`routed`)
//! admit      filters, SRTP, latch, gate           filters, gate, connection state, inspection
//! police     ------------------------- here -------------------------
//! commit     copies for further branches          record the connection
//! rewrite    convert, translate and mark          next hop, hop limit, fragments
//! send       ------------------------- here -------------------------
//! count      ------------------------- here -------------------------
//! ```
//!
//! A kind of traffic admits a packet in its own way, and hands [`forward`] an [`Admitted`] that
//! supplies its other stages. This module knows neither kind.

use std::sync::atomic::Ordering::Relaxed;

use tidegate_shared::{DropCause, FlowState, WorkerId};

use super::burst::{Burst, SocketSend};
use crate::clock::Ticks;
use crate::counters::WorkerCounters;
use crate::packet::{Fragments, LONGEST_FRAGMENT};
use crate::policer::Buckets;
use crate::transit::GeneratedFrames;

/// What has become of a packet that was not dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Sent,
    /// The back end will send it after the burst, and count it once it knows the result.
    Queued,
    /// The shaper holds it.
    Delayed,
    /// It has been translated for another port of this gateway, whose rule is next.
    Hairpin,
}

/// The flow state in which one packet is policed and counted.
#[derive(Clone, Copy)]
pub(crate) struct Account<'g> {
    state: &'g FlowState,
    /// This worker has the state to itself, and needs no locked instructions.
    is_alone: bool,
    /// The packet's payload.
    octets: u16,
    /// For a packet that changes in size: the state that counts it as sent, and its payload then.
    sent: Option<(&'g FlowState, u16)>,
}

impl<'g> Account<'g> {
    /// For a call's flow, which normally reaches one worker.
    #[inline(always)]
    pub(super) fn of_worker(state: &'g FlowState, worker: WorkerId, octets: u16) -> Self {
        Self { state, is_alone: state.is_alone(worker), octets, sent: None }
    }

    #[inline(always)]
    pub(super) fn with_sent(self, sent: Option<(&'g FlowState, u16)>) -> Self {
        Self { sent, ..self }
    }

    /// For a state that no worker ever owns, such as a gate's, whose many flows reach all of them.
    #[inline(always)]
    pub(super) fn shared(state: &'g FlowState, octets: u16) -> Self {
        Self { state, is_alone: false, octets, sent: None }
    }

    /// The count stage. A packet is counted once, and only when its result is known.
    #[inline(always)]
    fn count(self, result: Result<Outcome, DropCause>) {
        match result {
            Ok(Outcome::Queued | Outcome::Delayed) => {}
            Ok(Outcome::Sent | Outcome::Hairpin) => {
                self.state.count_forwarded(self.is_alone, self.octets);
                if let Some((state, octets)) = self.sent {
                    state.count_forwarded(false, octets);
                }
            }
            Err(_) => self.state.unsent.count(self.octets),
        }
    }
}

/// What a packet must pay to its account's token buckets.
#[derive(Clone, Copy)]
pub(super) struct Charge<'g> {
    pub(super) buckets: &'g Buckets,
    pub(super) bytes: u32,
    /// How long the shaper may hold a packet that is early. With zero, such a packet is dropped.
    pub(super) max_delay: Ticks,
}

/// A rewritten packet's way out.
pub(super) enum Departure<'g, 'a> {
    /// The packet's own frame leaves by an interface.
    Frame {
        interface: u16,
    },
    /// A call's frame that leaves in fragments.
    TooLong {
        interface: u16,
        mtu: u16,
    },
    /// These frames leave in its place.
    Fragments(&'a mut GeneratedFrames),
    Datagram(SocketSend<'g>),
    /// It stays in the gateway.
    Hairpin,
}

/// A packet that has been admitted, with the stages that differ between kinds of traffic.
pub(super) trait Admitted<'g> {
    /// `None` for transit traffic that has no gate.
    fn account(&self) -> Option<Account<'g>>;

    /// `None` if the packet is not policed, or has already paid.
    fn charge(&self) -> Option<Charge<'g>>;

    /// Keeps the packet until `due`. It is called only if the charge allowed a delay.
    fn delay(&mut self, _burst: &mut impl Burst<'g>, _index: usize, _due: Ticks) {}

    /// Does what only a packet that has passed the policer may cause, while it is still unchanged.
    /// An error drops the packet without a count in its account.
    fn commit(&mut self, burst: &mut impl Burst<'g>, index: usize) -> Result<(), DropCause>;

    /// Makes the packet ready to leave. An error counts it as unsent.
    fn rewrite(
        &mut self,
        burst: &mut impl Burst<'g>,
        index: usize,
    ) -> Result<Departure<'g, '_>, DropCause>;
}

/// Takes an admitted packet through the remaining stages. Policing follows admission, so that
/// packets which are refused cannot spend a flow's tokens.
#[inline(always)]
pub(super) fn forward<'g>(
    mut packet: impl Admitted<'g>,
    burst: &mut impl Burst<'g>,
    index: usize,
    now: Ticks,
) -> Result<Outcome, DropCause> {
    let account = packet.account();
    if let (Some(account), Some(charge)) = (account, packet.charge())
        && let Some(due) = police(account, charge, now)?
    {
        packet.delay(burst, index, due);
        return Ok(Outcome::Delayed);
    }
    packet.commit(burst, index)?;
    let departure = packet.rewrite(burst, index);
    send_and_count(burst, index, departure, account)
}

/// The police stage. Gives the time until which the shaper must hold the packet, if it is early.
#[inline(always)]
fn police(
    account: Account<'_>,
    charge: Charge<'_>,
    now: Ticks,
) -> Result<Option<Ticks>, DropCause> {
    let Account { state, is_alone, .. } = account;
    let Charge { buckets, bytes, max_delay } = charge;
    if max_delay == Ticks::ZERO {
        if buckets.admit_as(is_alone, &state.full_at, now, bytes) {
            return Ok(None);
        }
    } else if let Some(due) = buckets.schedule(&state.full_at, now, bytes, max_delay) {
        return Ok((due > now).then_some(due));
    }
    state.policed.fetch_add(1, Relaxed);
    Err(DropCause::Policed)
}

/// The last two stages. A copy for a further branch joins the path here.
#[inline(always)]
pub(super) fn send_and_count<'g>(
    burst: &mut impl Burst<'g>,
    index: usize,
    departure: Result<Departure<'g, '_>, DropCause>,
    account: Option<Account<'g>>,
) -> Result<Outcome, DropCause> {
    let sent = |has_room| if has_room { Ok(Outcome::Sent) } else { Err(DropCause::TxFailed) };
    let result = match departure {
        Ok(Departure::Frame { interface }) => sent(burst.transmit(index, interface)),
        Ok(Departure::TooLong { interface, mtu }) => {
            sent(transmit_in_fragments(burst, index, interface, mtu))
        }
        Ok(Departure::Fragments(frames)) => {
            sent(frames.drain(|interface, frame| burst.transmit_copy(frame, interface)))
        }
        Ok(Departure::Datagram(send)) => burst.send_datagram(index, send, account),
        Ok(Departure::Hairpin) => Ok(Outcome::Hairpin),
        Err(reason) => Err(reason),
    };
    if let Some(account) = account {
        account.count(result);
    }
    result
}

/// Returns whether there was room for every fragment.
#[cold]
#[inline(never)]
fn transmit_in_fragments<'g>(
    burst: &mut impl Burst<'g>,
    index: usize,
    interface: u16,
    mtu: u16,
) -> bool {
    let mut room = [0; LONGEST_FRAGMENT];
    Fragments::new(burst.buffer(index).contents(), mtu).is_some_and(|fragments| {
        (0..fragments.count()).all(|nth| {
            let fragment = fragments.write(nth, burst.buffer(index).contents(), &mut room);
            burst.transmit_copy(fragment, interface)
        })
    })
}

/// Counts a packet's end in the totals of its worker.
#[inline(always)]
pub(super) fn count_total(counters: &WorkerCounters, result: Result<Outcome, DropCause>) {
    match result {
        Ok(Outcome::Sent) => counters.add_forwarded(1),
        Ok(Outcome::Queued | Outcome::Delayed | Outcome::Hairpin) => {}
        Err(reason) => counters.count_drop(reason),
    }
}

/// Counts a packet that was [`Outcome::Queued`], once the kernel has taken or refused it.
#[inline]
pub(crate) fn count_queued(
    counters: &WorkerCounters,
    account: Option<Account<'_>>,
    result: Result<(), DropCause>,
) {
    let result = result.map(|()| Outcome::Sent);
    if let Some(account) = account {
        account.count(result);
    }
    count_total(counters, result);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queued_packet_is_counted_only_by_its_result_so_no_count_steps_back() {
        let (state, counters) = (FlowState::default(), WorkerCounters::default());
        let account = Account::of_worker(&state, 1, 100);
        let packets = || (state.read().forwarded.packets, state.read().unsent.packets);
        account.count(Ok(Outcome::Queued));
        assert_eq!(packets(), (0, 0));
        count_queued(&counters, Some(account), Err(DropCause::TxFailed));
        assert_eq!(packets(), (0, 1));
        count_queued(&counters, Some(account), Ok(()));
        assert_eq!(packets(), (1, 1));
    }
}
