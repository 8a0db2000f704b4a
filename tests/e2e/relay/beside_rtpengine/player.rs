//! Plays scripts to the relay of the calling thread's namespace.

use std::collections::BTreeMap;
use std::net::{SocketAddr, UdpSocket};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use tidegate_lab::proxy::{answer, description, offer, target, with};
use tidegate_lab::rtp;

use super::bed::{Ng, PATIENCE, receive};
use super::script::{Path, Paths, Probe, Script, Step};
use super::sending::{Transmission, transmissions};

const PAUSE: Duration = Duration::from_millis(10);
const JUDGED_ROUNDS: usize = 2;

/// What came of a step.
pub(super) enum Outcome {
    Reply(Value),
    Heard(Paths),
}

/// A call that always flows. Once its packet is through, the relay has dealt with those that were
/// sent before, so no sleep is needed to conclude that they were dropped.
struct Marker {
    phones: [UdpSocket; 2],
    target: SocketAddr,
}

pub(super) struct Player {
    ng: Ng,
    marker: Marker,
    /// A relay learns where the phones are from their first packets, which are not judged. It gets
    /// at most this many rounds, with a pause after each.
    learning_rounds: usize,
    /// Numbers the rounds of all its scripts, so that a late packet is never taken for a new one.
    round: u32,
}

impl Marker {
    fn new(ng: &Ng, port: u16) -> Result<Self> {
        let id = format!("marker-{port}");
        let phones = [UdpSocket::bind(("192.0.2.2", port))?, UdpSocket::bind(("192.0.2.3", port))?];
        let sdp = |side: usize| phones[side].local_addr().map(|own| description(own, ""));
        ng.ask(&with(offer(&id, &sdp(0)?), json!({"direction": ["access", "access"]})))?;
        let target = target(&ng.ask(&answer(&id, &sdp(1)?))?, 0)?;
        phones[1].set_read_timeout(Some(PATIENCE))?;
        Ok(Self { phones, target })
    }

    /// A relay that is still reading one socket may serve it ahead of the others. So the marker
    /// passes twice, and each time the relay must then turn to its ng socket.
    fn pass(&self, ng: &Ng, round: u32) -> Result<()> {
        for nth in 0..2 {
            self.phones[0].send_to(&rtp((2 * round + nth) as u16), self.target)?;
            receive(&self.phones[1], &mut [0; 64]).context("the marker is lost")?;
            ng.ask(&json!({"command": "ping"}))?;
        }
        Ok(())
    }
}

impl Player {
    pub(super) fn new(marker_port: u16, learning_rounds: usize) -> Result<Self> {
        let ng = Ng::new()?;
        Ok(Self { marker: Marker::new(&ng, marker_port)?, ng, learning_rounds, round: 0 })
    }

    /// Gives an outcome for each step.
    pub(super) fn play(&mut self, script: &Script) -> Result<Vec<Outcome>> {
        let mut sockets = BTreeMap::new();
        for &address in &script.sockets {
            let socket = UdpSocket::bind(address)?;
            socket.set_nonblocking(true)?;
            sockets.insert(address, socket);
        }
        let mut outcomes = Vec::new();
        for step in &script.steps {
            outcomes.push(match step {
                Step::Request(request) => Outcome::Reply(self.ng.ask(request)?),
                Step::Probe(probe) => Outcome::Heard(self.probe(probe, &outcomes, &sockets)?),
            });
        }
        Ok(outcomes)
    }

    fn probe(
        &mut self,
        probe: &Probe,
        earlier: &[Outcome],
        sockets: &BTreeMap<SocketAddr, UdpSocket>,
    ) -> Result<Paths> {
        let mut all = Vec::new();
        for speaker in &probe.speakers {
            if let Outcome::Reply(reply) = &earlier[speaker.given] {
                all.extend(transmissions(speaker, reply["sdp"].as_str().unwrap_or_default()));
            }
        }
        for _ in 0..self.learning_rounds * if probe.may_take_a_second { 10 } else { 1 } {
            if self.speak(&all, sockets)?.is_superset(&probe.promised) {
                break;
            }
            thread::sleep(PAUSE);
        }
        let mut heard = Paths::new();
        for _ in 0..JUDGED_ROUNDS {
            heard.extend(self.speak(&all, sockets)?);
        }
        Ok(heard)
    }

    /// One packet of each transmission.
    fn speak(
        &mut self,
        all: &[Transmission],
        sockets: &BTreeMap<SocketAddr, UdpSocket>,
    ) -> Result<Paths> {
        self.round += 1;
        let label = |index: usize| (u64::from(self.round) << 32 | index as u64).to_be_bytes();
        for (index, one) in all.iter().enumerate() {
            let packet = one.packet(self.round as u16, label(index));
            sockets[&one.from].send_to(&packet, one.to).context("the SDP's address")?;
        }
        self.marker.pass(&self.ng, self.round)?;
        let (mut heard, mut buffer) = (Paths::new(), [0; 256]);
        for (&to, socket) in sockets {
            while let Ok((length, source)) = socket.recv_from(&mut buffer) {
                // A NAT or a firewall admits only what comes from where the phone sends.
                let mut own = all.iter().filter(|one| one.from == to).peekable();
                let is_admitted = own.peek().is_none() || own.any(|one| one.to == source);
                let index = (0..all.len()).find(|&index| buffer[..length].ends_with(&label(index)));
                if let Some(sent) = index.filter(|_| is_admitted).map(|index| &all[index]) {
                    heard.insert(Path { channel: sent.channel, from: sent.from, to });
                }
            }
        }
        Ok(heard)
    }
}
