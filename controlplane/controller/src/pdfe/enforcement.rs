//! A session's one piece of work at a time with its gateway, and what each reply leads to.

use std::time::{Duration, Instant};

use tidegate_h248::ErrorCode;
use tidegate_h248::ast::{Reply, Verb};

use super::admission::rank;
use super::ending::LINGER;
use super::gateway::{Purpose, Standing, is_unknown};
use super::silence::media_timeout;
use super::timers::Timer;
use super::{Aim, Cause, Notice, Pdfe, Refusal, Work, Write};
use crate::rw::{read, write};
use crate::terms::SessionId;

/// The wait before a refused repair or release is tried again. It doubles, three times at most.
const FIRST_RETRY: Duration = Duration::from_millis(500);

impl Pdfe {
    pub(super) fn begin(&mut self, now: Instant, id: SessionId, work: Work) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let gateway = &mut self.gateways[session.gateway];
        if matches!(work, Work::Write(_)) {
            gateway.writing.insert(id);
        } else {
            gateway.writing.remove(&id);
        }
        session.serial = session.serial.wrapping_add(1);
        (session.work, session.sent_in) = (Some(work), None);
        match gateway.standing {
            _ if session.place.is_none() && session.aim().is_none() => self.counted(now, id),
            Standing::Up if !(session.is_opening() && gateway.has_backlog()) => self.send(now, id),
            Standing::Up | Standing::Reconciling(_) => gateway.to_send.push_back(id),
            // The audit finds it.
            Standing::Away | Standing::Auditing(_) => {}
        }
    }

    /// Sends the work that has waited for the gateway, or else the repair that the session needs.
    pub(super) fn catch_up(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get(&id) else { return };
        let gateway = &self.gateways[session.gateway];
        match session.work {
            _ if !gateway.is_up() => {}
            Some(_) if session.sent_in != Some(gateway.epoch) => self.send(now, id),
            None if session.is_stale || session.has_old_times => self.repair(now, id),
            Some(_) if session.has_old_times => self.retry_later(now, id),
            _ => {}
        }
    }

    fn send(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let gateway = &mut self.gateways[session.gateway];
        let action = match (&session.work, &mut session.place) {
            (None, _) => return,
            (Some(Work::Write(new)), place) => {
                if let Some(place) = place {
                    for media in &new.record.terms.media {
                        if !place.streams.contains(&media.number) {
                            place.streams.push(media.number);
                        }
                    }
                }
                let enforced = (!session.is_stale).then_some(&session.record.terms);
                write::session(&new.record, place.as_ref(), enforced, gateway.packages)
            }
            (Some(Work::Measure), Some(place)) => write::count(Verb::AuditValue, place),
            (Some(Work::Release { .. }), Some(place)) => write::count(Verb::Subtract, place),
            (Some(_), None) => return self.counted(now, id),
        };
        session.sent_in = Some(gateway.epoch);
        gateway.association.request(now, Purpose::Session(id, session.serial), action);
    }

    /// The owner of a measurement or a release is answered after `patience` at the latest.
    pub(super) fn answer_within(&mut self, now: Instant, id: SessionId, patience: Duration) {
        let Some(session) = self.sessions.get(&id) else { return };
        let gateway = &self.gateways[session.gateway];
        if gateway.has_left || gateway.is_unreachable(now) {
            self.answer_without_gateway(now, id);
        } else if session.work.is_some() {
            self.timers.set(id, Timer::Answer, now + patience);
        }
    }

    pub(super) fn answer_without_gateway(&mut self, now: Instant, id: SessionId) {
        match self.sessions.get_mut(&id).and_then(|session| session.work.as_mut()) {
            Some(Work::Measure) => self.counted(now, id),
            Some(Work::Release { is_awaited: is_awaited @ true }) => {
                *is_awaited = false;
                self.notices.push_back(Notice::Done(id, Ok(())));
            }
            _ => {}
        }
    }

    /// The end of a measurement or a release, with the gateway's counters or without them.
    fn counted(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        session.serial = session.serial.wrapping_add(1);
        self.timers.cancel(id, Timer::Answer);
        let Some(Work::Release { is_awaited }) = session.work.take() else {
            self.notices.push_back(Notice::Done(id, Ok(())));
            return self.go_on(now, id);
        };
        self.gateways[session.gateway].sessions.remove(&id);
        if let Some(session) = self.sessions.get(&id) {
            self.tally.ended.add(session);
            self.notices.push_back(Notice::Ended(self.report(session).into()));
            if session.is_forgotten {
                self.remove(id);
                return;
            }
        }
        self.notices.extend(is_awaited.then_some(Notice::Done(id, Ok(()))));
        self.timers.set(id, Timer::Linger, now + LINGER);
    }

    /// A session is free again, so what has waited for that can start.
    fn go_on(&mut self, now: Instant, id: SessionId) {
        self.take_pulls(now, id);
        if self.sessions.get(&id).is_some_and(|session| session.is_stale && session.work.is_none())
        {
            self.retry_later(now, id);
        }
    }

    /// A session that has ended stops waiting: first for its gateway, and then for its owner.
    pub(super) fn handle_linger(&mut self, now: Instant, id: SessionId) {
        match self.sessions.get(&id) {
            Some(session) if session.is_releasing() => {
                self.gateways[session.gateway].discard(session.place.clone());
                self.counted(now, id);
            }
            _ => _ = self.remove(id),
        }
    }

    /// Before the controller stops. Their usage would be lost with it.
    pub(crate) fn stop_waiting_for_releases(&mut self) {
        let releasing = self.sessions.iter().filter(|(_, session)| session.is_releasing());
        for id in Vec::from_iter(releasing.map(|(id, _)| *id)) {
            self.counted(self.last_turn(), id);
        }
    }

    fn retry_later(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get(&id) else { return };
        self.timers.set(id, Timer::Retry, now + FIRST_RETRY * (1 << session.refusals.min(3)));
    }

    /// Retries join the backlog, so that many of them cannot crowd out the owners' requests.
    pub(super) fn handle_retry(&mut self, id: SessionId) {
        let Some(session) = self.sessions.get(&id) else { return };
        let gateway = &mut self.gateways[session.gateway];
        if matches!(gateway.standing, Standing::Up | Standing::Reconciling(_)) {
            gateway.to_send.push_back(id);
        }
    }

    pub(super) fn handle_reply(
        &mut self,
        now: Instant,
        gateway: usize,
        (id, serial): (SessionId, u32),
        reply: &Reply,
    ) {
        let waiting = self.sessions.get_mut(&id).filter(|session| {
            (session.gateway, session.serial) == (gateway, serial) && session.work.is_some()
        });
        let Some(session) = waiting else {
            return self.gateways[gateway].discard(read::made(reply));
        };
        if let Some(write) = session.take_write() {
            self.gateways[gateway].writing.remove(&id);
            return match reply.error() {
                None => self.written(now, write, reply),
                Some(_) => self.not_written(now, write, reply),
            };
        }
        for (own, new) in session.traffic.iter_mut().zip(read::traffic(reply)) {
            (*own, session.is_counted) = (new, true);
        }
        match reply.error().filter(|_| session.is_releasing()) {
            None => self.counted(now, id),
            Some(error) if is_unknown(error) => {
                // The transaction stopped at one termination, and the other may still be there.
                self.gateways[gateway].discard(session.place.clone());
                self.counted(now, id);
            }
            Some(error) => {
                self.gateways[gateway].complain(format_args!("a release is refused: {error}"));
                (session.sent_in, session.refusals) = (None, session.refusals.saturating_add(1));
                self.retry_later(now, id);
            }
        }
    }

    fn written(&mut self, now: Instant, Write { mut record, charges, aim }: Write, reply: &Reply) {
        let id = record.id;
        let Some(session) = self.sessions.get_mut(&id) else { return };
        read::bindings(reply, &mut record.terms);
        session.place = session.place.take().or_else(|| read::made(reply));
        if let Some(place) = &mut session.place {
            place.streams = record.terms.media.iter().map(|media| media.number).collect();
            self.gateways[session.gateway].by_context.insert(place.context, id);
        }
        self.ledger.settle(rank(&record), charges.clone());
        (session.record, session.charges) = (record, charges);
        (session.is_stale, session.refusals) = (false, 0);
        if session.lost_since.take().is_some() {
            self.tally.restored += 1;
            self.review_bearer(id);
        }
        match aim {
            Aim::Open(_) | Aim::Change => {
                self.tally.opened += u64::from(matches!(aim, Aim::Open(_)));
                self.sessions.entry(id).and_modify(|session| session.awaits_owner = false);
                self.forget_reported_silence(id);
                self.notices.push_back(Notice::Done(id, Ok(())));
            }
            Aim::Pull { side, granted, bearer, .. } => {
                self.notices.extend(bearer.map(|bearer| Notice::Bearer(id, bearer)));
                self.pronounce(now, id, side, granted);
            }
            Aim::Repair => {}
        }
        self.hold(now, id);
        self.take_pulls(now, id);
    }

    fn not_written(&mut self, now: Instant, write: Write, reply: &Reply) {
        let id = write.record.id;
        let (Some(session), Some(error)) = (self.sessions.get_mut(&id), reply.error()) else {
            return;
        };
        let gateway = &mut self.gateways[session.gateway];
        gateway.discard(read::made(reply));
        // Its Graceful may have gone to this controller's former life.
        gateway.is_draining |= error.code == ErrorCode::SERVICE_UNAVAILABLE;
        if is_unknown(error)
            && let Some(place) = session.place.take()
        {
            // It has lost the context behind this controller's back. The write waits in the
            // backlog, behind the Subtract that frees whatever is left of its ports.
            gateway.unmap(Some(&place), id);
            gateway.discard(Some(place));
            gateway.to_send.push_back(id);
            gateway.writing.insert(id);
            if !matches!(write.aim, Aim::Open(_)) {
                session.lost_since.get_or_insert(now);
            }
            (session.work, session.sent_in) = (Some(Work::Write(Box::new(write))), None);
            return;
        }
        let has_changed =
            session.place.is_none() || reply.commands().any(|command| command.error().is_none());
        self.fail(now, write, Refusal::Gateway(error.clone()), has_changed);
    }

    /// Gives up a write that has been taken from its session. `has_changed`: the gateway may not have
    /// what the session's record says.
    pub(super) fn fail(
        &mut self,
        now: Instant,
        Write { mut record, aim, .. }: Write,
        refusal: Refusal,
        has_changed: bool,
    ) {
        let id = record.id;
        match aim {
            Aim::Open(tried) => {
                let old = self.remove(id);
                let replaces = old.as_ref().and_then(|session| session.replaces);
                if let Some(session) = old {
                    self.gateways[session.gateway].discard(session.place);
                }
                // An audit then tells the context that counts from one that was left behind.
                record.revision = record.revision.wrapping_add(1);
                match self.place(now, record, tried) {
                    Ok(()) => replaces.into_iter().for_each(|old| self.supersede(id, old)),
                    // The first gateway's reason says more than that there is no other.
                    Err(_) => self.refuse_opening(id, refusal),
                }
                return;
            }
            Aim::Repair => return self.not_repaired(now, id, refusal),
            Aim::Change => {
                self.tally.refused += 1;
                self.notices.push_back(Notice::Done(id, Err(refusal)));
            }
            Aim::Pull { side, refused, .. } => self.pronounce(now, id, side, refused),
        }
        let Some(session) = self.sessions.get_mut(&id) else { return };
        if has_changed {
            // A revision of its own, so that an audit cannot mistake half of this write for it.
            (session.record.revision, session.is_stale) = (record.revision.wrapping_add(1), true);
            self.repair(now, id);
        } else {
            if !session.is_stale {
                self.ledger.settle(rank(&session.record), session.charges.clone());
            }
            self.go_on(now, id);
        }
    }

    /// The session stays as the gateway has it, and the repair is tried again. If the gateway has
    /// nothing of it, no packet can pass, so its media time-out runs here.
    fn not_repaired(&mut self, now: Instant, id: SessionId, refusal: Refusal) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        session.is_stale = true;
        if refusal == Refusal::Silent {
            return self.retry_later(now, id);
        }
        let timeout = media_timeout(&session.record.terms);
        if session.place.is_none() && session.lost_since.is_some_and(|since| now - since >= timeout)
        {
            return self.abort(now, id, Cause::NotRestored(refusal.into()));
        }
        session.refusals = session.refusals.saturating_add(1);
        self.gateways[session.gateway]
            .complain(format_args!("a session cannot be repaired yet: {refusal}"));
        self.review_bearer(id);
        self.go_on(now, id);
    }

    /// Writes the session's record to its gateway. If that is away, its audit will.
    pub(super) fn repair(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.ended.is_none())
        else {
            return;
        };
        if self.gateways[session.gateway].is_up() {
            let (record, charges) = (session.record.clone(), session.charges.clone());
            session.has_old_times = false;
            self.begin(now, id, Work::Write(Box::new(Write { record, charges, aim: Aim::Repair })));
        } else {
            session.is_stale = true;
            self.handle_retry(id);
        }
    }
}
