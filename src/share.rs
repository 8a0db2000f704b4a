//! The admin requests' share of a control loop.

use std::time::Instant;

/// After a request, the loop does other work for so many times as long as the request took.
const REST: u32 = 3;

/// Lets one request in for each turn, and lets them all have a quarter of the loop's time.
#[derive(Default)]
pub(crate) struct AdminShare {
    /// A request may be waiting.
    is_wanted: bool,
    rests_until: Option<Instant>,
}

impl AdminShare {
    /// A serving thread has woken the loop.
    pub(crate) fn wake(&mut self) {
        self.is_wanted = true;
    }

    /// The next request that `poll` gives, if its time has come. Call `served` after it.
    pub(crate) fn take<T>(&mut self, now: Instant, poll: impl FnOnce() -> Option<T>) -> Option<T> {
        if !self.is_wanted || self.rests_until.is_some_and(|until| now < until) {
            return None;
        }
        let request = poll();
        self.is_wanted = request.is_some();
        request
    }

    pub(crate) fn served(&mut self, began: Instant, ended: Instant) {
        self.rests_until = Some(ended + (ended - began) * REST);
    }

    pub(crate) fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        self.is_wanted.then(|| self.rests_until.unwrap_or(now))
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
