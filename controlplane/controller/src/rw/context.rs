//! The plain types that describe a gateway and a session's context on it, and the property under
//! which a context holds its session's record. The rest of [`super`] reads and writes them.

use tidegate_h248::ast::Name;

use crate::Text;
use crate::sides::Side;

/// The termination property that holds a session's record. On side A it has the record, as
/// [`crate::stored`] writes it.
pub(super) const RECORD: &str = "tgrec/data";
/// On side B the property has only this octet and the record's revision. If the two revisions
/// differ, an audit knows that a transaction stopped half way.
pub(super) const REVISION: u8 = 0;
/// Bytes of a stored record.
pub(crate) const MAX_RECORD_LEN: usize = 16 << 10;

/// The optional packages that a gateway has.
#[derive(Clone, Copy, Default)]
pub(crate) struct Packages {
    pub(crate) rsvp: bool,
    /// Release 332aa75 has only `ipnapt`. A gateway with `tglatch` also has `tgfw/handshake`.
    pub(crate) tglatch: bool,
    /// It ends SRTP, ICE and DTLS.
    pub(crate) tgsec: bool,
}

/// One of a gateway's address realms.
pub(crate) struct RealmState {
    pub(crate) name: Text,
    pub(crate) is_available: bool,
}

/// The H.248 context that carries a session on its gateway.
#[derive(Clone, Debug, Default)]
pub(crate) struct GatewayContext {
    pub(crate) id: u32,
    /// Side A's termination, and then side B's. A set-up that failed may have left only one.
    pub(crate) terminations: Vec<Name>,
    /// Every stream that the context may have, including those of a write that is not confirmed.
    pub(crate) streams: Vec<u16>,
}

impl GatewayContext {
    pub(crate) fn termination(&self, side: Side) -> Option<&Name> {
        self.terminations.get(side.index())
    }

    pub(crate) fn side_of(&self, termination: &Name) -> Option<Side> {
        Side::BOTH.into_iter().find(|&side| self.termination(side) == Some(termination))
    }
}
