//! What a signal tells the gateway to do, once its package has read its parameters.
//!
//! These are plain values. The model acts on those for latching, and `reservation` on those for RSVP.

use std::net::SocketAddr;

use tidegate_rsvp::{Adspec, Flowspec, Kind, RawObject, Session, Style, TokenBucket};

pub(crate) enum SignalAction {
    Rsvp(Session, RsvpSignal),
    Latch(NaptMode),
}

/// The parameter `napt` of `ipnapt/latch` (H.248.37).
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum NaptMode {
    Off,
    Latch,
    Relatch,
}

/// A signal of the RSVP package (H.248.65).
pub(crate) enum RsvpSignal {
    Path(PathParameters),
    Resv(ResvParameters),
    /// Releases the Path or the Resv. With `None`, it releases whichever there is.
    Release(Option<Kind>),
}

/// The parameters of `rsvp/path`.
#[derive(Clone)]
pub(crate) struct PathParameters {
    pub(crate) tspec: Option<TokenBucket>,
    pub(crate) adspec: Option<Adspec>,
    pub(crate) policy: Option<Vec<RawObject>>,
    pub(crate) ttl: Option<u8>,
    /// The refresh period, in milliseconds.
    pub(crate) refresh: Option<u32>,
}

/// The parameters of `rsvp/resv`.
#[derive(Clone)]
pub(crate) struct ResvParameters {
    pub(crate) style: Option<Style>,
    /// There is no flowspec, one for all senders, or one for each of `senders`.
    pub(crate) flowspecs: Vec<Flowspec>,
    pub(crate) senders: Vec<SocketAddr>,
    pub(crate) policy: Option<Vec<RawObject>>,
    /// The controller asks for a ResvConf.
    pub(crate) confirm: bool,
    /// The refresh period, in milliseconds.
    pub(crate) refresh: Option<u32>,
}
