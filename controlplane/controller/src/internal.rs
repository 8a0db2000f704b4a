//! What is public only for the `tidegate` binary. It is not a stable interface.

use std::time::Instant;

use crate::Controller;
pub use crate::json::{escape, is_hidden_control};
pub use crate::ng::ng_manual;
pub use crate::pdfe::DroppedSource;

/// Asks a SIP call's gateways whose packets they drop. [`dropped_sources`] then has their answer.
pub fn inquire(controller: &mut Controller, now: Instant, call_id: &str) {
    controller.pdfe.inquire(now, call_id);
}

pub fn is_inquiring(controller: &Controller, call_id: &str) -> bool {
    controller.pdfe.is_inquiring(call_id)
}

pub fn dropped_sources(controller: &Controller, session: u64) -> &[DroppedSource] {
    controller.pdfe.sessions.get(&session).map_or(&[], |session| &session.dropped)
}
