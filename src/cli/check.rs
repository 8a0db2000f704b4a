//! `tidegate check`.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rustix::fs::{Access, access};

use super::target::{Located, relay_options};
use crate::config::relay::{CommandLine, RelayConfig};
use crate::config::{Config, ControllerConfig, Source};
use crate::controller::{ControllerLoop, NgPorts};
use crate::{admin, transport};

/// Whether `path` can be written, or else made in `within`.
fn writable(path: &Path, within: &Path, key: &str) -> Result<()> {
    let judged = if path.exists() { path.into() } else { Path::new(".").join(within).join(".") };
    access(&judged, Access::WRITE_OK)
        .with_context(|| format!("cannot write to {}; change {key}", path.display()))
}

fn usage(path: Option<&Path>) -> Result<()> {
    path.map_or(Ok(()), |path| writable(path, path.parent().unwrap_or(path), "usage.path"))
}

/// Gives the facts and the warnings.
fn gateway(mut config: Config, is_running: bool) -> Result<[Vec<String>; 2]> {
    usage(config.usage.as_deref())?;
    if let Some(state) = &config.state
        && let Some(obstacle) = state.obstacle(config.user.as_ref())?
    {
        return Err(obstacle.into());
    }
    let survey = tidegate_dataplane::survey(&config.dataplane, &config.gateway.realms, is_running)?;
    let (mut facts, mut warnings) =
        (survey.facts, Vec::from_iter(survey.warnings.iter().map(ToString::to_string)));
    if !is_running {
        transport::listen(config.listen, "H.248", "h248.listen")?;
        admin::Doors::open(config.identity, config.admin.as_ref(), None)?;
    }
    for realm in &config.gateway.realms {
        let pairs = realm.pairs().count() * realm.addresses.len();
        facts.push(format!("realm {}: {pairs} port pairs on {}", realm.name, realm.interface));
    }
    crate::rsvp::Rsvp::open(&mut config)
        .1
        .map_or_else(|warning| warnings.push(warning), |status| facts.push(status));
    facts.extend(is_running.then(|| "a gateway with this h248.listen is running".into()));
    Ok([facts, warnings])
}

fn controller(mut config: ControllerConfig, is_running: bool) -> Result<[Vec<String>; 2]> {
    usage(config.usage.as_deref())?;
    let (settings, profiles) = (&config.controller, config.subscribers.len());
    let [gateways, services, links] =
        [settings.gateways.len(), settings.policy.services.len(), settings.policy.links.len()];
    let mut facts = vec![format!(
        "controller: {gateways} gateway(s), {services} service(s), {links} link(s), {profiles} subscriber(s)"
    )];
    if is_running {
        facts.push("a controller with this h248.listen is running".into());
    } else {
        admin::Doors::open(admin::Identity::H248(config.listen), config.admin.as_ref(), None)?;
        // It opens the ports, and says nothing until it runs.
        config.usage = None;
        ControllerLoop::start(config)?;
    }
    Ok([facts, Vec::new()])
}

pub(super) fn run_for_relay(options: &CommandLine) -> Result<()> {
    let RelayConfig { gateway: config, controller, pidfile, mut facts, mut warnings, .. } =
        RelayConfig::load(options)?;
    for (path, key) in [(&controller.usage, "--usage"), (&pidfile, "--pidfile")] {
        if let Some(path) = path {
            writable(path, path.parent().unwrap_or(path), key)?;
        }
    }
    if let Some(state) = &config.state
        && let Some(obstacle) = state.obstacle(None)?
    {
        return Err(obstacle.into());
    }
    let is_running = Located::relay(config.identity).connect("http").is_ok();
    let survey = tidegate_dataplane::survey(&config.dataplane, &config.gateway.realms, is_running)?;
    facts.extend(survey.facts);
    warnings.extend(survey.warnings.iter().map(ToString::to_string));
    if is_running {
        facts.push("a relay with this listen-ng is running".into());
    } else {
        NgPorts::open(&controller.ng, "--listen-ng", None)?;
        admin::Doors::open(config.identity, config.admin.as_ref(), None)?;
    }
    print(facts, warnings)
}

pub(super) fn run(path: &Path, section: Option<&str>) -> Result<()> {
    let source = Source::read(path)?;
    if let Some(options) = relay_options(&source, section) {
        return run_for_relay(&options);
    }
    let is_part =
        !source.has("h248") && ["service", "link", "subscriber"].iter().any(|key| source.has(key));
    ensure!(
        !is_part,
        "this is a policy or subscriber file; check the controller's, which names it"
    );
    // If it runs, the ports that are taken are its own.
    let is_running = Located::by_file(&source).and_then(|own| own.connect("http")).is_ok();
    let [facts, warnings] = match source.is_for_controller() {
        true => controller(ControllerConfig::parse(&source)?, is_running)?,
        false => gateway(Config::parse(&source)?, is_running)?,
    };
    print(facts, warnings)
}

fn print(facts: Vec<String>, warnings: Vec<String>) -> Result<()> {
    let verdict = match warnings.is_empty() {
        true => "ok: the configuration and this host are ready",
        false => "ok: it can run, and will do better once the warnings are mended",
    };
    let warnings = warnings.iter().map(|warning| format!("warning: {warning}"));
    let lines = Vec::from_iter(facts.into_iter().chain(warnings).chain([verdict.into()]));
    Ok(writeln!(io::stdout(), "{}", super::printable_lines(&lines.join("\n")))?)
}
