//! Debian's Kamailio as a process.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;
use tidegate_lab::{Namespace, wait_for};

/// It is stopped when this is dropped.
pub(crate) struct Kamailio {
    child: Child,
    /// Holds its log and its control sockets.
    directory: TempDir,
}

impl Kamailio {
    /// Returns when it has bound port 5060, where requests wait until its workers have started.
    pub(crate) fn start(namespace: &Namespace, config: &Path, options: &[&str]) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let log = File::create(directory.path().join("log")).unwrap();
        let mut command = Command::new("/usr/sbin/kamailio");
        command.arg("-f").arg(config).args(["-DD", "-E", "-m", "128"]).args(options);
        command.arg("-Y").arg(directory.path()).arg("-w").arg(directory.path());
        command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        let mut kamailio = Self { child: namespace.run(|| command.spawn()).unwrap(), directory };
        let listens = || {
            assert!(kamailio.child.try_wait()?.is_none(), "Kamailio has ended");
            Ok(namespace.command("ss -Hlun")?.contains(":5060 ").then_some(()))
        };
        wait_for("Kamailio's port", listens).unwrap();
        kamailio
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("log")).unwrap_or_default()
    }
}

impl Drop for Kamailio {
    fn drop(&mut self) {
        // SIGKILL would leave its workers running.
        if let Ok(None) = self.child.try_wait() {
            let _ = kill(Pid::from_raw(self.child.id() as i32), Signal::SIGTERM);
            let _ = self.child.wait();
        }
        if std::thread::panicking() {
            eprintln!("Kamailio's log:\n{}", self.log());
        }
    }
}
