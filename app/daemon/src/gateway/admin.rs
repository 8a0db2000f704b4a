//! Acts on the operator's signals and admin commands for a running gateway or relay.
//!
//! This module decides what each means in the gateway's present role, and which part answers it:
//! `status`, `inspect`, `capture`, `upgrade`, or a relay's controller.

use std::ops::ControlFlow;
use std::time::Instant;

use anyhow::Result;
use tidegate_admin::api::{CallDetail, CaptureRequest, Document, GatewayRequest, ProcessKind};
use tidegate_admin::server::{AdminCommand, PendingCommand, Query, Reply};
use tidegate_process::signals::Signals;

use super::inspect::Inspector;
use super::{GatewayLoop, Management};
use crate::handover::Successor;
use crate::reload::ReloadOutcome;

impl GatewayLoop {
    /// Breaks if the process is to end.
    pub(super) fn handle_signals(
        &mut self,
        signals: &Signals,
        management: &mut Management,
    ) -> Result<ControlFlow<()>> {
        let raised = signals.take();
        self.admin_share.wake();
        if raised.report {
            self.status(&management.config).log_counters();
        }
        if raised.hangup {
            match &mut self.relay {
                Some(relay) => relay.controller.reload(None),
                None => _ = self.reload(management),
            }
        }
        if !self.is_active() {
            // A standby has no calls of its own to save or to wait for.
            let ends = raised.stop || raised.drain;
            return Ok(if ends { ControlFlow::Break(()) } else { ControlFlow::Continue(()) });
        } else if raised.drain {
            self.drain();
        }
        if raised.stop && self.store_writer.is_some() && !self.gateway.is_draining() {
            tracing::info!("stopping; the calls are stored, and go on at the next start");
            self.save(management)?;
            self.stop_controller(true);
            self.status(&management.config).log_counters();
            return Ok(ControlFlow::Break(()));
        } else if raised.stop {
            self.gateway.leave(Instant::now());
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Handles one command from the admin port or the local socket, if their share of time allows.
    /// Breaks if the process is to end.
    pub(super) fn handle_admin_command(
        &mut self,
        signals: &Signals,
        management: &mut Management,
    ) -> Result<ControlFlow<()>> {
        let began = Instant::now();
        let pending = self.admin_share.take(began, || management.listeners.poll());
        let Some(PendingCommand { command, responder }) = pending else {
            return Ok(ControlFlow::Continue(()));
        };
        let is_active = self.is_active();
        match command {
            AdminCommand::Status => responder.send(self.status(&management.config)),
            AdminCommand::Reload => match &mut self.relay {
                Some(relay) => relay.controller.reload(Some(responder)),
                None => responder.send(self.reload(management)),
            },
            AdminCommand::Drain if is_active => responder.send(self.drain()),
            AdminCommand::Drain => {
                responder.send(Reply::refused("a standby serves no calls; stop it"))
            }
            AdminCommand::Query(query) if is_active => responder.send(self.answer(query)),
            AdminCommand::Query(_) => {
                responder.send(Reply::refused("this is the standby; ask the active gateway"))
            }
            // An upgrade takes seconds, which must not count against the other requests' share.
            AdminCommand::HandOver(stream) if is_active => {
                return self.hand_over(Successor(stream), signals, management);
            }
            AdminCommand::HandOver(stream) => {
                Successor(stream).refuse("a standby serves no calls; restart it")
            }
        }
        self.admin_share.served(began, Instant::now());
        Ok(ControlFlow::Continue(()))
    }

    fn drain(&mut self) -> Reply {
        let text =
            "taking no new calls but emergency ones, and stopping when the others have ended";
        tracing::info!("{text}");
        self.gateway.drain(Instant::now());
        Reply::Done(text.into())
    }

    fn reload(&mut self, management: &mut Management) -> Reply {
        let outcome = ReloadOutcome::log(management.reload());
        self.gateway.reconfigure(&management.config.gateway);
        self.transport.reconfigure(&management.config);
        outcome.reply()
    }

    pub(super) fn inspector(&mut self) -> Inspector<'_> {
        Inspector { gateway: &self.gateway, plane: &mut self.plane }
    }

    fn answer(&mut self, query: Query) -> Reply {
        match (query, &mut self.relay) {
            (Query::Calls(search), Some(relay)) => relay.controller.list_sessions(&search).into(),
            (Query::Calls(search), None) => self.inspector().calls(&search).into(),
            (Query::Call { name }, _) => {
                Reply::found(self.describe_call(&name).map(Document::Call), "call")
            }
            (Query::Controller(request), Some(relay)) => relay.controller.answer(request),
            (Query::Controller(_), None) => Reply::no_route(ProcessKind::Gateway),
            (Query::Gateway(request), _) => match request {
                GatewayRequest::Groups(paging) => self.inspector().groups(&paging).into(),
                GatewayRequest::Filters { group, paging } => {
                    self.inspector().filters(&group, &paging).into()
                }
                GatewayRequest::Reservations(search) => {
                    self.inspector().reservations(&search).into()
                }
                GatewayRequest::Explain(request) => self.inspector().explain(request).into(),
                GatewayRequest::Capture(request) => self.start_capture(&request),
            },
        }
    }

    /// A relay tries `name` as a Call-ID first.
    fn describe_call(&mut self, name: &str) -> Option<CallDetail> {
        let branches = self.describe_branches(name);
        if !branches.is_empty() {
            return Some(CallDetail::Sessions(branches));
        }
        let mut inspector = self.inspector();
        inspector.diagnose(inspector.context_named(name)?).map(CallDetail::Context)
    }

    fn start_capture(&mut self, request: &CaptureRequest) -> Reply {
        let contexts = request.call.as_deref().map(|name| {
            let mut contexts = self.contexts_of_call_id(name);
            if contexts.is_empty() {
                contexts.extend(self.inspector().context_named(name));
            }
            contexts
        });
        self.capture.start(request, contexts, &self.gateway, &mut self.plane)
    }
}
