//! Limits how much of an event loop's time admin requests get, so that no client can slow down call
//! control. It reads no clock and does no I/O; the loop tells it when each request began and ended.

use std::time::Instant;

/// After a request, the loop does other work for so many times as long as the request took.
const PAUSE_FACTOR: u32 = 3;

/// Lets one request in for each turn, and lets them all have a quarter of the loop's time.
#[derive(Default)]
pub struct AdminShare {
    may_have_request: bool,
    paused_until: Option<Instant>,
}

impl AdminShare {
    /// Call it when the loop has been woken, since a client's thread may have queued a request.
    pub fn wake(&mut self) {
        self.may_have_request = true;
    }

    /// The next request that `poll` gives, if its time has come. Call `served` after it.
    pub fn take<T>(&mut self, now: Instant, poll: impl FnOnce() -> Option<T>) -> Option<T> {
        if !self.may_have_request || self.paused_until.is_some_and(|until| now < until) {
            return None;
        }
        let request = poll();
        self.may_have_request = request.is_some();
        request
    }

    pub fn served(&mut self, began: Instant, ended: Instant) {
        self.paused_until = Some(ended + (ended - began) * PAUSE_FACTOR);
    }

    pub fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        self.may_have_request.then(|| self.paused_until.unwrap_or(now))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn endless_requests_get_a_quarter_of_the_time() {
        let (start, millisecond) = (Instant::now(), Duration::from_millis(1));
        let (mut share, mut now, mut served) = (AdminShare::default(), start, 0);
        share.wake();
        while now < start + 1000 * millisecond {
            if share.take(now, || Some(())).is_some() {
                share.served(now, now + 5 * millisecond);
                (now, served) = (now + 5 * millisecond, served + 1);
            } else {
                now += millisecond;
            }
        }
        assert_eq!(served, 50);
        assert_eq!(share.take(now, || None::<()>), None);
        assert_eq!(share.poll_timeout(now), None);
    }
}
