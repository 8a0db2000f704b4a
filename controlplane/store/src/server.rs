//! A pair's keys in Redis.
//!
//! | Key | Holds |
//! |---|---|
//! | `NAME:head` | `fence`, `owner` and `seen`: who may write. `term`, `writer`, `number`, `at` and `format`: the last write |
//! | `NAME:records` | A hash of the records |
//! | `NAME:log` | A stream of the last batches, each with the id `term-number` |

use std::time::Duration;

use redis::{Client, Connection, RedisResult};

/// For a connection, and for the answer to one batch.
pub(crate) const PATIENCE: Duration = Duration::from_millis(200);
/// For the answer to a command on all records.
pub(crate) const LONG_PATIENCE: Duration = Duration::from_secs(10);
/// After its last write to Redis, the active gateway acknowledges nothing for so long that Redis
/// lacks. So a standby that takes over sooner knows that it has everything.
pub(crate) const LEASE: Duration = Duration::from_millis(1500);

/// It has no `Debug`, because its address may hold a password.
#[derive(Clone)]
pub struct Server {
    client: Client,
    name: String,
}

impl Server {
    /// `None` if `url` is not one that Redis clients take.
    pub fn new(url: &str, name: &str) -> Option<Self> {
        Some(Self { client: Client::open(url).ok()?, name: name.into() })
    }

    /// The braces keep a pair's keys together in a cluster.
    pub(crate) fn key(&self, part: &str) -> String {
        format!("{{{}}}:{part}", self.name)
    }

    pub(crate) fn connect(&self) -> RedisResult<Connection> {
        let connection = self.client.get_connection_with_timeout(PATIENCE)?;
        set_patience(&connection, PATIENCE)?;
        Ok(connection)
    }
}

pub(crate) fn set_patience(connection: &Connection, patience: Duration) -> RedisResult<()> {
    connection.set_read_timeout(Some(patience)).and(connection.set_write_timeout(Some(patience)))
}
