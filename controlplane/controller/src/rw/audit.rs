//! Reads a session back from what an audit shows of its context. The record is on side A's
//! termination, and the local addresses are in the SDP of both. What to do with the session is for
//! the PD-FE to decide.

use tidegate_h248::ast::{Command, Name};

use super::context::{GatewayContext, RECORD, REVISION};
use super::read::{Locals, bind, locals};
use super::syntax::{octets, state};
use crate::sides::{PerSide, Side};
use crate::spec::{OwnerKind, SessionRecord};
use crate::stored;

/// A context with a record, put together from the audit replies for its terminations.
#[derive(Default)]
pub(crate) struct AuditedContext {
    record: Option<SessionRecord>,
    /// The revision that side B has.
    revision: Option<u32>,
    /// The record is damaged, is of a later format, or belongs to an unknown front end.
    pub(crate) is_unreadable: bool,
    terminations: PerSide<Option<AuditedTermination>>,
}

struct AuditedTermination {
    name: Name,
    locals: Locals,
}

/// A session as its gateway has it.
pub(crate) struct GatewayCopy {
    pub(crate) context: GatewayContext,
    pub(crate) record: SessionRecord,
    /// Both terminations have the same revision, so no write stopped half way.
    pub(crate) is_consistent: bool,
}

impl AuditedContext {
    /// Whether a termination has a record. One without belongs to another kind of controller.
    pub(crate) fn is_ours(command: &Command) -> bool {
        !state(command, RECORD).is_empty()
    }

    /// Takes the audit reply for one termination.
    pub(crate) fn add(&mut self, command: &Command, owners: &[&OwnerKind]) {
        let side = match octets(state(command, RECORD)).as_deref() {
            Some(&[REVISION, a, b, c, d]) => {
                self.revision = Some(u32::from_be_bytes([a, b, c, d]));
                Some(Side::B)
            }
            Some(bytes) => stored::decode(bytes, owners).map(|record| {
                self.record = Some(record);
                Side::A
            }),
            None => None,
        };
        if let (Some(side), Some(name)) = (side, command.target.ids().first()) {
            self.terminations[side] =
                Some(AuditedTermination { name: name.clone(), locals: locals(command) });
        } else {
            self.is_unreadable = true;
        }
    }

    /// Gives the session. The error is a context that is only half made.
    pub(crate) fn assemble(self, id: u32) -> Result<GatewayCopy, GatewayContext> {
        let present = || self.terminations.iter().flatten();
        let mut streams: Vec<_> =
            present().flat_map(|one| &one.locals).map(|local| local.stream).collect();
        streams.sort_unstable();
        streams.dedup();
        let terminations = present().map(|one| one.name.clone()).collect();
        let context = GatewayContext { id, terminations, streams };
        let (Some(mut record), Some(revision)) = (self.record, self.revision) else {
            return Err(context);
        };
        for (termination, side) in self.terminations.iter().flatten().zip(Side::BOTH) {
            bind(&mut record.spec, side, &termination.locals);
        }
        Ok(GatewayCopy { context, is_consistent: record.revision == revision, record })
    }
}
