//! Calls that talk throughout, and how long they fall silent.

use std::net::SocketAddr;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tidegate_lab::{Phone, wait_for};

/// A packet each millisecond on one call.
pub(super) struct Stream {
    phones: [Phone; 2],
    /// Where the caller sends.
    to: SocketAddr,
    heard: AtomicU64,
    longest_silence: Mutex<Duration>,
}

impl Stream {
    pub(super) fn new(phones: [Phone; 2], to: SocketAddr) -> Self {
        Self { phones, to, heard: 0.into(), longest_silence: Mutex::default() }
    }

    pub(super) fn talk(&self, goes_on: impl Fn() -> bool) {
        while goes_on() {
            let _ = self.phones[0].send(self.to, b"voice");
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    pub(super) fn listen(&self, goes_on: impl Fn() -> bool) {
        let mut last = Instant::now();
        while goes_on() {
            if self.phones[1].hear(Duration::from_millis(50)).unwrap().is_some() {
                let mut longest = self.longest_silence.lock().unwrap();
                (*longest, last) = (last.elapsed().max(*longest), Instant::now());
                self.heard.fetch_add(1, Relaxed);
            }
        }
    }

    pub(super) fn flows(&self) {
        let before = self.heard.load(Relaxed);
        wait_for("media", || Ok((self.heard.load(Relaxed) > before + 50).then_some(()))).unwrap();
    }

    /// Since this was last asked.
    pub(super) fn take_longest_silence(&self) -> Duration {
        std::mem::take(&mut self.longest_silence.lock().unwrap())
    }
}
