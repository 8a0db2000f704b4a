//! The server's side of the admin API: the admin port and the local socket.
//!
//! Each client has a thread, which checks who asks, reads the request and writes the reply. The
//! event loop takes the commands from [`AdminListeners`] and answers them between two turns, so no
//! thread here touches a call, and a slow client holds up no one else.

mod capture;
mod command;
mod http;
mod local;
mod metrics;
mod share;
mod status;
#[cfg(test)]
mod tests;

use std::io::{self, PipeWriter};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::Duration;

use anyhow::{Context, Result};
pub use capture::{CaptureLease, CaptureStream};
use command::AdminHandle;
pub use command::{AdminCommand, PendingCommand, Query, Reply, Responder};
use http::{Access, Token};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
pub use share::AdminShare;
use tidegate_dataplane::InheritedFds;
use tidegate_process::signals::Waker;
use tidegate_process::{Identity, privileges};

use crate::api::ProcessKind;

/// Clients that each listener serves at once. More are turned away.
const MAX_CLIENTS: usize = 16;
/// How long a client may take to send its request, and to take a reply.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(2);
/// The pause after `accept` has failed, as it does when the process has no descriptors left.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// The local socket's name among the descriptors that an upgrade hands over.
const LOCAL_SOCKET_FD: &str = "local socket";

/// Starts a thread that accepts clients, and gives each a thread of its own to `serve` it. `accept`
/// gives `None` for a client that it has refused. The thread ends when the result is dropped.
fn spawn_acceptor<L: AsFd + Send + Sync + 'static, S: Send + 'static>(
    listener: Arc<L>,
    accept: fn(&L) -> io::Result<Option<S>>,
    serve: impl Fn(S) + Send + Sync + 'static,
) -> Result<PipeWriter> {
    // Each client's thread holds a clone, so the count of clones is the count of clients.
    let serve = Arc::new(serve);
    let (stopped, running) = io::pipe()?;
    let accept_all = move || loop {
        let mut watched =
            [stopped.as_fd(), listener.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let polled = poll(&mut watched, PollTimeout::NONE);
        if watched[0].any() == Some(true) {
            return;
        }
        match polled.map_err(io::Error::from).and_then(|_| accept(&listener)) {
            Ok(Some(client)) if Arc::strong_count(&serve) <= MAX_CLIENTS => {
                let serve = serve.clone();
                let _ = std::thread::Builder::new().spawn(move || serve(client));
            }
            Ok(_) => {}
            Err(_) => std::thread::sleep(ACCEPT_RETRY),
        }
    };
    privileges::spawn("admin", accept_all).context("cannot start a thread")?;
    Ok(running)
}

struct AdminPort {
    /// Its name among the descriptors that an upgrade hands over.
    fd_name: String,
    listener: Arc<TcpListener>,
}

/// A process's admin port and local socket, as its event loop holds them. The default has neither.
#[derive(Default)]
pub struct AdminListeners {
    /// The local socket's queue comes first. Each listener has its own, so that clients of the admin
    /// port cannot use up root's room.
    queues: Vec<Receiver<PendingCommand>>,
    /// A process that has handed over may live on for its usage records. Dropping these stops its
    /// listeners' threads, so that they take no client from the successor.
    acceptors: Vec<PipeWriter>,
    token: Arc<Token>,
    local: Option<Arc<UnixListener>>,
    port: Option<AdminPort>,
}

impl AdminListeners {
    /// Binds the sockets, or takes them from a predecessor. No client is accepted until
    /// [`AdminListeners::serve`], so that privileges can be given up in between.
    pub fn open(
        identity: Identity,
        port: Option<SocketAddr>,
        mut inherited: Option<&mut InheritedFds>,
    ) -> Result<Self> {
        let mut inherit = |name: &str| inherited.as_mut()?.0.remove(name);
        let local =
            inherit(LOCAL_SOCKET_FD).map(UnixListener::from).or_else(|| local::listen(identity));
        let mut listeners = Self { local: local.map(Arc::new), ..Self::default() };
        if let Some(address) = port {
            let fd_name = format!("admin port {address}");
            let setting = if identity.is_relay() { "--admin" } else { "admin.listen" };
            let listener = inherit(&fd_name)
                .map_or_else(|| TcpListener::bind(address), |fd| Ok(fd.into()))
                .with_context(|| {
                    format!("cannot open the admin port {address}; change {setting}")
                })?;
            listeners.port = Some(AdminPort { fd_name, listener: listener.into() });
        }
        Ok(listeners)
    }

    /// Starts to accept clients. `waker` wakes the event loop whenever a command waits for it.
    pub fn serve(&mut self, kind: ProcessKind, waker: Waker, token: Option<String>) -> Result<()> {
        status::start_clock();
        self.set_token(token);
        let mut new_handle = || {
            let (commands, queue) = sync_channel(MAX_CLIENTS);
            self.queues.push(queue);
            AdminHandle { kind, commands, waker: waker.clone() }
        };
        if let Some(listener) = &self.local {
            let handle = new_handle();
            let serve = move |stream| local::serve(stream, &handle);
            self.acceptors.push(spawn_acceptor(listener.clone(), local::accept, serve)?);
        }
        if let Some(AdminPort { listener, .. }) = &self.port {
            tracing::info!(address = %listener.local_addr()?, "the admin port is open");
            let (handle, token) = (new_handle(), self.token.clone());
            self.acceptors.push(spawn_acceptor(
                listener.clone(),
                |listener| Ok(Some(listener.accept()?.0)),
                move |stream| _ = http::serve(stream.into(), &handle, Access::WithToken(&token)),
            )?);
        }
        Ok(())
    }

    /// Sets what a client of the admin port must show for a change. Without a token none can.
    pub fn set_token(&self, token: Option<String>) {
        self.token.set(token);
    }

    /// The next command that waits, if there is one.
    pub fn poll(&self) -> Option<PendingCommand> {
        self.queues.iter().find_map(|queue| queue.try_recv().ok())
    }

    /// The listening sockets, under the names by which a successor looks for them.
    pub fn export_fds(&self) -> impl Iterator<Item = (String, BorrowedFd<'_>)> {
        let local = self.local.as_ref().map(|local| (LOCAL_SOCKET_FD.into(), local.as_fd()));
        let port = self.port.as_ref().map(|port| (port.fd_name.clone(), port.listener.as_fd()));
        local.into_iter().chain(port)
    }
}
