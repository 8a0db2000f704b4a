//! Format 1. It is released, so no field or variant in this folder may be added, removed, moved or
//! given another type. `tests/state/1` holds stores that must be read and written again unchanged.
//!
//! This file has the records, which the gateway fills in field by field. The other files have the
//! parts that each stand for one live type, which explains their fields.

mod h248;
mod media;
mod reservation;

use std::net::SocketAddr;
use std::time::Duration;

pub(crate) use h248::{Mode, Name, Observation, Parameter, RootSettings};
pub(crate) use media::{
    Features, FlowLatch, FlowTotals, Formats, PortPair, RtpQuality, StreamAttributes, Topology,
};
pub(crate) use reservation::Reservation;
use serde::{Deserialize, Serialize};
use tidegate_frozen::frozen;
pub(crate) use tidegate_rsvp::internal::stored::v1::{SessionId, State};

use super::Record;
use crate::association;

impl Record for Head {}
impl Record for GroupRecord {}
impl Record for FilterRecord {}
impl Record for RootRecord {}
impl Record for ContextRecord<'_> {}
impl Record for SessionId {}
impl Record for SessionRecord {}
impl Record for Replies<'_> {}

#[derive(Serialize, Deserialize)]
pub(crate) struct Head {
    pub(crate) last_context: u32,
    pub(crate) last_termination: u32,
    pub(crate) last_registration: Option<LastRegistration>,
    pub(crate) profiles: Option<Vec<String>>,
    pub(crate) realms: Vec<String>,
    pub(crate) interfaces: Vec<String>,
}

frozen! {
    pub(crate) struct LastRegistration for association::LastRegistration {
        controller: SocketAddr,
        in_force: Option<AgreedAssociation>,
        has_lost_state: bool,
    }

    struct AgreedAssociation for association::AgreedAssociation {
        address: SocketAddr,
        version: u8,
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct GroupRecord {
    pub(crate) id: Name,
    pub(crate) stream: Option<u16>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct FilterRecord {
    pub(crate) name: Name,
    pub(crate) attachment: AttachmentRecord,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct RootRecord {
    /// `None` while they are as configured.
    pub(crate) settings: Option<RootSettings>,
    pub(crate) attachment: AttachmentRecord,
    pub(crate) event_state: EventStateRecord,
    pub(crate) interfaces: Vec<InterfaceRecord>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct InterfaceRecord {
    pub(crate) name: Name,
    pub(crate) attachment: AttachmentRecord,
    pub(crate) is_modified: bool,
    pub(crate) context: Option<u32>,
    pub(crate) up: bool,
    pub(crate) is_reported_down: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct AttachmentRecord {
    pub(crate) properties: Vec<Parameter>,
    pub(crate) in_stream: Vec<Name>,
    pub(crate) discards: [[u64; 2]; 2],
    pub(crate) statistics: Option<Vec<Name>>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct EventStateRecord {
    /// Its events and `ipnapt/latch`, as H.248 text. RSVP's signals are stored with their sessions.
    pub(crate) descriptors: Vec<u8>,
    pub(crate) is_reported_down: bool,
    pub(crate) unreported: Vec<Observation>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ContextRecord<'a> {
    pub(crate) priority: u16,
    pub(crate) emergency: bool,
    pub(crate) ieps: bool,
    pub(crate) topology: Topology,
    #[serde(borrow)]
    pub(crate) terminations: Vec<TerminationRecord<'a>>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct TerminationRecord<'a> {
    pub(crate) number: u32,
    pub(crate) name: Name,
    pub(crate) realm: u16,
    pub(crate) gate: Option<u16>,
    /// Milliseconds since 1970.
    pub(crate) added: u64,
    pub(crate) attachment: Option<AttachmentRecord>,
    pub(crate) event_state: EventStateRecord,
    pub(crate) statistics: Option<Vec<Name>>,
    pub(crate) discards: Vec<(u16, [[u64; 2]; 2])>,
    pub(crate) meters: Vec<MetersRecord>,
    pub(crate) deleted_streams: Option<Box<[FlowTotals; 2]>>,
    #[serde(borrow)]
    pub(crate) streams: Vec<StreamRecord<'a>>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct MetersRecord {
    pub(crate) stream: u16,
    pub(crate) features: Features,
    pub(crate) not_latched: u64,
    pub(crate) too_large: u64,
    pub(crate) quality: RtpQuality,
}

/// It borrows the session descriptions, which are most of a call's record.
#[derive(Serialize, Deserialize)]
pub(crate) struct StreamRecord<'a> {
    pub(crate) id: u16,
    pub(crate) mode: Mode,
    pub(crate) reserved_value: bool,
    pub(crate) reserved_group: bool,
    pub(crate) properties: Vec<Parameter>,
    pub(crate) local: Option<&'a [u8]>,
    pub(crate) remote: Option<(&'a [u8], [Option<SocketAddr>; 2])>,
    pub(crate) is_rtp: bool,
    pub(crate) formats: Formats,
    pub(crate) attributes: StreamAttributes,
    pub(crate) ports: Option<PortPair>,
    pub(crate) statistics: Vec<Name>,
    pub(crate) accounts: [FlowTotals; 2],
    pub(crate) latches: Option<Box<[FlowLatch; 2]>>,
}

/// One RSVP session.
#[derive(Serialize, Deserialize)]
pub(crate) struct SessionRecord {
    pub(crate) reservation: Reservation,
    /// As the flow arrives, and as it leaves if that is another session.
    pub(crate) states: [Option<State>; 2],
    /// For the Path and for the Resv, as H.248 text.
    pub(crate) signals: [Vec<u8>; 2],
}

/// The replies of one batch.
#[derive(Serialize, Deserialize)]
pub(crate) struct Replies<'a> {
    /// When they were made, as the time since 1970.
    pub(crate) made: Duration,
    #[serde(borrow)]
    pub(crate) all: Vec<ReplyRecord<'a>>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ReplyRecord<'a> {
    pub(crate) controller: SocketAddr,
    pub(crate) mid_digest: u64,
    pub(crate) transaction: u32,
    /// It is empty for a reply in segments, which is not kept.
    pub(crate) text: &'a [u8],
}
