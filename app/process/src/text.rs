//! Makes text from the network safe to show. A Call-ID or a name may hold characters that steer a
//! terminal, reorder what a reader sees, or end a line of the log.
//!
//! These are pure functions. The list of such characters is the controller crate's, which escapes
//! its own replies in the same way.

use std::borrow::Cow;

use serde::Serialize;
pub use tidegate_controller::internal::escape as escape_json;
use tidegate_controller::internal::is_hidden_control;

/// Serialises `value` on one line, with every hidden control character written as `\uXXXX`.
pub fn to_json(value: &impl Serialize) -> serde_json::Result<String> {
    let json = serde_json::to_string(value)?;
    Ok(match escape_json(&json) {
        Cow::Borrowed(_) => json,
        Cow::Owned(escaped) => escaped,
    })
}

/// Escapes every control character, line ends included. It is for a name within a line.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() || is_hidden_control(character) {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

/// Escapes every control character but line ends. It is for a whole message.
pub fn printable_lines(text: &str) -> String {
    Vec::from_iter(text.replace("\r\n", "\n").split('\n').map(printable)).join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_steer_the_terminal_or_end_its_line() {
        assert_eq!(printable("é\x1b[2J\u{202e}\n"), r"é\u{1b}[2J\u{202e}\n");
    }

    #[test]
    fn a_message_keeps_its_lines_but_not_a_lone_carriage_return() {
        assert_eq!(printable_lines("a\r\nb\rc\n"), "a\nb\\rc\n");
    }

    #[test]
    fn escaped_json_means_the_same() {
        let json = to_json(&"a\u{9b}b").unwrap();
        assert_eq!(json, r#""a\u009bb""#);
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), "a\u{9b}b");
    }
}
