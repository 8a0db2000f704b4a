//! `[state]`.

use std::path::{Path, PathBuf};

use tidegate_store::Server;

use super::units::duration;
use super::validate::complain;
use super::{Complaint, Config, file};

#[derive(Clone)]
pub(crate) struct State {
    pub(crate) directory: PathBuf,
    /// With it, the gateway is one of a pair.
    pub(crate) redis: Option<Server>,
}

pub(super) fn add(
    config: &mut Config,
    table: file::State,
    directory: &Path,
) -> Result<(), Complaint> {
    if table.path.get_ref().as_os_str().is_empty() {
        return complain(&table.path, "name a directory, such as \"/var/lib/tidegate\"");
    }
    if let Some(interval) = &table.counters {
        config.gateway.timing.counters = duration(interval, "counters", 100..=3_600_000)?;
    }
    let redis = match (&table.redis, &table.pair) {
        (None, Some(pair)) => return complain(pair, "pair needs redis"),
        (None, None) => None,
        (Some(url), _) if config.listen.ip().is_unspecified() => {
            return complain(
                url,
                "with redis, h248.listen must be one address, which moves with the active role",
            );
        }
        (Some(url), pair) => {
            let name = pair.as_ref().map_or_else(
                || format!("tidegate {}", config.listen),
                |pair| pair.get_ref().clone(),
            );
            let server = Server::new(&url.get_ref().0, &name);
            Some(server.map_or_else(
                || complain(url, "write redis as \"redis://USER:PASSWORD@192.0.2.9:6379\""),
                Ok,
            )?)
        }
    };
    config.state = Some(State { directory: directory.join(table.path.get_ref()), redis });
    config.dataplane.may_hand_over = true;
    Ok(())
}
