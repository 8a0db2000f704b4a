//! Clause 9.1.2: an endpoint asks its gateway with RSVP, and the gateway asks here.

use std::time::Instant;

use super::gateway::Purpose;
use super::{BearerEvent, Notice, Pdfe, WriteReason, token};
use crate::Mode;
use crate::rw::read::{RsvpMessage, RsvpRequest};
use crate::rw::write::{self, RsvpDecision};
use crate::spec::{MediaComponent, Owner, RsvpReservation, SessionId, SessionRecord};

/// Requests of one session that may wait. The gateway asks again for one that is dropped.
const MAX_QUEUED_RSVP: usize = 64;

/// Clause 7.3.2: the media component and the direction of the flow.
fn bind<'a>(
    record: &'a SessionRecord,
    request: &RsvpRequest,
) -> Option<(&'a MediaComponent, usize)> {
    record.spec.media.iter().find_map(|media| {
        let end = &media.ends[request.side];
        let directions = [(end.local, request.side), (end.remote, 1 - request.side)];
        directions
            .into_iter()
            .find(|(to, _)| *to == Some(request.destination))
            .map(|(_, direction)| (media, direction))
    })
}

/// Gives what is then reserved. `now` is in seconds since 1970.
fn judge(
    record: &SessionRecord,
    (media, direction): (&MediaComponent, usize),
    request: &RsvpRequest,
    now: u64,
) -> Result<Option<RsvpReservation>, &'static str> {
    let (most, is_pulled) = match media.grant.mode {
        Mode::Push => (media.reserved(direction), false),
        _ => (media.grant.authorised[direction], true),
    };
    let (rate, reserved) = match request.message {
        RsvpMessage::Release => return Ok(None),
        RsvpMessage::Path(amount) => (amount.rate, amount),
        // The receiver may change its Resv within the Path, without asking again.
        RsvpMessage::Resv(rate) => {
            let offered = most.unwrap_or(rate);
            (
                rate,
                media.rsvp[direction].unwrap_or(RsvpReservation {
                    rate: offered,
                    depth: write::bucket_depth(offered),
                }),
            )
        }
    };
    // The far side's tokens are from its own domain.
    match request.policy.iter().find_map(|policy| token::find(policy)) {
        Some(token) if request.side == 0 => token::check(token, record, now)?,
        None if request.side == 0 && media.grant.mode == Mode::PullWithToken => {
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
    pub(crate) fn token(&self, now: Instant, record: &SessionRecord) -> Vec<u8> {
        token::issue(
            &self.host,
            record,
            self.wall_clock(now) / 1000 + self.policy.token_lifetime.as_secs(),
        )
    }

    pub(super) fn handle_rsvp(&mut self, now: Instant, id: SessionId, request: RsvpRequest) {
        let Some(session) = self
            .sessions
            .get_mut(&id)
            .filter(|session| session.rsvp_requests.len() < MAX_QUEUED_RSVP)
        else {
            return;
        };
        let is_first = bind(&session.record, &request).is_some_and(|(media, direction)| {
            media.grant.mode != Mode::Push && media.rsvp[direction].is_none()
        });
        let asks =
            matches!(&session.record.spec.owner, Owner::Rs(client) if client.wants_to_be_asked());
        if is_first && asks && !matches!(request.message, RsvpMessage::Release) {
            session.awaits_owner = true;
            self.notices.push_back(Notice::Bearer(id, BearerEvent::Requested));
        }
        session.rsvp_requests.push_back(request);
        self.decide_queued_rsvp(now, id);
    }

    /// The owner has nothing to add.
    pub(crate) fn resume_rsvp(&mut self, now: Instant, id: SessionId) {
        self.sessions.entry(id).and_modify(|session| session.awaits_owner = false);
        self.decide_queued_rsvp(now, id);
    }

    pub(super) fn decide_queued_rsvp(&mut self, now: Instant, id: SessionId) {
        while let Some(session) = self.sessions.get_mut(&id).filter(|session| {
            session.operation.is_none() && session.ended.is_none() && !session.awaits_owner
        }) && let Some(request) = session.rsvp_requests.pop_front()
        {
            self.decide(now, id, &request);
        }
    }

    fn decide(&mut self, now: Instant, id: SessionId, request: &RsvpRequest) {
        let Some(record) = self.sessions.get(&id).map(|session| &session.record) else { return };
        let (bound, to, side) = (bind(record, request), request.destination, request.side);
        let earlier = bound.and_then(|(media, direction)| media.rsvp[direction]);
        // A refusal would take back what stands, so that is repeated instead.
        let (granted, refused) = match request.message {
            RsvpMessage::Path(amount) => (
                Some(RsvpDecision::Path(to, Some(amount))),
                Some(
                    earlier
                        .map_or(RsvpDecision::RefusePath(to), |_| RsvpDecision::Path(to, earlier)),
                ),
            ),
            RsvpMessage::Resv(_) => (
                Some(RsvpDecision::Resv(to, None)),
                earlier.is_none().then_some(RsvpDecision::RefuseResv(to)),
            ),
            RsvpMessage::Release => (None, None),
        };
        let judged = bound.ok_or("it is for no flow of the session").and_then(|bound| {
            Ok((bound, judge(record, bound, request, self.wall_clock(now) / 1000)?))
        });
        let outcome = match judged {
            Ok((_, reserved)) if reserved == earlier => {
                self.send_rsvp_decision(now, id, side, granted);
                Ok(())
            }
            Ok(((media, direction), reserved)) => {
                let (number, mut spec) = (media.number, record.spec.clone());
                spec.media_mut(number).rsvp[direction] = reserved;
                let bearer = if reserved.is_none() {
                    Some(BearerEvent::Released(number))
                } else {
                    earlier.is_none().then_some(BearerEvent::Established(number))
                };
                self.begin_change(
                    now,
                    id,
                    spec,
                    WriteReason::Pull { side, granted, refused, bearer },
                )
                .map_err(|refusal| refusal.to_string())
            }
            Err(why) => Err(why.into()),
        };
        match outcome {
            Ok(()) => self.counters.rsvp_granted += u64::from(granted.is_some()),
            Err(_) if granted.is_none() => {}
            Err(why) => {
                tracing::info!(session = %to, why, "refusing an RSVP request");
                self.counters.rsvp_refused += 1;
                self.send_rsvp_decision(now, id, side, refused);
            }
        }
    }

    /// Nothing says how a realm handles RSVP, so a Path is first taken to be one to pass on.
    pub(super) fn send_rsvp_decision(
        &mut self,
        now: Instant,
        id: SessionId,
        side: usize,
        decision: Option<RsvpDecision>,
    ) {
        let fallback = decision
            .filter(|decision| matches!(decision, RsvpDecision::Path(..)))
            .map(|path| (id, side, path));
        self.signal(now, (id, side), decision.as_slice(), fallback);
    }

    /// The gateway is the Path's receiver (Figure 15-a). So it answers, and in pull mode offers the
    /// other direction in a Path of its own.
    pub(super) fn terminate_path(
        &mut self,
        now: Instant,
        id: SessionId,
        side: usize,
        decision: RsvpDecision,
    ) {
        let (RsvpDecision::Path(to, amount), Some(session)) = (decision, self.sessions.get(&id))
        else {
            return;
        };
        let media =
            session.record.spec.media.iter().find(|media| media.ends[side].local == Some(to));
        let back = media
            .filter(|media| {
                media.grant.mode != Mode::Push && media.grant.authorised[1 - side] != Some(0)
            })
            .and_then(|media| {
                let amount = media.grant.authorised[1 - side]
                    .map(|rate| RsvpReservation { rate, depth: write::bucket_depth(rate) });
                Some(RsvpDecision::Path(media.ends[side].remote?, amount))
            });
        self.signal(
            now,
            (id, side),
            &Vec::from_iter([RsvpDecision::Resv(to, amount)].into_iter().chain(back)),
            None,
        );
    }

    fn signal(
        &mut self,
        now: Instant,
        (id, side): (SessionId, usize),
        decisions: &[RsvpDecision],
        fallback: Option<(SessionId, usize, RsvpDecision)>,
    ) {
        let Some(session) = self
            .sessions
            .get(&id)
            .filter(|session| session.ended.is_none() && !decisions.is_empty())
        else {
            return;
        };
        let gateway = &mut self.gateways[session.gateway];
        if let Some(context) = session.context.as_ref().filter(|_| gateway.is_up()) {
            gateway.association.request(
                now,
                Purpose::RsvpDecision(fallback),
                write::rsvp_decisions(&session.record.spec, context, side, decisions),
            );
        }
    }
}
