//! Events that silence raises, and those of a link's carrier.

use std::time::{Duration, Instant};

use tidegate_shared::InterfaceId;

use super::{ArmedEvent, Model, ROOT, RTCP, RTP, TerminationNumber};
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
            let mut quiet_since = if packets == armed.packets { armed.quiet_since } else { now };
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

    /// Whoever reported the loss of a carrier also reports its return, by a ServiceChange.
    pub(crate) fn set_carrier(&mut self, now: Instant, interface: InterfaceId, up: bool) {
        let Some(own) = self.interfaces.get_mut(usize::from(interface)).filter(|own| own.up != up)
        else {
            return;
        };
        let (link, name, was_reported) =
            (own.link.clone(), own.name.clone(), std::mem::take(&mut own.is_reported_down));
        own.up = up;
        self.changes.mark(crate::state::Key::Root);
        let loss = Occurrence::LinkDown { interface: &link };
        if up {
            tracing::info!(interface = %link, "an interface has regained its carrier");
            was_reported.then(|| self.report_restored(now, ROOT, name));
        } else {
            tracing::warn!(interface = %link, "an interface has lost its carrier");
            self.interfaces[usize::from(interface)].is_reported_down =
                self.observe(now, ROOT, None, &loss);
        }
        self.observe(now, ROOT, None, &Occurrence::Realms { interface: &link, up });

        let is_on_it: Vec<bool> =
            self.config.realms.iter().map(|realm| realm.interface == link).collect();
        let watching = self
            .contexts
            .values()
            .flat_map(|context| &context.terminations)
            .filter(|one| one.watch.armed.is_some() || one.watch.is_reported_down);
        let affected = watching.filter_map(|termination| {
            let streams = termination.streams.iter().filter(|stream| {
                termination
                    .gate
                    .map_or(is_on_it[usize::from(stream.spec.plan.realm)], |own| own == interface)
            });
            let streams: Vec<u16> = streams.map(|stream| stream.id).collect();
            (!streams.is_empty()).then(|| (termination.number, termination.name.clone(), streams))
        });
        for (number, name, streams) in affected.collect::<Vec<_>>() {
            let is_down = !up
                && self.observe_where(
                    now,
                    number,
                    |limit| limit.is_none_or(|id| streams.contains(&id)),
                    &loss,
                );
            let Some(watch) = self.watch_mut(number) else { continue };
            if !up {
                watch.is_reported_down |= is_down;
            } else if std::mem::take(&mut watch.is_reported_down) {
                self.report_restored(now, number, name);
            }
        }
    }
}
