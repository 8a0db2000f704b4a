//! RSVP messages and timers, and the events that they raise.

use std::time::Instant;

use tidegate_rsvp::*;
use tidegate_shared::{InterfaceId, MediaPlane};

use super::Way;
use super::claim::{Claim, Standing};
use super::reconcile::Cause;
use crate::model::{Model, ROOT, Seat, Watch};
use crate::package::Occurrence;

/// Sessions whose timers run in one turn, so that transactions are answered in between.
const TIMERS_PER_TURN: usize = 256;

fn listens(watch: &Watch) -> bool {
    watch
        .events()
        .any(|one| one.event.name.starts_with("rsvp/") || one.event.name.starts_with("plm/"))
}

impl Model {
    /// `egress` is the interface by which it would have left, if it was being routed.
    pub(crate) fn handle_rsvp(
        &mut self,
        now: Instant,
        (ingress, egress): (InterfaceId, Option<InterfaceId>),
        datagram: &Datagram,
        plane: &mut dyn MediaPlane,
    ) {
        let Some((default_realm, mut at)) = self.realm_on(ingress, datagram.to.is_ipv6()) else {
            return;
        };
        if self
            .realm_at((datagram.to, 0).into())
            .is_some_and(|realm| self.interface_of(realm) == ingress)
        {
            at.address = datagram.to;
        }
        let Some(message) = self.reservations.node.read(now, at, datagram) else { return };
        let (session, kind) = (SessionId::from(message.session), message.kind);
        let realm = self.realm_at(session.destination).unwrap_or(default_realm);
        let way = self.config.policy(realm).rsvp.filter(|_| self.interface_of(realm) == ingress);
        let known = self.reservations.find(session);
        let id = known.map_or(session, |(id, _)| id);
        let seat = known.map_or_else(|| self.seat_at(id, realm), |(_, claim)| claim.seat_for(kind));
        if kind == Kind::Path {
            let is_sent = known.is_some_and(|(_, claim)| {
                claim.way.is_none() || id != session || self.interface_of(claim.realm) != ingress
            });
            let is_stranger = seat
                .zip(message.sender.as_ref())
                .is_some_and(|(seat, sender)| !self.admits_sender(seat, sender.template));
            // Section 3.1.3: a Path is addressed to its session's destination.
            let is_astray = !self.is_own(session.destination.ip())
                && (egress.is_none() || datagram.to != session.destination.ip());
            if way.is_none() || is_astray || is_sent || is_stranger {
                return self.reservations.node.refuse(now, at, &message, Problem::POLICY);
            }
        }
        let interest = self.interest(known.map(|(_, claim)| claim), seat, kind, way);
        let Some(effect) = self.reservations.node.apply(now, (at, datagram), &message, interest)
        else {
            return;
        };

        self.changes.mark(crate::state::Key::Session(id));
        let is_gone = self.reservations.node.paths(id).is_empty();
        let claim = self.reservations.claims.entry(id).or_insert_with(|| Claim::new(way, realm));

        let has_moved =
            kind == Kind::Path && std::mem::replace(&mut claim.egress, egress) != egress;
        if let Some(receiver) = message.confirm.filter(|_| kind == Kind::Resv) {
            (claim.receiver, claim.wants_confirmation[0]) = (Some(receiver), true);
        }
        let is_calm = (claim.path, claim.resv, claim.wants_confirmation[0])
            == (Standing::None, Standing::None, false);
        // H.248.65 Table 1: these are about a Resv that the gateway has sent.
        if matches!(kind, Kind::ResvErr | Kind::ResvConf)
            && claim.admitted.is_none()
            && claim.way != Some(Way::Snooping)
        {
            return;
        }
        let mut seat = claim.seat_for(kind);
        match effect {
            Effect::Reported => self.relay(id, &message, datagram),
            Effect::TornDown => {
                self.relay(id, &message, datagram);
                let cause =
                    if kind == Kind::PathTear && is_gone { Cause::PathGone } else { Cause::Other };
                // The event comes before any that the teardown leads to.
                self.report(
                    now,
                    seat,
                    &Occurrence::Rsvp { message: &message, effect, is_decided: false },
                );
                return self.reconcile(now, id, cause, plane);
            }
            _ => {
                if effect != Effect::Refreshed || has_moved || !is_calm {
                    self.reconcile(now, id, Cause::Heard(kind, effect), plane);
                    seat = self.reservations.claims.get(&id).and_then(|claim| claim.seat_for(kind));
                }
                self.relay(id, &message, datagram);
            }
        }
        if effect != Effect::Refreshed {
            // TS 23.207 clause 6.3.2.3: a hop does not ask again about what it has cached.
            let is_decided = self.reservations.claims.get(&id).is_some_and(|claim| {
                let standing = if kind == Kind::Path { claim.path } else { claim.resv };
                claim.way.is_some()
                    && !claim.terminates()
                    && !matches!(standing, Standing::Asked(_))
            });
            self.report(now, seat, &Occurrence::Rsvp { message: &message, effect, is_decided });
        }
    }

    fn interest(
        &self,
        claim: Option<&Claim>,
        seat: Option<Seat>,
        kind: Kind,
        way: Option<Way>,
    ) -> Interest {
        let own = seat.and_then(|seat| {
            Some((seat.number, self.watch(seat.number).filter(|watch| listens(watch))?))
        });
        let (number, watch) = own.unwrap_or((ROOT, &self.root_watch));
        if listens(watch) && watch.is_congested(number) {
            Interest::Busy
        } else if seat.is_some() || claim.is_some_and(Claim::is_decided) {
            Interest::Expected
        } else if listens(watch) || kind != Kind::Path || way != Some(Way::Termination) {
            Interest::Unexpected
        } else {
            Interest::None
        }
    }

    /// ROOT hears what the stream's termination has no event for.
    pub(super) fn report(&mut self, now: Instant, seat: Option<Seat>, occurrence: &Occurrence<'_>) {
        if !seat.is_some_and(|seat| self.observe(now, seat.number, Some(seat.stream), occurrence)) {
            self.observe(now, ROOT, None, occurrence);
        }
    }

    pub(crate) fn advance_reservations(&mut self, now: Instant, plane: &mut dyn MediaPlane) {
        self.advance_lifetimes();
        for (session, kind) in std::mem::take(&mut self.reservations.turned_down) {
            if let Some((id, _)) = self.reservations.find(session) {
                self.reconcile(now, id, Cause::TurnedDown(kind), plane);
            }
        }
        for _ in 0..TIMERS_PER_TURN {
            let Some(&(_, id)) = self.reservations.deadlines.first().filter(|(due, _)| *due <= now)
            else {
                break;
            };
            self.reservations.deadlines.pop_first();
            self.reconcile(now, id, Cause::Other, plane);
        }
        for _ in 0..TIMERS_PER_TURN {
            let Some((session, expired)) = self.reservations.node.poll_timer(now) else { break };
            let Some((id, claim)) = expired.then(|| self.reservations.find(session)).flatten()
            else {
                continue;
            };
            let seat = claim.seat_for(if session == id { Kind::Path } else { Kind::Resv });
            let is_gone =
                session == id && claim.way.is_some() && self.reservations.node.paths(id).is_empty();
            self.report(now, seat, &Occurrence::RsvpExpired(session));
            self.reconcile(now, id, if is_gone { Cause::PathGone } else { Cause::Other }, plane);
        }
    }
}
