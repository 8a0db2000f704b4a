//! Finds out whether the frames that the XDP program redirects reach the workers. The kernel counts
//! a frame that finds a ring full, but discards one for the wrong device or queue without a trace.
//! This module only compares counts that others have read.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use crate::StartError;

/// The least time between two looks. The kernel has long finished with a frame by then.
pub(super) const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// Looks without loss after which an interface counts as receiving again, if the frames now arrive.
const LOOKS_TO_RECOVER: u32 = 4;
/// The same, if no frame has come to show it. It spans the pause between two RTCP reports.
const LOOKS_TO_FORGET: u32 = 20;

/// What a worker has taken from one socket. Only that worker writes it.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct ReceiveCounts {
    packets: AtomicU64,
    /// How often it has left the receive ring empty.
    times_emptied: AtomicU64,
}

impl ReceiveCounts {
    #[inline]
    pub(super) fn add(&self, packets: usize, has_emptied: bool) {
        self.packets.store(self.packets.load(Relaxed) + packets as u64, Relaxed);
        let times = self.times_emptied.load(Relaxed) + u64::from(has_emptied);
        self.times_emptied.store(times, Release);
    }
}

/// What one look has found on a queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Finding {
    /// Frames that have newly turned out to be lost.
    pub(super) lost: u64,
    pub(super) has_received: bool,
}

/// One socket's counts, from look to look. It never overstates the loss.
#[derive(Default)]
pub(super) struct Tally {
    /// The most by which the socket's count has been ahead of the program's. They do not start
    /// together: a socket outlives the program in an upgrade, and the program outlives a socket when
    /// an interface is bound again.
    lead: Option<i64>,
    /// The program's count at an earlier look, and how often the ring had been emptied by then.
    earlier: Option<(u64, u64)>,
    packets: u64,
    lost: u64,
}

impl Tally {
    /// `dropped` is the kernel's count for the socket. `redirected` reads the program's for its
    /// queue, which must come after the socket's, so that no frame is in those alone.
    pub(super) fn look(
        &mut self,
        counts: &ReceiveCounts,
        dropped: u64,
        redirected: impl FnOnce() -> Option<u64>,
    ) -> Finding {
        let times_emptied = counts.times_emptied.load(Acquire);
        let packets = counts.packets.load(Relaxed);
        let Some(redirected) = redirected() else { return Finding::default() };
        let lead_over = |redirected| (packets + dropped).wrapping_sub(redirected) as i64;
        let lead = self.lead.unwrap_or(i64::MIN).max(lead_over(redirected));
        self.lead = Some(lead);
        let has_received = std::mem::replace(&mut self.packets, packets) != packets;
        let lost_before = self.lost;
        match self.earlier {
            // Frames may still wait on the ring of a worker that is stalled or overloaded. The
            // first time that it has emptied the ring may have begun before the earlier look.
            Some((_, times)) if times_emptied < times + 2 => {
                return Finding { lost: 0, has_received };
            }
            Some((earlier, _)) => {
                self.lost = self.lost.max(lead.saturating_sub(lead_over(earlier)).max(0) as u64);
            }
            None => {}
        }
        self.earlier = Some((redirected, counts.times_emptied.load(Acquire)));
        Finding { lost: self.lost - lost_before, has_received }
    }
}

/// Where an interface loses frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    /// Between the program and the socket of this queue.
    Queue(u32),
    NoSocket,
}

/// Decides whether one interface is deaf, wholly or on some queue, and logs each change of that.
#[derive(Default)]
pub(super) struct Alarm {
    /// The latest loss, while it is remembered.
    place: Option<Place>,
    looks_since_loss: u32,
    has_received_since_loss: bool,
    /// The program's count of frames without a socket, at the last look.
    without_socket: Option<u64>,
    problem: Option<StartError>,
}

impl Alarm {
    /// Frames have had no socket because the sockets were being replaced, which is no fault.
    pub(super) fn excuse_missing_sockets(&mut self) {
        self.without_socket = None;
    }

    /// Takes one look's findings by queue. Loss at a single look raises no alarm.
    pub(super) fn look(&mut self, name: &str, queues: &[(u32, Finding)], without_socket: u64) {
        let before = self.without_socket.replace(without_socket);
        let place = match queues.iter().find(|(_, finding)| finding.lost > 0) {
            Some(&(queue, _)) => Some(Place::Queue(queue)),
            None => before.filter(|&before| before < without_socket).map(|_| Place::NoSocket),
        };
        if let Some(place) = place {
            (self.looks_since_loss, self.has_received_since_loss) = (0, false);
            if self.place.replace(place).is_some() && self.problem.is_none() {
                let problem = self.problem.insert(explain(name, place));
                tracing::error!("{problem}");
            }
            return;
        }
        let Some(place) = self.place else { return };
        self.looks_since_loss += 1;
        self.has_received_since_loss |= match place {
            Place::Queue(id) => queues.iter().any(|&(queue, one)| queue == id && one.has_received),
            Place::NoSocket => before.is_none(),
        };
        let enough = if self.has_received_since_loss { LOOKS_TO_RECOVER } else { LOOKS_TO_FORGET };
        if self.looks_since_loss >= enough {
            self.place = None;
            if self.problem.take().is_some() {
                tracing::warn!("{name} no longer loses frames on their way to the workers");
            }
        }
    }

    pub(super) fn problem(&self) -> Option<&StartError> {
        self.problem.as_ref()
    }
}

fn explain(name: &str, place: Place) -> StartError {
    match place {
        Place::Queue(queue) => StartError::new(
            format!(
                "the kernel discards frames of {name} on their way to the socket of queue {queue}, probably because they arrive on a device under it"
            ),
            "restart the gateway, since an upgrade keeps the XDP mode and the sockets; if that does not help, set backend = \"io-uring\"",
        ),
        Place::NoSocket => StartError::new(
            format!(
                "frames arrive on a queue of {name} that has no socket, probably because its channels were raised"
            ),
            format!("lower them again with `ethtool -L {name}`, or restart the gateway"),
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Default)]
    struct Queue {
        tally: Tally,
        counts: ReceiveCounts,
        redirected: u64,
        dropped: u64,
    }

    impl Queue {
        /// The loss that a look finds after so many more frames.
        fn look(&mut self, redirected: u64, received: usize, keeps_up: bool) -> u64 {
            self.redirected += redirected;
            self.counts.add(received, keeps_up);
            self.counts.add(0, keeps_up);
            self.tally.look(&self.counts, self.dropped, || Some(self.redirected)).lost
        }
    }

    #[test]
    fn frames_in_flight_on_a_full_ring_or_before_a_stalled_worker_are_not_lost() {
        let mut queue = Queue::default();
        assert_eq!([queue.look(0, 0, true), queue.look(100, 90, true)], [0, 0]);
        assert_eq!(queue.look(0, 10, true), 0);
        queue.dropped = 3000;
        assert_eq!([5000, 0, 0].map(|more| queue.look(more, 0, false)), [0; 3]);
        assert_eq!([2000, 0].map(|taken| queue.look(0, taken, true)), [0; 2]);
        assert_eq!([7, 0, 0].map(|more| queue.look(more, 0, true)), [0, 7, 0]);
    }

    #[test]
    fn counts_from_before_an_upgrade_or_a_new_socket_neither_make_nor_hide_loss() {
        for (redirected, dropped) in [(0, 9000), (9000, 0)] {
            let mut queue = Queue { redirected, dropped, ..Queue::default() };
            // The predecessor's program has redirected these.
            assert_eq!([0, 50, 0].map(|taken| queue.look(0, taken, true)), [0; 3]);
            assert_eq!([queue.look(30, 20, true), queue.look(0, 0, true)], [0, 10]);
        }
    }

    #[test]
    fn the_alarm_needs_repeated_loss_and_ends_sooner_if_the_queue_receives() {
        for (has_received, looks) in [(true, LOOKS_TO_RECOVER), (false, LOOKS_TO_FORGET)] {
            let mut alarm = Alarm::default();
            let mut look = |lost| {
                let healthy = Finding { lost: 0, has_received: true };
                alarm.look("eth0", &[(0, healthy), (1, Finding { lost, has_received })], 5);
                alarm.problem().is_some_and(|problem| problem.cause.contains("queue 1"))
            };
            assert_eq!([0, 9, 0, 9].map(&mut look), [false, false, false, true]);
            assert_eq!((1..100).find(|_| !look(0)), Some(looks));
            assert!(!look(9));
        }
    }

    #[test]
    fn frames_that_come_while_sockets_are_replaced_raise_no_alarm() {
        let mut alarm = Alarm::default();
        for without_socket in [10, 20, 30] {
            alarm.excuse_missing_sockets();
            alarm.look("eth0", &[], without_socket);
        }
        alarm.look("eth0", &[], 40);
        assert!(alarm.problem().is_none());
        alarm.look("eth0", &[], 50);
        assert!(alarm.problem().is_some());
    }
}
