//! Busy polling for a driver that does not tell an AF_XDP socket its NAPI id, such as veth.
//!
//! Since Linux 6.13 such a socket's own busy polling does nothing. From the same version on, an
//! io_uring can be told which instances to poll, so one that carries no requests does it.

use std::io;

use io_uring::IoUring;
use io_uring::types::{Napi, NapiTracking, SubmitArgs, Timespec};

use crate::host::napi_ids;

/// Microseconds. A poll lasts two for each packet that the last one brought, so it is short while
/// latency matters, and long when its fixed cost does.
const SHORTEST_POLL: u32 = 8;
const LONGEST_POLL: u32 = 256;
/// A queue that has been silent for more polls than this is polled only once in as many turns.
const SILENT_POLLS: u32 = 16;

pub(super) struct Poller {
    ring: IoUring,
    /// Packets since the last poll.
    pub(super) received: u32,
    silent_turns: u32,
}

impl Poller {
    /// Before Linux 6.13 a socket learns its NAPI id from the first packet.
    pub(super) fn is_needed() -> bool {
        let host = rustix::system::uname();
        let release = host.release().to_string_lossy();
        release.split(['.', '-']).map_while(|part| part.parse::<u32>().ok()).ge([6, 13])
    }

    pub(super) fn new(interface: u32, queue: u32) -> io::Result<Self> {
        let ring = IoUring::new(1)?;
        let settings = Napi::new().set_busy_poll_timeout(LONGEST_POLL).set_prefer_busy_poll(true);
        ring.submitter().register_napi(&mut settings.set_tracking(NapiTracking::Static))?;
        let napi = napi_ids(interface)?.get(queue as usize).copied();
        ring.submitter().register_napi_add_id(napi.ok_or(io::ErrorKind::Unsupported)?)?;
        Ok(Self { ring, received: 0, silent_turns: 0 })
    }

    /// Lets the driver fill the receive ring.
    pub(super) fn poll(&mut self) {
        self.silent_turns = if self.received > 0 { 0 } else { self.silent_turns.wrapping_add(1) };
        if self.silent_turns > SILENT_POLLS && !self.silent_turns.is_multiple_of(SILENT_POLLS) {
            return;
        }
        let length =
            std::mem::take(&mut self.received).saturating_mul(2).clamp(SHORTEST_POLL, LONGEST_POLL);
        // It always ends in a time-out.
        let _ = self
            .ring
            .submitter()
            .submit_with_args(1, &SubmitArgs::new().timespec(&Timespec::new().nsec(length * 1000)));
    }
}
