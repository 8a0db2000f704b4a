//! Requests to the control loop from outside it.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2};

/// Ends the control loop's wait, from another thread.
#[derive(Clone)]
pub(crate) struct Waker(Arc<UnixStream>);

impl Waker {
    pub(crate) fn wake(&self) {
        // If there is no room, it is awake already.
        let _ = (&*self.0).write(&[0]);
    }
}

pub(crate) struct Signals {
    /// Readable when a flag may have been raised.
    wakeups: UnixStream,
    waker: Waker,
    stop: Arc<AtomicBool>,
    report: Arc<AtomicBool>,
    hangup: Arc<AtomicBool>,
    drain: Arc<AtomicBool>,
}

impl Signals {
    /// Raised only by [`Signals::request_stop`].
    pub(crate) fn new() -> io::Result<Self> {
        let (wakeups, waker) = UnixStream::pair()?;
        wakeups.set_nonblocking(true).and(waker.set_nonblocking(true))?;
        Ok(Self {
            wakeups,
            waker: Waker(waker.into()),
            stop: Arc::default(),
            report: Arc::default(),
            hangup: Arc::default(),
            drain: Arc::default(),
        })
    }

    pub(crate) fn from_process() -> io::Result<Self> {
        let signals = Self::new()?;
        let Self { stop, report, hangup, drain, waker, .. } = &signals;
        for (signal, flag) in
            [(SIGTERM, stop), (SIGINT, stop), (SIGUSR1, report), (SIGHUP, hangup), (SIGUSR2, drain)]
        {
            signal_hook::flag::register(signal, flag.clone())?;
            signal_hook::low_level::pipe::register(signal, waker.0.try_clone()?)?;
        }
        Ok(signals)
    }

    pub(crate) fn request_stop(&self) {
        self.stop.store(true, Ordering::SeqCst);
        self.waker.wake();
    }

    pub(crate) fn waker(&self) -> Waker {
        self.waker.clone()
    }

    /// Call when the descriptor is readable.
    pub(crate) fn take(&self) -> Raised {
        let _ = (&self.wakeups).read(&mut [0; 64]);
        let [stop, report, hangup, drain] = [&self.stop, &self.report, &self.hangup, &self.drain]
            .map(|flag| flag.swap(false, Ordering::SeqCst));
        Raised { stop, report, hangup, drain }
    }
}

pub(crate) struct Raised {
    pub(crate) stop: bool,
    pub(crate) report: bool,
    pub(crate) hangup: bool,
    pub(crate) drain: bool,
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wakeups.as_fd()
    }
}
