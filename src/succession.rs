//! One process hands a running gateway to the next, over the local socket.
//!
//! ```text
//! successor                          predecessor
//! "take over" ---------------------> stops changing anything, and stores everything
//!             <--------------------- "+", its descriptors
//! restores the calls
//! ready       ---------------------> stops its workers
//!             <--------------------- their remains
//! starts its workers
//!             <--------------------- the requests that it has held, and exits
//! ```
//!
//! Until "ready" the predecessor's workers forward, and if the stream ends it carries on. The last
//! message may be missing or left unread, so each side also works with one that lacks it.

use std::fs::File;
use std::io::{ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::Pid;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tidegate_dataplane::{Estate, Remains};

use crate::admin::{self, Trusted};
use crate::config::Config;
use crate::transport::Received;

/// Its name among the descriptors.
pub(crate) const STATE_DIRECTORY: &str = "state directory";
const VERSION: u32 = 1;
/// The kernel passes at most 253 in one message.
const DESCRIPTORS: usize = 250;
const LONGEST_MESSAGE: usize = 64 << 20;
/// How long a controller's requests may be held for a successor that hangs.
const PATIENCE: Duration = Duration::from_secs(25);

static HAS_HANDED_OVER: AtomicBool = AtomicBool::new(false);

/// Whether a successor has this process's calls.
pub(crate) fn has_handed_over() -> bool {
    HAS_HANDED_OVER.load(Relaxed)
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> Result<()> {
    let bytes = postcard::to_stdvec(message)?;
    Ok(stream.write_all(&[&(bytes.len() as u32).to_be_bytes(), &bytes[..]].concat())?)
}

fn receive<T: DeserializeOwned>(mut stream: &UnixStream) -> Result<T> {
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let length = u32::from_be_bytes(length) as usize;
    ensure!(length <= LONGEST_MESSAGE, "its message is too long");
    let mut bytes = vec![0; length];
    stream.read_exact(&mut bytes)?;
    Ok(postcard::from_bytes(&bytes)?)
}

/// The other process, as the old one sees it.
pub(crate) struct Successor(pub(crate) UnixStream);

impl Successor {
    pub(crate) fn refuse(self, why: &str) {
        let _ = write!(&self.0, "-{why}");
    }

    /// Returns when it is ready to start its workers.
    pub(crate) fn bequeath(&self, descriptors: Vec<(String, BorrowedFd<'_>)>) -> Result<()> {
        let mut stream = &self.0;
        stream.set_read_timeout(Some(PATIENCE)).and(stream.set_write_timeout(Some(PATIENCE)))?;
        let (names, descriptors): (Vec<_>, Vec<_>) = descriptors.into_iter().unzip();
        stream.write_all(b"+")?;
        send(stream, &(VERSION, names))?;
        for some in descriptors.chunks(DESCRIPTORS) {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(DESCRIPTORS))];
            let mut rights = SendAncillaryBuffer::new(&mut space);
            rights.push(SendAncillaryMessage::ScmRights(some));
            sendmsg(stream, &[IoSlice::new(&[0])], &mut rights, SendFlags::NOSIGNAL)?;
        }
        receive::<()>(stream).context("it has ended, or hangs")
    }

    /// One that hangs would keep the store's lock. Its stream is still open, so its id is still its own.
    pub(crate) fn dismiss(self) {
        let is_open = self
            .0
            .set_nonblocking(true)
            .and_then(|()| (&self.0).read(&mut [0]))
            .is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        if is_open && let Some(pid) = self.pid() {
            let _ = kill(Pid::from_raw(pid), Signal::SIGKILL);
        }
    }

    /// `None` if it is in another PID namespace.
    fn pid(&self) -> Option<i32> {
        Some(getsockopt(&self.0, sockopt::PeerCredentials).ok()?.pid()).filter(|&pid| pid > 0)
    }

    pub(crate) fn finish(&self, remains: &Remains, stalled: &[Received]) -> Result<()> {
        send(&self.0, remains)?;
        // If they do not arrive, the controller repeats them.
        let _ = send(&self.0, &stalled);
        HAS_HANDED_OVER.store(true, Relaxed);
        self.pid().inspect(|&pid| crate::supervisor::name_successor(pid as u32));
        Ok(())
    }
}

/// The other process, as the new one sees it.
pub(crate) struct Predecessor(UnixStream);

impl Predecessor {
    pub(crate) fn ask(config: &Config) -> Result<(Self, Estate)> {
        let state = config
            .state
            .as_ref()
            .context("--take-over needs [state], through which the calls pass")?;
        // On io_uring there is a descriptor for each port.
        let _ = getrlimit(Resource::RLIMIT_NOFILE)
            .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
        // What an impostor handed over would run with this process's privileges, so having bound the
        // H.248 port is not enough here.
        let users = Vec::from_iter(config.user.as_ref().map(|user| user.uid));
        let stream =
            admin::connect(config.identity, &Trusted { users, h248_owner: false }, "take over")?;
        let (version, names): (u32, Vec<String>) = receive(&stream)?;
        ensure!(
            version == VERSION,
            "the running gateway hands over in a newer way; restart it instead"
        );
        let mut descriptors = Vec::new();
        for _ in names.chunks(DESCRIPTORS) {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(DESCRIPTORS))];
            let mut rights = RecvAncillaryBuffer::new(&mut space);
            recvmsg(
                &stream,
                &mut [IoSliceMut::new(&mut [0])],
                &mut rights,
                RecvFlags::CMSG_CLOEXEC,
            )?;
            for message in rights.drain() {
                if let RecvAncillaryMessage::ScmRights(some) = message {
                    descriptors.extend(some);
                }
            }
        }
        ensure!(
            descriptors.len() == names.len(),
            "only {} of {} descriptors came; raise `ulimit -n`",
            descriptors.len(),
            names.len()
        );
        let mut estate = Estate(names.into_iter().zip(descriptors).collect());
        let theirs = estate
            .0
            .remove(STATE_DIRECTORY)
            .and_then(|directory| File::from(directory).metadata().ok());
        let is_same = theirs
            .zip(state.directory.metadata().ok())
            .is_some_and(|(a, b)| (a.dev(), a.ino()) == (b.dev(), b.ino()));
        ensure!(
            is_same,
            "the running gateway keeps its calls elsewhere than in {}; keep state.path",
            state.directory.display()
        );
        Ok((Self(stream), estate))
    }

    /// From here on nothing may fail.
    pub(crate) fn relieve(&self) -> Result<Remains> {
        send(&self.0, &())
            .and_then(|()| receive(&self.0))
            .context("the running gateway has gone, or has given up waiting")
    }

    /// The requests that it has answered with Pending. Call it after `relieve`.
    pub(crate) fn stalled(self) -> Vec<Received> {
        let is_patient = self.0.set_read_timeout(Some(Duration::from_secs(1))).is_ok();
        is_patient.then(|| receive(&self.0).ok()).flatten().unwrap_or_default()
    }
}
