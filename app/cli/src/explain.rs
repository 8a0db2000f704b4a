//! `tidegate explain`: describes a packet to a running gateway, and prints each filter, gate and
//! policer that it would meet. The gateway does the tracing, and sends and counts nothing.

use std::net::SocketAddr;

use anyhow::Result;
use tidegate_admin::api::{
    DryRunReport, ExplainRequest, GatewayRequest, InvalidRequest, ProbeProtocol, Request,
};

use crate::table::text;
use crate::view::View;

#[derive(clap::Args)]
pub struct Options {
    /// The packet's source, such as 192.0.2.7:5004
    from: SocketAddr,
    /// Its destination, such as [2001:db8::1]:10000
    to: SocketAddr,
    /// tcp is a SYN, and tcp-ack a later segment
    #[arg(long, default_value = "udp")]
    protocol: ProbeProtocol,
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

pub fn run(
    Options { from, to, protocol, vlan, interface, size, payload, view }: Options,
) -> Result<()> {
    let payload =
        payload.map(hex::decode).transpose().map_err(|_| InvalidRequest::parameter("payload"))?;
    let size = size.map(usize::from);
    let packet = ExplainRequest { from, to, protocol, vlan, interface, size, payload };
    view.show(&Request::Gateway(GatewayRequest::Explain(packet)), |explanation: DryRunReport| {
        let steps = String::from_iter(explanation.steps.iter().map(|step| text(step) + "\n"));
        vec![format!("{steps}{}: {}\n", text(&explanation.fate), text(&explanation.conclusion))]
    })
}
