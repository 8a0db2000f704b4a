//! Measures how long media stops when a gateway is killed and started again, and when it is
//! upgraded. The call that is listened to was set up last, so it is restored last.

use std::fmt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use serde::Serialize;
use tidegate_h248::ast::Verb;
use tidegate_lab::{Call, Leg, Phone, Process};

use crate::calls::{Testbed, WINDOW, hosts, set_up};
use crate::gateway::{Binary, WHOLE_JOB};
use crate::{Cores, median};

const TIMEOUT: Duration = Duration::from_secs(60);
/// The time between two packets of the call that is listened to.
const PACE: Duration = Duration::from_micros(500);

#[derive(clap::Args)]
pub(crate) struct Options {
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(..=1_000_000))]
    standing: u32,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// The state goes in a new directory under this one
    #[arg(long, value_name = "DIRECTORY", default_value = "/var/tmp")]
    state: PathBuf,
    #[command(flatten)]
    cores: Cores,
    #[command(flatten)]
    binary: Binary,
}

/// Times in milliseconds, with one value for each round.
#[derive(Default, Serialize)]
pub(crate) struct Report {
    standing: u32,
    /// From the start of the new process to the first packet.
    restart: Vec<f64>,
    upgrade_silence: Vec<f64>,
    /// From the start of the successor until it has the gateway.
    upgrade: Vec<f64>,
    lost_in_upgrades: u32,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [restart, silence, upgrade] = [&self.restart, &self.upgrade_silence, &self.upgrade]
            .map(|all| {
                format!(
                    "{:.0} ms (at most {:.0})",
                    median(all.clone()),
                    all.iter().copied().fold(0.0, f64::max)
                )
            });
        writeln!(f, "{} calls: media resumes {restart} after a start", self.standing)?;
        write!(
            f,
            "an upgrade takes {upgrade}, with a silence of {silence} and {} packets lost",
            self.lost_in_upgrades
        )
    }
}

/// Sends packets until `is_done`, which is told how many have arrived. Gives the longest silence,
/// and the packets lost.
fn talk(
    phones: &[Phone; 2],
    call: &Call,
    mut is_done: impl FnMut(u32) -> bool,
) -> Result<(Duration, u32)> {
    let (began, mut sent, mut heard) = (Instant::now(), 0u32, 0);
    let (mut last, mut longest) = (began, Duration::ZERO);
    phones[1].socket.set_nonblocking(true)?;
    while !is_done(heard) {
        ensure!(began.elapsed() < TIMEOUT, "the gateway has not come back");
        sent += u32::from(phones[0].send(call.locals[0], b"voice").is_ok());
        std::thread::sleep(PACE);
        while phones[1].socket.recv(&mut [0]).is_ok() {
            (longest, last, heard) = (longest.max(last.elapsed()), Instant::now(), heard + 1);
        }
    }
    longest = longest.max(last.elapsed());
    phones[1].socket.set_nonblocking(false)?;
    while heard < sent && phones[1].hear(Duration::from_millis(100))?.is_some() {
        heard += 1;
    }
    Ok((longest, sent.saturating_sub(heard)))
}

pub(crate) fn run(
    &Options { standing, rounds, ref state, cores, ref binary }: &Options,
) -> Result<Report> {
    let Testbed { process, controller, border, .. } =
        &mut Testbed::new(standing, Some(state), "", cores, binary)?;
    let windows = (standing as usize).div_ceil(WINDOW);
    (0..windows).try_for_each(|_| set_up(controller, hosts(), WINDOW).map(drop))?;
    let phone = |side: usize| border.sides[side].run(|| Phone::new(hosts()[side], 0));
    let phones = [phone(0)?, phone(1)?];
    let call = controller.set_up([("access", 0), ("core", 1)].map(|(realm, side)| Leg {
        realm,
        remote: phones[side].address,
        control: WHOLE_JOB,
    }))?;
    let (config, path) = (std::fs::read_to_string(process.config_file())?, binary.path()?);
    let start =
        |arguments: &[&str]| border.gateway.run(|| Process::start_with(&path, &config, arguments));
    let (mut report, milliseconds) =
        (Report { standing, ..Report::default() }, |time: Duration| time.as_secs_f64() * 1e3);
    for _ in 0..rounds {
        talk(&phones, &call, |heard| heard > 10)?;
        process.signal(Signal::SIGKILL).and_then(|()| process.wait())?;
        *process = start(&[])?;
        report.restart.push(milliseconds(talk(&phones, &call, |heard| heard > 0)?.0));
        controller.expect(Verb::ServiceChange)?;
        process.wait_for_log("registered controller=", 0)?;

        let (began, successor, mut took) = (Instant::now(), start(&["--take-over"])?, None);
        let (silence, lost) = talk(&phones, &call, |_| {
            took = took
                .or_else(|| successor.log().contains("has taken over").then(|| began.elapsed()));
            took.is_some_and(|took| began.elapsed() > took + Duration::from_millis(300))
        })?;
        ensure!(
            std::mem::replace(process, successor).wait()?.success(),
            "the old gateway has failed"
        );
        report.upgrade.extend(took.map(milliseconds));
        report.upgrade_silence.push(milliseconds(silence));
        report.lost_in_upgrades += lost;
        ensure!(
            process.counters()?["contexts"] == (windows * WINDOW + 1) as u64,
            "calls were lost"
        );
    }
    Ok(report)
}
