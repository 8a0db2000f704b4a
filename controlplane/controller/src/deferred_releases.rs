//! Releases that came while a gateway had not been audited. Each is carried out again on the
//! sessions that the audit then finds.

use std::collections::VecDeque;

use crate::pdfe::Session;

/// Beyond so many, the oldest go. Their calls, if they have any, end by their media time-out.
const MAX_DEFERRED: usize = 100_000;

pub(crate) struct DeferredReleases<T> {
    /// Each with how many sessions had been taken over when it came.
    releases: VecDeque<(u64, T)>,
    /// The position of the next one to carry out again.
    next: Option<usize>,
}

/// The sessions that a remembered release may be about: those that were found after it came. One
/// that was set up since then is a new call of the same name.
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
    pub(crate) fn push(&mut self, adopted: u64, release: T) {
        if self.releases.len() == MAX_DEFERRED {
            self.releases.pop_front();
            self.next = self.next.map(|next| next.saturating_sub(1));
        }
        self.releases.push_back((adopted, release));
    }

    /// A gateway has had its first audit.
    pub(crate) fn replay(&mut self) {
        self.next = Some(0);
    }

    /// The next to carry out. After the last, they are dropped unless `are_needed_later`.
    pub(crate) fn peek(&mut self, are_needed_later: bool) -> Option<(AdoptedAfter, T)> {
        let next = self.releases.get(self.next?);
        let next = next.map(|(adopted, release)| (AdoptedAfter(*adopted), release.clone()));
        if next.is_none() {
            self.next = None;
            if !are_needed_later {
                self.releases = VecDeque::new();
            }
        }
        next
    }

    pub(crate) fn step(&mut self) {
        self.next = self.next.map(|next| next + 1);
    }
}
