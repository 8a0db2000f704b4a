//! A standby's copy of what the active gateway writes to Redis.

use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use redis::{Connection, RedisError};

use crate::internal::Update;
use crate::server::{LEASE, LONG_PATIENCE, PATIENCE, set_patience};
use crate::{Change, Error, FORMAT, Origin, Publisher, Record, Server, Store};

const RETRY: Duration = Duration::from_millis(200);
/// For the time that a batch takes to reach the standby.
const MARGIN: Duration = Duration::from_millis(250);
/// How long a resignation shows that nothing has been acknowledged since.
const RESIGNATION: Duration = Duration::from_secs(10);

/// Of the last write: its term, number, time, format and writer, and the writer's count of commits.
type Head = (Option<u64>, Option<u64>, Option<u64>, Option<u32>, Option<u64>, Option<u64>);
/// Who has the highest term, when it was last seen, and the write after which it has resigned.
type Holder = (Option<u64>, Option<u64>, Option<String>);
type Time = (u64, u64);
type Entries = Vec<(String, (String, Vec<u8>))>;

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
    position: Option<(u64, u64)>,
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
        let asked = Instant::now();
        let age = |at: u64, time: Time| {
            let now = time.0.saturating_mul(1_000_000).saturating_add(time.1);
            Duration::from_micros(now.saturating_sub(at))
        };
        let written = |head: &Head, time: Time| asked.checked_sub(age(head.2?, time));
        let (mut head, (owner, seen, resigned), mut time): (Head, Holder, Time) =
            self.head().query(connection)?;
        let is_last = |head: &Head| {
            head.0
                .zip(head.1)
                .is_some_and(|(term, number)| resigned == Some(format!("{term}-{number}")))
        };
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
        let is_alive = written(&head, time).is_some_and(|written| asked - written < LEASE);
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
            self.heard = written(&head, time).filter(|_| store.loss().is_none());
            return Ok(store.loss().is_none());
        } else if self.position == Some((term, number)) {
            return Ok(true);
        } else if !is_newer {
            return Ok(false);
        }
        set_patience(connection, LONG_PATIENCE)?;
        if let Some(changes) = self.batches(connection, (term, number))? {
            if !changes.is_empty() {
                store.commit(&changes, None)?;
                self.tell(Update::Changes(changes));
            }
        } else {
            let records: Vec<Record>;
            let _holder: Holder;
            (head, _holder, time, records) =
                self.head().cmd("HGETALL").arg(self.server.key("records")).query(connection)?;
            let Some(term) = head.0.filter(|&again| again == term) else { return Ok(false) };
            if self.has_diverged && !is_own {
                tracing::error!("giving up transactions that were acknowledged without Redis");
                redis::cmd("HSET")
                    .arg(self.server.key("head"))
                    .arg("lost")
                    .arg(1)
                    .exec(connection)?;
            }
            store.replace(&records, Origin { term, is_own: false })?;
            tracing::info!("the standby has copied the active gateway's {} records", records.len());
            (self.has_diverged, self.has_resigned) = (false, is_last(&head));
            self.tell(Update::All(records));
        }
        set_patience(connection, PATIENCE)?;
        self.heard = written(&head, time);
        self.position = head.0.zip(head.1);
        Ok(true)
    }

    /// The changes from the store's position up to `last`, if the log still has them all.
    fn batches(
        &self,
        connection: &mut Connection,
        (term, last): (u64, u64),
    ) -> Result<Option<Vec<Change>>, Failure> {
        let Some((_, first)) = self.position.filter(|&(own, number)| own == term && number < last)
        else {
            return Ok(None);
        };
        let range = [first + 1, last].map(|number| format!("{term}-{number}"));
        let entries: Entries =
            redis::cmd("XRANGE").arg(self.server.key("log")).arg(&range).query(connection)?;
        let batches =
            entries.iter().map(|(_, (_, batch))| postcard::from_bytes::<Vec<Change>>(batch).ok());
        let batches: Option<Vec<_>> = batches.collect();
        Ok(batches.filter(|all| all.len() as u64 == last - first).map(|all| all.concat()))
    }

    /// Shuts the last active gateway out, and takes what it wrote until then. Also gives whether
    /// the store is sure to have all that either gateway acknowledged.
    ///
    /// It is sure only if Redis has taken the claim, the store has the last write before the claim,
    /// and that write's lease still ran, or its gateway had just resigned. Without the claim, there may be writes that the store has
    /// not seen. After the lease, a gateway may have gone on without Redis. Both hold for a store
    /// that wrote last itself too, because the other host may have served while this one was down.
    pub fn promote(mut self, store: &mut Store) -> Result<(Publisher, bool), Error> {
        let mut connection = self.connection.take().or_else(|| self.server.connect().ok());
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
        publisher.inherited = self.position.filter(|_| is_whole);
        Ok((publisher, is_whole))
    }
}
