//! How to reach a pair's Redis server, and the names of the pair's keys there. The publisher and the
//! follower each own the connections that this module opens.
//!
//! | Key | Holds |
//! |---|---|
//! | `NAME:head` | `fence`, `owner` and `seen`: who may write. `term`, `writer`, `number`, `at`, `format` and `commits`: the last write |
//! | `NAME:records` | A hash of the records |
//! | `NAME:log` | A stream of the last batches, each with the id `term-number` |

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use redis::io::tcp::TcpSettings;
use redis::{
    Client, ClientTlsConfig, Connection, ConnectionAddr, ErrorKind, IntoConnectionInfo, RedisError,
    RedisResult, TlsCertificates,
};

/// How long Redis may take to accept a connection, and to answer one batch.
pub(crate) const TIMEOUT: Duration = Duration::from_millis(200);
/// How long Redis may take to answer a very large batch.
pub(crate) const LONG_TIMEOUT: Duration = Duration::from_secs(10);
/// For so long after its last write to Redis, the active gateway acknowledges nothing that Redis
/// lacks. So a standby that takes over sooner knows that it has everything.
pub(crate) const LEASE: Duration = Duration::from_millis(1500);

/// The contents of PEM files. It has no `Debug`, because it may hold a key.
pub struct Credentials {
    /// Without them, the host's own are trusted.
    pub authorities: Option<Vec<u8>>,
    pub client: Option<ClientCertificate>,
}

/// What the gateway shows to a Redis that asks for a certificate, as the contents of PEM files.
pub struct ClientCertificate {
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
}

/// A Redis server, and a pair's name in it. It has no `Debug`, because its address may hold a password.
#[derive(Clone)]
pub struct Server {
    client: Client,
    name: String,
}

impl Server {
    /// `None` if `url` is not one that Redis clients take.
    pub fn new(url: &str, name: &str) -> Option<Self> {
        // TLS sends a command in several writes, and none may wait for an acknowledgement.
        let settings = TcpSettings::default().set_nodelay(true);
        let info = url.into_connection_info().ok()?.set_tcp_settings(settings);
        // The server's certificate is always checked, so `#insecure` is refused.
        if matches!(info.addr(), ConnectionAddr::TcpTls { insecure: true, .. }) {
            return None;
        }
        Some(Self { client: Client::open(info).ok()?, name: name.into() })
    }

    pub(crate) fn with_credentials(self, credentials: Credentials) -> Option<Self> {
        let client_tls = credentials
            .client
            .map(|own| ClientTlsConfig { client_cert: own.certificate, client_key: own.key });
        let certificates = TlsCertificates { client_tls, root_cert: credentials.authorities };
        let info = self.client.get_connection_info().clone();
        Some(Self { client: Client::build_with_tls(info, certificates).ok()?, ..self })
    }

    /// The braces keep a pair's keys together in a cluster.
    pub(crate) fn key(&self, part: &str) -> String {
        format!("{{{}}}:{part}", self.name)
    }

    pub(crate) fn connect(&self) -> RedisResult<Connection> {
        // The redis crate reads the host's authorities during a process's first TLS connection,
        // which can use up the timeout. A starting gateway would then go without Redis's records.
        static HAS_TRIED_TLS: AtomicBool = AtomicBool::new(false);
        let is_tls =
            matches!(self.client.get_connection_info().addr(), ConnectionAddr::TcpTls { .. });
        let is_first_with_tls = is_tls && !HAS_TRIED_TLS.swap(true, Relaxed);
        let attempt = || self.client.get_connection_with_timeout(TIMEOUT);
        let connection = match attempt() {
            Err(error) if is_first_with_tls && error.is_timeout() => attempt(),
            outcome => outcome,
        };
        let connection = connection.map_err(add_advice)?;
        set_timeout(&connection, TIMEOUT)?;
        Ok(connection)
    }
}

/// Adds the cure to a failure of TLS. The redis crate passes it on only as text.
fn add_advice(error: RedisError) -> RedisError {
    let text = error.to_string();
    let has = |words: &[&str]| words.iter().any(|word| text.contains(word));
    let advice = if has(&["UnknownIssuer", "BadSignature"]) {
        "its certificate is not from one of state.tls.authorities"
    } else if has(&["not valid for name", "NotValidForName"]) {
        "its certificate does not show the host that state.redis names"
    } else if has(&["CertificateRequired", "UnknownCA", "BadCertificate"]) {
        "it wants a certificate that it trusts in state.tls.certificate"
    } else {
        return error;
    };
    (ErrorKind::Io, advice, text).into()
}

pub(crate) fn set_timeout(connection: &Connection, timeout: Duration) -> RedisResult<()> {
    connection.set_read_timeout(Some(timeout)).and(connection.set_write_timeout(Some(timeout)))
}
