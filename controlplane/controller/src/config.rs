//! The operator's settings and policy, as public types. The binary reads them from its files. This
//! module has plain data and defaults only. Rates are in bytes per second, counted from the IP
//! header.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use ipnet::IpNet;
use tidegate_h248::ast::Mid;

use crate::Text;

/// Everything that a controller needs at its start.
#[derive(Clone)]
pub struct Config {
    /// The controller's H.248 message identifier.
    pub mid: Mid,
    /// The H.248 addresses of the gateways. Messages from other addresses are ignored.
    pub gateways: Vec<SocketAddr>,
    /// A gateway that has sent nothing for this long counts as failed.
    pub gateway_timeout: Duration,
    /// Above this number, only emergency calls are admitted.
    pub max_sessions: usize,
    pub policy: Policy,
    pub ng: NgSettings,
    pub diameter: DiameterSettings,
}

impl Config {
    /// A configuration that serves ng from loopback, has no Diameter peers, and limits nothing.
    pub fn new(listen: SocketAddr, gateways: Vec<SocketAddr>) -> Self {
        let loopback = ["127.0.0.0/8", "::1/128"].iter().flat_map(|text| text.parse());
        Self {
            mid: listen.into(),
            gateways,
            gateway_timeout: Duration::from_secs(10),
            max_sessions: 1_000_000,
            policy: Policy::default(),
            ng: NgSettings {
                proxies: loopback.collect(),
                direction: None,
                latches_to_anyone: false,
                media_timeout: Duration::from_secs(60),
                silent_timeout: Duration::from_secs(3600),
            },
            diameter: DiameterSettings {
                host: "tidegate.invalid".into(),
                realm: "invalid".into(),
                peers: Vec::new(),
                direction: None,
                watchdog: Duration::from_secs(30),
            },
        }
    }
}

/// The settings of the ng front end.
#[derive(Clone)]
pub struct NgSettings {
    /// The networks of the SIP proxies. Requests from other addresses get no answer.
    pub proxies: Vec<IpNet>,
    /// The two realms for an offer that names none. `None` is the gateway's first realm on both
    /// sides.
    pub direction: Option<[Text; 2]>,
    /// Whether an end may latch to any source, or only to an address that the signalling has shown.
    pub latches_to_anyone: bool,
    /// How long a call may pass no packet while it is open both ways.
    pub media_timeout: Duration,
    /// How long a call may pass no packet while it rings or is on hold.
    pub silent_timeout: Duration,
}

/// Further settings for ng. Give them to [`crate::Controller::set_ng_options`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct NgOptions {
    /// Who may be an end's source. It takes the place of [`NgSettings::latches_to_anyone`].
    pub latch: LatchPolicy,
    /// A key or flag that is not acted on gets an error, even where a warning would be safe.
    pub refuses_unsupported: bool,
    /// How long media goes on after a `delete` that has no `delete-delay` of its own.
    pub delete_delay: Duration,
    /// How long a call may wait for its first answer. `None` leaves that to the silent time-out.
    pub offer_timeout: Option<Duration>,
    /// How long a call may last, whether or not its media flows.
    pub final_timeout: Option<Duration>,
    /// Every request has the flag `SIP-source-address`, unless it has `trust-address`.
    pub prefers_sip_source: bool,
    /// Every request has the flag `asymmetric`, unless it has `symmetric`.
    pub is_asymmetric: bool,
}

/// Which ends may take their media from an address that their signalling has not shown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum LatchPolicy {
    /// No end.
    #[default]
    Signalled,
    /// An end whose SDP has a private address, and an `asymmetric` end.
    Nat,
    /// Every end.
    Anyone,
}

/// The settings of the Diameter node.
#[derive(Clone)]
pub struct DiameterSettings {
    /// The controller's Origin-Host.
    pub host: Text,
    /// The controller's Origin-Realm.
    pub realm: Text,
    pub peers: Vec<DiameterPeer>,
    /// The realms of the access and the core side. `None` is the gateway's first two.
    pub direction: Option<[Text; 2]>,
    /// How long a peer may be idle before it is sent a watchdog request (Tw in RFC 3539).
    pub watchdog: Duration,
}

/// A peer that may connect: its Origin-Host, and the networks that it may connect from.
#[derive(Clone)]
pub struct DiameterPeer {
    pub host: Text,
    pub addresses: Vec<IpNet>,
}

/// The network policy rules of clause 7.2.3.2, and the topology of clause 7.2.3.3.
#[derive(Clone)]
pub struct Policy {
    /// The first service that matches a media component applies. Media that none matches is
    /// refused.
    pub services: Vec<Service>,
    /// From this priority up, a session is an emergency call.
    pub emergency_priority: Option<u8>,
    /// A session needs a subscriber profile, unless it is an emergency call.
    pub subscribers_only: bool,
    /// The longest that a Diameter session lasts without a refresh.
    pub holding_time: Option<Duration>,
    /// How long a session stays after its holding time has run out.
    pub grace: Duration,
    /// How long an authorisation token is valid.
    pub token_lifetime: Duration,
    pub links: Vec<Link>,
    /// The node at which each network is attached.
    pub networks: Vec<(IpNet, Text)>,
}

impl Default for Policy {
    fn default() -> Self {
        let service = |name: &str, media: Option<&str>, dscp| Service {
            media: media.map(Into::into),
            dscp,
            ..Service::new(name.into())
        };
        Self {
            services: vec![
                service("voice", Some("audio"), 46),
                service("video", Some("video"), 34),
                service("other", None, 0),
            ],
            emergency_priority: None,
            subscribers_only: false,
            holding_time: None,
            grace: Duration::from_secs(5),
            token_lifetime: Duration::from_secs(3600),
            links: Vec::new(),
            networks: Vec::new(),
        }
    }
}

/// What the policy grants to one kind of media.
#[derive(Clone)]
pub struct Service {
    pub name: Text,
    /// The SDP media type that the service matches. `None` matches any.
    pub media: Option<Text>,
    /// The class that a request must name for the service to match. `None` matches any.
    pub service_class: Option<Text>,
    /// The class in which the links count this service's traffic.
    pub class: Text,
    pub dscp: u8,
    /// The rate in each direction, if the request names none. Without any rate, media is neither
    /// counted nor policed.
    pub bandwidth: Option<u32>,
    pub max_bandwidth: Option<u32>,
    pub max_priority: u8,
    /// The gateway's firewall checks that the packets are RTP with the agreed payload types.
    pub inspects_deeply: bool,
    pub mode: Mode,
}

impl Service {
    /// A service that matches all media, and limits nothing.
    pub fn new(name: Text) -> Self {
        Self {
            class: name.clone(),
            name,
            media: None,
            service_class: None,
            dscp: 0,
            bandwidth: None,
            max_bandwidth: None,
            max_priority: 15,
            inspects_deeply: false,
            mode: Mode::Push,
        }
    }
}

/// Who asks for the reservation (clause 6.1.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// The session's owner.
    #[default]
    Push,
    /// The endpoint, with RSVP.
    Pull,
    /// The endpoint, with RSVP, and it must show its authorisation token.
    PullWithToken,
}

/// A link of the transport network, on which sessions are admitted.
#[derive(Clone, Hash)]
pub struct Link {
    pub name: Text,
    /// The two nodes that the link joins. A gateway's node is named by its H.248 address.
    pub ends: [Text; 2],
    /// The capacity of each class, in each direction. A class that is not listed has none.
    pub capacity: BTreeMap<Text, u64>,
}

/// A transport subscription (clause 8.4.3).
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
pub struct Subscriber {
    pub name: Text,
    pub addresses: Vec<IpNet>,
    /// The limit for all the subscriber's sessions together.
    pub uplink: Option<u64>,
    pub downlink: Option<u64>,
    pub max_priority: u8,
    /// The classes that the subscriber may use. `None` allows all.
    pub classes: Option<Vec<Text>>,
}
