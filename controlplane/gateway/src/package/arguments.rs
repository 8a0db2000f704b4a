//! The parameters of an event or a signal, checked against their declarations.

use tidegate_h248::ast::{Parameter, Value};

use super::settings::{Decoded, decode_as};
use super::{Argument, Kind};
use crate::config::Config;
use crate::fault::{Fault, refuse};

#[derive(Clone, Default)]
pub(crate) struct Arguments(Vec<(&'static Argument, Parameter)>);

impl Arguments {
    pub(crate) fn check<'p>(
        item: &str,
        declared: &'static [Argument],
        written: impl Iterator<Item = &'p Parameter>,
    ) -> Result<Self, Fault> {
        let mut arguments = Self::default();
        for parameter in written {
            let Some(argument) = declared.iter().find(|one| parameter.name.is(one.name)) else {
                return refuse!(
                    UNSUPPORTED_PARAMETER,
                    "{item} has no parameter {}",
                    parameter.name
                );
            };
            if arguments.has(argument.name) {
                return refuse!(UNSUPPORTED_PARAMETER, "{item} has {} twice", argument.name);
            }
            decode_as(argument.name, argument.kind, &parameter.value)?;
            arguments.0.push((argument, parameter.clone()));
        }
        match declared.iter().find(|one| one.required && !arguments.has(one.name)) {
            Some(missing) => refuse!(PARAMETER_MISSING, "{item} needs {}", missing.name),
            None => Ok(arguments),
        }
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(argument, _)| argument.name == name)
    }

    fn get(&self, name: &str) -> Option<Decoded<'_>> {
        let (argument, parameter) = self.0.iter().find(|(argument, _)| argument.name == name)?;
        decode_as(name, argument.kind, &parameter.value).ok()
    }

    pub(crate) fn number(&self, name: &str) -> Option<u32> {
        self.get(name)?.number()
    }

    pub(crate) fn text(&self, name: &str) -> Option<&str> {
        if let Decoded::Text(text) = self.get(name)? { Some(text) } else { None }
    }

    pub(super) fn octets(&self, name: &str, config: &Config) -> Option<Vec<u8>> {
        let octets = read_octets(self.text(name)?)?;
        Some(octets.into_iter().map(|octet| ordered(octet, config)).collect())
    }
}

impl Argument {
    pub(super) const fn optional(name: &'static str, kind: Kind) -> Self {
        Self { name, kind, required: false }
    }

    pub(super) const fn required(name: &'static str, kind: Kind) -> Self {
        Self { name, kind, required: true }
    }
}

/// Annex B.3 mirrors the bits of each octet. Most peers do not.
fn ordered(octet: u8, config: &Config) -> u8 {
    if config.mirrored_octets { octet.reverse_bits() } else { octet }
}

pub(super) fn read_octets(text: &str) -> Option<Vec<u8>> {
    let digits = text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text);
    let (pairs, []) = digits.as_bytes().as_chunks::<2>() else { return None };
    let digit = |digit: u8| char::from(digit).to_digit(16);
    pairs.iter().map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8)).collect()
}

pub(super) fn write_octets(octets: &[u8], config: &Config) -> Value {
    let digits = octets
        .iter()
        .map(|&octet| ordered(octet, config))
        .flat_map(|octet| [octet >> 4, octet & 0xf]);
    Value::bare(
        digits.map(|digit| char::from(b"0123456789ABCDEF"[usize::from(digit)])).collect::<String>(),
    )
}
