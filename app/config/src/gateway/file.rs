//! The tables and keys of the gateway's TOML file. An unknown key is an error.
//!
//! These are only shapes. A value is `Spanned` if a later rule may have to point at its line.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;

use serde::Deserialize;
use tidegate_gateway::{DscpForm, LocalControlUpdate};
use tidegate_h248::Form;
use tidegate_rsvp::Algorithm;
use toml::Spanned;

use crate::tables::{Admin, RedisTls, Secret, Security, Tls, Transport, Usage, secret};
use crate::units::{NumberOrText, Rate};
use crate::values::Prefix;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub(super) h248: H248,
    pub(super) dataplane: Dataplane,
    pub(super) realm: Spanned<Vec<Realm>>,
    #[serde(default)]
    pub(super) firewall: Firewall,
    #[serde(default)]
    pub(super) interface: Vec<Interface>,
    #[serde(default)]
    pub(super) group: Vec<Group>,
    pub(super) rsvp: Option<Spanned<Rsvp>>,
    pub(super) timers: Option<Spanned<Timers>>,
    pub(super) state: Option<State>,
    pub(super) admin: Option<Admin>,
    pub(super) usage: Option<Usage>,
    pub(super) tls: Option<Spanned<Tls>>,
    pub(super) security: Option<Security>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct State {
    pub(super) path: Spanned<PathBuf>,
    pub(super) counters: Option<Spanned<NumberOrText>>,
    pub(super) redis: Option<Spanned<Secret>>,
    pub(super) pair: Option<Spanned<String>>,
    pub(super) tls: Option<Spanned<RedisTls>>,
    pub(super) key_file: Option<Spanned<PathBuf>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct H248 {
    pub(super) listen: Spanned<String>,
    pub(super) controllers: Spanned<Vec<Spanned<String>>>,
    pub(super) mid: Option<Spanned<String>>,
    pub(super) version: Option<Spanned<u8>>,
    pub(super) form: Option<TextForm>,
    pub(super) max_contexts: Option<Spanned<u32>>,
    pub(super) rtcp_by_default: Option<bool>,
    pub(super) mirrored_octets: Option<bool>,
    pub(super) dscp: Option<Dscp>,
    pub(super) local_control: Option<LocalControl>,
    pub(super) transport: Option<Transport>,
    pub(super) profiles: Option<Vec<Spanned<String>>>,
    pub(super) unknown_profile_error: Option<Spanned<u16>>,
    pub(super) max_call_rate: Option<Spanned<u32>>,
    pub(super) urgent_priority: Option<Spanned<u16>>,
    #[serde(default)]
    pub(super) measure_rtp: bool,
    #[serde(default)]
    pub(super) release_unknown: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Timers {
    pub(super) retransmit: Option<Spanned<NumberOrText>>,
    pub(super) retransmit_cap: Option<Spanned<NumberOrText>>,
    pub(super) give_up: Option<Spanned<NumberOrText>>,
    pub(super) keep_replies: Option<Spanned<NumberOrText>>,
    pub(super) restart_delay: Option<Spanned<NumberOrText>>,
    pub(super) retry_delay: Option<Spanned<NumberOrText>>,
    pub(super) heartbeat: Option<Spanned<NumberOrText>>,
    pub(super) media_stop: Option<Spanned<NumberOrText>>,
    pub(super) inactivity: Option<Spanned<NumberOrText>>,
    pub(super) port_rest: Option<Spanned<NumberOrText>>,
    pub(super) overload_delay: Option<Spanned<NumberOrText>>,
    pub(super) carrier_hold_down: Option<Spanned<NumberOrText>>,
    pub(super) drain: Option<Spanned<NumberOrText>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Dataplane {
    pub(super) backend: Option<Backend>,
    pub(super) cores: Spanned<Vec<usize>>,
    pub(super) busy_poll: Option<Spanned<bool>>,
    pub(super) idle: Option<Spanned<Idle>>,
    pub(super) ring_size: Option<Spanned<u32>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Realm {
    pub(super) name: Spanned<String>,
    pub(super) interface: Spanned<String>,
    pub(super) addresses: Spanned<Vec<Spanned<IpAddr>>>,
    pub(super) ports: Spanned<String>,
    pub(super) bandwidth: Option<Rate>,
    pub(super) rsvp: Option<RsvpSetting>,
    pub(super) shaping: Option<Spanned<NumberOrText>>,
    pub(super) advertise: Option<Spanned<Vec<IpAddr>>>,
    pub(super) vlan: Option<Spanned<u16>>,
    #[serde(default)]
    pub(super) routers: Vec<Spanned<IpAddr>>,
    #[serde(default)]
    pub(super) priorities: BTreeMap<String, Spanned<u8>>,
    pub(super) local_peers: Option<Spanned<Vec<Prefix>>>,
    pub(super) local_peer_ports: Option<Spanned<String>>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum RsvpSetting {
    Termination,
    Snooping,
    Proxy,
    Off,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Rsvp {
    pub(super) refresh: Option<Spanned<NumberOrText>>,
    pub(super) missed_refreshes: Option<Spanned<u8>>,
    pub(super) decision_timeout: Option<Spanned<NumberOrText>>,
    pub(super) guaranteed_dscp: Option<Spanned<u8>>,
    pub(super) controlled_load_dscp: Option<Spanned<u8>>,
    pub(super) max_states: Option<Spanned<u32>>,
    pub(super) max_states_per_neighbour: Option<Spanned<u32>>,
    pub(super) max_changes: Option<Spanned<u32>>,
    pub(super) max_changes_per_neighbour: Option<Spanned<u32>>,
    #[serde(default)]
    pub(super) key: Vec<RsvpKey>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RsvpKey {
    pub(super) interface: Spanned<String>,
    pub(super) id: Spanned<u64>,
    pub(super) algorithm: Option<Digest>,
    #[serde(deserialize_with = "secret")]
    pub(super) secret: String,
    pub(super) direction: Option<Direction>,
    pub(super) neighbour: Option<IpAddr>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Firewall {
    #[serde(default)]
    pub(super) drop_unmatched: bool,
    pub(super) max_connections: Option<Spanned<u32>>,
    pub(super) tcp_timeout: Option<Spanned<u32>>,
    pub(super) udp_timeout: Option<Spanned<u32>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Interface {
    pub(super) name: Spanned<String>,
    pub(super) termination: Option<Spanned<String>>,
    pub(super) transit: Option<Transit>,
    #[serde(default)]
    pub(super) groups: Vec<Spanned<String>>,
    #[serde(default)]
    pub(super) payload_types: Vec<Spanned<u8>>,
    #[serde(default)]
    pub(super) patterns: Vec<Spanned<String>>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Transit {
    Static,
    Dynamic,
    Stateful,
    Deep,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Group {
    pub(super) name: Spanned<String>,
    pub(super) filters: Vec<Spanned<Filter>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Filter {
    pub(super) action: Action,
    #[serde(default)]
    pub(super) direction: Direction,
    pub(super) source: Option<String>,
    pub(super) source_ports: Option<NumberOrText>,
    pub(super) destination: Option<String>,
    pub(super) destination_ports: Option<NumberOrText>,
    pub(super) protocol: Option<NumberOrText>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Action {
    Permit,
    Deny,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Direction {
    #[default]
    In,
    Out,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Backend {
    Auto,
    AfXdp,
    IoUring,
    Sockets,
}

/// Gives another crate's enumeration its spelling in the file.
macro_rules! spelled {
    ($(#[$more:meta])* $name:ident => $target:ident { $($variant:ident),* }) => {
        #[derive(Clone, Copy, Deserialize)]
        #[serde(rename_all = "kebab-case")]
        $(#[$more])*
        pub enum $name { $($variant),* }

        impl From<$name> for $target {
            fn from(spelled: $name) -> Self {
                match spelled { $($name::$variant => Self::$variant),* }
            }
        }
    };
}

spelled!(#[derive(clap::ValueEnum)] TextForm => Form { Pretty, Compact });
spelled!(#[allow(clippy::enum_variant_names)] Digest => Algorithm { HmacMd5, HmacSha1, HmacSha256 });
spelled!(Dscp => DscpForm { Auto, SixBit, Octet, Mirrored });
spelled!(LocalControl => LocalControlUpdate { Replace, Merge });

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Idle {
    Spin,
    Sleep,
}
