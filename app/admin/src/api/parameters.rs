//! The query string of a request: how its parameters are encoded, and read as typed values.
//!
//! It knows no route. Each error names the parameter, and becomes the body of a reply with status 400.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

pub(super) fn encode(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

pub(super) fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// Why a request's parameters or body cannot be used, in words for the client.
#[derive(Debug, PartialEq, Eq)]
pub struct InvalidRequest(pub String);

impl InvalidRequest {
    pub fn parameter(name: &str) -> Self {
        Self(format!("{name} is not valid"))
    }
}

impl fmt::Display for InvalidRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for InvalidRequest {}

/// Fails unless `number` is from 1 to `max`.
pub(super) fn check_count(name: &str, number: usize, max: usize) -> Result<usize, InvalidRequest> {
    match (1..=max).contains(&number) {
        true => Ok(number),
        false => Err(InvalidRequest(format!("{name} must be from 1 to {max}"))),
    }
}

/// Decoded values by name. Of a name that is repeated, the last value counts.
#[derive(Default)]
pub(super) struct Parameters(BTreeMap<String, String>);

impl Parameters {
    pub(super) fn parse(query: &str) -> Self {
        let pairs = query.split('&').filter(|pair| !pair.is_empty());
        let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        Self(pairs.map(|(name, value)| (decode(name), decode(value))).collect())
    }

    pub(super) fn refuse_unknown(&self, known: &[&str]) -> Result<(), InvalidRequest> {
        match self.0.keys().find(|name| !known.contains(&name.as_str())) {
            Some(name) => Err(InvalidRequest(format!(
                "{name:.60?} is not an argument here; there are {known:?}"
            ))),
            None => Ok(()),
        }
    }

    /// Reads a parameter, if it was given. `parse` gives `None` for a value that is not valid.
    pub(super) fn get_with<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>, InvalidRequest> {
        let value = self.0.get(name);
        value.map(|text| parse(text).ok_or_else(|| InvalidRequest::parameter(name))).transpose()
    }

    pub(super) fn get<T: FromStr>(&self, name: &str) -> Result<Option<T>, InvalidRequest> {
        self.get_with(name, |text| text.parse().ok())
    }

    /// Reads a number from 1 to `max`.
    pub(super) fn count(
        &self,
        name: &str,
        default: usize,
        max: usize,
    ) -> Result<usize, InvalidRequest> {
        check_count(name, self.get(name)?.unwrap_or(default), max)
    }

    pub(super) fn set(&mut self, name: &str, value: impl ToString) {
        self.0.insert(name.into(), value.to_string());
    }

    pub(super) fn set_if_some(&mut self, name: &str, value: Option<impl ToString>) {
        if let Some(value) = value {
            self.set(name, value);
        }
    }
}

/// The query string with its `?`, or nothing if there are no parameters.
impl fmt::Display for Parameters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (at, (name, value)) in self.0.iter().enumerate() {
            write!(f, "{}{name}={}", if at == 0 { '?' } else { '&' }, encode(value))?;
        }
        Ok(())
    }
}

/// An address that a list is searched for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AddressFilter {
    pub ip: IpAddr,
    /// Without one, any port matches.
    pub port: Option<u16>,
}

impl AddressFilter {
    pub fn matches(self, address: &SocketAddr) -> bool {
        self.ip == address.ip() && self.port.is_none_or(|port| port == address.port())
    }
}

impl FromStr for AddressFilter {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Ok(address) = text.parse::<SocketAddr>() {
            return Ok(Self { ip: address.ip(), port: Some(address.port()) });
        }
        let ip =
            text.parse().or(Err("write an address, such as 192.0.2.7 or [2001:db8::7]:5004"))?;
        Ok(Self { ip, port: None })
    }
}

impl fmt::Display for AddressFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.port {
            Some(port) => SocketAddr::new(self.ip, port).fmt(f),
            None => self.ip.fmt(f),
        }
    }
}
