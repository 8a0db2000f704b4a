//! `tidegate explain`.

use std::net::SocketAddr;

use anyhow::Result;

use super::client::request;
use super::show::View;
use super::table::{items, text};

#[derive(clap::Args)]
pub(super) struct Options {
    /// The packet's source, such as 192.0.2.7:5004
    from: SocketAddr,
    /// Its destination, such as [2001:db8::1]:10000
    to: SocketAddr,
    /// tcp is a SYN, and tcp-ack a later segment
    #[arg(long, value_parser = ["udp", "tcp", "tcp-ack"], default_value = "udp")]
    protocol: String,
    /// Its VLAN, for a tagged realm
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=4094))]
    vlan: Option<u16>,
    /// Where it arrives [default: on its realm's interface, or where its source is routed]
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// Bytes of payload [default: those of --payload, or 172]
    #[arg(long, value_name = "BYTES")]
    size: Option<u16>,
    /// The start of its payload, for deep inspection
    #[arg(long, value_name = "HEX")]
    payload: Option<String>,
    #[command(flatten)]
    view: View,
}

pub(super) fn run(
    Options { from, to, protocol, vlan, interface, size, payload, view }: &Options,
) -> Result<()> {
    let arguments = [
        ("from", Some(from.to_string())),
        ("to", Some(to.to_string())),
        ("protocol", Some(protocol.clone())),
        ("vlan", vlan.map(|vlan| vlan.to_string())),
        ("interface", interface.clone()),
        ("size", size.map(|size| size.to_string())),
        ("payload", payload.clone()),
    ];
    view.print(&view.target.json(&request("GET /explain", arguments))?, |verdict| {
        let steps = items(&verdict["steps"]).iter().map(|step| text(step) + "\n");
        vec![format!(
            "{}{}: {}\n",
            String::from_iter(steps),
            text(&verdict["fate"]),
            text(&verdict["conclusion"])
        )]
    })
}
