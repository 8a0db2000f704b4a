//! Answers the operator's signals and admin commands for a running controller.
//!
//! The network attachment functions push subscribers' profiles by the same way (Y.2111's Ru). This
//! module reads and changes the `Controller` between two turns. A relay's loop calls it too.

use std::ops::ControlFlow;
use std::time::Instant;

use tidegate_admin::api::{
    Call, Candidate, ControllerRequest, Counter, Counters, Document, GatewayStatus, InvalidRequest,
    Link, ProcessKind, Role, Search, Status,
};
use tidegate_admin::server::{AdminCommand, PendingCommand, Query, Reply};
use tidegate_config::SubscriberProfile;
use tidegate_controller::{SessionReport, Subscriber};
use tidegate_process::signals::Signals;

use super::ControllerLoop;
use crate::usage::UsageLog;

const MAX_SUBSCRIBERS: usize = 10_000_000;
/// Bytes of a subscriber's name.
const MAX_NAME: usize = 253;
/// A session's report is made before it can be searched, which costs as much as two of a gateway's calls.
const SESSION_COST: usize = 2;

fn subscriber_reply(subscriber: Option<Subscriber>) -> Reply {
    Reply::found(subscriber.map(|found| Document::Subscriber(found.into())), "subscriber")
}

impl ControllerLoop {
    /// Breaks if the process is to end.
    pub(super) fn handle_signals(&mut self, signals: &Signals) -> ControlFlow<()> {
        let raised = signals.take();
        if raised.report {
            self.status().log_counters();
        }
        if raised.hangup {
            self.reloader.request(None);
        }
        if raised.stop {
            tracing::info!("stopping; the calls go on, and are taken over at the next start");
            self.controller.leave();
            self.transmit();
            return ControlFlow::Break(());
        }
        self.admin_share.wake();
        ControlFlow::Continue(())
    }

    /// Handles one command from the admin port or the local socket, if their share of time allows.
    pub(super) fn handle_admin_command(&mut self) {
        let began = Instant::now();
        let pending = self.admin_share.take(began, || self.admin.poll());
        let Some(PendingCommand { command, responder }) = pending else { return };
        match command {
            AdminCommand::Status => responder.send(self.status()),
            AdminCommand::Reload => self.reloader.request(Some(responder)),
            AdminCommand::Drain | AdminCommand::HandOver(_) => responder.send(Reply::refused(
                "a controller's sessions are on its gateways; just restart it",
            )),
            AdminCommand::Query(Query::Calls(search)) => {
                responder.send(self.list_sessions(&search))
            }
            AdminCommand::Query(Query::Call { name }) => {
                self.inquiries.begin(Instant::now(), name, responder, &mut self.controller)
            }
            AdminCommand::Query(Query::Controller(request)) => responder.send(self.answer(request)),
            AdminCommand::Query(Query::Gateway(_)) => {
                responder.send(Reply::no_route(ProcessKind::Controller))
            }
        }
        self.admin_share.served(began, Instant::now());
    }

    pub(crate) fn list_sessions(&self, search: &Search) -> Result<Reply, InvalidRequest> {
        let candidate = |session: SessionReport| {
            let ends =
                session.media.iter().flat_map(|media| media.local.iter().chain(&media.remote));
            let is_wanted = search.matches(ends.flatten());
            Candidate {
                key: session.id,
                cost: SESSION_COST,
                item: is_wanted.then(|| Call::Session(Box::new(session.into()))),
            }
        };
        let sessions = self.controller.sessions(search.paging.last_key()?.unwrap_or(0));
        Ok(Reply::Document(Document::Calls(search.paging.take(sessions.map(candidate)))))
    }

    pub(crate) fn answer(&mut self, request: ControllerRequest) -> Reply {
        let now = Instant::now();
        match request {
            ControllerRequest::Gateways => Reply::Document(Document::Gateways(self.gateways())),
            ControllerRequest::Links => Reply::Document(Document::Links(self.links())),
            ControllerRequest::SetLink { name, is_up } => {
                let state = if is_up { "up" } else { "down" };
                match self.controller.set_link(now, &name, is_up) {
                    true => Reply::Done(format!("the link is {state}")),
                    false => Reply::no_such("link"),
                }
            }
            ControllerRequest::Subscriber { name } => {
                subscriber_reply(self.controller.subscribers().get(name.as_str()).cloned())
            }
            ControllerRequest::PutSubscriber { name, profile } => {
                self.put_subscriber(&name, &profile).into()
            }
            ControllerRequest::DeleteSubscriber { name } => {
                subscriber_reply(self.controller.remove_subscriber(now, &name))
            }
        }
    }

    fn put_subscriber(&mut self, name: &str, json: &[u8]) -> Result<Reply, InvalidRequest> {
        let profile: SubscriberProfile =
            serde_json::from_slice(json).map_err(|error| InvalidRequest(error.to_string()))?;
        if !(1..=MAX_NAME).contains(&name.len())
            || self.controller.subscribers().len() >= MAX_SUBSCRIBERS
        {
            return Err(InvalidRequest(format!(
                "a name has 1 to {MAX_NAME} bytes, and there are at most {MAX_SUBSCRIBERS} profiles"
            )));
        }
        self.controller.put_subscriber(profile.into_subscriber(name.into()));
        Ok(Reply::Done("the profile is in force".into()))
    }

    fn gateways(&self) -> Vec<GatewayStatus> {
        self.controller.gateways().into_iter().map(Into::into).collect()
    }

    fn links(&self) -> Vec<Link> {
        self.controller.links().into_iter().map(Into::into).collect()
    }

    pub(crate) fn status(&self) -> Status {
        let gateways = self.gateways();
        let mut problems = Vec::new();
        if !gateways.iter().any(GatewayStatus::is_up) {
            problems.push("no gateway takes calls".into());
        }
        let mut counters = Counters::of_controller(&self.controller);
        counters.set(Counter::UsageRecordsLost, self.usage.as_ref().map_or(0, UsageLog::lost));
        counters.set(Counter::DatagramsNotSent, self.unsent);
        Status {
            gateways,
            links: self.links(),
            ..Status::of_this_process(Role::Controller, problems, counters)
        }
    }
}
