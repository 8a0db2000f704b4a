//! Describes where the wire benchmark's packets start and end: in namespaces around the contender,
//! or on this host's own NICs.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result};
use tidegate_lab::{Border, Namespace};

use super::Family;

/// One side of the traffic.
pub(super) struct End {
    pub(super) namespace: Namespace,
    pub(super) interface: String,
    pub(super) host: IpAddr,
}

pub(super) struct Bench {
    /// The callers' and the callees'.
    pub(super) ends: [End; 2],
    /// Of sent frames: the destination and the source.
    pub(super) macs: [[u8; 6]; 2],
}

/// A gateway on another host, with realms `access` and `core`.
#[derive(Clone, clap::Args)]
#[group(id = "far")]
pub(crate) struct Remote {
    /// Where this controller listens. The gateway must list it, and start after this program
    #[arg(long)]
    pub(super) listen: SocketAddr,
    /// The interface that leads to the access realm, and this host's address there
    #[arg(long, value_name = "INTERFACE,ADDRESS", value_parser = end)]
    access: (String, IpAddr),
    /// The same for the core realm
    #[arg(long, value_name = "INTERFACE,ADDRESS", value_parser = end)]
    core: (String, IpAddr),
    /// The gateway's MAC address in the access realm
    #[arg(long, value_name = "MAC", value_parser = mac)]
    gateway_mac: [u8; 6],
}

fn end(text: &str) -> Result<(String, IpAddr)> {
    let (interface, address) = text.split_once(',').context("write it as eth1,192.0.2.2")?;
    Ok((interface.into(), address.parse()?))
}

fn mac(text: &str) -> Result<[u8; 6]> {
    let octets: Option<Vec<_>> =
        text.split(':').map(|octet| u8::from_str_radix(octet, 16).ok()).collect();
    octets.and_then(|octets| octets.try_into().ok()).context("write it as 02:00:00:00:0a:01")
}

impl Bench {
    pub(super) fn around(border: &Border, family: Family) -> Result<Self> {
        let end = |side: usize, ipv6| {
            let (namespace, host) =
                (border.sides[side].run(Namespace::current)?, Border::address(side, ipv6, 2));
            anyhow::Ok(End { namespace, interface: Border::INTERFACES[side][1].into(), host })
        };
        let ends = [end(0, family != Family::Ipv4)?, end(1, family == Family::Ipv6)?];
        Ok(Self { ends, macs: [Border::mac(0, 1), Border::mac(0, 2)] })
    }

    pub(super) fn towards(remote: &Remote) -> Result<Self> {
        let end = |(interface, host): (String, IpAddr)| {
            let namespace = Namespace::current()?;
            namespace
                .index(&interface)
                .with_context(|| format!("there is no interface {interface}"))?;
            anyhow::Ok(End { namespace, interface, host })
        };
        let ends = [end(remote.access.clone())?, end(remote.core.clone())?];
        let own = tidegate_lab::mac_of(&ends[0].interface)
            .context("the access interface has no MAC address")?;
        Ok(Self { ends, macs: [remote.gateway_mac, own] })
    }

    pub(super) fn hosts(&self) -> [IpAddr; 2] {
        self.ends.each_ref().map(|end| end.host)
    }

    pub(super) fn phones(&self, call: u16) -> [SocketAddr; 2] {
        self.hosts().map(|host| (host, 10_000 + 2 * call).into())
    }
}
