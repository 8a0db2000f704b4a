//! `tidegate relay` as a process, with a proxy and phones on loopback or in namespaces.

mod beside_rtpengine;
mod calls;
mod container;
mod lifetime;
mod operating;
mod options;
mod platforms;
mod routing;

use std::fs::{self, File};
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tempfile::TempDir;
use tidegate_lab::proxy::{Proxy, answer, description, offer, target, with};
use tidegate_lab::{Owned, Phone, wait_for};

use crate::loopback::own_address;
use crate::support::binary;
use crate::support::rig::talk;

/// A running relay. It is killed when this is dropped.
pub(crate) struct Relay {
    child: Owned,
    /// Its working directory, which holds its log.
    directory: TempDir,
    /// Its first ng port.
    pub(crate) ng: SocketAddr,
}

/// `tidegate relay` with these words, and without the host's own rtpengine.conf.
pub(crate) fn command(options: &str) -> Command {
    let mut command = Command::new(binary());
    command.args(["relay", "--config-file=none"]).args(options.split_whitespace());
    command
}

/// Options for ng on the port `first` of this test process's own loopback address, and for media
/// on 90 ports above it.
pub(crate) fn on_loopback(first: u16) -> String {
    let own = own_address();
    format!("--listen-ng={own}:{first} --port-min={} --port-max={}", first + 10, first + 99)
}

impl Relay {
    /// With one interface, on loopback. It uses the ports from `first` to `first + 99`.
    pub(crate) fn plain(first: u16, more: &str) -> Self {
        Self::start(&format!("{} --interface={} {more}", on_loopback(first), own_address()))
    }

    /// It runs in the calling thread's namespace. Returns when it is ready.
    pub(crate) fn start(options: &str) -> Self {
        Self::spawn(command(options))
    }

    pub(crate) fn spawn(mut command: Command) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let log = directory.path().join("log");
        command.current_dir(&directory).stdin(Stdio::null()).stderr(File::create(&log).unwrap());
        let mut child = Owned(command.spawn().unwrap());
        let ng = wait_for("the relay", || {
            let (ended, log) = (child.0.try_wait()?, fs::read_to_string(&log)?);
            assert!(ended.is_none(), "the relay has ended:\n{log}");
            let ports = log.split_once("the relay is ready ng=").map(|(_, rest)| rest);
            Ok(ports.and_then(|ports| ports.split_once([',', '\n'])?.0.parse().ok()))
        });
        Self { child, directory, ng: ng.unwrap() }
    }

    pub(crate) fn proxy(&self) -> Proxy {
        Proxy::new(self.ng).unwrap()
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.0.id()
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.file("log")).unwrap()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    pub(crate) fn wait(&mut self) -> ExitStatus {
        wait_for("the relay to end", || Ok(self.child.0.try_wait()?)).unwrap()
    }

    /// Runs a command of `tidegate` on it.
    pub(crate) fn ask(&self, line: &str) -> Result<String, String> {
        tidegate(&format!("{line} --relay {}", self.ng))
    }

    pub(crate) fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ask(&format!("{line} --json")).unwrap()).unwrap()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The relay's log:\n{}", self.log());
        }
    }
}

/// Gives standard output, or standard error if it fails.
fn outcome(command: &mut Command) -> Result<String, String> {
    let output = command.output().unwrap();
    match output.status.success() {
        true => Ok(String::from_utf8(output.stdout).unwrap()),
        false => Err(String::from_utf8(output.stderr).unwrap()),
    }
}

fn tidegate(line: &str) -> Result<String, String> {
    outcome(Command::new(binary()).args(line.split_whitespace()))
}

fn phones_at(address: IpAddr) -> [Phone; 2] {
    [(); 2].map(|()| Phone::new(address, 0).unwrap())
}

/// An answered call.
pub(crate) struct Call {
    /// The caller's and the callee's.
    pub(crate) phones: [Phone; 2],
    /// Where each of them sends.
    pub(crate) targets: [SocketAddr; 2],
}

impl Call {
    /// Between two new phones on loopback, in the default interface.
    pub(crate) fn plain(proxy: &mut Proxy, id: &str) -> Self {
        Self::place(proxy, id, phones_at(own_address()), json!({}))
    }

    /// `more` are further keys of the offer, such as its `direction`.
    pub(crate) fn place(proxy: &mut Proxy, id: &str, phones: [Phone; 2], more: Value) -> Self {
        let sdp = phones.each_ref().map(|phone| description(phone.address, ""));
        let offer = with(with(offer(id, &sdp[0]), json!({"direction": []})), more);
        let far = target(&proxy.ask(&offer).unwrap(), 0).unwrap();
        let near = target(&proxy.ask(&answer(id, &sdp[1])).unwrap(), 0).unwrap();
        Self { phones, targets: [near, far] }
    }

    /// Each phone hears the other, from the port to which it sends.
    pub(crate) fn check_media(&self) {
        for side in [0, 1] {
            let heard = talk(&self.phones[side], self.targets[side], &self.phones[1 - side], 3);
            assert_eq!(heard.from, self.targets[1 - side]);
        }
    }
}
