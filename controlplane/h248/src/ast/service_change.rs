//! The types for the ServiceChange descriptor (clause 7.2.8), with which a gateway registers or
//! announces that it leaves. They are plain data.

use super::{AuditItem, Extensible, Mid, Name, Parameter, TimeStamp, Value};
use crate::token::keywords;

/// A reply has only `address`, `mgc_id`, `profile`, `version` and `time_stamp`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Services {
    pub method: Option<Extensible<Method>>,
    pub reason: Option<Value>,
    /// Seconds.
    pub delay: Option<u32>,
    pub address: Option<ServiceAddress>,
    pub mgc_id: Option<Mid>,
    pub profile: Option<(Name, u8)>,
    pub version: Option<u8>,
    pub time_stamp: Option<TimeStamp>,
    /// Version 3.
    pub incomplete: bool,
    pub extensions: Vec<Parameter>,
    /// Version 2: what has changed.
    pub changed: Vec<AuditItem>,
}

keywords!(Method { Failover, Forced, Graceful, Restart, Disconnected, HandOff });

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ServiceAddress {
    Port(u16),
    Mid(Mid),
}
