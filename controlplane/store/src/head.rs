//! Reads a pair's `head` key in Redis, which says what was last written and who may write.
//!
//! `write.lua` sets these fields. This module only gives them names, with Redis's own time, so that
//! their age does not depend on the hosts' clocks.

use std::time::Duration;

use redis::{Connection, RedisResult};

use crate::reading::Position;
use crate::server::Server;

/// The last write that Redis has taken.
#[derive(Clone, Copy)]
pub(crate) struct LastWrite {
    pub(crate) position: Position,
    /// The version of the records.
    pub(crate) format: u32,
    /// The identity of the writer's store.
    pub(crate) writer: u64,
    /// How many commits the writer's store had had. The release's writers do not say.
    pub(crate) commits: Option<u64>,
    /// How long ago it was made.
    pub(crate) age: Option<Duration>,
}

/// One reading of the key. In a Redis that has never been written to, every field is `None`.
pub(crate) struct Head {
    pub(crate) last_write: Option<LastWrite>,
    /// The identity of the store that holds the highest term.
    pub(crate) owner: Option<u64>,
    /// How long ago that owner last showed that it is alive.
    pub(crate) owner_silence: Option<Duration>,
    /// The id of the write after which a gateway has resigned.
    pub(crate) resigned_after: Option<String>,
}

impl Head {
    pub(crate) fn read(server: &Server, connection: &mut Connection) -> RedisResult<Self> {
        let mut pipeline = redis::pipe();
        pipeline
            .atomic()
            .cmd("HMGET")
            .arg(server.key("head"))
            .arg(&["term", "number", "at", "format", "writer", "commits"])
            .cmd("HMGET")
            .arg(server.key("head"))
            .arg(&["owner", "seen", "resigned"])
            .cmd("TIME");
        let ((term, number, at, format, writer, commits), (owner, seen, resigned_after), time) =
            pipeline.query(connection)?;
        let (seconds, microseconds): (u64, u64) = time;
        let now = seconds.saturating_mul(1_000_000).saturating_add(microseconds);
        let age = |at: Option<u64>| at.map(|at| Duration::from_micros(now.saturating_sub(at)));
        let last_write = match (term, number, format, writer) {
            (Some(term), Some(number), Some(format), Some(writer)) => {
                let position = Position { term, number };
                Some(LastWrite { position, format, writer, commits, age: age(at) })
            }
            _ => None,
        };
        Ok(Self { last_write, owner, owner_silence: age(seen), resigned_after })
    }
}
