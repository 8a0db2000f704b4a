//! What is public only for the crates of the `tidegate` program: the parts of a pair's change of
//! roles, and of a store's loss of commits, that the released types do not offer. It may change in
//! any release.

use std::sync::mpsc::{Receiver, channel};
use std::time::Instant;

pub use crate::acknowledged::Loss;
pub use crate::directory::write_error;
pub use crate::follower::Update;
pub use crate::server::{ClientCertificate, Credentials};
use crate::{Change, Error, Fenced, Follower, Origin, Publisher, Server, Store};

/// `None` if the server's address is not a `rediss://` one, or a file is not in PEM form.
pub fn with_credentials(server: Server, credentials: Credentials) -> Option<Server> {
    server.with_credentials(credentials)
}

/// A loss stays, also from one start to the next, until [`commit_with_loss_recorded`] or a whole
/// copy from Redis.
pub fn loss(store: &Store) -> Option<Loss> {
    store.loss()
}

/// Commits a batch whose own records say that state was lost, so the store need not say so again.
pub fn commit_with_loss_recorded(
    store: &mut Store,
    changes: &[Change],
    origin: Option<Origin>,
) -> Result<(), Error> {
    store.commit(changes, origin)?;
    store.forget_loss()
}

/// A follower, and what it copies. `has_diverged`: the store has acknowledged transactions that
/// Redis never got. If they are given up, the active gateway is told.
pub fn follower(server: Server, has_diverged: bool) -> (Follower, Receiver<Update>) {
    let (mut follower, (sender, updates)) = (Follower::new(server), channel());
    (follower.updates, follower.has_diverged) = (Some(sender), has_diverged);
    (follower, updates)
}

/// Whether another gateway has the highest term, is alive, and has not resigned.
pub fn has_active_peer(follower: &Follower) -> bool {
    follower.has_active_peer()
}

/// Whether the store still has acknowledged transactions that Redis never got.
pub fn has_diverged(follower: &Follower) -> bool {
    follower.has_diverged
}

/// The active gateway's part in a change of roles.
pub trait ActiveRole {
    /// Whether Redis has taken its term.
    fn is_claimed(&self) -> bool;

    /// While it has acknowledged nothing, a publisher that began without Redis has nothing to
    /// defend. It is then fenced by any other gateway's records, even if that one has died.
    fn set_yielding(&mut self, yields: bool);

    /// The next `publish` tries Redis, however recently that has failed.
    fn retry_now(&mut self);

    /// In place of `publish`, while the store must not be copied.
    fn renew_claim(&mut self) -> Result<(), Fenced>;

    /// Whether the other gateway has given up transactions that it had acknowledged.
    fn take_reported_loss(&mut self) -> bool;

    /// Says that Redis has its last write, so that the standby need not wait for its lease to end.
    fn resign(self);
}

impl ActiveRole for Publisher {
    fn is_claimed(&self) -> bool {
        self.is_claimed
    }

    fn set_yielding(&mut self, yields: bool) {
        self.yields = yields;
    }

    fn retry_now(&mut self) {
        self.retry_at = Instant::now();
    }

    fn renew_claim(&mut self) -> Result<(), Fenced> {
        Publisher::renew_claim(self)
    }

    fn take_reported_loss(&mut self) -> bool {
        Publisher::take_reported_loss(self)
    }

    fn resign(self) {
        Publisher::resign(self);
    }
}
