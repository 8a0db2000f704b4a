//! The gateway's binary between two namespaces.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use nix::sys::signal::Signal;
use tidegate_h248::ast::Verb;
use tidegate_lab::{Border, Call, Controller, Heard, Leg, Phone, Process, Tap, rtp, wait_for};

use super::erlang::Erlang;
use super::{PATIENCE, binary, cores};

pub(crate) const OPEN: &str = "Mode=SendReceive";

#[derive(Clone, Copy)]
pub(crate) struct Setup<'a> {
    pub(crate) backend: &'a str,
    pub(crate) queues: u32,
    pub(crate) workers: usize,
    /// More lines for `[dataplane]`.
    pub(crate) settings: &'a str,
    pub(crate) realms: &'a str,
    /// Of `h248.listen`. Commands find the gateway by it, unless it is 0.
    pub(crate) port: u16,
    /// More lines for `[h248]`.
    pub(crate) h248: &'a str,
    /// The version and form of an Erlang controller.
    pub(crate) erlang: Option<(u8, &'a str)>,
}

pub(crate) const AF_XDP: Setup = Setup {
    backend: "af-xdp",
    queues: 1,
    workers: 1,
    settings: "",
    port: 0,
    h248: "",
    realms: Border::REALMS,
    erlang: None,
};
pub(crate) const IO_URING: Setup = Setup { backend: "io-uring", ..AF_XDP };
pub(crate) const SOCKETS: Setup = Setup { backend: "sockets", ..AF_XDP };

impl Setup<'_> {
    pub(crate) fn config(&self, h248: &str) -> String {
        let Self { backend, settings, realms, .. } = self;
        format!(
            "{h248}[dataplane]\nbackend = \"{backend}\"\ncores = {:?}\n{settings}\n{realms}",
            cores(self.workers)
        )
    }

    pub(crate) fn start(self) -> Rig {
        self.start_on(Border::new(self.queues).unwrap())
    }

    pub(crate) fn start_on(self, border: Border) -> Rig {
        let controller = border.gateway.run(|| match self.erlang {
            Some((version, form)) => {
                Erlang::start(version, form, if self.h248.contains("tcp") { "tcp" } else { "udp" })
                    .map(|stack| Controller(Box::new(stack)))
            }
            None => Controller::new(),
        });
        let mut controller = controller.unwrap();
        let h248 = controller.table().replace(":0\"", &format!(":{}\"", self.port));
        let config = self.config(&(h248 + self.h248));
        let mut gateway = border.gateway.run(|| Process::start(binary(), &config)).unwrap();
        gateway.wait_for_log("registering", 0).unwrap();
        controller.expect(Verb::ServiceChange).unwrap();
        Rig { gateway, controller, border }
    }
}

pub(crate) struct Rig {
    pub(crate) gateway: Process,
    pub(crate) controller: Controller,
    pub(crate) border: Border,
}

pub(crate) fn hear(phone: &Phone) -> Heard {
    phone.hear(PATIENCE).unwrap().expect("no packet came")
}

/// Sends until a packet gets through, which takes a moment while neighbours resolve. Then clears
/// the way: a flow keeps its order, so all that is left has arrived once a last packet has.
pub(crate) fn connect(from: &Phone, via: SocketAddr, to: &Phone) {
    wait_for("media", || {
        from.send(via, b"hello")?;
        Ok(to.hear(Duration::from_millis(20))?.filter(|heard| heard.payload == b"hello"))
    })
    .unwrap();
    from.send(via, b"ready").unwrap();
    while hear(to).payload != b"ready" {}
}

/// Sends packets one at a time, and checks that each arrives whole, and first.
pub(crate) fn talk(from: &Phone, via: SocketAddr, to: &Phone, packets: u16) -> Heard {
    let one = |sequence| {
        from.send(via, &rtp(sequence)).unwrap();
        let heard = hear(to);
        assert_eq!(heard.payload, rtp(sequence));
        heard
    };
    (0..packets).map(one).reduce(|_, last| last).unwrap()
}

impl Rig {
    pub(crate) fn phone(&self, side: usize, ipv6: bool, port: u16) -> Phone {
        self.border.sides[side].run(|| Phone::new(Border::address(side, ipv6, 2), port)).unwrap()
    }

    pub(crate) fn tap(&self, side: usize) -> Tap {
        self.border.sides[side].run(|| Tap::new(Border::INTERFACES[side][1], 0x0800)).unwrap()
    }

    pub(crate) fn reserve(&mut self, remotes: [SocketAddr; 2], controls: [&str; 2]) -> Call {
        let legs = [("access", 0), ("core", 1)].map(|(realm, side)| Leg {
            realm,
            remote: remotes[side],
            control: controls[side],
        });
        self.controller.set_up(legs).unwrap()
    }

    /// An open call, with media proven in both directions.
    pub(crate) fn call(&mut self, ipv6: [bool; 2]) -> (Call, [Phone; 2]) {
        let phones = [0, 1].map(|side| self.phone(side, ipv6[side], 0));
        let call = self.reserve([phones[0].address, phones[1].address], [OPEN; 2]);
        connect(&phones[0], call.locals[0], &phones[1]);
        connect(&phones[1], call.locals[1], &phones[0]);
        (call, phones)
    }

    /// What a command prints with `--json`.
    pub(crate) fn json(&self, line: &str) -> serde_json::Value {
        let Self { gateway, border, .. } = self;
        border.gateway.run(|| anyhow::Ok(crate::operating::json(gateway, line))).unwrap()
    }

    pub(crate) fn counter(&mut self, name: &str) -> u64 {
        self.gateway.counters().unwrap()[name]
    }

    /// Checks that `act` raises a counter by exactly `rise`.
    pub(crate) fn counts(
        &mut self,
        name: &str,
        rise: u64,
        act: impl FnOnce() -> std::io::Result<()>,
    ) {
        let target = self.counter(name) + rise;
        act().unwrap();
        let reached =
            wait_for(name, || Ok(Some(self.counter(name)).filter(|&count| count >= target)));
        assert_eq!(reached.unwrap(), target, "{name}");
    }

    /// Stops the gateway, and checks that it leaves nothing behind and has lost no frame.
    pub(crate) fn stop(mut self) -> Result<Border> {
        self.gateway.signal(Signal::SIGTERM)?;
        self.controller.expect(Verb::ServiceChange)?;
        assert!(self.gateway.wait()?.success());
        let log = self.gateway.log();
        assert_eq!(
            log.matches("frames_unaccounted=0\n").count(),
            log.matches("frames_unaccounted").count()
        );
        assert_eq!(log.contains("frames_unaccounted"), log.contains("copy mode"));
        assert!(!self.border.gateway.command("ip link")?.contains("xdp"));
        Ok(self.border)
    }
}
