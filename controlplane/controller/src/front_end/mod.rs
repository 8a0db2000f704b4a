//! The interface between the controller and its front ends. A front end translates one protocol's
//! requests into calls on the PD-FE, and the PD-FE's notices into that protocol's replies.
//!
//! A front end is a folder with three things:
//!
//! 1. A type that implements [`crate::spec::Owner`], with its [`OwnerKind`]. This is the front
//!    end's state in each session, and the properties by which the core treats those sessions.
//! 2. A type that implements [`FrontEnd`].
//! 3. A [`Registration`] of both, which is listed in `FRONT_ENDS` in `controller.rs`.
//!
//! This module also has the two queues that every front end needs: [`SessionQueue`] and
//! [`DeferredReleases`]. It may use the PD-FE and the Diameter node, and names no front end.

mod deferred_releases;
mod session_queue;
#[cfg(test)]
mod tests;

use std::any::Any;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::time::Instant;

pub(crate) use deferred_releases::{AdoptedAfter, DeferredReleases};
pub(crate) use session_queue::SessionQueue;

use crate::diameter::{Application, Peers, Received};
use crate::pdfe::{Notice, Pdfe};
use crate::spec::{OwnerKind, SessionId};
use crate::{Config, Output};

/// What the controller needs to know of a front end before it starts.
pub(crate) struct Registration {
    pub(crate) owner: &'static OwnerKind,
    /// The Diameter applications whose requests go to this front end. The Diameter node advertises
    /// them to its peers.
    pub(crate) diameter_applications: &'static [Application],
    pub(crate) start: fn(&Config) -> Box<dyn FrontEnd>,
}

/// What all front ends share. They are lent it for each call, and never see one another.
pub(crate) struct Core {
    pub(crate) pdfe: Pdfe,
    /// The connections to the Diameter peers. Several applications can share one connection.
    pub(crate) peers: Peers,
}

/// One protocol in which sessions are asked for. No method does I/O or waits.
///
/// The marker traits are those of the public [`crate::Controller`], which holds the front ends.
pub(crate) trait FrontEnd: Any + Send + Sync + UnwindSafe + RefUnwindSafe {
    /// Takes a notice of the PD-FE. Every front end gets each notice, and ignores those about the
    /// sessions of others.
    fn handle_notice(&mut self, now: Instant, notice: &Notice, core: &mut Core);

    /// Starts the waiting requests whose sessions are free. Returns whether it has started any.
    fn start_waiting(&mut self, now: Instant, core: &mut Core) -> bool;

    /// Carries out a batch of its [`DeferredReleases`]. Returns whether more could run at once.
    fn replay_releases(&mut self, now: Instant, core: &mut Core) -> bool;

    /// Takes a request for one of its [`Registration::diameter_applications`].
    fn handle_diameter_request(&mut self, _now: Instant, _request: Received, _core: &mut Core) {}

    /// Takes the answer to a Diameter request that it has sent about one of its sessions.
    fn handle_diameter_answer(
        &mut self,
        _now: Instant,
        _id: SessionId,
        _answer: Received,
        _core: &mut Core,
    ) {
    }

    /// The next message to send, for a front end that has a transport of its own.
    fn poll_output(&mut self) -> Option<Output> {
        None
    }

    /// Its own counters, by the names that [`crate::Controller::counters`] gives them.
    fn counters(&self) -> Vec<(&'static str, u64)> {
        Vec::new()
    }
}
