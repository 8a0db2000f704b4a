//! What goes wrong with the pair, its hosts and its network.

use std::fs::{self, File};
use std::io::Write;
use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::sys::{ptrace, wait};
use nix::unistd::Pid;
use tidegate_lab::{Process, wait_for};

use super::cluster::Cluster;
use super::{Fault, Stream};

const ALL_LINKS: [&str; 3] = ["m0", "g0", "g1"];

impl Cluster {
    /// Returns when the fault is over. The long ones last for `long`.
    pub(super) fn inflict(&mut self, fault: Fault, long: Duration, stream: &Stream) {
        let active = self.active;
        match fault {
            Fault::Kill => self.kill_and_restart(|| ()),
            Fault::Upgrade => {
                let new = self.hosts[active].start_gateway(&["--take-over"], "");
                self.finish_upgrade(new);
            }
            Fault::SlowUpgrade | Fault::SuccessorHangs => {
                self.hold_up_upgrade(long, fault == Fault::SlowUpgrade)
            }
            Fault::HostDies | Fault::HostCutOff => self.fail_over(fault == Fault::HostDies, stream),
            Fault::ActivePartitioned => self.partition(active, stream),
            Fault::StandbyPartitioned => self.partition(1 - active, stream),
            Fault::RedisLost => {
                self.redis = None;
                self.hosts[active].becomes("Redis does not have the state");
                sleep(Duration::from_millis(200));
                self.start_redis();
            }
            Fault::LinkFlaps => {
                self.set_links(active, &["g0"], "down");
                sleep(Duration::from_millis(100));
                self.set_links(active, &["g0"], "up");
            }
            Fault::BothLoseCarrier => {
                (0..2).for_each(|host| self.set_links(host, &["g0"], "down"));
                sleep(long);
                (0..2).for_each(|host| self.set_links(host, &["g0"], "up"));
            }
            Fault::GatewayPaused => {
                self.gateway().signal(Signal::SIGSTOP).unwrap();
                sleep(long);
                self.gateway().signal(Signal::SIGCONT).unwrap();
            }
            Fault::H248Blocked => {
                for command in [
                    "nft add table inet cut",
                    "nft add chain inet cut in { type filter hook input priority 0 ; }",
                    "nft add rule inet cut in udp dport 2945 drop",
                ] {
                    self.management.command(command).unwrap();
                }
                sleep(long);
                self.management.command("nft delete table inet cut").unwrap();
            }
            Fault::SlowDisk => self.stop_store_thread(long),
            _ => panic!("{fault:?} needs a controller"),
        }
    }

    fn gateway(&self) -> &Process {
        self.hosts[self.active].gateway.as_ref().unwrap()
    }

    /// `change` is what `ip link set` does to the switch's ports.
    fn set_links(&self, host: usize, interfaces: &[&str], change: &str) {
        for interface in interfaces {
            let change = change.replace("SWITCH", interface);
            self.switches
                .command(&format!("ip link set {interface}-{} {change}", 10 + host))
                .unwrap();
        }
    }

    pub(super) fn kill_and_restart(&mut self, meanwhile: impl FnOnce()) {
        let host = &mut self.hosts[self.active];
        host.gateway = None;
        meanwhile();
        host.gateway = Some(host.start_gateway(&[], ""));
    }

    fn finish_upgrade(&mut self, mut new: Process) {
        new.wait_for_log("has taken over", 0).unwrap();
        let mut old = self.hosts[self.active].gateway.replace(new).unwrap();
        assert!(old.wait().unwrap().success());
    }

    /// The successor opens its usage file after it has been given the sockets. That is a pipe here,
    /// so it hangs until the pipe has a reader.
    fn hold_up_upgrade(&mut self, length: Duration, goes_on: bool) {
        let host = &mut self.hosts[self.active];
        let [usage, pipe] =
            ["usage", "pipe"].map(|name| host.files.path().join("state").join(name));
        let _ = [&usage, &pipe].map(fs::remove_file);
        let mode = nix::sys::stat::Mode::from_bits_truncate(0o666);
        nix::unistd::mkfifo(&pipe, mode).unwrap();
        fs::set_permissions(&pipe, std::os::unix::fs::PermissionsExt::from_mode(0o666)).unwrap();
        fs::hard_link(&pipe, &usage).unwrap();
        let handovers = host.gateway.as_ref().unwrap().log().matches("handing over").count();
        let new = host.start_gateway(&["--take-over"], &format!("[usage]\npath = {usage:?}\n"));
        host.gateway.as_mut().unwrap().wait_for_log("handing over", handovers).unwrap();
        sleep(length);
        assert_eq!(host.health(), "active");
        fs::remove_file(&usage).unwrap();
        if goes_on {
            let _reader = File::open(&pipe).unwrap();
            self.finish_upgrade(new);
        } else {
            drop(new);
            let old = host.gateway.as_mut().unwrap();
            old.wait_for_log("carrying on", handovers).unwrap();
        }
    }

    fn fail_over(&mut self, dies: bool, stream: &Stream) {
        let old = self.active;
        self.hosts[old].gateway.take_if(|_| dies);
        self.set_links(old, &ALL_LINKS, "down");
        self.hosts[old].keepalived.take_if(|_| dies);
        self.hosts[1 - old].becomes("active");
        stream.flows();
        self.set_links(old, &ALL_LINKS, "up");
        dies.then(|| self.hosts[old].boot());
    }

    /// Both hosts have the addresses until it heals.
    fn partition(&mut self, host: usize, stream: &Stream) {
        self.set_links(host, &ALL_LINKS, "nomaster");
        self.hosts[1 - host].becomes("active");
        self.hosts[host].becomes("Redis does not have the state");
        sleep(Duration::from_secs(2));
        stream.flows();
        stream.take_longest_silence();
        self.set_links(host, &["g0", "g1", "m0"], "master SWITCH");
        // The host that gives way relays for two more seconds, which could hide a silence.
        sleep(Duration::from_secs(3));
    }

    /// As if one fsync took so long.
    fn stop_store_thread(&self, length: Duration) {
        let threads = fs::read_dir(format!("/proc/{}/task", self.gateway().id())).unwrap();
        let mut threads = threads.map(|thread| thread.unwrap());
        let store = threads.find(|one| {
            fs::read_to_string(one.path().join("comm")).is_ok_and(|name| name == "store\n")
        });
        let store = Pid::from_raw(store.unwrap().file_name().to_str().unwrap().parse().unwrap());
        ptrace::seize(store, ptrace::Options::empty())
            .and_then(|()| ptrace::interrupt(store))
            .unwrap();
        wait::waitpid(store, Some(wait::WaitPidFlag::__WALL)).unwrap();
        sleep(length);
        self.hosts[self.active].becomes("the store has stalled");
        ptrace::detach(store, None).unwrap();
    }

    /// `grow` is called until the store has run into it.
    pub(super) fn fill_disk(&self, length: Duration, grow: impl Fn() + Sync) {
        let host = &self.hosts[self.active];
        let path = host.files.path().join("ballast");
        let mut ballast = File::create(&path).unwrap();
        while ballast.write_all(&[0; 4096]).is_ok() {}
        let is_full = || host.health().contains("is full");
        std::thread::scope(|scope| {
            let growing = scope.spawn(|| {
                (0..3000).find(|_| {
                    (0..10).for_each(|_| grow());
                    is_full() || !path.exists()
                })
            });
            let filled = wait_for("the disk to fill", || Ok(is_full().then_some(())));
            sleep(length);
            drop(ballast);
            fs::remove_file(&path).unwrap();
            growing.join().unwrap();
            filled.unwrap();
        });
    }
}
