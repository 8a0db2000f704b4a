//! Measures how long other transactions wait while a wildcard goes over all calls, or over a large
//! filter group.

use std::fmt;
use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use tidegate_h248::ast::{Body, Transaction};
use tidegate_lab::wait_for;

use crate::Cores;
use crate::calls::{Testbed, WINDOW, hosts, set_up};
use crate::gateway::Binary;

/// The pause between the reply to one of the other transactions and the next request.
const PACE: Duration = Duration::from_millis(1);
const TIMEOUT: Duration = Duration::from_secs(120);
const FILTERS_AT_ONCE: u32 = 250;

/// Each with the version that it is written in. `GROUP` is the filter group's context.
const WILDCARDS: [(u8, &str); 8] = [
    (3, "C=*{AV=ip/*{AT{M}}}"),
    (2, "C=*{W-AV=ip/*{AT{SA}}}"),
    (3, "C=*{MF=ip/*{M{O{MO=IN}}}}"),
    (2, "C=*{W-MF=ip/*{M{O{MO=SR,tman/pol=ON,tman/sdr=12000,tman/mbs=3000}}}}"),
    (3, "C=GROUP{AV=*{AT{SA}}}"),
    (2, "C=GROUP{W-MF=*{M{O{ifb/fm=PERMIT,gm/saf=ON}}}}"),
    (2, "C=GROUP{W-S=*}"),
    (2, "C=*{W-S=ip/*}"),
];

#[derive(clap::Args)]
pub(crate) struct Options {
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    standing: u32,
    /// In the filter group
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..=250_000))]
    filters: u32,
    /// Store the state, in a new directory under this one
    #[arg(long, value_name = "DIRECTORY")]
    state: Option<PathBuf>,
    #[command(flatten)]
    cores: Cores,
    #[command(flatten)]
    binary: Binary,
}

/// The times for one wildcard, in milliseconds.
#[derive(Serialize)]
struct Row {
    request: &'static str,
    duration: f64,
    longest_wait: f64,
    others: u32,
}

#[derive(Serialize)]
pub(crate) struct Report {
    calls: usize,
    rows: Vec<Row>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Row { request, duration, longest_wait, others } in &self.rows {
            writeln!(
                f,
                "{request}: {duration:.0} ms, in which {others} other transactions waited {longest_wait:.1} ms at most"
            )?;
        }
        write!(f, "each of the {} calls has its usage record", self.calls)
    }
}

/// A controller that has two transactions under way.
struct Mgc {
    socket: UdpSocket,
    gateway: SocketAddr,
    last_id: u32,
}

impl Mgc {
    fn say(&self, version: u8, text: &str) -> Result<()> {
        self.socket.send_to(format!("!/{version} waits {text}").as_bytes(), self.gateway)?;
        Ok(())
    }

    fn send(&mut self, version: u8, actions: &str) -> Result<u32> {
        self.last_id += 1;
        self.say(version, &format!("T={}{{{actions}}}", self.last_id)).map(|()| self.last_id)
    }

    /// Reads one message, if one comes soon. Gives the transactions whose replies are now complete.
    fn receive(&self, buffer: &mut [u8]) -> Result<Vec<u32>> {
        let Ok(length) = self.socket.recv(buffer) else { return Ok(Vec::new()) };
        let Body::Transactions(all) = tidegate_h248::parse(&buffer[..length])?.body else {
            bail!("the gateway has refused a message");
        };
        let mut complete = Vec::new();
        for transaction in all {
            let Transaction::Reply(reply) = transaction else { continue };
            if let Some(error) = reply.error() {
                bail!("the gateway refuses: {error}");
            } else if let Some(segment) = reply.segment {
                self.say(3, &format!("SM={}/{}", reply.id, segment.number))?;
            }
            complete.extend(reply.segment.is_none_or(|segment| segment.last).then_some(reply.id));
        }
        Ok(complete)
    }

    /// The others are changes too, so they wait for the workers and for the store.
    fn measure(&mut self, request: &'static str, version: u8, actions: &str) -> Result<Row> {
        let (began, wildcard) = (Instant::now(), self.send(version, actions)?);
        let (mut buffer, mut duration) = (vec![0; 65_536], None);
        let (mut other, mut next_other, mut others) = (None, began, 0);
        let mut longest = Duration::ZERO;
        while duration.is_none() || other.is_some() {
            ensure!(began.elapsed() < TIMEOUT, "{request} is not answered");
            if other.is_none() && Instant::now() >= next_other {
                other = Some((self.send(3, "C=-{MF=ROOT{E=1{ipra/arc}}}")?, Instant::now()));
            }
            for id in self.receive(&mut buffer)? {
                if let Some((_, sent)) = other.take_if(|(own, _)| *own == id) {
                    longest = longest.max(sent.elapsed());
                    (next_other, others) = (Instant::now() + PACE, others + 1);
                } else if id == wildcard {
                    duration = Some(began.elapsed());
                }
            }
        }
        let [duration, longest_wait] =
            [duration.unwrap_or_default(), longest].map(|time| time.as_secs_f64() * 1e3);
        Ok(Row { request, duration, longest_wait, others })
    }
}

pub(crate) fn run(
    &Options { standing, filters, ref state, cores, ref binary }: &Options,
) -> Result<Report> {
    let usage = tempfile::NamedTempFile::new()?;
    let table = format!("[usage]\npath = {:?}\n", usage.path());
    let mut bed = Testbed::new(standing, state.as_deref(), &table, cores, binary)?;
    let windows = (standing as usize).div_ceil(WINDOW);
    (0..windows).try_for_each(|_| set_up(&mut bed.controller, hosts(), WINDOW).map(drop))?;
    let mut group = "$".to_string();
    for first in (0..filters).step_by(FILTERS_AT_ONCE as usize) {
        let filter = |nth: u32| {
            let [_, a, b, c] = nth.to_be_bytes();
            format!(
                "A=f{nth}{{M{{O{{filtgrp/rfo={},ifb/fm=DENY,gm/saf=ON,gm/sam=\"10.{a}.{b}.{c}\"}}}}}}",
                nth + 1
            )
        };
        let adds =
            Vec::from_iter((first..filters.min(first + FILTERS_AT_ONCE)).map(filter)).join(",");
        let reply =
            bed.controller.transact(&format!("C={group}{{CT{{filtgrp/fgid=large}},{adds}}}"))?;
        group = reply.result?.first().context("the reply is empty")?.context.to_string();
    }

    // Its own socket takes the controller's place, at the same address.
    let (own, gateway) = (bed.controller.0.address(), ([127, 0, 0, 1], 2944).into());
    bed.controller = bed.border.gateway.run(tidegate_lab::Controller::new)?;
    let socket = bed.border.gateway.run(|| UdpSocket::bind(own))?;
    socket.set_read_timeout(Some(PACE))?;
    let mut mgc = Mgc { socket, gateway, last_id: 0 };
    let rows = WILDCARDS
        .map(|(version, request)| mgc.measure(request, version, &request.replace("GROUP", &group)));
    let (rows, calls) = (rows.into_iter().collect::<Result<_>>()?, windows * WINDOW);
    wait_for("every usage record", || {
        let lines = std::fs::read(usage.path())?.iter().filter(|&&byte| byte == b'\n').count();
        Ok((lines >= calls).then_some(()))
    })?;
    Ok(Report { calls, rows })
}
