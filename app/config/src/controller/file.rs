//! The tables and keys of the controller's three files: its own, the policy and the subscribers. An
//! unknown key is an error.
//!
//! These are only shapes. A value is `Spanned` if a later rule may have to point at its line.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Deserialize;
use tidegate_controller::{LatchPolicy, Mode, Text};
use toml::Spanned;

use crate::tables::{Admin, Security, Tls, Transport, Usage};
use crate::units::{NumberOrText, Rate};
use crate::values::Prefix;

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "u8")]
pub(super) struct AtMost<const MAX: u8>(pub(super) u8);

impl<const MAX: u8> TryFrom<u8> for AtMost<MAX> {
    type Error = String;

    fn try_from(number: u8) -> Result<Self, String> {
        if number <= MAX {
            Ok(Self(number))
        } else {
            Err(format!("write a number from 0 to {MAX}"))
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub(super) h248: H248,
    pub(super) ng: Option<Ng>,
    pub(super) diameter: Option<Diameter>,
    #[serde(default)]
    pub(super) policy: Files,
    pub(super) admin: Option<Admin>,
    pub(super) usage: Option<Usage>,
    pub(super) tls: Option<Spanned<Tls>>,
    pub(super) security: Option<Security>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct H248 {
    pub(super) listen: Spanned<String>,
    pub(super) gateways: Spanned<Vec<Spanned<String>>>,
    pub(super) transport: Option<Transport>,
    pub(super) gateway_timeout: Option<Spanned<NumberOrText>>,
    pub(super) max_sessions: Option<Spanned<u32>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Ng {
    pub(super) listen: Spanned<String>,
    pub(super) proxies: Option<Vec<Prefix>>,
    pub(super) direction: Option<[Text; 2]>,
    pub(super) latch: Option<LatchPolicy>,
    pub(super) unsupported: Option<Unsupported>,
    pub(super) media_timeout: Option<Spanned<NumberOrText>>,
    pub(super) silent_timeout: Option<Spanned<NumberOrText>>,
    pub(super) offer_timeout: Option<Spanned<NumberOrText>>,
    pub(super) final_timeout: Option<Spanned<NumberOrText>>,
    pub(super) delete_delay: Option<Spanned<NumberOrText>>,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Unsupported {
    Warn,
    Refuse,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Diameter {
    pub(super) listen: Option<Spanned<String>>,
    pub(super) tls_listen: Option<Spanned<String>>,
    pub(super) host: Spanned<Text>,
    pub(super) realm: Spanned<Text>,
    pub(super) direction: Option<[Text; 2]>,
    pub(super) watchdog: Option<Spanned<NumberOrText>>,
    pub(super) peer: Vec<Peer>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Peer {
    pub(super) host: Spanned<Text>,
    pub(super) addresses: Vec<Prefix>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Files {
    pub(super) file: Option<PathBuf>,
    pub(super) subscribers: Option<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Policy {
    pub(super) emergency_priority: Option<AtMost<15>>,
    #[serde(default)]
    pub(super) subscribers_only: bool,
    pub(super) holding_time: Option<Spanned<NumberOrText>>,
    pub(super) grace: Option<Spanned<NumberOrText>>,
    pub(super) token_lifetime: Option<Spanned<NumberOrText>>,
    #[serde(default)]
    pub(super) service: Vec<Service>,
    #[serde(default)]
    pub(super) link: Vec<Link>,
    #[serde(default)]
    pub(super) network: Vec<Network>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Service {
    pub(super) name: Spanned<Text>,
    pub(super) media: Option<Text>,
    pub(super) service_class: Option<Text>,
    pub(super) class: Option<Text>,
    pub(super) dscp: Option<AtMost<63>>,
    pub(super) bandwidth: Option<Spanned<Rate>>,
    pub(super) max_bandwidth: Option<Spanned<Rate>>,
    pub(super) max_priority: Option<AtMost<15>>,
    pub(super) firewall: Option<Firewall>,
    #[serde(default)]
    pub(super) mode: Mode,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Firewall {
    Dynamic,
    Deep,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Link {
    pub(super) name: Spanned<Text>,
    pub(super) ends: [Spanned<Text>; 2],
    pub(super) capacity: Spanned<BTreeMap<Text, Rate>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Network {
    pub(super) node: Spanned<Text>,
    pub(super) addresses: Vec<Spanned<Prefix>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Subscribers {
    /// By name.
    #[serde(default)]
    pub(super) subscriber: BTreeMap<Text, SubscriberProfile>,
}

/// One subscriber's limits. `PUT /subscribers/NAME` takes the same in JSON.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SubscriberProfile {
    #[serde(default)]
    pub(super) addresses: Vec<Prefix>,
    pub(super) uplink: Option<Rate>,
    pub(super) downlink: Option<Rate>,
    pub(super) max_priority: Option<AtMost<15>>,
    pub(super) classes: Option<Vec<Text>>,
}
