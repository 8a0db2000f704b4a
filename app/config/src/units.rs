//! Reads rates and times that are written with their units, such as "64 kbit/s" and "500 ms". These
//! are pure functions, for the gateway's and the controller's files alike.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use crate::text::{ConfigError, invalid};

/// A value that may be written as `30` or as `"30 s"`.
#[derive(Deserialize)]
#[serde(untagged, expecting = "a number or a string")]
pub(crate) enum NumberOrText {
    Number(u64),
    Text(String),
}

/// Reads a number and one of `units`, each a name and its scale. Case does not matter.
fn amount(text: &str, units: &[(&str, f64)]) -> Option<f64> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic)?);
    let (_, scale) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()))?;
    number.trim().parse::<f64>().ok().map(|number| number * scale)
}

/// A rate in bytes per second. In the file, a bare number is bits per second.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "NumberOrText")]
pub(crate) struct Rate(pub(crate) u64);

impl TryFrom<NumberOrText> for Rate {
    type Error = &'static str;

    fn try_from(written: NumberOrText) -> Result<Self, Self::Error> {
        const PREFIXES: [(&str, f64); 5] =
            [("", 1.0), ("k", 1e3), ("M", 1e6), ("G", 1e9), ("T", 1e12)];
        let bits = match written {
            NumberOrText::Number(bits) => Some(bits as f64),
            NumberOrText::Text(text) => {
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

/// Reads a time within `range`, which is in milliseconds. In the file, a bare number is seconds.
pub(crate) fn duration(
    written: &Spanned<NumberOrText>,
    key: &str,
    range: RangeInclusive<u32>,
) -> Result<Duration, ConfigError> {
    let milliseconds = match written.get_ref() {
        NumberOrText::Number(seconds) => Some(*seconds as f64 * 1e3),
        NumberOrText::Text(text) => {
            amount(text, &[("ms", 1.0), ("s", 1e3), ("min", 6e4), ("h", 3.6e6)])
        }
    };
    let [least, most] = [range.start(), range.end()].map(|&end| Duration::from_millis(end.into()));
    match milliseconds
        .filter(|&given| given >= f64::from(*range.start()) && given <= f64::from(*range.end()))
    {
        Some(milliseconds) => Ok(Duration::from_millis(milliseconds.round() as u64)),
        None => invalid(
            written,
            format!(
                "write {key} as a time from {least:?} to {most:?}, such as \"500 ms\" or \"30 s\""
            ),
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(text: &str) -> NumberOrText {
        NumberOrText::Text(text.into())
    }

    #[test]
    fn a_rate_is_written_in_bits_and_kept_in_bytes() {
        let rate = |written| Rate::try_from(written).ok().map(|rate| rate.0);
        assert_eq!(rate(text("64 kbit/s")), Some(8000));
        assert_eq!(rate(NumberOrText::Number(64_000)), Some(8000));
        assert_eq!(rate(text("64 kB/s")), None);
    }

    #[test]
    fn a_time_must_have_a_known_unit_and_lie_in_its_range() {
        let time = |written| duration(&Spanned::new(0..1, written), "key", 10..=90_000).ok();
        assert_eq!(time(text("1.5 min")), Some(Duration::from_secs(90)));
        assert_eq!(time(NumberOrText::Number(2)), Some(Duration::from_secs(2)));
        assert_eq!(time(text("9 ms")), None);
        assert_eq!(time(text("1 day")), None);
    }
}
