//! What the caller chooses when it starts a data plane. These are plain values, which use no other
//! module.

use std::net::SocketAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;

/// The interface of a realm that is tied to none. Its sockets are bound to their addresses alone,
/// so they receive from every device and send wherever the host's routes lead. AF_XDP cannot do that.
///
/// The space keeps it apart from any real interface, and from any that a gateway's file can name.
pub const ANY_DEVICE: &str = "any device";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum BackendChoice {
    /// AF_XDP where the privileges and interfaces allow it, otherwise io_uring, and where that is
    /// blocked too, plain sockets.
    #[default]
    Auto,
    AfXdp,
    IoUring,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub backend: BackendChoice,
    /// One worker is pinned to each.
    pub cores: Vec<usize>,
    /// Let the worker's core do the driver's receive work.
    pub busy_poll: bool,
    /// AF_XDP: an idle worker sleeps, as those of io_uring always do.
    pub sleeps: bool,
    /// AF_XDP: entries in each ring. A power of two.
    pub ring_size: u32,
    /// AF_XDP only.
    pub transit: TransitSettings,
    /// AF_XDP: keep the frames in memory that a successor can map. It rarely gets huge pages.
    pub may_hand_over: bool,
}

impl Settings {
    pub fn new(backend: BackendChoice, cores: Vec<usize>) -> Self {
        Self {
            backend,
            cores,
            busy_poll: true,
            sleeps: false,
            ring_size: 2048,
            transit: TransitSettings::default(),
            may_hand_over: false,
        }
    }
}

/// The system calls with which workers use UDP sockets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SocketCalls {
    IoUring,
    /// epoll, `recvmmsg` and `sendmmsg`: the back end `sockets`.
    Plain,
}

/// The peers of a realm that are on the gateway's own host, or behind an interface that the gateway
/// does not use, as containers are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LocalPeers {
    pub prefixes: Vec<IpNet>,
    pub ports: RangeInclusive<u16>,
}

impl LocalPeers {
    pub(crate) fn contains(&self, peer: SocketAddr) -> bool {
        self.ports.contains(&peer.port())
            && self.prefixes.iter().any(|prefix| prefix.contains(&peer.ip()))
    }
}

/// The released [`Settings`], which cannot grow, and what has been added since.
#[derive(Clone, Debug)]
pub struct AllSettings {
    pub released: Settings,
    /// For when the back end is not AF_XDP. With `None` it is io_uring, unless that is blocked.
    pub socket_calls: Option<SocketCalls>,
    /// By realm. Without any, a realm on sockets still reaches the host's addresses on its interface.
    pub local_peers: Vec<Option<LocalPeers>>,
}

impl From<&Settings> for AllSettings {
    fn from(settings: &Settings) -> Self {
        let is_named = settings.backend == BackendChoice::IoUring;
        let socket_calls = is_named.then_some(SocketCalls::IoUring);
        Self { released: settings.clone(), socket_calls, local_peers: Vec::new() }
    }
}

impl std::ops::Deref for AllSettings {
    type Target = Settings;

    fn deref(&self) -> &Settings {
        &self.released
    }
}

/// Settings for traffic that is routed through the gateway without translation.
#[derive(Clone, Debug)]
pub struct TransitSettings {
    /// The interfaces on which the gateway routes.
    pub interfaces: Vec<String>,
    /// Interfaces, each with an IP protocol whose routed packets go to the control thread.
    pub diverted: Vec<(String, u8)>,
    pub max_connections: u32,
    /// Idle seconds after which an established TCP connection is forgotten.
    pub tcp_timeout: u32,
    /// The same for UDP and other protocols, once a reply has come.
    pub udp_timeout: u32,
}

impl Default for TransitSettings {
    fn default() -> Self {
        Self {
            interfaces: Vec::new(),
            diverted: Vec::new(),
            max_connections: 1 << 20,
            tcp_timeout: 7440,
            udp_timeout: 120,
        }
    }
}

/// The role in which a data plane starts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Active,
    /// The host need not have the realms' addresses.
    Standby,
}
