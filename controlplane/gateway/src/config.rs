//! What an operator provisions.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tidegate_h248::ast::{Mid, Name, Parameter};
use tidegate_h248::transaction::Timers;
use tidegate_h248::{ErrorCode, Form};
use tidegate_shared::{Realm, RealmId};

use crate::{Profile, RsvpSettings, Way};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    pub mid: Mid,
    /// In order of preference. No one else is obeyed.
    pub controllers: Vec<SocketAddr>,
    /// The first is the default.
    pub realms: Vec<Realm>,
    /// One for each realm.
    pub policies: Vec<RealmPolicy>,
    pub rsvp: RsvpSettings,
    /// The version offered at registration.
    pub version: u8,
    pub form: Form,
    /// The transport loses nothing, so requests are repeated seldom.
    pub is_reliable: bool,
    pub timing: Timing,
    /// One is registered by its name, and several as `AuditProfiles`.
    pub profiles: Vec<Profile>,
    /// Those that the controller has chosen.
    pub(crate) chosen_profiles: Option<Vec<Profile>>,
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

/// What only the control plane needs to know about a realm.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RealmPolicy {
    /// `None`: RSVP is off.
    pub rsvp: Option<Way>,
    /// Bytes per second that may be promised, each way.
    pub bandwidth: Option<u64>,
    /// Behind 1:1 NAT: the realm's addresses, each with the one that SDP shows.
    pub advertised: Vec<(IpAddr, IpAddr)>,
    /// `tgsh/delay` where the controller does not set it.
    pub shaping: Duration,
}

impl RealmPolicy {
    pub(crate) fn outside(&self, own: IpAddr) -> IpAddr {
        self.advertised
            .iter()
            .find(|(inside, _)| *inside == own)
            .map_or(own, |(_, outside)| *outside)
    }

    pub(crate) fn inside(&self, shown: IpAddr) -> IpAddr {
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

    /// The interfaces, in the order of their ids.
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
