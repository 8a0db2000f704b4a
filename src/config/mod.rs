//! Reads the configuration. Every complaint names the line and the cure.

mod association;
mod file;
mod firewall;
mod realms;
mod rsvp;
mod units;
mod validate;

use std::fs::File;
use std::io::{self, Read};
use std::net::SocketAddr;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
pub(crate) use file::TextForm;
use tidegate_h248::ast::Mid;

/// Far above any configuration or message, and a bound on what a wrong path can cost.
const MAX_FILE: u64 = 16 << 20;

pub(crate) struct Config {
    pub(crate) listen: SocketAddr,
    /// If `None`, it is the address on which the gateway listens.
    pub(crate) mid: Option<Mid>,
    pub(crate) gateway: tidegate_gateway::Config,
    pub(crate) dataplane: tidegate_dataplane::Settings,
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

    pub(crate) fn parse(text: &str, name: &str) -> Result<Self> {
        let file = toml::from_str(text)
            .map_err(|error| Complaint(error.span().unwrap_or_default(), error.message().into()));
        file.and_then(validate::validate).map_err(|complaint| complaint.locate(text, name))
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
        if source.contains("secret") {
            return anyhow!("{name}, line {line}: {message}");
        }
        anyhow!("{name}, line {line}: {message}\n  {line} | {source:.160}")
    }
}
