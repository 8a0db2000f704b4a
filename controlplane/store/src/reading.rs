//! Reads the records and the log in small steps. Redis serves one command at a time, so a long one
//! would hold up the active gateway's replies.

use std::collections::BTreeMap;

use redis::{Connection, RedisResult};

use crate::{Change, Server};

/// Records, and entries of the log, in one command.
const RECORDS: usize = 500;
const ENTRIES: usize = 50;

/// A write's term and number.
pub(crate) type Position = (u64, u64);

/// The latest value of each key that has changed. `None` deletes it.
pub(crate) type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

pub(crate) fn id((term, number): Position) -> String {
    format!("{term}-{number}")
}

fn position(id: &str) -> Option<Position> {
    let (term, number) = id.split_once('-')?;
    term.parse().ok().zip(number.parse().ok())
}

/// The changes after `from` and up to `last`, if the log has them all.
pub(crate) fn changes(
    server: &Server,
    connection: &mut Connection,
    mut from: Position,
    last: Position,
) -> RedisResult<Option<Changes>> {
    let mut changes = Changes::new();
    while from < last {
        let next = id((from.0, from.1.saturating_add(1)));
        let entries: Vec<(String, (String, Vec<u8>))> = redis::cmd("XRANGE")
            .arg(server.key("log"))
            .arg(&[next, id(last), "COUNT".into(), ENTRIES.to_string()])
            .query(connection)?;
        if entries.is_empty() {
            return Ok(None);
        }
        for (entry, (kind, value)) in entries {
            let is_next = position(&entry) == Some((from.0, from.1.saturating_add(1)));
            match postcard::from_bytes::<Vec<Change>>(&value) {
                // A new process or term has gone on from the same records.
                _ if kind == "after" && value == id(from).as_bytes() => {}
                Ok(batch) if kind == "batch" && is_next => changes.extend(batch),
                _ => return Ok(None),
            }
            match position(&entry) {
                Some(reached) if reached > from => from = reached,
                _ => return Ok(None),
            }
        }
    }
    Ok((from == last).then_some(changes))
}

/// The records may change while they are read. The changes since the start make them whole again.
pub(crate) fn records(
    server: &Server,
    connection: &mut Connection,
) -> RedisResult<BTreeMap<Vec<u8>, Vec<u8>>> {
    let (mut all, mut cursor) = (BTreeMap::new(), 0);
    loop {
        let some: Vec<crate::Record>;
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
