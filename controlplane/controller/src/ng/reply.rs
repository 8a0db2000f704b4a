//! What a command gives back: a reply or a failure, and the envelope that says where it goes. This
//! module has plain types only, and [`super::responding`] encodes them.

use std::net::SocketAddr;

use super::document::{Encoding, Item};
use super::reply_cache::Fingerprint;
use crate::pdfe::Refusal;

/// Where a reply goes.
pub(super) struct Envelope {
    pub(super) to: SocketAddr,
    /// With the space that follows it.
    pub(super) cookie: Vec<u8>,
    pub(super) encoding: Encoding,
    /// The request's key in the reply cache. A `ping` and a request that cannot be read have none.
    pub(super) fingerprint: Option<Fingerprint>,
}

pub(super) type Entries = Vec<(&'static str, Item)>;

/// The result of a command that has succeeded.
#[derive(Default)]
pub(super) struct Reply {
    pub(super) entries: Entries,
    /// A warning that is part of ordinary signalling, and so is not logged.
    pub(super) caveat: Option<String>,
}

/// Why a command has failed: the PD-FE has refused it, or the request itself is at fault.
pub(super) enum Failure {
    Refused(Refusal),
    Other(String),
}

impl<T: Into<String>> From<T> for Failure {
    fn from(why: T) -> Self {
        Self::Other(why.into())
    }
}

impl Envelope {
    pub(super) fn new(to: SocketAddr, cookie: &[u8], encoding: Encoding) -> Self {
        Self { to, cookie: cookie.into(), encoding, fingerprint: None }
    }
}

impl Reply {
    pub(super) fn with_caveat(caveat: &str) -> Self {
        Self { entries: Vec::new(), caveat: Some(caveat.into()) }
    }
}
