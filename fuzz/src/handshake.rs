//! One port of the handshake engine, on a simulated clock.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use tidegate_handshake::stun::{Class, Message, TransactionId};
use tidegate_handshake::{Engine, Output, new_identity};
use tidegate_shared::Pinhole;
use tidegate_shared::internal::*;

pub const PASSWORD: &str = "one password for both ends";

static IDENTITY: LazyLock<Arc<Identity>> = LazyLock::new(|| Arc::new(new_identity().unwrap()));

pub struct Port {
    engine: Engine,
    now: Instant,
    sent: VecDeque<Vec<u8>>,
    pub has_keys: bool,
}

impl Port {
    const OWN: Pinhole = Pinhole {
        realm: 0,
        address: std::net::IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1)),
        port: 10_000,
    };

    /// Four bits of `control` pick one of 16 sources.
    pub fn source(control: u8) -> SocketAddr {
        ([192, 0, 2, 2 + (control >> 1 & 15)], 5004).into()
    }

    fn new(ice: Option<IceSettings>, dtls: Option<Arc<DtlsSettings>>) -> Self {
        let (remote, peer) = (Some(Self::source(0)), IcePeer::Unknown);
        let settings = HandshakeSettings {
            token: 0,
            ice,
            dtls,
            remote,
            is_awaited: true,
            dscp: 0,
            peer,
            has_keys: false,
        };
        let mut port = Self {
            engine: Engine::default(),
            now: Instant::now(),
            sent: VecDeque::new(),
            has_keys: false,
        };
        port.engine.configure(port.now, Self::OWN, Some(Arc::new(settings)));
        port.collect();
        port
    }

    pub fn with_ice(mode: u8) -> Self {
        let named = |name: &str| IceCredentials {
            username_fragment: name.into(),
            password: PASSWORD.into(),
        };
        let ice = IceSettings {
            own: named("gate"),
            peer: (mode & 1 == 0).then(|| named("peer")),
            is_lite: mode & 2 == 0,
            is_peer_lite: mode & 4 != 0,
            component: 1,
            candidates: vec![Self::source(0), Self::source(2)],
        };
        Self::new(Some(ice), None)
    }

    pub fn with_dtls(is_client: bool, trusts_peer: bool) -> Self {
        let digest = if trusts_peer { IDENTITY.fingerprint } else { [0; 32] }.into();
        let fingerprints = vec![Fingerprint { function: HashFunction::Sha256, digest }];
        let dtls = DtlsSettings {
            identity: IDENTITY.clone(),
            fingerprints,
            is_client,
            tls_id: String::new(),
        };
        Self::new(None, Some(Arc::new(dtls)))
    }

    /// The top three bits of `control` say how much time passes first.
    pub fn receive(&mut self, control: u8, datagram: &[u8]) {
        self.now += Duration::from_millis(u64::from(control >> 5).pow(5));
        self.engine.advance(self.now);
        self.engine.receive(self.now, Self::OWN, Self::source(control), datagram);
        assert!(self.engine.poll_timeout().is_none_or(|due| due > self.now), "a timer stays due");
        self.collect();
    }

    fn collect(&mut self) {
        for output in self.engine.take_outputs() {
            match output {
                Output::Datagram(datagram) => self.sent.push_back(datagram.payload),
                Output::Event(event) => {
                    self.has_keys |= matches!(event.result, HandshakeResult::Keys(..))
                }
            }
        }
    }

    pub fn next_datagram(&mut self) -> Option<Vec<u8>> {
        self.sent.pop_front()
    }

    pub fn last_check(&self) -> Option<TransactionId> {
        let mut messages = self.sent.iter().rev().filter_map(|bytes| Message::parse(bytes));
        messages.find(|message| message.class == Class::Request).map(|message| message.id)
    }
}
