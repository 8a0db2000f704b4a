//! A file as its user saved it, and complaints about it that name the line.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;

/// Far above any configuration or message, and a bound on what a wrong path can cost.
const MAX_FILE: u64 = 16 << 20;

/// What is wrong, and with which bytes of the file.
pub(super) struct Complaint(pub(super) Range<usize>, pub(super) String);

/// Reads a file as editors save it: with or without a byte-order mark, in UTF-8 or UTF-16.
pub(crate) fn read_text(source: impl Read) -> io::Result<Vec<u8>> {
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

pub(crate) struct Source {
    pub(crate) text: String,
    /// Paths in the text are relative to its directory.
    pub(crate) name: String,
}

/// serde's complaint about an unknown key or word quotes it, and then all that it knows.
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
        (Some((0.75.., known)), Some((complaint, _))) => {
            format!("{complaint}; did you mean `{known}`?")
        }
        _ => message.into(),
    }
}

/// What a word processor or a web page puts in place of plain characters.
fn impostor(character: char) -> Option<&'static str> {
    match character {
        '“' | '”' | '„' | '‘' | '’' => Some("a typographic quote; write \""),
        '\u{a0}' | '\u{2000}'..='\u{200b}' | '\u{202f}' | '\u{3000}' | '\u{feff}' => {
            Some("an unusual or invisible space; write an ordinary one")
        }
        _ => None,
    }
}

/// Empty unless `text`, which is a line or a file, has one.
pub(crate) fn hint(text: &str, whole: &str) -> String {
    text.chars()
        .find_map(impostor)
        .map(|what| format!("; the {whole} has {what}"))
        .unwrap_or_default()
}

impl Source {
    pub(crate) fn read(path: &Path) -> Result<Self> {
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
                .locate(Complaint(at..at + 1, "this is not UTF-8; save the file as UTF-8".into()))),
            None => Ok(source),
        }
    }

    pub(super) fn directory(&self) -> &Path {
        Path::new(&self.name).parent().unwrap_or(Path::new(""))
    }

    /// Empty if it is not TOML.
    pub(crate) fn table(&self) -> toml::Table {
        self.text.parse().unwrap_or_default()
    }

    pub(crate) fn has(&self, key: &str) -> bool {
        self.table().contains_key(key)
    }

    pub(crate) fn is_for_controller(&self) -> bool {
        (!self.has("realm") && (self.has("ng") || self.has("diameter")))
            || self.table().get("h248").is_some_and(|table| table.get("gateways").is_some())
    }

    /// Whether it is in the form of rtpengine.conf.
    pub(crate) fn is_for_relay(&self) -> bool {
        let mut lines = self.text.lines().map(str::trim_start);
        lines.any(|line| line.starts_with("[rtpengine") || line.starts_with("listen-ng"))
            && !self.has("h248")
    }

    pub(super) fn parse<F: DeserializeOwned, T>(
        &self,
        validate: impl FnOnce(F) -> Result<T, Complaint>,
    ) -> Result<T> {
        let file = toml::from_str(&self.text)
            .map_err(|error| Complaint(error.span().unwrap_or_default(), suggest(error.message())));
        file.and_then(validate).map_err(|complaint| self.locate(complaint))
    }

    fn locate(&self, Complaint(span, mut message): Complaint) -> anyhow::Error {
        let Self { text, name } = self;
        if span == (0..0) {
            return anyhow!("{name}: {message}");
        }
        let before = text.get(..span.start).unwrap_or(text);
        let line = before.matches('\n').count() + 1;
        let source = text.lines().nth(line - 1).unwrap_or_default().replace('\t', " ");
        message += &hint(source.split('#').next().unwrap_or_default(), "line");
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
