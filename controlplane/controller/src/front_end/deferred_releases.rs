//! Owns the releases that came while a gateway had not been audited yet. Such a release may be
//! about a call on that gateway, which the controller does not know. So the front end keeps it
//! here, and carries it out again on the sessions that the audit adopts.

use std::collections::VecDeque;

use crate::pdfe::Session;

/// Beyond this number, the oldest releases are dropped. Their calls, if there are any, end by their
/// media time-out.
const MAX_DEFERRED: usize = 100_000;

pub(crate) struct DeferredReleases<T> {
    releases: VecDeque<(AdoptedAfter, T)>,
    /// During a replay, the position of the next release to carry out.
    next: Option<usize>,
}

/// The sessions that a deferred release may be about: those that were adopted after it came. A
/// session that was set up since then is a new call of the same name.
#[derive(Clone, Copy)]
pub(crate) struct AdoptedAfter(u64);

impl AdoptedAfter {
    pub(crate) fn includes(self, session: &Session) -> bool {
        session.adoption.is_some_and(|adoption| adoption > self.0)
    }
}

impl<T> Default for DeferredReleases<T> {
    fn default() -> Self {
        Self { releases: VecDeque::new(), next: None }
    }
}

impl<T: Clone> DeferredReleases<T> {
    /// Keeps a release. `adopted` is how many sessions the PD-FE has adopted so far.
    pub(crate) fn push(&mut self, adopted: u64, release: T) {
        if self.releases.len() == MAX_DEFERRED {
            self.releases.pop_front();
            self.next = self.next.map(|next| next.saturating_sub(1));
        }
        self.releases.push_back((AdoptedAfter(adopted), release));
    }

    /// Starts again from the first release, because a gateway has had its first audit.
    pub(crate) fn replay(&mut self) {
        self.next = Some(0);
    }

    /// The next release of the replay. After the last, all are dropped unless they
    /// `are_needed_later` for another gateway.
    pub(crate) fn peek(&mut self, are_needed_later: bool) -> Option<(AdoptedAfter, T)> {
        let next = self.releases.get(self.next?).cloned();
        if next.is_none() {
            self.next = None;
            if !are_needed_later {
                self.releases = VecDeque::new();
            }
        }
        next
    }

    /// Goes on to the next release.
    pub(crate) fn step(&mut self) {
        self.next = self.next.map(|next| next + 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn releases_are_replayed_after_each_first_audit_and_dropped_after_the_last() {
        let mut releases = DeferredReleases::default();
        releases.push(3, "call");
        assert!(releases.peek(true).is_none());
        for is_another_gateway_unaudited in [true, false] {
            releases.replay();
            assert!(matches!(releases.peek(true), Some((AdoptedAfter(3), "call"))));
            releases.step();
            assert!(releases.peek(is_another_gateway_unaudited).is_none());
        }
        releases.replay();
        assert!(releases.peek(false).is_none());
    }

    #[test]
    fn dropping_the_oldest_release_does_not_move_a_replay_on() {
        let mut releases = DeferredReleases::default();
        for release in 0..MAX_DEFERRED {
            releases.push(0, release);
        }
        releases.replay();
        releases.step();
        releases.push(0, MAX_DEFERRED);
        assert!(matches!(releases.peek(true), Some((_, 1))));
        assert_eq!(releases.releases.len(), MAX_DEFERRED);
    }
}
