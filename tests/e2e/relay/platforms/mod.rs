//! The relay behind Kamailio, with the flags of public platforms and with real phones.

// The peers and their network.
mod audio;
mod baresip;
mod chromium;
mod dialogue;
mod media;
mod network;
mod sip;

// The tests.
mod encrypted;
mod flags;
mod sample;
mod sets;
mod stock;

use std::process::Command;

use serde_json::json;
use tidegate_lab::wait_for;

use self::network::Network;
use super::Relay;
use crate::support::kamailio::Kamailio;
use crate::support::{binary, project};

/// Kamailio's options for SIP on the server's address in the access network.
const LISTEN: [&str; 2] = ["-l", "udp:192.0.2.1:5060"];

/// What the server runs, and what it is asked.
impl Network {
    fn start_relay(&self, options: &str) -> Relay {
        self.on_server(|| Relay::start(options))
    }

    /// With the configuration that Debian installs for rtpengine.
    fn start_stock_relay(&self) -> Relay {
        let mut command = Command::new(binary());
        command.args(["relay", "--config-file=/etc/rtpengine/rtpengine.conf"]);
        self.on_server(|| Relay::spawn(command))
    }

    /// A registrar and proxy that uses `relays` as one set. It passes the first of `flags` with
    /// each request, and the second with each reply.
    fn start_proxy(&self, relays: &[&Relay], flags: [&str; 2]) -> Kamailio {
        let sockets = Vec::from_iter(relays.iter().map(|relay| format!("udp:{}", relay.ng)));
        let defines = [
            format!("RELAYS=\"{}\"", sockets.join(" ")),
            format!("OFFER_FLAGS=\"{}\"", flags[0]),
            format!("ANSWER_FLAGS=\"{}\"", flags[1]),
        ];
        let defines = defines.iter().flat_map(|define| ["-A", define]);
        let options = Vec::from_iter(defines.chain(LISTEN));
        Kamailio::start(&self.server, &project("tests/e2e/relay/platforms/proxy.cfg"), &options)
    }

    /// The Call-IDs that a relay has.
    fn calls(&self, relay: &Relay) -> Vec<String> {
        let reply =
            self.on_server(|| relay.proxy().ask(&json!({"command": "list", "limit": 1000})));
        serde_json::from_value(reply.unwrap()["calls"].take()).unwrap()
    }

    /// How many ports a relay has open for RTP and RTCP.
    fn media_ports(&self, relay: &Relay) -> usize {
        let sockets = self.server.command("ss -Huanp src 192.0.2.1 or src 198.51.100.1").unwrap();
        sockets.matches(&format!("pid={},", relay.id())).count()
    }

    fn wait_for_media_ports(&self, relay: &Relay, count: usize) {
        let has_count = || Ok((self.media_ports(relay) == count).then_some(()));
        wait_for(&format!("the relay to have {count} media ports"), has_count).unwrap();
    }

    fn check_no_call_is_left(&self, relay: &Relay) {
        assert_eq!(self.calls(relay), [""; 0]);
    }

    /// This takes two seconds, for which the relay keeps a port open after its call.
    fn check_nothing_is_left(&self, relay: &Relay) {
        self.check_no_call_is_left(relay);
        self.wait_for_media_ports(relay, 0);
    }
}
