//! JSON that is safe to show, whatever text from a user it holds.

use std::borrow::Cow;

use serde::Serialize;
pub(crate) use tidegate_controller::internal::{escape, is_hidden_control};

pub(crate) fn to_string(value: &impl Serialize) -> serde_json::Result<String> {
    let json = serde_json::to_string(value)?;
    Ok(match escape(&json) {
        Cow::Borrowed(_) => json,
        Cow::Owned(escaped) => escaped,
    })
}
