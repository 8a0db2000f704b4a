//! Clause 9.1.2: an endpoint asks its gateway with RSVP, and the gateway asks here.

use std::time::Instant;

use super::gateway::Purpose;
use super::{Aim, Bearer, Notice, Pdfe, token};
use crate::Mode;
use crate::rw::read::{Pull, Wish};
use crate::rw::write::{self, Verdict};
use crate::terms::{Media, Owner, Pulled, Record, SessionId};

/// Requests of one session that may wait. The gateway asks again for one that is dropped.
const MAX_PULLS: usize = 64;

/// Clause 7.3.2: the media component and the direction of the flow.
fn bind<'a>(record: &'a Record, pull: &Pull) -> Option<(&'a Media, usize)> {
    record.terms.media.iter().find_map(|media| {
        let end = &media.ends[pull.side];
        let directions = [(end.local, pull.side), (end.remote, 1 - pull.side)];
        directions
            .into_iter()
            .find(|(to, _)| *to == Some(pull.destination))
            .map(|(_, direction)| (media, direction))
    })
}

/// Gives what is then reserved. `now` is in seconds since 1970.
fn judge(
    record: &Record,
    (media, direction): (&Media, usize),
    pull: &Pull,
    now: u64,
) -> Result<Option<Pulled>, &'static str> {
    let (most, is_pulled) = match media.grant.mode {
        Mode::Push => (media.reserved(direction), false),
        _ => (media.grant.authorised[direction], true),
    };
    let (rate, reserved) = match pull.wish {
        Wish::Release => return Ok(None),
        Wish::Path(amount) => (amount.rate, amount),
        // The receiver may change its Resv within the Path, without asking again.
        Wish::Resv(rate) => {
            let offered = most.unwrap_or(rate);
            (
                rate,
                media.pulled[direction]
                    .unwrap_or(Pulled { rate: offered, depth: write::depth(offered) }),
            )
        }
    };
    // The far side's tokens are from its own domain.
    match pull.policy.iter().find_map(|policy| token::find(policy)) {
        Some(token) if pull.side == 0 => token::check(token, record, now)?,
        None if pull.side == 0 && media.grant.mode == Mode::PullWithToken => {
            return Err("it has no token");
        }
        _ => {}
    }
    match most {
        Some(most) if rate > most => Err("it asks for more than is authorised"),
        _ => Ok(is_pulled.then_some(reserved)),
    }
}

impl Pdfe {
    pub(crate) fn token(&self, now: Instant, record: &Record) -> Vec<u8> {
        token::issue(
            &self.host,
            record,
            self.wall_clock(now) / 1000 + self.policy.token_lifetime.as_secs(),
        )
    }

    pub(super) fn handle_pull(&mut self, now: Instant, id: SessionId, pull: Pull) {
        let Some(session) =
            self.sessions.get_mut(&id).filter(|session| session.pulls.len() < MAX_PULLS)
        else {
            return;
        };
        let is_first = bind(&session.record, &pull).is_some_and(|(media, direction)| {
            media.grant.mode != Mode::Push && media.pulled[direction].is_none()
        });
        let asks =
            matches!(&session.record.terms.owner, Owner::Rs(client) if client.wants_to_be_asked());
        if is_first && asks && !matches!(pull.wish, Wish::Release) {
            session.awaits_owner = true;
            self.notices.push_back(Notice::Bearer(id, Bearer::Requested));
        }
        session.pulls.push_back(pull);
        self.take_pulls(now, id);
    }

    /// The owner has nothing to add.
    pub(crate) fn resume_pulls(&mut self, now: Instant, id: SessionId) {
        self.sessions.entry(id).and_modify(|session| session.awaits_owner = false);
        self.take_pulls(now, id);
    }

    pub(super) fn take_pulls(&mut self, now: Instant, id: SessionId) {
        while let Some(session) = self.sessions.get_mut(&id).filter(|session| {
            session.work.is_none() && session.ended.is_none() && !session.awaits_owner
        }) && let Some(pull) = session.pulls.pop_front()
        {
            self.decide(now, id, &pull);
        }
    }

    fn decide(&mut self, now: Instant, id: SessionId, pull: &Pull) {
        let Some(record) = self.sessions.get(&id).map(|session| &session.record) else { return };
        let (bound, to, side) = (bind(record, pull), pull.destination, pull.side);
        let earlier = bound.and_then(|(media, direction)| media.pulled[direction]);
        // A refusal would take back what stands, so that is repeated instead.
        let (granted, refused) = match pull.wish {
            Wish::Path(amount) => (
                Some(Verdict::Path(to, Some(amount))),
                Some(earlier.map_or(Verdict::RefusePath(to), |_| Verdict::Path(to, earlier))),
            ),
            Wish::Resv(_) => (
                Some(Verdict::Resv(to, None)),
                earlier.is_none().then_some(Verdict::RefuseResv(to)),
            ),
            Wish::Release => (None, None),
        };
        let judged = bound.ok_or("it is for no flow of the session").and_then(|bound| {
            Ok((bound, judge(record, bound, pull, self.wall_clock(now) / 1000)?))
        });
        let outcome = match judged {
            Ok((_, reserved)) if reserved == earlier => {
                self.pronounce(now, id, side, granted);
                Ok(())
            }
            Ok(((media, direction), reserved)) => {
                let (number, mut terms) = (media.number, record.terms.clone());
                terms.media_mut(number).pulled[direction] = reserved;
                let bearer = if reserved.is_none() {
                    Some(Bearer::Released(number))
                } else {
                    earlier.is_none().then_some(Bearer::Established(number))
                };
                self.rewrite(now, id, terms, Aim::Pull { side, granted, refused, bearer })
                    .map_err(|refusal| refusal.to_string())
            }
            Err(why) => Err(why.into()),
        };
        match outcome {
            Ok(()) => self.tally.pulls_granted += u64::from(granted.is_some()),
            Err(_) if granted.is_none() => {}
            Err(why) => {
                tracing::info!(session = %to, why, "refusing an RSVP request");
                self.tally.pulls_refused += 1;
                self.pronounce(now, id, side, refused);
            }
        }
    }

    /// Nothing says how a realm handles RSVP, so a Path is first taken to be one to pass on.
    pub(super) fn pronounce(
        &mut self,
        now: Instant,
        id: SessionId,
        side: usize,
        verdict: Option<Verdict>,
    ) {
        let fallback = verdict
            .filter(|verdict| matches!(verdict, Verdict::Path(..)))
            .map(|path| (id, side, path));
        self.signal(now, (id, side), verdict.as_slice(), fallback);
    }

    /// The gateway is the Path's receiver (Figure 15-a). So it answers, and in pull mode offers the
    /// other direction in a Path of its own.
    pub(super) fn terminate_path(
        &mut self,
        now: Instant,
        id: SessionId,
        side: usize,
        verdict: Verdict,
    ) {
        let (Verdict::Path(to, amount), Some(session)) = (verdict, self.sessions.get(&id)) else {
            return;
        };
        let media =
            session.record.terms.media.iter().find(|media| media.ends[side].local == Some(to));
        let back = media
            .filter(|media| {
                media.grant.mode != Mode::Push && media.grant.authorised[1 - side] != Some(0)
            })
            .and_then(|media| {
                let amount = media.grant.authorised[1 - side]
                    .map(|rate| Pulled { rate, depth: write::depth(rate) });
                Some(Verdict::Path(media.ends[side].remote?, amount))
            });
        self.signal(
            now,
            (id, side),
            &Vec::from_iter([Verdict::Resv(to, amount)].into_iter().chain(back)),
            None,
        );
    }

    fn signal(
        &mut self,
        now: Instant,
        (id, side): (SessionId, usize),
        verdicts: &[Verdict],
        fallback: Option<(SessionId, usize, Verdict)>,
    ) {
        let Some(session) = self
            .sessions
            .get(&id)
            .filter(|session| session.ended.is_none() && !verdicts.is_empty())
        else {
            return;
        };
        let gateway = &mut self.gateways[session.gateway];
        if let Some(place) = session.place.as_ref().filter(|_| gateway.is_up()) {
            gateway.association.request(
                now,
                Purpose::Verdict(fallback),
                write::verdicts(&session.record.terms, place, side, verdicts),
            );
        }
    }
}
