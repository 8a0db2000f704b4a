//! The vocabulary in which a package declares itself.

use tidegate_h248::ErrorCode;
use tidegate_h248::ast::{self, CompletionReason, Parameter, SignalType};
use tidegate_rsvp::{Effect, Message, Session, SessionId};

use super::{Arguments, Plan, RootSettings, Shaping};
use crate::model::Reading;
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
    /// Why it is not offered now, if it is not.
    pub(crate) withheld: fn(&Config) -> Option<&'static str>,
}

impl Package {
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
    Octets,
    Enumeration(&'static [&'static str]),
}

#[derive(Clone, Copy)]
pub(crate) enum Place {
    LocalControl,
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
}

impl Event {
    pub(super) const PLAIN: Self = Self {
        name: "",
        parameters: &[],
        spelling: Spelling::Verified,
        summary: "",
        detect: |_, _| None,
    };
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
}

/// Who reports a statistic without being asked for it by name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    /// Calls and gates.
    Media,
    /// Filters, interfaces and ROOT, and calls that have more than a source filter.
    Screens,
    Both,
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
