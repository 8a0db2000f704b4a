//! The types for most descriptors (clause 7.1), such as Media and Statistics. Those of events,
//! signals, audits and service changes have files of their own. All are plain data.

use std::fmt;

use super::{
    AuditItem, DescriptorKind, Event, Events, Name, ObservedEvents, Parameter, ParmValue, Services,
    SignalItem,
};
use crate::ErrorCode;
use crate::token::keywords;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Descriptor {
    Media(Media),
    Modem(Modem),
    Mux(Mux),
    /// `None` is the empty descriptor, which turns detection off.
    Events(Option<Events>),
    Signals(Vec<SignalItem>),
    DigitMap(DigitMap),
    EventBuffer(Vec<Event>),
    Audit(Vec<AuditItem>),
    ObservedEvents(ObservedEvents),
    Statistics(Vec<Statistic>),
    Packages(Vec<PackageVersion>),
    Services(Box<Services>),
    Error(ErrorDescriptor),
    /// In replies: the bare keyword of a descriptor that has no empty form of its own above.
    Empty(DescriptorKind),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ErrorDescriptor {
    pub code: ErrorCode,
    pub text: Option<String>,
}

impl ErrorDescriptor {
    pub fn new(code: ErrorCode, text: impl Into<String>) -> Self {
        Self { code, text: Some(text.into()) }
    }
}

impl fmt::Display for ErrorDescriptor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "error {}", self.code)?;
        self.text.as_ref().map_or(Ok(()), |text| write!(f, ": {}", text.escape_debug()))
    }
}

impl std::error::Error for ErrorDescriptor {}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Media {
    pub state: Option<TerminationState>,
    pub streams: Vec<Stream>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stream {
    /// `None` when the parameters stand directly in Media; then this is its only stream.
    pub id: Option<u16>,
    pub control: Option<LocalControl>,
    /// SDP, unescaped, without the white space around it.
    pub local: Option<Vec<u8>>,
    pub remote: Option<Vec<u8>>,
    /// Version 3.
    pub statistics: Option<Vec<Statistic>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LocalControl {
    pub mode: Option<Mode>,
    pub reserved_value: Option<bool>,
    pub reserved_group: Option<bool>,
    pub properties: Vec<Parameter>,
}

keywords!(Mode { SendOnly, ReceiveOnly, SendReceive, Inactive, Loopback });

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TerminationState {
    pub service_state: Option<ServiceState>,
    pub buffer: Option<BufferControl>,
    pub properties: Vec<Parameter>,
}

keywords!(ServiceState { Test, OutOfService, InService });
keywords!(BufferControl { Off, LockStep });

/// A keyword, or an extensionParameter (`X-name`, `X+name`) in its place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Extensible<T> {
    Known(T),
    Extension(Name),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Modem {
    pub types: Vec<Extensible<ModemType>>,
    pub properties: Vec<Parameter>,
}

keywords!(ModemType { V18, V22, V22b, V32, V32b, V34, V90, V91, SynchIsdn });

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mux {
    pub kind: Extensible<MuxType>,
    pub terminations: Vec<Name>,
}

keywords!(MuxType { H221, H223, H226, V76, Nx64Kservice });

/// Has a name, a value or both.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DigitMap {
    pub name: Option<Name>,
    pub value: Option<DigitMapValue>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DigitMapValue {
    /// T, S and L in seconds; Z (version 2) in tenths of a second.
    pub timers: [Option<u8>; 4],
    /// The alternatives, without white space.
    pub strings: Vec<Name>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Statistic {
    pub name: Name,
    /// One value, or in version 3 a sublist.
    pub value: Option<ParmValue>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PackageVersion {
    pub name: Name,
    pub version: u16,
}
