//! The Resv of a reservation: admission control, and the effect of what is admitted.
//!
//! A Resv is admitted if a cached decision covers it, the stream's policer would let it through, and
//! the realms have the bandwidth. It is then charged to those realms, sent upstream, and given to
//! its termination as a [`Grant`], which narrows the policer and sets the DSCP.

use std::net::SocketAddr;

use tidegate_h248::ast::CompletionReason::OtherReason;
use tidegate_rsvp::*;
use tidegate_shared::Direction;

use super::RsvpControl;
use super::demand::{Demand, clamped};
use super::flow::{Downstream, Reservation};
use super::place::policed_flow;
use super::status::{Assessment, RequestStatus, Trigger};
use crate::ids::{FlowId, Rtp};
use crate::model::{BandwidthCharge, Grant, Model, RealmRate};
use crate::package::Occurrence;

impl Reservation {
    /// Checks that the cached decisions allow a request.
    fn covers(&self, request: &Request, announced: &[OutgoingPath]) -> Result<(), ErrorCause> {
        let limit = match (&self.resv_decision, &self.path_decision) {
            (Some(decision), _) => {
                let signal = &decision.parameters;
                // After translation, a request names the gateway and the signal may name the real sender.
                let names_translated = self.is_translated()
                    && self.passing.iter().any(|offer| signal.senders.contains(&offer.sender));
                let is_named =
                    |sender: &SocketAddr| signal.senders.contains(sender) || names_translated;
                if signal.style.is_some_and(|style| style != request.style)
                    || !(signal.senders.is_empty()
                        || request.flows.iter().all(|(sender, _)| is_named(sender)))
                {
                    return Err(ErrorCause::POLICY);
                }
                decision.limit
            }
            _ if self.resv_needs_decision => None,
            (_, Some(_)) if self.is_sender() => {
                announced.first().map(|own| Demand::of_tspec(own.offer.tspec))
            }
            (_, decision) => decision
                .as_ref()
                .and_then(|decision| decision.parameters.tspec)
                .map(Demand::of_tspec),
        };
        match limit {
            Some(limit) if Demand::of(request).is_within(limit) => Ok(()),
            Some(_) => Err(ErrorCause::NO_BANDWIDTH),
            None => Err(ErrorCause::POLICY),
        }
    }

    /// What a demand takes of the realms' bandwidth, beyond what the call has been admitted with.
    pub(super) fn charge_for(
        &self,
        demand: Demand,
        downstream: Option<Downstream>,
        model: &Model,
    ) -> BandwidthCharge {
        let beyond = |realm, flow: Option<FlowId>, direction: Direction| {
            let spec =
                flow.filter(|flow| flow.kind == Rtp).and_then(|flow| model.contexts.spec(flow));
            let of_call = spec.and_then(|spec| spec.charge()[direction]).map_or(0, |own| own.rate);
            RealmRate { realm, rate: u64::from(demand.reserved).saturating_sub(of_call) }
        };
        BandwidthCharge {
            incoming: self.mode.map(|_| beyond(self.realm, self.flow, Direction::Incoming)),
            outgoing: downstream.map(|own| beyond(own.realm, own.flow, Direction::Outgoing)),
        }
    }
}

impl RsvpControl<'_> {
    /// Gives the grant for the reservation's stream.
    pub(super) fn settle_resv(
        &mut self,
        id: SessionId,
        reservation: &mut Reservation,
        trigger: Trigger,
        announced: &[OutgoingPath],
    ) -> Option<Grant> {
        let (wanted, is_own) =
            (self.wanted_resv(id, reservation, announced), reservation.is_receiver());
        let assessment = wanted
            .as_ref()
            .map_or(Assessment::Settled, |request| self.assess(reservation, request, announced));
        let (before, hold_until) = (reservation.resv, self.hold_until(reservation));
        let error = reservation.resv.update(self.now, Kind::Resv, assessment, trigger, hold_until);

        let had_one = reservation.admitted.is_some();
        reservation.admitted = match (assessment, reservation.admitted.take(), &wanted) {
            (Assessment::Settled, ..) | (.., None) => wanted.clone().map(Box::new),
            // RFC 2205 section 3.1.8: the earlier reservation stays, as far as it is still wanted
            // and allowed.
            (_, old, Some(new)) => old
                .map(|mut old| {
                    old.flows.retain(|(sender, _)| new.flows.iter().any(|(own, _)| own == sender));
                    old
                })
                .filter(|old| {
                    !old.flows.is_empty() && (is_own || reservation.covers(old, announced).is_ok())
                }),
        };
        let demand = reservation.admitted.as_deref().map(Demand::of);
        let charge =
            demand.map(|demand| reservation.charge_for(demand, reservation.downstream, self.model));
        let ledger = &mut self.model.resources.bandwidth;
        ledger.remove(std::mem::replace(&mut reservation.charge, charge.unwrap_or_default()));
        ledger.add(reservation.charge);

        match (error, reservation.downstream, &wanted) {
            (Some(problem), Some(downstream), _) => {
                let refusal = (problem, demand.is_some());
                self.table.node.refuse_resv(
                    self.now,
                    downstream.session,
                    refusal,
                    trigger.is_refresh(),
                );
            }
            (Some(problem), None, Some(request)) if before != reservation.resv => {
                self.report_own_failure(id, reservation, request, problem)
            }
            // A Path that has grown can make a standing Resv come to more than was decided.
            (None, Some(downstream), Some(request))
                if before == RequestStatus::None
                    && reservation.resv != before
                    && !matches!(trigger, Trigger::Received(Kind::Resv, _)) =>
            {
                let message = &request.message(downstream.session, |_| true);
                let changed =
                    Occurrence::Rsvp { message, effect: Effect::Changed, is_decided: false };
                self.report(reservation.flow_for(Kind::Resv), &changed);
            }
            _ => {}
        }
        self.send_upstream(id, reservation, assessment == Assessment::Settled);
        // The receiver has gone, and its successor needs a decision of its own.
        if had_one && wanted.is_none() && !is_own {
            self.revoke(id, reservation, Kind::Resv, OtherReason);
        }
        let (flow, demand) = (reservation.flow?, demand?);
        Some(Grant {
            session: id,
            stream: flow.stream,
            flow: flow.kind,
            direction: if reservation.is_sender() {
                Direction::Outgoing
            } else {
                Direction::Incoming
            },
            policer: demand.policer(),
            dscp: demand.dscp(&self.model.config.rsvp),
        })
    }

    /// The Resv that is asked for now: that of the next hop, or the gateway's own.
    fn wanted_resv(
        &self,
        id: SessionId,
        reservation: &mut Reservation,
        announced: &[OutgoingPath],
    ) -> Option<Request> {
        let (node, is_own) = (&self.table.node, reservation.is_receiver());
        let tspec = |sender| {
            announced.iter().find(|one| one.offer.sender == sender).map(|one| one.offer.tspec)
        };
        let request = match (reservation.downstream, reservation.resv_decision.as_mut()) {
            (Some(downstream), _) => clamped(&node.resv(downstream.session)?.request, tspec),
            (_, Some(own)) if is_own => {
                let request = own.parameters.request(node.paths(id))?;
                own.parameters.fix(&request);
                request
            }
            _ => return None,
        };
        // A decision without an amount allows the first amount that it meets.
        if let Some(decision) = &mut reservation.resv_decision {
            decision.limit.get_or_insert(Demand::of(&request));
        }
        Some(request)
    }

    fn assess(
        &self,
        reservation: &Reservation,
        request: &Request,
        announced: &[OutgoingPath],
    ) -> Assessment {
        let (model, demand) = (&*self.model, Demand::of(request));
        if !reservation.is_receiver() {
            if let Err(problem) = reservation.covers(request, announced) {
                return Assessment::Uncovered(problem);
            }
            let flow = policed_flow(reservation, model);
            let policer =
                flow.and_then(|flow| Some(model.contexts.spec(flow)?.plan.policer[flow.kind]));
            let bucket = policer.and_then(|policer| policer.sustained.or(policer.peak));
            // The policer would not let the promised rate through.
            if bucket.is_some_and(|bucket| demand.rate > bucket.rate) {
                return Assessment::Impossible(ErrorCause::NO_BANDWIDTH);
            }
        }
        let charge = reservation.charge_for(demand, reservation.downstream, model);
        match model.resources.bandwidth.check(reservation.charge, charge, &model.config) {
            Ok(()) => Assessment::Settled,
            Err(_) => Assessment::Impossible(ErrorCause::NO_BANDWIDTH),
        }
    }

    /// The gateway's own Resv does not fit. Its controller hears that as it would from upstream.
    fn report_own_failure(
        &mut self,
        id: SessionId,
        reservation: &Reservation,
        request: &Request,
        problem: ErrorCause,
    ) {
        let node =
            self.table.node.paths(id).first().map_or(id.destination.ip(), |path| path.at.address);
        let message = &Message {
            error: Some(ErrorSpec { node, problem, in_place: reservation.admitted.is_some() }),
            style: Some(request.style),
            flows: request.descriptors(|_| true),
            ..Message::new(Kind::ResvErr, 0, id.into())
        };
        self.report(
            reservation.flow,
            &Occurrence::Rsvp { message, effect: Effect::Reported, is_decided: true },
        );
    }

    /// Sends the admitted Resv upstream; or confirms it, where the gateway is the sender. A ResvConf
    /// is asked for or sent only if what is admitted `is_current`, and not an earlier request.
    fn send_upstream(&mut self, id: SessionId, reservation: &mut Reservation, is_current: bool) {
        let node = &mut self.table.node;
        let confirms = is_current && reservation.admitted.is_some();
        let for_receiver = confirms && std::mem::take(&mut reservation.receiver_wants_confirmation);
        let for_controller =
            confirms && std::mem::take(&mut reservation.controller_wants_confirmation);
        let receiver = reservation.receiver.filter(|_| for_receiver);
        if reservation.is_sender() {
            if let Some(receiver) = receiver {
                node.confirm_resv(id, receiver);
            }
            return;
        } else if reservation.is_snooped() {
            return;
        }
        let signal = reservation.resv_decision.as_ref().map(|decision| &decision.parameters);
        let is_translated = reservation.is_translated();
        let booking = reservation.admitted.as_deref().cloned().map(|mut request| {
            if let Some(&(_, flowspec)) = request.flows.first().filter(|_| is_translated) {
                let newest = reservation.passing.last();
                request.flows = Vec::from_iter(newest.map(|offer| (offer.sender, flowspec)));
            }
            request.policy =
                signal.and_then(|signal| signal.policy.clone()).unwrap_or(request.policy);
            let refresh = signal.and_then(|signal| signal.refresh);
            OutgoingResv { request, refresh: refresh.unwrap_or(self.model.config.rsvp.refresh) }
        });
        let own = node.paths(id).first().map(|path| path.at.address);
        let confirm = match receiver {
            Some(receiver) if !is_translated => Some(receiver),
            _ => own.filter(|_| for_controller || receiver.is_some()),
        };
        node.book(self.now, id, booking, confirm);
    }

    /// Takes a session's grant from the stream that had it and gives it to the new one, and publishes
    /// the rules that change.
    pub(super) fn enforce(
        &mut self,
        id: SessionId,
        old: Option<FlowId>,
        new: Option<(FlowId, Grant)>,
    ) {
        for FlowId { termination: number, .. } in old.into_iter().chain(new.map(|(flow, _)| flow)) {
            let Some(termination) = self.model.contexts.termination_mut(number) else { continue };
            let wanted = new.filter(|(flow, _)| flow.termination == number).map(|(_, grant)| grant);
            if termination.grants.iter().find(|grant| grant.session == id) != wanted.as_ref() {
                termination.grants.retain(|grant| grant.session != id);
                termination.grants.extend(wanted);
                self.model.republish(self.now, number, self.plane);
            }
        }
    }
}
