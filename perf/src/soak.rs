//! Many calls come and go, with a packet through every window of them. Afterwards every port and
//! every frame must be free, and memory is reported.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use serde::Serialize;
use tidegate_lab::Phone;

use crate::Cores;
use crate::calls::{PAIRS, Testbed, WINDOW, hosts, release, resident_bytes, set_up};
use crate::gateway::Binary;

#[derive(clap::Args)]
pub(crate) struct Options {
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(640..))]
    calls: u32,
    /// Store the state, in a new directory under this one
    #[arg(long, value_name = "DIRECTORY")]
    state: Option<PathBuf>,
    #[command(flatten)]
    cores: Cores,
    #[command(flatten)]
    binary: Binary,
}

#[derive(Serialize)]
pub(crate) struct Report {
    calls: usize,
    /// At the start, and after each tenth of the calls.
    resident_megabytes: Vec<f64>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} calls, and all ports and frames are free; MB by tenth: {:.0?}",
            self.calls, self.resident_megabytes
        )
    }
}

pub(crate) fn run(&Options { calls, ref state, cores, ref binary }: &Options) -> Result<Report> {
    // Replies that are kept are not a leak, so they are kept briefly.
    let tables = "[timers]\nkeep_replies = \"1 s\"\n";
    let Testbed { process, controller, border, .. } =
        &mut Testbed::new(0, state.as_deref(), tables, cores, binary)?;
    let (caller, windows) =
        (border.sides[0].run(|| Phone::new(hosts()[0], 4000))?, calls as usize / 10 / WINDOW);
    let mut resident_megabytes = vec![resident_bytes(process)? / 1e6];
    for _ in 0..10 {
        for _ in 0..windows {
            let calls = set_up(controller, hosts(), WINDOW)?;
            caller.send(calls[0].locals[0], b"voice")?;
            release(controller, &calls)?;
        }
        std::thread::sleep(Duration::from_millis(if calls < 100_000 { 0 } else { 2500 }));
        resident_megabytes.push(resident_bytes(process)? / 1e6);
    }
    let counters = process.counters()?;
    ensure!(
        counters["contexts"] == 0 && counters["promised_bytes_per_second"] == 0,
        "calls are left"
    );
    ensure!(counters["forwarded"] > 0, "no packet was forwarded");
    (0..PAIRS / 50).try_for_each(|_| set_up(controller, hosts(), 50).map(drop))?;
    ensure!(set_up(controller, hosts(), 1).is_err(), "there are more ports than there were");
    process.signal(Signal::SIGTERM).and_then(|()| process.wait())?;
    ensure!(process.log().contains("frames_unaccounted=0\n"), "frames are missing");
    Ok(Report { calls: 10 * windows * WINDOW, resident_megabytes })
}
