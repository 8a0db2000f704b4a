//! The store's thread for a standby: it copies from Redis to the disk, and passes on what it copies.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use tidegate_gateway::Lineage;
use tidegate_store::internal::{self, Update};
use tidegate_store::{Error, Store};

use super::{Command, Desk, Duty, News, Outlook, Stores};

/// How often Redis is asked for news.
const POLL: Duration = Duration::from_millis(20);

impl Desk {
    /// Gives the next duty, or `None` when the thread is to end.
    pub(super) fn follow(&mut self, stores: &mut Stores) -> Result<Option<Duty>, Error> {
        let Some(server) = self.server.clone() else { return Ok(None) };
        let (mut follower, updates) = internal::follower(server, self.has_diverged);
        let mut told = None;
        loop {
            let failure = match follower.follow(&mut stores.local) {
                Err(error @ (Error::Newer(..) | Error::Damaged(..))) => return Err(error),
                followed => followed.err().map(|error| error.to_string()),
            };
            self.pass_on(&updates, told.is_none().then_some(&stores.local))?;
            let (is_current, has_rival) = (follower.is_current(), internal::has_rival(&follower));
            let outlook = Outlook { is_current, has_rival, failure };
            if told.replace(outlook.clone()).is_none_or(|told| told != outlook) {
                self.tell(News::Following(outlook));
            }
            match self.commands.recv_timeout(POLL) {
                Ok(Command::Promote) => break,
                // What the control thread sent before it heard of the change of role.
                Ok(Command::Store(_) | Command::CheckRedis | Command::Follow) => {}
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(None),
            }
        }
        self.has_diverged = internal::has_diverged(&follower);
        let (publisher, is_whole) = follower.promote(&mut stores.local)?;
        stores.publisher = Some(publisher);
        self.pass_on(&updates, None)?;
        let lineage = if is_whole { Lineage::Whole } else { Lineage::Doubtful };
        self.tell(News::Promoted(lineage));
        Ok(Some(Duty::Write(lineage)))
    }

    /// With `first`, the gateway has yet to get all the records. Unless Redis has just given them,
    /// they are that store's.
    fn pass_on(&self, updates: &Receiver<Update>, first: Option<&Store>) -> Result<(), Error> {
        let mut updates = Vec::from_iter(updates.try_iter());
        if let Some(local) = first.filter(|_| !matches!(updates.first(), Some(Update::All(_)))) {
            updates = vec![Update::All(local.records()?)];
        }
        for update in updates {
            self.tell(News::Followed(update));
        }
        Ok(())
    }
}
