//! The types for requested and observed events, and for signals (clauses 7.1.9 to 7.1.11 and
//! 7.1.17). They are plain data, and know no package.

use serde::{Deserialize, Serialize};

use super::{DigitMap, Name, Parameter, TimeStamp};
use crate::token::keywords;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RequestId {
    Id(u32),
    All,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Events {
    pub request_id: RequestId,
    pub events: Vec<RequestedEvent>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RequestedEvent {
    pub name: Name,
    pub parameters: Vec<EventParameter>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum EventParameter {
    Stream(u16),
    KeepActive,
    Embed(Embed),
    DigitMap(DigitMap),
    /// This and the next three are version 3.
    ImmediateNotify,
    RegulatedNotify(Option<Embed>),
    NeverNotify,
    ResetEvents,
    Other(Parameter),
}

/// Has signals, events or both.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Embed {
    pub signals: Option<Vec<SignalItem>>,
    /// The inner `None` is an empty Events descriptor.
    pub events: Option<Option<Events>>,
}

/// eventSpec, and an observedEvent after its time stamp.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    pub name: Name,
    pub stream: Option<u16>,
    pub parameters: Vec<Parameter>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ObservedEvents {
    pub request_id: RequestId,
    pub events: Vec<(Option<TimeStamp>, Event)>,
}

/// signalParm.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SignalItem {
    Signal(Signal),
    /// Only an audit may leave the list empty.
    List(u16, Vec<Signal>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signal {
    pub name: Name,
    pub parameters: Vec<SignalParameter>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SignalParameter {
    Stream(u16),
    Type(SignalType),
    Duration(u16),
    NotifyCompletion(Vec<CompletionReason>),
    KeepActive,
    /// This and the next two are version 3.
    Direction(SignalDirection),
    RequestId(RequestId),
    Intersignal(u16),
    Other(Parameter),
}

keywords!(SignalType { OnOff, TimeOut, Brief });
keywords!(SignalDirection { External, Internal, Both });
keywords!(CompletionReason { TimeOut, IntByEvent, IntBySigDescr, OtherReason, Iteration });
