//! The types for the Audit descriptor (clause 7.1.12), with the individual audits of versions 2 and
//! 3. They are plain data, which `parse` fills in and `write` prints.

use super::{Mode, Name, PackageVersion, ParmValue, Relation, RequestId, ServiceState, SignalItem};
use crate::token::keywords;

keywords!(
    /// A descriptor that can be audited.
    DescriptorKind {
        Mux, Modem, Media, Signals, EventBuffer, DigitMap, Statistics, Events, ObservedEvents,
        Packages,
    }
);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AuditItem {
    /// A whole descriptor: the only form in version 1.
    Whole(DescriptorKind),
    Media(Vec<MediaAudit>),
    Event(Option<RequestId>, Name),
    Signal(Option<SignalItem>),
    DigitMap(Name),
    EventBuffer(Name, Option<BufferedAudit>),
    Statistic(Name),
    Package(PackageVersion),
}

/// indAudeventSpecParameter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum BufferedAudit {
    Stream(u16),
    Parameter(Name),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MediaAudit {
    State(Vec<StateAudit>),
    Stream(u16, Vec<StreamAudit>),
    /// A stream parameter that stands directly in Media.
    OneStream(StreamAudit),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StreamAudit {
    Control(Vec<ControlAudit>),
    Local(Vec<u8>),
    Remote(Vec<u8>),
    Statistic(Name),
}

/// With a value (version 3), an item selects terminations rather than asking about them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ControlAudit {
    Mode(Option<(Relation, Mode)>),
    ReservedValue,
    ReservedGroup,
    Property(Name, Option<ParmValue>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StateAudit {
    ServiceState(Option<(Relation, ServiceState)>),
    Buffer,
    Property(Name, Option<ParmValue>),
}
