//! The operator's ways in: signals aside, a local socket and the admin port. Their threads only
//! check who asks. The control thread does what is asked, between two turns.

mod http;
mod local;

use std::net::TcpListener;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
pub(crate) use local::{ask, connect};
use serde::Serialize;
use tidegate_dataplane::Estate;

use crate::config::Config;
use crate::signals::Waker;

/// Clients that are served at once, on each of the two. More are turned away.
const MAX_CLIENTS: usize = 16;
/// For a client to say what it wants.
const CLIENT_PATIENCE: Duration = Duration::from_secs(2);
/// For the control thread to answer.
const PATIENCE: Duration = Duration::from_secs(10);

pub(crate) enum Order {
    Status,
    Drain,
    Reload,
    /// The stream leads to the successor.
    HandOver(UnixStream),
}

pub(crate) enum Answer {
    Done(String),
    Refused(String),
    Status(Status),
}

#[derive(Default, Serialize)]
pub(crate) struct Status {
    /// `active`, `draining` or `standby`.
    pub(crate) role: &'static str,
    /// Empty if all is well.
    pub(crate) problems: Vec<String>,
    pub(crate) counters: std::collections::BTreeMap<String, u64>,
}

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
        answer.unwrap_or_else(|| Answer::Refused("the gateway does not answer".into()))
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

/// The control thread's end, and the configuration in force.
pub(crate) struct Operator {
    pub(crate) config: Config,
    path: Option<PathBuf>,
    requests: Option<(Line, Receiver<Request>)>,
    local: Option<Arc<UnixListener>>,
    port: Option<Arc<TcpListener>>,
}

const LOCAL: &str = "local socket";

fn port_name(config: &Config) -> String {
    format!("admin port {:?}", config.admin.as_ref().map(|admin| admin.listen))
}

impl Operator {
    /// For a gateway inside another program.
    pub(crate) fn none(config: Config) -> Self {
        Self { config, path: None, requests: None, local: None, port: None }
    }

    /// Takes the sockets, from a predecessor if it has them. Nothing is served until `serve`.
    pub(crate) fn open(config: Config, path: PathBuf, estate: Option<&mut Estate>) -> Result<Self> {
        let [local, port] = estate.map_or([None, None], |estate| {
            [LOCAL, &port_name(&config)].map(|name| estate.0.remove(name))
        });
        let local = local.map(UnixListener::from).or_else(|| local::listen(&config));
        let bind = |listen| {
            TcpListener::bind(listen).with_context(|| {
                format!("cannot open the admin port {listen}; change admin.listen")
            })
        };
        let port = config
            .admin
            .as_ref()
            .map(|admin| port.map_or_else(|| bind(admin.listen), |port| Ok(port.into())))
            .transpose()?;
        Ok(Self {
            path: Some(path),
            local: local.map(Arc::new),
            port: port.map(Arc::new),
            ..Self::none(config)
        })
    }

    pub(crate) fn serve(&mut self, waker: Waker) -> Result<()> {
        let (requests, inbox) = sync_channel(2 * MAX_CLIENTS);
        let token =
            Arc::new(Mutex::new(self.config.admin.as_ref().and_then(|admin| admin.token.clone())));
        let line = Line { requests, waker, token };
        if let Some(listener) = self.local.clone() {
            line.clone().serve(move || Ok(listener.accept()?.0), local::handle)?;
        }
        if let Some(listener) = self.port.clone() {
            tracing::info!("admin port: {}", listener.local_addr()?);
            line.clone().serve(move || Ok(listener.accept()?.0), http::handle)?;
        }
        self.requests = Some((line, inbox));
        Ok(())
    }

    pub(crate) fn poll(&self) -> Option<Request> {
        self.requests.as_ref()?.1.try_recv().ok()
    }

    pub(crate) fn bequeath(&self) -> impl Iterator<Item = (String, BorrowedFd<'_>)> {
        let local = self.local.as_ref().map(|local| (LOCAL.into(), local.as_fd()));
        local
            .into_iter()
            .chain(self.port.as_ref().map(|port| (port_name(&self.config), port.as_fd())))
    }

    /// Reads the file again. It is taken whole, or not at all.
    pub(crate) fn reload(&mut self) -> Answer {
        let loaded = self.path.as_deref().context("there is no file").and_then(Config::load);
        match loaded.and_then(|new| self.config.check_reload(&new).map(|()| new)) {
            Ok(new) => {
                if let Some((line, _)) = &self.requests {
                    *line.token.lock().unwrap_or_else(PoisonError::into_inner) =
                        new.admin.as_ref().and_then(|admin| admin.token.clone());
                }
                self.config = new;
                tracing::info!("the configuration was reloaded");
                Answer::Done("the configuration was reloaded".into())
            }
            Err(error) => {
                let why = format!("the old configuration stays in force: {error:#}");
                tracing::error!("{}", why.escape_debug());
                Answer::Refused(why)
            }
        }
    }
}
