//! Brings one claim in line with the facts: its place, then its Path, then its Resv.

use std::time::{Duration, Instant};

use tidegate_h248::ast::CompletionReason::OtherReason;
use tidegate_rsvp::*;
use tidegate_shared::{Direction, MediaPlane};

use super::Way;
use super::claim::{Claim, Onward, Standing};
use super::demand::is_within;
use crate::model::{Model, ROOT, Seat, Subject, TerminationNumber};
use crate::package::Occurrence;
use crate::package::rsvp::STATE_EXPIRATION;
use crate::state::Key;

/// For a Path that the gateway sends with neither `stspec` nor `tman`: G.711 at 20 ms, with room.
const VOICE: TokenBucket = TokenBucket {
    rate: 12_000.0,
    depth: 1500.0,
    peak_rate: f32::INFINITY,
    minimum_policed_unit: 40,
    maximum_packet_size: 1500,
};
const DATA_TTL: u8 = 64;
const LIFETIMES_PER_TURN: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    Heard(Kind, Effect),
    /// A signal has come or gone.
    Decided(Kind),
    /// The controller answered the Notify with an error.
    TurnedDown(Kind),
    /// The last Path of the session has been torn down or has expired.
    PathGone,
    Other,
}

/// What the facts say about a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Finding {
    /// There is none, or it is granted.
    Settled,
    /// No decision covers it. If the controller has just spoken, this is the error.
    Uncovered(Problem),
    /// No decision could help.
    Impossible(Problem),
}

impl Standing {
    /// Gives the error to send now, if any. `patience` is `None` where nothing is held.
    pub(super) fn update(
        &mut self,
        finding: Finding,
        (kind, cause): (Kind, Cause),
        now: Instant,
        patience: Option<Duration>,
    ) -> Option<Problem> {
        let is_new =
            matches!(cause, Cause::Heard(heard, Effect::First | Effect::Changed) if heard == kind);
        let old = if is_new { Self::None } else { *self };
        *self = match (finding, old) {
            (Finding::Settled, _) => Self::None,
            (Finding::Impossible(problem), _) => Self::Refused(problem),
            (Finding::Uncovered(problem), _) if cause == Cause::Decided(kind) => {
                Self::Refused(problem)
            }
            (_, Self::None) => Self::Asked(patience.map(|patience| now + patience)),
            (_, Self::Asked(until))
                if cause == Cause::TurnedDown(kind) || until.is_some_and(|until| until <= now) =>
            {
                Self::Refused(Problem::POLICY)
            }
            (_, old) => old,
        };
        let repeats =
            cause == Cause::Decided(kind) || cause == Cause::Heard(kind, Effect::Refreshed);
        match *self {
            Self::Refused(problem) if repeats || *self != old => Some(problem),
            _ => None,
        }
    }
}

impl Model {
    pub(super) fn reconcile(
        &mut self,
        now: Instant,
        id: SessionId,
        cause: Cause,
        plane: &mut dyn MediaPlane,
    ) {
        if let Some(claim) = self.reservations.claims.remove(&id) {
            self.settle(now, id, claim, cause, plane);
        }
    }

    /// A termination has been changed, moved or subtracted.
    pub(crate) fn review_reservations(
        &mut self,
        now: Instant,
        number: TerminationNumber,
        plane: &mut dyn MediaPlane,
    ) {
        let gate = self.index_gate(number);
        let book = &self.reservations;
        if book.claims.is_empty() {
            return;
        }
        let streams =
            self.termination(number).into_iter().flat_map(|termination| &termination.streams);
        let pinholes =
            streams.flat_map(|stream| [0, 1].map(|flow| stream.spec.local_address(flow))).flatten();
        let waiting = pinholes.chain(gate).flat_map(|destination| {
            let with = |protocol| SessionId { destination, protocol };
            book.claims.range(with(0)..=with(u8::MAX)).map(|(id, _)| *id)
        });
        let least = SessionId { destination: ([0; 4], 0).into(), protocol: 0 };
        let attached = book.attached.range((number, least)..).take_while(|(own, _)| *own == number);
        for id in attached.map(|(_, id)| *id).chain(waiting).collect::<Vec<_>>() {
            self.reconcile(now, id, Cause::Other, plane);
        }
    }

    /// ROOT's `sei` has changed. The sessions get their new lifetimes a slice at a time.
    pub(crate) fn review_lifetimes(&mut self) {
        self.reservations.next_lifetime = self.reservations.claims.keys().next().copied();
        self.advance_lifetimes();
    }

    pub(super) fn advance_lifetimes(&mut self) {
        let Some(first) = self.reservations.next_lifetime.filter(|_| self.changes.has_room())
        else {
            return;
        };
        let mut rest = self.reservations.claims.range(first..).map(|(id, _)| *id);
        let slice: Vec<_> = rest.by_ref().take(LIFETIMES_PER_TURN).collect();
        self.reservations.next_lifetime = rest.next();
        for id in slice {
            if let Some(claim) = self.reservations.claims.remove(&id) {
                self.changes.mark(Key::Session(id));
                self.set_lifetimes(id, &claim);
                self.reservations.claims.insert(id, claim);
            }
        }
    }

    /// The `sei` that a termination has armed, if it has armed `rsvp/se`.
    pub(crate) fn expiry_interval(
        &self,
        number: TerminationNumber,
        stream: Option<u16>,
    ) -> Option<Option<Duration>> {
        let mut armed =
            self.watch(number)?.events().filter(|one| one.stream.is_none() || one.stream == stream);
        let expiry = armed.find(|one| std::ptr::eq(one.event, &STATE_EXPIRATION))?;
        Some(expiry.arguments.number("sei").map(|interval| Duration::from_millis(interval.into())))
    }

    fn lifetime(&self, seat: Option<Seat>) -> Option<Duration> {
        let own = seat.and_then(|seat| self.expiry_interval(seat.number, Some(seat.stream)));
        own.or_else(|| self.expiry_interval(ROOT, None)).flatten()
    }

    fn set_lifetimes(&mut self, id: SessionId, claim: &Claim) {
        let onward = claim.onward.map(|onward| (onward.session, claim.seat_for(Kind::Resv)));
        for (session, seat) in onward.into_iter().chain([(id, claim.seat)]) {
            let lifetime = self.lifetime(seat);
            self.reservations.node.set_lifetime(session, lifetime);
        }
    }

    /// H.248.65 clause 6.6.2.3: a sender's session also expires if no Resv comes at all. Gives when.
    fn await_resv(&mut self, now: Instant, id: SessionId, claim: &mut Claim) -> Option<Instant> {
        claim.unanswered.take_if(|_| {
            self.reservations.node.resv(id).is_some() || claim.path_decision.is_none()
        });
        let due = claim.unanswered? + self.lifetime(claim.seat)?;
        if claim.unanswered.take_if(|_| due <= now).is_some() {
            self.report(now, claim.seat, &Occurrence::RsvpExpired(id));
        }
        claim.unanswered.and(Some(due))
    }

    /// `claim` is out of the table meanwhile, and goes back unless nothing is left of it.
    pub(super) fn settle(
        &mut self,
        now: Instant,
        id: SessionId,
        mut claim: Box<Claim>,
        cause: Cause,
        plane: &mut dyn MediaPlane,
    ) {
        self.changes.mark(Key::Session(id));
        let old_seat = claim.seat;
        self.settle_place(now, id, &mut claim, cause);
        let announced = self.settle_path(now, id, &mut claim, cause);
        let grant = self.settle_resv(now, id, &mut claim, cause, &announced);
        self.enforce(now, id, old_seat, claim.seat.zip(grant), plane);
        self.set_lifetimes(id, &claim);
        let unanswered = self.await_resv(now, id, &mut claim);

        let book = &mut self.reservations;
        let stays = claim.is_decided() || !book.node.paths(id).is_empty();
        let seats = [claim.seat, claim.onward.and_then(|onward| onward.seat)]
            .map(|seat| seat.map(|seat| seat.number));
        let attached = seats
            .into_iter()
            .chain(claim.speakers())
            .flatten()
            .filter(|&number| stays && number != ROOT);
        for number in std::mem::replace(&mut claim.attached, attached.collect()) {
            book.attached.remove(&(number, id));
        }
        book.attached.extend(claim.attached.iter().map(|&number| (number, id)));
        let until = |standing| if let Standing::Asked(until) = standing { until } else { None };
        let deadline = [claim.path, claim.resv]
            .into_iter()
            .filter_map(until)
            .chain(unanswered)
            .min()
            .filter(|_| stays);
        if let Some(old) = std::mem::replace(&mut claim.deadline, deadline) {
            book.deadlines.remove(&(old, id));
        }
        book.deadlines.extend(deadline.map(|deadline| (deadline, id)));
        if stays {
            book.claims.insert(id, claim);
        } else if let Some(onward) = claim.onward {
            book.translated.remove(&onward.session);
        }
    }

    fn settle_place(&mut self, now: Instant, id: SessionId, claim: &mut Claim, cause: Cause) {
        let addressed = claim.way.and_then(|_| self.seat_at(id, claim.realm));
        let seat = addressed.or(claim.pinned.filter(|&seat| self.spec(seat).is_some()));
        // The stream has gone, and the port's next user inherits nothing.
        let is_lost = claim.seat.is_some_and(|old| claim.pinned != Some(old) && seat != Some(old))
            || (claim.pinned.is_some() && seat.is_none());
        if is_lost {
            self.reservations.node.book(now, id, None, None);
        }
        // A Path may be older than the stream, or than its source filter.
        let senders = self.reservations.node.paths(id).iter().map(|path| path.offer.sender);
        let strangers: Vec<_> = senders
            .filter(|&sender| is_lost || seat.is_some_and(|seat| !self.admits_sender(seat, sender)))
            .collect();
        if !strangers.is_empty() {
            self.reservations.node.forget_paths(id, &strangers);
        }
        claim.seat = seat.filter(|_| !is_lost);
        // A decision is about a request. Only a Resv of the gateway's own outlasts the Path.
        let is_over = is_lost || (cause == Cause::PathGone && claim.way != Some(Way::Termination));
        let has_left = claim
            .speakers()
            .map(|speaker| speaker.is_some_and(|speaker| self.watch(speaker).is_none()));
        if is_over || has_left[0] {
            self.revoke(now, claim, Subject::Path(id), OtherReason);
        }
        if is_over || has_left.contains(&true) {
            self.revoke(now, claim, Subject::Resv(id), OtherReason);
        }
        let onward = self.onward(id, claim);
        let book = &mut self.reservations;
        let session = |onward: Option<Onward>| onward.map(|onward| onward.session);
        if let Some(old) = session(claim.onward).filter(|&old| Some(old) != session(onward)) {
            book.node.announce(now, old, &[]);
            book.translated.remove(&old);
        }
        book.translated.extend(session(onward).filter(|&new| new != id).map(|new| (new, id)));
        claim.onward = onward;
    }

    /// How long a request is held.
    pub(super) fn patience(&self, claim: &Claim) -> Option<Duration> {
        (claim.way != Some(Way::Snooping)).then_some(self.config.rsvp.decision_timeout)
    }

    /// The stream whose policer sees the flow, and so holds what the controller allows it.
    pub(super) fn policing_seat(&self, claim: &Claim) -> Option<Seat> {
        claim.seat.and_then(|seat| {
            if claim.way.is_some() { Some(seat) } else { self.across(seat, Direction::Outgoing) }
        })
    }

    /// Gives what is sent downstream.
    fn settle_path(
        &mut self,
        now: Instant,
        id: SessionId,
        claim: &mut Claim,
        cause: Cause,
    ) -> Vec<Announcement> {
        let patience = self.patience(claim);
        let paths = self.reservations.node.paths(id);
        let (decision, snoops) = (claim.path_decision.as_deref(), claim.way == Some(Way::Snooping));
        let is_covered = |offer: &Offer| {
            decision.is_some_and(|decision| {
                decision.limit.is_none_or(|limit| is_within(&offer.tspec, &limit))
            })
        };
        let can_pass = |offer: &Offer| is_covered(offer) && claim.onward.is_some();
        let is_refused = matches!(claim.path, Standing::Refused(_));
        let finding = match paths.iter().all(|path| can_pass(&path.offer)) {
            false if !claim.terminates() && cause != Cause::Decided(Kind::Resv) => match claim.path
            {
                // The call may yet get its Remote, so a yes with nowhere to go waits its time.
                Standing::Asked(Some(until))
                    if until > now && paths.iter().all(|path| is_covered(&path.offer)) =>
                {
                    None
                }
                _ => Some(Finding::Uncovered(Problem::POLICY)),
            },
            // The receiver's no stands until the Path changes, or a Resv is signalled.
            false
                if is_refused
                    && claim.resv_decision.is_none()
                    && !matches!(cause, Cause::Heard(Kind::Path, Effect::Changed)) =>
            {
                Some(Finding::Impossible(Problem::POLICY))
            }
            false if !claim.terminates() => None,
            _ => Some(Finding::Settled),
        };
        let error = finding
            .and_then(|finding| claim.path.update(finding, (Kind::Path, cause), now, patience));

        let lets_all_by = snoops && !matches!(claim.path, Standing::Refused(_));
        claim.passing.retain(|old| {
            is_covered(old) && paths.iter().any(|path| path.offer.sender == old.sender)
        });
        for PathState { offer, .. } in
            paths.iter().filter(|path| lets_all_by || is_covered(&path.offer))
        {
            if !claim.passing.contains(offer) {
                claim.passing.retain(|old| old.sender != offer.sender);
                claim.passing.push(offer.clone());
            }
        }
        if let Some(problem) = error {
            self.reservations.node.refuse_paths(
                now,
                id,
                |offer| !can_pass(offer),
                problem,
                matches!(cause, Cause::Heard(_, Effect::Refreshed)),
            );
        }
        let Some(onward) = claim.onward else { return Vec::new() };
        let announced = self.announcements(id, claim, onward);
        self.reservations.node.announce(now, onward.session, &announced);
        announced
    }

    fn announcements(&self, id: SessionId, claim: &Claim, onward: Onward) -> Vec<Announcement> {
        let terms = claim.path_decision.as_ref().map(|decision| &decision.terms);
        let refresh = terms.and_then(|terms| terms.refresh).unwrap_or(self.config.rsvp.refresh);
        let announce = |offer: Offer, ttl: u8| Announcement {
            offer: Offer {
                sender: onward.sender.unwrap_or(offer.sender),
                adspec: terms.and_then(|terms| terms.adspec.clone()).or(offer.adspec),
                policy: terms.and_then(|terms| terms.policy.clone()).unwrap_or(offer.policy),
                ..offer
            },
            at: onward.at,
            ttl: terms.and_then(|terms| terms.ttl).unwrap_or(ttl),
            entry_police: claim.way.is_none() && claim.entry_police,
            refresh: (claim.way != Some(Way::Snooping)).then_some(refresh),
        };
        if claim.way.is_none() {
            let seats = self.policing_seat(claim).into_iter().chain(claim.seat);
            let policed = seats
                .filter_map(|seat| self.spec(seat)?.plan.policer[seat.flow].sustained)
                .find(|bucket| bucket.rate > 0);
            let implied = policed.map_or(VOICE, |bucket| TokenBucket {
                rate: bucket.rate as f32,
                depth: bucket.depth as f32,
                ..VOICE
            });
            let own = terms.zip(onward.sender).map(|(terms, sender)| {
                let tspec = terms.tspec.unwrap_or(implied);
                announce(
                    Offer {
                        sender,
                        tspec,
                        adspec: None,
                        policy: Vec::new(),
                        passed_on: Vec::new(),
                    },
                    DATA_TTL,
                )
            });
            return own.into_iter().collect();
        }
        let bandwidth =
            self.config.policy(onward.realm).bandwidth.map(|bandwidth| bandwidth as f32);
        let forward = |offer: &Offer| {
            let path = self
                .reservations
                .node
                .paths(id)
                .iter()
                .find(|path| path.offer.sender == offer.sender)?;
            let mut offer = offer.clone();
            offer
                .adspec
                .iter_mut()
                .for_each(|adspec| adspec.add_hop(bandwidth, path.crossed_plain_router));
            (path.ttl > 1).then(|| announce(offer, path.ttl - 1))
        };
        // Translated senders all become one, and the newest speaks for them.
        let senders = if onward.sender.is_some() { 1 } else { usize::MAX };
        claim.passing.iter().rev().filter_map(forward).take(senders).collect()
    }
}
