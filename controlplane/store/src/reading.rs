//! Reads a pair's records and log from Redis, for a standby. It only reads.
//!
//! Redis serves one command at a time, so a long one would hold up the active gateway's replies.
//! Everything here is therefore read in small steps.

use std::collections::BTreeMap;

use redis::{Connection, RedisResult};

use crate::records::{Change, Record};
use crate::server::Server;

/// Records, and entries of the log, in one command.
const RECORDS: usize = 500;
const ENTRIES: usize = 50;

/// A write's place in the log. Positions are ordered by term, and then by number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub(crate) term: u64,
    pub(crate) number: u64,
}

impl Position {
    /// Its id in the Redis stream.
    pub(crate) fn id(self) -> String {
        format!("{}-{}", self.term, self.number)
    }

    fn parse(id: &str) -> Option<Self> {
        let (term, number) = id.split_once('-')?;
        Some(Self { term: term.parse().ok()?, number: number.parse().ok()? })
    }

    fn next(self) -> Self {
        Self { number: self.number.saturating_add(1), ..self }
    }
}

/// The latest value of each key that has changed. `None` deletes it.
pub(crate) type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// The changes after `from` and up to `last`, if the log has them all.
pub(crate) fn changes(
    server: &Server,
    connection: &mut Connection,
    mut from: Position,
    last: Position,
) -> RedisResult<Option<Changes>> {
    let mut changes = Changes::new();
    while from < last {
        let entries: Vec<(String, (String, Vec<u8>))> = redis::cmd("XRANGE")
            .arg(server.key("log"))
            .arg(&[from.next().id(), last.id(), "COUNT".into(), ENTRIES.to_string()])
            .query(connection)?;
        if entries.is_empty() {
            return Ok(None);
        }
        for (entry, (kind, value)) in entries {
            let is_next = Position::parse(&entry) == Some(from.next());
            match postcard::from_bytes::<Vec<Change>>(&value) {
                // A new process or term has gone on from the same records.
                _ if kind == "after" && value == from.id().as_bytes() => {}
                Ok(batch) if kind == "batch" && is_next => changes.extend(batch),
                _ => return Ok(None),
            }
            match Position::parse(&entry) {
                Some(reached) if reached > from => from = reached,
                _ => return Ok(None),
            }
        }
    }
    Ok((from == last).then_some(changes))
}

/// Reads all records. They may change meanwhile, so the caller must then apply the changes since it
/// began.
pub(crate) fn records(
    server: &Server,
    connection: &mut Connection,
) -> RedisResult<BTreeMap<Vec<u8>, Vec<u8>>> {
    let (mut all, mut cursor) = (BTreeMap::new(), 0);
    loop {
        let some: Vec<Record>;
        (cursor, some) = redis::cmd("HSCAN")
            .arg(server.key("records"))
            .arg::<u64>(cursor)
            .arg("COUNT")
            .arg(RECORDS)
            .query(connection)?;
        all.extend(some);
        if cursor == 0 {
            return Ok(all);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_term_comes_after_any_number_of_an_earlier_one() {
        let [earlier, later] = ["1-900", "2-1"].map(|id| Position::parse(id).unwrap());
        assert!(earlier.next() < later);
        assert_eq!(earlier.next().id(), "1-901");
        assert_eq!(Position::parse("1-x"), None);
    }
}
