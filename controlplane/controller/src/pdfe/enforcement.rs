//! A session's one piece of work at a time with its gateway, and what each reply leads to.

use std::time::Instant;

use tidegate_h248::ast::{Reply, Verb};

use super::admission::rank;
use super::gateways::{Purpose, is_unknown};
use super::{Aim, Bearer, Cause, LINGER, Notice, Pdfe, Refusal, Work, Write};
use crate::rw::{read, write};
use crate::terms::SessionId;

impl Pdfe {
    pub(super) fn begin(&mut self, now: Instant, id: SessionId, work: Work) {
        if let Some(session) = self.sessions.get_mut(&id) {
            session.work = Some(work);
            self.dispatch(now, id, true);
        }
    }

    /// While the gateway is away, a write waits for its audit, and other work does without it.
    /// `is_in_step`: the gateway is known to have the session's record.
    pub(super) fn dispatch(&mut self, now: Instant, id: SessionId, is_in_step: bool) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let gateway = &mut self.gateways[session.gateway];
        session.serial = session.serial.wrapping_add(1);
        let action = match (&session.work, &mut session.place) {
            (None, _) => return,
            (Some(Work::Write(_)), _) if !gateway.is_up() => return,
            (Some(Work::Write(new)), place) => {
                if let Some(streams) = place.as_mut().map(|place| &mut place.streams) {
                    let added: Vec<_> = new
                        .record
                        .terms
                        .media
                        .iter()
                        .map(|media| media.number)
                        .filter(|number| !streams.contains(number))
                        .collect();
                    streams.extend(added);
                }
                let enforced = Some(&session.record.terms)
                    .filter(|_| is_in_step && !matches!(new.aim, Aim::Repair(_)));
                write::session(&new.record, place.as_ref(), enforced, gateway.has_rsvp)
            }
            (Some(Work::Measure), Some(place)) if gateway.is_up() => {
                write::count(Verb::AuditValue, place)
            }
            (Some(Work::Release(_)), Some(place)) if gateway.is_up() => {
                write::count(Verb::Subtract, place)
            }
            _ => return self.counted(now, id),
        };
        gateway.association.request(now, Purpose::Session(id, session.serial), action);
    }

    /// The end of a measurement or a release.
    fn counted(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let Some(Work::Release(is_asked)) = session.work.take() else {
            self.notices.push_back(Notice::Done(id, Ok(())));
            return self.take_pulls(now, id);
        };
        self.gateways[session.gateway].sessions.remove(&id);
        self.notices.push_back(Notice::Ended(id));
        self.notices.extend(is_asked.then_some(Notice::Done(id, Ok(()))));
        self.set_timer(id, Some(now + LINGER));
    }

    pub(super) fn handle_reply(
        &mut self,
        now: Instant,
        gateway: usize,
        (id, serial): (SessionId, u32),
        reply: &Reply,
    ) {
        let waiting = self
            .sessions
            .get_mut(&id)
            .filter(|session| (session.gateway, session.serial) == (gateway, serial));
        let Some(session) = waiting else {
            return self.gateways[gateway].discard(now, read::made(reply));
        };
        match session.work.take_if(|work| matches!(work, Work::Write(_))) {
            Some(Work::Write(write)) if reply.error().is_none() => self.written(now, *write, reply),
            Some(Work::Write(write)) => self.not_written(now, *write, reply),
            _ => {
                session
                    .traffic
                    .iter_mut()
                    .zip(read::traffic(reply))
                    .for_each(|(own, new)| *own = new);
                if session.ended.is_some() && reply.error().is_some_and(|error| !is_unknown(error))
                {
                    self.gateways[gateway].leftovers.extend(session.place.clone());
                }
                self.counted(now, id);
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
        match aim {
            Aim::Open(_) | Aim::Change => {
                self.tally.opened += u64::from(matches!(aim, Aim::Open(_)));
                session.awaits_owner = false;
                self.notices.push_back(Notice::Done(id, Ok(())));
            }
            Aim::Pull { side, granted, bearer, .. } => {
                self.notices.extend(bearer.map(|bearer| Notice::Bearer(id, bearer)));
                self.pronounce(now, id, side, granted);
            }
            Aim::Repair(was_lost) => {
                self.tally.restored += u64::from(was_lost);
                self.notices.extend(was_lost.then_some(Notice::Bearer(id, Bearer::Recovered)));
            }
        }
        self.hold(now, id);
        self.take_pulls(now, id);
    }

    fn not_written(&mut self, now: Instant, write: Write, reply: &Reply) {
        let (Some(session), Some(error)) = (self.sessions.get_mut(&write.record.id), reply.error())
        else {
            return;
        };
        let gateway = &mut self.gateways[session.gateway];
        gateway.discard(now, read::made(reply));
        if is_unknown(error)
            && let Some(place) = session.place.take()
        {
            // It has lost the context behind this controller's back.
            gateway.by_context.remove(&place.context);
            gateway.discard(now, Some(place));
            return self.begin(now, write.record.id, Work::Write(Box::new(write)));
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
        Write { record, aim, .. }: Write,
        refusal: Refusal,
        has_changed: bool,
    ) {
        let id = record.id;
        match aim {
            Aim::Open(tried) => {
                self.forget(id);
                // The first gateway's reason says more than that there is no other.
                if self.place(now, record, tried).is_err() {
                    self.refuse_opening(now, id, refusal);
                }
                return;
            }
            Aim::Repair(_) => return self.abort(now, id, Cause::NotRestored(refusal.into())),
            Aim::Change => {
                self.tally.refused += 1;
                self.notices.push_back(Notice::Done(id, Err(refusal)));
            }
            Aim::Pull { side, refused, .. } => self.pronounce(now, id, side, refused),
        }
        if has_changed {
            // A revision of its own, so that an audit cannot mistake half of this write for it.
            self.sessions
                .entry(id)
                .and_modify(|session| session.record.revision = record.revision.wrapping_add(1));
            self.repair(now, id, false);
        } else if let Some(session) = self.sessions.get(&id) {
            self.ledger.settle(rank(&session.record), session.charges.clone());
            self.take_pulls(now, id);
        }
    }

    pub(super) fn repair(&mut self, now: Instant, id: SessionId, was_lost: bool) {
        if let Some(session) = self.sessions.get(&id) {
            let write = Write {
                record: session.record.clone(),
                charges: session.charges.clone(),
                aim: Aim::Repair(was_lost),
            };
            self.begin(now, id, Work::Write(Box::new(write)));
        }
    }
}
