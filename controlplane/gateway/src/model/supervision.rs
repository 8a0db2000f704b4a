//! Events that silence raises.

use std::time::{Duration, Instant};

use super::{ArmedEvent, Model, RTCP, RTP, TerminationNumber};
use crate::package::{Occurrence, Silence};

/// Terminations whose timers run in one turn.
const TIMERS_PER_TURN: usize = 256;
/// Workers keep no time stamps, so their counters are read this many times in each interval.
const SAMPLES: u32 = 4;

impl Model {
    /// A command has named the termination, or for ROOT, a message has come.
    pub(crate) fn touch(&mut self, now: Instant, number: TerminationNumber) {
        let armed = self
            .watch_mut(number)
            .into_iter()
            .flat_map(|watch| &mut watch.armed)
            .flat_map(|armed| &mut armed.events);
        for one in armed.filter(|one| {
            matches!(one.event.timer, Some((Silence::OfCommands | Silence::OfController, _)))
        }) {
            one.quiet_since = now;
        }
    }

    /// Packets that have passed, in the direction that the event asks about.
    fn activity(&self, now: Instant, number: TerminationNumber, armed: &ArmedEvent) -> u64 {
        let Some(termination) = self.termination(number) else { return 0 };
        let stream = termination.streams.iter().find(|stream| Some(stream.id) == armed.stream);
        let reading = stream
            .map_or_else(|| termination.reading(now), |stream| stream.reading(termination, now));
        let [received, sent] =
            [reading.received, reading.sent].map(|flows| (flows[RTP] + flows[RTCP]).packets);
        match armed.arguments.text("dir") {
            Some("IN") => received + reading.policed,
            Some("OUT") => sent,
            _ => received + reading.policed + sent,
        }
    }

    /// Raises what is due for a termination, and sets its timer. Call it when its events change.
    pub(crate) fn supervise(&mut self, now: Instant, number: TerminationNumber) {
        let mut next: Option<Instant> = None;
        for position in 0..self.watch(number).map_or(0, |watch| watch.events().count()) {
            let Some((watch, armed)) =
                self.watch(number).and_then(|watch| Some((watch, watch.events().nth(position)?)))
            else {
                break;
            };
            let Some((silence, interval)) = armed.event.timer else { continue };
            let interval = interval(&armed.arguments, &self.config);
            if interval == Duration::ZERO {
                continue;
            }
            let packets = (silence == Silence::OfMedia).then(|| self.activity(now, number, armed));
            let mut quiet_since = if packets == armed.packets {
                armed.quiet_since.max(self.active_since)
            } else {
                now
            };
            if quiet_since + interval <= now {
                // One report is enough for a controller that has not answered the last.
                if !watch.has_unreported(armed) {
                    self.observe(now, number, None, &Occurrence::Silence(position));
                }
                quiet_since = now;
            }
            if let Some(armed) = self.watch_mut(number).and_then(|watch| watch.armed.as_mut()) {
                (armed.events[position].quiet_since, armed.events[position].packets) =
                    (quiet_since, packets);
            }
            let due = (quiet_since + interval)
                .min(now + if packets.is_some() { interval / SAMPLES } else { interval });
            next = Some(next.map_or(due, |next| next.min(due)));
        }
        if let Some(old) =
            self.watch_mut(number).and_then(|watch| std::mem::replace(&mut watch.due, next))
        {
            self.timers.remove(&(old, number));
        }
        self.timers.extend(next.map(|next| (next, number)));
    }

    pub(crate) fn advance_supervision(&mut self, now: Instant) {
        for _ in 0..TIMERS_PER_TURN {
            let Some(&(_, number)) = self.timers.first().filter(|(due, _)| *due <= now) else {
                return;
            };
            self.timers.pop_first();
            self.supervise(now, number);
        }
    }
}
