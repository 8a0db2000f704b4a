//! Checks the kinds of value that several tables have: numbers within a range, socket addresses,
//! prefixes and lists of H.248 peers. These are pure functions, and each error points at the value's line.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;

use crate::text::{ConfigError, invalid};

/// The port of H.248 text over UDP (H.248.1 Annex D.1).
pub(crate) const H248_PORT: u16 = 2944;

pub(crate) fn within<T: Copy + PartialOrd + std::fmt::Display>(
    value: &Spanned<T>,
    key: &str,
    range: RangeInclusive<T>,
) -> Result<T, ConfigError> {
    match range.contains(value.get_ref()) {
        true => Ok(*value.get_ref()),
        false => invalid(value, format!("{key} must be from {} to {}", range.start(), range.end())),
    }
}

pub(crate) fn socket_address(
    written: &Spanned<String>,
    default_port: u16,
) -> Result<SocketAddr, ConfigError> {
    let text = written.get_ref().trim();
    let with_default_port = || text.parse().map(|ip: IpAddr| (ip, default_port).into());
    text.parse().or_else(|_| with_default_port()).or_else(|_| {
        invalid(written, format!("write a numeric address and a port, such as \"192.0.2.1:{default_port}\" or \"[2001:db8::1]:{default_port}\""))
    })
}

/// Reads the other ends of H.248. `what` is "controller" or "gateway", for the errors.
pub(crate) fn peers(
    written: &Spanned<Vec<Spanned<String>>>,
    what: &str,
    listen: SocketAddr,
) -> Result<Vec<SocketAddr>, ConfigError> {
    let mut peers = Vec::new();
    for text in written.get_ref() {
        let address = socket_address(text, H248_PORT)?;
        if address.is_ipv4() != listen.is_ipv4() {
            return invalid(text, format!("a {what} must be of the same address family as listen"));
        } else if address.ip().is_unspecified()
            || address.ip().is_multicast()
            || address.port() == 0
        {
            return invalid(text, format!("give the address and port from which the {what} sends"));
        } else if address == listen || peers.contains(&address) {
            return invalid(
                text,
                format!(
                    "{address} is already in use here; list each {what} once, apart from listen"
                ),
            );
        }
        peers.push(address);
    }
    if peers.is_empty() { invalid(written, format!("list at least one {what}")) } else { Ok(peers) }
}

/// An address, or one with the length of a prefix.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Prefix(pub(crate) IpNet);

impl TryFrom<String> for Prefix {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let parsed =
            text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
        parsed
            .map(Self)
            .or(Err("write an address or a prefix, such as \"192.0.2.7\" or \"2001:db8::/32\""))
    }
}
