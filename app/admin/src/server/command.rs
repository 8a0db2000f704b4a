//! What passes between a client's thread and the event loop: a command, and the reply to it.
//!
//! The loop gets only requests that have been authorised and read. It replies with values, and the
//! client's thread does the slow work of writing them out.

use std::os::unix::net::UnixStream;
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel};

use tidegate_process::signals::Waker;

use super::capture::CaptureStream;
use crate::api::{
    ControllerRequest, Document, GatewayRequest, InvalidRequest, ProcessKind, REPLY_TIMEOUT,
    Search, Status,
};

/// What an event loop is asked to do. Requests about the log never reach it.
pub enum AdminCommand {
    /// It serves the health check and the metrics too.
    Status,
    Drain,
    Reload,
    /// A new process wants to take over. The loop answers on the stream, and sends no [`Reply`].
    HandOver(UnixStream),
    Query(Query),
}

/// A request about calls, which a standby cannot answer.
pub enum Query {
    Calls(Search),
    Call { name: String },
    Gateway(GatewayRequest),
    Controller(ControllerRequest),
}

pub enum Reply {
    /// Status 200, with a sentence that says what was done.
    Done(String),
    /// The process cannot do that at present: status 503 for a GET, and 409 for a change.
    Refused(String),
    /// Status 400.
    Invalid(InvalidRequest),
    /// Status 404.
    NotFound(String),
    Status(Box<Status>),
    Document(Document),
    Capture(CaptureStream),
}

impl Reply {
    pub fn refused(why: &str) -> Self {
        Self::Refused(why.into())
    }

    pub fn no_such(what: &str) -> Self {
        Self::NotFound(format!("there is no such {what}"))
    }

    /// The document, or else that there is no such `what`.
    pub fn found(document: Option<Document>, what: &str) -> Self {
        document.map_or_else(|| Self::no_such(what), Self::Document)
    }

    pub fn no_route(kind: ProcessKind) -> Self {
        Self::NotFound(format!("a {kind} does not answer this request"))
    }
}

impl From<Status> for Reply {
    fn from(status: Status) -> Self {
        Self::Status(Box::new(status))
    }
}

impl From<Result<Self, InvalidRequest>> for Reply {
    fn from(outcome: Result<Self, InvalidRequest>) -> Self {
        outcome.unwrap_or_else(Self::Invalid)
    }
}

/// The way back to a client. A loop may keep it, and reply in a later turn.
pub struct Responder(Sender<Reply>);

impl Responder {
    /// Gives both ends.
    pub fn channel() -> (Self, Receiver<Reply>) {
        let (sender, receiver) = channel();
        (Self(sender), receiver)
    }

    pub fn send(self, reply: impl Into<Reply>) {
        // A client that has timed out is gone, which is no concern of the loop's.
        let _ = self.0.send(reply.into());
    }
}

/// A command that waits for the event loop.
pub struct PendingCommand {
    pub command: AdminCommand,
    pub responder: Responder,
}

/// How the client threads of one listener reach the event loop.
pub(super) struct AdminHandle {
    pub(super) kind: ProcessKind,
    pub(super) commands: SyncSender<PendingCommand>,
    pub(super) waker: Waker,
}

impl AdminHandle {
    /// Queues a command for the event loop, and waits for its reply.
    pub(super) fn call(&self, command: AdminCommand) -> Reply {
        let (responder, replies) = Responder::channel();
        let is_sent = self.commands.try_send(PendingCommand { command, responder }).is_ok();
        self.waker.wake();
        let reply = is_sent.then(|| replies.recv_timeout(REPLY_TIMEOUT).ok()).flatten();
        reply.unwrap_or_else(|| Reply::refused("the control thread does not answer"))
    }
}
