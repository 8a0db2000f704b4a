//! What the store's thread does for a standby: it copies the active gateway's records from Redis to
//! the disk, and passes them on to the loop. It ends by taking the active role when the loop says
//! so.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tidegate_gateway::StateIntegrity;
use tidegate_store::internal::{self, Update};
use tidegate_store::{Error, Store};

use super::{PeerState, StoreCommand, StoreEvent, StoreMode, StoreThread, Stores};

/// How often Redis is asked for new records.
const POLL: Duration = Duration::from_millis(20);
/// For so long after the other gateway was last seen in Redis, no stream of it can have used up the
/// SRTP indexes that its records reserve.
const RECENT: Duration = Duration::from_secs(3);

impl StoreThread {
    /// Gives the next mode, or `None` when the thread is to end.
    pub(super) fn follow(&mut self, stores: &mut Stores) -> Result<Option<StoreMode>, Error> {
        let Some(server) = self.server.clone() else { return Ok(None) };
        let (mut follower, updates) = internal::follower(server, self.has_diverged);
        let (mut reported, mut last_seen) = (None, None);
        loop {
            let failure = match follower.follow(&mut stores.local) {
                Err(error @ (Error::Newer(..) | Error::Damaged(..))) => return Err(error),
                followed => followed.err().map(|error| error.to_string()),
            };
            self.forward_updates(&updates, reported.is_none().then_some(&stores.local))?;
            let (is_current, has_active_peer) =
                (follower.is_current(), internal::has_active_peer(&follower));
            last_seen = (is_current && has_active_peer).then(Instant::now).or(last_seen);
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
        let is_recent = stores.local.origin()?.is_own
            || last_seen.is_some_and(|seen: Instant| seen.elapsed() < RECENT);
        let (publisher, is_whole) = follower.promote(&mut stores.local)?;
        stores.publisher = Some(publisher);
        self.forward_updates(&updates, None)?;
        if !is_recent {
            self.notify(StoreEvent::RecordsMayBeOld);
        }
        let lineage = if is_whole { StateIntegrity::Whole } else { StateIntegrity::Doubtful };
        self.notify(StoreEvent::Promoted(lineage));
        Ok(Some(StoreMode::Write(lineage)))
    }

    /// Passes on what has been copied. `first` is given while the gateway has yet to get all the
    /// records: unless Redis has just supplied them, they are read from that store.
    fn forward_updates(
        &mut self,
        updates: &Receiver<Update>,
        first: Option<&Store>,
    ) -> Result<(), Error> {
        let mut updates = Vec::from_iter(updates.try_iter());
        if let Some(local) = first.filter(|_| !matches!(updates.first(), Some(Update::All(_)))) {
            updates = vec![Update::All(local.records()?)];
        }
        for mut update in updates {
            let values: Vec<_> = match &mut update {
                Update::All(all) => all.iter_mut().map(|(key, value)| (key, value)).collect(),
                Update::Changes(all) => {
                    all.iter_mut().filter_map(|(key, value)| Some((key, value.as_mut()?))).collect()
                }
            };
            // The gateway cannot read a value that stays sealed, and so will not take over.
            let failures =
                values.into_iter().filter_map(|(key, value)| self.sealer.open(key, value).err());
            if let Some(error) = failures.last() {
                tracing::error!("cannot follow the active gateway: {error}");
            }
            self.notify(StoreEvent::Followed(update));
        }
        Ok(())
    }
}
