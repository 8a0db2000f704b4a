//! Builds what the demo runs on: the two configurations, the phones, and as root three network
//! namespaces. Without root everything is on loopback. Nothing is started here.

use std::net::{IpAddr, UdpSocket};

use anyhow::{Context, Result, anyhow};
use tidegate_config::{ConfigText, ControllerConfig, GatewayConfig};
use tidegate_lab::{Border, Phone};
use tidegate_rsvp::Sockets;

use crate::reservation::RsvpSender;
use crate::script::{self, BLOCKED};

const LOOPBACK_REALMS: &str = r#"
[[realm]]
name = "access"
interface = "lo"
addresses = ["127.0.0.1"]
ports = "20000-20999"

[[realm]]
name = "core"
interface = "lo"
addresses = ["127.0.0.1"]
ports = "21000-21999"
"#;

const CONTROLLER_PORTS: &str = r#"
[ng]
listen = "127.0.0.1:0"

[diameter]
listen = "127.0.0.1:0"
host = "racf.example"
realm = "example"
peer = [{ host = "scf.example", addresses = ["127.0.0.1"] }]
"#;

pub(crate) struct TestBed {
    pub(crate) gateway: GatewayConfig,
    pub(crate) controller: ControllerConfig,
    /// By the indices in `script`.
    pub(crate) phones: [Phone; 4],
    /// `None` without root.
    pub(crate) rsvp: Option<RsvpSender>,
}

/// `realms` is their part of the gateway's file, and `access` is the interface of the access realm.
fn configure(
    backend: &str,
    realms: &str,
    access: &str,
    phones: [Phone; 4],
    rsvp: Option<RsvpSender>,
) -> Result<TestBed> {
    let cores = core_affinity::get_core_ids().unwrap_or_default();
    let core = cores.last().context("cannot tell which cores this process may use")?.id;
    let free = [UdpSocket::bind("127.0.0.1:0")?, UdpSocket::bind("127.0.0.1:0")?];
    let (own, other, blocked) =
        (free[0].local_addr()?, free[1].local_addr()?, phones[BLOCKED].address.port());
    let source = |text: String| ConfigText { text, name: "the demo's configuration".into() };
    let gateway = GatewayConfig::parse(&source(format!(
        "[h248]\nlisten = \"{own}\"\ncontrollers = [\"{other}\"]\n[dataplane]\nbackend = \"{backend}\"\ncores = [{core}]\n{realms}\
         [[interface]]\nname = \"{access}\"\ngroups = [\"blocked\"]\n\
         [[group]]\nname = \"blocked\"\nfilters = [{{ action = \"deny\", protocol = \"udp\", source_ports = {blocked} }}]\n"
    )))?;
    tidegate_dataplane::survey(&gateway.dataplane, &gateway.gateway.realms, false)
        .map_err(|problem| anyhow!(problem.cause))?;
    let mut controller = ControllerConfig::parse(&source(format!(
        "[h248]\nlisten = \"{other}\"\ngateways = [\"{own}\"]\n{CONTROLLER_PORTS}"
    )))?;
    controller.set_policy(&source(script::POLICY.into()))?;
    Ok(TestBed { gateway, controller, phones, rsvp })
}

/// The callee speaks IPv6, so the call is translated between the families.
pub(crate) fn across_border() -> Result<(Border, TestBed)> {
    let border = Border::new(1).context("this process cannot make network namespaces")?;
    let phone =
        |side: usize| border.sides[side].run(|| Phone::new(Border::address(side, side == 1, 2), 0));
    let phones = [phone(0)?, phone(1)?, phone(0)?, phone(0)?];
    let rsvp = Some(RsvpSender {
        sockets: border.sides[0].run(|| Sockets::open(false))?,
        interface: border.sides[0].index("a0")?,
    });
    let bed = border.gateway.run(|| configure("af-xdp", Border::REALMS, "g0", phones, rsvp))?;
    Ok((border, bed))
}

pub(crate) fn over_loopback() -> Result<TestBed> {
    let phone = || Phone::new(IpAddr::from([127, 0, 0, 1]), 0);
    // A phone inside a realm's range would be taken for the gateway itself.
    let phone = || {
        std::iter::repeat_with(phone).take(100).find(
            |phone| !matches!(phone, Ok(phone) if (20_000..22_000).contains(&phone.address.port())),
        )
    };
    let phone = || {
        phone().context("no loopback port is free")?.context("cannot open a UDP socket on loopback")
    };
    configure("io-uring", LOOPBACK_REALMS, "lo", [phone()?, phone()?, phone()?, phone()?], None)
}
