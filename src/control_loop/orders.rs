//! What the operator asks of a running gateway.

use std::time::Instant;

use anyhow::Result;

use super::ControlLoop;
use crate::admin::{Answer, Operator, Order, Request};
use crate::signals::Signals;
use crate::succession::Successor;

impl ControlLoop {
    /// Returns whether the process is to end.
    pub(super) fn obey_signals(
        &mut self,
        signals: &Signals,
        operator: &mut Operator,
    ) -> Result<bool> {
        let raised = signals.take();
        self.admin_share.wake();
        if raised.report {
            self.status(&operator.config).log();
        }
        if raised.hangup {
            match &mut self.relay {
                Some(relay) => relay.controller.reload(None),
                None => _ = self.reload(operator),
            }
        }
        if !self.is_active() {
            return Ok(raised.stop || raised.drain);
        } else if raised.drain {
            self.drain();
        }
        if raised.stop && self.keeper.is_some() && !self.gateway.is_draining() {
            tracing::info!("stopping; the calls are stored, and go on at the next start");
            self.save(operator)?;
            self.stop_controller(true);
            self.status(&operator.config).log();
            return Ok(true);
        } else if raised.stop {
            self.gateway.leave(Instant::now());
        }
        Ok(false)
    }

    /// Serves one request from the admin port or the local socket, if it is their turn. Returns
    /// whether the process is to end.
    pub(super) fn obey_request(
        &mut self,
        signals: &Signals,
        operator: &mut Operator,
    ) -> Result<bool> {
        let began = Instant::now();
        let Some(Request { order, answer }) =
            self.admin_share.take(began, || operator.doors.poll())
        else {
            return Ok(false);
        };
        if let (Order::Reload, Some(relay)) = (&order, &mut self.relay) {
            relay.controller.reload(Some(answer));
            return Ok(false);
        }
        let refused = |why: &str| Answer::Refused(why.into());
        let _ = answer.send(match (order, self.is_active()) {
            (Order::Status, _) => Answer::Status(self.status(&operator.config).into()),
            (Order::Reload, _) => self.reload(operator),
            (Order::Drain, true) => self.drain(),
            (Order::Drain, false) => refused("a standby serves no calls; stop it"),
            (Order::Query(query), true) => self
                .answer_as_relay(&query)
                .unwrap_or_else(|| self.answer(&query))
                .unwrap_or_else(Answer::Invalid),
            (Order::Query(_), false) => refused("this is the standby; ask the active gateway"),
            (Order::HandOver(stream), true) => {
                return self.hand_over(Successor(stream), signals, operator);
            }
            (Order::HandOver(stream), false) => {
                Successor(stream).refuse("a standby serves no calls; restart it");
                return Ok(false);
            }
        });
        self.admin_share.served(began, Instant::now());
        Ok(false)
    }

    fn drain(&mut self) -> Answer {
        let text =
            "taking no new calls but emergency ones, and stopping when the others have ended";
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
}
