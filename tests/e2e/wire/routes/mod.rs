//! How calls and transit follow the host's routes, and what that costs. The tests compare where
//! frames would go, and send none. Each router has a fixed MAC address that ends in its host number.

mod cost;
mod multipath;
mod random;
mod transit;

use std::net::{IpAddr, SocketAddr};
use std::process::{Command, Output};
use std::time::{Duration, Instant};

use tidegate_dataplane::internal::{Routing, RoutingWork};
use tidegate_dataplane::{BackendChoice, start};
use tidegate_lab::Border;
use tidegate_shared::{MediaPlane, Pinhole};

use super::plane::{Control, on_border, realms, rule, settings};

/// The host numbers of the routers on each side.
const ROUTERS: [u8; 8] = [10, 11, 12, 13, 20, 21, 30, 31];

/// Runs `test` in the namespace of a gateway that knows the MAC addresses of its routers.
fn with_routers(test: impl FnOnce(&Border) + Send) {
    on_border(1, |border| {
        for (side, ipv6) in [(0, false), (0, true), (1, false), (1, true)] {
            let neighbour = |host| {
                let address = Border::address(side, ipv6, host);
                format!("neigh add {address} dev g{side} lladdr 02:00:00:00:00:{host:02x}")
            };
            ip_all(ROUTERS.map(neighbour));
        }
        test(border);
    });
}

/// Runs `ip` commands in the thread's namespace, and goes on after one that fails.
fn try_ip(lines: impl IntoIterator<Item = String>) -> Output {
    let batch = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&batch, String::from_iter(lines.into_iter().map(|line| line + "\n"))).unwrap();
    Command::new("ip").args(["-force", "-batch"]).arg(batch.path()).output().unwrap()
}

fn ip_all(lines: impl IntoIterator<Item = String>) {
    let output = try_ip(lines);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

/// The commands are separated by semicolons.
fn ip(lines: &str) {
    ip_all(lines.split(';').map(String::from));
}

fn sysctl(name: &str, value: &str) {
    std::fs::write(format!("/proc/sys/net/{name}"), value).unwrap();
}

fn start_plane(backend: BackendChoice, has_transit: bool) -> Control {
    let mut settings = settings(backend);
    (settings.sleeps, settings.busy_poll) = (true, false);
    if has_transit {
        settings.transit.interfaces = vec!["g0".into(), "g1".into()];
    }
    let mut control = Control::new(start(&settings, &realms()).unwrap());
    control.settle();
    control
}

/// The pinhole at which the numbered flow arrives.
fn pinhole(flow: usize) -> Pinhole {
    let address = Border::address(0, flow % 2 == 1, 1);
    Pinhole { realm: 0, address, port: (1 + flow / 2).try_into().unwrap() }
}

impl Control {
    /// The flow leaves by the core realm, from `port`.
    fn add_flow(&mut self, flow: usize, port: u16, to: IpAddr) {
        let from = Pinhole { realm: 1, address: Border::address(1, to.is_ipv6(), 1), port };
        self.plane.install(pinhole(flow), rule(from, SocketAddr::new(to, 5004)));
    }

    /// The host number of the router that a flow goes to.
    fn router_of(&self, flow: usize) -> Option<u8> {
        Some(self.plane.way_out(pinhole(flow))?.next_hop?[5])
    }

    fn transit_router_to(&self, to: &str) -> Option<u8> {
        Some(self.plane.transit_way_out(to.parse().unwrap())?.next_hop?[5])
    }

    /// Like `settle`, with the patience that a very large table needs on a busy machine.
    fn catch_up(&mut self) {
        let deadline = Instant::now() + Duration::from_secs(300);
        while self.turn() {
            assert!(Instant::now() < deadline, "the data plane does not come to rest");
        }
    }

    /// Runs `ip` commands, and gives the work that it took to follow them.
    fn follow(&mut self, lines: &str) -> RoutingWork {
        let before = self.plane.routing_work();
        ip(lines);
        self.catch_up();
        let after = self.plane.routing_work();
        RoutingWork {
            lookups: after.lookups - before.lookups,
            rules_checked: after.rules_checked - before.rules_checked,
            transit_routes: after.transit_routes - before.transit_routes,
        }
    }
}
