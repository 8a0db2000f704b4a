//! The Path of a reservation: which senders are passed on, which are refused, and what is sent
//! downstream in their name or in the gateway's own.
//!
//! It changes the reservation in hand and tells the RSVP node. It only reads the model.

use tidegate_rsvp::*;

use super::RsvpControl;
use super::demand::is_within;
use super::flow::{Downstream, Reservation};
use super::place::policed_flow;
use super::status::{Assessment, RequestStatus, Trigger};

/// For a Path that the gateway sends with neither `stspec` nor `tman`: G.711 at 20 ms, with room.
const VOICE: TokenBucket = TokenBucket {
    rate: 12_000.0,
    depth: 1500.0,
    peak_rate: f32::INFINITY,
    minimum_policed_unit: 40,
    maximum_packet_size: 1500,
};
/// The TTL of the gateway's own Path, which has to be that of its media.
const DATA_TTL: u8 = 64;

impl RsvpControl<'_> {
    /// Gives the Paths that are sent downstream.
    pub(super) fn settle_path(
        &mut self,
        id: SessionId,
        reservation: &mut Reservation,
        trigger: Trigger,
    ) -> Vec<OutgoingPath> {
        let (now, hold_until) = (self.now, self.hold_until(reservation));
        let (paths, decision) = (self.table.node.paths(id), reservation.path_decision.as_deref());
        let is_covered = |offer: &Offer| {
            decision.is_some_and(|decision| {
                decision.limit.is_none_or(|limit| is_within(&offer.tspec, &limit))
            })
        };
        let can_pass = |offer: &Offer| is_covered(offer) && reservation.downstream.is_some();
        // `None` leaves the status as it is.
        let assessment = if paths.iter().all(|path| can_pass(&path.offer)) {
            Some(Assessment::Settled)
        } else if !reservation.is_receiver() && trigger != Trigger::Decided(Kind::Resv) {
            // The call may yet get its Remote, so an allowed Path with nowhere to go waits its time.
            let is_waiting = matches!(reservation.path, RequestStatus::Asked(Some(until)) if until > now)
                && paths.iter().all(|path| is_covered(&path.offer));
            (!is_waiting).then_some(Assessment::Uncovered(ErrorCause::POLICY))
        } else if reservation.path.is_refused()
            && reservation.resv_decision.is_none()
            && trigger != Trigger::Received(Kind::Path, Effect::Changed)
        {
            // The receiver's refusal stands until the Path changes, or a Resv is signalled.
            Some(Assessment::Impossible(ErrorCause::POLICY))
        } else {
            reservation.is_receiver().then_some(Assessment::Settled)
        };
        let error = assessment.and_then(|assessment| {
            reservation.path.update(now, Kind::Path, assessment, trigger, hold_until)
        });

        let passes_all = reservation.is_snooped() && !reservation.path.is_refused();
        reservation.passing.retain(|old| {
            is_covered(old) && paths.iter().any(|path| path.offer.sender == old.sender)
        });
        for PathState { offer, .. } in
            paths.iter().filter(|path| passes_all || is_covered(&path.offer))
        {
            if !reservation.passing.contains(offer) {
                reservation.passing.retain(|old| old.sender != offer.sender);
                reservation.passing.push(offer.clone());
            }
        }
        if let Some(problem) = error {
            self.table.node.refuse_paths(
                now,
                id,
                |offer| !can_pass(offer),
                problem,
                trigger.is_refresh(),
            );
        }
        let Some(downstream) = reservation.downstream else { return Vec::new() };
        let announced = if reservation.is_sender() {
            Vec::from_iter(self.own_path(reservation, downstream))
        } else {
            self.forwarded_paths(id, reservation, downstream)
        };
        self.table.node.announce(now, downstream.session, &announced);
        announced
    }

    /// The Path that the controller has told the gateway to send. Without `stspec`, it offers what
    /// the flow's policer lets through.
    fn own_path(&self, reservation: &Reservation, downstream: Downstream) -> Option<OutgoingPath> {
        let (decision, sender) = (reservation.path_decision.as_ref()?, downstream.sender?);
        let flows = policed_flow(reservation, self.model).into_iter().chain(reservation.flow);
        let policed = flows
            .filter_map(|flow| self.model.contexts.spec(flow)?.plan.policer[flow.kind].sustained)
            .find(|bucket| bucket.rate > 0);
        let implied = policed.map_or(VOICE, |bucket| TokenBucket {
            rate: bucket.rate as f32,
            depth: bucket.depth as f32,
            ..VOICE
        });
        let tspec = decision.parameters.tspec.unwrap_or(implied);
        let offer =
            Offer { sender, tspec, adspec: None, policy: Vec::new(), passed_on: Vec::new() };
        Some(self.announcement(reservation, downstream, offer, DATA_TTL))
    }

    fn forwarded_paths(
        &self,
        id: SessionId,
        reservation: &Reservation,
        downstream: Downstream,
    ) -> Vec<OutgoingPath> {
        let bandwidth =
            self.model.config.policy(downstream.realm).bandwidth.map(|bandwidth| bandwidth as f32);
        let forward = |offer: &Offer| {
            let path =
                self.table.node.paths(id).iter().find(|path| path.offer.sender == offer.sender)?;
            let mut offer = offer.clone();
            if let Some(adspec) = &mut offer.adspec {
                adspec.add_hop(bandwidth, path.crossed_plain_router);
            }
            (path.ttl > 1).then(|| self.announcement(reservation, downstream, offer, path.ttl - 1))
        };
        // Translated senders all become one, and the newest stands for them.
        let senders = if reservation.is_translated() { 1 } else { usize::MAX };
        reservation.passing.iter().rev().filter_map(forward).take(senders).collect()
    }

    /// An offer as it is sent downstream, with whatever the controller's signal has replaced in it.
    fn announcement(
        &self,
        reservation: &Reservation,
        downstream: Downstream,
        offer: Offer,
        ttl: u8,
    ) -> OutgoingPath {
        let signal = reservation.path_decision.as_ref().map(|decision| &decision.parameters);
        let refresh =
            signal.and_then(|signal| signal.refresh).unwrap_or(self.model.config.rsvp.refresh);
        OutgoingPath {
            offer: Offer {
                sender: downstream.sender.unwrap_or(offer.sender),
                adspec: signal.and_then(|signal| signal.adspec.clone()).or(offer.adspec),
                policy: signal.and_then(|signal| signal.policy.clone()).unwrap_or(offer.policy),
                ..offer
            },
            at: downstream.at,
            ttl: signal.and_then(|signal| signal.ttl).unwrap_or(ttl),
            entry_police: reservation.is_sender() && reservation.entry_police,
            refresh: (!reservation.is_snooped()).then_some(refresh),
        }
    }
}
