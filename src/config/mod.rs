//! Reads the configuration. Every complaint names the line and the cure.

mod association;
mod file;
mod firewall;
mod realms;
mod reload;
mod rsvp;
mod security;
mod state;
mod units;
mod validate;

use std::fs::File;
use std::io::{self, Read};
use std::net::SocketAddr;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
pub(crate) use file::TextForm;
pub(crate) use security::{Admin, Tls};
pub(crate) use state::State;
use tidegate_h248::ast::Mid;

/// Far above any configuration or message, and a bound on what a wrong path can cost.
const MAX_FILE: u64 = 16 << 20;

#[derive(Clone)]
pub(crate) struct Config {
    pub(crate) listen: SocketAddr,
    /// If `None`, it is the address on which the gateway listens.
    pub(crate) mid: Option<Mid>,
    pub(crate) gateway: tidegate_gateway::Config,
    pub(crate) dataplane: tidegate_dataplane::Settings,
    pub(crate) state: Option<State>,
    pub(crate) admin: Option<Admin>,
    pub(crate) tls: Option<Tls>,
    /// To run as.
    pub(crate) user: Option<nix::unistd::User>,
    /// Without the keys that a reload may change.
    written: toml::Table,
}

/// What is wrong, and with which bytes of the file.
struct Complaint(Range<usize>, String);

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
        _ => Ok(bytes),
    }
}

impl Config {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let bytes =
            File::open(path).and_then(read_text).with_context(|| format!("cannot read {name}"))?;
        match str::from_utf8(&bytes) {
            Ok(text) => Self::parse(text, &name),
            Err(error) => {
                let complaint = Complaint(
                    error.valid_up_to()..0,
                    "this is not UTF-8; save the file as UTF-8".into(),
                );
                Err(complaint.locate(&String::from_utf8_lossy(&bytes), &name))
            }
        }
    }

    /// Paths in `text` are relative to the directory of `name`.
    pub(crate) fn parse(text: &str, name: &str) -> Result<Self> {
        let file = toml::from_str(text)
            .map_err(|error| Complaint(error.span().unwrap_or_default(), error.message().into()));
        let directory = Path::new(name).parent().unwrap_or(Path::new(""));
        let config = file
            .and_then(|file| validate::validate(file, directory))
            .map_err(|complaint| complaint.locate(text, name))?;
        Ok(Self { written: reload::fixed_part(text.parse().unwrap_or_default()), ..config })
    }
}

impl Complaint {
    fn locate(self, text: &str, name: &str) -> anyhow::Error {
        let Self(span, message) = self;
        if span == (0..0) {
            return anyhow!("{name}: {message}");
        }
        let before = text.get(..span.start).unwrap_or(text);
        let line = before.matches('\n').count() + 1;
        let source = text.lines().nth(line - 1).unwrap_or_default().replace('\t', " ");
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
