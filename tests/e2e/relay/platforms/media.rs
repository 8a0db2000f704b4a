//! The media of a scripted party, and the check that two parties hear each other.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::Duration;

use serde_json::json;
use tidegate_lab::proxy::{description, target};
use tidegate_lab::{Phone, rtp, wait_for};

use super::network::Host;
use crate::support::rig::hear;

pub(super) struct Media<'a> {
    host: &'a Host,
    phone: Phone,
    /// Where the last SDP that it has accepted tells it to send.
    target: Option<SocketAddr>,
}

/// A packet that no earlier check has sent.
fn new_packet() -> [u8; 32] {
    static SEQUENCE: AtomicU16 = AtomicU16::new(0);
    rtp(SEQUENCE.fetch_add(1, Relaxed))
}

impl<'a> Media<'a> {
    pub(super) fn new(host: &'a Host) -> Self {
        Self { host, phone: host.bind(0), target: None }
    }

    pub(super) fn sdp(&self) -> String {
        description(self.phone.address, "")
    }

    /// What it would be after a move.
    pub(super) fn on_another_port(&self) -> Self {
        Self { phone: self.host.bind(0), ..*self }
    }

    /// Takes a new port, and closes the old one.
    pub(super) fn move_port(&mut self) {
        *self = self.on_another_port();
    }

    /// Follows the other party's SDP, which must show the relay.
    pub(super) fn accept(&mut self, sdp: &str) {
        let target = target(&json!({"sdp": sdp}), 0).unwrap();
        assert_eq!(target.ip(), self.host.server, "the SDP does not show the relay:\n{sdp}");
        self.target = Some(target);
    }

    pub(super) fn target(&self) -> SocketAddr {
        self.target.expect("no SDP has come")
    }

    fn send(&self, packet: &[u8]) {
        self.phone.send(self.target(), packet).unwrap();
    }
}

/// Checks that each end hears the other, from the port to which it sends.
pub(super) fn check_both_ways(ends: [&Media; 2]) {
    // An end behind a NAT hears nothing until it has sent, so both send until both have heard.
    let (greeting, mut has_heard) = (new_packet(), [false; 2]);
    let greet = || {
        for (end, has_heard) in ends.iter().zip(&mut has_heard) {
            end.send(&greeting);
            while let Some(heard) = end.phone.hear(Duration::from_millis(5))? {
                *has_heard |= heard.payload == greeting;
            }
        }
        Ok((has_heard == [true; 2]).then_some(()))
    };
    let greeted = wait_for("media both ways", greet);
    assert!(greeted.is_ok(), "whether the caller and the callee hear anything: {has_heard:?}");

    // From then on, no packet may be lost.
    for sender in [0, 1].repeat(3) {
        let (packet, receiver) = (new_packet(), ends[1 - sender]);
        ends[sender].send(&packet);
        let mut arrivals = std::iter::repeat_with(|| hear(&receiver.phone));
        let heard = arrivals.find(|heard| heard.payload != greeting).unwrap();
        assert_eq!((heard.from, &*heard.payload), (receiver.target(), &packet[..]));
    }
}
