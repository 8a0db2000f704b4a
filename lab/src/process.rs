//! Starts a `tidegate run` or `tidegate controller` process with a given configuration, reads its
//! log and its counters, and ends it when it is dropped.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

/// Polls until `condition` gives a value, for at most 30 s.
pub fn wait_for<T>(what: &str, mut condition: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let deadline = Instant::now() + Duration::from_secs(30);
    while Instant::now() < deadline {
        if let Some(value) = condition()? {
            return Ok(value);
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    bail!("gave up waiting for {what}")
}

/// A child process that is killed when this is dropped.
pub struct Owned(pub Child);

impl Drop for Owned {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

pub struct Process {
    child: Owned,
    /// Holds its configuration and its log.
    directory: TempDir,
}

impl Process {
    /// Starts the process, in the calling thread's namespace.
    pub fn start(binary: &Path, config: &str) -> Result<Self> {
        Self::start_with(binary, config, &[])
    }

    pub fn start_with(binary: &Path, config: &str, arguments: &[&str]) -> Result<Self> {
        let command = if config.contains("gateways =") { "controller" } else { "run" };
        let directory = tempfile::tempdir()?;
        fs::write(directory.path().join("tidegate.toml"), config)?;
        let child = Command::new(binary)
            .args([command, "--log", "debug", "--config", "tidegate.toml"])
            .args(arguments)
            .current_dir(&directory)
            .stdin(Stdio::null())
            .stderr(File::create(directory.path().join("log"))?)
            .spawn();
        Ok(Self {
            child: Owned(child.with_context(|| format!("cannot run {}", binary.display()))?),
            directory,
        })
    }

    pub fn id(&self) -> u32 {
        self.child.0.id()
    }

    pub fn config_file(&self) -> std::path::PathBuf {
        self.directory.path().join("tidegate.toml")
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("log")).unwrap_or_default()
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.id() as i32), signal)?)
    }

    /// Waits for the `nth` whole line that holds `text`, counted from 0.
    pub fn wait_for_log(&mut self, text: &str, nth: usize) -> Result<String> {
        wait_for(text, || {
            let ended = self.child.0.try_wait()?;
            let log = self.log();
            match log
                .split_inclusive('\n')
                .filter(|line| line.contains(text) && line.ends_with('\n'))
                .nth(nth)
            {
                None if ended.is_some() => bail!("the gateway ended:\n{log}"),
                line => Ok(line.map(Into::into)),
            }
        })
    }

    pub fn counters(&mut self) -> Result<BTreeMap<String, u64>> {
        let reports = self.log().matches("counters:").count();
        self.signal(Signal::SIGUSR1)?;
        let line = self.wait_for_log("counters:", reports)?;
        let pairs = line.split_whitespace().filter_map(|pair| pair.split_once('='));
        pairs.map(|(name, value)| Ok((name.into(), value.parse()?))).collect()
    }

    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for("the gateway to end", || Ok(self.child.0.try_wait()?))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The gateway's log:\n{}", self.log());
        }
    }
}
