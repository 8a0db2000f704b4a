//! Rw (clause 8.2), in H.248: the association with one gateway, what is said to it, and what it says.

mod association;
mod parts;
pub(crate) mod read;
mod sources;
pub(crate) mod write;

pub(crate) use association::{Association, AssociationEvent};
use tidegate_h248::ast::Name;

/// The property that holds a session's record. Side 0 has the record, as [`crate::stored`] writes it.
const RECORD: &str = "tgrec/data";
/// Side 1 has only this octet and the revision, so an audit shows a transaction that stopped half way.
const REVISION: u8 = 0;
pub(crate) const MAX_RECORD_LEN: usize = 16 << 10;

/// The optional packages that a gateway has.
#[derive(Clone, Copy, Default)]
pub(crate) struct Packages {
    pub(crate) rsvp: bool,
    /// Release 332aa75 has only `ipnapt`. A gateway with `tglatch` also has `tgfw/handshake`.
    pub(crate) tglatch: bool,
}

/// Where a session is on its gateway.
#[derive(Clone, Debug, Default)]
pub(crate) struct GatewayContext {
    pub(crate) id: u32,
    /// By side. A set-up that failed may have left only one.
    pub(crate) terminations: Vec<Name>,
    /// Every stream that it may have.
    pub(crate) streams: Vec<u16>,
}
