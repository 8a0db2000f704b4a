//! One DTLS association, from its first ClientHello to its SRTP keys (RFC 5764).
//!
//! A handshake's state is kept only while it runs, and a little longer in case its last flight is
//! lost. Nothing but the keys is needed after that, so a restart costs no new handshake.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use dimpl::{Config, Dtls, DtlsCertificate, Output, SrtpProfile};
use tidegate_shared::internal::{DtlsKeys, DtlsSettings, HandshakeResult};
use tidegate_srtp::Suite;

use crate::ice::Outbox;
use crate::identity;

const HANDSHAKE_TIME: Duration = Duration::from_secs(30);
/// How long a server can still repeat its last flight.
const LINGER: Duration = Duration::from_secs(15);
/// A client tries so often, since its peer may not listen before the call is answered.
const CLIENT_ATTEMPTS: u8 = 4;
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// The most datagrams that one handshake takes, which bounds its memory and its work.
const MOST_DATAGRAMS: u16 = 256;
/// The most that the library is asked for at one time.
const MOST_OUTPUTS: usize = 128;

const NO_ANSWER: &str = "the DTLS handshake has not finished in time";
const WRONG_CERTIFICATE: &str = "the peer's certificate does not match its a=fingerprint";
const REFUSED: &str = "the DTLS handshake has failed; it needs DTLS 1.2, an ECDSA certificate, \
    and SRTP with AES-GCM or an 80-bit tag";

static CONFIG: LazyLock<Option<Arc<Config>>> = LazyLock::new(|| {
    let builder = Config::builder().handshake_timeout(2 * HANDSHAKE_TIME).flight_retries(10);
    builder.flight_start_rto(Duration::from_millis(200)).build().ok().map(Arc::new)
});

/// Whether a datagram starts with a record of epoch 0 that has a part of a ClientHello.
pub(crate) fn is_client_hello(datagram: &[u8]) -> bool {
    matches!(datagram, [22, _, _, 0, 0, _, _, _, _, _, _, _, _, 1, ..])
}

/// RFC 5764 section 4.2: the client's key, the server's key, and then their salts.
fn split(material: &[u8], profile: SrtpProfile, is_client: bool) -> Option<DtlsKeys> {
    let suite = match profile {
        SrtpProfile::AES128_CM_SHA1_80 => Suite::AesCm128Sha80,
        SrtpProfile::AEAD_AES_128_GCM => Suite::AesGcm128,
        SrtpProfile::AEAD_AES_256_GCM => Suite::AesGcm256,
        _ => return None,
    };
    let (keys, salts) = material.split_at_checked(2 * suite.key_length())?;
    let (client_key, server_key) = keys.split_at(suite.key_length());
    let (client_salt, server_salt) = salts.split_at_checked(suite.salt_length())?;
    let (client, server) = ([client_key, client_salt].concat(), [server_key, server_salt].concat());
    let (own, peer) = if is_client { (client, server) } else { (server, client) };
    Some(DtlsKeys { suite, own, peer })
}

struct Handshake {
    dtls: Dtls,
    peer: SocketAddr,
    due: Instant,
    ends: Instant,
    datagrams: u16,
    is_verified: bool,
    is_connected: bool,
    keys: Option<DtlsKeys>,
    is_finished: bool,
}

impl Handshake {
    fn new(now: Instant, settings: &DtlsSettings, peer: SocketAddr) -> Option<Box<Self>> {
        let certificate = DtlsCertificate {
            certificate: settings.identity.certificate.clone(),
            private_key: settings.identity.private_key.clone(),
        };
        let mut dtls = Dtls::new_12(CONFIG.clone()?, certificate, now);
        dtls.set_active(settings.is_client);
        Some(Box::new(Self {
            dtls,
            peer,
            due: now,
            ends: now + HANDSHAKE_TIME,
            datagrams: 0,
            is_verified: false,
            is_connected: false,
            keys: None,
            is_finished: false,
        }))
    }

    /// Gives the datagrams to send. After an error there are none, so a peer with the wrong
    /// certificate never sees the handshake finish.
    fn step(
        &mut self,
        now: Instant,
        datagram: Option<&[u8]>,
        settings: &DtlsSettings,
    ) -> Result<Outbox, &'static str> {
        self.datagrams += u16::from(datagram.is_some());
        if now >= self.ends || self.datagrams > MOST_DATAGRAMS {
            return Err(NO_ANSWER);
        }
        let mut flight = Outbox::new();
        self.dtls.handle_timeout(now).or(Err(NO_ANSWER))?;
        self.drain(settings, &mut flight)?;
        if let Some(datagram) = datagram {
            self.dtls.handle_packet(datagram).or(Err(REFUSED))?;
            self.drain(settings, &mut flight)?;
        }
        Ok(flight)
    }

    fn drain(&mut self, settings: &DtlsSettings, flight: &mut Outbox) -> Result<(), &'static str> {
        let mut buffer = [0; 4096];
        for _ in 0..MOST_OUTPUTS {
            match self.dtls.poll_output(&mut buffer) {
                Output::Packet(datagram) => flight.push((self.peer, datagram.to_vec())),
                Output::PeerCert(certificate) => {
                    if !identity::matches(certificate, &settings.fingerprints) {
                        return Err(WRONG_CERTIFICATE);
                    }
                    self.is_verified = true;
                }
                Output::KeyingMaterial(material, profile) => {
                    self.keys = split(&material, profile, settings.is_client)
                }
                Output::Connected => self.is_connected = true,
                Output::Timeout(due) => {
                    self.due = due;
                    return Ok(());
                }
                Output::BufferTooSmall { .. } => break,
                _ => {}
            }
        }
        Err(REFUSED)
    }
}

pub(crate) struct Association {
    pub(crate) settings: Arc<DtlsSettings>,
    pub(crate) has_keys: bool,
    handshake: Option<Box<Handshake>>,
    attempts: u8,
    /// A client does not start before this.
    not_before: Option<Instant>,
}

impl Association {
    pub(crate) fn new(settings: Arc<DtlsSettings>, has_keys: bool) -> Self {
        Self { settings, has_keys, handshake: None, attempts: 0, not_before: None }
    }

    /// The address with which a handshake runs or lingers.
    pub(crate) fn peer(&self) -> Option<SocketAddr> {
        self.handshake.as_ref().map(|handshake| handshake.peer)
    }

    pub(crate) fn is_running(&self) -> bool {
        self.handshake.as_ref().is_some_and(|handshake| !handshake.is_finished)
    }

    /// Starts a handshake, in place of any other.
    pub(crate) fn begin(&mut self, now: Instant, peer: SocketAddr) {
        self.handshake = Handshake::new(now, &self.settings, peer);
        self.attempts = self.attempts.saturating_add(1);
    }

    /// Starts a client's handshake, if one is due. Without room it tries again a little later.
    pub(crate) fn connect(&mut self, now: Instant, peer: SocketAddr, has_room: bool) {
        let is_wanted = self.settings.is_client
            && !self.settings.fingerprints.is_empty()
            && !self.has_keys
            && self.attempts < CLIENT_ATTEMPTS;
        if is_wanted && self.handshake.is_none() && self.not_before.is_none_or(|time| now >= time) {
            match has_room {
                true => self.begin(now, peer),
                false => self.not_before = Some(now + RETRY_PAUSE / 4),
            }
        }
    }

    /// The peer has moved while its handshake runs.
    pub(crate) fn redirect(&mut self, peer: SocketAddr) {
        if let Some(handshake) = &mut self.handshake {
            handshake.peer = peer;
        }
    }

    /// Runs the timers, and takes a datagram of the peer's if there is one.
    pub(crate) fn step(
        &mut self,
        now: Instant,
        datagram: Option<&[u8]>,
        out: &mut Outbox,
    ) -> Option<HandshakeResult> {
        self.not_before.take_if(|time| now >= *time);
        let handshake = self.handshake.as_mut()?;
        if datagram.is_none() && now < handshake.due.min(handshake.ends) {
            return None;
        }
        match handshake.step(now, datagram, &self.settings) {
            Ok(flight) => out.extend(flight),
            Err(why) => {
                (self.handshake, self.not_before) = (None, Some(now + RETRY_PAUSE));
                return (!self.has_keys).then_some(HandshakeResult::Failed(why));
            }
        }
        let keys = handshake.keys.take_if(|_| handshake.is_verified && handshake.is_connected)?;
        (handshake.is_finished, handshake.ends, self.has_keys) = (true, now + LINGER, true);
        // A client receives the last flight, so it has nothing to repeat.
        self.handshake.take_if(|_| self.settings.is_client);
        Some(HandshakeResult::Keys(self.settings.clone(), keys))
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.handshake.as_ref().map(|own| own.due.min(own.ends)).or(self.not_before)
    }
}
