//! The protocol by which one process hands a running gateway to the next, over the local socket.
//!
//! This module has both ends, and only moves descriptors and messages. The gateway's loop decides
//! when. A successor may be of another version, so no byte of these messages may change.
//!
//! ```text
//! successor                          predecessor
//! "take over" ---------------------> stops changing anything, and stores everything
//!             <--------------------- "+", its descriptors
//! restores the calls
//! ready       ---------------------> stops its workers
//!             <--------------------- the state of their rings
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
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tidegate_admin::local::{LocalProcess, Service};
use tidegate_config::GatewayConfig;
use tidegate_dataplane::{InheritedFds, RingStates};
use tidegate_process::systemd;

use crate::h248_transport::InboundMessage;

/// The name of the state directory's descriptor, by which a successor checks that it has the same
/// store.
pub(crate) const STATE_DIRECTORY_FD: &str = "state directory";
const VERSION: u32 = 1;
/// The kernel passes at most 253 in one message.
const FDS_PER_MESSAGE: usize = 250;
const MAX_MESSAGE: usize = 64 << 20;
/// How long a controller's requests may be held for a successor that hangs.
const SUCCESSOR_TIMEOUT: Duration = Duration::from_secs(25);

static HAS_HANDED_OVER: AtomicBool = AtomicBool::new(false);

/// Whether a successor has this process's calls.
pub(crate) fn has_handed_over() -> bool {
    HAS_HANDED_OVER.load(Relaxed)
}

/// The first message. The descriptors follow it, in the order of their names.
#[derive(Serialize, Deserialize)]
struct FdList {
    version: u32,
    names: Vec<String>,
}

/// Sends a message as its length, in four bytes, and its postcard encoding.
fn send(mut stream: &UnixStream, message: &impl Serialize) -> Result<()> {
    let bytes = postcard::to_stdvec(message)?;
    Ok(stream.write_all(&[&(bytes.len() as u32).to_be_bytes(), &bytes[..]].concat())?)
}

fn receive<T: DeserializeOwned>(mut stream: &UnixStream) -> Result<T> {
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let length = u32::from_be_bytes(length) as usize;
    ensure!(length <= MAX_MESSAGE, "its message is too long");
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

    /// Sends the descriptors with their names. Returns when the successor is ready to start its
    /// workers.
    pub(crate) fn send_fds(&self, descriptors: Vec<(String, BorrowedFd<'_>)>) -> Result<()> {
        let mut stream = &self.0;
        stream
            .set_read_timeout(Some(SUCCESSOR_TIMEOUT))
            .and(stream.set_write_timeout(Some(SUCCESSOR_TIMEOUT)))?;
        let (names, descriptors): (Vec<_>, Vec<_>) = descriptors.into_iter().unzip();
        stream.write_all(b"+")?;
        send(stream, &FdList { version: VERSION, names })?;
        for some in descriptors.chunks(FDS_PER_MESSAGE) {
            let mut space =
                [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(FDS_PER_MESSAGE))];
            let mut rights = SendAncillaryBuffer::new(&mut space);
            rights.push(SendAncillaryMessage::ScmRights(some));
            sendmsg(stream, &[IoSlice::new(&[0])], &mut rights, SendFlags::NOSIGNAL)?;
        }
        receive::<()>(stream).context("it has ended, or hangs")
    }

    /// Ends a successor that has failed, because one that hangs would keep the store's lock. It is
    /// signalled only while its stream is open, which shows that the process id is still its own.
    pub(crate) fn kill(self) {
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

    /// Sends the state of the stopped workers' rings, and the requests that were held.
    pub(crate) fn finish(&self, rings: &RingStates, held: &[InboundMessage]) -> Result<()> {
        send(&self.0, rings)?;
        // If they do not arrive, the controller repeats them.
        let _ = send(&self.0, &held);
        HAS_HANDED_OVER.store(true, Relaxed);
        if let Some(pid) = self.pid() {
            systemd::set_main_pid(pid as u32);
        }
        Ok(())
    }
}

/// The other process, as the new one sees it.
pub(crate) struct Predecessor(UnixStream);

/// An upgrade that has begun, as the new process sees it.
pub(crate) struct Takeover {
    pub(crate) predecessor: Predecessor,
    /// Each owner of a socket takes its own from here, by name.
    pub(crate) fds: InheritedFds,
}

impl Takeover {
    /// Asks the running gateway to hand over, and receives its descriptors.
    pub(crate) fn begin(config: &GatewayConfig) -> Result<Self> {
        let state = config
            .state
            .as_ref()
            .context("--take-over needs [state], through which the calls pass")?;
        // On io_uring there is a descriptor for each port.
        let _ = getrlimit(Resource::RLIMIT_NOFILE)
            .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
        // What another user's process handed over would run with this process's privileges, so having bound the
        // H.248 port is not enough here.
        let users = Vec::from_iter(config.user.as_ref().map(|user| user.uid));
        let stream = LocalProcess::run_by(config.identity, users).connect(Service::TakeOver)?;
        let FdList { version, names } = receive(&stream)?;
        ensure!(
            version == VERSION,
            "the running gateway hands over in a newer way; restart it instead"
        );
        let mut descriptors = Vec::new();
        for _ in names.chunks(FDS_PER_MESSAGE) {
            let mut space =
                [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(FDS_PER_MESSAGE))];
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
        let mut fds = InheritedFds(names.into_iter().zip(descriptors).collect());
        let theirs = fds
            .0
            .remove(STATE_DIRECTORY_FD)
            .and_then(|directory| File::from(directory).metadata().ok());
        let is_same = theirs
            .zip(state.directory.metadata().ok())
            .is_some_and(|(a, b)| (a.dev(), a.ino()) == (b.dev(), b.ino()));
        ensure!(
            is_same,
            "the running gateway keeps its calls elsewhere than in {}; keep state.path",
            state.directory.display()
        );
        Ok(Self { predecessor: Predecessor(stream), fds })
    }
}

impl Predecessor {
    /// Has the predecessor stop its workers, and gives the state of their rings. No one forwards
    /// from here until the new workers start, so the caller must not fail afterwards.
    pub(crate) fn announce_ready(&self) -> Result<RingStates> {
        send(&self.0, &())
            .and_then(|()| receive(&self.0))
            .context("the running gateway has gone, or has given up waiting")
    }

    /// The requests that the predecessor has answered with Pending. Call it after `announce_ready`.
    pub(crate) fn held_requests(self) -> Vec<InboundMessage> {
        let has_timeout = self.0.set_read_timeout(Some(Duration::from_secs(1))).is_ok();
        has_timeout.then(|| receive(&self.0).ok()).flatten().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on_the_wire(message: &impl Serialize) -> Vec<u8> {
        let ((sender, mut receiver), mut bytes) = (UnixStream::pair().unwrap(), Vec::new());
        send(&sender, message).unwrap();
        drop(sender);
        receiver.read_to_end(&mut bytes).unwrap();
        bytes
    }

    #[test]
    fn the_messages_keep_their_bytes() {
        let list = FdList { version: VERSION, names: vec!["ab".into()] };
        assert_eq!(on_the_wire(&list), b"\0\0\0\x05\x01\x01\x02ab");
        let held = [InboundMessage { from: "192.0.2.1:5".parse().unwrap(), text: b"ab".into() }];
        assert_eq!(on_the_wire(&&held[..]), b"\0\0\0\x0a\x01\0\xc0\0\x02\x01\x05\x02ab");
    }

    #[test]
    fn a_message_that_claims_to_be_huge_is_refused_unread() {
        let (mut sender, receiver) = UnixStream::pair().unwrap();
        sender.write_all(&[0xff; 4]).unwrap();
        assert_eq!(receive::<()>(&receiver).unwrap_err().to_string(), "its message is too long");
    }

    #[test]
    fn a_predecessor_that_sends_no_held_requests_has_none() {
        assert!(Predecessor(UnixStream::pair().unwrap().0).held_requests().is_empty());
    }
}
