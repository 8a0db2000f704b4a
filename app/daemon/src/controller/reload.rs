//! Reloads the controller's files without holding up a session or ending one.
//!
//! The files may hold millions of profiles. So a thread of its own reads them, and the loop then
//! puts the profiles in force a slice at a time. [`Reloader`] owns that progress and the clients
//! that wait for it.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, TryRecvError, channel};

use anyhow::{Context, Result, anyhow};
use tidegate_admin::server::Responder;
use tidegate_config::ControllerConfig;
use tidegate_process::privileges;
use tidegate_process::signals::Waker;

use super::ControllerLoop;
use crate::reload::ReloadOutcome;

/// Profiles that are put in force, or retired, in one turn.
const PROFILES_PER_TURN: usize = 1024;

/// Reads the configuration again.
pub(crate) type Loader = Arc<dyn Fn() -> Result<ControllerConfig> + Send + Sync>;

#[derive(Default)]
pub(super) struct Reloader {
    /// `None` if there is no file.
    pub(super) loader: Option<Loader>,
    /// The loader, from when a reload is asked for until it starts.
    wanted: Option<Loader>,
    /// The clients that wait for the next reload. The one that runs may have read the files too early for them.
    next_responders: Vec<Responder>,
    /// The clients that wait for the reload that runs.
    responders: Vec<Responder>,
    stage: Option<Stage>,
}

enum Stage {
    Reading(Receiver<Result<ControllerConfig>>),
    /// The new policy is in force, and the profiles follow. `done` counts those that have had their
    /// turn: first the new ones, and then the old ones.
    Applying {
        old: Box<ControllerConfig>,
        done: usize,
    },
}

impl Reloader {
    /// Asks for a reload. One by SIGHUP has no responder.
    pub(super) fn request(&mut self, responder: Option<Responder>) {
        self.next_responders.extend(responder);
        match &self.loader {
            Some(loader) => self.wanted = Some(loader.clone()),
            None => answer(&mut self.next_responders, Err(anyhow!("there is no file"))),
        }
    }

    /// Whether it has work that waits for nothing.
    pub(super) fn is_due(&self) -> bool {
        match self.stage {
            Some(Stage::Applying { .. }) => true,
            Some(Stage::Reading(_)) => false,
            None => self.wanted.is_some(),
        }
    }
}

fn answer(responders: &mut Vec<Responder>, outcome: Result<()>) {
    let outcome = ReloadOutcome::log(outcome);
    for responder in responders.drain(..) {
        responder.send(outcome.reply());
    }
}

fn read(loader: Loader, waker: Waker) -> Result<Stage> {
    let (sender, receiver) = channel();
    let load = move || {
        let _ = sender.send(loader());
        waker.wake();
    };
    privileges::spawn("reload", load).context("cannot start a thread")?;
    Ok(Stage::Reading(receiver))
}

impl ControllerLoop {
    pub(super) fn advance_reload(&mut self, waker: &Waker) {
        let next = match self.reloader.stage.take() {
            None => {
                let Some(loader) = self.reloader.wanted.take() else { return };
                self.reloader.responders = std::mem::take(&mut self.reloader.next_responders);
                read(loader, waker.clone()).map(Some)
            }
            Some(Stage::Reading(receiver)) => match receiver.try_recv() {
                Ok(new) => new.and_then(|new| self.switch_to(new)).map(Some),
                Err(TryRecvError::Empty) => Ok(Some(Stage::Reading(receiver))),
                Err(TryRecvError::Disconnected) => Err(anyhow!("the files could not be read")),
            },
            Some(Stage::Applying { old, done }) => Ok(self.apply_slice(old, done)),
        };
        match next {
            Ok(Some(stage)) => self.reloader.stage = Some(stage),
            outcome => answer(&mut self.reloader.responders, outcome.map(drop)),
        }
    }

    /// Puts all but the profiles in force. The files are taken whole, or not at all.
    fn switch_to(&mut self, new: ControllerConfig) -> Result<Stage> {
        self.config.check_reload(&new)?;
        self.controller.set_policy(new.controller.policy.clone());
        self.controller.set_ng_options(new.ng_options.clone());
        self.tcp.tls = new.tls.clone();
        self.admin.set_token(new.admin.token.clone());
        Ok(Stage::Applying { old: Box::new(std::mem::replace(&mut self.config, new)), done: 0 })
    }

    /// Puts some new profiles in force, or retires some old ones. The new come first, so that a
    /// renamed subscriber is never without a profile. Those that were pushed over the admin API
    /// stay.
    fn apply_slice(&mut self, old: Box<ControllerConfig>, done: usize) -> Option<Stage> {
        let new = &self.config.subscribers;
        for at in done..done + PROFILES_PER_TURN {
            if let Some(profile) = new.get(at) {
                self.controller.put_subscriber(profile.clone());
            } else if let Some(profile) = old.subscribers.get(at - new.len()) {
                if new.binary_search_by(|own| own.name.cmp(&profile.name)).is_err() {
                    self.controller.retire_subscriber(&profile.name);
                }
            } else {
                // Freeing them takes as long as making them. Without a thread it happens here.
                let _ = privileges::spawn("reload", move || drop(old));
                return None;
            }
        }
        Some(Stage::Applying { old, done: done + PROFILES_PER_TURN })
    }
}
