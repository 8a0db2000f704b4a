//! The ICE and DTLS of one port together. It decides whose DTLS is taken and where the gateway's is
//! sent, and it reports a handshake that stays away.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidegate_shared::internal::{HandshakeResult, HandshakeSettings, IcePeer};

use crate::dtls::{Association, is_client_hello};
use crate::ice::{Agent, Outbox};

/// How long after media is meant to flow a missing handshake is reported.
const PATIENCE: Duration = Duration::from_secs(30);
/// So many datagrams of a ClientHello are kept if they come before the answer does.
const MOST_HELD: usize = 4;

/// Whose handshake may start now.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Room {
    None,
    /// Only that of an address which ICE has checked or the SDP has named.
    ForPeers,
    ForAnyone,
}

/// What one call to a session has produced.
#[derive(Default)]
pub(crate) struct Products {
    pub(crate) datagrams: Outbox,
    pub(crate) results: Vec<HandshakeResult>,
}

pub(crate) struct Session {
    pub(crate) settings: Arc<HandshakeSettings>,
    agent: Option<Agent>,
    association: Option<Association>,
    held: Outbox,
    reported_peer: IcePeer,
    deadline: Option<Instant>,
    /// One failure is reported for each set of settings, however many handshakes fail.
    has_failed: bool,
}

impl Session {
    pub(crate) fn new(now: Instant, settings: Arc<HandshakeSettings>) -> Self {
        Self {
            agent: settings.ice.clone().map(|ice| Agent::new(now, ice, settings.peer)),
            association: settings
                .dtls
                .clone()
                .map(|dtls| Association::new(dtls, settings.has_keys)),
            held: Outbox::new(),
            reported_peer: settings.peer,
            deadline: settings.is_awaited.then_some(now + PATIENCE),
            has_failed: false,
            settings,
        }
    }

    /// What the new settings say of earlier results counts only for another association. Of the
    /// present one the session knows better.
    pub(crate) fn configure(&mut self, now: Instant, new: Arc<HandshakeSettings>) {
        let old = std::mem::replace(&mut self.settings, new.clone());
        if (&old.ice, &old.dtls, old.is_awaited) == (&new.ice, &new.dtls, new.is_awaited) {
            return;
        }
        (self.deadline, self.has_failed) = (new.is_awaited.then_some(now + PATIENCE), false);
        match (&mut self.agent, &new.ice) {
            (Some(agent), Some(ice)) => agent.configure(now, ice),
            (agent, ice) => {
                *agent = ice.clone().map(|ice| Agent::new(now, ice, IcePeer::Unknown));
                self.reported_peer = IcePeer::Unknown;
            }
        }
        if old.dtls != new.dtls {
            self.association = new.dtls.clone().map(|dtls| Association::new(dtls, new.has_keys));
        }
    }

    pub(crate) fn is_handshaking(&self) -> bool {
        self.association.as_ref().is_some_and(Association::is_running)
    }

    pub(crate) fn receive(
        &mut self,
        now: Instant,
        from: SocketAddr,
        datagram: &[u8],
        room: Room,
        out: &mut Products,
    ) {
        match (datagram, &mut self.agent) {
            ([0..=3, ..], Some(agent)) => agent.receive(now, from, datagram, &mut out.datagrams),
            ([20..=63, ..], _) => self.receive_dtls(now, from, datagram, room, out),
            _ => {}
        }
    }

    fn receive_dtls(
        &mut self,
        now: Instant,
        from: SocketAddr,
        datagram: &[u8],
        room: Room,
        out: &mut Products,
    ) {
        let Self { agent, association: Some(association), settings, held, .. } = self else {
            return;
        };
        let is_named = |address: SocketAddr| match &agent {
            Some(agent) => agent.is_peer(address),
            None => settings.remote.is_some_and(|remote| remote.ip() == address.ip()),
        };
        let is_hello = is_client_hello(datagram) && !association.settings.is_client;
        if association.settings.fingerprints.is_empty() || (agent.is_some() && !is_named(from)) {
            if is_hello && agent.as_ref().is_some_and(|agent| agent.has_checked(from)) {
                held.drain(..held.len().saturating_sub(MOST_HELD - 1));
                held.push((from, datagram.to_vec()));
            }
            return;
        }
        // Without ICE, a phone behind a NAT shows its address only by its handshake. Such a one
        // gives way to the address that the SDP names, and cannot follow a handshake that has worked.
        let may_begin = match is_named(from) {
            true => room >= Room::ForPeers && association.peer().is_none_or(|peer| !is_named(peer)),
            false => {
                room == Room::ForAnyone && association.peer().is_none() && !association.has_keys
            }
        };
        if is_hello && may_begin {
            association.begin(now, from);
        }
        if association.peer().is_some_and(|peer| peer == from || (is_named(peer) && is_named(from)))
        {
            association.redirect(from);
            let result = association.step(now, Some(datagram), &mut out.datagrams);
            self.report(result, out);
        }
    }

    fn report(&mut self, result: Option<HandshakeResult>, out: &mut Products) {
        let is_failure = matches!(result, Some(HandshakeResult::Failed(_)));
        if !(is_failure && std::mem::replace(&mut self.has_failed, true)) {
            out.results.extend(result);
        }
    }

    /// Does what is due. Call it after every other change too.
    pub(crate) fn advance(&mut self, now: Instant, room: Room, out: &mut Products) {
        if let Some(agent) = &mut self.agent {
            agent.advance(now, &mut out.datagrams);
            if std::mem::replace(&mut self.reported_peer, agent.peer()) != agent.peer() {
                out.results.push(HandshakeResult::Peer(agent.peer()));
            }
        }
        for (from, datagram) in std::mem::take(&mut self.held) {
            self.receive_dtls(now, from, &datagram, room, out);
        }
        if let Some(association) = &mut self.association {
            let peer = self.agent.as_ref().map_or(self.settings.remote, Agent::current_peer);
            if let Some(peer) = peer {
                association.connect(now, peer, room >= Room::ForPeers);
            }
            let result = association.step(now, None, &mut out.datagrams);
            self.report(result, out);
        }
        if self.deadline.take_if(|deadline| now >= *deadline).is_some() {
            self.report(self.what_is_missing().map(HandshakeResult::Failed), out);
        }
    }

    fn what_is_missing(&self) -> Option<&'static str> {
        if self.agent.as_ref().is_some_and(|agent| agent.peer() == IcePeer::Unknown) {
            Some("no ICE check has succeeded")
        } else if self.association.as_ref().is_some_and(|own| !own.has_keys) {
            Some("no DTLS handshake has finished")
        } else {
            None
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let ice = self.agent.as_ref().and_then(Agent::poll_timeout);
        let dtls = self.association.as_ref().and_then(Association::poll_timeout);
        [ice, dtls, self.deadline].into_iter().flatten().min()
    }
}
