//! The controller's signals: checked before the command runs, and obeyed after.

use std::time::Instant;

use tidegate_h248::ast::{self, CompletionReason};
use tidegate_rsvp::{Kind, Problem, Session, SessionId, TokenBucket};
use tidegate_shared::{InterfaceId, MediaPlane};

use super::claim::{Claim, Decision, Standing};
use super::demand::Demand;
use super::reconcile::Cause;
use super::{PathTerms, ResvTerms, Way};
use crate::model::{Model, ROOT, RTCP, RTP, Seat, StreamSpec, Subject, TerminationNumber};
use crate::{Fault, fault, refuse};

pub(crate) enum Instruction {
    Path(PathTerms),
    Resv(ResvTerms),
    /// Of the Path, of the Resv, or of whatever there is.
    Release(Option<Kind>),
}

/// The termination that a signal is applied to.
#[derive(Default)]
pub(crate) struct Speaker<'a> {
    pub(crate) number: TerminationNumber,
    pub(crate) gate: Option<InterfaceId>,
    pub(crate) streams: Vec<(u16, &'a StreamSpec)>,
}

impl Speaker<'_> {
    /// The flow that has the session's address at either end; else the first of the right family.
    fn seat(&self, limit: Option<u16>, id: SessionId) -> Option<(Seat, &StreamSpec)> {
        let streams =
            self.streams.iter().filter(|(stream, _)| limit.is_none_or(|limit| limit == *stream));
        let mut flows = streams.flat_map(|&(stream, spec)| {
            [RTP, RTCP].map(|flow| (Seat { number: self.number, stream, flow }, spec))
        });
        let exact = flows.clone().find(|(seat, spec)| {
            let local = spec.local_address(seat.flow);
            local.is_some()
                && [local, spec.remote_addresses()[seat.flow]].contains(&Some(id.destination))
        });
        let fits = |local: std::net::SocketAddr| local.is_ipv6() == id.destination.is_ipv6();
        exact.or_else(|| {
            flows.find(|(_, spec)| self.gate.is_some() || spec.local_address(RTP).is_some_and(fits))
        })
    }
}

impl Model {
    /// The claim that a signal makes for a session that has none.
    fn new_claim(
        &self,
        speaker: &Speaker<'_>,
        stream: Option<u16>,
        (session, instruction): (Session, &Instruction),
        plane: &dyn MediaPlane,
    ) -> Result<Box<Claim>, Fault> {
        let (id, to) = (SessionId::from(session), session.destination);
        let seat = speaker.seat(stream, id);
        let on = |interface| self.realm_on(interface, to.is_ipv6()).map(|(realm, _)| realm);
        let (receives, realm) = match (self.realm_at(to), speaker.gate, instruction) {
            (Some(realm), ..) => (true, Some(realm)),
            (_, Some(interface), _) => (true, on(interface)),
            (.., Instruction::Path(_)) if speaker.number == ROOT => {
                (false, plane.interface_to(to.ip()).and_then(on))
            }
            (.., Instruction::Path(_)) => {
                let (_, spec) = seat.ok_or_else(|| {
                    fault!(
                        MISSING_LOCAL_OR_REMOTE,
                        "rsvp/path needs a Local of the session's address family"
                    )
                })?;
                (false, Some(spec.plan.realm))
            }
            _ => {
                return refuse!(
                    UNSUPPORTED_VALUE,
                    "the gateway neither receives nor sends a Path for {to}"
                );
            }
        };
        let Some((realm, way)) =
            realm.and_then(|realm| Some((realm, self.config.policy(realm).rsvp?)))
        else {
            return refuse!(CANNOT_GENERATE_SIGNAL, "no realm with RSVP leads to {to}");
        };
        if self.reservations.claims.len() >= self.config.rsvp.node.limits.states[1] as usize {
            return refuse!(INSUFFICIENT_RESOURCES, "rsvp.max_states sessions exist already");
        }
        let mut claim = Claim::new(receives.then_some(way), realm);
        claim.seat = receives.then(|| self.seat_at(id, realm)).flatten();
        claim.pinned = seat.map(|(seat, _)| seat).filter(|_| claim.seat.is_none());
        claim.entry_police = session.entry_police;
        Ok(claim)
    }

    /// `is_known`: an earlier signal of the same descriptor will have made the claim.
    pub(crate) fn check_instruction(
        &self,
        speaker: &Speaker<'_>,
        stream: Option<u16>,
        (session, instruction): (Session, &Instruction),
        is_known: bool,
        plane: &dyn MediaPlane,
    ) -> Result<(), Fault> {
        let to = session.destination;
        let new;
        let (id, claim) = match self.reservations.find(session.into()) {
            Some(found) => found,
            // A release may cross an expiry.
            None if matches!(instruction, Instruction::Release(_)) => return Ok(()),
            None => match self.new_claim(speaker, stream, (session, instruction), plane) {
                Err(_) if is_known => return Ok(()),
                made => {
                    new = made?;
                    (session.into(), &*new)
                }
            },
        };
        let owners = [claim.seat, claim.onward.and_then(|onward| onward.seat)]
            .map(|seat| seat.map(|seat| seat.number));
        if let Some(owner) = owners[0].and_then(|owner| self.termination(owner))
            && speaker.number != ROOT
            && !owners.contains(&Some(speaker.number))
        {
            return refuse!(CONFLICTING_VALUES, "the session for {to} belongs to {}", owner.name);
        }
        let rewrites = match instruction {
            Instruction::Path(terms) => {
                terms.adspec.is_some()
                    || terms.policy.is_some()
                    || terms.ttl.is_some()
                    || terms.refresh.is_some()
            }
            Instruction::Resv(terms) => {
                terms.policy.is_some() || terms.confirm || terms.refresh.is_some()
            }
            Instruction::Release(_) => false,
        };
        match (claim.way, instruction) {
            (Some(Way::Termination), Instruction::Path(_)) => {
                refuse!(
                    UNSUPPORTED_VALUE,
                    "the gateway is the receiver for {to}; answer with rsvp/resv"
                )
            }
            (Some(Way::Snooping), _) | (None, Instruction::Resv(_)) if rewrites => {
                refuse!(
                    UNSUPPORTED_PARAMETER,
                    "this message for {to} is not the gateway's own, so adspec, policy, dttl, confirm and time do not apply"
                )
            }
            (Some(Way::Termination | Way::Proxy), Instruction::Resv(terms))
                if claim.path_decision.is_none() && !is_known =>
            {
                let request = terms.request(self.reservations.node.paths(id));
                let demand = request
                    .map(|request| Demand::of(&request))
                    .or(Demand::of_flowspecs(&terms.flowspecs));
                let charge =
                    demand.map_or([None; 2], |demand| self.charge_for(claim, demand, None));
                self.ledger.check(claim.charge, charge, &self.config)
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn instruct(
        &mut self,
        now: Instant,
        (number, stream): (TerminationNumber, Option<u16>),
        (session, instruction): (Session, &Instruction),
        written: &ast::Signal,
        plane: &mut dyn MediaPlane,
    ) {
        let speaker = self.termination(number).map_or_else(Speaker::default, |one| Speaker {
            number,
            gate: one.gate,
            streams: one.streams.iter().map(|stream| (stream.id, &stream.spec)).collect(),
        });
        let id = self.reservations.find(session.into()).map_or(session.into(), |(id, _)| id);
        let named = speaker.seat(stream, id).map(|(seat, _)| seat);
        let subject = match instruction {
            Instruction::Path(_) => Subject::Path(id),
            Instruction::Resv(_) => Subject::Resv(id),
            Instruction::Release(kind) => {
                self.release(now, id, *kind, plane);
                return self.signal_ended(now, number, written, CompletionReason::TimeOut);
            }
        };
        let new = (!self.reservations.claims.contains_key(&id))
            .then(|| self.new_claim(&speaker, stream, (session, instruction), plane));
        let Some(mut claim) = self.reservations.claims.remove(&id).or(new.and_then(Result::ok))
        else {
            return;
        };
        self.revoke(now, &mut claim, subject, CompletionReason::IntBySigDescr);
        if claim.seat.is_none() {
            claim.pinned = named.or(claim.pinned);
        }
        let kind = match instruction {
            Instruction::Path(terms) => {
                let held = self
                    .reservations
                    .node
                    .paths(id)
                    .iter()
                    .map(|path| path.offer.tspec)
                    .reduce(larger);
                claim.resv_needs_decision &= terms.tspec.is_none();
                claim.unanswered = claim.way.is_none().then_some(now);
                claim.path_decision = Some(Box::new(Decision {
                    speaker: number,
                    limit: terms.tspec.or(held),
                    terms: terms.clone(),
                }));
                Kind::Path
            }
            Instruction::Resv(terms) => {
                let limit = Demand::of_flowspecs(&terms.flowspecs);
                claim.resv_decision =
                    Some(Box::new(Decision { speaker: number, limit, terms: terms.clone() }));
                (claim.resv_needs_decision, claim.wants_confirmation[1]) = (false, terms.confirm);
                Kind::Resv
            }
            Instruction::Release(_) => return,
        };
        self.watch_mut(number).map(|watch| watch.playing.insert(subject, written.clone()));
        self.settle(now, id, claim, Cause::Decided(kind), plane);
    }

    /// Ends the signal, if there is one, that a claim has for this subject.
    pub(super) fn revoke(
        &mut self,
        now: Instant,
        claim: &mut Claim,
        subject: Subject,
        reason: CompletionReason,
    ) {
        let speaker = match subject {
            Subject::Path(_) => claim.path_decision.take().map(|decision| decision.speaker),
            Subject::Resv(_) => claim.resv_decision.take().map(|decision| decision.speaker),
            Subject::Latch => None,
        };
        speaker.into_iter().for_each(|speaker| self.end_signal(now, speaker, subject, reason));
    }

    /// Stops a signal.
    pub(crate) fn withdraw(
        &mut self,
        now: Instant,
        subject: Subject,
        reason: CompletionReason,
        plane: &mut dyn MediaPlane,
    ) {
        let (id, kind) = match subject {
            Subject::Path(id) => (id, Kind::Path),
            Subject::Resv(id) => (id, Kind::Resv),
            Subject::Latch => return,
        };
        let Some(mut claim) = self.reservations.claims.remove(&id) else { return };
        self.revoke(now, &mut claim, subject, reason);
        if kind == Kind::Path {
            self.revoke(now, &mut claim, Subject::Resv(id), reason);
        }
        self.settle(now, id, claim, Cause::Decided(kind), plane);
    }

    /// The controller's no. It also takes back an earlier yes.
    fn release(
        &mut self,
        now: Instant,
        id: SessionId,
        kind: Option<Kind>,
        plane: &mut dyn MediaPlane,
    ) {
        let Some(claim) = self.reservations.claims.get_mut(&id) else { return };
        let answers_itself = claim.terminates() && claim.resv_decision.is_some();
        let whole = kind.map_or(!answers_itself, |kind| kind == Kind::Path);
        // A receiver that is waiting hears why, before its Path goes.
        if !whole || matches!(claim.resv, Standing::Asked(_)) {
            claim.resv_needs_decision = true;
            self.withdraw(now, Subject::Resv(id), CompletionReason::IntBySigDescr, plane);
        }
        if whole && let Some(claim) = self.reservations.claims.get_mut(&id) {
            claim.path = Standing::Refused(Problem::POLICY);
            self.withdraw(now, Subject::Path(id), CompletionReason::IntBySigDescr, plane);
        }
    }
}

fn larger(a: TokenBucket, b: TokenBucket) -> TokenBucket {
    TokenBucket {
        rate: a.rate.max(b.rate),
        depth: a.depth.max(b.depth),
        peak_rate: a.peak_rate.max(b.peak_rate),
        ..a
    }
}
