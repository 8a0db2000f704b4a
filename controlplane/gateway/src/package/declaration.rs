//! The vocabulary in which a package declares itself.

use std::net::SocketAddr;
use std::time::Duration;

use tidegate_h248::ErrorCode;
use tidegate_h248::ast::{self, CompletionReason, Parameter, SignalType};
use tidegate_rsvp::{Effect, Message, Session, SessionId};

use super::{Arguments, Plan, RootSettings, Shaping};
use crate::model::{Model, Napt, Reading, Stream};
use crate::reservation::Instruction;
use crate::{Config, Fault};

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
    pub(crate) shape: fn(&Shaping<'_>, &mut Plan) -> Result<(), Fault>,
    /// Why this gateway cannot offer it, if it cannot.
    pub(crate) withheld: fn(&Config) -> Option<&'static str>,
}

impl Package {
    /// Why it is not offered now, if it is not.
    pub(crate) fn why_not(&self, config: &Config) -> Option<&'static str> {
        (self.withheld)(config)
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
        shape: |_, _| Ok(()),
        withheld: |_| None,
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

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Boolean,
    /// Least and greatest.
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
    /// At most so many.
    Octets(usize),
    Enumeration(&'static [&'static str]),
}

#[derive(Clone, Copy)]
pub(crate) enum Place {
    LocalControl,
    /// In the LocalControl of a call, not of a transit gate.
    Call,
    /// In LocalControl or a termination's TerminationState. It stays when left out.
    Note,
    /// In LocalControl, and read-only.
    Report(fn(&Stream) -> ast::ParmValue),
    /// In ROOT's TerminationState.
    RootList(fn(&Model) -> Vec<ast::Value>),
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
    /// For an event that silence raises: of what, and for how long. Zero is never.
    pub(crate) timer: Option<(Silence, Interval)>,
    /// Whether it can be armed on ROOT, and on other terminations.
    pub(crate) places: [bool; 2],
    /// Another name for an event, which wildcards leave out.
    pub(crate) is_alias: bool,
}

type Interval = fn(&Arguments, &Config) -> Duration;

#[derive(Clone, Copy, PartialEq, Eq)]
#[allow(clippy::enum_variant_names)]
pub(crate) enum Silence {
    OfCommands,
    OfController,
    OfMedia,
}

impl Event {
    pub(super) const PLAIN: Self = Self {
        name: "",
        parameters: &[],
        spelling: Spelling::Verified,
        summary: "",
        detect: |_, _| None,
        timer: None,
        places: [true; 2],
        is_alias: false,
    };
    pub(super) const ON_ROOT: Self = Self { places: [true, false], ..Self::PLAIN };
    pub(super) const ON_CALLS: Self = Self { places: [false, true], ..Self::PLAIN };

    pub(crate) fn suits(&self, on_root: bool) -> bool {
        self.places[usize::from(!on_root)]
    }
}

/// Something that happened to a termination, before any package has given it a name.
pub(crate) enum Occurrence<'a> {
    LinkDown {
        interface: &'a str,
    },
    SignalEnded(&'a ast::Signal, CompletionReason),
    /// `is_decided`: the gateway has no question about it.
    Rsvp {
        message: &'a Message,
        effect: Effect,
        is_decided: bool,
    },
    RsvpExpired(SessionId),
    /// These realms have come or gone.
    Realms {
        realms: &'a [tidegate_shared::RealmId],
        up: bool,
    },
    /// RTP's address and RTCP's.
    Latched([Option<SocketAddr>; 2]),
    /// The timer of the armed event at this position has run out.
    Silence(usize),
    Overloaded,
    /// The percentage of calls to hold back.
    Congestion(u32),
}

pub(crate) struct Signal {
    pub(crate) name: &'static str,
    pub(crate) kind: SignalType,
    pub(crate) parameters: &'static [Argument],
    pub(crate) spelling: Spelling,
    pub(crate) summary: &'static str,
    pub(crate) read: fn(&Arguments, &Config) -> Result<Order, Fault>,
}

/// What a signal tells the gateway to do.
pub(crate) enum Order {
    Rsvp(Session, Instruction),
    Latch(Napt),
}

/// Who reports a statistic without being asked for it by name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    /// Calls and gates.
    Media,
    /// Filters, interfaces and ROOT, and calls that have more than a source filter.
    Screens,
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
        matches!(self, Self::Screens | Self::Both)
    }

    /// For a call or a gate.
    pub(crate) fn is_reported(self, reading: &Reading) -> bool {
        match self {
            Self::Media | Self::Both => true,
            Self::Screens => reading.is_screened,
            Self::Calls => reading.is_call,
            Self::Latching => reading.uses[0],
            Self::Sizing => reading.uses[1],
            Self::Measured => reading.uses[2],
            Self::Unknown => false,
        }
    }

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

pub(crate) struct Refused {
    pub(crate) name: &'static str,
    pub(crate) code: ErrorCode,
    pub(crate) reason: &'static str,
}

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
