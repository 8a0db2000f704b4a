//! SRTP that ends at the gateway, under an H.248 controller.

mod calls;
mod continuity;
mod handshakes;
mod keys;
mod libsrtp;
#[path = "../../../srtp/tests/support/mod.rs"]
pub(crate) mod packets;
mod wire;

use std::net::SocketAddr;

use base64::prelude::*;
use packets::{protect, rtp, unprotect, unstored_sender};
use tidegate_h248::ast::{Descriptor, Reply};
use tidegate_lab::{Call, Controller, Phone, wait_for};
use tidegate_shared::internal::is_handshake;
use tidegate_srtp::{CryptoAttribute, Keys, Receiver, Sender, State, Suite};

use crate::loopback::own_address;
use crate::support::node::Node;
use crate::support::rig::hear;

const USUAL: Suite = Suite::AesCm128Sha80;

/// The value of an `a=crypto` whose key is one byte repeated.
pub(crate) fn crypto(suite: Suite, byte: u8) -> String {
    let key = BASE64_STANDARD.encode(vec![byte; suite.key_length() + suite.salt_length()]);
    format!("1 {} inline:{key}", suite.name())
}

pub(crate) fn keys_of(crypto: &str) -> Keys {
    CryptoAttribute::parse(crypto).unwrap().keys().unwrap()
}

/// With `None` for the address, the gateway chooses it. Without an `a=crypto` it is RTP.
fn sdp(address: Option<SocketAddr>, crypto: Option<&str>) -> String {
    let plain = tidegate_lab::sdp(address.is_some_and(|own| own.is_ipv6()), address);
    crypto.map_or(plain.clone(), |crypto| {
        format!("{}a=crypto:{crypto}\n", plain.replace("AVP", "SAVP"))
    })
}

fn chosen_crypto(reply: &Reply, nth: usize) -> Option<String> {
    chosen(reply, nth, "crypto")
}

/// The value of the first attribute of this name in the Local of a reply's command.
fn chosen(reply: &Reply, nth: usize, name: &str) -> Option<String> {
    let Descriptor::Media(media) = reply.commands().nth(nth)?.descriptors.first()? else {
        return None;
    };
    let local = str::from_utf8(media.streams[0].local.as_ref()?).unwrap();
    local.lines().find_map(|line| Some(line.trim().strip_prefix(&format!("a={name}:"))?.to_owned()))
}

/// A phone, with its own keys and the gateway's if it speaks SRTP.
struct End {
    phone: Phone,
    crypto: Option<String>,
    sender: Option<Sender>,
    receiver: Option<Receiver>,
    ssrc: u32,
    sequence: u16,
}

impl End {
    fn new(phone: Phone, crypto: Option<String>) -> Self {
        let (sender, ssrc) = (
            crypto.as_deref().map(|own| unstored_sender(&keys_of(own))),
            phone.address.port().into(),
        );
        Self { phone, crypto, sender, receiver: None, ssrc, sequence: 65_530 }
    }

    fn on_loopback(crypto: Option<String>) -> Self {
        Self::new(Phone::new(own_address(), 0).unwrap(), crypto)
    }

    /// Its stream, whose Local leaves the key to the gateway.
    fn stream(&self) -> String {
        let ask = self.crypto.as_ref().map(|_| "$ $ $");
        let local =
            sdp(None, ask).replace("IP4", if self.phone.address.is_ipv6() { "IP6" } else { "IP4" });
        let remote = sdp(Some(self.phone.address), self.crypto.as_deref());
        format!("LocalControl{{Mode=SendReceive}},Local{{{local}}},Remote{{{remote}}}")
    }

    fn learn(&mut self, crypto: Option<String>) {
        self.receiver = crypto.map(|crypto| Receiver::new(&keys_of(&crypto), State::on_heap()));
    }

    fn seal(&self, packet: &[u8]) -> Vec<u8> {
        self.sender.as_ref().map_or(packet.into(), |sender| protect(sender, packet, 0).unwrap())
    }

    /// Its next RTP packet, in clear.
    fn next(&mut self) -> Vec<u8> {
        self.sequence = self.sequence.wrapping_add(1);
        rtp(self.ssrc, self.sequence, format!("the voice of packet {}", self.sequence).as_bytes())
    }

    /// The next packet that it gets, in clear. One that should have been encrypted must have been.
    fn hear(&self) -> Vec<u8> {
        let mut heard = std::iter::repeat_with(|| hear(&self.phone).payload);
        self.open(heard.find(|payload| !is_handshake(payload)).unwrap())
    }

    fn open(&self, wire: Vec<u8>) -> Vec<u8> {
        let Some(receiver) = &self.receiver else { return wire };
        assert!(!wire.windows(5).any(|part| part == b"voice"));
        unprotect(receiver, &wire, 0).unwrap()
    }
}

struct SecureCall {
    call: Call,
    ends: [End; 2],
}

impl SecureCall {
    fn set_up(controller: &mut Controller, realms: [&str; 2], mut ends: [End; 2]) -> Self {
        let [one, other] = [0, 1].map(|at| {
            format!("Add=ip/0/{}/${{Media{{Stream=1{{{}}}}}}}", realms[at], ends[at].stream())
        });
        let reply = controller.transact(&format!("Context=${{{one},{other}}}")).unwrap();
        ends.iter_mut().enumerate().for_each(|(at, end)| end.learn(chosen_crypto(&reply, at)));
        Self { call: Call::from_reply(&reply).unwrap(), ends }
    }

    /// With SRTP on the first side alone.
    fn access_edge(node: &mut Node) -> Self {
        let ends = [Some(crypto(USUAL, 1)), None].map(End::on_loopback);
        Self::set_up(&mut node.controller, ["a"; 2], ends)
    }

    fn send(&self, side: usize, wire: &[u8]) {
        self.ends[side].phone.send(self.call.locals[side], wire).unwrap();
    }

    /// Checks that so many packets pass each way, and arrive as they were sent.
    fn converse(&mut self, packets: usize) {
        for side in [0, 1].repeat(packets) {
            let plain = self.ends[side].next();
            self.send(side, &self.ends[side].seal(&plain));
            assert_eq!(self.ends[1 - side].hear(), plain);
        }
    }

    /// Sends from one side until a packet gets through, and gives that packet in clear.
    fn get_through(&mut self, side: usize) -> Vec<u8> {
        let attempt = || {
            let plain = self.ends[side].next();
            self.send(side, &self.ends[side].seal(&plain));
            let heard = self.ends[1 - side].phone.hear(std::time::Duration::from_millis(20))?;
            Ok(heard.filter(|heard| !is_handshake(&heard.payload)))
        };
        wait_for("media", attempt).unwrap();
        let last = self.ends[side].next();
        self.send(side, &self.ends[side].seal(&last));
        let mut heard = std::iter::repeat_with(|| self.ends[1 - side].hear());
        heard.find(|heard| heard[12..] == last[12..]).unwrap()
    }
}

/// Checks that `act` raises a counter by one.
fn counts(gateway: &mut tidegate_lab::Process, name: &str, act: impl FnOnce()) {
    let wanted = gateway.counters().unwrap()[name] + 1;
    act();
    let reached =
        wait_for(name, || Ok(Some(gateway.counters()?[name]).filter(|&count| count >= wanted)));
    assert_eq!(reached.unwrap(), wanted, "{name}");
}

/// A gateway on loopback, whose file of SRTP states is removed with it.
struct SecureNode(Node);

impl SecureNode {
    fn state_file(&self) -> std::path::PathBuf {
        tidegate_dataplane::internal::srtp_state_file(self.0.state.path()).unwrap()
    }
}

impl Drop for SecureNode {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(self.state_file());
    }
}
