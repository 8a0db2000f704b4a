//! The errors of the parser. Each says where parsing stopped and what was expected there.

use std::fmt;

use crate::ErrorCode;
use crate::token::Token;

/// nom's error type here. It allocates nothing; [`SyntaxError`] is made from it once.
#[derive(Debug)]
pub(super) struct Stop {
    /// Bytes of input left.
    pub(super) remaining: usize,
    pub(super) cause: Cause,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Cause {
    Expected(&'static str),
    ExpectedOneOf(&'static [Token]),
    /// A descriptor or property that may appear at most once.
    Repeated(ErrorCode),
    /// A descriptor that this command cannot carry.
    Misplaced(&'static [Token]),
}

impl nom::error::ParseError<&[u8]> for Stop {
    fn from_error_kind(input: &[u8], _: nom::error::ErrorKind) -> Self {
        Self { remaining: input.len(), cause: Cause::Expected("something else") }
    }

    fn append(_: &[u8], _: nom::error::ErrorKind, other: Self) -> Self {
        other
    }
}

/// Text that the grammar does not allow.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SyntaxError {
    /// Bytes from the start of the message.
    pub offset: usize,
    /// Counted from 1.
    pub line: usize,
    /// In bytes, counted from 1.
    pub column: usize,
    pub expected: String,
    /// The start of what stands there, in printable ASCII.
    pub found: String,
    /// Set where H.248.8 has a code more exact than "syntax error".
    pub code: Option<ErrorCode>,
}

impl SyntaxError {
    pub(super) fn new(text: &[u8], error: nom::Err<Stop>) -> Self {
        let Stop { remaining, cause } = match error {
            nom::Err::Error(stop) | nom::Err::Failure(stop) => stop,
            nom::Err::Incomplete(_) => Stop { remaining: 0, cause: Cause::Expected("more text") },
        };
        let (before, rest) = text.split_at(text.len() - remaining);
        let (expected, code) = match cause {
            Cause::Expected(what) => (what.to_owned(), None),
            Cause::ExpectedOneOf(tokens) => (one_of(tokens), None),
            Cause::Repeated(code) => ("this item at most once".to_owned(), Some(code)),
            Cause::Misplaced(tokens) => {
                (one_of(tokens), Some(ErrorCode::DESCRIPTOR_ILLEGAL_IN_COMMAND))
            }
        };
        // EOL is CR, LF or CRLF.
        let ends_line = |at: &usize| match before[*at] {
            b'\r' => text.get(at + 1) != Some(&b'\n'),
            byte => byte == b'\n',
        };
        let line_start = (0..before.len()).rfind(ends_line).map_or(0, |at| at + 1);
        Self {
            offset: before.len(),
            line: (0..before.len()).filter(ends_line).count() + 1,
            column: before.len() - line_start + 1,
            expected,
            found: excerpt(rest),
            code,
        }
    }
}

fn one_of(tokens: &[Token]) -> String {
    let names: Vec<&str> = tokens.iter().map(|token| token.long()).collect();
    match names.split_last() {
        Some((last, others @ [_, ..])) => format!("{} or {last}", others.join(", ")),
        _ => names.concat(),
    }
}

fn excerpt(rest: &[u8]) -> String {
    let word =
        rest.iter().take(32).take_while(|&&byte| crate::characters::is_safe_char(byte)).count();
    match rest.first() {
        None => "the end of the message".to_owned(),
        Some(b'"') => "a double quote".to_owned(),
        Some(byte) if !byte.is_ascii_graphic() => format!("byte 0x{byte:02x}"),
        Some(_) => format!("'{}'", String::from_utf8_lossy(&rest[..word.max(1)])),
    }
}

impl fmt::Display for SyntaxError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { line, column, expected, found, .. } = self;
        write!(f, "line {line}, column {column}: expected {expected}, found {found}")
    }
}

impl std::error::Error for SyntaxError {}
