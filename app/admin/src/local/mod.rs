//! The local socket, on which root and a process's own user reach it without an admin port.
//!
//! The socket is in the abstract namespace and is named after the process's [`Identity`], so a
//! command needs only the configuration to find it. Each side checks the other's user.
//!
//! A client first sends a line that names a [`Service`]. The answer is `+`, after which that
//! service goes on; or `-` and the reason, up to the end. This module has that protocol's words and
//! the client's side. The server's side is in `server`.

pub(crate) mod discovery;

use std::ffi::OsString;
use std::io::{BufReader, Read, Write};
use std::net::SocketAddr;
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, bail, ensure};
use discovery::TrustedUsers;
use nix::unistd::{Uid, User};
use serde::{Deserialize, Serialize};
use tidegate_process::Identity;

use crate::api::REPLY_TIMEOUT;

/// The users as which Tidegate's unit and rtpengine's run a relay.
const SERVICE_USERS: [&str; 2] = ["tidegate", "rtpengine"];
/// Bytes of a refusal's reason.
const MAX_REASON: u64 = 4096;
/// Bytes of JSON, for a command line as long as Linux allows.
const MAX_INVOCATION: u64 = 16 << 20;

/// What a client of the local socket can ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// One request of the admin API, which needs no token here.
    Http,
    /// The client is a new process, and wants the calls and the sockets.
    TakeOver,
    /// The process's [`Invocation`], in JSON.
    Invocation,
}

impl Service {
    fn word(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::TakeOver => "take over",
            Self::Invocation => "invocation",
        }
    }

    pub(crate) fn parse(word: &str) -> Option<Self> {
        [Self::Http, Self::TakeOver, Self::Invocation].into_iter().find(|one| one.word() == word)
    }
}

/// How a process was started, so that its successor can be started in the same way.
#[derive(Serialize, Deserialize)]
pub struct Invocation {
    /// Its working directory.
    pub directory: OsString,
    /// Its arguments, without the program's name.
    pub arguments: Vec<OsString>,
}

impl Invocation {
    /// Reads the answer to [`Service::Invocation`].
    pub fn read(stream: UnixStream) -> serde_json::Result<Self> {
        serde_json::from_reader(BufReader::new(stream.take(MAX_INVOCATION)))
    }
}

/// A process on this host, and the users that it may run as.
#[derive(Clone)]
pub struct LocalProcess {
    pub identity: Identity,
    trusted: TrustedUsers,
}

fn service_users() -> Vec<Uid> {
    SERVICE_USERS.iter().filter_map(|name| Some(User::from_name(name).ok()??.uid)).collect()
}

fn only_one(mut relays: Vec<SocketAddr>) -> Result<Option<SocketAddr>> {
    let all = Vec::from_iter(relays.iter().map(ToString::to_string)).join(", ");
    ensure!(relays.len() <= 1, "several relays run here; name one of {all} with --relay");
    Ok(relays.pop())
}

impl LocalProcess {
    /// A process that the caller has named. Apart from `users`, whoever holds its port is believed.
    pub fn named(identity: Identity, users: Vec<Uid>) -> Self {
        Self { identity, trusted: TrustedUsers { users, port_owner: true } }
    }

    /// A process that is believed only if it runs as root, as this user or as one of `users`.
    pub fn run_by(identity: Identity, users: Vec<Uid>) -> Self {
        Self { identity, trusted: TrustedUsers { users, port_owner: false } }
    }

    /// A relay that the caller has named.
    pub fn relay(identity: Identity) -> Self {
        Self::named(identity, service_users())
    }

    /// The one relay that runs as a trusted user. It fails if there are several.
    pub fn only_relay() -> Result<Option<Self>> {
        let users = service_users();
        let address = only_one(discovery::relays(Some(&users)))?;
        Ok(address.map(|address| Self::run_by(Identity::Relay(address), users)))
    }

    /// The relay whose first ng port this is. A trusted user's comes before any other's.
    pub fn relay_with_port(port: u16) -> Result<Self> {
        for users in [Some(&service_users()[..]), None] {
            let mut found = discovery::relays(users);
            found.retain(|address| address.port() == port);
            if let Some(address) = only_one(found)? {
                return Ok(Self::relay(Identity::Relay(address)));
            }
        }
        bail!("no relay runs here whose first listen-ng has the port {port}")
    }

    /// Asks for a service, and gives the stream once the process has agreed.
    pub fn connect(&self, service: Service) -> Result<UnixStream> {
        let mut stream = discovery::find(self.identity, &self.trusted)?;
        stream.set_read_timeout(Some(2 * REPLY_TIMEOUT))?;
        // A process that refuses this user may have closed already. Its reason can still be read.
        let _ = stream.write_all(format!("{}\n", service.word()).as_bytes());
        let mut verdict = [0];
        stream.read_exact(&mut verdict).context("it does not answer")?;
        if verdict != *b"+" {
            let mut reason = Vec::new();
            let _ = stream.take(MAX_REASON).read_to_end(&mut reason);
            bail!("{}", String::from_utf8_lossy(&reason));
        }
        Ok(stream)
    }

    pub fn is_running(&self) -> bool {
        self.connect(Service::Http).is_ok()
    }
}
