//! The active gateway's writes to Redis, from which a standby copies.
//!
//! A [`Publisher`] owns its connection, its term and its lease. Every write goes through
//! `write.lua`, which refuses a gateway whose term has been outranked; that is called fencing. It
//! reads the [`Store`] only when Redis needs a whole copy.

use std::time::{Duration, Instant, SystemTime};

use redis::{Cmd, Connection};

use crate::server::{LEASE, LONG_TIMEOUT, TIMEOUT, set_timeout};
use crate::{Change, Error, FORMAT, Origin, Server, Store};

const RETRY: Duration = Duration::from_millis(50);
/// Records in one command of a whole copy.
const CHUNK: usize = 1000;

/// Another gateway has become the active one.
#[derive(Debug, thiserror::Error)]
#[error("another gateway has become the active one")]
pub struct Fenced;

enum Failure {
    Fenced,
    /// Redis knows this higher term, but its gateway has fallen silent.
    Outranked(u64),
    /// Redis does not have the records that the write follows.
    OutOfStep,
    Other(String),
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Other(error.to_string())
    }
}

/// How Redis's records relate to the store's, before the batch in hand.
pub(crate) enum Replica {
    Same,
    /// They may be the same, from an earlier process or term. This is what 'continue' checks.
    Inherited(String),
    Behind,
}

/// Repeats each batch of the active gateway's store to Redis.
pub struct Publisher {
    server: Server,
    term: u64,
    /// Tells two gateways apart that took the same term while Redis was away.
    owner: u64,
    /// The number of the last write in this term.
    number: u64,
    /// The store's count of commits. A store that is later found below it can be mended from Redis.
    commits: u64,
    /// Redis has taken the term. Until then it is a guess.
    pub(crate) is_claimed: bool,
    /// While it is unclaimed, it gives way to any other gateway that has written.
    pub(crate) yields: bool,
    pub(crate) replica: Replica,
    connection: Option<Connection>,
    lease_ends: Instant,
    pub(crate) retry_at: Instant,
    /// Whether Redis has all that the store has. `None` before the first attempt.
    is_protected: Option<bool>,
}

impl Publisher {
    /// How often [`Publisher::publish`] must be called, with an empty batch if there is no other.
    pub const HEARTBEAT: Duration = Duration::from_millis(100);

    pub(crate) fn new(server: Server, term: u64, store: &Store) -> Result<Self, Error> {
        // From the clock, so that a successor's numbers are not its predecessor's.
        let (now, number) = (
            Instant::now(),
            SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64,
        );
        // An earlier process may have written a moment ago.
        Ok(Self {
            server,
            term,
            owner: store.identity()?,
            number,
            commits: store.commits(),
            is_claimed: false,
            yields: false,
            replica: Replica::Behind,
            connection: None,
            lease_ends: now + LEASE,
            retry_at: now,
            is_protected: None,
        })
    }

    /// Makes a publisher that goes on in the term of the process that had the store before.
    pub fn resume(server: Server, store: &Store) -> Result<Self, Error> {
        let replica = Replica::Inherited(store.commits().to_string());
        Ok(Self { replica, ..Self::new(server, store.origin()?.term, store)? })
    }

    /// The origin to store with each batch.
    pub fn origin(&self) -> Origin {
        Origin { term: self.term, is_own: true }
    }

    /// Whether Redis has all that the store has, so that a standby could take over without loss.
    pub fn is_protected(&self) -> bool {
        self.is_protected == Some(true)
    }

    fn command(&self, verb: &str) -> Cmd {
        let (mut command, keys) = (redis::cmd("EVAL"), ["head", "records", "log", "staged"]);
        command
            .arg(include_str!("write.lua"))
            .arg(keys.len())
            .arg(&keys.map(|part| self.server.key(part)));
        command.arg(verb).arg(self.term).arg(self.owner).arg(self.number).arg(self.commits);
        command
    }

    /// Reads the result of `write.lua`.
    fn outcome(code: i64) -> Result<(), Failure> {
        match code {
            0 => Ok(()),
            -1 => Err(Failure::OutOfStep),
            dead @ ..0 => Err(Failure::Outranked(dead.unsigned_abs() - 2)),
            _ => Err(Failure::Fenced),
        }
    }

    fn run(command: &Cmd, connection: &mut Connection) -> Result<(), Failure> {
        Self::outcome(command.query(connection)?)
    }

    /// From now on, no earlier term can write. Returns whether that is certain.
    pub(crate) fn claim(&mut self, connection: &mut Connection) -> bool {
        self.is_claimed = Self::run(&self.command("begin"), connection).is_ok();
        self.is_claimed
    }

    /// The write that has the current `number`.
    fn append_command(&self, changes: &[Change]) -> Result<Cmd, Failure> {
        let (mut command, deleted) =
            (self.command("append"), changes.iter().filter(|(_, value)| value.is_none()));
        command.arg(postcard::to_stdvec(changes)?).arg(deleted.clone().count());
        for (key, _) in deleted {
            command.arg(key);
        }
        for (key, value) in changes {
            if let Some(value) = value {
                command.arg(key).arg(value);
            }
        }
        Ok(command)
    }

    /// Adds a batch to the log and the records. It is safe to repeat after a failure.
    fn append(&mut self, changes: &[Change]) -> Result<Connection, Failure> {
        let mut connection = self.connection.take().map_or_else(|| self.server.connect(), Ok)?;
        set_timeout(&connection, if changes.len() > CHUNK { LONG_TIMEOUT } else { TIMEOUT })?;
        Self::run(&self.append_command(changes)?, &mut connection).map(|()| connection)
    }

    /// Both steps go together, so that no standby takes the new term's records without its first batch.
    fn continue_after(
        &mut self,
        last_write: &str,
        changes: &[Change],
    ) -> Result<Connection, Failure> {
        let (mut connection, mut both) = (self.server.connect()?, redis::pipe());
        let mut first = self.command("continue");
        first.arg(last_write);
        self.number += 1;
        both.atomic().add_command(first).add_command(self.append_command(changes)?);
        match both.query(&mut connection)? {
            (0i64, 0i64) => self.is_claimed = true,
            // A whole copy finds out whether it is fenced.
            _ => return Err(Failure::OutOfStep),
        }
        Ok(connection)
    }

    /// Shows that it is alive, while it has nothing that it may publish.
    pub(crate) fn renew_claim(&mut self) -> Result<(), Fenced> {
        let connection = self.is_claimed.then(|| self.server.connect().ok()).flatten();
        match connection.map(|mut connection| Self::run(&self.command("begin"), &mut connection)) {
            Some(Err(Failure::Fenced)) => Err(Fenced),
            _ => Ok(()),
        }
    }

    /// Says that Redis has its last write, so that no one need wait for it to fall silent.
    pub(crate) fn resign(mut self) {
        if let Some(mut connection) = self.connection.take() {
            let _ = Self::run(&self.command("resign"), &mut connection);
        }
    }

    /// Whether a gateway has given up acknowledged transactions since this was last asked.
    pub(crate) fn take_reported_loss(&mut self) -> bool {
        let Some(connection) = &mut self.connection else { return false };
        let taken = redis::cmd("HDEL").arg(self.server.key("head")).arg("lost").query(connection);
        // After a failure its replies may be out of step.
        self.connection.take_if(|_| taken.is_err());
        taken.unwrap_or(false)
    }

    /// Replaces Redis's records with the store's, in steps, and claims the term on the way.
    fn copy_all(&mut self, store: &Store) -> Result<Connection, Failure> {
        let mut connection = self.server.connect()?;
        let mut begin = self.command("begin");
        // A gateway that began without Redis is newer than one that has died.
        if !self.is_claimed {
            begin.arg(LEASE.as_micros() as u64).arg(self.yields.then_some("yield"));
        }
        match Self::run(&begin, &mut connection) {
            Err(Failure::Outranked(term)) => {
                self.term = term + 1;
                Self::run(&self.command("begin"), &mut connection)?;
            }
            begun => begun?,
        }
        self.is_claimed = true;
        // The gap makes a standby read everything again.
        self.number += 2;
        let records = store.records()?;
        for chunk in records.chunks(CHUNK) {
            let mut command = self.command("stage");
            for (key, value) in chunk {
                command.arg(key).arg(value);
            }
            Self::run(&command, &mut connection)?;
        }
        Self::run(self.command("replace").arg(FORMAT).arg(records.len()), &mut connection)?;
        Ok(connection)
    }

    /// Repeats a batch that `store` has taken. If Redis does not answer, it waits until the lease
    /// has run out, and from then on returns at once and tries again from time to time.
    pub fn publish(&mut self, changes: &[Change], store: &Store) -> Result<(), Fenced> {
        self.commits = store.commits();
        self.number += 1;
        // The lease may have run out while the disk was slow. One failure then costs no whole copy.
        let mut may_repeat = true;
        loop {
            let began = Instant::now();
            let written = match &self.replica {
                Replica::Same => self.append(changes),
                Replica::Inherited(last_write) => {
                    let last_write = last_write.clone();
                    self.replica = Replica::Behind;
                    self.continue_after(&last_write, changes)
                }
                Replica::Behind if began < self.retry_at && self.is_protected == Some(false) => {
                    return Ok(());
                }
                Replica::Behind => self.copy_all(store),
            };
            let now = Instant::now();
            match written {
                Ok(connection) => {
                    if self.is_protected.replace(true) != Some(true) {
                        tracing::info!("Redis has the state, so a standby can take over");
                    }
                    (self.connection, self.lease_ends) = (Some(connection), now + LEASE);
                    self.replica = Replica::Same;
                    return Ok(());
                }
                Err(Failure::Fenced | Failure::Outranked(_)) => return Err(Fenced),
                Err(Failure::OutOfStep) if std::mem::take(&mut may_repeat) => {
                    self.replica = Replica::Behind
                }
                Err(Failure::Other(_))
                    if matches!(self.replica, Replica::Same) && std::mem::take(&mut may_repeat) => {
                }
                Err(failure) if now < self.lease_ends => {
                    if let Failure::OutOfStep = failure {
                        self.replica = Replica::Behind;
                    }
                    std::thread::sleep(RETRY);
                }
                Err(failure) => {
                    let why = if let Failure::Other(why) = failure {
                        why
                    } else {
                        "it has lost the records".into()
                    };
                    self.replica = Replica::Behind;
                    if self.is_protected.replace(false) != Some(false) {
                        tracing::error!(
                            "calls go on, but a standby would lose the newest: Redis: {}",
                            why.escape_debug()
                        );
                    }
                    // Attempts hold up replies, so they get a fifth of the time at most.
                    self.retry_at = now + RETRY.max(4 * (now - began));
                    return Ok(());
                }
            }
        }
    }
}
