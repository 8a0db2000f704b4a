//! What is public only for the `tidegate` binary and its tests. It is not a stable interface.

use std::time::Instant;

pub use crate::json::{escape, is_hidden_control};
pub use crate::ng::ng_manual;
pub use crate::pdfe::DroppedSource;
use crate::{Controller, ng};

/// Asks a SIP call's gateways whose packets they drop. [`dropped_sources`] then has their answer.
pub fn inquire(controller: &mut Controller, now: Instant, call_id: &str) {
    controller.core.pdfe.inquire(now, &ng::FRONT_END.owner.key(call_id));
}

/// Whether an answer to [`inquire`] is still to come.
pub fn is_inquiring(controller: &Controller, call_id: &str) -> bool {
    controller.core.pdfe.is_inquiring(&ng::FRONT_END.owner.key(call_id))
}

/// What the gateway of the session with this id last said of the sources that it drops.
pub fn dropped_sources(controller: &Controller, session: u64) -> &[DroppedSource] {
    controller.core.pdfe.sessions().get(session).map_or(&[], |session| &session.dropped)
}
