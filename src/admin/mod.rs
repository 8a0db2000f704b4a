//! The operator's ways in: signals aside, a local socket and the admin port. Their threads only
//! check who asks. The control thread does what is asked, between two turns.

mod capture;
mod http;
mod local;
mod metrics;
mod operator;
mod order;
mod query;
mod status;

use std::net::{SocketAddr, TcpListener};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixListener;
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
pub(crate) use capture::Recording;
pub(crate) use local::connect;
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

/// What the serving threads hold.
#[derive(Clone)]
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

    /// A thread for each client, so that a slow one holds up no other.
    fn serve<S: Send + 'static>(
        self,
        mut accept: impl FnMut() -> std::io::Result<S> + Send + 'static,
        handle: fn(S, &Self),
    ) -> Result<()> {
        let line = Arc::new(self);
        let serve = move || loop {
            match accept() {
                Ok(client) if Arc::strong_count(&line) <= MAX_CLIENTS => {
                    let line = line.clone();
                    let _ = std::thread::Builder::new().spawn(move || handle(client, &line));
                }
                Ok(_) => {}
                Err(_) => std::thread::sleep(Duration::from_millis(100)),
            }
        };
        crate::privileges::spawn::<()>("admin", serve).map(drop).context("cannot start a thread")
    }
}

/// The control thread's end.
#[derive(Default)]
pub(crate) struct Doors {
    requests: Option<(Line, Receiver<Request>)>,
    local: Option<Arc<UnixListener>>,
    /// With its name in an estate.
    port: Option<(String, Arc<TcpListener>)>,
}

const LOCAL: &str = "local socket";

impl Doors {
    /// Takes the sockets, from a predecessor if it has them. Nothing is served until `serve`.
    pub(crate) fn open(
        h248: SocketAddr,
        admin: Option<&Admin>,
        mut estate: Option<&mut Estate>,
    ) -> Result<Self> {
        let mut inherit = |name: &str| estate.as_mut()?.0.remove(name);
        let local = inherit(LOCAL).map(UnixListener::from).or_else(|| local::listen(h248));
        let port = admin.map(|&Admin { listen, .. }| {
            let name = format!("admin port {listen}");
            let port =
                inherit(&name).map_or_else(|| TcpListener::bind(listen), |port| Ok(port.into()));
            port.map(|port| (name, port.into())).with_context(|| {
                format!("cannot open the admin port {listen}; change admin.listen")
            })
        });
        Ok(Self { requests: None, local: local.map(Arc::new), port: port.transpose()? })
    }

    pub(crate) fn serve(&mut self, waker: Waker, admin: Option<&Admin>) -> Result<()> {
        status::start_clock();
        let (requests, inbox) = sync_channel(2 * MAX_CLIENTS);
        let line = Line { requests, waker, token: Arc::default() };
        self.requests = Some((line.clone(), inbox));
        self.set_token(admin);
        if let Some(listener) = self.local.clone() {
            line.clone().serve(move || Ok(listener.accept()?.0), local::handle)?;
        }
        if let Some((_, listener)) = self.port.clone() {
            tracing::info!(address = %listener.local_addr()?, "the admin port is open");
            line.serve(
                move || Ok(listener.accept()?.0),
                |stream, line| _ = http::handle(stream.into(), line, false),
            )?;
        }
        Ok(())
    }

    pub(crate) fn set_token(&self, admin: Option<&Admin>) {
        if let Some((line, _)) = &self.requests {
            *line.token.lock().unwrap_or_else(PoisonError::into_inner) =
                admin.and_then(|admin| admin.token.clone());
        }
    }

    pub(crate) fn poll(&self) -> Option<Request> {
        self.requests.as_ref()?.1.try_recv().ok()
    }

    pub(crate) fn bequeath(&self) -> impl Iterator<Item = (String, BorrowedFd<'_>)> {
        let local = self.local.as_ref().map(|local| (LOCAL.into(), local.as_fd()));
        local.into_iter().chain(self.port.as_ref().map(|(name, port)| (name.clone(), port.as_fd())))
    }
}
