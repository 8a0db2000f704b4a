//! The demo's call over ng: what the proxy and the phones do, and what they must measure.
//!
//! [`Script`] owns those stand-ins and the results. It reaches the gateway and the controller only
//! through their sockets, as real peers would.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tidegate_lab::proxy::{self, Proxy};
use tidegate_lab::{Phone, rtp};

use crate::transcript::{heading, show};

/// Indices into the phones.
pub(crate) const CALLER: usize = 0;
pub(crate) const CALLEE: usize = 1;
/// This phone and the next are at the caller's address, on other ports.
const UNKNOWN_PEER: usize = 2;
/// The gateway's own filter group denies this one.
pub(crate) const BLOCKED: usize = 3;

pub(crate) const POLICY: &str = r#"
[[service]]
name = "reserved voice"
service_class = "reserved"
dscp = 46
mode = "pull-with-token"

[[service]]
name = "voice"
dscp = 46
bandwidth = "128 kbit/s"
"#;
/// That bandwidth in bytes per second, and the half second that its bucket holds.
const RATE: u64 = 16_000;
const DEPTH: u64 = RATE / 2;
const EF: u8 = 46;

pub(crate) const PACKETS: u16 = 50;
pub(crate) const ALL: RangeInclusive<u64> = PACKETS as u64..=PACKETS as u64;
const FLOOD: u16 = 5_000;
/// Over IPv4, from the IP header.
const PACKET_BYTES: u64 = 60;
/// How long a phone listens before it concludes that no more is coming. Buckets fill meanwhile.
pub(crate) const SILENCE: Duration = Duration::from_millis(250);
const CALL: &str = "demo@example.net";

/// Where each party of a call sends its media, and hears the other's from.
#[derive(Clone, Copy)]
pub(crate) struct GatewayPorts {
    pub(crate) caller: SocketAddr,
    pub(crate) callee: SocketAddr,
}

impl GatewayPorts {
    /// Every phone but the callee's is on the caller's side.
    fn facing(self, phone: usize) -> SocketAddr {
        if phone == CALLEE { self.callee } else { self.caller }
    }
}

struct Measurement {
    what: &'static str,
    value: u64,
    /// The values that would be right.
    right: RangeInclusive<u64>,
}

pub(crate) struct Script {
    proxy: Proxy,
    pub(crate) phones: [Phone; 4],
    results: Vec<Measurement>,
}

impl Script {
    pub(crate) fn new(proxy: Proxy, phones: [Phone; 4]) -> Self {
        Self { proxy, phones, results: Vec::new() }
    }

    pub(crate) fn record(
        &mut self,
        what: &'static str,
        value: u64,
        right: RangeInclusive<u64>,
    ) -> io::Result<()> {
        self.results.push(Measurement { what, value, right });
        writeln!(io::stdout(), "\n   {what}: {value}")
    }

    /// Counts what `listener` hears. All of it must be intact, translated and marked.
    fn listen(&self, locals: GatewayPorts, listener: usize) -> Result<u64> {
        let mut right = 0;
        while let Some(heard) = self.phones[listener].hear(SILENCE)? {
            let sequence = heard
                .payload
                .get(2..4)
                .and_then(|bytes| bytes.try_into().ok())
                .map_or(0, u16::from_be_bytes);
            ensure!(heard.payload == rtp(sequence), "a packet arrived changed");
            ensure!(
                heard.from == locals.facing(listener),
                "a packet came from {}, not from the gateway",
                heard.from
            );
            ensure!(heard.traffic_class >> 2 == EF, "a packet is not marked with DSCP {EF}");
            right += 1;
        }
        Ok(right)
    }

    /// One phone sends some packets. Gives how many the other side has heard.
    pub(crate) fn talk(&self, locals: GatewayPorts, speaker: usize) -> Result<u64> {
        for sequence in 0..PACKETS {
            self.phones[speaker].send(locals.facing(speaker), &rtp(sequence))?;
            sleep(Duration::from_micros(200));
        }
        self.listen(locals, if speaker == CALLEE { CALLER } else { CALLEE })
    }

    /// The caller sends far more than `rate`, in bytes per second. Gives how many packets passed.
    pub(crate) fn flood(
        &mut self,
        locals: GatewayPorts,
        what: &'static str,
        rate: u64,
        depth: u64,
    ) -> Result<u64> {
        let started = Instant::now();
        for sequence in 0..FLOOD {
            self.phones[CALLER].send(locals.caller, &rtp(sequence))?;
            if sequence % 10 == 9 {
                sleep(Duration::from_millis(1));
            }
        }
        let allowed = (depth + rate * started.elapsed().as_millis() as u64 / 1000) / PACKET_BYTES;
        let passed = self.listen(locals, CALLEE)?;
        // The margins are for a machine that stalls the sender or the worker.
        self.record(what, passed, allowed * 3 / 4..=allowed + 10)?;
        Ok(passed)
    }

    pub(crate) fn ask(&mut self, request: Value) -> Result<Value> {
        let brief = |message: &Value, key: &str| {
            format!(
                "{}\n{}",
                message[key].as_str().unwrap_or_default(),
                message["sdp"].as_str().unwrap_or_default()
            )
        };
        show("proxy -> controller", &brief(&request, "command"));
        let reply = self.proxy.ask(&request)?;
        ensure!(reply["result"] == "ok", "the controller says {reply}");
        show("controller -> proxy", &brief(&reply, "result"));
        Ok(reply)
    }

    /// Gives where the other party is to send.
    fn offer(&mut self, attributes: &str) -> Result<SocketAddr> {
        let family = if self.phones[CALLEE].address.is_ipv6() { "IP6" } else { "IP4" };
        let offer =
            proxy::offer(CALL, &proxy::description(self.phones[CALLER].address, attributes));
        proxy::target(
            &self.ask(proxy::with(
                offer,
                json!({"address family": family, "replace": ["origin"]}),
            ))?,
            0,
        )
    }

    fn answer(&mut self, attributes: &str) -> Result<SocketAddr> {
        let answer =
            proxy::answer(CALL, &proxy::description(self.phones[CALLEE].address, attributes));
        proxy::target(&self.ask(proxy::with(answer, json!({"replace": ["origin"]})))?, 0)
    }

    pub(crate) fn call(&mut self) -> Result<()> {
        heading(
            "A SIP proxy passes on an offer. The controller reserves a call, with its gates closed",
        )?;
        let core = self.offer("")?;
        let passed = self.talk(GatewayPorts { caller: core, callee: core }, CALLEE)?;
        self.record("packets before the answer", passed, 0..=0)?;

        heading("The answer opens the gates")?;
        let locals = GatewayPorts { caller: self.answer("")?, callee: core };
        let mut passed = 0;
        for (what, speaker, right) in [
            ("packets that a filter group denies", BLOCKED, 0..=0),
            ("packets from caller to callee, translated and marked EF", CALLER, ALL),
            ("packets from callee to caller, translated and marked EF", CALLEE, ALL),
            ("packets from a stranger, once the caller has latched", UNKNOWN_PEER, 0..=0),
        ] {
            let heard = self.talk(locals, speaker)?;
            self.record(what, heard, right)?;
            passed += heard;
        }

        heading("The caller floods, and the policy allows 128 kbit/s")?;
        let flooded = self.flood(locals, "packets of a flood of 5000", RATE, DEPTH)?;

        heading("The call is put on hold")?;
        self.offer("a=inactive\r\n").and_then(|_| self.answer("a=inactive\r\n"))?;
        let held = self.talk(locals, CALLER)?;
        self.record("packets on hold", held, 0..=0)?;

        heading("The proxy deletes the call")?;
        let reply = self.ask(proxy::delete(CALL))?;
        let dropped = u64::from(FLOOD + PACKETS) - flooded;
        for (what, name, right) in [
            ("gateway's count of packets that passed", "packets", passed + flooded),
            ("gateway's count of packets filtered or policed", "errors", dropped),
        ] {
            let count = reply["totals"]["RTP"][name]
                .as_u64()
                .with_context(|| format!("the reply has no {name}"))?;
            self.record(what, count, right..=right)?;
        }
        Ok(())
    }

    pub(crate) fn conclude(&self) -> Result<()> {
        heading("Measured")?;
        let mut out = io::stdout().lock();
        for Measurement { what, value, right } in &self.results {
            let (least, most) = (right.start(), right.end());
            let expected =
                if least == most { least.to_string() } else { format!("{least} to {most}") };
            let verdict = if right.contains(value) { "ok" } else { "WRONG" };
            writeln!(out, "{verdict:5} {what:56} {value:5}  (expected {expected})")?;
        }
        ensure!(
            self.results.iter().all(|result| result.right.contains(&result.value)),
            "the demo measured something wrong"
        );
        Ok(())
    }
}
