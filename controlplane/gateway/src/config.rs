//! What an operator provisions.

use std::net::SocketAddr;

use tidegate_h248::Form;
use tidegate_h248::ast::{Mid, Name, Parameter};
use tidegate_shared::{Realm, RealmId};

use crate::{RsvpSettings, Way};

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
    pub max_contexts: u32,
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
            max_contexts: 1_000_000,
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
