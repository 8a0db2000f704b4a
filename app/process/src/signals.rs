//! Wakes an event loop from outside: for a Unix signal, or for a helper thread that has a result.
//!
//! This module owns the flags that signal handlers raise, and a socket pair whose reading end the
//! loop polls. What each signal means is left to the loop.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2};

/// Ends the control loop's wait, from another thread.
#[derive(Clone)]
pub struct Waker(Arc<UnixStream>);

impl Waker {
    pub fn wake(&self) {
        // If the socket is full, the loop has a wake-up waiting already.
        let _ = (&*self.0).write(&[0]);
    }
}

pub struct Signals {
    /// Readable when a flag may have been raised.
    wakeups: UnixStream,
    waker: Waker,
    stop: Arc<AtomicBool>,
    report: Arc<AtomicBool>,
    hangup: Arc<AtomicBool>,
    drain: Arc<AtomicBool>,
}

impl Signals {
    /// Makes flags that no Unix signal raises, for a loop inside another program.
    /// [`Signals::request_stop`] ends that loop.
    pub fn new() -> io::Result<Self> {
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

    /// Makes flags that the process's signals raise.
    pub fn from_process() -> io::Result<Self> {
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

    pub fn request_stop(&self) {
        self.stop.store(true, Ordering::SeqCst);
        self.waker.wake();
    }

    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    /// Reads and clears the flags. Call it when the descriptor is readable.
    pub fn take(&self) -> RaisedSignals {
        let _ = (&self.wakeups).read(&mut [0; 64]);
        let [stop, report, hangup, drain] = [&self.stop, &self.report, &self.hangup, &self.drain]
            .map(|flag| flag.swap(false, Ordering::SeqCst));
        RaisedSignals { stop, report, hangup, drain }
    }
}

pub struct RaisedSignals {
    /// SIGTERM or SIGINT.
    pub stop: bool,
    /// SIGUSR1, which asks for the counters in the log.
    pub report: bool,
    /// SIGHUP, which asks for a reload.
    pub hangup: bool,
    /// SIGUSR2.
    pub drain: bool,
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wakeups.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stop_is_reported_once_and_a_plain_wake_up_raises_nothing() {
        let signals = Signals::new().unwrap();
        signals.request_stop();
        assert!(signals.take().stop);
        signals.waker().wake();
        let RaisedSignals { stop, report, hangup, drain } = signals.take();
        assert!(!(stop || report || hangup || drain));
    }
}
