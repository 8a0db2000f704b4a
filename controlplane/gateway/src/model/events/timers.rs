//! The inactivity timers of armed events: no media, no command, or no message from the controller.
//!
//! Each termination has one entry in the queue's timers, for the earliest of its events. A timer
//! only raises an event, and the controller decides what follows.

use std::time::Instant;

use super::{ArmedEvent, Events};
use crate::ids::TerminationNumber;
use crate::package::{Inactivity, Occurrence};

/// Terminations whose timers run in one turn.
const TIMERS_PER_TURN: usize = 256;
/// Media is noticed by reading the workers' counters, this many times in each interval.
const SAMPLES: u32 = 4;

impl Events<'_> {
    /// Restarts the timers that count from the controller's last word: a command has named the
    /// termination, or for ROOT, a message has come.
    pub(crate) fn note_command(&mut self, now: Instant, number: TerminationNumber) {
        let Some(armed) = self.state_mut(number).and_then(|state| state.armed.as_mut()) else {
            return;
        };
        for one in &mut armed.events {
            if one.event.timer.is_some_and(|timer| timer.of != Inactivity::Media) {
                one.inactive_since = now;
            }
        }
    }

    /// The packets that have passed, on the stream and in the direction that the event asks about.
    fn packets_passed(&self, now: Instant, number: TerminationNumber, armed: &ArmedEvent) -> u64 {
        let Some(termination) = self.contexts.termination(number) else { return 0 };
        let reading = match armed.stream.and_then(|id| termination.stream(id)) {
            Some(stream) => termination.stream_reading(stream, now),
            None => termination.reading(now),
        };
        let received = (reading.received.rtp + reading.received.rtcp).packets + reading.policed;
        let sent = (reading.sent.rtp + reading.sent.rtcp).packets;
        match armed.arguments.text("dir") {
            Some("IN") => received,
            Some("OUT") => sent,
            _ => received + sent,
        }
    }

    /// Raises a termination's events whose timers have run out, and sets its next deadline. Call it
    /// whenever its Events descriptor changes.
    pub(crate) fn run_timers(&mut self, now: Instant, number: TerminationNumber) {
        let count = self.state(number).map_or(0, |state| state.armed_events().count());
        let next = (0..count).filter_map(|position| self.run_timer(now, number, position)).min();
        let old =
            self.state_mut(number).and_then(|state| std::mem::replace(&mut state.timer_due, next));
        if let Some(old) = old {
            self.queue.timers.remove(&(old, number));
        }
        if let Some(next) = next {
            self.queue.timers.insert((next, number));
        }
    }

    /// Runs the timer of the armed event at this position, if it has one. Gives when it is next due.
    fn run_timer(
        &mut self,
        now: Instant,
        number: TerminationNumber,
        position: usize,
    ) -> Option<Instant> {
        let state = self.state(number)?;
        let armed = state.armed.as_ref()?.events.get(position)?;
        let timer = armed.event.timer?;
        let interval = (timer.interval)(&armed.arguments, self.config);
        if interval.is_zero() {
            return None;
        }
        let packets =
            (timer.of == Inactivity::Media).then(|| self.packets_passed(now, number, armed));
        let mut since = if packets == armed.packets {
            armed.inactive_since.max(self.queue.active_since)
        } else {
            now
        };
        if since + interval <= now {
            // One report is enough for a controller that has not answered the last.
            if !state.has_unreported_timeout(armed) {
                self.observe(now, number, None, &Occurrence::Inactivity(position));
            }
            since = now;
        }
        let armed = &mut self.state_mut(number)?.armed.as_mut()?.events[position];
        armed.inactive_since = since;
        armed.packets = packets;
        let next_look = if packets.is_some() { interval / SAMPLES } else { interval };
        Some((since + interval).min(now + next_look))
    }

    pub(in crate::model) fn advance_timers(&mut self, now: Instant) {
        for _ in 0..TIMERS_PER_TURN {
            let Some(&(_, number)) = self.queue.timers.first().filter(|(due, _)| *due <= now)
            else {
                return;
            };
            self.queue.timers.pop_first();
            self.run_timers(now, number);
        }
    }
}
