//! The data plane's crate between two namespaces, with the test as its control thread.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};
use rustix::time::{ClockId, clock_gettime};
use tidegate_dataplane::{BackendChoice, Dataplane, Settings};
use tidegate_lab::{Border, Phone};
use tidegate_shared::{
    EndpointFilter, FlowRule, Marking, MediaPlane, Pinhole, PlaneEvent, Realm, Target,
};

use crate::support::rig::hear;
use crate::support::{PATIENCE, cores};

pub(super) const BACKENDS: [BackendChoice; 2] = [BackendChoice::AfXdp, BackendChoice::IoUring];

/// Runs `test` in the gateway's namespace, where the data plane must make its sockets.
pub(super) fn on_border(queues: u32, test: impl FnOnce(&Border) + Send) {
    let border = Border::new(queues).unwrap();
    let inside = || {
        test(&border);
        std::io::Result::Ok(())
    };
    border.gateway.run(inside).unwrap();
}

pub(super) fn settings(backend: BackendChoice) -> Settings {
    Settings::new(backend, cores(1))
}

/// Those of [`Border::REALMS`].
pub(super) fn realms() -> Vec<Realm> {
    let realm = |side: usize| Realm {
        name: ["access", "core"][side].into(),
        interface: Border::INTERFACES[side][0].into(),
        addresses: [false, true].map(|ipv6| Border::address(side, ipv6, 1)).into(),
        ports: 10_000..=30_000,
        vlan: None,
    };
    vec![realm(0), realm(1)]
}

/// Relays all that arrives.
pub(super) fn rule(from: Pinhole, to: SocketAddr) -> FlowRule {
    FlowRule {
        source: EndpointFilter::ANY,
        options: None,
        gate_open: true,
        policer: Default::default(),
        target: Some(Target { from, to, marking: Marking::Copy, priority: None }),
        state: Default::default(),
    }
}

/// A call between the two sides. Each array is by side.
pub(super) struct Call {
    pub(super) pinholes: [Pinhole; 2],
    pub(super) phones: [Phone; 2],
}

impl Call {
    pub(super) fn new(border: &Border, ipv6: bool, port: u16) -> Self {
        let pinhole =
            |side| Pinhole { realm: side as u16, address: Border::address(side, ipv6, 1), port };
        let phone = |side: usize| {
            border.sides[side].run(|| Phone::new(Border::address(side, ipv6, 2), 0)).unwrap()
        };
        Self { pinholes: [0, 1].map(pinhole), phones: [0, 1].map(phone) }
    }

    pub(super) fn install(&self, plane: &mut Dataplane) {
        self.pinholes.iter().for_each(|&pinhole| plane.open(pinhole).unwrap());
        for (side, other) in [(0, 1), (1, 0)] {
            let rule = rule(self.pinholes[other], self.phones[other].address);
            plane.install(self.pinholes[side], rule);
        }
    }

    pub(super) fn send(&self, side: usize, payload: &[u8]) {
        self.phones[side].send(self.pinholes[side].socket_address(), payload).unwrap();
    }

    /// Checks that one packet from `side` arrives, and that nothing arrives before it.
    pub(super) fn assert_relays(&self, side: usize) {
        self.send(side, b"media");
        let heard = hear(&self.phones[1 - side]);
        let from = self.pinholes[1 - side].socket_address();
        assert_eq!((heard.from, &heard.payload[..]), (from, &b"media"[..]));
    }
}

/// Does for a data plane what the gateway's control loop does.
pub(super) struct Control {
    pub(super) plane: Dataplane,
    pub(super) events: Vec<PlaneEvent>,
}

impl Control {
    pub(super) fn new(plane: Dataplane) -> Self {
        Self { plane, events: Vec::new() }
    }

    /// Returns whether the data plane has more to do at once.
    pub(super) fn turn(&mut self) -> bool {
        let notifier = PollFd::new(self.plane.change_notifier().unwrap(), PollFlags::POLLIN);
        let has_changes = poll(&mut [notifier], 0u8).unwrap() > 0;
        if has_changes {
            self.events.extend(self.plane.handle_changes());
        }
        self.events.extend(self.plane.take_events());
        let now = Instant::now();
        self.plane.maintain(now) <= now || has_changes
    }

    pub(super) fn until(&mut self, what: &str, mut is_done: impl FnMut(&mut Self) -> bool) {
        let deadline = Instant::now() + PATIENCE;
        while !is_done(self) {
            assert!(Instant::now() < deadline, "gave up waiting for {what}");
            if !self.turn() {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }

    /// Until every change so far has been read, and the rules have followed it.
    pub(super) fn settle(&mut self) {
        self.until("the data plane to be idle", |control| !control.turn());
    }

    /// Until the call has media in both directions. No packet is left on the way.
    pub(super) fn connect(&mut self, call: &Call) {
        for side in [0, 1] {
            let listener = &call.phones[1 - side];
            self.until("media", |_| {
                // The sender has no route while its link is being made again.
                let _ = call.phones[side].send(call.pinholes[side].socket_address(), b"hello");
                listener.hear(Duration::from_millis(5)).unwrap().is_some()
            });
            call.send(side, b"ready");
            while hear(listener).payload != b"ready" {}
        }
    }
}

pub(super) fn processor_time(clock: ClockId) -> Duration {
    clock_gettime(clock).try_into().unwrap()
}

/// Makes a side send to the gateway's MAC whether or not the gateway answers for `address`.
pub(super) fn pin_neighbour(border: &Border, side: usize, address: IpAddr) {
    let mac = Border::mac(side, 1).map(|byte| format!("{byte:02x}")).join(":");
    let far = Border::INTERFACES[side][1];
    border.sides[side]
        .command(&format!("ip neigh replace {address} dev {far} lladdr {mac} nud permanent"))
        .unwrap();
}

/// Fills the data plane's netlink socket, so that the announcements that follow are lost.
pub(super) fn overflow_announcements(border: &Border) {
    let batch = tempfile::NamedTempFile::new().unwrap();
    let change = "route add blackhole 203.0.113.0/24\nroute del blackhole 203.0.113.0/24\n";
    std::fs::write(&batch, change.repeat(15_000)).unwrap();
    border.gateway.command(&format!("ip -batch {}", batch.path().display())).unwrap();
    let sockets = std::fs::read_to_string("/proc/thread-self/net/netlink").unwrap();
    let mut drops = sockets.lines().skip(1).filter_map(|line| line.split_whitespace().nth(8));
    assert!(drops.any(|drops| drops != "0"), "{sockets}");
}
