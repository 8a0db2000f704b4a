//! Moves a worker's datagrams through io_uring, which needs one system call for a whole burst.

#[allow(unsafe_code)]
mod receiver;
#[allow(unsafe_code)]
mod sender;

use std::io;

use io_uring::IoUring;
pub(super) use receiver::UringReceiver;
pub(super) use sender::UringSender;

use super::calls::BUFFERS;

/// Completions run only when the worker asks for them, so nothing interrupts a burst.
pub(super) fn new_ring() -> io::Result<IoUring> {
    IoUring::builder()
        .setup_single_issuer()
        .setup_defer_taskrun()
        .setup_submit_all()
        .setup_cqsize(4096)
        .build(BUFFERS.into())
}
