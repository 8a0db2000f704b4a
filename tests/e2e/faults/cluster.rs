//! Two hosts with the shipped configurations, between three switches.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use tempfile::TempDir;
use tidegate_lab::{Namespace, Owned, Process, wait_for};

use crate::support::node::http;
use crate::support::{binary, cores, project};

/// Each host's interfaces, with their networks.
const NETWORKS: [(&str, [u8; 3]); 3] =
    [("g0", [192, 0, 2]), ("g1", [198, 51, 100]), ("m0", [203, 0, 113])];

/// keepalived's second process ends only if the first is asked to.
pub(super) struct Keepalived(Owned);

impl Drop for Keepalived {
    fn drop(&mut self) {
        let _ = nix::sys::signal::kill(
            nix::unistd::Pid::from_raw(self.0.0.id() as i32),
            nix::sys::signal::SIGTERM,
        );
        let _ = self.0.0.wait();
    }
}

/// A directory that is a small disk of its own, so that it can be filled.
pub(super) struct Disk(TempDir);

impl Disk {
    fn new(bytes: usize) -> Self {
        let (directory, options) = (tempfile::tempdir().unwrap(), format!("size={bytes},mode=755"));
        mount(Some("tmpfs"), directory.path(), Some("tmpfs"), MsFlags::empty(), Some(&*options))
            .unwrap();
        Self(directory)
    }

    pub(super) fn path(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = umount2(self.path(), MntFlags::MNT_DETACH);
    }
}

pub(super) struct Host {
    pub(super) gateway: Option<Process>,
    pub(super) keepalived: Option<Keepalived>,
    namespace: Namespace,
    pub(super) files: Disk,
    /// How many addresses each realm has beyond the shipped one. They are host 101 and up.
    more_addresses: u8,
}

pub(super) struct Cluster {
    pub(super) hosts: [Host; 2],
    pub(super) active: usize,
    pub(super) redis: Option<Owned>,
    pub(super) switches: Namespace,
    pub(super) sides: [Arc<Namespace>; 2],
    /// It has the controller and Redis.
    pub(super) management: Arc<Namespace>,
}

impl Host {
    /// One of the shipped files, with each realm's address as `pattern` has it followed by the others.
    fn shipped(&self, name: &str, pattern: impl Fn(&str, &str) -> String, joint: &str) -> String {
        let mut text = fs::read_to_string(project(name)).unwrap();
        for (interface, [a, b, c]) in &NETWORKS[..2] {
            let hosts = [1].into_iter().chain(101..101 + self.more_addresses);
            let all = Vec::from_iter(
                hosts.map(|host| pattern(&format!("{a}.{b}.{c}.{host}"), interface)),
            );
            text = text.replace(&all[0], &all.join(joint));
        }
        text
    }

    /// `tables` are added to its configuration.
    pub(super) fn start_gateway(&self, arguments: &[&str], tables: &str) -> Process {
        let config = self
            .shipped("packaging/pair.toml", |address, _| format!("\"{address}\""), ", ")
            .replace("/var/lib/tidegate", &format!("{}/state", self.files.path().display()))
            .replace("\"tidegate\"", "\"nobody\"")
            .replace(
                "cores = [1]",
                &format!("backend = \"af-xdp\"\nidle = \"sleep\"\ncores = {:?}", cores(1)),
            );
        let config = config + "[timers]\nretry_delay = \"200 ms\"\n" + tables;
        self.namespace.run(|| Process::start_with(binary(), &config, arguments)).unwrap()
    }

    pub(super) fn boot(&mut self) {
        self.gateway = Some(self.start_gateway(&[], ""));
        let (path, line) =
            (self.files.path().join("keepalived.conf"), |address: &str, interface: &str| {
                format!("{address}/32 dev {interface}")
            });
        fs::write(&path, self.shipped("packaging/keepalived.conf", line, "\n")).unwrap();
        let mut command = Command::new("keepalived");
        command.args(["--dont-fork", "--vrrp", "--no-syslog", "--use-file"]).arg(path);
        command
            .arg("--pid")
            .arg(self.files.path().join("parent"))
            .arg("--vrrp_pid")
            .arg(self.files.path().join("child"));
        self.keepalived = Some(Keepalived(Owned(
            self.namespace.run(|| command.stderr(Stdio::null()).spawn()).unwrap(),
        )));
    }

    fn get(&self, path: &str) -> Option<String> {
        let asked = || http(([127, 0, 0, 1], 9944).into(), &format!("GET {path}"), None);
        self.namespace.run(asked).ok().map(|(_, body)| body.trim().into())
    }

    /// What /healthz says.
    pub(super) fn health(&self) -> String {
        self.get("/healthz").unwrap_or_default()
    }

    pub(super) fn becomes(&self, health: &str) {
        let reached = wait_for(health, || Ok(self.health().starts_with(health).then_some(())));
        assert!(reached.is_ok(), "not {health}, but {}", self.health());
    }
}

impl Cluster {
    /// It has room for so many `calls`, and for some thousands more.
    pub(super) fn new(calls: usize) -> Self {
        let namespace = || Namespace::new().unwrap();
        let host = |()| Host {
            gateway: None,
            keepalived: None,
            namespace: namespace(),
            files: Disk::new((64 << 20) + calls * (8 << 10)),
            more_addresses: (calls / 8000) as u8,
        };
        let mut cluster = Self {
            hosts: [(); 2].map(host),
            active: 0,
            redis: None,
            switches: namespace(),
            sides: [namespace().into(), namespace().into()],
            management: namespace().into(),
        };
        let Self { hosts, switches, sides, management, .. } = &cluster;
        for ((interface, [a, b, c]), far) in
            NETWORKS.into_iter().zip([&*sides[0], &*sides[1], &**management])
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

    pub(super) fn start_redis(&mut self) {
        let mut command = Command::new("redis-server");
        command
            .arg(project("packaging/redis.conf"))
            .stdout(Stdio::null())
            .current_dir(self.hosts[0].files.path());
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

    pub(super) fn active_namespace(&self) -> &Namespace {
        &self.hosts[self.active].namespace
    }

    /// One of the active gateway's.
    pub(super) fn counter(&self, name: &str) -> Option<u64> {
        let status = self.hosts[self.active].get("/status")?;
        serde_json::from_str::<serde_json::Value>(&status).ok()?["counters"][name].as_u64()
    }
}
