//! One line of a description, kept as the bytes that were read. It gives the line's type and value,
//! and the name and value of an attribute.

use std::borrow::Cow;
use std::fmt::Display;
use std::str::SplitAsciiWhitespace;

use crate::{Error, Problem};

/// Bytes of a line that an error shows.
const EXCERPT: usize = 60;

/// A line without its end. One that was read borrows its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line<'a>(Cow<'a, [u8]>);

impl<'a> Line<'a> {
    /// A line end in `value` becomes a space, so that no value can add lines of its own.
    pub fn new(kind: char, value: impl Display) -> Self {
        let mut bytes = format!("{kind}={value}").into_bytes();
        for byte in bytes.iter_mut().filter(|byte| matches!(byte, b'\r' | b'\n')) {
            *byte = b' ';
        }
        Self(bytes.into())
    }

    /// The lines of a text. They may end in CRLF, LF or CR, and H.248 indents them.
    pub fn split(text: &'a [u8]) -> impl Iterator<Item = Self> {
        text.split(|byte| matches!(byte, b'\r' | b'\n'))
            .map(<[u8]>::trim_ascii_start)
            .filter(|line| !line.is_empty())
            .map(|line| Self(line.into()))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// The letter before `=`, if the line is of the form `x=value`.
    pub fn kind(&self) -> Option<char> {
        match *self.0 {
            [letter @ b'a'..=b'z', b'=', ..] => Some(letter.into()),
            _ => None,
        }
    }

    pub fn is(&self, kind: char) -> bool {
        self.kind() == Some(kind)
    }

    /// What follows `x=`. It is empty if that is not UTF-8.
    pub fn value(&self) -> &str {
        str::from_utf8(self.0.get(2..).unwrap_or_default()).unwrap_or_default().trim_ascii()
    }

    pub fn words(&self) -> SplitAsciiWhitespace<'_> {
        self.value().split_ascii_whitespace()
    }

    /// The name of an `a=` line, which ends at its colon.
    pub fn attribute_name(&self) -> Option<&str> {
        self.name_after(b"a=")
    }

    /// The value of an `a=` line with this name. It is empty for an attribute that has none.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.named_value(b"a=", name)
    }

    /// The value of a `b=` line with this modifier.
    pub(crate) fn bandwidth(&self, modifier: &str) -> Option<&str> {
        self.named_value(b"b=", modifier)
    }

    fn name_after(&self, prefix: &[u8; 2]) -> Option<&str> {
        let name = self.0.strip_prefix(prefix)?.split(|&byte| byte == b':').next()?;
        str::from_utf8(name).ok().map(str::trim_ascii)
    }

    fn named_value(&self, prefix: &[u8; 2], name: &str) -> Option<&str> {
        self.name_after(prefix).filter(|own| own.eq_ignore_ascii_case(name))?;
        Some(self.value().split_once(':').map_or("", |(_, value)| value.trim_ascii()))
    }

    /// The start of the line, made printable for a message. It ends before any key.
    pub fn excerpt(&self) -> String {
        let start = &self.0[..self.0.len().min(EXCERPT)];
        let public = secret_position(start).unwrap_or(start.len());
        start[..public].escape_ascii().to_string()
    }

    pub(crate) fn error(&self, problem: Problem) -> Error {
        Error { excerpt: self.excerpt(), problem }
    }
}

/// Where the first key or password starts in any text that holds SDP, even one that cannot be parsed.
pub fn secret_position(text: &[u8]) -> Option<usize> {
    const BEFORE_SECRETS: [&[u8]; 5] =
        [b"inline:", b"ice-pwd:", b"key-mgmt:", b"k=clear:", b"k=base64:"];
    let ends_with = |text: &[u8], end: &[u8]| {
        text.len().checked_sub(end.len()).is_some_and(|at| text[at..].eq_ignore_ascii_case(end))
    };
    let is_start = |&end: &usize| match text[end - 1] {
        b':' => BEFORE_SECRETS.iter().any(|before| ends_with(&text[..end], before)),
        // The policy controller's session record has keys if it starts with 02.
        b'=' => {
            ends_with(text[..end - 1].trim_ascii_end(), b"tgrec/data")
                && text[end..].trim_ascii_start().starts_with(b"02")
        }
        _ => false,
    };
    memchr::memchr2_iter(b':', b'=', text).map(|at| at + 1).find(is_start)
}

/// The text with each such secret replaced, to the end of its line.
pub fn without_secrets(mut text: &[u8]) -> Vec<u8> {
    let mut public = Vec::with_capacity(text.len());
    while let Some(start) = secret_position(text) {
        public.extend([&text[..start], b"(hidden)"].concat());
        let length = text[start..].iter().position(|byte| b"\r\n}".contains(byte));
        text = length.map_or(&[], |length| &text[start + length..]);
    }
    public.extend(text);
    public
}
