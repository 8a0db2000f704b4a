//! What the planes say to each other about ICE and DTLS on one port.
//!
//! The control plane puts a [`HandshakePort`] into a flow. The data plane then answers that port's
//! STUN and DTLS itself, and reports each result as a [`HandshakeEvent`]. These are plain values.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use tidegate_srtp::{Keys, Millis, Suite};

use crate::Pinhole;

/// So many handshake packets of one port are taken in each period. ICE sends one every 50 ms, and
/// a flight of DTLS has fewer than ten.
const PACKETS_PER_PERIOD: u32 = 32;
/// A period lasts 2^7 milliseconds.
const PERIOD_BITS: u32 = 7;

/// A self-signed certificate and its private key, both in DER.
#[derive(PartialEq, Eq)]
pub struct Identity {
    pub certificate: Vec<u8>,
    pub private_key: Vec<u8>,
    /// The SHA-256 hash of the certificate.
    pub fingerprint: [u8; 32],
}

#[derive(Clone, PartialEq, Eq)]
pub struct IceCredentials {
    pub username_fragment: String,
    pub password: String,
}

#[derive(Clone, PartialEq, Eq)]
pub struct IceSettings {
    pub own: IceCredentials,
    /// `None` until the peer's SDP has come.
    pub peer: Option<IceCredentials>,
    pub is_lite: bool,
    pub is_peer_lite: bool,
    /// 1 for RTP, and 2 for RTCP on a port of its own.
    pub component: u8,
    /// The peer's, the best first.
    pub candidates: Vec<SocketAddr>,
}

/// The hash functions of `a=fingerprint`, from the weakest to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum HashFunction {
    Sha1,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Fingerprint {
    pub function: HashFunction,
    pub digest: Vec<u8>,
}

/// One DTLS association. A change to any field calls for a new handshake (RFC 8842 section 3.1).
#[derive(Clone, PartialEq, Eq)]
pub struct DtlsSettings {
    pub identity: Arc<Identity>,
    /// The peer's certificate must match one. There are none until the peer's SDP has come.
    pub fingerprints: Vec<Fingerprint>,
    pub is_client: bool,
    /// The peer's `a=tls-id`, or empty.
    pub tls_id: String,
}

/// Where ICE has found the peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum IcePeer {
    /// No check has succeeded yet.
    #[default]
    Unknown,
    At(SocketAddr),
    /// Its consent has run out, so it is sent no media (RFC 7675 section 5.1).
    Gone,
}

impl IcePeer {
    pub fn address(self) -> Option<SocketAddr> {
        if let Self::At(address) = self { Some(address) } else { None }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct HandshakeSettings {
    /// It comes back in each event.
    pub token: u32,
    pub ice: Option<IceSettings>,
    pub dtls: Option<Arc<DtlsSettings>>,
    /// Where the peer's SDP says that it receives.
    pub remote: Option<SocketAddr>,
    /// Media is meant to flow, so a handshake that stays away has failed.
    pub is_awaited: bool,
    /// The DSCP of the packets that are sent.
    pub dscp: u8,
    /// This and the next are what earlier events have said, perhaps to an earlier process.
    pub peer: IcePeer,
    pub has_keys: bool,
}

/// What a worker needs to hand a port's handshakes over.
pub struct HandshakePort {
    pub pinhole: Pinhole,
    pub settings: Arc<HandshakeSettings>,
    /// For the peer and for all others: a period's number, with its count in the low byte.
    peer_budget: AtomicU32,
    others_budget: AtomicU32,
}

impl HandshakePort {
    pub fn new(pinhole: Pinhole, settings: HandshakeSettings) -> Self {
        let (peer_budget, others_budget) = Default::default();
        Self { pinhole, settings: Arc::new(settings), peer_budget, others_budget }
    }

    /// Whether a payload is of a protocol that ends here (RFC 7983 section 7).
    #[inline]
    pub fn takes(&self, payload: &[u8]) -> bool {
        match payload {
            [0..=3, _, _, _, 0x21, 0x12, 0xa4, 0x42, ..] => self.settings.ice.is_some(),
            [20..=63, ..] => self.settings.dtls.is_some(),
            _ => false,
        }
    }

    pub fn is_peer(&self, source: SocketAddr) -> bool {
        self.settings.peer.address().or(self.settings.remote) == Some(source)
    }

    /// Whether there is room for another packet. The peer has a budget of its own, so that a flood
    /// from elsewhere cannot keep its consent checks out.
    pub fn spend(&self, is_peer: bool, now: Millis) -> bool {
        let budget = if is_peer { &self.peer_budget } else { &self.others_budget };
        let (period, word) = (now >> PERIOD_BITS << 8, budget.load(Relaxed));
        let spent = if word & !0xff == period { word & 0xff } else { 0 };
        // Two workers may overwrite each other's count, which lets a few more packets in.
        if spent < PACKETS_PER_PERIOD {
            budget.store(period | (spent + 1), Relaxed);
        }
        spent < PACKETS_PER_PERIOD
    }
}

/// What a DTLS handshake has exported. Each of the two is a master key and then its salt.
#[derive(Clone, PartialEq, Eq)]
pub struct DtlsKeys {
    pub suite: Suite,
    pub own: Vec<u8>,
    pub peer: Vec<u8>,
}

impl DtlsKeys {
    fn keys(&self, bytes: &[u8]) -> Option<Keys> {
        let (key, salt) = bytes.split_at_checked(self.suite.key_length())?;
        Keys::single(self.suite, key, salt)
    }

    pub fn own_keys(&self) -> Option<Keys> {
        self.keys(&self.own)
    }

    pub fn peer_keys(&self) -> Option<Keys> {
        self.keys(&self.peer)
    }
}

pub enum HandshakeResult {
    Peer(IcePeer),
    /// The keys of this association, which the control plane may have replaced since.
    Keys(Arc<DtlsSettings>, DtlsKeys),
    /// The text says why, and holds nothing that the peer has sent.
    Failed(&'static str),
}

pub struct HandshakeEvent {
    pub pinhole: Pinhole,
    pub token: u32,
    pub result: HandshakeResult,
}
