//! The other programs beside which Tidegate is measured, and the helpers that run them. The sources
//! under `baselines/` are built when they are needed.

mod dpdk;
mod erlang;
mod rtpengine;

use std::ffi::OsStr;
use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
pub(crate) use dpdk::Dpdk;
pub(crate) use erlang::Erlang;
pub(crate) use rtpengine::Rtpengine;
use tempfile::TempDir;

/// Names and texts of files under `baselines/`.
macro_rules! sources {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/baselines/", $name)))),*]
    };
}
pub(crate) use sources;

/// Runs `script` beside `sources`. `packages` are the Debian packages that it needs.
pub(crate) fn build(sources: &[(&str, &str)], script: &str, packages: &str) -> Result<TempDir> {
    let directory = tempfile::tempdir()?;
    sources.iter().try_for_each(|(name, text)| fs::write(directory.path().join(name), text))?;
    output(Command::new("sh").args(["-c", script]).current_dir(&directory))
        .with_context(|| format!("cannot build {}; install {packages}", sources[0].0))?;
    Ok(directory)
}

pub(crate) fn on_core(core: usize, program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", &core.to_string()]).arg(program);
    command
}

pub(crate) fn output(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {name}"))?;
    let [out, errors] =
        [output.stdout, output.stderr].map(|text| String::from_utf8_lossy(&text).into_owned());
    ensure!(output.status.success(), "{name} failed: {}{}", out.trim(), errors.trim());
    Ok(out)
}

/// The number that stands before `unit` in a peer's report.
fn figure(report: &str, unit: &str) -> Result<f64> {
    let number = report
        .split_once(unit)
        .and_then(|(before, _)| before.split_whitespace().last()?.parse().ok());
    number.with_context(|| format!("no figure in {unit} in the report {report:?}"))
}
