//! Reports how a reload of the configuration has ended, in the log and to whoever asked for it.
//!
//! The gateway and the controller reload in their own ways, and both word the outcome here.

use anyhow::Result;
use tidegate_admin::server::Reply;

const RELOADED: &str = "the configuration was reloaded";

pub(crate) struct ReloadOutcome {
    refusal: Option<String>,
}

impl ReloadOutcome {
    /// Logs the outcome, since a reload by SIGHUP has no other way to tell it.
    pub(crate) fn log(outcome: Result<()>) -> Self {
        let refusal =
            outcome.err().map(|error| format!("the old configuration stays in force: {error:#}"));
        match &refusal {
            None => tracing::info!("{RELOADED}"),
            Some(why) => tracing::error!("{}", why.escape_debug()),
        }
        Self { refusal }
    }

    pub(crate) fn reply(&self) -> Reply {
        self.refusal.clone().map_or_else(|| Reply::Done(RELOADED.into()), Reply::Refused)
    }
}
