//! Makes JSON safe to show. A Call-ID or other text from a user may hold characters that JSON
//! allows as they are, but that steer a terminal, reorder what a reader sees, or end a line.
//!
//! The ng replies and the binary's admin API use this. It uses no other part of the crate.

use std::borrow::Cow;
use std::fmt::Write;

/// Whether a character is DEL, a C1 control, a bidirectional control, or a line or paragraph
/// separator.
pub fn is_hidden_control(character: char) -> bool {
    matches!(
        character,
        '\u{7f}'..='\u{9f}' | '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
    )
}

/// Replaces each hidden control by `\uXXXX`. In JSON these characters occur only inside strings,
/// where the escape means the same.
pub fn escape(json: &str) -> Cow<'_, str> {
    if !json.contains(is_hidden_control) {
        return json.into();
    }
    let mut escaped = String::with_capacity(json.len());
    for character in json.chars() {
        match is_hidden_control(character) {
            true => _ = write!(escaped, "\\u{:04x}", u32::from(character)),
            false => escaped.push(character),
        }
    }
    escaped.into()
}
