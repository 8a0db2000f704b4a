//! Admin requests for one call, while they wait for its gateway.
//!
//! Only the gateway knows whose packets it drops, so the controller asks it first, and the reply
//! waits briefly. This module owns the waiting requests, and the loop goes on meanwhile.

use std::time::{Duration, Instant};

use tidegate_admin::api::{CallDetail, Document, SessionDetail};
use tidegate_admin::server::{Reply, Responder};
use tidegate_controller::internal::{dropped_sources, inquire, is_inquiring};
use tidegate_controller::{Controller, SessionReport};

/// How long a reply waits for the gateway.
const MAX_WAIT: Duration = Duration::from_millis(500);
/// Requests that may wait. Further ones are answered at once, with what is known.
const MAX_WAITING: usize = 16;

struct Inquiry {
    /// The Call-ID or Session-Id.
    name: String,
    responder: Responder,
    deadline: Instant,
}

/// The requests that wait, oldest first.
#[derive(Default)]
pub(super) struct Inquiries(Vec<Inquiry>);

fn describe(name: &str, controller: &Controller) -> Reply {
    let detail = |report: SessionReport| SessionDetail {
        dropped: Some(
            dropped_sources(controller, report.id).iter().cloned().map(Into::into).collect(),
        ),
        session: report.into(),
        gateway_call: None,
    };
    let sessions = Vec::from_iter(controller.sessions_named(name).into_iter().map(detail));
    match sessions.is_empty() {
        true => Reply::no_such("call"),
        false => Reply::Document(Document::Call(CallDetail::Sessions(sessions))),
    }
}

impl Inquiries {
    pub(super) fn begin(
        &mut self,
        now: Instant,
        name: String,
        responder: Responder,
        controller: &mut Controller,
    ) {
        if self.0.len() < MAX_WAITING {
            inquire(controller, now, &name);
            self.0.push(Inquiry { name, responder, deadline: now + MAX_WAIT });
        } else {
            responder.send(describe(&name, controller));
        }
    }

    /// Answers each request whose gateway has replied, or whose time is up.
    pub(super) fn advance(&mut self, now: Instant, controller: &Controller) {
        let is_due =
            |one: &mut Inquiry| now >= one.deadline || !is_inquiring(controller, &one.name);
        for Inquiry { name, responder, .. } in self.0.extract_if(.., is_due) {
            responder.send(describe(&name, controller));
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.0.first().map(|oldest| oldest.deadline)
    }
}
