//! RSVP messages and timers, and the events that they raise.
//!
//! A message is checked against the realm and the stream that it is for, and only then given to the
//! RSVP node. Whatever it changes is reconciled, passed on and reported, in that order.

use tidegate_rsvp::*;
use tidegate_shared::InterfaceId;

use super::RsvpControl;
use super::flow::Reservation;
use super::place::{admits_sender, is_own, realm_at, realm_on};
use super::status::{RequestStatus, Trigger};
use crate::config::RsvpMode;
use crate::ids::{FlowId, ROOT, RecordKey};
use crate::model::EventState;
use crate::package::Occurrence;

/// Sessions whose timers run in one turn, so that transactions are answered in between.
const TIMERS_PER_TURN: usize = 256;

/// Whether a termination has an event armed that RSVP raises.
fn listens(state: &EventState) -> bool {
    state
        .armed_events()
        .any(|one| one.event.name.starts_with("rsvp/") || one.event.name.starts_with("plm/"))
}

impl RsvpControl<'_> {
    /// `egress` is the interface by which the datagram would have left, if it was being routed.
    pub(crate) fn handle_datagram(
        &mut self,
        ingress: InterfaceId,
        egress: Option<InterfaceId>,
        datagram: &Datagram,
    ) {
        let (now, model) = (self.now, &*self.model);
        let is_on_ingress = |realm| model.interfaces.of_realm(realm) == ingress;
        let Some((default_realm, mut at)) = realm_on(ingress, datagram.to.is_ipv6(), model) else {
            return;
        };
        if realm_at((datagram.to, 0).into(), &model.config).is_some_and(is_on_ingress) {
            at.address = datagram.to;
        }
        let Some(message) = self.table.node.read(now, at, datagram) else { return };
        let (session, kind) = (SessionId::from(message.session), message.kind);
        let realm = realm_at(session.destination, &model.config).unwrap_or(default_realm);
        let mode = model.config.policy(realm).rsvp.filter(|_| is_on_ingress(realm));
        let (id, known) = self.table.find(session).unzip();
        let id = id.unwrap_or(session);
        let flow = known
            .map_or_else(|| self.table.flow_at(id, realm, model), |known| known.flow_for(kind));
        if kind == Kind::Path {
            // A Path must not come back from the side to which the gateway sends its session.
            let is_from_downstream = known.is_some_and(|known| {
                known.is_sender() || id != session || !is_on_ingress(known.realm)
            });
            let is_filtered_out = flow
                .zip(message.sender.as_ref())
                .is_some_and(|(flow, sender)| !admits_sender(flow, sender.template, model));
            // RFC 2205 section 3.1.3: a Path is addressed to its session's destination.
            let is_misaddressed = !is_own(session.destination.ip(), &model.config)
                && (egress.is_none() || datagram.to != session.destination.ip());
            if mode.is_none() || is_misaddressed || is_from_downstream || is_filtered_out {
                return self.table.node.refuse(now, at, &message, ErrorCause::POLICY);
            }
        }
        let interest = self.interest(known, flow, kind, mode);
        let Some(effect) = self.table.node.apply(now, (at, datagram), &message, interest) else {
            return;
        };

        self.model.dirty.mark(RecordKey::Session(id));
        let reservation =
            self.table.by_session.entry(id).or_insert_with(|| Reservation::new(mode, realm));
        let has_moved =
            kind == Kind::Path && std::mem::replace(&mut reservation.egress, egress) != egress;
        if let Some(receiver) = message.confirm.filter(|_| kind == Kind::Resv) {
            reservation.receiver = Some(receiver);
            reservation.receiver_wants_confirmation = true;
        }
        // H.248.65 Table 1: these two are about a Resv that the gateway has sent.
        if matches!(kind, Kind::ResvErr | Kind::ResvConf)
            && reservation.admitted.is_none()
            && !reservation.is_snooped()
        {
            return;
        }
        // Nearly all messages are refreshes that change nothing, and these must cost little.
        let is_routine = effect == Effect::Refreshed
            && !has_moved
            && [reservation.path, reservation.resv] == [RequestStatus::None; 2]
            && !reservation.receiver_wants_confirmation;
        if effect == Effect::TornDown {
            return self.tear_down(id, &message, datagram);
        } else if effect != Effect::Reported && !is_routine {
            self.reconcile(id, Trigger::Received(kind, effect));
        }
        self.relay(id, &message, datagram);
        if effect != Effect::Refreshed {
            self.report_message(id, &message, effect);
        }
    }

    fn tear_down(&mut self, id: SessionId, message: &Message, datagram: &Datagram) {
        self.relay(id, message, datagram);
        // The event comes before any that the teardown leads to.
        let flow = self.table.get(id).and_then(|reservation| reservation.flow_for(message.kind));
        self.report(
            flow,
            &Occurrence::Rsvp { message, effect: Effect::TornDown, is_decided: false },
        );
        let is_gone = message.kind == Kind::PathTear && self.table.node.paths(id).is_empty();
        self.reconcile(id, if is_gone { Trigger::PathGone } else { Trigger::Other });
    }

    fn report_message(&mut self, id: SessionId, message: &Message, effect: Effect) {
        let reservation = self.table.get(id);
        // TS 23.207 clause 6.3.2.3: a hop does not ask again about what it has cached.
        let is_decided = reservation.is_some_and(|own| {
            let status = if message.kind == Kind::Path { own.path } else { own.resv };
            !own.is_sender() && !own.is_receiver() && !status.is_asked()
        });
        let flow = reservation.and_then(|reservation| reservation.flow_for(message.kind));
        self.report(flow, &Occurrence::Rsvp { message, effect, is_decided });
    }

    /// How readily the node should keep state for a message.
    fn interest(
        &self,
        known: Option<&Reservation>,
        flow: Option<FlowId>,
        kind: Kind,
        mode: Option<RsvpMode>,
    ) -> Interest {
        let own = flow.and_then(|FlowId { termination, .. }| {
            Some((termination, self.model.event_state(termination).filter(|state| listens(state))?))
        });
        let (number, state) = own.unwrap_or((ROOT, &self.model.root.event_state));
        if listens(state) && state.is_congested(number) {
            Interest::Busy
        } else if flow.is_some() || known.is_some_and(Reservation::is_decided) {
            Interest::Expected
        } else if listens(state) || kind != Kind::Path || mode != Some(RsvpMode::Termination) {
            Interest::Unexpected
        } else {
            Interest::None
        }
    }

    /// Raises an event on the flow's termination, or on ROOT if that has none armed for it.
    pub(super) fn report(&mut self, flow: Option<FlowId>, occurrence: &Occurrence<'_>) {
        let (now, mut events) = (self.now, self.model.events());
        if !flow.is_some_and(|flow| {
            events.observe(now, flow.termination, Some(flow.stream), occurrence)
        }) {
            events.observe(now, ROOT, None, occurrence);
        }
    }

    /// Acts on the Notifies that the controller has refused, and runs a slice of the timers.
    pub(crate) fn advance(&mut self) {
        self.advance_lifetimes();
        for (session, kind) in self.model.event_queue.take_refused_requests() {
            if let Some((id, _)) = self.table.find(session) {
                self.reconcile(id, Trigger::NotifyRefused(kind));
            }
        }
        for _ in 0..TIMERS_PER_TURN {
            let Some(&(_, id)) = self.table.deadlines.first().filter(|(due, _)| *due <= self.now)
            else {
                break;
            };
            self.table.deadlines.pop_first();
            self.reconcile(id, Trigger::Other);
        }
        for _ in 0..TIMERS_PER_TURN {
            match self.table.node.poll_timer(self.now) {
                Some((session, true)) => self.expire(session),
                Some((_, false)) => {}
                None => break,
            }
        }
    }

    /// Some of a session's soft state has not been refreshed in time.
    fn expire(&mut self, session: SessionId) {
        let Some((id, reservation)) = self.table.find(session) else { return };
        let flow = reservation.flow_for(if session == id { Kind::Path } else { Kind::Resv });
        let is_gone =
            session == id && !reservation.is_sender() && self.table.node.paths(id).is_empty();
        self.report(flow, &Occurrence::RsvpExpired(session));
        self.reconcile(id, if is_gone { Trigger::PathGone } else { Trigger::Other });
    }
}
