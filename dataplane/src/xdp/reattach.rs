//! The thread that takes up an interface that was made again, or that has outgrown its sockets.
//!
//! Attaching a program, and binding or closing a socket, can block for tens of milliseconds or
//! for seconds, which is too long for the control thread. The thread has that one's capabilities.

use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};

use tidegate_shared::InterfaceId;

use super::bindings::Bindings;
use super::checks::no_packet_socket;
use crate::StartError;
use crate::host::Link;
use crate::vlan::Trunk;

pub(super) struct Task {
    pub(super) interface: InterfaceId,
    /// By interface: all that are to have sockets afterwards, including this one.
    pub(super) links: Vec<Option<Link>>,
    /// The interface still has its sockets and its trunk.
    pub(super) is_in_use: bool,
    pub(super) needs_trunk: bool,
    /// The removed interface's, which is to be closed.
    pub(super) old_trunk: Option<Trunk>,
}

#[derive(Default)]
pub(super) struct Outcome {
    pub(super) trunk: Option<Trunk>,
    /// The interfaces that are left without sockets.
    pub(super) failures: Vec<(InterfaceId, StartError)>,
}

impl Task {
    fn run(self, bindings: &Mutex<Bindings>) -> Result<Outcome, StartError> {
        let Self { interface, links, needs_trunk, old_trunk, .. } = self;
        drop(old_trunk);
        let Some(link) = &links[usize::from(interface)] else { return Ok(Outcome::default()) };
        let trunk = needs_trunk.then(|| Trunk::open(link));
        let trunk = trunk.transpose().map_err(no_packet_socket)?;
        let mut bindings = bindings.lock().unwrap_or_else(PoisonError::into_inner);
        Ok(Outcome { trunk, failures: bindings.reattach(interface, link, &links)? })
    }
}

/// Dropping it waits for the thread, so that nothing stays attached after the data plane.
pub(super) struct Attempt {
    pub(super) interface: InterfaceId,
    pub(super) is_in_use: bool,
    thread: Option<io::Result<JoinHandle<Result<Outcome, StartError>>>>,
}

impl Attempt {
    pub(super) fn start(task: Task, bindings: Arc<Mutex<Bindings>>) -> Self {
        let Task { interface, is_in_use, .. } = task;
        let thread =
            thread::Builder::new().name("take-up".into()).spawn(move || task.run(&bindings));
        Self { interface, is_in_use, thread: Some(thread) }
    }

    pub(super) fn is_finished(&self) -> bool {
        self.thread.iter().flatten().all(JoinHandle::is_finished)
    }

    /// Waits for the thread. After an error the workers have the sockets that they had.
    pub(super) fn finish(&mut self) -> Result<Outcome, StartError> {
        match self.thread.take() {
            None => Ok(Outcome::default()),
            Some(Ok(thread)) => thread.join().unwrap_or_else(|_| {
                Err(StartError::new("the thread that binds it has died", "restart the gateway"))
            }),
            Some(Err(error)) => Err(StartError::new(
                format!("cannot start a thread: {error}"),
                "check the limits on threads and memory",
            )),
        }
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        let _ = self.finish();
    }
}
