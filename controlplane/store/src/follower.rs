//! A standby's copy of what the active gateway writes to Redis, and its promotion to the active
//! role.
//!
//! A [`Follower`] owns its connection and its position in the log. It writes to the [`Store`] that
//! it is lent, and decides whether Redis or that store has the newer records.

use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use redis::{Connection, RedisError};

use crate::head::{Head, LastWrite};
use crate::publisher::Replica;
use crate::reading::{self, Position};
use crate::server::{LEASE, TIMEOUT, set_timeout};
use crate::{Change, Error, FORMAT, Origin, Publisher, Record, Server, Store};

const RETRY: Duration = Duration::from_millis(200);
/// How long one step of reading the records or the log may take. It can hold several megabytes.
const READ_TIMEOUT: Duration = Duration::from_secs(2);
/// What is taken off a lease for the time that a batch needs to reach the standby.
const MARGIN: Duration = Duration::from_millis(250);
/// How long a resignation shows that nothing has been acknowledged since.
const RESIGNATION: Duration = Duration::from_secs(10);

/// What a standby's store has taken from Redis.
pub enum Update {
    /// A whole copy, which replaces every record.
    All(Vec<Record>),
    Changes(Vec<Change>),
}

enum Failure {
    Redis(RedisError),
    Store(Error),
}

impl From<RedisError> for Failure {
    fn from(error: RedisError) -> Self {
        Self::Redis(error)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

/// When a write was made, by this host's clock. Redis was `asked` for it at that time.
fn written_at(write: &LastWrite, asked: Instant) -> Option<Instant> {
    asked.checked_sub(write.age?)
}

/// Keeps a standby's store up to date from Redis.
pub struct Follower {
    server: Server,
    connection: Option<Connection>,
    /// The last batch that the store has.
    position: Option<Position>,
    /// The store's count of commits when this gateway last was the active one.
    own_commits: Option<u64>,
    /// When the active gateway wrote that batch.
    last_written: Option<Instant>,
    /// The active gateway has resigned after that batch.
    has_resigned: bool,
    /// Whether another gateway held the highest term and was alive, at `peer_checked`.
    is_peer_active: bool,
    peer_checked: Instant,
    retry_at: Instant,
    is_failing: bool,
    /// The store has acknowledged transactions that Redis never got.
    pub(crate) has_diverged: bool,
    /// Where to pass on what the store has taken.
    pub(crate) updates: Option<Sender<Update>>,
}

impl Follower {
    pub fn new(server: Server) -> Self {
        Self {
            server,
            connection: None,
            position: None,
            own_commits: None,
            last_written: None,
            has_resigned: false,
            is_peer_active: true,
            peer_checked: Instant::now(),
            retry_at: Instant::now(),
            is_failing: false,
            has_diverged: false,
            updates: None,
        }
    }

    /// Whether another gateway is active, and the store has all that it has acknowledged.
    pub fn is_current(&self) -> bool {
        self.last_written.is_some_and(|last_written| last_written.elapsed() < LEASE - MARGIN)
    }

    /// Whether another gateway is active, or has claimed to be. Without Redis, that is assumed for
    /// as long as a lease lasts.
    pub(crate) fn has_active_peer(&self) -> bool {
        self.is_peer_active && !(self.is_failing && self.peer_checked.elapsed() > LEASE)
    }

    fn notify(&self, update: Update) {
        if let Some(updates) = &self.updates {
            let _ = updates.send(update);
        }
    }

    /// Copies what is new, and does not wait for more. A failure of Redis is only logged.
    pub fn follow(&mut self, store: &mut Store) -> Result<(), Error> {
        if let origin @ Origin { is_own: true, .. } = store.origin()? {
            // From now on another gateway may be active.
            self.own_commits = Some(store.commits());
            store.commit(&[], Some(Origin { is_own: false, ..origin }))?;
        }
        if Instant::now() < self.retry_at {
            return Ok(());
        }
        let connection = self.connection.take().map_or_else(|| self.server.connect(), Ok);
        let followed = connection
            .map_err(Failure::Redis)
            .and_then(|mut connection| self.catch_up(&mut connection, store).map(|_| connection));
        match followed {
            Ok(connection) => (self.connection, self.is_failing) = (Some(connection), false),
            Err(Failure::Store(error)) => return Err(error),
            Err(Failure::Redis(error)) => {
                if !std::mem::replace(&mut self.is_failing, true) {
                    tracing::error!(
                        "the standby cannot follow the active gateway: Redis: {}",
                        error.to_string().escape_debug()
                    );
                }
                self.retry_at = Instant::now() + RETRY;
            }
        }
        Ok(())
    }

    /// Returns whether the store now has the last write that Redis knows of.
    fn catch_up(
        &mut self,
        connection: &mut Connection,
        store: &mut Store,
    ) -> Result<bool, Failure> {
        set_timeout(connection, TIMEOUT)?;
        let asked = Instant::now();
        let Head { last_write, owner, owner_silence, resigned_after } =
            Head::read(&self.server, connection)?;
        let is_resignation = |write: &LastWrite| resigned_after == Some(write.position.id());
        self.has_resigned = last_write.as_ref().is_some_and(is_resignation);
        let identity = store.identity()?;
        self.is_peer_active = owner.is_some_and(|owner| owner != identity)
            && owner_silence.is_some_and(|silence| silence < LEASE)
            && !(self.has_resigned && owner == last_write.map(|write| write.writer));
        self.peer_checked = asked;
        let Some(write @ LastWrite { position, format, writer, commits, .. }) = last_write else {
            return Ok(false);
        };
        let term = position.term;
        let origin = store.origin()?;
        // Terms that were taken without Redis prove nothing against a gateway that is writing now.
        let is_alive = written_at(&write, asked).is_some_and(|written| asked - written < LEASE);
        // A Redis that has started again from a snapshot may hold less than the store.
        let has_gone_back = self.position.is_some_and(|own| own > position);
        let is_own = writer == identity;
        let is_newer = match is_own {
            true => store.loss().is_some_and(|loss| commits > Some(loss.kept)),
            false => {
                is_alive
                    || term > origin.term
                    || (term == origin.term && !origin.is_own && !has_gone_back)
            }
        };
        if format > FORMAT {
            return Err(Error::Newer("the state in Redis".into(), format).into());
        } else if is_own && !is_newer {
            self.last_written = written_at(&write, asked).filter(|_| store.loss().is_none());
            return Ok(store.loss().is_none());
        } else if self.position == Some(position) {
            return Ok(true);
        } else if !is_newer {
            return Ok(false);
        }
        set_timeout(connection, READ_TIMEOUT)?;
        let logged =
            self.position.map(|from| reading::changes(&self.server, connection, from, position));
        if let Some(changes) = logged.transpose()?.flatten() {
            if !changes.is_empty() || term != origin.term {
                let changes = Vec::from_iter(changes);
                store.commit(&changes, Some(Origin { term, is_own: false }))?;
                self.notify(Update::Changes(changes));
            }
            self.note_copied(&write, asked);
            return Ok(true);
        }

        // The log does not reach back to what the store has, so all records are copied.
        let mut records = reading::records(&self.server, connection)?;
        let asked = Instant::now();
        let Some(write) = Head::read(&self.server, connection)?.last_write else {
            return Ok(false);
        };
        let Some(changes) = reading::changes(&self.server, connection, position, write.position)?
        else {
            return Ok(false);
        };
        for (key, value) in changes {
            match value {
                Some(value) => records.insert(key, value),
                None => records.remove(&key),
            };
        }
        if self.has_diverged && !is_own {
            tracing::error!("giving up transactions that were acknowledged without Redis");
            redis::cmd("HSET").arg(self.server.key("head")).arg("lost").arg(1).exec(connection)?;
        }
        let records: Vec<Record> = records.into_iter().collect();
        store.replace(&records, Origin { term: write.position.term, is_own: false })?;
        tracing::info!("the standby has copied the active gateway's {} records", records.len());
        self.has_diverged = false;
        self.has_resigned = is_resignation(&write);
        self.notify(Update::All(records));
        self.note_copied(&write, asked);
        Ok(true)
    }

    /// The store has this write, of which Redis was `asked` at that time.
    fn note_copied(&mut self, write: &LastWrite, asked: Instant) {
        self.last_written = written_at(write, asked);
        self.position = Some(write.position);
    }

    /// Fences the last active gateway, and takes what it wrote until then. Also gives whether
    /// the store is sure to have all that either gateway acknowledged.
    ///
    /// It is sure only if Redis has taken the claim, the store has the last write before the claim,
    /// and that write's lease still ran, or its gateway had just resigned. Without the claim,
    /// there may be writes that the store has not seen. After the lease, a gateway may have gone on
    /// without Redis. Both hold for a store that wrote last itself too, because the other host may
    /// have served while this one was down.
    pub fn promote(mut self, store: &mut Store) -> Result<(Publisher, bool), Error> {
        let kept = self.connection.take().filter(|kept| set_timeout(kept, TIMEOUT).is_ok());
        let mut connection = kept.or_else(|| self.server.connect().ok());
        let fence = connection.as_mut().and_then(|connection| {
            redis::cmd("HGET")
                .arg(self.server.key("head"))
                .arg("fence")
                .query::<Option<u64>>(connection)
                .ok()?
        });
        let term = store.origin()?.term.max(fence.unwrap_or(0)).saturating_add(1);
        let mut publisher = Publisher::new(self.server.clone(), term, store)?;
        let (mut has_last_write, claimed) = (false, Instant::now());
        if let Some(mut connection) = connection
            && publisher.claim(&mut connection)
        {
            match self.catch_up(&mut connection, store) {
                Ok(has_it) => {
                    let lost = redis::cmd("HDEL")
                        .arg(self.server.key("head"))
                        .arg("lost")
                        .query(&mut connection);
                    has_last_write = has_it && lost == Ok(false);
                }
                Err(Failure::Store(error @ (Error::Newer(..) | Error::Damaged(..)))) => {
                    return Err(error);
                }
                // Calls that are a little out of date are better than none.
                Err(_) => {}
            }
        }
        let lease = if self.has_resigned { RESIGNATION } else { LEASE - MARGIN };
        let is_whole = has_last_write
            && self.last_written.is_some_and(|last_written| claimed < last_written + lease);
        let last_write =
            self.position.map(Position::id).or(self.own_commits.map(|count| count.to_string()));
        if let Some(last_write) = last_write.filter(|_| has_last_write) {
            publisher.replica = Replica::Inherited(last_write);
        }
        Ok((publisher, is_whole))
    }
}
