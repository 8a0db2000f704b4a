//! A gateway's doors, and the configuration in force.

use std::path::PathBuf;

use anyhow::{Context, Result};
use tidegate_dataplane::Estate;

use super::{Answer, Doors};
use crate::config::Config;
use crate::signals::Waker;

pub(crate) struct Operator {
    pub(crate) config: Config,
    path: Option<PathBuf>,
    pub(crate) doors: Doors,
}

impl Operator {
    /// For a gateway inside another program.
    pub(crate) fn none(config: Config) -> Self {
        Self { config, path: None, doors: Doors::default() }
    }

    /// `path` is the file to reload.
    pub(crate) fn open(
        config: Config,
        path: Option<PathBuf>,
        estate: Option<&mut Estate>,
    ) -> Result<Self> {
        Ok(Self {
            doors: Doors::open(config.identity, config.admin.as_ref(), estate)?,
            path,
            config,
        })
    }

    pub(crate) fn serve(&mut self, waker: Waker) -> Result<()> {
        self.doors.serve(waker, self.config.admin.as_ref())
    }

    /// Reads the file again. It is taken whole, or not at all.
    pub(crate) fn reload(&mut self) -> Answer {
        let loaded = self.path.as_deref().context("there is no file").and_then(Config::load);
        Answer::reloaded(loaded.and_then(|new| {
            self.config.check_reload(&new)?;
            self.doors.set_token(new.admin.as_ref());
            self.config = new;
            Ok(())
        }))
    }
}
