//! What an operator provisions: controllers, realms, timers, limits, static filters and interfaces.
//!
//! The binary fills in a [`Config`] from its file, and every layer above this one reads it. The
//! only part that a controller can change is the choice of profiles.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tidegate_h248::ast::{Mid, Name, Parameter};
use tidegate_h248::transaction::Timers;
use tidegate_h248::{ErrorCode, Form};
use tidegate_shared::{Realm, RealmId};

use crate::profile::{Limits, Profile, UNLIMITED};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    pub mid: Mid,
    /// The controllers in order of preference. Messages from any other address are ignored.
    pub controllers: Vec<SocketAddr>,
    /// The first realm is the default.
    pub realms: Vec<Realm>,
    /// There is one policy for each realm, in the same order.
    pub policies: Vec<RealmPolicy>,
    pub rsvp: RsvpSettings,
    /// The version offered at registration.
    pub version: u8,
    pub form: Form,
    /// The transport loses nothing, so requests are repeated seldom.
    pub is_reliable: bool,
    pub timing: Timing,
    /// The profiles on offer. One is registered by its name, and several as `AuditProfiles`.
    pub profiles: Vec<Profile>,
    /// The profiles that the controller has chosen, if it has.
    pub(crate) chosen_profiles: Option<Vec<Profile>>,
    /// The gateway's state is stored, so a later process may get its keys.
    pub(crate) is_stored: bool,
    pub unknown_profile_error: ErrorCode,
    pub max_contexts: u32,
    /// New calls a second, beyond which the gateway is overloaded.
    pub max_call_rate: Option<u32>,
    /// The least Priority of a call that overload does not turn away.
    pub urgent_priority: u16,
    /// Measure loss and jitter on every RTP stream that has no Statistics descriptor.
    pub measure_rtp: bool,
    /// Keep a record of each call that ends, until [`crate::Gateway::take_usage`].
    pub records_usage: bool,
    /// Subtract a termination when its heartbeat finds that the controller does not know it.
    pub release_unknown: bool,
    /// `rtcph/rsb` where the controller does not set it.
    pub rtcp_by_default: bool,
    /// Octet strings have the bit order of Annex B.3.
    pub mirrored_octets: bool,
    pub dscp_form: DscpForm,
    pub local_control: LocalControlUpdate,
    /// Drop what no filter matches, even where the own filter is not a PERMIT.
    pub drop_unmatched: bool,
    pub groups: Vec<StaticGroup>,
    /// A realm's interface needs no entry here.
    pub interfaces: Vec<Interface>,
}

/// The part that the gateway plays in RSVP (Y.2111 Figure 15). The realm from which a Path comes
/// decides which one applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RsvpMode {
    /// The gateway is the receiver, and the controller says what to reserve.
    Termination,
    /// Messages pass at once. The gateway reports them, and enforces what the controller allows.
    Snooping,
    /// The gateway is a hop, and holds each request until it is decided.
    Proxy,
}

/// The RSVP settings that all realms share.
#[derive(Clone, Debug)]
pub struct RsvpSettings {
    /// The refresh period in milliseconds, where a signal gives no `time`.
    pub refresh: u32,
    /// How long a request is held for the controller.
    pub decision_timeout: Duration,
    /// The DSCPs of a reserved flow whose stream has no `ds` property.
    pub guaranteed_dscp: u8,
    pub controlled_load_dscp: u8,
    /// The settings of the RSVP node, whose links are the gateway's interfaces.
    pub node: tidegate_rsvp::Settings,
}

impl Default for RsvpSettings {
    fn default() -> Self {
        Self {
            refresh: 30_000,
            decision_timeout: Duration::from_secs(5),
            guaranteed_dscp: 46,
            controlled_load_dscp: 34,
            node: tidegate_rsvp::Settings::default(),
        }
    }
}

/// What only the control plane needs to know about a realm.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RealmPolicy {
    /// `None`: RSVP is off.
    pub rsvp: Option<RsvpMode>,
    /// Bytes per second that may be promised, each way.
    pub bandwidth: Option<u64>,
    /// Behind 1:1 NAT: the realm's addresses, each with the one that SDP shows.
    pub advertised: Vec<(IpAddr, IpAddr)>,
    /// `tgsh/delay` where the controller does not set it.
    pub shaping: Duration,
}

impl RealmPolicy {
    /// The address that SDP shows for one of the realm's own.
    pub(crate) fn advertised_address(&self, own: IpAddr) -> IpAddr {
        self.advertised
            .iter()
            .find(|(inside, _)| *inside == own)
            .map_or(own, |(_, outside)| *outside)
    }

    /// The realm's own address for one that SDP shows.
    pub(crate) fn own_address(&self, shown: IpAddr) -> IpAddr {
        self.advertised
            .iter()
            .find(|(_, outside)| *outside == shown)
            .map_or(shown, |(inside, _)| *inside)
    }
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Timing {
    /// For the gateway's own requests.
    pub requests: Timers,
    /// LONG-TIMER of Annex D.1.1.
    pub long_timer: Duration,
    /// Clause 9.2: the longest random wait before the first registration, and after all
    /// controllers have failed.
    pub restart_delay: Duration,
    pub waiting_delay: Duration,
    /// For `hangterm/thb`, `adid/ipstop` and `it/ito` without their parameters.
    pub heartbeat: Duration,
    pub media_stop: Duration,
    pub inactivity: Duration,
    /// A port that is used again sooner does not latch to its last peer.
    pub port_rest: Duration,
    /// Requests that wait longer than this to be read show overload.
    pub overload_delay: Duration,
    /// How long a Graceful shutdown waits for calls. Zero is until they have all ended.
    pub drain: Duration,
    /// How long a realm may lack its carrier or its addresses before the controller is told.
    pub carrier_hold_down: Duration,
    /// The most that stored counters may lag.
    pub counters: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        Self {
            requests: Timers::default(),
            long_timer: Duration::from_secs(30),
            restart_delay: Duration::ZERO,
            waiting_delay: Duration::from_secs(5),
            heartbeat: Duration::from_secs(1800),
            media_stop: Duration::from_secs(30),
            inactivity: Duration::from_secs(30),
            port_rest: Duration::from_secs(60),
            overload_delay: Duration::from_millis(100),
            drain: Duration::ZERO,
            carrier_hold_down: Duration::from_secs(5),
            counters: Duration::from_secs(30),
        }
    }
}

#[derive(Clone, Debug)]
pub struct StaticGroup {
    pub name: String,
    pub filters: Vec<StaticFilter>,
}

/// The properties that a controller would give the filter, without `rfo`.
#[derive(Clone, Debug)]
pub struct StaticFilter(pub Vec<Parameter>);

#[derive(Clone, Debug)]
pub struct Interface {
    pub name: String,
    /// `None` for its [`default_termination_name`].
    pub termination: Option<Name>,
    pub transit: bool,
    /// Its TerminationState at the start.
    pub properties: Vec<Parameter>,
}

/// An interface's own name, with `_` for what a TerminationID cannot hold.
pub fn default_termination_name(interface: &str) -> Name {
    let prefix =
        if interface.starts_with(|first: char| first.is_ascii_alphabetic()) { "" } else { "if" };
    Name::from_display(format_args!(
        "{prefix}{}",
        interface.replace(|one: char| !one.is_ascii_alphanumeric(), "_")
    ))
}

impl Config {
    pub(crate) fn policy(&self, realm: RealmId) -> &RealmPolicy {
        &self.policies[usize::from(realm)]
    }

    /// The names of the network interfaces, in the order of their ids.
    pub(crate) fn links(&self) -> Vec<String> {
        let transit = self.interfaces.iter().filter(|interface| interface.transit);
        tidegate_shared::interfaces(&self.realms, transit.map(|interface| &interface.name))
    }

    pub fn speaks_rsvp(&self) -> bool {
        self.policies.iter().any(|policy| policy.rsvp.is_some())
    }

    pub fn new(mid: Mid, controllers: Vec<SocketAddr>, realms: Vec<Realm>) -> Self {
        Self {
            mid,
            controllers,
            policies: vec![RealmPolicy::default(); realms.len()],
            rsvp: RsvpSettings::default(),
            realms,
            version: tidegate_h248::MAX_VERSION,
            form: Form::Pretty,
            is_reliable: false,
            timing: Timing::default(),
            profiles: Profile::all().collect(),
            chosen_profiles: None,
            is_stored: false,
            unknown_profile_error: ErrorCode::UNSUPPORTED_PROFILE,
            max_contexts: 1_000_000,
            max_call_rate: None,
            urgent_priority: 1,
            measure_rtp: false,
            records_usage: false,
            release_unknown: false,
            rtcp_by_default: true,
            mirrored_octets: false,
            dscp_form: DscpForm::Auto,
            local_control: LocalControlUpdate::Replace,
            drop_unmatched: false,
            groups: Vec::new(),
            interfaces: Vec::new(),
        }
    }
}

/// How the octet in `ds/dscp` is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DscpForm {
    /// `SixBit` up to 3F, `Octet` above.
    Auto,
    /// EF is `2E`.
    SixBit,
    /// EF is `B8`.
    Octet,
    /// EF is `1D`.
    Mirrored,
}

/// What becomes of the package properties that a new LocalControl leaves out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LocalControlUpdate {
    /// They return to their defaults, as clause 7.1.7 says.
    Replace,
    /// They stay, for controllers that send only what changes.
    Merge,
}

impl Config {
    /// The profiles that restrict the controller. There are none under `NoProfile`, and none while
    /// several are offered and the controller has not chosen.
    pub(crate) fn profiles_in_force(&self) -> &[Profile] {
        match (&self.chosen_profiles, &self.profiles[..]) {
            (Some(chosen), _) => chosen,
            (None, only @ [_]) => only,
            _ => &[],
        }
    }

    /// The package prp counts as part of every profile, so that a choice can be undone.
    pub(crate) fn profile_has(&self, package: &str) -> bool {
        let profiles = self.profiles_in_force();
        profiles.is_empty()
            || package == "prp"
            || profiles.iter().any(|one| one.has_package(package))
    }

    /// The most generous limits of the profiles in force.
    pub(crate) fn limits(&self) -> Limits {
        let wider = |a: Limits, b: Limits| Limits {
            terminations: a.terminations.max(b.terminations),
            transactions: a.transactions.max(b.transactions),
            commands: a.commands.max(b.commands),
            segments_over_udp: a.segments_over_udp || b.segments_over_udp,
        };
        self.profiles_in_force().iter().map(|one| one.limits()).reduce(wider).unwrap_or(UNLIMITED)
    }
}
