//! `GET /calls/NAME`. Its answer waits briefly for the gateway to say whose packets it drops.

use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use serde::Serialize;
use tidegate_controller::internal::{DroppedSource, dropped_sources, inquire, is_inquiring};
use tidegate_controller::{Controller, SessionReport};

use crate::admin::Answer;

const LONGEST_WAIT: Duration = Duration::from_millis(500);
/// Further questions are answered at once, with what is known.
const MAX_WAITING: usize = 16;

#[derive(Serialize)]
struct Session<'a> {
    #[serde(flatten)]
    report: SessionReport,
    dropped: &'a [DroppedSource],
}

struct Inquiry {
    name: String,
    asker: Sender<Answer>,
    deadline: Instant,
}

/// Oldest first.
#[derive(Default)]
pub(super) struct Inquiries(Vec<Inquiry>);

fn describe(name: &str, controller: &Controller) -> Answer {
    let sessions = controller.sessions_named(name).into_iter();
    let sessions =
        sessions.map(|report| Session { dropped: dropped_sources(controller, report.id), report });
    let sessions = Some(sessions.collect::<Vec<_>>()).filter(|all| !all.is_empty());
    Answer::found(sessions.and_then(|all| serde_json::to_value(all).ok()), "call")
}

impl Inquiries {
    pub(super) fn begin(&mut self, name: &str, asker: Sender<Answer>, controller: &mut Controller) {
        let now = Instant::now();
        if self.0.len() < MAX_WAITING {
            inquire(controller, now, name);
            self.0.push(Inquiry { name: name.into(), asker, deadline: now + LONGEST_WAIT });
        } else {
            _ = asker.send(describe(name, controller));
        }
    }

    pub(super) fn advance(&mut self, now: Instant, controller: &Controller) {
        let is_due =
            |one: &mut Inquiry| now >= one.deadline || !is_inquiring(controller, &one.name);
        for Inquiry { name, asker, .. } in self.0.extract_if(.., is_due) {
            _ = asker.send(describe(&name, controller));
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.0.first().map(|oldest| oldest.deadline)
    }
}
