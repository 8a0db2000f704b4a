//! `tidegate controller`: opens the controller's ports, gives up every privilege, and runs its loop.
//!
//! A controller keeps nothing on disk and learns its sessions from the gateways, so it has no store
//! to open and no predecessor to ask.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use rustix::thread::CapabilitySet;
use tidegate_admin::api::ProcessKind;
use tidegate_admin::server::AdminListeners;
use tidegate_config::ControllerConfig;
use tidegate_process::signals::Signals;
use tidegate_process::{Identity, privileges};

use crate::controller::ControllerLoop;

pub(super) fn run(path: &Path) -> Result<()> {
    let signals = Signals::from_process()?;
    let config = ControllerConfig::load(path)?;
    privileges::become_user(config.user.as_ref())?;
    let (identity, admin) = (Identity::H248(config.listen), config.admin.clone());
    let mut controller = ControllerLoop::start(config)?;
    let mut listeners = AdminListeners::open(identity, admin.listen, None)?;
    privileges::keep(CapabilitySet::empty())?;
    listeners.serve(ProcessKind::Controller, signals.waker(), admin.token)?;
    let path = path.to_owned();
    controller.manage(listeners, Arc::new(move || ControllerConfig::load(&path)));
    controller.run(&signals)
}
