//! Reads `[state]`: the directory in which calls are stored, and the Redis server of a pair. It can
//! also tell whether that directory is writable. It opens neither the store nor a connection.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use nix::unistd::User;
use tidegate_store::{Error, Server, internal};

use super::{GatewayConfig, file};
use crate::security;
use crate::text::{ConfigError, invalid};
use crate::units::duration;

#[derive(Clone)]
pub struct StateConfig {
    pub directory: PathBuf,
    /// With a server, the gateway is one of a pair.
    pub redis: Option<Server>,
    pub keys: StoreKeys,
}

/// The secrets with which records are sealed. The first seals, and any may open.
#[derive(Clone, Default, PartialEq)]
pub struct StoreKeys(pub Vec<Vec<u8>>);

impl StoreKeys {
    const SHORTEST: usize = 32;

    /// One on each line. Blank lines and those that start with `#` are skipped.
    pub(crate) fn parse(file: &[u8]) -> Result<Self, String> {
        let file = file.strip_prefix("\u{feff}".as_bytes()).unwrap_or(file);
        let lines = file.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
        let secrets =
            Vec::from_iter(lines.filter(|line| !matches!(line, [] | [b'#', ..])).map(Vec::from));
        let is_fit = |secret: &Vec<u8>| {
            secret.len() >= Self::SHORTEST && secret.iter().all(u8::is_ascii_graphic)
        };
        match !secrets.is_empty() && secrets.iter().all(is_fit) {
            true => Ok(Self(secrets)),
            false => Err(format!(
                "each line of the key file must be a key of at least {} ASCII characters; `openssl rand -hex 32` makes one",
                Self::SHORTEST
            )),
        }
    }
}

impl StateConfig {
    /// The error that writing the store would meet, if any. `user` is the one that the gateway has
    /// yet to become.
    pub fn write_error(&self, user: Option<&User>) -> anyhow::Result<Option<Error>> {
        // The gateway makes the directory while it has its capabilities, but writes without them.
        if !self.directory.exists() {
            return Ok(internal::write_error(&self.directory));
        }
        let check = || {
            tidegate_process::privileges::drop_for_thread(user)?;
            Ok(internal::write_error(&self.directory))
        };
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().spawn_scoped(scope, check);
            thread
                .context("cannot start a thread")?
                .join()
                .map_err(|_| anyhow!("a thread has failed"))?
        })
    }
}

pub(super) fn add(
    config: &mut GatewayConfig,
    table: file::State,
    directory: &Path,
) -> Result<(), ConfigError> {
    if table.path.get_ref().as_os_str().is_empty() {
        return invalid(&table.path, "name a directory, such as \"/var/lib/tidegate\"");
    }
    if let Some(interval) = &table.counters {
        config.gateway.timing.counters = duration(interval, "counters", 100..=3_600_000)?;
    }
    let redis = match (&table.redis, &table.pair) {
        (None, Some(pair)) => return invalid(pair, "pair needs redis"),
        (None, None) => None,
        (Some(url), _) if config.listen.ip().is_unspecified() => {
            return invalid(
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
                || invalid(url, "write redis as \"redis://USER:PASSWORD@192.0.2.9:6379\", or with rediss:// for TLS"),
                Ok,
            )?)
        }
    };
    let redis = match &table.tls {
        None => redis,
        Some(tls) => {
            let credentials = security::redis(tls.get_ref(), directory)?;
            match redis.and_then(|server| internal::with_credentials(server, credentials)) {
                None => {
                    return invalid(tls, "[state.tls] needs a rediss:// address in state.redis");
                }
                secured => secured,
            }
        }
    };
    let keys = match &table.key_file {
        Some(path) => {
            StoreKeys::parse(&security::read(path, directory)?).or_else(|why| invalid(path, why))?
        }
        None => StoreKeys::default(),
    };
    config.state =
        Some(StateConfig { directory: directory.join(table.path.get_ref()), redis, keys });
    config.dataplane.released.may_hand_over = true;
    Ok(())
}
