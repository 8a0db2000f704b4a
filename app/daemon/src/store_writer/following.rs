//! What the store's thread does for a standby: it copies the active gateway's records from Redis to
//! the disk, and passes them on to the loop. It ends by taking the active role when the loop says
//! so.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use tidegate_gateway::StateIntegrity;
use tidegate_store::internal::{self, Update};
use tidegate_store::{Error, Store};

use super::{PeerState, StoreCommand, StoreEvent, StoreMode, StoreThread, Stores};

/// How often Redis is asked for new records.
const POLL: Duration = Duration::from_millis(20);

impl StoreThread {
    /// Gives the next mode, or `None` when the thread is to end.
    pub(super) fn follow(&mut self, stores: &mut Stores) -> Result<Option<StoreMode>, Error> {
        let Some(server) = self.server.clone() else { return Ok(None) };
        let (mut follower, updates) = internal::follower(server, self.has_diverged);
        let mut reported = None;
        loop {
            let failure = match follower.follow(&mut stores.local) {
                Err(error @ (Error::Newer(..) | Error::Damaged(..))) => return Err(error),
                followed => followed.err().map(|error| error.to_string()),
            };
            self.forward_updates(&updates, reported.is_none().then_some(&stores.local))?;
            let (is_current, has_active_peer) =
                (follower.is_current(), internal::has_active_peer(&follower));
            let peer = PeerState { is_current, has_active_peer, failure };
            if reported.replace(peer.clone()).is_none_or(|reported| reported != peer) {
                self.notify(StoreEvent::Following(peer));
            }
            match self.commands.recv_timeout(POLL) {
                Ok(StoreCommand::Promote) => break,
                // What the control thread sent before it heard of the change of role.
                Ok(StoreCommand::Store(_) | StoreCommand::CheckRedis | StoreCommand::Follow) => {}
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(None),
            }
        }
        self.has_diverged = internal::has_diverged(&follower);
        let (publisher, is_whole) = follower.promote(&mut stores.local)?;
        stores.publisher = Some(publisher);
        self.forward_updates(&updates, None)?;
        let lineage = if is_whole { StateIntegrity::Whole } else { StateIntegrity::Doubtful };
        self.notify(StoreEvent::Promoted(lineage));
        Ok(Some(StoreMode::Write(lineage)))
    }

    /// Passes on what has been copied. `first` is given while the gateway has yet to get all the
    /// records: unless Redis has just supplied them, they are read from that store.
    fn forward_updates(
        &self,
        updates: &Receiver<Update>,
        first: Option<&Store>,
    ) -> Result<(), Error> {
        let mut updates = Vec::from_iter(updates.try_iter());
        if let Some(local) = first.filter(|_| !matches!(updates.first(), Some(Update::All(_)))) {
            updates = vec![Update::All(local.records()?)];
        }
        for update in updates {
            self.notify(StoreEvent::Followed(update));
        }
        Ok(())
    }
}
