//! A reload of the controller's files. They may hold millions of profiles, so a thread of its own
//! reads them, and the profiles are put in force a slice at a time. No session ends of it.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel};

use anyhow::{Context, Result, anyhow};

use super::ControllerLoop;
use crate::admin::Answer;
use crate::config::ControllerConfig;
use crate::signals::Waker;

/// Profiles that are put in force, or retired, in one turn.
const SLICE: usize = 1024;

/// Reads the configuration again.
pub(crate) type Loader = Arc<dyn Fn() -> Result<ControllerConfig> + Send + Sync>;

#[derive(Default)]
pub(super) struct Reloading {
    /// `None` if there is no file.
    pub(super) loader: Option<Loader>,
    /// The same, once a reload has been asked for and until it starts.
    wanted: Option<Loader>,
    /// Who waits for the next reload, and who for the one that runs.
    next_askers: Vec<Sender<Answer>>,
    askers: Vec<Sender<Answer>>,
    stage: Option<Stage>,
}

enum Stage {
    Reading(Receiver<Result<ControllerConfig>>),
    /// With how many of the new profiles, and then of the old ones, have had their turn.
    Applying {
        old: Box<ControllerConfig>,
        done: usize,
    },
}

impl Reloading {
    pub(super) fn ask(&mut self, asker: Option<Sender<Answer>>) {
        self.next_askers.extend(asker);
        match &self.loader {
            Some(loader) => self.wanted = Some(loader.clone()),
            None => answer(&mut self.next_askers, Err(anyhow!("there is no file"))),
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

fn answer(askers: &mut Vec<Sender<Answer>>, outcome: Result<()>) {
    let answer = Answer::reloaded(outcome);
    for asker in askers.drain(..) {
        let _ = asker.send(match &answer {
            Answer::Done(text) => Answer::Done(text.clone()),
            Answer::Refused(text) => Answer::Refused(text.clone()),
            _ => continue,
        });
    }
}

fn read(loader: Loader, waker: Waker) -> Result<Stage> {
    let (sender, receiver) = channel();
    let load = move || {
        let _ = sender.send(loader());
        waker.wake();
    };
    crate::privileges::spawn("reload", load).context("cannot start a thread")?;
    Ok(Stage::Reading(receiver))
}

impl ControllerLoop {
    pub(super) fn advance_reload(&mut self, waker: impl FnOnce() -> Waker) {
        let next = match self.reloading.stage.take() {
            None => {
                let Some(loader) = self.reloading.wanted.take() else { return };
                self.reloading.askers = std::mem::take(&mut self.reloading.next_askers);
                read(loader, waker()).map(Some)
            }
            Some(Stage::Reading(receiver)) => match receiver.try_recv() {
                Ok(new) => new.and_then(|new| self.switch_to(new)).map(Some),
                Err(TryRecvError::Empty) => Ok(Some(Stage::Reading(receiver))),
                Err(TryRecvError::Disconnected) => Err(anyhow!("the files could not be read")),
            },
            Some(Stage::Applying { old, done }) => Ok(self.apply_slice(old, done)),
        };
        match next {
            Ok(Some(stage)) => self.reloading.stage = Some(stage),
            outcome => answer(&mut self.reloading.askers, outcome.map(drop)),
        }
    }

    /// The files are taken whole, or not at all.
    fn switch_to(&mut self, new: ControllerConfig) -> Result<Stage> {
        self.config.check_reload(&new)?;
        self.controller.set_policy(new.controller.policy.clone());
        self.controller.set_ng_options(new.ng_options.clone());
        self.streams.tls = new.tls.clone();
        self.doors.set_token(new.admin.as_ref());
        Ok(Stage::Applying { old: Box::new(std::mem::replace(&mut self.config, new)), done: 0 })
    }

    /// New profiles come first, so that a renamed subscriber is never without one. Profiles that
    /// were pushed stay.
    fn apply_slice(&mut self, old: Box<ControllerConfig>, done: usize) -> Option<Stage> {
        let new = &self.config.subscribers;
        for at in done..done + SLICE {
            if let Some(profile) = new.get(at) {
                self.controller.put_subscriber(profile.clone());
            } else if let Some(profile) = old.subscribers.get(at - new.len()) {
                if new.binary_search_by(|own| own.name.cmp(&profile.name)).is_err() {
                    self.controller.retire_subscriber(&profile.name);
                }
            } else {
                // Freeing them takes as long as making them. Without a thread it happens here.
                let _ = crate::privileges::spawn("reload", move || drop(old));
                return None;
            }
        }
        Some(Stage::Applying { old, done: done + SLICE })
    }
}
