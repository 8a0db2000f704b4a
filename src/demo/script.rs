//! What the demo does to a call, and what it expects to measure.

use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tidegate_h248::ast::Verb;
use tidegate_lab::{Call, Controller, Leg, Native, Phone, rtp, statistic};
use tidegate_rsvp::Sockets;

pub(super) const CALLER: usize = 0;
const CALLEE: usize = 1;
const STRANGER: usize = 2;

const PACKETS: u16 = 100;
pub(super) const ALL: RangeInclusive<u64> = PACKETS as u64..=PACKETS as u64;
pub(super) const FILTER: &str = "gm/saf=ON, gm/spf=ON";
/// 200 packets of 60 bytes a second, with a burst of 20.
const RATE: u64 = 12_000;
pub(super) const BURST: u64 = 1_200;
const PACKET_BYTES: u64 = 60;
/// How long a phone listens before it concludes that no more is coming.
const SILENCE: Duration = Duration::from_millis(250);

pub(super) struct Script {
    pub(super) controller: Controller,
    pub(super) phones: [Phone; 3],
    /// What was measured, its value, and the values that would be right.
    results: Vec<(&'static str, u64, RangeInclusive<u64>)>,
    /// Packets that each phone has heard.
    heard: [u64; 2],
    /// Packets of floods that did not arrive.
    policed: u64,
}

/// A controller that prints its exchange.
pub(super) fn controller() -> Result<Controller> {
    let stack = Native::new(|sent, text| {
        let arrow = if sent { "controller -> gateway" } else { "gateway -> controller" };
        let text = String::from_utf8_lossy(text).replace('\r', "");
        let _ = writeln!(io::stdout(), "\n{arrow}\n{}", text.trim_end());
    })?;
    Ok(Controller(Box::new(stack)))
}

pub(super) fn heading(text: &str) -> io::Result<()> {
    writeln!(io::stdout(), "\n== {text}")
}

impl Script {
    pub(super) fn new(controller: Controller, phones: [Phone; 3]) -> Self {
        Self { controller, phones, results: Vec::new(), heard: [0; 2], policed: 0 }
    }

    pub(super) fn record(
        &mut self,
        what: &'static str,
        value: u64,
        right: RangeInclusive<u64>,
    ) -> io::Result<()> {
        self.results.push((what, value, right));
        writeln!(io::stdout(), "\n   {what}: {value}")
    }

    /// Counts what `listener` hears. All of it must be intact, translated and marked `dscp`.
    fn listen(&mut self, call: &Call, listener: usize, dscp: u8) -> Result<u64> {
        let mut right = 0;
        while let Some(heard) = self.phones[listener].hear(SILENCE)? {
            self.heard[listener] += 1;
            let sequence = heard
                .payload
                .get(2..4)
                .and_then(|bytes| bytes.try_into().ok())
                .map_or(0, u16::from_be_bytes);
            ensure!(heard.payload == rtp(sequence), "a packet arrived changed");
            ensure!(
                heard.from == call.locals[listener],
                "a packet came from {}, not from the gateway",
                heard.from
            );
            ensure!(heard.traffic_class >> 2 == dscp, "a packet is not marked with DSCP {dscp}");
            right += 1;
        }
        Ok(right)
    }

    pub(super) fn talk(&mut self, call: &Call, speaker: usize, dscp: u8) -> Result<u64> {
        let side = usize::from(speaker == CALLEE);
        for sequence in 0..PACKETS {
            self.phones[speaker].send(call.locals[side], &rtp(sequence))?;
            sleep(Duration::from_micros(200));
        }
        self.listen(call, 1 - side, dscp)
    }

    /// The caller sends far more than `rate`, in bytes per second.
    pub(super) fn flood(&mut self, call: &Call, what: &'static str, rate: u64) -> Result<()> {
        let (started, offered) = (Instant::now(), 5_000);
        for sequence in 0..offered {
            self.phones[CALLER].send(call.locals[CALLER], &rtp(sequence))?;
            if sequence % 10 == 9 {
                sleep(Duration::from_millis(1));
            }
        }
        let allowed = (BURST + rate * started.elapsed().as_millis() as u64 / 1000) / PACKET_BYTES;
        let passed = self.listen(call, CALLEE, 46)?;
        self.policed += u64::from(offered) - passed;
        // The margins are for a machine that stalls the sender or the worker.
        Ok(self.record(what, passed, allowed * 3 / 4..=allowed + 10)?)
    }

    /// `rsvp` is the caller's sockets, and the index of its interface.
    pub(super) fn play(&mut self, mut rsvp: Option<(Sockets, u32)>) -> Result<()> {
        heading("The gateway registers")?;
        self.controller.expect(Verb::ServiceChange)?;

        heading("The controller reserves a call, with the caller's gate closed")?;
        let call = self.controller.set_up([
            Leg {
                realm: "access",
                remote: self.phones[CALLER].address,
                control: &format!("Mode=Inactive, {FILTER}"),
            },
            Leg {
                realm: "core",
                remote: self.phones[CALLEE].address,
                control: "Mode=SendReceive, ds/dscp=2E",
            },
        ])?;
        let passed = self.talk(&call, CALLER, 46)?;
        self.record("packets through the closed gate", passed, 0..=0)?;

        heading("It opens the gate")?;
        self.controller.modify(
            &call,
            CALLER,
            &format!("LocalControl{{Mode=SendReceive, {FILTER}}}"),
        )?;
        let passed = self.talk(&call, CALLER, 46)?;
        self.record("packets from caller to callee, translated and marked EF", passed, ALL)?;
        let passed = self.talk(&call, CALLEE, 0)?;
        self.record("packets from callee to caller, translated", passed, ALL)?;
        let passed = self.talk(&call, STRANGER, 46)?;
        self.record("packets from a stranger", passed, 0..=0)?;

        heading("It makes a filter group that denies the callee, and gives it to the call")?;
        let (address, port) =
            (self.phones[CALLEE].address.ip(), self.phones[CALLEE].address.port());
        let group = self.controller.transact(&format!(
 "Context=${{ContextAttr{{filtgrp/fc=FILT, filtgrp/fgid=\"blocked\"}}, Add=callee{{Media{{LocalControl{{\
                 gm/saf=ON, gm/sam=\"{address}\", gm/spf=ON, gm/spr={port}, ifb/fm=DENY, filtgrp/rfo=1}}}}}}}}"))?;
        self.controller.modify(
            &call,
            CALLEE,
            "LocalControl{ds/dscp=2E, filtgrp/fgid=[\"blocked\"]}",
        )?;
        let passed = self.talk(&call, CALLEE, 0)?;
        self.record("packets that the group denies", passed, 0..=0)?;

        heading("It edits the group, and the call follows")?;
        let context = group.result?.first().context("the group has no context")?.context;
        self.controller.transact(&format!(
            "Context={context}{{Modify=callee{{Media{{LocalControl{{ifb/fm=PERMIT}}}}}}}}"
        ))?;
        let passed = self.talk(&call, CALLEE, 0)?;
        self.record("packets once the group permits them", passed, ALL)?;

        heading("It polices the caller to 200 packets a second, and the caller floods")?;
        let policer = format!("tman/pol=ON, tman/sdr={RATE}, tman/mbs={BURST}");
        self.controller.modify(
            &call,
            CALLER,
            &format!("LocalControl{{Mode=SendReceive, {FILTER}, {policer}}}"),
        )?;
        self.flood(&call, "packets of a flood of 5000", RATE)?;
        match &mut rsvp {
            Some(rsvp) => self.reserve(&call, rsvp)?,
            None => heading("A reservation with RSVP is left out, because it needs root")?,
        }

        heading("It closes the gate again")?;
        self.controller.modify(
            &call,
            CALLER,
            &format!("LocalControl{{Mode=Inactive, {FILTER}}}"),
        )?;
        let passed = self.talk(&call, CALLER, 46)?;
        self.record("packets after the gate closed", passed, 0..=0)?;

        heading("It releases the call")?;
        let replies = self.controller.release(&call)?;
        for (what, side, name, right) in [
            (
                "gateway's count of packets sent to the callee (rtp/ps)",
                CALLEE,
                "rtp/ps",
                self.heard[CALLEE],
            ),
            (
                "gateway's count of packets sent to the caller (rtp/ps)",
                CALLER,
                "rtp/ps",
                self.heard[CALLER],
            ),
            ("gateway's count of the stranger's packets (gm/dp)", CALLER, "gm/dp", PACKETS.into()),
            ("gateway's count of denied packets (gm/dp)", CALLEE, "gm/dp", PACKETS.into()),
            ("gateway's count of policed packets (tmanr/dp)", CALLER, "tmanr/dp", self.policed),
        ] {
            let value = replies
                .get(side)
                .and_then(|reply| statistic(reply, name))
                .with_context(|| format!("Subtract gave no {name}"))?;
            self.results.push((what, value, right..=right));
        }
        Ok(heading("The gateway stops")?)
    }

    /// Call once the gateway has been told to stop.
    pub(super) fn conclude(&mut self) -> Result<()> {
        self.controller.expect(Verb::ServiceChange)?;
        heading("Measured")?;
        let mut out = io::stdout().lock();
        for (what, value, right) in &self.results {
            let (least, most) = (right.start(), right.end());
            let expected =
                if least == most { least.to_string() } else { format!("{least} to {most}") };
            let verdict = if right.contains(value) { "ok" } else { "WRONG" };
            writeln!(out, "{verdict:5} {what:56} {value:5}  (expected {expected})")?;
        }
        ensure!(
            self.results.iter().all(|(_, value, right)| right.contains(value)),
            "the demo measured something wrong"
        );
        Ok(())
    }
}
