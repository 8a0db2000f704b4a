//! Each gateway's standing, and the audit that brings it and the sessions into step.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use tidegate_h248::ErrorCode;
use tidegate_h248::ast::{ContextId, ErrorDescriptor, Event, Name, Reply, Verb};

use super::admission::rank;
use super::{Aim, Bearer, Cause, Notice, Pdfe, Refusal, Session, Work};
use crate::rw::read::{self, Found};
use crate::rw::{Association, News, Place, write};
use crate::terms::{Realm, Record, SessionId};
use crate::{Config, GatewayReport, Text};

/// How often a gateway is looked at, and asked if it has been silent.
const TICK: Duration = Duration::from_millis(500);
/// One that is silent for longer gets no new sessions.
const SUSPECT: Duration = Duration::from_millis(1500);

pub(super) enum Purpose {
    Probe,
    Audit,
    Heartbeat,
    Session(SessionId, u32),
    Discard(Place),
    /// An answer to RSVP, and the side and session of one that may need another form.
    Verdict(Option<(SessionId, usize, write::Verdict)>),
}

enum Standing {
    Away,
    /// With what it has shown so far.
    Auditing(BTreeMap<u32, Found>),
    Up,
}

pub(crate) struct Gateway {
    pub(crate) address: SocketAddr,
    pub(super) association: Association<Purpose>,
    /// Until their release is confirmed.
    pub(super) sessions: BTreeSet<SessionId>,
    pub(super) by_context: HashMap<u32, SessionId>,
    pub(super) has_rsvp: bool,
    /// Contexts that it would not subtract. They are tried again.
    pub(super) leftovers: Vec<Place>,
    standing: Standing,
    /// When it was last up, or last showed progress in an audit.
    last_served: Instant,
    next_tick: Instant,
    realms: Vec<(Text, bool)>,
    is_draining: bool,
    /// It has not been audited since the start, so the sessions on it are taken over.
    is_new: bool,
    complaints: u64,
}

pub(super) fn is_unknown(error: &ErrorDescriptor) -> bool {
    [
        ErrorCode::UNKNOWN_CONTEXT,
        ErrorCode::UNKNOWN_TERMINATION,
        ErrorCode::WILDCARD_UNMATCHED,
        ErrorCode::TERMINATION_NOT_IN_CONTEXT,
    ]
    .contains(&error.code)
}

impl Gateway {
    pub(super) fn new(address: SocketAddr, config: &Config, now: Instant, seed: u64) -> Self {
        Self {
            address,
            association: Association::new(config.mid.clone(), now, config.gateway_timeout, seed),
            sessions: BTreeSet::new(),
            by_context: HashMap::new(),
            has_rsvp: false,
            leftovers: Vec::new(),
            standing: Standing::Away,
            last_served: now,
            next_tick: now,
            realms: Vec::new(),
            is_draining: false,
            is_new: true,
            complaints: 0,
        }
    }

    pub(super) fn is_up(&self) -> bool {
        matches!(self.standing, Standing::Up)
    }

    pub(super) fn holds_up_start(&self, is_early: bool) -> bool {
        self.is_new && (is_early || matches!(self.standing, Standing::Auditing(_)))
    }

    pub(super) fn takes_sessions(&self, now: Instant) -> bool {
        self.is_up() && !self.is_draining && now < self.association.last_heard + SUSPECT
    }

    /// `None` unless it has both, and they are available.
    pub(super) fn resolve(&self, wanted: &[Realm; 2]) -> Option<[Realm; 2]> {
        let [first, second] = wanted.each_ref().map(|wanted| {
            let found = match wanted {
                Realm::Nth(at) => self.realms.get(usize::from(*at)).or(self.realms.last()),
                Realm::Named(name) => {
                    self.realms.iter().find(|(own, _)| own.eq_ignore_ascii_case(name))
                }
            };
            found.filter(|(_, is_up)| *is_up).map(|(name, _)| Realm::Named(name.clone()))
        });
        Some([first?, second?])
    }

    /// Subtracts a context that no session has. If the gateway is away, its audit will.
    pub(super) fn discard(&mut self, now: Instant, place: Option<Place>) {
        if let Some(place) = place.filter(|place| self.is_up() && !place.names.is_empty()) {
            let mut action = write::count(Verb::Subtract, &place);
            action.commands.iter_mut().for_each(|command| command.optional = true);
            self.association.request(now, Purpose::Discard(place), action);
        }
    }

    fn complain(&mut self, what: impl std::fmt::Display) {
        self.complaints += 1;
        if self.complaints.is_power_of_two() {
            tracing::warn!(gateway = %self.address, so_far = self.complaints, "{}", what.to_string().escape_debug());
        }
    }

    pub(crate) fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.association.poll_transmit()
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        self.association.poll_timeout().map_or(self.next_tick, |at| at.min(self.next_tick))
    }

    pub(crate) fn report(&self) -> GatewayReport {
        GatewayReport {
            address: self.address,
            state: match self.standing {
                Standing::Up if self.is_draining => "draining",
                Standing::Up => "up",
                Standing::Auditing(_) => "auditing",
                Standing::Away => "down",
            },
            sessions: self.sessions.len(),
            latencies: self.association.latencies.clone(),
            realms: self
                .realms
                .iter()
                .filter(|(_, is_up)| *is_up)
                .map(|(name, _)| name.clone())
                .collect(),
        }
    }
}

impl Pdfe {
    fn sessions_on(&self, at: usize, wanted: impl Fn(&Session) -> bool) -> Vec<SessionId> {
        self.gateways[at]
            .sessions
            .iter()
            .copied()
            .filter(|id| self.sessions.get(id).is_some_and(|session| wanted(session)))
            .collect()
    }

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
                self.suspend(now, at);
            }
            News::Draining => gateway.is_draining = true,
            News::Left | News::GaveUp => self.suspend(now, at),
            News::Notified(context, name, events) => {
                self.handle_events(now, at, (context, name), &events)
            }
            News::Part(reply) => self.take_stock(now, at, &reply),
            News::Answered(_, reply)
                if reply
                    .error()
                    .is_some_and(|error| error.code == ErrorCode::NOT_YET_REGISTERED) =>
            {
                self.suspend(now, at)
            }
            News::Answered(purpose, reply) => match (purpose, reply.error()) {
                (Purpose::Session(id, serial), _) => {
                    self.handle_reply(now, at, (id, serial), &reply)
                }
                (Purpose::Probe, None) => {
                    (gateway.realms, gateway.has_rsvp) = read::equipment(&reply);
                    gateway.standing = Standing::Auditing(BTreeMap::new());
                    gateway.association.request(now, Purpose::Audit, write::audit_all());
                }
                (Purpose::Audit, error) if error.is_none_or(is_unknown) => {
                    self.take_stock(now, at, &reply);
                    self.reconcile(now, at);
                }
                (Purpose::Discard(place), Some(error)) if !is_unknown(error) => {
                    gateway.leftovers.push(place)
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
            },
        }
    }

    fn handle_events(
        &mut self,
        now: Instant,
        at: usize,
        (context, name): (ContextId, Name),
        events: &[Event],
    ) {
        for event in events {
            let gateway = &mut self.gateways[at];
            let ContextId::Id(context) = context else {
                for (realm, is_up) in read::realm_changes(event) {
                    self.set_realm(now, at, realm, is_up);
                }
                continue;
            };
            let holder = gateway.by_context.get(&context).and_then(|id| {
                Some((
                    *id,
                    self.sessions
                        .get(id)?
                        .place
                        .as_ref()?
                        .names
                        .iter()
                        .position(|own| *own == name)?,
                ))
            });
            match holder {
                Some((id, _)) if event.name.is("adid/ipstop") => {
                    self.abort(now, id, Cause::Silence)
                }
                Some((id, side)) => read::pull(side, event)
                    .into_iter()
                    .for_each(|pull| self.handle_pull(now, id, pull)),
                // A late copy of a request has made a context that no session has. An audit tells it
                // from another controller's.
                None if event.name.is("hangterm/thb")
                    && gateway.is_up()
                    && gateway.association.is_idle() =>
                {
                    self.suspend(now, at)
                }
                None => {}
            }
        }
    }

    /// Clause 9.1.1.2.1.
    fn set_realm(&mut self, now: Instant, at: usize, realm: Text, is_up: bool) {
        self.gateways[at]
            .realms
            .iter_mut()
            .filter(|(name, _)| *name == realm)
            .for_each(|(_, own)| *own = is_up);
        if !is_up {
            let affected = self.sessions_on(at, |session| {
                session.record.terms.realms.iter().any(|own| own.name() == realm)
            });
            affected.into_iter().for_each(|id| self.abort(now, id, Cause::Realm(realm.clone())));
        }
    }

    /// Nothing is known of the gateway until it has been audited.
    fn suspend(&mut self, now: Instant, at: usize) {
        let gateway = &mut self.gateways[at];
        gateway.association.abandon();
        gateway.leftovers.clear();
        if matches!(std::mem::replace(&mut gateway.standing, Standing::Away), Standing::Up) {
            gateway.last_served = gateway.association.last_heard;
            self.sessions_on(at, |session| session.work.is_some())
                .into_iter()
                .for_each(|id| self.dispatch(now, id, false));
        }
    }

    fn give_up_writes(&mut self, now: Instant, at: usize, wanted: impl Fn(&Aim) -> bool) {
        for id in self.sessions_on(at, |session| session.aim().is_some_and(&wanted)) {
            let Some(session) = self.sessions.get_mut(&id).filter(|session| session.gateway == at)
            else {
                continue;
            };
            if let Some(Work::Write(write)) =
                session.work.take_if(|work| matches!(work, Work::Write(_)))
            {
                self.fail(now, *write, Refusal::Silent, true);
            }
        }
    }

    pub(super) fn supervise(&mut self, now: Instant, at: usize) {
        if let Some(news) = self.gateways[at].association.advance(now) {
            self.handle_news(now, at, news);
        }
        let gateway = &mut self.gateways[at];
        if now < gateway.next_tick {
            return;
        }
        gateway.next_tick = now + TICK;
        std::mem::take(&mut gateway.leftovers)
            .into_iter()
            .for_each(|place| gateway.discard(now, Some(place)));
        let (silence, absence) = (now - gateway.association.last_heard, now - gateway.last_served);
        match gateway.standing {
            _ if !gateway.association.is_idle() => {}
            Standing::Away => gateway.association.request(now, Purpose::Probe, write::probe()),
            _ if silence >= TICK / 2 => {
                gateway.association.request(now, Purpose::Heartbeat, write::heartbeat())
            }
            _ => {}
        }
        if silence >= self.gateway_timeout && (gateway.is_up() || !gateway.sessions.is_empty()) {
            tracing::error!(gateway = %gateway.address, sessions = gateway.sessions.len(), "a gateway has failed");
            self.suspend(now, at);
            self.sessions_on(at, |_| true)
                .into_iter()
                .for_each(|id| self.abort(now, id, Cause::Gateway));
        } else if !gateway.is_up() && absence >= self.gateway_timeout {
            // It answers, but does not serve. Its calls may well go on.
            self.give_up_writes(now, at, |aim| !matches!(aim, Aim::Repair(_)));
        } else if silence >= SUSPECT && self.gateways.iter().any(|other| other.takes_sessions(now))
        {
            self.give_up_writes(now, at, |aim| matches!(aim, Aim::Open(_)));
        }
    }

    fn take_stock(&mut self, now: Instant, at: usize, reply: &Reply) {
        let gateway = &mut self.gateways[at];
        let Standing::Auditing(found) = &mut gateway.standing else { return };
        gateway.last_served = now;
        for action in reply.result.iter().flatten() {
            let ContextId::Id(context) = action.context else { continue };
            action
                .commands
                .iter()
                .filter(|command| Found::is_ours(command))
                .for_each(|command| found.entry(context).or_default().add(command));
        }
    }

    fn reconcile(&mut self, now: Instant, at: usize) {
        let gateway = &mut self.gateways[at];
        let Standing::Auditing(found) = std::mem::replace(&mut gateway.standing, Standing::Up)
        else {
            return;
        };
        gateway.by_context.clear();
        let is_new = std::mem::take(&mut gateway.is_new);
        let mut missing = gateway.sessions.clone();
        let (mut stale, mut strangers) = (Vec::new(), Vec::new());
        for (context, found) in found {
            if found.is_unreadable {
                self.gateways[at].complain(format_args!("context {context} has a record that this version cannot read, and is left alone"));
                continue;
            }
            match found.assemble(context) {
                (place, Some((record, is_whole))) if missing.remove(&record.id) => {
                    let Some(session) = self.sessions.get_mut(&record.id) else { continue };
                    stale.extend(
                        (!is_whole
                            || record.revision != session.record.revision
                            || session.work.is_some())
                        .then_some(record.id),
                    );
                    self.gateways[at].by_context.insert(context, record.id);
                    session.place = Some(place);
                }
                (place, Some((record, is_whole))) if is_new => {
                    strangers.push((place, record, is_whole))
                }
                (place, _) => self.gateways[at].discard(now, Some(place)),
            }
        }
        tracing::info!(gateway = %self.gateways[at].address, to_take_over = strangers.len(), to_restore = missing.len(), "a gateway is up");
        // Those that have ports go first, so that no new one takes them.
        let mut missing = Vec::from_iter(missing);
        missing.sort_by_key(|id| self.sessions.get(id).map(|session| session.is_opening()));
        for (id, is_lost) in
            missing.into_iter().map(|id| (id, true)).chain(stale.into_iter().map(|id| (id, false)))
        {
            let Some(session) = self.sessions.get_mut(&id) else { continue };
            session.place.take_if(|_| is_lost);
            match session.work {
                Some(_) => self.dispatch(now, id, false),
                None => {
                    self.notices.extend(is_lost.then_some(Notice::Bearer(id, Bearer::Lost)));
                    self.repair(now, id, is_lost);
                }
            }
        }
        strangers.sort_by_key(|(_, record, _)| (std::cmp::Reverse(rank(record).1), record.id));
        strangers
            .into_iter()
            .for_each(|(place, record, is_whole)| self.adopt(now, at, place, record, is_whole));
        self.gateways[at]
            .realms
            .clone()
            .into_iter()
            .for_each(|(realm, is_up)| self.set_realm(now, at, realm, is_up));
    }

    /// Takes over a session from before this controller's start.
    fn adopt(&mut self, now: Instant, at: usize, place: Place, record: Record, is_whole: bool) {
        let (id, owner) = (record.id, &record.terms.owner);
        let is_set_up_anew =
            |other: &Session| other.record.started >= self.wall_clock(self.origin.0);
        if self.sessions.contains_key(&id)
            || self.find(&owner.key()).any(|(_, other)| is_set_up_anew(other))
        {
            return self.gateways[at].discard(now, Some(place));
        }
        let resources = match self.check_resources(at, &record) {
            // The links have not changed, so one that does not fit was aborted or released.
            checked @ (Ok(_) | Err(Refusal::NoRoom(..) | Refusal::NoPath(_)))
                if record.topology == self.topology.digest =>
            {
                checked
            }
            // As after a reload, calls above a lowered limit stay.
            _ => Ok((self.charges(at, &record.terms).unwrap_or_default(), BTreeSet::new())),
        };
        self.next_id = self.next_id.max(id);
        self.tally.adopted += 1;
        self.gateways[at].by_context.insert(place.context, id);
        let (standing, mut session) = (rank(&record), Session::new(record, at));
        session.place = Some(place);
        session.charges =
            resources.as_ref().map(|(charges, _)| charges.clone()).unwrap_or_default();
        self.insert(session);
        match resources {
            Ok((charges, victims)) => {
                victims.into_iter().for_each(|victim| self.abort(now, victim, Cause::Preempted));
                self.ledger.settle(standing, charges);
                self.hold(now, id);
                if !is_whole {
                    self.repair(now, id, false);
                }
            }
            Err(refusal) => self.abort(now, id, Cause::NotRestored(refusal.into())),
        }
    }
}
