//! What each gateway says, and what follows when it says nothing. Neither ends a session.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tidegate_h248::ErrorCode;
use tidegate_h248::ast::{ContextId, Event, Name, Reply, Verb};

use super::gateway::{Purpose, SUSPECT, Standing, is_unknown};
use super::{Aim, Bearer, Notice, Pdfe, Refusal, SLICE, Session};
use crate::Text;
use crate::rw::{News, read, write};
use crate::terms::SessionId;

/// How often a gateway is looked at, and asked if it has been silent.
const TICK: Duration = Duration::from_millis(500);

impl Pdfe {
    pub(crate) fn handle_h248(&mut self, now: Instant, at: usize, text: &[u8]) {
        match self.gateways[at].association.receive(now, text) {
            Ok(news) => news.into_iter().for_each(|news| self.handle_news(now, at, news)),
            Err(why) => self.gateways[at].complain(why),
        }
    }

    fn handle_news(&mut self, now: Instant, at: usize, news: News<Purpose>) {
        let gateway = &mut self.gateways[at];
        match news {
            News::Registered => {
                tracing::info!(gateway = %gateway.address, "a gateway has registered");
                (gateway.is_draining, gateway.next_tick) = (false, now);
                gateway.last_served = now;
                self.suspend(at);
            }
            News::Draining => gateway.is_draining = true,
            News::Left => {
                (gateway.has_left, gateway.bearer_review) = (true, Some(0));
                self.suspend(at);
            }
            News::GaveUp => self.suspend(at),
            News::Notified(context, name, events) => {
                for event in &events {
                    self.handle_event(now, at, context, &name, event);
                }
            }
            News::Part(reply) => self.take_stock(now, at, &reply),
            News::Answered(purpose, reply) => self.handle_answer(now, at, purpose, &reply),
        }
    }

    fn handle_answer(&mut self, now: Instant, at: usize, purpose: Purpose, reply: &Reply) {
        let gateway = &mut self.gateways[at];
        match (purpose, reply.error()) {
            (_, Some(error)) if error.code == ErrorCode::NOT_YET_REGISTERED => self.suspend(at),
            (Purpose::Session(id, serial), _) => self.handle_reply(now, at, (id, serial), reply),
            (Purpose::Sample(id), _) => self.handle_sample(now, id, reply),
            (Purpose::Inquiry(id), _) => self.handle_inquiry(id, reply),
            (Purpose::Probe, None) => {
                (gateway.realms, gateway.packages) = read::equipment(reply);
                (gateway.standing, gateway.last_served) =
                    (Standing::Auditing(BTreeMap::new()), now);
                gateway.association.request_in_parts(now, Purpose::Audit, write::audit_all());
            }
            (Purpose::Audit, error) if error.is_none_or(is_unknown) => {
                self.take_stock(now, at, reply);
                self.begin_reconciliation(now, at);
            }
            (Purpose::Discard(place), Some(error)) if !is_unknown(error) => {
                gateway.leftovers.push_back(place)
            }
            (Purpose::Verdict(Some((id, side, verdict))), Some(error))
                if error.code == ErrorCode::UNSUPPORTED_VALUE =>
            {
                self.terminate_path(now, id, side, verdict)
            }
            (Purpose::Probe | Purpose::Audit, Some(error)) => {
                gateway.standing = Standing::Away;
                gateway.complain(error);
            }
            (Purpose::Heartbeat | Purpose::Verdict(_), Some(error)) => gateway.complain(error),
            _ => {}
        }
    }

    fn handle_event(
        &mut self,
        now: Instant,
        at: usize,
        context: ContextId,
        name: &Name,
        event: &Event,
    ) {
        let ContextId::Id(context) = context else {
            for (realm, is_up) in read::realm_changes(event) {
                self.set_realm(at, &realm, is_up);
            }
            return;
        };
        let gateway = &self.gateways[at];
        let holder = gateway.by_context.get(&context).and_then(|id| {
            let place = self.sessions.get(id)?.place.as_ref()?;
            Some((*id, place.names.iter().position(|own| own == name)?))
        });
        match holder {
            Some((id, _)) if event.name.is("adid/ipstop") => self.confirm_silence(now, id),
            Some((id, side)) => {
                if let Some(pull) = read::pull(side, event) {
                    self.handle_pull(now, id, pull);
                }
            }
            // A late copy of a request has made a context that no session has. An audit tells it
            // from another controller's.
            None if event.name.is("hangterm/thb")
                && gateway.is_up()
                && gateway.association.is_idle() =>
            {
                self.suspend(at)
            }
            None => {}
        }
    }

    /// Clause 9.1.1.2.1. The sessions stay, and their owners hear of the loss and of the recovery.
    fn set_realm(&mut self, at: usize, realm: &Text, is_up: bool) {
        let gateway = &mut self.gateways[at];
        if let Some((_, own)) = gateway.realms.iter_mut().find(|(name, _)| name == realm) {
            *own = is_up;
            gateway.bearer_review = Some(0);
        }
    }

    /// Whether the gateway itself has shown that it cannot relay this session now.
    pub(super) fn lacks_bearer(&self, session: &Session) -> bool {
        let gateway = &self.gateways[session.gateway];
        session.lost_since.is_some()
            || gateway.has_left
            || gateway.resolve(&session.record.terms.realms).is_none()
    }

    /// Whether a new offer is better served by a new session.
    pub(crate) fn is_stranded(&self, now: Instant, session: &Session) -> bool {
        self.lacks_bearer(session) || self.gateways[session.gateway].is_unreachable(now)
    }

    /// Tells the owner if the session has lost its bearer, or has it again.
    pub(super) fn review_bearer(&mut self, id: SessionId) {
        let is_lost = self.sessions.get(&id).is_some_and(|session| self.lacks_bearer(session));
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.stands()) else {
            return;
        };
        if std::mem::replace(&mut session.is_reported_lost, is_lost) != is_lost {
            let bearer = if is_lost { Bearer::Lost } else { Bearer::Recovered };
            self.notices.push_back(Notice::Bearer(id, bearer));
        }
    }

    fn review_bearers(&mut self, at: usize) {
        let gateway = &mut self.gateways[at];
        let Some(first) = gateway.bearer_review else { return };
        let mut rest = gateway.sessions.range(first..).copied();
        let slice: Vec<_> = rest.by_ref().take(SLICE).collect();
        gateway.bearer_review = rest.next();
        for id in slice {
            self.review_bearer(id);
        }
    }

    /// Nothing is known of the gateway until it has been audited. That also finds what is left to
    /// repair and to release.
    fn suspend(&mut self, at: usize) {
        let gateway = &mut self.gateways[at];
        gateway.association.abandon();
        gateway.epoch = gateway.epoch.wrapping_add(1);
        gateway.leftovers.clear();
        gateway.to_discard.clear();
        gateway.to_send.clear();
        gateway.to_rewrite.clear();
        if matches!(std::mem::replace(&mut gateway.standing, Standing::Away), Standing::Up) {
            gateway.last_served = gateway.association.last_heard;
        }
    }

    /// Returns whether there may be more.
    fn give_up_writes(&mut self, now: Instant, at: usize, wanted: impl Fn(&Aim) -> bool) -> bool {
        let is_wanted = |id: &SessionId| {
            self.sessions.get(id).and_then(|session| session.aim()).is_some_and(&wanted)
        };
        let slice: Vec<_> =
            self.gateways[at].writing.iter().copied().filter(is_wanted).take(SLICE).collect();
        for &id in &slice {
            if self.gateways[at].writing.remove(&id)
                && let Some(write) = self.sessions.get_mut(&id).and_then(|one| one.take_write())
            {
                self.fail(now, write, Refusal::Silent, true);
            }
        }
        slice.len() == SLICE
    }

    fn send_backlog(&mut self, now: Instant, at: usize) {
        for _ in 0..SLICE {
            let gateway = &mut self.gateways[at];
            if !gateway.is_up() || !gateway.association.has_room() {
                return;
            } else if let Some(place) = gateway.to_discard.pop_front() {
                let mut action = write::count(Verb::Subtract, &place);
                action.commands.iter_mut().for_each(|command| command.optional = true);
                gateway.association.request(now, Purpose::Discard(place), action);
            } else if let Some(id) =
                gateway.to_send.pop_front().or_else(|| gateway.to_rewrite.pop_front())
            {
                self.catch_up(now, id);
            } else {
                return;
            }
        }
    }

    /// One turn's share of the work for a gateway.
    pub(super) fn supervise(&mut self, now: Instant, at: usize) {
        if let Some(news) = self.gateways[at].association.advance(now) {
            self.handle_news(now, at, news);
        }
        self.reconcile(now, at);
        self.review_bearers(at);
        if now >= self.gateways[at].next_tick {
            self.tick(now, at);
        }
        self.send_backlog(now, at);
    }

    fn tick(&mut self, now: Instant, at: usize) {
        let gateway = &mut self.gateways[at];
        gateway.next_tick = now + TICK;
        gateway.to_discard.append(&mut gateway.leftovers);
        let silence = now.saturating_duration_since(gateway.association.last_heard);
        if silence >= gateway.timeout && gateway.is_up() {
            self.suspend(at);
        }
        let gateway = &mut self.gateways[at];
        gateway.log_reachability(now);
        match gateway.standing {
            _ if !gateway.association.is_idle() => {}
            Standing::Away => gateway.association.request(now, Purpose::Probe, write::probe()),
            _ if silence >= TICK / 2 => {
                gateway.association.request(now, Purpose::Heartbeat, write::heartbeat())
            }
            _ => {}
        }
        let (is_unreachable, is_away) = (gateway.is_unreachable(now), !gateway.is_up());
        let moves_new_sessions =
            silence >= SUSPECT && self.gateways.iter().any(|other| other.takes_session(now, false));
        let is_given_up = |aim: &Aim| match aim {
            // Its owner's next request must not wait behind it, and the audit will bring it back.
            Aim::Repair => is_away,
            Aim::Open(_) => is_unreachable || moves_new_sessions,
            Aim::Change | Aim::Pull { .. } => is_unreachable,
        };
        if (is_away || moves_new_sessions) && self.give_up_writes(now, at, is_given_up) {
            self.gateways[at].next_tick = now;
        }
    }
}
