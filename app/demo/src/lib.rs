//! Internal to the `tidegate` program, and not a stable interface.
//!
//! This crate is `tidegate demo`. It runs the real gateway and the real controller, each on a
//! thread, and plays a SIP proxy, a P-CSCF and some phones against them with the stand-ins of
//! `tidegate-lab`.
#![forbid(unsafe_code)]

mod bed;
mod encryption;
mod reservation;
mod script;
mod transcript;

use std::io::{self, Write};
use std::thread;

use anyhow::{Result, anyhow};
use bed::{TestBed, across_border, over_loopback};
use script::Script;
use tidegate_daemon::{ControllerLoop, GatewayLoop, Management};
use tidegate_lab::proxy::Proxy;
use tidegate_process::log::{self, Level};
use tidegate_process::signals::Signals;
use transcript::heading;

/// Runs the demo. It fails unless every measurement is right.
pub fn run(shows_messages: bool) -> Result<()> {
    log::start(log::Options { log: Level::Error, ..Default::default() });
    transcript::show_whole_messages(shows_messages);
    match across_border() {
        Ok((border, bed)) => {
            writeln!(
                io::stdout(),
                "Back end: af-xdp, between three network namespaces of the demo's own."
            )?;
            border.gateway.run(|| play(bed))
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

fn play(TestBed { gateway: config, controller, phones, mut rsvp }: TestBed) -> Result<()> {
    let (to_gateway, to_controller) = (Signals::new()?, Signals::new()?);
    let gateway = GatewayLoop::start_empty(&config, &to_gateway)?;
    let mut management = Management::none(config);
    let mut controller = ControllerLoop::start(controller)?;
    controller.observe_h248(transcript::h248);
    let (Some(ng), Some(diameter)) = (controller.ng_address(), controller.diameter_address())
    else {
        return Err(anyhow!("the controller does not listen"));
    };
    let mut script = Script::new(Proxy::new(ng)?, phones);
    thread::scope(|scope| {
        let gateway = scope.spawn(|| gateway.run(&to_gateway, &mut management));
        let controller = scope.spawn(|| controller.run(&to_controller));
        let played =
            script.call().and_then(|()| script.encrypted_call()).and_then(|()| match &mut rsvp {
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
