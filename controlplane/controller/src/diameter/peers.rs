//! The Diameter node (RFC 6733 sections 5 and 6). [`Peers`] owns every connection and the bytes
//! that wait to be written to them.
//!
//! It answers the capabilities exchange, the watchdog and a disconnection itself, and hands every
//! other message to its caller as an [`Arrival`]. A connection that goes away ends no session.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Instant;

use super::capabilities::{Application, Applications};
use super::codec::{Avp, Avps, ERROR, Failure, Message, PROXIABLE, REQUEST, RETRANSMITTED};
use super::connection::{PeerConnection, WatchdogAction};
use super::dictionary::*;
use super::framing::Frame;
use super::unanswered::UnansweredRequests;
use crate::spec::{OwnerContact, SessionId};
use crate::{Connection, DiameterPeer, DiameterSettings, Output, Text};

/// A message of an application, from a peer that has identified itself.
pub(crate) struct Received {
    pub(crate) connection: Connection,
    pub(crate) peer: Text,
    pub(crate) message: Message,
}

/// A message that is for a front end.
pub(crate) enum Arrival {
    Request(Received),
    /// The answer that this session waits for.
    Answer(SessionId, Received),
}

/// A request that a front end sends to a peer.
pub(crate) struct OutgoingRequest<'a> {
    pub(crate) peer: &'a Text,
    pub(crate) command: u32,
    pub(crate) application: u32,
    pub(crate) session_id: &'a Text,
    /// The AVPs that follow Session-Id, Origin-Host and Origin-Realm.
    pub(crate) avps: Vec<Avp>,
    /// The session that waits for the answer. Without one, the answer is dropped.
    pub(crate) waiting: Option<SessionId>,
}

pub(crate) struct Peers {
    settings: DiameterSettings,
    applications: Applications,
    connections: BTreeMap<Connection, PeerConnection>,
    unanswered: UnansweredRequests,
    outbox: VecDeque<Output>,
    /// How many requests have been handed to the caller.
    requests: u64,
    /// How many answers have been failures.
    errors: u64,
}

impl Peers {
    /// `wall_clock` is in milliseconds since 1970.
    pub(crate) fn new(
        settings: DiameterSettings,
        applications: Vec<Application>,
        wall_clock: u64,
    ) -> Self {
        Self {
            settings,
            applications: Applications(applications),
            connections: BTreeMap::new(),
            unanswered: UnansweredRequests::new(wall_clock),
            outbox: VecDeque::new(),
            requests: 0,
            errors: 0,
        }
    }

    /// The configured peers that may connect from an address.
    pub(crate) fn allowed_from(&self, address: IpAddr) -> Vec<Text> {
        let is_there = |peer: &&DiameterPeer| {
            peer.addresses.iter().any(|known| known.contains(&address.to_canonical()))
        };
        self.settings.peers.iter().filter(is_there).map(|peer| peer.host.clone()).collect()
    }

    /// Takes a new connection from one of `hosts`, to this address of the controller.
    pub(crate) fn connect(
        &mut self,
        now: Instant,
        connection: Connection,
        hosts: Vec<Text>,
        own_address: IpAddr,
    ) {
        self.connections.insert(connection, PeerConnection::new(now, hosts, own_address));
    }

    pub(crate) fn disconnect(&mut self, connection: Connection) {
        if let Some(peer) =
            self.connections.remove(&connection).as_ref().and_then(PeerConnection::peer)
        {
            tracing::warn!(%peer, "a Diameter peer has gone; its sessions stay");
        }
    }

    fn close(&mut self, connection: Connection) {
        self.disconnect(connection);
        self.outbox.push_back(Output::Close(connection));
    }

    fn connection_of(&self, peer: &str) -> Option<Connection> {
        let is_its = |state: &PeerConnection| state.peer().is_some_and(|own| own == peer);
        self.connections.iter().find(|(_, state)| is_its(state)).map(|(connection, _)| *connection)
    }

    /// Gives `None` while the peer is not connected.
    pub(crate) fn contact(&self, peer: &str) -> Option<OwnerContact> {
        self.connections.get(&self.connection_of(peer)?).map(|state| state.contact)
    }

    /// Asks a peer for a sign of life, unless it has just been asked.
    pub(crate) fn probe(&mut self, now: Instant, peer: &str) {
        let Some(connection) = self.connection_of(peer) else { return };
        if self.connections.get_mut(&connection).is_some_and(|state| state.take_probe(now)) {
            self.send_base_request(connection, DEVICE_WATCHDOG, Vec::new());
        }
    }

    /// Checks that a request is addressed to this node, which forwards none (section 6.1).
    pub(crate) fn check_destination(&self, avps: &Avps) -> Result<(), Failure> {
        let DiameterSettings { host, realm, .. } = &self.settings;
        if !avps.need(DESTINATION_REALM, Avp::text)?.eq_ignore_ascii_case(realm) {
            return Err(REALM_NOT_SERVED.because(format!("this is the realm {realm}")));
        }
        match avps.get(DESTINATION_HOST, Avp::text)? {
            Some(named) if !named.eq_ignore_ascii_case(host) => {
                Err(UNABLE_TO_DELIVER.because(format!("this is the host {host}")))
            }
            _ => Ok(()),
        }
    }

    /// Answers a request for an application that no front end serves.
    pub(crate) fn refuse_application(&mut self, request: &Received) {
        let failure = APPLICATION_UNSUPPORTED.because(self.applications.describe());
        self.answer(request.connection, &request.message, Err(failure));
    }

    fn origin(&self) -> [Avp; 2] {
        [
            ORIGIN_HOST.bytes(self.settings.host.as_bytes()),
            ORIGIN_REALM.bytes(self.settings.realm.as_bytes()),
        ]
    }

    /// Answers a request with success and these AVPs, or with a failure (section 6.2). If the
    /// connection has gone, the answer is dropped and the peer asks again.
    pub(crate) fn answer(
        &mut self,
        connection: Connection,
        request: &Message,
        outcome: Result<Vec<Avp>, Failure>,
    ) {
        self.errors += u64::from(outcome.is_err());
        let Some(state) = self.connections.get(&connection) else { return };
        let (result, more) = match outcome {
            Ok(more) => (SUCCESS, more),
            Err(Failure { result, text, avp }) => {
                let failed = avp.map(|avp| FAILED_AVP.group([avp]));
                (result, [ERROR_MESSAGE.bytes(text)].into_iter().chain(failed).collect())
            }
        };
        // Section 7.1.3: a result of the class 3xxx goes in the generic answer, with the E bit.
        let is_protocol_error = result.number / 1000 == 3;
        let mut avps = Vec::from_iter(request.avps.all(SESSION_ID).next().cloned());
        if request.command == AA && !is_protocol_error {
            avps.push(AUTH_APPLICATION_ID.number(request.application));
        }
        avps.extend(self.origin());
        avps.push(match result.vendor {
            0 => RESULT_CODE.number(result.number),
            vendor => EXPERIMENTAL_RESULT
                .group([VENDOR_ID.number(vendor), EXPERIMENTAL_RESULT_CODE.number(result.number)]),
        });
        if request.command == CAPABILITIES_EXCHANGE && !is_protocol_error {
            avps.extend(self.applications.advertise(state.own_address));
        }
        avps.extend(more.into_iter().chain(request.avps.all(PROXY_INFO).cloned()));
        let flags = request.flags & PROXIABLE | if is_protocol_error { ERROR } else { 0 };
        let answer = Message { flags, avps: Avps(avps), ..*request };
        self.outbox.push_back(Output::Diameter(connection, answer.encode()));
    }

    /// Encodes a request with the next identifier. Only an application's requests may be proxied.
    fn encode_request(
        &mut self,
        command: u32,
        application: u32,
        session_id: Option<Avp>,
        more: Vec<Avp>,
    ) -> Vec<u8> {
        let identifier = self.unanswered.next_identifier();
        let flags = if application == 0 { REQUEST } else { REQUEST | PROXIABLE };
        let avps = Avps(session_id.into_iter().chain(self.origin()).chain(more).collect());
        Message {
            flags,
            command,
            application,
            hop_by_hop: identifier,
            end_to_end: identifier,
            avps,
        }
        .encode()
    }

    fn send_base_request(&mut self, connection: Connection, command: u32, avps: Vec<Avp>) {
        let bytes = self.encode_request(command, 0, None, avps);
        self.outbox.push_back(Output::Diameter(connection, bytes));
    }

    /// Sends a request, or keeps it until its peer connects. Returns whether the peer is connected.
    pub(crate) fn send_request(&mut self, now: Instant, request: OutgoingRequest<'_>) -> bool {
        let OutgoingRequest { peer, command, application, session_id, avps, waiting } = request;
        let session_id = SESSION_ID.bytes(session_id.as_bytes());
        let mut bytes = self.encode_request(command, application, Some(session_id), avps);
        let connection = self.connection_of(peer);
        if let Some(connection) = connection {
            self.outbox.push_back(Output::Diameter(connection, bytes.clone()));
            // The copy that is kept goes out only as a retransmission. This octet has the flags.
            bytes[4] |= RETRANSMITTED;
        }
        self.unanswered.keep_last(now, peer.clone(), bytes, waiting);
        connection.is_some()
    }

    /// Takes the next bytes of a connection, and gives the messages in them that are for a front
    /// end.
    pub(crate) fn receive(
        &mut self,
        now: Instant,
        connection: Connection,
        bytes: &[u8],
    ) -> Vec<Arrival> {
        let mut arrivals = Vec::new();
        let Some(state) = self.connections.get_mut(&connection) else { return arrivals };
        for Frame { message, fault, ends_stream } in state.framer.push(bytes) {
            // An earlier message may have closed the connection.
            let Some(state) = self.connections.get_mut(&connection) else { break };
            state.note_message(now, self.settings.watchdog);
            let is_identified = state.peer().is_some();
            let Some(failure) = fault else {
                arrivals.extend(self.handle_message(now, connection, message));
                continue;
            };
            if message.is_request() {
                self.answer(connection, &message, Err(failure));
            }
            if ends_stream || !is_identified {
                self.close(connection);
            }
        }
        arrivals
    }

    fn handle_message(
        &mut self,
        now: Instant,
        connection: Connection,
        message: Message,
    ) -> Option<Arrival> {
        if message.is_request() && message.command == CAPABILITIES_EXCHANGE {
            self.exchange_capabilities(now, connection, &message);
            return None;
        }
        let Some(peer) = self.connections.get(&connection)?.peer().cloned() else {
            self.close(connection);
            return None;
        };
        if !message.is_request() {
            let waiting = self.unanswered.answered(&peer, message.hop_by_hop)?;
            return Some(Arrival::Answer(waiting, Received { connection, peer, message }));
        }
        let outcome = match message.command {
            _ if message.flags & ERROR != 0 => {
                Err(INVALID_HDR_BITS.because("a request cannot have the E bit"))
            }
            DEVICE_WATCHDOG | DISCONNECT_PEER => Ok(Vec::new()),
            _ => {
                self.requests += 1;
                return Some(Arrival::Request(Received { connection, peer, message }));
            }
        };
        self.answer(connection, &message, outcome);
        if message.command == DISCONNECT_PEER {
            self.close(connection);
        }
        None
    }

    /// Answers a capabilities exchange request (section 5.3), and sends the peer what has waited
    /// for it.
    fn exchange_capabilities(&mut self, now: Instant, connection: Connection, request: &Message) {
        let Some(state) = self.connections.get(&connection) else { return };
        let host = match self.applications.identify(&request.avps, state.allowed_hosts()) {
            Ok(host) => host,
            Err(failure) => {
                tracing::warn!("refusing a Diameter connection: {}", failure.text);
                self.answer(connection, request, Err(failure));
                return self.close(connection);
            }
        };
        // The peer may have restarted before its old connection has timed out.
        if let Some(old) = self.connection_of(&host).filter(|&old| old != connection) {
            self.close(old);
        }
        tracing::info!(peer = %host, "a Diameter peer has connected");
        self.answer(connection, request, Ok(Vec::new()));
        let unanswered = self.unanswered.for_peer(&host);
        self.outbox.extend(unanswered.map(|bytes| Output::Diameter(connection, bytes.into())));
        if let Some(state) = self.connections.get_mut(&connection) {
            state.open(now, host, self.settings.watchdog);
        }
    }

    /// Runs each connection's watchdog, and drops the requests that have waited too long.
    pub(crate) fn advance(&mut self, now: Instant) {
        self.unanswered.expire(now);
        let due = self.connections.iter_mut().filter_map(|(connection, state)| {
            Some((*connection, state.poll_watchdog(now, self.settings.watchdog)?))
        });
        for (connection, action) in Vec::from_iter(due) {
            match action {
                WatchdogAction::SendRequest => {
                    self.send_base_request(connection, DEVICE_WATCHDOG, Vec::new())
                }
                WatchdogAction::Close => self.close(connection),
            }
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.connections.values().map(|state| state.deadline).min()
    }

    pub(crate) fn poll_output(&mut self) -> Option<Output> {
        self.outbox.pop_front()
    }

    /// Disconnects every peer. Disconnect-Cause 0 is REBOOTING, after which a peer connects again.
    pub(crate) fn leave(&mut self) {
        for (connection, state) in std::mem::take(&mut self.connections) {
            if state.peer().is_some() {
                self.send_base_request(
                    connection,
                    DISCONNECT_PEER,
                    vec![DISCONNECT_CAUSE.number(0)],
                );
                self.outbox.push_back(Output::Close(connection));
            }
        }
    }

    /// By the names that [`crate::Controller::counters`] gives them.
    pub(crate) fn counters(&self) -> [(&'static str, u64); 3] {
        let connected = self.connections.values().filter_map(PeerConnection::peer).count();
        [
            ("diameter_requests", self.requests),
            ("diameter_errors", self.errors),
            ("diameter_peers", connected as u64),
        ]
    }
}
