//! The Rs front end's own state in a session, which is about the client that has asked for it, and
//! how the core treats such a session.
//!
//! This is the only part of the Rs front end that the core calls into, through [`Owner`].

mod v1;

use tidegate_frozen::Frozen;

use crate::spec::{AnyOwner, Lifetime, Owner, OwnerKind, SessionProperties, SessionSpec};
use crate::{Text, stored};

/// Values of Specific-Action, as Gq' numbers them. Each is an event that a client may ask to hear
/// of.
pub(super) const SERVICE_INFORMATION_REQUEST: u32 = 0;
pub(super) const LOSS_OF_BEARER: u32 = 2;
pub(super) const RECOVERY_OF_BEARER: u32 = 3;
pub(super) const RELEASE_OF_BEARER: u32 = 4;
pub(super) const ESTABLISHMENT_OF_BEARER: u32 = 5;
pub(super) const SUBSCRIBER_DETACHMENT: u32 = 6;
pub(super) const RESERVATION_EXPIRATION: u32 = 7;

/// Describes the sessions of Rs. Their name is the Session-Id.
pub(super) static AF_SESSION: OwnerKind = OwnerKind {
    tag: 1,
    protocol: "diameter",
    properties: SessionProperties {
        rates_are_hints: false,
        supports_pull_mode: true,
        identifies_parties_late: false,
        has_unique_name: true,
        // A client that describes flows in only one direction still has an ordinary call.
        blocked_media_is_on_hold: false,
        ranks_sources: false,
    },
    load: |bytes| Some(AnyOwner::new(stored::take::<v1::AfSession>(bytes)?.thaw())),
};

/// The Diameter session with the client, which is an application function (AF) in Gq and a service
/// control function in Y.2111.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct AfSession {
    pub(crate) session_id: Text,
    /// The client's Origin-Host.
    pub(crate) host: Text,
    /// The client's Origin-Realm.
    pub(crate) realm: Text,
    /// The peer through which the client was last heard, which may be an agent.
    pub(crate) peer: Text,
    /// The Application-Id of the client's last request.
    pub(crate) application: u32,
    /// Bit n is set if the client wants to hear of Specific-Action n.
    pub(crate) actions: u32,
    /// The Authorization-Lifetime that was granted, in seconds.
    pub(crate) lifetime: Option<u32>,
    pub(crate) charging_id: Option<Text>,
}

impl AfSession {
    /// Gives `None` if the session belongs to another front end.
    pub(super) fn of(spec: &SessionSpec) -> Option<&Self> {
        spec.owner.get()
    }

    /// Whether the client has asked to hear of this Specific-Action.
    pub(super) fn wants(&self, action: u32) -> bool {
        self.actions & 1 << action != 0
    }
}

impl Owner for AfSession {
    fn kind(&self) -> &'static OwnerKind {
        &AF_SESSION
    }

    fn name(&self) -> &Text {
        &self.session_id
    }

    fn lifetime(&self) -> Lifetime {
        Lifetime::Refreshed { seconds: self.lifetime }
    }

    fn store(&self, record: Vec<u8>) -> Vec<u8> {
        stored::append(&v1::AfSession::of(self), record)
    }

    fn charging_id(&self) -> Option<&Text> {
        self.charging_id.as_ref()
    }

    fn wants_to_be_asked(&self) -> bool {
        self.wants(SERVICE_INFORMATION_REQUEST)
    }
}
