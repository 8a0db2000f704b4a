//! Pull mode (clause 9.1.2): an endpoint asks its gateway for a reservation with RSVP, and the
//! gateway asks the PD-FE.
//!
//! This file finds the flow that a request is for, checks its token and its rate, writes the
//! reservation to the gateway, and sends the decision back. A session's requests are decided one at
//! a time.

use std::time::Instant;

use crate::Mode;
use crate::pdfe::gateway::{ForwardedPath, Purpose};
use crate::pdfe::outcome::{BearerEvent, Notice};
use crate::pdfe::session::WriteReason;
use crate::pdfe::{Pdfe, token};
use crate::rw::rsvp::{self, RsvpDecision, RsvpMessage, RsvpRequest};
use crate::rw::write;
use crate::sides::{Direction, Side};
use crate::spec::{MediaComponent, RsvpReservation, SessionId, SessionRecord};

/// The most requests of one session that may wait. The gateway asks again for one that is dropped.
const MAX_QUEUED_RSVP: usize = 64;

/// The traffic that an RSVP request is about.
#[derive(Clone, Copy)]
struct Flow<'a> {
    media: &'a MediaComponent,
    direction: Direction,
}

impl Flow<'_> {
    fn reservation(self) -> Option<RsvpReservation> {
        self.media.rsvp[self.direction]
    }
}

/// Finds a request's flow by its destination (clause 7.3.2).
fn find_flow<'a>(record: &'a SessionRecord, request: &RsvpRequest) -> Option<Flow<'a>> {
    record.spec.media.iter().find_map(|media| {
        let (end, side) = (&media.ends[request.side], request.side);
        let destinations = [(end.local, side.inbound()), (end.remote, side.outbound())];
        let found = destinations.into_iter().find(|(to, _)| *to == Some(request.destination));
        found.map(|(_, direction)| Flow { media, direction })
    })
}

/// Checks a request's token and rate, and gives the reservation that the flow then has. `now` is in
/// seconds since 1970.
fn check_request(
    record: &SessionRecord,
    Flow { media, direction }: Flow<'_>,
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
    // A token on side B was issued by another domain, so it is not checked.
    match request.policy.iter().find_map(|policy| token::find(policy)) {
        Some(token) if request.side == Side::A => token::check(token, record, now)?,
        None if request.side == Side::A && media.grant.mode == Mode::PullWithToken => {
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
    /// Queues a request. The first for a flow waits for the session's owner, if that wants to be
    /// asked.
    pub(super) fn handle_rsvp(&mut self, now: Instant, id: SessionId, request: RsvpRequest) {
        let Some(session) = self
            .sessions
            .get_mut(id)
            .filter(|session| session.rsvp_requests.len() < MAX_QUEUED_RSVP)
        else {
            return;
        };
        let is_first = find_flow(&session.record, &request).is_some_and(|flow| {
            flow.media.grant.mode != Mode::Push && flow.reservation().is_none()
        });
        let asks = session.record.spec.owner.wants_to_be_asked();
        if is_first && asks && !matches!(request.message, RsvpMessage::Release) {
            session.awaits_owner = true;
            self.notices.push_back(Notice::Bearer(id, BearerEvent::Requested));
        }
        session.rsvp_requests.push_back(request);
        self.decide_queued_rsvp(now, id);
    }

    /// Lets a session's RSVP requests go on, because its owner has nothing more to add.
    pub(crate) fn resume_rsvp(&mut self, now: Instant, id: SessionId) {
        if let Some(session) = self.sessions.get_mut(id) {
            session.awaits_owner = false;
        }
        self.decide_queued_rsvp(now, id);
    }

    pub(super) fn decide_queued_rsvp(&mut self, now: Instant, id: SessionId) {
        while let Some(session) = self.sessions.get_mut(id).filter(|session| {
            session.operation.is_none() && session.ended.is_none() && !session.awaits_owner
        }) && let Some(request) = session.rsvp_requests.pop_front()
        {
            self.decide(now, id, &request);
        }
    }

    fn decide(&mut self, now: Instant, id: SessionId, request: &RsvpRequest) {
        let Some(record) = self.sessions.get(id).map(|session| &session.record) else { return };
        let (flow, to, side) = (find_flow(record, request), request.destination, request.side);
        let earlier = flow.and_then(Flow::reservation);
        // A refusal would tear down the reservation that the flow has, so that one is repeated
        // instead.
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
        let judged = flow.ok_or("it is for no flow of the session").and_then(|flow| {
            Ok((flow, check_request(record, flow, request, self.wall_clock(now) / 1000)?))
        });
        let outcome = match judged {
            Ok((_, reserved)) if reserved == earlier => {
                self.send_rsvp_decision(now, id, side, granted);
                Ok(())
            }
            Ok((Flow { media, direction }, reserved)) => {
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
                    WriteReason::Rsvp { side, granted, refused, bearer },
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

    /// Sends a decision to the gateway. H.248 does not tell how a realm handles RSVP, so the
    /// gateway is first told to pass a Path on. If it refuses, [`Self::terminate_path`] follows.
    pub(super) fn send_rsvp_decision(
        &mut self,
        now: Instant,
        id: SessionId,
        side: Side,
        decision: Option<RsvpDecision>,
    ) {
        let forwarded = match decision {
            Some(RsvpDecision::Path(destination, amount)) => {
                Some(ForwardedPath { id, side, destination, amount })
            }
            _ => None,
        };
        self.send_signals(now, id, side, decision.as_slice(), forwarded);
    }

    /// The gateway has refused to pass a Path on, so it is the Path's receiver (Figure 15-a). It is
    /// told to answer with a Resv, and in pull mode to offer the other direction in a Path of its
    /// own.
    pub(super) fn terminate_path(&mut self, now: Instant, path: ForwardedPath) {
        let ForwardedPath { id, side, destination, amount } = path;
        let Some(session) = self.sessions.get(id) else { return };
        let mut all = session.record.spec.media.iter();
        let media = all.find(|media| media.ends[side].local == Some(destination));
        let reverse_path = media.and_then(|media| {
            let authorised = media.grant.authorised[side.outbound()];
            if media.grant.mode == Mode::Push || authorised == Some(0) {
                return None;
            }
            let amount =
                authorised.map(|rate| RsvpReservation { rate, depth: write::bucket_depth(rate) });
            Some(RsvpDecision::Path(media.ends[side].remote?, amount))
        });
        let resv = RsvpDecision::Resv(destination, amount);
        self.send_signals(
            now,
            id,
            side,
            &Vec::from_iter([resv].into_iter().chain(reverse_path)),
            None,
        );
    }

    fn send_signals(
        &mut self,
        now: Instant,
        id: SessionId,
        side: Side,
        decisions: &[RsvpDecision],
        forwarded: Option<ForwardedPath>,
    ) {
        let Some(session) = self
            .sessions
            .get(id)
            .filter(|session| session.ended.is_none() && !decisions.is_empty())
        else {
            return;
        };
        let gateway = &mut self.gateways[session.gateway];
        if let Some(context) = session.context.as_ref().filter(|_| gateway.is_up()) {
            gateway.association.request(
                now,
                Purpose::RsvpDecision(forwarded),
                rsvp::write_decisions(&session.record.spec, context, side, decisions),
            );
        }
    }
}
