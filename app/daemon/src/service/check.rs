//! `tidegate check`: finds out whether a configuration can run on this host, and prints the result.
//!
//! It makes the same checks and opens the same ports as a start does, and closes them again. It
//! starts no worker and writes no file. If the process is running already, the ports that are taken
//! are its own, so they are not tried.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rustix::fs::{Access, access};
use tidegate_admin::local::LocalProcess;
use tidegate_admin::server::AdminListeners;
use tidegate_config::relay::{CommandLine, RelayConfig};
use tidegate_config::{ConfigText, ControllerConfig, GatewayConfig, identity_of, users_of};
use tidegate_process::text::printable_lines;
use tidegate_process::{Identity, udp};

use crate::controller::{ControllerLoop, NgPorts};
use crate::rsvp_sockets::{RsvpSockets, RsvpSummary};

/// What a check has found, short of an error.
#[derive(Default)]
struct Findings {
    facts: Vec<String>,
    warnings: Vec<String>,
}

impl Findings {
    /// Adds what the data plane finds out about the host's interfaces and cores.
    fn survey(&mut self, config: &GatewayConfig, is_running: bool) -> Result<()> {
        let survey = tidegate_dataplane::internal::survey_all(
            &config.dataplane,
            &config.gateway.realms,
            is_running,
        )?;
        self.facts.extend(survey.facts);
        self.warnings.extend(survey.warnings.iter().map(ToString::to_string));
        Ok(())
    }

    fn print(self) -> Result<()> {
        let verdict = match self.warnings.is_empty() {
            true => "ok: the configuration and this host are ready",
            false => "ok: it can run, and will do better once the warnings are mended",
        };
        let warnings = self.warnings.iter().map(|warning| format!("warning: {warning}"));
        let lines = Vec::from_iter(self.facts.into_iter().chain(warnings).chain([verdict.into()]));
        Ok(writeln!(io::stdout(), "{}", printable_lines(&lines.join("\n")))?)
    }
}

/// Fails unless the file that `setting` names, if it names one, can be written or made.
fn check_writable(path: Option<&Path>, setting: &str) -> Result<()> {
    let Some(path) = path else { return Ok(()) };
    let directory = Path::new(".").join(path.parent().unwrap_or(path)).join(".");
    access(if path.exists() { path } else { &directory }, Access::WRITE_OK)
        .with_context(|| format!("cannot write to {}; change {setting}", path.display()))
}

fn check_store(config: &GatewayConfig) -> Result<()> {
    if let Some(state) = &config.state
        && let Some(error) = state.write_error(config.user.as_ref())?
    {
        return Err(error.into());
    }
    Ok(())
}

fn check_gateway(mut config: GatewayConfig, is_running: bool) -> Result<Findings> {
    check_writable(config.usage.as_deref(), "usage.path")?;
    check_store(&config)?;
    let mut findings = Findings::default();
    findings.survey(&config, is_running)?;
    if !is_running {
        udp::listen(config.listen, "H.248", "h248.listen")?;
        AdminListeners::open(config.identity, config.admin.listen, None)?;
    }
    for realm in &config.gateway.realms {
        let pairs = realm.pairs().count() * realm.addresses.len();
        findings
            .facts
            .push(format!("realm {}: {pairs} port pairs on {}", realm.name, realm.interface));
    }
    match RsvpSockets::open(&mut config).1 {
        RsvpSummary::AsConfigured(fact) => findings.facts.push(fact),
        RsvpSummary::TurnedOff(warning) => findings.warnings.push(warning),
    }
    if is_running {
        findings.facts.push("a gateway with this h248.listen is running".into());
    }
    Ok(findings)
}

fn check_controller(mut config: ControllerConfig, is_running: bool) -> Result<Findings> {
    check_writable(config.usage.as_deref(), "usage.path")?;
    let mut facts = vec![format!(
        "controller: {} gateway(s), {} service(s), {} link(s), {} subscriber(s)",
        config.controller.gateways.len(),
        config.controller.policy.services.len(),
        config.controller.policy.links.len(),
        config.subscribers.len()
    )];
    if is_running {
        facts.push("a controller with this h248.listen is running".into());
    } else {
        AdminListeners::open(Identity::H248(config.listen), config.admin.listen, None)?;
        // Starting opens the ports, and sends nothing until the loop runs. It would also create
        // the file for usage records.
        config.usage = None;
        ControllerLoop::start(config)?;
    }
    Ok(Findings { facts, warnings: Vec::new() })
}

/// Checks a relay's options.
pub fn check_relay(command_line: &CommandLine) -> Result<()> {
    let RelayConfig { gateway: config, controller, pidfile, facts, warnings, .. } =
        RelayConfig::load(command_line)?;
    check_writable(controller.usage.as_deref(), "--usage")?;
    check_writable(pidfile.as_deref(), "--pidfile")?;
    check_store(&config)?;
    let is_running = LocalProcess::relay(config.identity).is_running();
    let mut findings = Findings { facts, warnings };
    findings.survey(&config, is_running)?;
    if is_running {
        findings.facts.push("a relay with this listen-ng is running".into());
    } else {
        NgPorts::open(&controller.ng, "--listen-ng", None)?;
        AdminListeners::open(config.identity, config.admin.listen, None)?;
    }
    findings.print()
}

/// Checks a gateway's, a controller's or a relay's file. `section` is for a relay's.
pub fn check_file(path: &Path, section: Option<&str>) -> Result<()> {
    let file = ConfigText::read(path)?;
    if let Some(command_line) = CommandLine::for_file(&file, section) {
        return check_relay(&command_line);
    }
    let is_part =
        !file.has("h248") && ["service", "link", "subscriber"].iter().any(|key| file.has(key));
    ensure!(
        !is_part,
        "this is a policy or subscriber file; check the controller's, which names it"
    );
    let is_running = identity_of(&file)
        .is_ok_and(|identity| LocalProcess::named(identity, users_of(&file)).is_running());
    let findings = match file.is_for_controller() {
        true => check_controller(ControllerConfig::parse(&file)?, is_running)?,
        false => check_gateway(GatewayConfig::parse(&file)?, is_running)?,
    };
    findings.print()
}
