//! A configuration file as its user saved it, and errors about it that name the line.
//!
//! This module reads the file in any usual encoding, tells which kind of process it is for, and
//! runs the TOML parser. It knows no setting's meaning, only which lines may hold a secret and so
//! must not be quoted.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;
use toml::Spanned;

/// Bytes. It is far above any configuration or message, and bounds what a wrong path can cost.
const MAX_FILE: u64 = 16 << 20;

/// What is wrong with a file. [`ConfigText::parse`] adds the file's name and the line.
pub(crate) struct ConfigError {
    /// The bytes of the file that are wrong. `0..0` stands for the file as a whole.
    span: Range<usize>,
    message: String,
}

impl ConfigError {
    pub(crate) fn at(span: Range<usize>, message: impl Into<String>) -> Self {
        Self { span, message: message.into() }
    }

    /// For a mistake that no single line holds.
    pub(crate) fn in_file(message: impl Into<String>) -> Self {
        Self::at(0..0, message)
    }
}

/// Fails with an error that points at `value`.
pub(crate) fn invalid<T, U>(
    value: &Spanned<T>,
    message: impl Into<String>,
) -> Result<U, ConfigError> {
    Err(ConfigError::at(value.span(), message))
}

/// Reads a file as editors save it: with or without a byte-order mark, in UTF-8 or UTF-16.
pub fn read_text(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if source.take(MAX_FILE + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE {
        return Err(io::Error::other("it is larger than 16 MiB"));
    }
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = rest.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).map(String::into_bytes).map_err(io::Error::other)
    };
    match &bytes[..] {
        [0xef, 0xbb, 0xbf, rest @ ..] => Ok(rest.to_vec()),
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [1..=255, 0, 1..=255, 0, ..] => utf16(&bytes, u16::from_le_bytes),
        [0, 1..=255, 0, 1..=255, ..] => utf16(&bytes, u16::from_be_bytes),
        _ => Ok(bytes),
    }
}

/// The text of a configuration file, with its lines ending in LF.
pub struct ConfigText {
    pub text: String,
    /// The file's path, for errors. Paths in the text are relative to its directory.
    pub name: String,
}

/// Shortens serde's error about an unknown key or word, which lists all the known ones, to the
/// nearest of them.
fn suggest(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let Some(unknown) =
        quoted.next().filter(|_| message.starts_with("unknown ")).map(str::to_lowercase)
    else {
        return message.into();
    };
    let nearest = quoted
        .map(|known| (strsim::jaro(&unknown, known), known))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    match (nearest, message.split_once(", expected")) {
        (Some((0.75.., known)), Some((problem, _))) => {
            format!("{problem}; did you mean `{known}`?")
        }
        _ => message.into(),
    }
}

/// Describes a character that a word processor or a web page has put in place of a plain one.
fn lookalike(character: char) -> Option<&'static str> {
    match character {
        '“' | '”' | '„' | '‘' | '’' => Some("a typographic quote; write \""),
        '\u{a0}' | '\u{2000}'..='\u{200b}' | '\u{202f}' | '\u{3000}' | '\u{feff}' => {
            Some("an unusual or invisible space; write an ordinary one")
        }
        _ => None,
    }
}

/// The end of an error about `text`, if it has such a character, and otherwise nothing. `whole`
/// says what `text` is, such as "line" or "file".
pub fn lookalike_hint(text: &str, whole: &str) -> String {
    text.chars()
        .find_map(lookalike)
        .map(|what| format!("; the {whole} has {what}"))
        .unwrap_or_default()
}

impl ConfigText {
    pub fn read(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let bytes =
            File::open(path).and_then(read_text).with_context(|| format!("cannot read {name}"))?;
        // A line may end in a lone CR too.
        let text = String::from_utf8_lossy(&bytes).replace("\r\n", "\n").replace('\r', "\n");
        let source = Self { text, name };
        match source
            .text
            .find(char::REPLACEMENT_CHARACTER)
            .filter(|_| str::from_utf8(&bytes).is_err())
        {
            Some(at) => Err(source
                .locate(ConfigError::at(at..at + 1, "this is not UTF-8; save the file as UTF-8"))),
            None => Ok(source),
        }
    }

    pub(crate) fn directory(&self) -> &Path {
        Path::new(&self.name).parent().unwrap_or(Path::new(""))
    }

    /// The file as plain TOML values. It is empty if the file is not TOML.
    pub fn table(&self) -> toml::Table {
        self.text.parse().unwrap_or_default()
    }

    pub fn has(&self, key: &str) -> bool {
        self.table().contains_key(key)
    }

    pub fn is_for_controller(&self) -> bool {
        (!self.has("realm") && (self.has("ng") || self.has("diameter")))
            || self.table().get("h248").is_some_and(|table| table.get("gateways").is_some())
    }

    /// Whether it is in the form of rtpengine.conf.
    pub fn is_for_relay(&self) -> bool {
        let mut lines = self.text.lines().map(str::trim_start);
        lines.any(|line| line.starts_with("[rtpengine") || line.starts_with("listen-ng"))
            && !self.has("h248")
    }

    /// Reads the file into the shape `F`, and passes that to `validate`.
    pub(crate) fn parse<F: DeserializeOwned, T>(
        &self,
        validate: impl FnOnce(F) -> Result<T, ConfigError>,
    ) -> Result<T> {
        let file = toml::from_str(&self.text).map_err(|error| {
            ConfigError::at(error.span().unwrap_or_default(), suggest(error.message()))
        });
        file.and_then(validate).map_err(|error| self.locate(error))
    }

    fn locate(&self, ConfigError { span, mut message }: ConfigError) -> anyhow::Error {
        let Self { text, name } = self;
        if span == (0..0) {
            return anyhow!("{name}: {message}");
        }
        let before = text.get(..span.start).unwrap_or(text);
        let line = before.matches('\n').count() + 1;
        let source = text.lines().nth(line - 1).unwrap_or_default().replace('\t', " ");
        message += &lookalike_hint(source.split('#').next().unwrap_or_default(), "line");
        if ["secret", "token", "redis"].iter().any(|word| source.to_lowercase().contains(word))
            || holds_secrets(before)
        {
            return anyhow!("{name}, line {line}: {message}");
        }
        anyhow!("{name}, line {line}: {message}\n  {line} | {source:.160}")
    }
}

/// Whether the table in which this text ends has a key for a secret.
fn holds_secrets(before: &str) -> bool {
    let table = before.lines().map(str::trim_start).rfind(|line| line.starts_with('['));
    table
        .is_some_and(|table| ["admin", "state", "rsvp.key"].iter().any(|name| table.contains(name)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tables::Admin;

    fn error_in(text: &str) -> String {
        let source = ConfigText { text: text.into(), name: "a.toml".into() };
        source.parse(|_: Admin| Ok(())).unwrap_err().to_string()
    }

    #[test]
    fn a_misspelt_key_is_shown_with_its_line_and_the_nearest_known_one() {
        assert_eq!(
            error_in("\nlisen = 1"),
            "a.toml, line 2: unknown field `lisen`; did you mean `listen`?\n  2 | lisen = 1"
        );
    }

    #[test]
    fn a_line_with_a_secret_is_never_quoted() {
        assert_eq!(
            error_in("token = 1234"),
            "a.toml, line 1: write the secret as a string in quotes"
        );
    }

    #[test]
    fn utf_16_and_byte_order_marks_are_read_as_plain_text() {
        for saved in [&b"\xef\xbb\xbfab"[..], b"\xff\xfea\0b\0", b"\0a\0b"] {
            assert_eq!(read_text(saved).unwrap(), b"ab");
        }
    }
}
