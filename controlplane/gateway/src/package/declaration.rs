//! The types in which a package declares its properties, events, signals and statistics.
//!
//! A declaration is a constant. Its functions are given values to read, and change nothing but a
//! plan.

use std::time::Duration;

use tidegate_h248::ErrorCode;
use tidegate_h248::ast::{self, Parameter, SignalType};

use super::{
    Arguments, Occurrence, Plan, PlanInput, Reading, RootSettings, RootStatus, SignalAction,
    StreamStatus,
};
use crate::config::Config;
use crate::fault::Fault;

pub(crate) struct Package {
    pub(crate) name: &'static str,
    pub(crate) version: u16,
    pub(crate) title: &'static str,
    /// The Recommendation that defines it.
    pub(crate) source: &'static str,
    pub(crate) extends: Option<&'static Package>,
    pub(crate) properties: &'static [&'static Property],
    pub(crate) events: &'static [&'static Event],
    pub(crate) signals: &'static [&'static Signal],
    pub(crate) statistics: &'static [&'static Statistic],
    /// Items that the Recommendation defines and this gateway does not act on.
    pub(crate) refused: &'static [Refused],
    /// Adds the effect of the package's properties to a stream's plan, or refuses them.
    pub(crate) apply: fn(&PlanInput<'_>, &mut Plan) -> Result<(), Fault>,
    /// Why this configuration cannot offer the package, if it cannot.
    pub(crate) unavailable_because: fn(&Config) -> Option<&'static str>,
}

impl Package {
    /// Why the package is not offered under the profiles in force, if it is not.
    pub(crate) fn why_unavailable(&self, config: &Config) -> Option<&'static str> {
        (self.unavailable_because)(config)
            .or((!config.profile_has(self.name)).then_some("it is not in the profile"))
    }

    pub(super) const EMPTY: Self = Self {
        name: "",
        version: 1,
        title: "",
        source: "",
        extends: None,
        properties: &[],
        events: &[],
        signals: &[],
        statistics: &[],
        refused: &[],
        apply: |_, _| Ok(()),
        unavailable_because: |_| None,
    };
}

/// Whether an item's name and type were checked against its Recommendation or a peer's messages.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Spelling {
    Verified,
    Unverified,
}

pub(crate) struct Property {
    /// `package/item`.
    pub(crate) name: &'static str,
    pub(crate) kind: Kind,
    pub(crate) place: Place,
    pub(crate) default: Option<&'static str>,
    pub(crate) spelling: Spelling,
    pub(crate) summary: &'static str,
}

/// The type of a value.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Boolean,
    /// A number from the first value to the second.
    Integer(u32, u32),
    /// `[low:high]`.
    PortRange,
    ProtocolRange,
    Pattern,
    /// A sublist, and the most that it may hold.
    List(&'static Kind, usize),
    AddressMask,
    Text,
    Octet,
    /// An octet string of at most this length.
    Octets(usize),
    Enumeration(&'static [&'static str]),
}

/// Where a controller may write or read a property.
#[derive(Clone, Copy)]
pub(crate) enum Place {
    LocalControl,
    /// In the LocalControl of a call, not of a transit gate.
    Call,
    /// In LocalControl or a termination's TerminationState. It stays when left out.
    Note,
    /// In LocalControl, and read-only.
    Report(fn(&StreamStatus) -> ast::ParmValue),
    /// In ROOT's TerminationState.
    RootList(fn(&RootStatus<'_>) -> Vec<ast::Value>),
    /// In LocalControl or TerminationState: of a call, a gate, an interface, ROOT or a filter.
    Filter,
    /// The same, but not on a filter. It stays when a later LocalControl leaves it out.
    Groups,
    /// On a filter only.
    Order,
    /// In a stream's LocalControl, or a transit interface's TerminationState.
    Firewall,
    Context,
    /// In LocalControl. It chooses ports, so it stays when a later LocalControl leaves it out.
    /// The function gives its value in force.
    Reservation(fn(&Plan, &Config) -> tidegate_h248::ast::Value),
    /// In ROOT's TerminationState. Without a setter it is read-only.
    Root(fn(&RootSettings, &Config) -> u64, Option<fn(&mut RootSettings, u32)>),
}

/// A parameter that the controller gives an event or a signal.
pub(crate) struct Argument {
    pub(crate) name: &'static str,
    pub(crate) kind: Kind,
    pub(crate) required: bool,
}

pub(crate) struct Event {
    pub(crate) name: &'static str,
    pub(crate) parameters: &'static [Argument],
    pub(crate) spelling: Spelling,
    pub(crate) summary: &'static str,
    /// The observed parameters, if this occurrence is this event.
    pub(crate) detect: fn(&Occurrence<'_>, &Config) -> Option<Vec<Parameter>>,
    pub(crate) timer: Option<InactivityTimer>,
    /// Whether the event can be armed on ROOT.
    pub(crate) on_root: bool,
    /// Whether the event can be armed on the termination of a call or a gate.
    pub(crate) on_calls: bool,
    /// Another name for an event, which wildcards leave out.
    pub(crate) is_alias: bool,
}

/// Raises an event when something has not happened for a time.
#[derive(Clone, Copy)]
pub(crate) struct InactivityTimer {
    pub(crate) of: Inactivity,
    /// How long it waits. Zero turns the timer off.
    pub(crate) interval: fn(&Arguments, &Config) -> Duration,
}

/// What has to be absent for an [`InactivityTimer`] to run out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Inactivity {
    /// Commands that name the termination.
    Commands,
    /// Any message from the controller.
    Controller,
    /// Packets.
    Media,
}

impl Event {
    pub(super) const PLAIN: Self = Self {
        name: "",
        parameters: &[],
        spelling: Spelling::Verified,
        summary: "",
        detect: |_, _| None,
        timer: None,
        on_root: true,
        on_calls: true,
        is_alias: false,
    };
    pub(super) const ON_ROOT: Self = Self { on_calls: false, ..Self::PLAIN };
    pub(super) const ON_CALLS: Self = Self { on_root: false, ..Self::PLAIN };

    pub(crate) fn suits(&self, on_root: bool) -> bool {
        if on_root { self.on_root } else { self.on_calls }
    }
}

pub(crate) struct Signal {
    pub(crate) name: &'static str,
    pub(crate) kind: SignalType,
    pub(crate) parameters: &'static [Argument],
    pub(crate) spelling: Spelling,
    pub(crate) summary: &'static str,
    pub(crate) read: fn(&Arguments, &Config) -> Result<SignalAction, Fault>,
}

/// Which terminations report a statistic without being asked for it by name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    /// Calls and gates.
    Media,
    /// Filters, interfaces and ROOT, and calls that have more than a source filter.
    Filters,
    Both,
    /// Calls. On a gate it has no value.
    Calls,
    /// Calls that have used latching, or `pacs/m`.
    Latching,
    Sizing,
    /// Calls whose RTP is measured. On others it has no value.
    Measured,
    /// It never has a value. Controllers ask for it in a Subtract, which must not fail for that.
    Unknown,
}

impl Scope {
    pub(crate) fn is_for_filters(self) -> bool {
        matches!(self, Self::Filters | Self::Both)
    }

    /// Whether a call or a gate with this reading reports the statistic unasked.
    pub(crate) fn is_reported(self, reading: &Reading) -> bool {
        match self {
            Self::Media | Self::Both => true,
            Self::Filters => reading.has_filters,
            Self::Calls => reading.is_call,
            Self::Latching => reading.features.latching,
            Self::Sizing => reading.features.size_limit,
            Self::Measured => reading.features.rtp_measurement,
            Self::Unknown => false,
        }
    }

    /// Whether the statistic has a value, when it is asked for by name.
    pub(crate) fn is_known(self, reading: &Reading) -> bool {
        !matches!(self, Self::Calls | Self::Measured | Self::Unknown) || self.is_reported(reading)
    }
}

pub(crate) struct Statistic {
    pub(crate) name: &'static str,
    pub(crate) scope: Scope,
    pub(crate) spelling: Spelling,
    pub(crate) summary: &'static str,
    pub(crate) read: fn(&Reading) -> u64,
}

/// An item that a controller is refused, with the error that it gets.
pub(crate) struct Refused {
    pub(crate) name: &'static str,
    pub(crate) code: ErrorCode,
    pub(crate) reason: &'static str,
}

/// A property, an event, a signal or a statistic, so that one function can look up any of them.
pub(crate) trait Item: 'static {
    const KIND: &str;
    /// The error for a name that the package does not have.
    const ABSENT: ErrorCode;
    fn name(&self) -> &'static str;
    fn of(package: &Package) -> &'static [&'static Self];
}

macro_rules! item {
    ($type:ident, $kind:literal, $absent:ident, $list:ident) => {
        impl Item for $type {
            const KIND: &str = $kind;
            const ABSENT: ErrorCode = ErrorCode::$absent;

            fn name(&self) -> &'static str {
                self.name
            }

            fn of(package: &Package) -> &'static [&'static Self] {
                package.$list
            }
        }
    };
}

item!(Property, "property", NO_SUCH_PROPERTY, properties);
item!(Event, "event", NO_SUCH_EVENT, events);
item!(Signal, "signal", NO_SUCH_SIGNAL, signals);
item!(Statistic, "statistic", NO_SUCH_STATISTIC, statistics);
