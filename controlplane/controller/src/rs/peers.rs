//! The base protocol (RFC 6733 section 5), for a node that only accepts connections.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::codec::*;
use super::dictionary::*;
use crate::pdfe::OwnerContact;
use crate::spec::SessionId;
use crate::{Connection, DiameterSettings, Output, Text};

const MAX_MESSAGE_LEN: usize = 64 << 10;
const CER_TIMEOUT: Duration = Duration::from_secs(10);
/// A request of ours waits so long for its answer, and is sent again if its peer reconnects.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
const PROBE_INTERVAL: Duration = Duration::from_millis(100);
const MAX_ASKED: usize = 1 << 20;

struct Link {
    /// Those that it may be; after the capabilities exchange, the one that it is.
    hosts: Vec<Text>,
    is_open: bool,
    own: IpAddr,
    input: Vec<u8>,
    /// What is left of a message that is too long.
    to_skip: usize,
    deadline: Instant,
    is_probed: bool,
    contact: OwnerContact,
    /// When [`Peers::probe`] last sent a DWR.
    last_asked: Option<Instant>,
}

struct Asked {
    peer: Text,
    bytes: Vec<u8>,
    until: Instant,
    /// The session that waits for the answer.
    waiting: Option<SessionId>,
}

pub(super) enum Arrival {
    /// With its peer.
    Request(Text, Message),
    Answer(SessionId, Message),
}

pub(crate) struct Peers {
    pub(super) settings: DiameterSettings,
    links: BTreeMap<Connection, Link>,
    /// The low half of a key is both identifiers of the request.
    asked: BTreeMap<u64, Asked>,
    last_id: u64,
    pub(crate) outbox: VecDeque<Output>,
    pub(crate) errors: u64,
}

impl Peers {
    /// `wall_clock` is in milliseconds. Section 3 suggests the time for the high bits of an identifier.
    pub(super) fn new(settings: DiameterSettings, wall_clock: u64) -> Self {
        let (links, asked, outbox) = Default::default();
        Self { settings, links, asked, last_id: (wall_clock / 1000) << 20, outbox, errors: 0 }
    }

    pub(crate) fn at(&self, from: IpAddr) -> Vec<Text> {
        let is_there = |peer: &&crate::DiameterPeer| {
            peer.addresses.iter().any(|known| known.contains(&from.to_canonical()))
        };
        self.settings.peers.iter().filter(is_there).map(|peer| peer.host.clone()).collect()
    }

    pub(crate) fn connect(
        &mut self,
        now: Instant,
        connection: Connection,
        hosts: Vec<Text>,
        own: IpAddr,
    ) {
        let link = Link {
            hosts,
            is_open: false,
            own,
            input: Vec::new(),
            to_skip: 0,
            deadline: now + CER_TIMEOUT,
            is_probed: false,
            contact: OwnerContact { since: now, last_heard: now },
            last_asked: None,
        };
        self.links.insert(connection, link);
    }

    pub(crate) fn disconnect(&mut self, connection: Connection) {
        if let Some(link) = self.links.remove(&connection).filter(|link| link.is_open) {
            tracing::warn!(peer = %link.hosts[0], "a Diameter peer has gone; its sessions stay");
        }
    }

    fn close(&mut self, connection: Connection) {
        self.disconnect(connection);
        self.outbox.push_back(Output::Close(connection));
    }

    pub(crate) fn open(&self) -> usize {
        self.links.values().filter(|link| link.is_open).count()
    }

    fn connection_of(&self, peer: &str) -> Option<Connection> {
        self.links
            .iter()
            .find(|(_, link)| link.is_open && link.hosts[0] == peer)
            .map(|(connection, _)| *connection)
    }

    pub(super) fn contact(&self, peer: &str) -> Option<OwnerContact> {
        self.links.get(&self.connection_of(peer)?).map(|link| link.contact)
    }

    /// Asks a peer for a sign of life, unless it has just been asked.
    pub(super) fn probe(&mut self, now: Instant, peer: &str) {
        let Some(connection) = self.connection_of(peer) else { return };
        let Some(link) = self.links.get_mut(&connection) else { return };
        if link.last_asked.is_none_or(|asked| now >= asked + PROBE_INTERVAL) {
            link.last_asked = Some(now);
            let probe = self.request((DEVICE_WATCHDOG, 0), None, Vec::new());
            self.outbox.push_back(Output::Diameter(connection, probe));
        }
    }

    fn origin(&self) -> [Avp; 2] {
        [
            ORIGIN_HOST.bytes(self.settings.host.as_bytes()),
            ORIGIN_REALM.bytes(self.settings.realm.as_bytes()),
        ]
    }

    /// Section 6.2. An answer whose connection has gone is dropped, and the peer asks again.
    pub(super) fn answer(
        &mut self,
        connection: Connection,
        request: &Message,
        outcome: Result<Vec<Avp>, Failure>,
    ) {
        self.errors += u64::from(outcome.is_err());
        let (outcome, more) = outcome.map_or_else(
            |Failure { outcome, text, avp }| {
                (
                    outcome,
                    [ERROR_MESSAGE.bytes(text)]
                        .into_iter()
                        .chain(avp.map(|avp| FAILED_AVP.group([avp])))
                        .collect(),
                )
            },
            |more| (SUCCESS, more),
        );
        let is_protocol_error = outcome.number / 1000 == 3;
        let mut avps = Vec::from_iter(request.avps.all(SESSION_ID).next().cloned());
        avps.extend(
            (request.command == AA && !is_protocol_error)
                .then(|| AUTH_APPLICATION_ID.number(request.application)),
        );
        avps.extend(self.origin());
        avps.push(match outcome.vendor {
            0 => RESULT_CODE.number(outcome.number),
            vendor => EXPERIMENTAL_RESULT
                .group([VENDOR_ID.number(vendor), EXPERIMENTAL_RESULT_CODE.number(outcome.number)]),
        });
        let Some(link) = self.links.get(&connection) else { return };
        if request.command == CAPABILITIES_EXCHANGE && !is_protocol_error {
            avps.extend(capabilities(link.own));
        }
        avps.extend(more.into_iter().chain(request.avps.all(PROXY_INFO).cloned()));
        let flags = request.flags & PROXIABLE | if is_protocol_error { ERROR } else { 0 };
        self.outbox.push_back(Output::Diameter(
            connection,
            Message { flags, avps: Avps(avps), ..*request }.encode(),
        ));
    }

    fn request(
        &mut self,
        (command, application): (u32, u32),
        session_id: Option<Avp>,
        more: Vec<Avp>,
    ) -> Vec<u8> {
        self.last_id += 1;
        let flags = if application == 0 { REQUEST } else { REQUEST | PROXIABLE };
        let avps = Avps(session_id.into_iter().chain(self.origin()).chain(more).collect());
        Message {
            flags,
            command,
            application,
            hop_by_hop: self.last_id as u32,
            end_to_end: self.last_id as u32,
            avps,
        }
        .encode()
    }

    /// Returns whether the peer is connected.
    pub(super) fn ask(
        &mut self,
        now: Instant,
        (peer, waiting): (&Text, Option<SessionId>),
        kind: (u32, u32),
        session_id: Avp,
        more: Vec<Avp>,
    ) -> bool {
        let mut bytes = self.request(kind, Some(session_id), more);
        let connection = self.connection_of(peer);
        if let Some(connection) = connection {
            self.outbox.push_back(Output::Diameter(connection, bytes.clone()));
            bytes[4] |= RETRANSMITTED;
        }
        if self.asked.len() < MAX_ASKED {
            self.asked.insert(
                self.last_id,
                Asked { peer: peer.clone(), bytes, until: now + ANSWER_TIMEOUT, waiting },
            );
        }
        connection.is_some()
    }

    pub(super) fn receive(
        &mut self,
        now: Instant,
        connection: Connection,
        bytes: &[u8],
    ) -> Vec<Arrival> {
        let mut arrivals = Vec::new();
        let Some(link) = self.links.get_mut(&connection) else { return arrivals };
        let skipped = link.to_skip.min(bytes.len());
        link.to_skip -= skipped;
        let mut input = std::mem::take(&mut link.input);
        input.extend(&bytes[skipped..]);
        let mut rest = &input[..];
        while let Some((header, link)) = rest.first_chunk().zip(self.links.get_mut(&connection)) {
            let (mut message, version, length) = Message::header(header);
            let is_framed = version == 1 && length >= HEADER && length % 4 == 0;
            let read = if is_framed && length <= MAX_MESSAGE_LEN {
                let Some(whole) = rest.get(HEADER..length) else { break };
                message.avps.read(whole)
            } else if version != 1 {
                Err(UNSUPPORTED_VERSION.because("the version must be 1"))
            } else {
                Err(INVALID_MESSAGE_LENGTH.because(format!(
                    "a message has a multiple of 4 octets, from {HEADER} to {MAX_MESSAGE_LEN}"
                )))
            };
            (link.to_skip, rest) =
                (length.saturating_sub(rest.len()), rest.get(length..).unwrap_or_default());
            let was_open = link.is_open;
            if was_open {
                (link.deadline, link.is_probed) = (now + self.settings.watchdog, false);
                link.contact.last_heard = now;
            }
            match read {
                Ok(()) => arrivals.extend(self.handle(now, connection, message)),
                Err(failure) => {
                    message.is_request().then(|| self.answer(connection, &message, Err(failure)));
                    // Nothing shows where the next message starts.
                    (!is_framed || !was_open).then(|| self.close(connection));
                }
            }
        }
        self.links.entry(connection).and_modify(|link| link.input = rest.into());
        arrivals
    }

    fn handle(
        &mut self,
        now: Instant,
        connection: Connection,
        message: Message,
    ) -> Option<Arrival> {
        let link = self.links.get(&connection)?;
        let outcome = match (message.is_request(), message.command) {
            (true, CAPABILITIES_EXCHANGE) => {
                return self.exchange_capabilities(now, connection, &message).and(None);
            }
            _ if !link.is_open => {
                self.close(connection);
                return None;
            }
            (false, _) => {
                let id = self
                    .last_id
                    .checked_sub((self.last_id as u32).wrapping_sub(message.hop_by_hop).into())?;
                self.asked.get(&id).filter(|asked| asked.peer == link.hosts[0])?;
                return Some(Arrival::Answer(self.asked.remove(&id)?.waiting?, message));
            }
            _ if message.flags & ERROR != 0 => {
                Err(INVALID_HDR_BITS.because("a request cannot have the E bit"))
            }
            (_, DEVICE_WATCHDOG | DISCONNECT_PEER) => Ok(Vec::new()),
            _ => return Some(Arrival::Request(link.hosts[0].clone(), message)),
        };
        self.answer(connection, &message, outcome);
        (message.command == DISCONNECT_PEER).then(|| self.close(connection));
        None
    }

    /// Section 5.3.
    fn exchange_capabilities(
        &mut self,
        now: Instant,
        connection: Connection,
        request: &Message,
    ) -> Option<()> {
        let link = self.links.get(&connection)?;
        let host = match identify(&request.avps, &link.hosts) {
            Ok(host) => host,
            Err(failure) => {
                tracing::warn!("refusing a Diameter connection: {}", failure.text);
                self.answer(connection, request, Err(failure));
                self.close(connection);
                return None;
            }
        };
        // The peer has restarted, and its old connection has not yet timed out.
        self.connection_of(&host)
            .into_iter()
            .filter(|&old| old != connection)
            .for_each(|old| self.close(old));
        tracing::info!(peer = %host, "a Diameter peer has connected");
        self.answer(connection, request, Ok(Vec::new()));
        let unanswered = self.asked.values().filter(|asked| asked.peer == host);
        self.outbox
            .extend(unanswered.map(|asked| Output::Diameter(connection, asked.bytes.clone())));
        let link = self.links.get_mut(&connection)?;
        (link.hosts, link.is_open, link.deadline) =
            (vec![host], true, now + self.settings.watchdog);
        Some(())
    }

    /// The watchdog of RFC 3539.
    pub(crate) fn advance(&mut self, now: Instant) {
        while let Some(entry) = self.asked.first_entry().filter(|entry| entry.get().until <= now) {
            entry.remove();
        }
        let due: Vec<_> = self
            .links
            .iter()
            .filter(|(_, link)| link.deadline <= now)
            .map(|(connection, _)| *connection)
            .collect();
        for connection in due {
            match self.links.get_mut(&connection).filter(|link| link.is_open && !link.is_probed) {
                Some(link) => {
                    (link.deadline, link.is_probed) = (now + self.settings.watchdog, true);
                    let probe = self.request((DEVICE_WATCHDOG, 0), None, Vec::new());
                    self.outbox.push_back(Output::Diameter(connection, probe));
                }
                None => self.close(connection),
            }
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.links.values().map(|link| link.deadline).min()
    }

    /// Disconnect-Cause 0 is REBOOTING, after which a peer connects again.
    pub(crate) fn leave(&mut self) {
        for (connection, _) in
            std::mem::take(&mut self.links).into_iter().filter(|(_, link)| link.is_open)
        {
            let farewell =
                self.request((DISCONNECT_PEER, 0), None, vec![DISCONNECT_CAUSE.number(0)]);
            self.outbox.extend([Output::Diameter(connection, farewell), Output::Close(connection)]);
        }
    }
}

fn capabilities(own: IpAddr) -> Vec<Avp> {
    let address = match own.to_canonical() {
        IpAddr::V4(own) => [&[0, 1], &own.octets()[..]].concat(),
        IpAddr::V6(own) => [&[0, 2], &own.octets()[..]].concat(),
    };
    let mut avps =
        vec![HOST_IP_ADDRESS.bytes(address), VENDOR_ID.number(0), PRODUCT_NAME.bytes("Tidegate")];
    avps.extend([TGPP, ETSI, ITU].map(|vendor| SUPPORTED_VENDOR_ID.number(vendor)));
    for (vendor, application) in APPLICATIONS {
        let application = AUTH_APPLICATION_ID.number(application);
        avps.extend([
            application.clone(),
            VENDOR_SPECIFIC_APPLICATION_ID.group([VENDOR_ID.number(vendor), application]),
        ]);
    }
    avps
}

/// Which of `hosts` has sent this CER.
fn identify(avps: &Avps, hosts: &[Text]) -> Result<Text, Failure> {
    let claimed = avps.need(ORIGIN_HOST, Avp::text)?;
    let host = hosts.iter().find(|host| host.eq_ignore_ascii_case(&claimed));
    let host = host.ok_or_else(|| {
        UNKNOWN_PEER.because(format!(
            "{:.80} is not a peer for this address and certificate",
            claimed.escape_debug().to_string()
        ))
    })?;
    let mut offered = avps.clone();
    avps.all(VENDOR_SPECIFIC_APPLICATION_ID).try_for_each(|group| offered.read(&group.data))?;
    let is_common = |id: u32| id == RELAY || APPLICATIONS.iter().any(|&(_, own)| own == id);
    let security: Vec<_> =
        avps.all(INBAND_SECURITY_ID).map(Avp::number).collect::<Result<_, _>>()?;
    if !offered.all(AUTH_APPLICATION_ID).any(|id| id.number().is_ok_and(is_common)) {
        Err(NO_COMMON_APPLICATION.because("the applications are Gq (16777222) and Rs (16777235)"))
    } else if !security.is_empty() && !security.contains(&0) {
        Err(NO_COMMON_SECURITY
            .because("TLS starts with the connection, and not after the capabilities exchange"))
    } else {
        Ok(host.clone())
    }
}
