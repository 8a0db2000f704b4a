//! The operator's ways in: signals aside, a local socket and the admin port. Their threads only
//! check who asks. The control thread does what is asked, between two turns.

mod capture;
mod discovery;
mod http;
pub(crate) mod json;
mod local;
mod metrics;
mod operator;
mod order;
mod query;
mod status;

use std::io::{self, PipeWriter};
use std::net::TcpListener;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixListener;
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
pub(crate) use capture::Recording;
pub(crate) use discovery::{Identity, Trusted, relays};
pub(crate) use local::{Invocation, connect};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
pub(crate) use operator::Operator;
pub(crate) use order::{Answer, Order};
pub(crate) use query::{End, LARGEST_PAGE, Query};
pub(crate) use status::{Status, Worker};
use tidegate_dataplane::Estate;

use crate::config::Admin;
use crate::signals::Waker;

/// Clients that are served at once, on each of the two. More are turned away.
const MAX_CLIENTS: usize = 16;
/// For a client to say what it wants.
const CLIENT_PATIENCE: Duration = Duration::from_secs(2);
/// For the control thread to answer.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

pub(crate) struct Request {
    pub(crate) order: Order,
    pub(crate) answer: Sender<Answer>,
}

/// What the threads of one listener hold.
struct Line {
    requests: SyncSender<Request>,
    waker: Waker,
    token: Arc<Mutex<Option<String>>>,
}

impl Line {
    fn put(&self, order: Order) -> Answer {
        let (answer, answered) = channel();
        let is_sent = self.requests.try_send(Request { order, answer }).is_ok();
        self.waker.wake();
        let answer = is_sent.then(|| answered.recv_timeout(PATIENCE).ok()).flatten();
        answer.unwrap_or_else(|| Answer::Refused("the control thread does not answer".into()))
    }

    /// A thread for each client, so that a slow one holds up no other. `accept` gives `None` for a
    /// client that it has refused. Clients are accepted until the result is dropped.
    fn serve<L: AsFd + Send + Sync + 'static, S: Send + 'static>(
        self,
        listener: Arc<L>,
        accept: fn(&L) -> io::Result<Option<S>>,
        handle: fn(S, &Self),
    ) -> Result<PipeWriter> {
        let (line, (closed, open)) = (Arc::new(self), io::pipe()?);
        let serve = move || loop {
            let mut watched =
                [closed.as_fd(), listener.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            let polled = poll(&mut watched, PollTimeout::NONE);
            if watched[0].any() == Some(true) {
                return;
            }
            match polled.map_err(io::Error::from).and_then(|_| accept(&listener)) {
                Ok(Some(client)) if Arc::strong_count(&line) <= MAX_CLIENTS => {
                    let line = line.clone();
                    let _ = std::thread::Builder::new().spawn(move || handle(client, &line));
                }
                Ok(_) => {}
                Err(_) => std::thread::sleep(Duration::from_millis(100)),
            }
        };
        crate::privileges::spawn("admin", serve).context("cannot start a thread")?;
        Ok(open)
    }
}

/// The control thread's end.
#[derive(Default)]
pub(crate) struct Doors {
    /// The local socket's queue comes first. Each listener has its own, so that clients of the admin
    /// port cannot use up root's room.
    requests: Vec<Receiver<Request>>,
    /// A process that has handed over may live on for its usage records. Dropping these stops its
    /// listeners' threads, so that they take no client from the successor.
    serving: Vec<PipeWriter>,
    token: Arc<Mutex<Option<String>>>,
    local: Option<Arc<UnixListener>>,
    /// With its name in an estate.
    port: Option<(String, Arc<TcpListener>)>,
}

const LOCAL: &str = "local socket";

impl Doors {
    /// Takes the sockets, from a predecessor if it has them. Nothing is served until `serve`.
    pub(crate) fn open(
        identity: Identity,
        admin: Option<&Admin>,
        mut estate: Option<&mut Estate>,
    ) -> Result<Self> {
        let mut inherit = |name: &str| estate.as_mut()?.0.remove(name);
        let local = inherit(LOCAL).map(UnixListener::from).or_else(|| local::listen(identity));
        let port = admin.map(|&Admin { listen, .. }| {
            let name = format!("admin port {listen}");
            let port =
                inherit(&name).map_or_else(|| TcpListener::bind(listen), |port| Ok(port.into()));
            port.map(|port| (name, port.into())).with_context(|| {
                let key =
                    if let Identity::Relay(_) = identity { "--admin" } else { "admin.listen" };
                format!("cannot open the admin port {listen}; change {key}")
            })
        });
        Ok(Self { local: local.map(Arc::new), port: port.transpose()?, ..Self::default() })
    }

    pub(crate) fn serve(&mut self, waker: Waker, admin: Option<&Admin>) -> Result<()> {
        status::start_clock();
        self.set_token(admin);
        let mut line = || {
            let (requests, inbox) = sync_channel(MAX_CLIENTS);
            self.requests.push(inbox);
            Line { requests, waker: waker.clone(), token: self.token.clone() }
        };
        if let Some(listener) = self.local.clone() {
            self.serving.push(line().serve(listener, local::accept, local::handle)?);
        }
        if let Some((_, listener)) = self.port.clone() {
            tracing::info!(address = %listener.local_addr()?, "the admin port is open");
            self.serving.push(line().serve(
                listener,
                |listener| Ok(Some(listener.accept()?.0)),
                |stream, line| _ = http::handle(stream.into(), line, false),
            )?);
        }
        Ok(())
    }

    pub(crate) fn set_token(&self, admin: Option<&Admin>) {
        *self.token.lock().unwrap_or_else(PoisonError::into_inner) =
            admin.and_then(|admin| admin.token.clone());
    }

    pub(crate) fn poll(&self) -> Option<Request> {
        self.requests.iter().find_map(|queue| queue.try_recv().ok())
    }

    pub(crate) fn bequeath(&self) -> impl Iterator<Item = (String, BorrowedFd<'_>)> {
        let local = self.local.as_ref().map(|local| (LOCAL.into(), local.as_fd()));
        local.into_iter().chain(self.port.as_ref().map(|(name, port)| (name.clone(), port.as_fd())))
    }
}
