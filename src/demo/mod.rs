//! `tidegate demo`: the real gateway and the real controller in one process, with a SIP proxy's part
//! and some phones.

mod reservation;
mod script;
mod transcript;

use std::io::{self, Write};
use std::net::{IpAddr, UdpSocket};
use std::thread;

use anyhow::{Context, Result, anyhow};
use script::{BLOCKED, Script};
use tidegate_lab::proxy::Proxy;
use tidegate_lab::{Border, Phone};
use tidegate_rsvp::Sockets;
use transcript::heading;

use crate::admin::Operator;
use crate::config::{Config, ControllerConfig, Source};
use crate::control_loop::{ControlLoop, StartFrom};
use crate::controller::ControllerLoop;
use crate::signals::Signals;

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

const WAYS_IN: &str = r#"
[ng]
listen = "127.0.0.1:0"

[diameter]
listen = "127.0.0.1:0"
host = "racf.example"
realm = "example"
peer = [{ host = "scf.example", addresses = ["127.0.0.1"] }]
"#;

/// Where the demo plays.
struct Stage {
    gateway: Config,
    controller: ControllerConfig,
    phones: [Phone; 4],
    /// The caller's, with the index of its interface.
    rsvp: Option<(Sockets, u32)>,
}

/// `access` is the interface of that realm.
fn set_stage(
    backend: &str,
    (realms, access): (&str, &str),
    phones: [Phone; 4],
    rsvp: Option<(Sockets, u32)>,
) -> Result<Stage> {
    let cores = core_affinity::get_core_ids().unwrap_or_default();
    let core = cores.last().context("cannot tell which cores this process may use")?.id;
    let free = [UdpSocket::bind("127.0.0.1:0")?, UdpSocket::bind("127.0.0.1:0")?];
    let (own, other, blocked) =
        (free[0].local_addr()?, free[1].local_addr()?, phones[BLOCKED].address.port());
    let source = |text: String| Source { text, name: "the demo's configuration".into() };
    let gateway = Config::parse(&source(format!(
        "[h248]\nlisten = \"{own}\"\ncontrollers = [\"{other}\"]\n[dataplane]\nbackend = \"{backend}\"\ncores = [{core}]\n{realms}\
         [[interface]]\nname = \"{access}\"\ngroups = [\"blocked\"]\n\
         [[group]]\nname = \"blocked\"\nfilters = [{{ action = \"deny\", protocol = \"udp\", source_ports = {blocked} }}]\n"
    )))?;
    tidegate_dataplane::survey(&gateway.dataplane, &gateway.gateway.realms, false)
        .map_err(|problem| anyhow!(problem.cause))?;
    let mut controller = ControllerConfig::parse(&source(format!(
        "[h248]\nlisten = \"{other}\"\ngateways = [\"{own}\"]\n{WAYS_IN}"
    )))?;
    controller.set_policy(&source(script::POLICY.into()))?;
    Ok(Stage { gateway, controller, phones, rsvp })
}

/// The callee speaks IPv6, so the call is translated between the families.
fn across_border() -> Result<(Border, Stage)> {
    let border = Border::new(1).context("this process cannot make network namespaces")?;
    let phone =
        |side: usize| border.sides[side].run(|| Phone::new(Border::address(side, side == 1, 2), 0));
    let phones = [phone(0)?, phone(1)?, phone(0)?, phone(0)?];
    let rsvp = Some((border.sides[0].run(|| Sockets::open(false))?, border.sides[0].index("a0")?));
    let stage = border.gateway.run(|| set_stage("af-xdp", (Border::REALMS, "g0"), phones, rsvp))?;
    Ok((border, stage))
}

fn over_loopback() -> Result<Stage> {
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
    set_stage("io-uring", (LOOPBACK_REALMS, "lo"), [phone()?, phone()?, phone()?, phone()?], None)
}

pub(crate) fn run(shows_messages: bool) -> Result<()> {
    transcript::set_whole(shows_messages);
    match across_border() {
        Ok((border, stage)) => {
            writeln!(
                io::stdout(),
                "Back end: af-xdp, between three network namespaces of the demo's own."
            )?;
            border.gateway.run(|| play(stage))
        }
        Err(why) => {
            writeln!(
                io::stdout(),
                "Back end: io-uring, over loopback. The af-xdp demo needs root: {why:#}."
            )?;
            play(over_loopback()?)
        }
    }
}

fn play(Stage { gateway: config, controller, phones, mut rsvp }: Stage) -> Result<()> {
    let [to_gateway, to_controller] = [Signals::new()?, Signals::new()?];
    let (gateway, mut operator) = (
        ControlLoop::start(&config, StartFrom::Nothing, None, &to_gateway)?,
        Operator::none(config),
    );
    let mut controller = ControllerLoop::start(controller)?;
    controller.observer = transcript::h248;
    let [Some(ng), Some(diameter)] = controller.ports() else {
        return Err(anyhow!("the controller does not listen"));
    };
    let mut script = Script::new(Proxy::new(ng)?, phones);
    thread::scope(|scope| {
        let gateway = scope.spawn(|| gateway.run(&to_gateway, &mut operator).map(drop));
        let controller = scope.spawn(|| controller.run(&to_controller));
        let played = script.call().and_then(|()| match &mut rsvp {
            Some(rsvp) => script.reserve(diameter, rsvp),
            None => Ok(heading("A reservation with RSVP is left out, because it needs root")?),
        });
        let mut outcome = played.and(heading("The gateway stops").map_err(Into::into));
        for (signals, running) in [(&to_gateway, gateway), (&to_controller, controller)] {
            signals.request_stop();
            outcome = running
                .join()
                .unwrap_or_else(|_| Err(anyhow!("a thread has panicked")))
                .and(outcome);
        }
        outcome
    })?;
    script.conclude()
}
