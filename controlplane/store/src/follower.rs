//! A standby's copy of what the active gateway writes to Redis.

use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use redis::{Connection, RedisError};

use crate::internal::Update;
use crate::publisher::Replica;
use crate::reading::{self, Position};
use crate::server::{LEASE, PATIENCE, set_patience};
use crate::{Error, FORMAT, Origin, Publisher, Record, Server, Store};

const RETRY: Duration = Duration::from_millis(200);
/// For one step of reading the records or the log, which may hold several megabytes.
const READING_PATIENCE: Duration = Duration::from_secs(2);
/// For the time that a batch takes to reach the standby.
const MARGIN: Duration = Duration::from_millis(250);
/// How long a resignation shows that nothing has been acknowledged since.
const RESIGNATION: Duration = Duration::from_secs(10);

/// Of the last write: its term, number, time, format and writer, and the writer's count of commits.
type Head = (Option<u64>, Option<u64>, Option<u64>, Option<u32>, Option<u64>, Option<u64>);
/// Who has the highest term, when it was last seen, and the write after which it has resigned.
type Holder = (Option<u64>, Option<u64>, Option<String>);
type Time = (u64, u64);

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

pub struct Follower {
    server: Server,
    connection: Option<Connection>,
    /// The term and the number of the last batch that the store has.
    position: Option<Position>,
    /// The store's count of commits when this gateway last was the active one.
    own_commits: Option<u64>,
    /// When the active gateway wrote that batch.
    heard: Option<Instant>,
    /// It has resigned after that batch.
    has_resigned: bool,
    /// Whether another gateway held the highest term and was alive, and when that was last asked.
    rival: (bool, Instant),
    retry_at: Instant,
    is_failing: bool,
    /// The store has acknowledged transactions that Redis never got.
    pub(crate) has_diverged: bool,
    /// Gets what the store has taken.
    pub(crate) updates: Option<Sender<Update>>,
}

impl Follower {
    pub fn new(server: Server) -> Self {
        Self {
            server,
            connection: None,
            position: None,
            own_commits: None,
            heard: None,
            has_resigned: false,
            rival: (true, Instant::now()),
            retry_at: Instant::now(),
            is_failing: false,
            has_diverged: false,
            updates: None,
        }
    }

    /// Whether another gateway is active, and the store has all that it has acknowledged.
    pub fn is_current(&self) -> bool {
        self.heard.is_some_and(|heard| heard.elapsed() < LEASE - MARGIN)
    }

    /// Whether another gateway is active, or has claimed to be. Without Redis, that is assumed for
    /// as long as a lease lasts.
    pub(crate) fn has_rival(&self) -> bool {
        let (has_rival, asked) = self.rival;
        has_rival && !(self.is_failing && asked.elapsed() > LEASE)
    }

    fn tell(&self, update: Update) {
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

    fn head(&self) -> redis::Pipeline {
        let mut pipeline = redis::pipe();
        pipeline
            .atomic()
            .cmd("HMGET")
            .arg(self.server.key("head"))
            .arg(&["term", "number", "at", "format", "writer", "commits"])
            .cmd("HMGET")
            .arg(self.server.key("head"))
            .arg(&["owner", "seen", "resigned"])
            .cmd("TIME");
        pipeline
    }

    /// Returns whether the store now has the last write that Redis knows of.
    fn catch_up(
        &mut self,
        connection: &mut Connection,
        store: &mut Store,
    ) -> Result<bool, Failure> {
        set_patience(connection, PATIENCE)?;
        let mut asked = Instant::now();
        let age = |at: u64, time: Time| {
            let now = time.0.saturating_mul(1_000_000).saturating_add(time.1);
            Duration::from_micros(now.saturating_sub(at))
        };
        let written =
            |head: &Head, time: Time, asked: Instant| asked.checked_sub(age(head.2?, time));
        let (mut head, (owner, seen, resigned), mut time): (Head, Holder, Time) =
            self.head().query(connection)?;
        let is_last =
            |head: &Head| resigned.is_some() && head.0.zip(head.1).map(reading::id) == resigned;
        self.has_resigned = is_last(&head);
        let identity = store.identity()?;
        let has_rival = owner.is_some_and(|owner| owner != identity)
            && seen.is_some_and(|seen| age(seen, time) < LEASE)
            && !(self.has_resigned && owner == head.4);
        self.rival = (has_rival, asked);
        let (Some(term), Some(number), _, Some(format), Some(writer), commits) = head else {
            return Ok(false);
        };
        let origin = store.origin()?;
        // Terms that were taken without Redis prove nothing against a gateway that is writing now.
        let is_alive = written(&head, time, asked).is_some_and(|written| asked - written < LEASE);
        // A Redis that has started again from a snapshot may hold less than the store.
        let has_gone_back = self.position.is_some_and(|position| position > (term, number));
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
            self.heard = written(&head, time, asked).filter(|_| store.loss().is_none());
            return Ok(store.loss().is_none());
        } else if self.position == Some((term, number)) {
            return Ok(true);
        } else if !is_newer {
            return Ok(false);
        }
        set_patience(connection, READING_PATIENCE)?;
        let logged = self
            .position
            .map(|from| reading::changes(&self.server, connection, from, (term, number)));
        if let Some(changes) = logged.transpose()?.flatten() {
            if !changes.is_empty() || term != origin.term {
                let changes = Vec::from_iter(changes);
                store.commit(&changes, Some(Origin { term, is_own: false }))?;
                self.tell(Update::Changes(changes));
            }
        } else {
            let mut records = reading::records(&self.server, connection)?;
            let (read, _holder): (Instant, Holder);
            (read, (head, _holder, time)) = (Instant::now(), self.head().query(connection)?);
            let Some(last) = head.0.zip(head.1) else { return Ok(false) };
            let Some(changes) = reading::changes(&self.server, connection, (term, number), last)?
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
                redis::cmd("HSET")
                    .arg(self.server.key("head"))
                    .arg("lost")
                    .arg(1)
                    .exec(connection)?;
            }
            let records: Vec<Record> = records.into_iter().collect();
            store.replace(&records, Origin { term: last.0, is_own: false })?;
            tracing::info!("the standby has copied the active gateway's {} records", records.len());
            (self.has_diverged, self.has_resigned, asked) = (false, is_last(&head), read);
            self.tell(Update::All(records));
        }
        self.heard = written(&head, time, asked);
        self.position = head.0.zip(head.1);
        Ok(true)
    }

    /// Shuts the last active gateway out, and takes what it wrote until then. Also gives whether
    /// the store is sure to have all that either gateway acknowledged.
    ///
    /// It is sure only if Redis has taken the claim, the store has the last write before the claim,
    /// and that write's lease still ran, or its gateway had just resigned. Without the claim,
    /// there may be writes that the store has not seen. After the lease, a gateway may have gone on
    /// without Redis. Both hold for a store that wrote last itself too, because the other host may
    /// have served while this one was down.
    pub fn promote(mut self, store: &mut Store) -> Result<(Publisher, bool), Error> {
        let kept = self.connection.take().filter(|kept| set_patience(kept, PATIENCE).is_ok());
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
        let is_whole = has_last_write && self.heard.is_some_and(|heard| claimed < heard + lease);
        let last_write =
            self.position.map(reading::id).or(self.own_commits.map(|count| count.to_string()));
        if let Some(last_write) = last_write.filter(|_| has_last_write) {
            publisher.replica = Replica::Inherited(last_write);
        }
        Ok((publisher, is_whole))
    }
}
