//! `tidegate relay`: starts a gateway and its controller in one process, and runs both in the
//! gateway's loop. Its log options are among rtpengine's, so unlike the others it starts the log
//! itself.

use std::sync::Arc;

use anyhow::Result;
use rustix::thread::CapabilitySet;
use tidegate_config::relay::{CommandLine, RelayConfig};
use tidegate_dataplane::BackendChoice;
use tidegate_process::signals::Signals;
use tidegate_process::text::printable_lines;
use tidegate_process::{log, privileges};

use super::gateway::{check_store, start_gateway};
use super::pid_file::PidFile;
use crate::controller::{ControllerLoop, NgPorts};
use crate::gateway::Management;
use crate::handover::Takeover;

/// Whatever the log's level, no option is passed over in silence.
fn log_warnings(warnings: &[String]) {
    for warning in warnings {
        tracing::warn!(target: log::ALWAYS, "{}", printable_lines(warning));
    }
}

pub(super) fn run(command_line: CommandLine) -> Result<()> {
    let signals = Signals::from_process()?;
    let RelayConfig { gateway: config, controller, log, pidfile, control_tos, facts, warnings } =
        RelayConfig::load(&command_line)?;
    log::start(log);
    for fact in &facts {
        tracing::info!("{}", printable_lines(fact));
    }
    log_warnings(&warnings);
    privileges::become_user(None)?;
    check_store(&config)?;
    let mut pidfile = pidfile.as_deref().map(PidFile::open).transpose()?;
    let takes_over = command_line.has("take-over");
    let mut takeover = takes_over.then(|| Takeover::begin(&config)).transpose()?;
    let mut inherited_fds = takeover.as_mut().map(|takeover| &mut takeover.fds);
    let ng = NgPorts::open(&controller.ng, "--listen-ng", inherited_fds.as_deref_mut())?;
    ng.set_tos(control_tos)?;
    let mut management = Management::open(config.clone(), None, inherited_fds)?;
    let reload = move || {
        let new = RelayConfig::load(&command_line)?;
        log_warnings(&new.warnings);
        Ok(new.controller)
    };
    let controller = ControllerLoop::in_relay(controller, ng, Arc::new(reload))?;
    let mut relay = start_gateway(&config, takeover, &signals)?;
    relay.add_controller(controller, signals.waker());
    if let Some(pidfile) = &mut pidfile {
        pidfile.write();
    }
    let is_on_xdp = config.dataplane.backend == BackendChoice::AfXdp;
    privileges::keep(if is_on_xdp { privileges::RUNNING } else { CapabilitySet::empty() })?;
    management.serve(signals.waker())?;
    relay.run(&signals, &mut management)
}
