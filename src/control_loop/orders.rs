//! What the operator asks of a running gateway.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tidegate_gateway::Lineage;
use tidegate_store::Store;

use super::ControlLoop;
use super::start::H248_SOCKET;
use crate::admin::{Answer, Operator, Order, Request};
use crate::keeper::{Keeper, Stores};
use crate::signals::Signals;
use crate::succession::{STATE_DIRECTORY, Successor};

/// For a successor that has failed to let go of the store.
const RELEASE: Duration = Duration::from_secs(5);

impl ControlLoop {
    /// Returns whether the process is to end.
    pub(super) fn obey(&mut self, signals: &Signals, operator: &mut Operator) -> Result<bool> {
        let raised = signals.take();
        if raised.report {
            self.status(&operator.config).log();
        }
        if raised.hangup {
            self.reload(operator);
        }
        if raised.drain {
            self.drain();
        }
        if raised.stop && self.keeper.is_some() && !self.gateway.is_draining() {
            tracing::info!("stopping; the calls are stored, and go on at the next start");
            self.save()?;
            self.status(&operator.config).log();
            return Ok(true);
        } else if raised.stop {
            self.gateway.leave(Instant::now());
        }
        while let Some(Request { order, answer }) = operator.doors.poll() {
            let _ = answer.send(match order {
                Order::Status => Answer::Status(self.status(&operator.config).into()),
                Order::Drain => self.drain(),
                Order::Query(query) => self.answer(&query).unwrap_or_else(Answer::Invalid),
                Order::Reload => self.reload(operator),
                Order::HandOver(stream) => {
                    match self.hand_over(Successor(stream), signals, operator)? {
                        true => return Ok(true),
                        false => continue,
                    }
                }
            });
        }
        Ok(false)
    }

    fn drain(&mut self) -> Answer {
        let text = "taking no new calls, and stopping when the others have ended";
        tracing::info!("{text}");
        self.gateway.drain(Instant::now());
        Answer::Done(text.into())
    }

    fn reload(&mut self, operator: &mut Operator) -> Answer {
        let answer = operator.reload();
        self.gateway.reconfigure(&operator.config.gateway);
        self.transport.reconfigure(&operator.config);
        answer
    }

    /// Returns whether the successor has the gateway.
    fn hand_over(
        &mut self,
        successor: Successor,
        signals: &Signals,
        operator: &Operator,
    ) -> Result<bool> {
        let obstacle = match &operator.config.state {
            None => Some(
                "the running gateway has no [state], so its calls cannot be handed over".into(),
            ),
            Some(_) if self.gateway.is_draining() || self.gateway.is_leaving() => {
                Some("the running gateway is stopping".into())
            }
            Some(_) => self
                .save()
                .err()
                .map(|error| format!("the running gateway cannot store its state: {error}")),
        };
        let Some((state, keeper)) =
            operator.config.state.as_ref().zip(self.keeper.take_if(|_| obstacle.is_none()))
        else {
            successor.refuse(&obstacle.unwrap_or_default());
            return Ok(false);
        };
        tracing::info!("handing over");
        let Stores { local, publisher } = keeper.stop()?;
        drop(local);
        let (bequest, directory) = (self.plane.bequeath(), std::fs::File::open(&state.directory));
        let descriptors = bequest.iter().map(|(name, fd)| (name.clone(), fd.as_fd()));
        let descriptors = descriptors
            .chain(operator.doors.bequeath())
            .chain([(H248_SOCKET.into(), self.transport.socket())]);
        let descriptors = descriptors
            .chain(directory.iter().map(|directory| (STATE_DIRECTORY.into(), directory.as_fd())));
        let Err(error) = successor.bequeath(descriptors.collect()) else {
            successor
                .finish(&self.plane.retire())
                .context("the successor has gone while it took over")?;
            tracing::info!("has handed over");
            return Ok(true);
        };
        tracing::error!("carrying on, because the successor has failed: {error:#}");
        successor.dismiss();
        let deadline = Instant::now() + RELEASE;
        let local = loop {
            match Store::open(&state.directory) {
                Err(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(5)),
                opened => break opened?,
            }
        };
        self.keeper =
            Some(Keeper::start(Stores { local, publisher }, Lineage::HandedOver, signals.waker())?);
        Ok(false)
    }
}
