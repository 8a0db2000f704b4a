//! `tidegate relay`: the life of a process that is both a gateway and its controller.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use rustix::thread::CapabilitySet;
use tidegate_dataplane::BackendChoice;

use crate::admin::Operator;
use crate::config::relay::{CommandLine, RelayConfig};
use crate::controller::{ControllerLoop, NgPorts};
use crate::run::{check_store, start_gateway};
use crate::signals::Signals;
use crate::succession::{Predecessor, has_handed_over};
use crate::{log, privileges};

/// It is opened early and written late, so that a relay that fails to start leaves a running
/// one's number in place.
struct PidFile {
    path: PathBuf,
    file: File,
    is_written: bool,
}

impl PidFile {
    fn open(path: &Path) -> Result<Self> {
        let file = File::options().write(true).create(true).truncate(false).open(path);
        let file =
            file.with_context(|| format!("cannot write {}; change --pidfile", path.display()))?;
        Ok(Self { path: path.into(), file, is_written: false })
    }

    /// By now the process has calls, so a failure does not end it.
    fn write(&mut self) {
        let line = format!("{}\n", std::process::id());
        match self.file.set_len(0).and_then(|()| self.file.write_all(line.as_bytes())) {
            Ok(()) => self.is_written = true,
            Err(error) => tracing::error!("cannot write {}: {error}", self.path.display()),
        }
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        let is_own = match self.is_written {
            true => !has_handed_over(),
            false => self.file.metadata().is_ok_and(|file| file.is_file() && file.len() == 0),
        };
        if is_own {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Whatever the log's level, no option is passed over in silence.
fn log_warnings(warnings: &[String]) {
    for warning in warnings {
        tracing::warn!(target: log::ASKED, "{}", crate::cli::printable_lines(warning));
    }
}

pub(crate) fn run(command_line: CommandLine) -> Result<()> {
    let signals = Signals::from_process()?;
    let RelayConfig { gateway: config, controller, log, pidfile, control_tos, facts, warnings } =
        RelayConfig::load(&command_line)?;
    log::start(log);
    facts.iter().for_each(|fact| tracing::info!("{}", crate::cli::printable_lines(fact)));
    log_warnings(&warnings);
    privileges::become_user(None)?;
    check_store(&config)?;
    let mut pidfile = pidfile.as_deref().map(PidFile::open).transpose()?;
    let takes_over = command_line.has("take-over");
    let (predecessor, mut estate) =
        takes_over.then(|| Predecessor::ask(&config)).transpose()?.unzip();
    let ng = NgPorts::open(&controller.ng, "--listen-ng", estate.as_mut())?;
    ng.set_tos(control_tos)?;
    let mut operator = Operator::open(config.clone(), None, estate.as_mut())?;
    let reload = move || {
        let new = RelayConfig::load(&command_line)?;
        log_warnings(&new.warnings);
        Ok(new.controller)
    };
    let controller = ControllerLoop::in_relay(controller, ng, Arc::new(reload))?;
    let mut relay = start_gateway(&config, predecessor.zip(estate), &signals)?;
    relay.add_controller(controller, signals.waker());
    if let Some(pidfile) = &mut pidfile {
        pidfile.write();
    }
    let is_on_xdp = config.dataplane.backend == BackendChoice::AfXdp;
    privileges::keep(if is_on_xdp { privileges::RUNNING } else { CapabilitySet::empty() })?;
    operator.serve(signals.waker())?;
    relay.run(&signals, &mut operator)
}
