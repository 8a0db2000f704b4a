//! What the PD-FE tells the front ends: the result of a request, the reasons for a refusal, the
//! causes that end a session, and the events of a bearer. Each front end translates these into its
//! own protocol. This module has plain types only.

use tidegate_h248::ErrorCode;
use tidegate_h248::ast::ErrorDescriptor;

use crate::spec::SessionId;
use crate::{SessionReport, Text};

/// Something for the front ends to act on. Every front end sees each notice, and ignores those
/// about the sessions of others.
pub(crate) enum Notice {
    /// The result of a request. Each request gets one, unless it was refused at once.
    Done(SessionId, Result<(), Refusal>),
    /// The PD-FE has ended the session. It keeps the session for a while, so that the owner's
    /// release still finds it.
    Aborted(SessionId, EndCause),
    /// The session's usage is final.
    Ended(Box<SessionReport>),
    Bearer(SessionId, BearerEvent),
    /// A session that its owner refreshes has outlived its lifetime and its grace. The front end
    /// answers with [`super::Pdfe::resolve_expiry`].
    GraceEnded(SessionId),
    /// A gateway has had its first audit, and the sessions on it are known.
    FirstAuditDone,
}

/// The events of Table 8.
#[derive(Clone, Copy)]
pub(crate) enum BearerEvent {
    /// An endpoint asks for a reservation, and the decision waits for the owner (clause 9.1.2.1.1,
    /// step 3).
    Requested,
    /// RSVP has reserved the media component with this number.
    Established(u16),
    /// RSVP has released the media component with this number.
    Released(u16),
    /// The session's gateway has left service, has restarted without it, or has lost one of its
    /// realms.
    Lost,
    Recovered,
    /// The session's lifetime is over, and the grace has begun.
    Expiring,
}

/// Why a request is not carried out. The text goes to the owner.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("the policy has no service for {0} media of this class")]
    NoService(Text),
    #[error("the service {0} allows at most {1} bit/s")]
    AboveService(Text, u64),
    #[error("the priority is above what {0} may have")]
    Priority(Text),
    #[error("the subscriber has no profile")]
    NoProfile,
    #[error("the profile of {0} does not cover it")]
    AboveProfile(Text),
    #[error("the link {0} has no room in the class {1}")]
    NoRoom(Text, Text),
    #[error("no path leads to {0}")]
    NoPath(Text),
    #[error("no gateway is in service")]
    NoGateway,
    #[error("no gateway is in service for new calls, because each that answers is draining")]
    Draining,
    #[error("no gateway in service has the realms that are asked for")]
    NoRealm,
    #[error("a realm that is asked for is out of service")]
    RealmDown,
    #[error("the controller has as many sessions as it may")]
    Full,
    #[error("the session's description is too long")]
    TooLong,
    #[error("the session's gateway cannot end SRTP or ICE")]
    NoEncryption,
    #[error("the gateway refuses: {0}")]
    Gateway(ErrorDescriptor),
    #[error("the gateway does not answer")]
    GatewayTimeout,
    #[error("the session has ended: {0}")]
    Ended(EndCause),
}

/// All that may end a session: its signalling, its media time-out, pre-emption, and the operator's
/// order. Silence on a control link, a slow disk, a reload and a lost carrier are not among them.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum EndCause {
    /// Signalling: a `delete` or an STR.
    #[error("released")]
    Released,
    /// Signalling: an owner that was in contact has let its lifetime run out.
    #[error("its holding time has passed")]
    Expired,
    /// The media time-out, as the gateway's counters show it.
    #[error("its media has stopped")]
    MediaTimeout,
    /// The media time-out of a session that its gateway has lost and will not take back.
    #[error("it could not be restored: {0}")]
    NotRestored(Box<Refusal>),
    #[error("an emergency call has pre-empted it")]
    Preempted,
    /// The operator's `offer_timeout`.
    #[error("its offer has had no answer in time")]
    Unanswered,
    /// The operator's `final_timeout`.
    #[error("it has lasted as long as a call may")]
    LastedTooLong,
    /// The operator has deleted its subscriber's profile.
    #[error("its subscriber has detached")]
    Detached,
    /// The operator has taken a link down.
    #[error("the link {0} has failed")]
    Link(Text),
    /// The operator has taken a link down, and the session was adopted after that order.
    #[error("a link to {0} has failed")]
    NoPath(Text),
}

impl Refusal {
    pub(crate) fn is_unsupported_value(&self) -> bool {
        matches!(self, Self::Gateway(error) if error.code == ErrorCode::UNSUPPORTED_VALUE)
    }
}

/// The result of [`super::Pdfe::resolve_expiry`].
#[derive(PartialEq)]
pub(crate) enum ExpiryOutcome {
    /// The session has ended, or has been given more time.
    Decided,
    /// The owner has not been heard since the end of the grace, so its refresh may be delayed.
    InDoubt,
}
