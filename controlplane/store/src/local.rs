//! The records on the gateway's own disk, in one SQLite file.
//!
//! A [`Store`] owns the file and the lock on its directory, so only one process has it open. A
//! commit is on the disk when it returns. A file that is damaged or newer is reported and left
//! untouched. This module knows nothing of Redis.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags};

use crate::acknowledged::{Acknowledged, Loss};
use crate::directory::write_error;
use crate::{Change, Error, FORMAT, Record};

/// SQLite's `application_id`: "Tide" in ASCII.
const APPLICATION: u32 = 0x5469_6465;

/// Who wrote the records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    /// It rises each time that a gateway becomes the active one.
    pub term: u64,
    /// This gateway wrote them, and has not stood by since.
    pub is_own: bool,
}

/// The records on this host's disk.
pub struct Store {
    connection: Connection,
    path: PathBuf,
    is_writing: bool,
    /// How many commits the file has had.
    commits: u64,
    acknowledged: Acknowledged,
    _lock: File,
}

/// SQLite notices a broken page, but not a changed byte in a value.
fn checksum(key: &[u8], value: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(value);
    hasher.finalize()
}

/// Turns an error of SQLite into one that names the cause.
fn store_error(path: &Path, error: rusqlite::Error) -> Error {
    match error.sqlite_error_code() {
        Some(ErrorCode::DiskFull) => Error::Full(path.into()),
        None | Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown) => {
            Error::Damaged(path.into(), error.to_string())
        }
        _ => path
            .parent()
            .and_then(write_error)
            .unwrap_or_else(|| Error::Other(path.into(), error.to_string())),
    }
}

fn io_error(directory: &Path, error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Error::Full(directory.into()),
        _ => write_error(directory)
            .unwrap_or_else(|| Error::Other(directory.into(), error.to_string())),
    }
}

/// The count has a table of its own, which earlier versions neither make nor read.
fn count_commits(connection: &Connection) -> rusqlite::Result<u64> {
    if !connection.table_exists(None, "commits")? {
        return Ok(0);
    }
    connection.query_row("SELECT number FROM commits", (), |row| row.get(0))
}

/// Makes an empty store. It is built under another name first, so that a file with the real one is
/// never half made.
fn create(directory: &Path, path: &Path) -> Result<(), Error> {
    let (new, log) = (path.with_extension("new"), path.with_extension("sqlite-wal"));
    if log.metadata().is_ok_and(|log| log.len() > 0) {
        return Err(Error::Damaged(path.into(), "only its log is there".into()));
    }
    let _ = fs::remove_file(&new);
    // SDP may hold keys. SQLite gives its log the same mode.
    File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&new)
        .map_err(|error| io_error(directory, error))?;
    let script = format!(
        "PRAGMA journal_mode = OFF; PRAGMA page_size = 8192; PRAGMA application_id = {APPLICATION}; PRAGMA user_version = {FORMAT};
         CREATE TABLE records (key BLOB PRIMARY KEY, value BLOB NOT NULL, checksum INTEGER NOT NULL) WITHOUT ROWID;
         CREATE TABLE origin (term INTEGER NOT NULL, is_own INTEGER NOT NULL, identity INTEGER NOT NULL);
         INSERT INTO origin VALUES (0, 1, random());"
    );
    Connection::open(&new)
        .and_then(|new| new.execute_batch(&script))
        .map_err(|error| store_error(path, error))?;
    fs::rename(&new, path).map_err(|error| io_error(directory, error))
}

impl Store {
    /// Makes the directory if there is none. It writes nothing to a file that it cannot use.
    pub fn open(directory: &Path) -> Result<Self, Error> {
        let io = |error| io_error(directory, error);
        DirBuilder::new().recursive(true).mode(0o700).create(directory).map_err(io)?;
        let lock = File::open(directory).map_err(io)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::InUse(directory.into()),
            TryLockError::Error(error) => io(error),
        })?;
        let path = directory.join("state.sqlite");
        match path.metadata() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => create(directory, &path)?,
            Ok(file) if file.len() == 0 => return Err(Error::Damaged(path, "it is empty".into())),
            file => _ = file.map_err(io)?,
        }
        let sql = |error| store_error(&path, error);
        let connection = Connection::open_with_flags(
            &path,
            OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
        )
        .map_err(sql)?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).map_err(sql)?;
        connection.pragma_update(None, "locking_mode", "EXCLUSIVE").map_err(sql)?;
        let read = |name| {
            connection
                .pragma_query_value(None, name, |row| row.get::<_, i64>(0))
                .map(|value| value as u32)
                .map_err(sql)
        };
        match (read("application_id")?, read("user_version")?) {
            (APPLICATION, FORMAT) => {
                let commits = count_commits(&connection).map_err(sql)?;
                let acknowledged = Acknowledged::compare(directory, commits);
                if let Some(loss) = acknowledged.loss {
                    tracing::error!("{} {loss}", path.display());
                }
                Ok(Self { connection, path, is_writing: false, commits, acknowledged, _lock: lock })
            }
            (APPLICATION, newer) if newer > FORMAT => {
                Err(Error::Newer(path.display().to_string(), newer))
            }
            _ => Err(Error::Damaged(path, "it is not a gateway's state".into())),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    fn directory(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    pub(crate) fn commits(&self) -> u64 {
        self.commits
    }

    pub(crate) fn loss(&self) -> Option<Loss> {
        self.acknowledged.loss
    }

    pub(crate) fn forget_loss(&mut self) -> Result<(), Error> {
        self.acknowledged.loss = None;
        self.acknowledged.write(self.commits).map_err(|error| io_error(self.directory(), error))
    }

    /// Reads all records, in order of key.
    pub fn records(&self) -> Result<Vec<Record>, Error> {
        let read = || {
            let mut rows =
                self.connection.prepare("SELECT key, value, checksum FROM records ORDER BY key")?;
            let rows = rows.query_map((), |row| {
                let record: Record = (row.get(0)?, row.get(1)?);
                Ok((checksum(&record.0, &record.1) == row.get::<_, u32>(2)?).then_some(record))
            });
            rows?.collect::<rusqlite::Result<Option<Vec<_>>>>()
        };
        let records = read().map_err(|error| store_error(&self.path, error))?;
        records
            .ok_or_else(|| Error::Damaged(self.path.clone(), "a record's checksum is wrong".into()))
    }

    pub fn origin(&self) -> Result<Origin, Error> {
        let read = |row: &rusqlite::Row<'_>| Ok(Origin { term: row.get(0)?, is_own: row.get(1)? });
        self.connection
            .query_row("SELECT term, is_own FROM origin", (), read)
            .map_err(|error| store_error(&self.path, error))
    }

    /// Tells this store from every other, even from a copy of its file.
    pub(crate) fn identity(&self) -> Result<u64, Error> {
        let stored = self
            .connection
            .query_row("SELECT identity FROM origin", (), |row| row.get::<_, i64>(0));
        let file = self.path.metadata().map_err(|error| io_error(self.directory(), error))?;
        Ok(stored.map_err(|error| store_error(&self.path, error))?.cast_unsigned() ^ file.ino())
    }

    /// Applies all the changes or none. When it returns, they are on the disk.
    pub fn commit(&mut self, changes: &[Change], origin: Option<Origin>) -> Result<(), Error> {
        self.write(origin, |connection| {
            apply(connection, changes.iter().map(|(key, value)| (key, value.as_ref())))
        })
    }

    /// Makes `records`, which are in order of key, the whole content. Only those that differ are
    /// written.
    pub(crate) fn replace(&mut self, records: &[Record], origin: Origin) -> Result<(), Error> {
        // What cannot be read is replaced whole.
        let old = self.records().ok();
        self.write(Some(origin), |connection| {
            let Some(old) = &old else {
                connection.execute("DELETE FROM records", ())?;
                return apply(connection, records.iter().map(|(key, value)| (key, Some(value))));
            };
            let is_gone =
                |key: &Vec<u8>| records.binary_search_by(|(own, _)| own.cmp(key)).is_err();
            let gone = old.iter().filter(|(key, _)| is_gone(key)).map(|(key, _)| (key, None));
            let changed = records.iter().filter(|record| old.binary_search(record).is_err());
            apply(connection, gone.chain(changed.map(|(key, value)| (key, Some(value)))))
        })?;
        self.forget_loss()
    }

    fn write(
        &mut self,
        origin: Option<Origin>,
        edit: impl FnOnce(&Connection) -> rusqlite::Result<()>,
    ) -> Result<(), Error> {
        self.acknowledged
            .prepare(self.commits)
            .map_err(|error| io_error(self.directory(), error))?;
        let number = self.commits.saturating_add(1);
        let Self { connection, path, is_writing, .. } = self;
        let write = || {
            if !*is_writing {
                connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 16777216; PRAGMA cache_size = -8192")?;
                *is_writing = true;
            }
            let transaction = connection.transaction()?;
            edit(&transaction)?;
            if let Some(Origin { term, is_own }) = origin {
                transaction.execute("UPDATE origin SET term = ?, is_own = ?", (term, is_own))?;
            }
            if number == 1 {
                transaction
                    .execute_batch("CREATE TABLE IF NOT EXISTS commits AS SELECT 0 AS number")?;
            }
            transaction.execute("UPDATE commits SET number = ?", (number,))?;
            transaction.commit()
        };
        write().map_err(|error| store_error(path, error))?;
        self.commits = number;
        self.acknowledged.write(number).map_err(|error| io_error(self.directory(), error))
    }
}

fn apply<'a>(
    connection: &Connection,
    changes: impl Iterator<Item = (&'a Vec<u8>, Option<&'a Vec<u8>>)>,
) -> rusqlite::Result<()> {
    let mut put = connection.prepare("REPLACE INTO records VALUES (?, ?, ?)")?;
    let mut delete = connection.prepare("DELETE FROM records WHERE key = ?")?;
    for (key, value) in changes {
        match value {
            Some(value) => put.execute((key, value, checksum(key, value)))?,
            None => delete.execute((key,))?,
        };
    }
    Ok(())
}
