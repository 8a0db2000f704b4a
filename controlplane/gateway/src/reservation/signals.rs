//! The controller's RSVP signals (H.248.65 clause 6.6.2), which are its decisions about a session.
//!
//! A signal is checked before its command changes anything, and applied afterwards. Applying it
//! cannot fail: it records the decision, and reconciles.

use std::net::SocketAddr;

use tidegate_h248::ast::{self, CompletionReason};
use tidegate_rsvp::{ErrorCause, Kind, Session, SessionId, TokenBucket};
use tidegate_shared::{InterfaceId, MediaPlane};

use super::demand::Demand;
use super::flow::{Decision, Reservation};
use super::place::{realm_at, realm_on};
use super::status::{RequestStatus, Trigger};
use super::{Reservations, RsvpControl};
use crate::config::RsvpMode;
use crate::fault::{Fault, fault, refuse};
use crate::ids::{FlowId, FlowKind, ROOT, Rtp, TerminationNumber};
use crate::model::{Model, SignalKey, StreamSpec, Termination};
use crate::package::RsvpSignal;

/// An RSVP signal, with the session and the stream that it names.
#[derive(Clone, Copy)]
pub(crate) struct SignalRequest<'a> {
    pub(crate) session: Session,
    pub(crate) stream: Option<u16>,
    pub(crate) signal: &'a RsvpSignal,
}

/// The termination that a signal is applied to, as its command will leave it. The default is ROOT.
#[derive(Default)]
pub(crate) struct SignalTarget<'a> {
    pub(crate) number: TerminationNumber,
    pub(crate) gate: Option<InterfaceId>,
    /// By StreamID.
    pub(crate) streams: Vec<(u16, &'a StreamSpec)>,
}

impl<'a> SignalTarget<'a> {
    fn of(termination: &'a Termination) -> Self {
        let streams = termination.streams.iter().map(|stream| (stream.id, &stream.spec)).collect();
        Self { number: termination.number, gate: termination.gate, streams }
    }

    /// The flow that has the session's address at either end, or else the first of its address
    /// family. With `only`, no other stream is looked at.
    fn flow(&self, only: Option<u16>, id: SessionId) -> Option<(FlowId, &StreamSpec)> {
        let streams =
            self.streams.iter().filter(|(stream, _)| only.is_none_or(|only| only == *stream));
        let mut flows = streams.flat_map(|&(stream, spec)| {
            FlowKind::BOTH.map(|kind| (FlowId { termination: self.number, stream, kind }, spec))
        });
        let exact = flows.clone().find(|(flow, spec)| {
            let local = spec.local_address(flow.kind);
            local.is_some()
                && [local, spec.remote_addresses()[flow.kind]].contains(&Some(id.destination))
        });
        let fits = |local: SocketAddr| local.is_ipv6() == id.destination.is_ipv6();
        exact.or_else(|| {
            flows.find(|(_, spec)| self.gate.is_some() || spec.local_address(Rtp).is_some_and(fits))
        })
    }
}

/// Whether a signal has parameters that change a message which the gateway sends.
fn rewrites_message(signal: &RsvpSignal) -> bool {
    match signal {
        RsvpSignal::Path(path) => {
            path.adspec.is_some()
                || path.policy.is_some()
                || path.ttl.is_some()
                || path.refresh.is_some()
        }
        RsvpSignal::Resv(resv) => resv.policy.is_some() || resv.confirm || resv.refresh.is_some(),
        RsvpSignal::Release(_) => false,
    }
}

impl Reservations {
    /// The reservation that a signal makes for a session that has none.
    fn new_reservation(
        &self,
        target: &SignalTarget<'_>,
        request: SignalRequest<'_>,
        model: &Model,
        plane: &dyn MediaPlane,
    ) -> Result<Box<Reservation>, Fault> {
        let (id, to) = (SessionId::from(request.session), request.session.destination);
        let named = target.flow(request.stream, id);
        let on = |interface| realm_on(interface, to.is_ipv6(), model).map(|(realm, _)| realm);
        let (receives, realm) = match (realm_at(to, &model.config), target.gate, request.signal) {
            (Some(realm), ..) => (true, Some(realm)),
            (_, Some(interface), _) => (true, on(interface)),
            (.., RsvpSignal::Path(_)) if target.number == ROOT => {
                (false, plane.interface_to(to.ip()).and_then(on))
            }
            (.., RsvpSignal::Path(_)) => {
                let (_, spec) = named.ok_or_else(|| {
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
        let Some((realm, mode)) =
            realm.and_then(|realm| Some((realm, model.config.policy(realm).rsvp?)))
        else {
            return refuse!(CANNOT_GENERATE_SIGNAL, "no realm with RSVP leads to {to}");
        };
        let [_per_neighbour, in_all] = model.config.rsvp.node.limits.states;
        if self.len() >= in_all as usize {
            return refuse!(INSUFFICIENT_RESOURCES, "rsvp.max_states sessions exist already");
        }
        let mut reservation = Reservation::new(receives.then_some(mode), realm);
        reservation.flow = receives.then(|| self.flow_at(id, realm, model)).flatten();
        reservation.pinned = named.map(|(flow, _)| flow).filter(|_| reservation.flow.is_none());
        reservation.entry_police = request.session.entry_police;
        Ok(reservation)
    }

    /// Checks that a signal can be applied. With `follows_another`, an earlier signal in the same
    /// descriptor will have made the reservation by then.
    pub(crate) fn check_signal(
        &self,
        target: &SignalTarget<'_>,
        request: SignalRequest<'_>,
        follows_another: bool,
        model: &Model,
        plane: &dyn MediaPlane,
    ) -> Result<(), Fault> {
        let (SignalRequest { session, signal, .. }, to) = (request, request.session.destination);
        let new;
        let (id, reservation) = match self.find(session.into()) {
            Some(found) => found,
            // A release may cross the session's expiry.
            None if matches!(signal, RsvpSignal::Release(_)) => return Ok(()),
            None => match self.new_reservation(target, request, model, plane) {
                Err(_) if follows_another => return Ok(()),
                made => {
                    new = made?;
                    (session.into(), &*new)
                }
            },
        };
        if let Some(owner) =
            reservation.flow.and_then(|flow| model.contexts.termination(flow.termination))
            && target.number != ROOT
            && !reservation.terminations().any(|number| number == target.number)
        {
            return refuse!(CONFLICTING_VALUES, "the session for {to} belongs to {}", owner.name);
        }
        match (reservation.mode, signal) {
            (Some(RsvpMode::Termination), RsvpSignal::Path(_)) => {
                refuse!(
                    UNSUPPORTED_VALUE,
                    "the gateway is the receiver for {to}; answer with rsvp/resv"
                )
            }
            (Some(RsvpMode::Snooping), _) | (None, RsvpSignal::Resv(_))
                if rewrites_message(signal) =>
            {
                refuse!(
                    UNSUPPORTED_PARAMETER,
                    "this message for {to} is not the gateway's own, so adspec, policy, dttl, confirm and time do not apply"
                )
            }
            (Some(RsvpMode::Termination | RsvpMode::Proxy), RsvpSignal::Resv(resv))
                if reservation.path_decision.is_none() && !follows_another =>
            {
                let demand = resv.request(self.node.paths(id)).map(|request| Demand::of(&request));
                let demand = demand.or(Demand::of_flowspecs(&resv.flowspecs));
                let charge = demand.map(|demand| reservation.charge_for(demand, None, model));
                model.resources.bandwidth.check(
                    reservation.charge,
                    charge.unwrap_or_default(),
                    &model.config,
                )
            }
            _ => Ok(()),
        }
    }
}

impl RsvpControl<'_> {
    /// Applies a signal that has been checked. `written` is how an audit will return it.
    pub(crate) fn apply_signal(
        &mut self,
        number: TerminationNumber,
        request: SignalRequest<'_>,
        written: &ast::Signal,
    ) {
        let session = request.session.into();
        let id = self.table.find(session).map_or(session, |(id, _)| id);
        let kind = match request.signal {
            RsvpSignal::Path(_) => Kind::Path,
            RsvpSignal::Resv(_) => Kind::Resv,
            RsvpSignal::Release(kind) => {
                self.release(id, *kind);
                return self.model.events().report_signal_end(
                    self.now,
                    number,
                    written,
                    CompletionReason::TimeOut,
                );
            }
        };
        let target =
            self.model.contexts.termination(number).map(SignalTarget::of).unwrap_or_default();
        let named = target.flow(request.stream, id).map(|(flow, _)| flow);
        let known = self.table.by_session.remove(&id);
        let new = || self.table.new_reservation(&target, request, self.model, self.plane).ok();
        let Some(mut reservation) = known.or_else(new) else { return };

        self.revoke(id, &mut reservation, kind, CompletionReason::IntBySigDescr);
        if reservation.flow.is_none() {
            reservation.pinned = named.or(reservation.pinned);
        }
        if let RsvpSignal::Path(path) = request.signal {
            let offered =
                self.table.node.paths(id).iter().map(|path| path.offer.tspec).reduce(larger);
            let limit = path.tspec.or(offered);
            reservation.path_decision =
                Some(Box::new(Decision { signalled_on: number, limit, parameters: path.clone() }));
            reservation.resv_needs_decision &= path.tspec.is_none();
            reservation.unanswered = reservation.is_sender().then_some(self.now);
        } else if let RsvpSignal::Resv(resv) = request.signal {
            let limit = Demand::of_flowspecs(&resv.flowspecs);
            reservation.resv_decision =
                Some(Box::new(Decision { signalled_on: number, limit, parameters: resv.clone() }));
            reservation.resv_needs_decision = false;
            reservation.controller_wants_confirmation = resv.confirm;
        }
        if let Some(state) = self.model.events().state_mut(number) {
            state.playing.insert(SignalKey::of_rsvp(kind, id), written.clone());
        }
        self.settle(id, reservation, Trigger::Decided(kind));
    }

    /// Ends the decision about a reservation's Path or Resv, and its signal, if there is one.
    pub(super) fn revoke(
        &mut self,
        id: SessionId,
        reservation: &mut Reservation,
        kind: Kind,
        reason: CompletionReason,
    ) {
        let Some(number) = reservation.signalled_on(kind) else { return };
        match kind {
            Kind::Path => reservation.path_decision = None,
            _ => reservation.resv_decision = None,
        }
        self.model.events().end_signal(self.now, number, SignalKey::of_rsvp(kind, id), reason);
    }

    /// Stops a playing signal, on the controller's order. The Resv's decision ends with the Path's.
    pub(crate) fn stop_signal(&mut self, key: SignalKey) {
        let (id, kind) = match key {
            SignalKey::Path(id) => (id, Kind::Path),
            SignalKey::Resv(id) => (id, Kind::Resv),
            SignalKey::Latch => return,
        };
        let Some(mut reservation) = self.table.by_session.remove(&id) else { return };
        self.revoke(id, &mut reservation, kind, CompletionReason::IntBySigDescr);
        self.revoke(id, &mut reservation, Kind::Resv, CompletionReason::IntBySigDescr);
        self.settle(id, reservation, Trigger::Decided(kind));
    }

    /// `rsvp/release`: the controller refuses a request, and takes back an earlier decision about it.
    fn release(&mut self, id: SessionId, kind: Option<Kind>) {
        let Some(reservation) = self.table.by_session.get_mut(&id) else { return };
        let has_own_resv = reservation.is_receiver() && reservation.resv_decision.is_some();
        let releases_path = kind.map_or(!has_own_resv, |kind| kind == Kind::Path);
        // A receiver that is waiting hears why, before its Path goes.
        if !releases_path || reservation.resv.is_asked() {
            reservation.resv_needs_decision = true;
            self.stop_signal(SignalKey::Resv(id));
        }
        if releases_path && let Some(reservation) = self.table.by_session.get_mut(&id) {
            reservation.path = RequestStatus::Refused(ErrorCause::POLICY);
            self.stop_signal(SignalKey::Path(id));
        }
    }
}

/// A TSpec that covers both.
fn larger(a: TokenBucket, b: TokenBucket) -> TokenBucket {
    TokenBucket {
        rate: a.rate.max(b.rate),
        depth: a.depth.max(b.depth),
        peak_rate: a.peak_rate.max(b.peak_rate),
        ..a
    }
}
