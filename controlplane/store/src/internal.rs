//! What only the `tidegate` binary uses. It may change in any release.

pub use crate::acknowledged::Loss;
pub use crate::directory::obstacle;
pub use crate::server::Credentials;
use crate::{Change, Error, Origin, Server, Store};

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
