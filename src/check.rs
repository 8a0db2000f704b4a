//! `tidegate check`.

use std::io::{self, Write};
use std::path::Path;

use anyhow::Result;

use crate::config::Config;

pub(crate) fn run(path: &Path) -> Result<()> {
    let mut config = Config::load(path)?;
    let findings = tidegate_dataplane::check(&config.dataplane, &config.gateway.realms)?;
    crate::transport::listen(config.listen, "H.248", "h248.listen")?;

    let mut out = io::stdout().lock();
    writeln!(out, "back end: {}", findings.summary)?;
    for realm in &config.gateway.realms {
        let pairs = realm.pairs().count() * realm.addresses.len();
        writeln!(out, "realm {}: {pairs} port pairs on {}", realm.name, realm.interface)?;
    }
    match crate::rsvp::Rsvp::open(&mut config).1 {
        Ok(status) => writeln!(out, "{status}")?,
        Err(warning) => writeln!(out, "warning: {warning}")?,
    }
    for warning in &findings.warnings {
        writeln!(out, "warning: {warning}")?;
    }
    Ok(writeln!(out, "ok: the configuration and this host are ready")?)
}
