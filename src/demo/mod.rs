//! `tidegate demo`: a real gateway, a controller and two phones in one process.

mod reservation;
mod script;

use std::io::{self, Write};
use std::net::IpAddr;
use std::thread;

use anyhow::{Context, Result, anyhow};
use script::Script;
use tidegate_lab::{Border, Controller, Phone};
use tidegate_rsvp::Sockets;

use crate::admin::Operator;
use crate::config::Config;
use crate::control_loop::ControlLoop;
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

/// Where the demo plays.
struct Stage {
    config: Config,
    controller: Controller,
    /// The caller, the callee, and a stranger beside the caller.
    phones: [Phone; 3],
    /// The caller's, with the index of its interface.
    rsvp: Option<(Sockets, u32)>,
}

fn configure(controller: &Controller, backend: &str, realms: &str) -> Result<Config> {
    let cores = core_affinity::get_core_ids().unwrap_or_default();
    let core = cores.last().context("cannot tell which cores this process may use")?.id;
    let text = format!(
        "{}[dataplane]\nbackend = \"{backend}\"\ncores = [{core}]\n{realms}",
        controller.table()
    );
    let config = Config::parse(&text, "the demo's configuration")?;
    tidegate_dataplane::check(&config.dataplane, &config.gateway.realms)
        .map_err(|problem| anyhow!(problem.cause))?;
    Ok(config)
}

/// The callee speaks IPv6, so the call is translated between the families.
fn across_border() -> Result<(Border, Stage)> {
    let border = Border::new(1).context("this process cannot make network namespaces")?;
    let phone =
        |side: usize| border.sides[side].run(|| Phone::new(Border::address(side, side == 1, 2), 0));
    let phones = [phone(0)?, phone(1)?, phone(0)?];
    let rsvp = Some((border.sides[0].run(|| Sockets::open(false))?, border.sides[0].index("a0")?));
    let stage = border.gateway.run(|| {
        let controller = script::controller()?;
        anyhow::Ok(Stage {
            config: configure(&controller, "af-xdp", Border::REALMS)?,
            controller,
            phones,
            rsvp,
        })
    })?;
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
    let controller = script::controller()?;
    Ok(Stage {
        config: configure(&controller, "io-uring", LOOPBACK_REALMS)?,
        controller,
        phones: [phone()?, phone()?, phone()?],
        rsvp: None,
    })
}

pub(crate) fn run() -> Result<()> {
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

fn play(Stage { config, controller, phones, rsvp }: Stage) -> Result<()> {
    let signals = Signals::new()?;
    let (gateway, mut operator) =
        (ControlLoop::start(&config, None, None, &signals)?, Operator::none(config));
    thread::scope(|scope| {
        let running = scope.spawn(|| gateway.run(&signals, &mut operator).map(drop));
        let mut script = Script::new(controller, phones);
        let played = script.play(rsvp);
        signals.request_stop();
        let verdict = played.and_then(|()| script.conclude());
        running.join().map_err(|_| anyhow!("the gateway panicked"))?.and(verdict)
    })
}
