//! The properties that a controller has set on a stream or a filter, checked against their
//! declarations.
//!
//! This module decodes values, knows where each property may stand, and merges a new LocalControl
//! with the one before.

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::ptr;
use std::sync::Arc;

use hashbrown::HashMap;
use tidegate_h248::ast::{Parameter, ParmValue, Relation, Value};
use tidegate_shared::AddressMask;

use super::{Kind, Place, Property, find};
use crate::config::LocalControlUpdate;
use crate::fault::{Fault, refuse};

#[derive(Clone, Copy)]
pub(crate) enum Decoded<'a> {
    Number(u32),
    Range([u16; 2]),
    Mask(AddressMask),
    Text(&'a str),
    /// Its values are in the parameter.
    List,
}

/// Annex B.2: decimal, or hexadecimal after `0x`.
pub(crate) fn integer(text: &str) -> Option<u32> {
    match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u32::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

fn decode_text(kind: Kind, text: &str) -> Option<Decoded<'_>> {
    let position = |words: &[&str]| words.iter().position(|word| word.eq_ignore_ascii_case(text));
    match kind {
        Kind::Boolean => {
            position(&["off", "on", "false", "true"]).map(|at| Decoded::Number(at as u32 % 2))
        }
        Kind::Integer(least, greatest) => {
            integer(text).filter(|n| (least..=greatest).contains(n)).map(Decoded::Number)
        }
        Kind::List(item, _) => decode_text(*item, text).and(Some(Decoded::List)),
        Kind::Pattern => {
            text.parse::<tidegate_shared::Pattern>().ok().and(Some(Decoded::Text(text)))
        }
        Kind::PortRange | Kind::ProtocolRange => {
            let text = text.trim_matches(['[', ']']);
            let (low, high) = text.split_once([':', '-']).unwrap_or((text, text));
            range(kind, low, high)
        }
        Kind::AddressMask => text.parse().ok().map(Decoded::Mask),
        Kind::Text => Some(Decoded::Text(text)),
        Kind::Octet => {
            let digits = text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text);
            u8::from_str_radix(digits, 16).ok().map(|octet| Decoded::Number(octet.into()))
        }
        Kind::Octets(most) => super::arguments::read_octets(text)
            .filter(|octets| octets.len() <= most)
            .and(Some(Decoded::Text(text))),
        Kind::Enumeration(words) => position(words).map(|at| Decoded::Text(words[at])),
    }
}

fn range(kind: Kind, low: &str, high: &str) -> Option<Decoded<'static>> {
    let highest = if matches!(kind, Kind::ProtocolRange) { 255 } else { u16::MAX };
    let port = |text| u16::try_from(integer(text)?).ok().filter(|&number| number <= highest);
    Some([port(low)?, port(high)?]).filter(|[low, high]| low <= high).map(Decoded::Range)
}

impl std::fmt::Display for Kind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Boolean => f.write_str("ON or OFF"),
            Self::Integer(least, greatest) => write!(f, "{least} to {greatest}"),
            Self::PortRange => f.write_str("ports as [low:high]"),
            Self::ProtocolRange => f.write_str("0 to 255, or [low:high]"),
            Self::Pattern => f.write_str("a string offset:hex"),
            Self::List(item, most) => write!(f, "a list of up to {most}, each {item}"),
            Self::AddressMask => f.write_str("an address mask"),
            Self::Text => f.write_str("a string"),
            Self::Octet => f.write_str("one octet in hexadecimal"),
            Self::Octets(most) => write!(f, "up to {most} octets in hexadecimal"),
            Self::Enumeration(words) => f.write_str(&words.join(" or ")),
        }
    }
}

pub(crate) fn decode<'a>(property: &Property, value: &'a ParmValue) -> Result<Decoded<'a>, Fault> {
    decode_as(property.name, property.kind, value)
}

pub(super) fn decode_as<'a>(
    name: &str,
    kind: Kind,
    value: &'a ParmValue,
) -> Result<Decoded<'a>, Fault> {
    let decoded = match (value, kind) {
        (ParmValue::One(Relation::Equal, value), kind) => decode_text(kind, value.as_str()),
        (ParmValue::Sublist(values), kind @ Kind::List(_, most)) => (values.len() <= most
            && values.iter().all(|one| decode_text(kind, one.as_str()).is_some()))
        .then_some(Decoded::List),
        // An unquoted `[192.0.2.*]` reads as a sublist of one.
        (ParmValue::Sublist(values), kind) if values.len() == 1 => {
            decode_text(kind, values[0].as_str())
        }
        (ParmValue::Range(ends), kind @ (Kind::PortRange | Kind::ProtocolRange)) => {
            range(kind, ends[0].as_str(), ends[1].as_str())
        }
        _ => None,
    };
    match (decoded, value) {
        (Some(decoded), _) => Ok(decoded),
        (_, ParmValue::One(Relation::Equal, value)) => {
            refuse!(UNSUPPORTED_VALUE, "{name} takes {kind}, not '{:.60}'", value.as_str())
        }
        _ => refuse!(UNSUPPORTED_VALUE, "{name} takes {kind}"),
    }
}

impl Decoded<'_> {
    pub(crate) fn number(self) -> Option<u32> {
        if let Self::Number(number) = self { Some(number) } else { None }
    }
}

/// What properties are being set on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Site {
    Stream,
    /// The stream of a transit gate.
    Gate,
    /// The TerminationState of a call, a gate or ROOT.
    Termination,
    Interface {
        transit: bool,
    },
    Filter,
}

impl Site {
    pub(crate) fn allows(self, property: &Property) -> bool {
        self.check(property).is_ok()
    }

    fn check(self, property: &Property) -> Result<(), Fault> {
        match (self, property.place) {
            (_, Place::Filter) | (Self::Filter, Place::Order) => Ok(()),
            (Self::Filter, _) => {
                refuse!(NOT_ALLOWED_IN_FILTER_GROUP, "a filter cannot have {}", property.name)
            }
            (_, Place::Report(_)) => refuse!(READ_ONLY, "{} is read-only", property.name),
            (_, Place::Groups)
            | (Self::Stream | Self::Gate | Self::Termination, Place::Note)
            | (Self::Stream, Place::Reservation(_) | Place::Call)
            | (Self::Stream | Self::Gate, Place::LocalControl | Place::Firewall)
            | (Self::Interface { transit: true }, Place::Firewall) => Ok(()),
            (Self::Interface { .. }, Place::Firewall) => refuse!(
                PROPERTY_ILLEGAL_IN_DESCRIPTOR,
                "{} needs an interface that is configured for transit",
                property.name
            ),
            _ => refuse!(
                PROPERTY_ILLEGAL_IN_DESCRIPTOR,
                "{} does not belong in this descriptor",
                property.name
            ),
        }
    }
}

/// A property with a legal value, as the controller wrote it, which is how an audit returns it.
struct Setting {
    property: &'static Property,
    parameter: Parameter,
    /// If it decodes to one.
    number: Option<u32>,
}

impl Setting {
    /// Most calls repeat the settings of the calls before them, so they share them, already checked.
    fn of(parameter: &Parameter, site: Site) -> Result<Arc<Self>, Fault> {
        const KEPT: usize = 1024;
        thread_local!(static RECENT: RefCell<HashMap<u64, Arc<Setting>>> = RefCell::default());
        RECENT.with_borrow_mut(|recent| {
            let first_value = parameter.value.values().first().map(Value::as_str);
            let key = recent.hasher().hash_one((&*parameter.name, first_value));
            let is_same = |known: &&Arc<Self>| {
                *known.parameter.name == *parameter.name && known.parameter.value == parameter.value
            };
            if let Some(known) = recent.get(&key).filter(is_same) {
                return site.check(known.property).map(|()| known.clone());
            }
            let property: &Property = find(&parameter.name)?;
            site.check(property)?;
            let number = decode(property, &parameter.value)?.number();
            let new = Arc::new(Self { property, parameter: parameter.clone(), number });
            if recent.len() == KEPT {
                recent.clear();
            }
            recent.insert(key, new.clone());
            Ok(new)
        })
    }
}

#[derive(Clone, Default)]
pub(crate) struct Settings(Vec<Arc<Setting>>);

impl Settings {
    /// The settings after a new LocalControl.
    pub(crate) fn updated(
        &self,
        parameters: &[Parameter],
        site: Site,
        update: LocalControlUpdate,
    ) -> Result<Self, Fault> {
        let mut new = Self(Vec::with_capacity(parameters.len()));
        for parameter in parameters {
            let setting = Setting::of(parameter, site)?;
            if new.find(setting.property).is_some() {
                return refuse!(PROPERTY_REPEATED, "{} is set twice", setting.property.name);
            }
            new.0.push(setting);
        }
        for old in &self.0 {
            let stays = update == LocalControlUpdate::Merge
                || matches!(
                    old.property.place,
                    Place::Reservation(_) | Place::Groups | Place::Note
                );
            let is_displaced = new
                .0
                .iter()
                .any(|set| super::endpoint::are_alternatives(set.property, old.property));
            if stays && !is_displaced && new.find(old.property).is_none() {
                new.0.push(old.clone());
            }
        }
        Ok(new)
    }

    fn find(&self, property: &Property) -> Option<&Setting> {
        self.0.iter().find(|set| ptr::eq(set.property, property)).map(|set| &**set)
    }

    pub(crate) fn written(&self, property: &Property) -> Option<&Parameter> {
        self.find(property).map(|set| &set.parameter)
    }

    pub(crate) fn text_length(&self) -> usize {
        let length = |one: &'_ Value| one.as_str().len() + 3;
        self.parameters()
            .map(|one| one.name.len() + one.value.values().iter().map(length).sum::<usize>())
            .sum()
    }

    pub(crate) fn parameters(&self) -> impl Iterator<Item = &Parameter> {
        self.0.iter().map(|set| &set.parameter)
    }

    /// The value that was set, or else the default.
    pub(super) fn get(&self, property: &Property) -> Option<Decoded<'_>> {
        match self.find(property) {
            Some(&Setting { number: Some(number), .. }) => Some(Decoded::Number(number)),
            Some(set) => decode(property, &set.parameter.value).ok(),
            None => decode_text(property.kind, property.default?),
        }
    }

    pub(super) fn number(&self, property: &Property) -> Option<u32> {
        self.get(property)?.number()
    }

    pub(super) fn list(&self, property: &Property) -> impl Iterator<Item = &str> {
        self.written(property).into_iter().flat_map(|list| list.value.values()).map(Value::as_str)
    }

    pub(super) fn is_on(&self, property: &Property) -> bool {
        self.number(property) == Some(1)
    }

    pub(super) fn text(&self, property: &Property) -> Option<&str> {
        if let Decoded::Text(text) = self.get(property)? { Some(text) } else { None }
    }
}

pub(super) fn on_off(on: bool) -> Value {
    Value::bare(if on { "ON" } else { "OFF" })
}
