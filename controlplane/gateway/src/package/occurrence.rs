//! What can happen to a termination, before any package has given it the name of an event.
//!
//! The model reports an [`Occurrence`], and the `detect` function of each armed event decides
//! whether that is its event.

use std::net::SocketAddr;

use tidegate_h248::ast::{self, CompletionReason};
use tidegate_rsvp::{Effect, Message, SessionId};
use tidegate_shared::RealmId;

use crate::ids::PerFlow;

pub(crate) enum Occurrence<'a> {
    /// An interface has been without its carrier for longer than the hold-down time.
    LinkDown {
        interface: &'a str,
    },
    /// ICE or DTLS has failed, for this reason.
    HandshakeFailed(&'a str),
    SignalEnded(&'a ast::Signal, CompletionReason),
    /// An RSVP message has changed the soft state, or reports an error.
    Rsvp {
        message: &'a Message,
        effect: Effect,
        /// The gateway needs no decision from the controller about it.
        is_decided: bool,
    },
    RsvpExpired(SessionId),
    /// These realms have become available or unavailable.
    Realms {
        realms: &'a [RealmId],
        up: bool,
    },
    /// A flow has latched. These are the sources of both of the stream's flows.
    Latched(PerFlow<Option<SocketAddr>>),
    /// The timer of the armed event at this position in the Events descriptor has run out.
    Inactivity(usize),
    /// An Add for a new call has come during overload.
    Overloaded,
    /// The controller should hold back this percentage of new calls.
    Congestion(u32),
}
