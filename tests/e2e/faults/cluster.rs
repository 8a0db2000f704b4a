//! Two hosts with the shipped configurations, between three switches.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use tempfile::TempDir;
use tidegate_lab::{Namespace, Owned, Process, wait_for};

use crate::support::node::http;
use crate::support::{binary, cores, project};

/// Each host's interfaces, with their networks.
const NETWORKS: [(&str, [u8; 3]); 3] =
    [("g0", [192, 0, 2]), ("g1", [198, 51, 100]), ("m0", [203, 0, 113])];

/// keepalived's second process ends only if the first is asked to.
struct Keepalived(Owned);

impl Drop for Keepalived {
    fn drop(&mut self) {
        let _ = nix::sys::signal::kill(
            nix::unistd::Pid::from_raw(self.0.0.id() as i32),
            nix::sys::signal::SIGTERM,
        );
        let _ = self.0.0.wait();
    }
}

struct Host {
    gateway: Option<Process>,
    keepalived: Option<Keepalived>,
    namespace: Namespace,
    files: TempDir,
}

pub(super) struct Cluster {
    hosts: [Host; 2],
    active: usize,
    redis: Option<Owned>,
    switches: Namespace,
    pub(super) sides: [Namespace; 2],
    /// It has the controller and Redis.
    pub(super) management: Namespace,
}

impl Host {
    fn start_gateway(&self, arguments: &[&str]) -> Process {
        let config = fs::read_to_string(project("packaging/pair.toml"))
            .unwrap()
            .replace("/var/lib/tidegate", &format!("{}/state", self.files.path().display()))
            .replace("\"tidegate\"", "\"nobody\"")
            .replace(
                "cores = [1]",
                &format!("backend = \"af-xdp\"\nidle = \"sleep\"\ncores = {:?}", cores(1)),
            );
        let config = config + "[timers]\nretry_delay = \"200 ms\"\n";
        self.namespace.run(|| Process::start_with(binary(), &config, arguments)).unwrap()
    }

    fn boot(&mut self) {
        self.gateway = Some(self.start_gateway(&[]));
        let mut command = Command::new("keepalived");
        command
            .args(["--dont-fork", "--vrrp", "--no-syslog", "--use-file"])
            .arg(project("packaging/keepalived.conf"));
        command
            .arg("--pid")
            .arg(self.files.path().join("parent"))
            .arg("--vrrp_pid")
            .arg(self.files.path().join("child"));
        self.keepalived = Some(Keepalived(Owned(
            self.namespace.run(|| command.stderr(Stdio::null()).spawn()).unwrap(),
        )));
    }

    /// What /healthz says.
    fn health(&self) -> String {
        self.namespace
            .run(|| http(([127, 0, 0, 1], 9944).into(), "GET /healthz", None))
            .map_or(String::new(), |(_, body)| body.trim().into())
    }

    fn becomes(&self, health: &str) {
        let reached = wait_for(health, || Ok(self.health().starts_with(health).then_some(())));
        assert!(reached.is_ok(), "not {health}, but {}", self.health());
    }
}

impl Cluster {
    pub(super) fn new() -> Self {
        let namespace = || Namespace::new().unwrap();
        let host = |()| {
            let files = tempfile::tempdir().unwrap();
            fs::set_permissions(&files, fs::Permissions::from_mode(0o755)).unwrap();
            Host { gateway: None, keepalived: None, namespace: namespace(), files }
        };
        let mut cluster = Self {
            hosts: [(); 2].map(host),
            active: 0,
            redis: None,
            switches: namespace(),
            sides: [namespace(), namespace()],
            management: namespace(),
        };
        let Self { hosts, switches, sides, management, .. } = &cluster;
        for ((interface, [a, b, c]), far) in
            NETWORKS.into_iter().zip([&sides[0], &sides[1], management])
        {
            switches.command(&format!("ip link add {interface} up type bridge")).unwrap();
            for (member, number) in [(far, 2), (&hosts[0].namespace, 10), (&hosts[1].namespace, 11)]
            {
                let port = format!("{interface}-{number}");
                member
                    .veth(
                        (interface, [2, 0, 0, 0, a, number]),
                        switches,
                        (&port, [2, 0, 0, 1, a, number]),
                        1,
                    )
                    .unwrap();
                switches.command(&format!("ip link set {port} master {interface}")).unwrap();
                member.add_address(interface, [a, b, c, number].into(), 24).unwrap();
            }
        }
        cluster.start_redis();
        cluster.hosts[0].boot();
        cluster.hosts[0].becomes("active");
        cluster
    }

    fn start_redis(&mut self) {
        let mut command = Command::new("redis-server");
        command
            .arg(project("packaging/redis.conf"))
            .stdout(Stdio::null())
            .current_dir(&self.hosts[0].files);
        self.redis = Some(Owned(self.management.run(|| command.spawn()).unwrap()));
    }

    pub(super) fn start_standby(&mut self) {
        self.hosts[1 - self.active].boot();
        self.settle();
    }

    /// Until one is active and protected, and the other follows it.
    pub(super) fn settle(&mut self) {
        let mut agreed = 0;
        let settled = wait_for("the pair", || {
            let active =
                match self.hosts.each_ref().map(Host::health).each_ref().map(String::as_str) {
                    ["active", "standby"] => Some(0),
                    ["standby", "active"] => Some(1),
                    _ => None,
                };
            agreed = if active == Some(self.active) { agreed + 1 } else { 0 };
            self.active = active.unwrap_or(self.active);
            // An election that a fault has begun takes this long.
            std::thread::sleep(Duration::from_millis(50));
            Ok((agreed == 12).then_some(()))
        });
        assert!(settled.is_ok(), "{:?}", self.hosts.each_ref().map(Host::health));
    }

    fn set_links(&self, host: usize, interfaces: &[&str], state: &str) {
        for interface in interfaces {
            self.switches
                .command(&format!("ip link set {interface}-{} {state}", 10 + host))
                .unwrap();
        }
    }

    pub(super) fn kill_and_restart(&mut self) {
        let host = &mut self.hosts[self.active];
        host.gateway = None;
        host.gateway = Some(host.start_gateway(&[]));
    }

    pub(super) fn upgrade(&mut self) {
        let host = &mut self.hosts[self.active];
        let mut new = host.start_gateway(&["--take-over"]);
        new.wait_for_log("has taken over", 0).unwrap();
        assert!(host.gateway.replace(new).unwrap().wait().unwrap().success());
    }

    /// `meanwhile` runs before the old host comes back.
    pub(super) fn fail_over(&mut self, dies: bool, meanwhile: impl FnOnce()) {
        let (old, all) = (self.active, ["m0", "g0", "g1"]);
        self.hosts[old].gateway.take_if(|_| dies);
        self.set_links(old, &all, "down");
        self.hosts[old].keepalived.take_if(|_| dies);
        self.hosts[1 - old].becomes("active");
        meanwhile();
        self.set_links(old, &all, "up");
        dies.then(|| self.hosts[old].boot());
    }

    pub(super) fn lose_redis(&mut self, meanwhile: impl FnOnce()) {
        self.redis = None;
        self.hosts[self.active].becomes("Redis does not have the state");
        meanwhile();
        self.start_redis();
    }

    pub(super) fn flap(&mut self, length: Duration) {
        self.set_links(self.active, &["g0"], "down");
        std::thread::sleep(length);
        self.set_links(self.active, &["g0"], "up");
    }
}
