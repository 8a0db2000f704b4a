//! Rates and times, written with their units.

use std::ops::RangeInclusive;
use std::time::Duration;

use toml::Spanned;

use super::Complaint;
use super::file::Words;
use super::validate::complain;

/// A number and one of `units`, which are matched without regard to case.
fn amount(text: &str, units: &[(&str, f64)]) -> Option<f64> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic)?);
    let (_, scale) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()))?;
    number.trim().parse::<f64>().ok().map(|number| number * scale)
}

/// Bytes per second. A bare number is bits per second.
#[derive(Clone, Copy, serde::Deserialize)]
#[serde(try_from = "Words")]
pub(super) struct Rate(pub(super) u64);

impl TryFrom<Words> for Rate {
    type Error = &'static str;

    fn try_from(written: Words) -> Result<Self, Self::Error> {
        const PREFIXES: [(&str, f64); 5] =
            [("", 1.0), ("k", 1e3), ("M", 1e6), ("G", 1e9), ("T", 1e12)];
        let bits = match written {
            Words::Number(bits) => Some(bits as f64),
            Words::Text(text) => {
                let stem = text.trim().strip_suffix("bit/s").or(text.trim().strip_suffix("bps"));
                stem.and_then(|stem| stem.trim().parse().ok().or_else(|| amount(stem, &PREFIXES)))
            }
        };
        match bits {
            Some(bits @ 8.0..=1e15) => Ok(Self((bits / 8.0) as u64)),
            _ => Err("write a bandwidth such as \"64 kbit/s\" or \"10 Gbit/s\""),
        }
    }
}

/// `range` is in milliseconds. A bare number is seconds.
pub(super) fn duration(
    written: &Spanned<Words>,
    key: &str,
    range: RangeInclusive<u32>,
) -> Result<Duration, Complaint> {
    let milliseconds = match written.get_ref() {
        Words::Number(seconds) => Some(*seconds as f64 * 1e3),
        Words::Text(text) => amount(text, &[("ms", 1.0), ("s", 1e3), ("min", 6e4), ("h", 3.6e6)]),
    };
    let [least, most] = [range.start(), range.end()].map(|&end| Duration::from_millis(end.into()));
    match milliseconds
        .filter(|&given| given >= f64::from(*range.start()) && given <= f64::from(*range.end()))
    {
        Some(milliseconds) => Ok(Duration::from_millis(milliseconds.round() as u64)),
        None => complain(
            written,
            format!(
                "write {key} as a time from {least:?} to {most:?}, such as \"500 ms\" or \"30 s\""
            ),
        ),
    }
}
