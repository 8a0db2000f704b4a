//! Admission control, and the effect of a reservation on the flow rules.

use std::net::SocketAddr;
use std::time::Instant;

use tidegate_h248::ast::CompletionReason::OtherReason;
use tidegate_rsvp::*;
use tidegate_shared::{Direction, MediaPlane};

use super::claim::{Claim, Onward, Standing};
use super::demand::{Demand, clamped};
use super::reconcile::{Cause, Finding};
use super::{Grant, Way};
use crate::model::{Charge, Model, RTP, Seat, Subject};
use crate::package::Occurrence;

impl Claim {
    /// Whether the cached decisions allow a request. The error is for when they do not.
    fn covers(&self, request: &Request, announced: &[Announcement]) -> Result<(), Problem> {
        let limit = match (&self.resv_decision, &self.path_decision) {
            (Some(decision), _) => {
                let (terms, passing) = (&decision.terms, &self.passing);
                let is_named = |sender: &SocketAddr| {
                    terms.senders.contains(sender)
                        || passing.iter().any(|offer| {
                            terms.senders.contains(&offer.sender)
                                && self.onward.is_some_and(|onward| onward.sender.is_some())
                        })
                };
                if terms.style.is_some_and(|style| style != request.style)
                    || !(terms.senders.is_empty()
                        || request.flows.iter().all(|(sender, _)| is_named(sender)))
                {
                    return Err(Problem::POLICY);
                }
                decision.limit
            }
            _ if self.resv_needs_decision => None,
            (_, Some(_)) if self.way.is_none() => {
                announced.first().map(|own| Demand::of_tspec(own.offer.tspec))
            }
            (_, decision) => {
                decision.as_ref().and_then(|decision| decision.terms.tspec).map(Demand::of_tspec)
            }
        };
        match limit {
            Some(limit) if Demand::of(request).is_within(limit) => Ok(()),
            Some(_) => Err(Problem::NO_BANDWIDTH),
            None => Err(Problem::POLICY),
        }
    }
}

impl Model {
    pub(super) fn charge_for(
        &self,
        claim: &Claim,
        demand: Demand,
        onward: Option<Onward>,
    ) -> Charge {
        // What the call has been admitted with is not counted twice.
        let beyond = |seat: Option<Seat>, direction: usize| {
            let own = seat
                .filter(|seat| seat.flow == RTP)
                .and_then(|seat| self.spec(seat)?.charge()[direction]);
            u64::from(demand.reserved).saturating_sub(own.map_or(0, |(_, rate)| rate))
        };
        [
            claim.way.map(|_| (claim.realm, beyond(claim.seat, 0))),
            onward.map(|onward| (onward.realm, beyond(onward.seat, 1))),
        ]
    }

    /// Gives the grant for the claim's stream.
    pub(super) fn settle_resv(
        &mut self,
        now: Instant,
        id: SessionId,
        claim: &mut Claim,
        cause: Cause,
        announced: &[Announcement],
    ) -> Option<Grant> {
        let (node, is_own) = (&self.reservations.node, claim.terminates());
        let tspec = |sender| {
            announced.iter().find(|one| one.offer.sender == sender).map(|one| one.offer.tspec)
        };
        let wanted = match (claim.onward, claim.resv_decision.as_mut()) {
            (Some(onward), _) => {
                node.resv(onward.session).map(|resv| clamped(&resv.request, tspec))
            }
            (_, Some(own)) if is_own => {
                own.terms.request(node.paths(id)).inspect(|request| own.terms.fix(request))
            }
            _ => None,
        };
        // A yes without an amount is a yes to the first amount that it meets.
        if let Some((decision, request)) = claim.resv_decision.as_mut().zip(wanted.as_ref()) {
            decision.limit.get_or_insert(Demand::of(request));
        }
        let finding = wanted.as_ref().map_or(Finding::Settled, |request| {
            self.judge(
                claim,
                Demand::of(request),
                if is_own { Ok(()) } else { claim.covers(request, announced) },
            )
        });
        let was = claim.resv;
        let error = claim.resv.update(finding, (Kind::Resv, cause), now, self.patience(claim));

        let had_one = claim.admitted.is_some();
        claim.admitted = match (finding, claim.admitted.take(), &wanted) {
            (Finding::Settled, ..) | (.., None) => wanted.clone().map(Box::new),
            // Section 3.1.8 of RFC 2205: the earlier reservation stays, as far as it is still wanted and allowed.
            (_, old, Some(new)) => old
                .map(|mut old| {
                    old.flows.retain(|(sender, _)| new.flows.iter().any(|flow| flow.0 == *sender));
                    old
                })
                .filter(|old| {
                    !old.flows.is_empty() && (is_own || claim.covers(old, announced).is_ok())
                }),
        };
        let demand = claim.admitted.as_deref().map(Demand::of);
        let charge =
            demand.map_or([None; 2], |demand| self.charge_for(claim, demand, claim.onward));
        self.ledger.replace(&mut claim.charge, charge);

        match (error, claim.onward, &wanted) {
            (Some(problem), Some(onward), _) => self.reservations.node.refuse_resv(
                now,
                onward.session,
                (problem, demand.is_some()),
                matches!(cause, Cause::Heard(_, Effect::Refreshed)),
            ),
            (Some(problem), None, Some(request)) if was != claim.resv => {
                self.report_own_failure(now, id, claim, request, problem)
            }
            // A Path that has grown can make a standing Resv come to more than was decided.
            (None, Some(onward), Some(request))
                if was == Standing::None
                    && claim.resv != was
                    && !matches!(cause, Cause::Heard(Kind::Resv, _)) =>
            {
                let message = &request.message(onward.session, |_| true);
                self.report(
                    now,
                    claim.seat_for(Kind::Resv),
                    &Occurrence::Rsvp { message, effect: Effect::Changed, is_decided: false },
                );
            }
            _ => {}
        }
        self.book(now, id, claim, finding == Finding::Settled);
        // The receiver has gone, and its successor needs a decision of its own.
        if had_one && wanted.is_none() && !is_own {
            self.revoke(now, claim, Subject::Resv(id), OtherReason);
        }
        let (seat, demand) = claim.seat.zip(demand)?;
        Some(Grant {
            session: id,
            stream: seat.stream,
            flow: seat.flow,
            direction: if claim.way.is_some() { Direction::Incoming } else { Direction::Outgoing },
            policer: demand.policer(),
            dscp: demand.dscp(&self.config.rsvp),
        })
    }

    fn judge(&self, claim: &Claim, demand: Demand, covered: Result<(), Problem>) -> Finding {
        let policer = self
            .policing_seat(claim)
            .and_then(|seat| Some(self.spec(seat)?.plan.policer[seat.flow]));
        let allowed = policer
            .and_then(|policer| policer.sustained.or(policer.peak))
            .map_or(u32::MAX, |bucket| bucket.rate);
        let charge = self.charge_for(claim, demand, claim.onward);
        match covered {
            Err(problem) => Finding::Uncovered(problem),
            // The policer would not let the promised rate through.
            _ if demand.rate > allowed && !claim.terminates() => {
                Finding::Impossible(Problem::NO_BANDWIDTH)
            }
            _ if self.ledger.check(claim.charge, charge, &self.config).is_err() => {
                Finding::Impossible(Problem::NO_BANDWIDTH)
            }
            _ => Finding::Settled,
        }
    }

    /// The gateway's own Resv does not fit. Its controller hears that as it would from upstream.
    fn report_own_failure(
        &mut self,
        now: Instant,
        id: SessionId,
        claim: &Claim,
        request: &Request,
        problem: Problem,
    ) {
        let node = self
            .reservations
            .node
            .paths(id)
            .first()
            .map_or(id.destination.ip(), |path| path.at.address);
        let message = Message {
            error: Some(ErrorSpec { node, problem, in_place: claim.admitted.is_some() }),
            style: Some(request.style),
            flows: request.descriptors(|_| true),
            ..Message::new(Kind::ResvErr, 0, id.into())
        };
        self.report(
            now,
            claim.seat,
            &Occurrence::Rsvp { message: &message, effect: Effect::Reported, is_decided: true },
        );
    }

    /// Sends the admitted reservation upstream; or confirms it, where the gateway is the sender.
    fn book(&mut self, now: Instant, id: SessionId, claim: &mut Claim, is_current: bool) {
        let node = &mut self.reservations.node;
        let confirms = is_current && claim.admitted.is_some();
        let [for_receiver, for_controller] =
            if confirms { std::mem::take(&mut claim.wants_confirmation) } else { [false; 2] };
        let receiver = claim.receiver.filter(|_| for_receiver);
        let terms = claim.resv_decision.as_ref().map(|decision| &decision.terms);
        match claim.way {
            None => {
                return receiver.into_iter().for_each(|receiver| node.confirm_resv(id, receiver));
            }
            Some(Way::Snooping) => return,
            _ => {}
        }
        let is_translated = claim.onward.is_some_and(|onward| onward.sender.is_some());
        let booking = claim.admitted.as_deref().cloned().map(|mut request| {
            if let Some(&(_, flowspec)) = request.flows.first().filter(|_| is_translated) {
                request.flows = claim
                    .passing
                    .last()
                    .map(|offer| (offer.sender, flowspec))
                    .into_iter()
                    .collect();
            }
            request.policy = terms.and_then(|terms| terms.policy.clone()).unwrap_or(request.policy);
            Booking {
                request,
                refresh: terms.and_then(|terms| terms.refresh).unwrap_or(self.config.rsvp.refresh),
            }
        });
        let own = node.paths(id).first().map(|path| path.at.address);
        let confirm = match receiver {
            Some(receiver) if !is_translated => Some(receiver),
            _ => own.filter(|_| for_controller || receiver.is_some()),
        };
        node.book(now, id, booking, confirm);
    }

    /// Moves a claim's grant, and publishes the rules that change.
    pub(super) fn enforce(
        &mut self,
        now: Instant,
        id: SessionId,
        old: Option<Seat>,
        new: Option<(Seat, Grant)>,
        plane: &mut dyn MediaPlane,
    ) {
        for seat in old.into_iter().chain(new.map(|(seat, _)| seat)) {
            let Some(termination) = self.termination_mut(seat.number) else { continue };
            let wanted = new.filter(|(own, _)| own.number == seat.number).map(|(_, grant)| grant);
            if termination.grants.iter().find(|grant| grant.session == id) != wanted.as_ref() {
                termination.grants.retain(|grant| grant.session != id);
                termination.grants.extend(wanted);
                self.republish(now, seat.number, plane);
            }
        }
    }
}
