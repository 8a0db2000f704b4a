//! One interface's loaded XDP program, and the BPF link that attaches it.
//!
//! The program is kept, because loading needs capabilities that a running gateway has given up,
//! and attaching it to an interface that was made again does not.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use super::bpf::{Hook, Map, Program};
use super::checks::{NEED_PRIVILEGE, busy};
use super::driver::Driver;
use super::frame_format::FrameFormat;
use super::rings::Queue;
use crate::host::Link;
use crate::{InheritedFds, StartError};

/// The map of sockets is made before the queues can be counted.
pub(super) const MAX_QUEUES: u32 = 4096;

struct Attached {
    /// The interface's index.
    index: u32,
    hook: Hook,
    link: Arc<OwnedFd>,
}

pub(super) struct Attachment {
    interface: String,
    program: Program,
    /// The sockets to which the program redirects, by queue.
    sockets: Map,
    /// Tells the program how long a packet they take.
    longest_packet: Map,
    attached: Option<Attached>,
    /// The link still runs the predecessor's program.
    is_inherited: bool,
}

fn link_name(interface: &str, hook: Hook) -> String {
    format!("{} XDP link on {interface}", mode(hook))
}

fn mode(hook: Hook) -> &'static str {
    if hook == Hook::Native { "native" } else { "generic" }
}

impl Attachment {
    pub(super) fn new(
        interface: &str,
        program: Program,
        sockets: Map,
        longest_packet: Map,
    ) -> Self {
        Self {
            interface: interface.into(),
            program,
            sockets,
            longest_packet,
            attached: None,
            is_inherited: false,
        }
    }

    /// Takes the predecessor's link. Its program runs until `resume`.
    pub(super) fn inherit(
        &mut self,
        link: &Link,
        inherited: &mut InheritedFds,
    ) -> Result<(), StartError> {
        let mut claim =
            |hook| inherited.claim(&link_name(&self.interface, hook)).map(|fd| (hook, fd));
        let (hook, fd) = claim(Hook::Generic).or_else(|_| claim(Hook::Native))?;
        self.attached = Some(Attached { index: link.index, hook, link: Arc::new(fd) });
        self.is_inherited = true;
        if hook == Hook::Native && Driver::of(link).stacking().is_some() {
            tracing::error!(
                "the running gateway has native XDP on {}, which misses the frames of the devices under it; restart the gateway",
                link.name
            );
        }
        Ok(())
    }

    /// Does nothing if the program is on this interface already, because attaching resets many NICs.
    pub(super) fn attach(&mut self, link: &Link) -> Result<(), StartError> {
        // An interface that was made again may have the old index, but then the link is dead.
        let is_attached = self.attached.as_ref().is_some_and(|attached| {
            attached.index == link.index && self.program.replace_on(&attached.link).is_ok()
        });
        if is_attached {
            return Ok(());
        }
        self.attached = None;
        let name = &link.name;
        let attach = |hook| self.program.attach(link.index, hook).map(|fd| (hook, fd));
        let driver = Driver::of(link);
        let generic =
            |reason: StartError| attach(Hook::Generic).inspect(|_| tracing::warn!("{reason}"));
        let attached = match driver.stacking() {
            Some(reason) => generic(reason),
            None => attach(Hook::Native).or_else(|error| match error.raw_os_error() {
                Some(libc::EBUSY | libc::EEXIST | libc::EPERM) => Err(error),
                _ => generic(driver.refusal(&error)),
            }),
        };
        let (hook, fd) = attached.map_err(|error| match error.raw_os_error() {
            Some(libc::EBUSY | libc::EEXIST) => busy(link, "another XDP program is attached to it"),
            Some(libc::EPERM) => {
                StartError::new(format!("cannot attach to {name}: {error}"), NEED_PRIVILEGE)
            }
            _ => StartError::new(
                format!("cannot attach to {name}, even with generic XDP: {error}"),
                "look for the kernel's reason in `dmesg`, or set backend = \"io-uring\"",
            ),
        })?;
        self.attached = Some(Attached { index: link.index, hook, link: Arc::new(fd) });
        Ok(())
    }

    pub(super) fn export_fds(&self) -> Option<(String, Arc<dyn AsFd>)> {
        let Attached { hook, link, .. } = self.attached.as_ref()?;
        Some((link_name(&self.interface, *hook), link.clone()))
    }

    /// Whether a predecessor or a successor may be using the link and the sockets. The latter is
    /// so while the result of `export_fds` is held.
    pub(super) fn is_shared(&self) -> bool {
        self.is_inherited || self.attached.iter().any(|one| Arc::strong_count(&one.link) > 1)
    }

    pub(super) fn resume(&mut self) -> io::Result<()> {
        let is_inherited = std::mem::take(&mut self.is_inherited);
        let Some(attached) = self.attached.as_ref().filter(|_| is_inherited) else { return Ok(()) };
        match self.program.replace_on(&attached.link) {
            // The interface was removed during the upgrade, and is taken up when it is back.
            Err(error) if error.raw_os_error() == Some(libc::ENOLINK) => Ok(()),
            result => result,
        }
    }

    pub(super) fn is_generic(&self) -> bool {
        self.attached.as_ref().is_some_and(|attached| attached.hook == Hook::Generic)
    }

    pub(super) fn mode(&self) -> &'static str {
        self.attached.as_ref().map_or("no", |attached| mode(attached.hook))
    }

    pub(super) fn enter(
        &self,
        queue: &Queue,
        socket: &OwnedFd,
        format: FrameFormat,
    ) -> Result<(), StartError> {
        let told = self.longest_packet.set(0, format.longest_packet().into());
        told.and_then(|()| self.sockets.set_socket(queue.id, socket)).map_err(|error| {
            let cause = format!("cannot steer queue {} of {}: {error}", queue.id, queue.link.name);
            StartError::new(cause, format!("use at most {MAX_QUEUES} queues"))
        })
    }
}
