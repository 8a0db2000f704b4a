//! What a session is: what its owner has asked for, and what the policy has granted. These are the
//! types that a front end and the PD-FE exchange, and they name no protocol.
//!
//! The gateway holds a copy of each [`SessionRecord`] (clause 7.2.3.2), so a controller that
//! restarts learns its sessions back by audit. This module has plain data only, and uses only
//! [`crate::sides`] and the configuration. Rates are in bytes per second.

mod media;
mod owner;
#[cfg(test)]
pub(crate) mod tests;
mod transport;

use std::net::IpAddr;

use ipnet::IpNet;
pub(crate) use media::{
    Grant, MediaComponent, MediaEnd, Phase, RsvpReservation, SignalledSource, SourceFilter,
    UnknownSources,
};
pub(crate) use owner::{
    AnyOwner, Expiry, Lifetime, Owner, OwnerContact, OwnerKind, SessionKey, SessionProperties,
};
pub(crate) use transport::{Attributes, IceAgent, Transport};

use crate::Text;
use crate::sides::{Direction, PerDirection, PerSide, Side};

/// The controller's number for a session. Later sessions have higher ones, also across a restart.
pub(crate) type SessionId = u64;

/// The most media components that a session may have.
pub(crate) const MAX_MEDIA: usize = 16;

/// Everything about a session that must outlast the controller's process.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SessionRecord {
    pub(crate) id: SessionId,
    /// Rises with each attempt to change the session, so that an audit can tell which copy is
    /// newer.
    pub(crate) revision: u32,
    /// The key that signs the session's authorisation tokens.
    pub(crate) key: [u8; 16],
    /// When the session was authorised, in milliseconds since 1970.
    pub(crate) started: u64,
    /// When a gate first opened, in milliseconds since 1970.
    pub(crate) committed: Option<u64>,
    /// A digest of the topology under which the session was admitted.
    pub(crate) topology: u32,
    pub(crate) spec: SessionSpec,
}

impl SessionRecord {
    /// Whether a record that was read from a gateway keeps the rules that the rest of the crate
    /// relies on.
    pub(crate) fn is_valid(&self) -> bool {
        let media = &self.spec.media;
        media.len() <= MAX_MEDIA && media.is_sorted_by(|a, b| a.number < b.number)
    }
}

/// The whole wanted state of a session. A front end changes a session by handing the PD-FE a new
/// spec, and the PD-FE fills in what is granted.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SessionSpec {
    /// What the session's front end keeps for itself.
    pub(crate) owner: AnyOwner,
    pub(crate) realms: PerSide<Realm>,
    /// From 0, the lowest, to 15.
    pub(crate) priority: u8,
    pub(crate) is_emergency: bool,
    /// Selects a service of the policy, for media that names no class of its own.
    pub(crate) service_class: Option<Text>,
    /// The name of the subscriber on side A, if the request gives one.
    pub(crate) user: Option<Text>,
    /// The address of the subscriber on side A, if the request gives one.
    pub(crate) user_address: Option<IpNet>,
    /// The marking, if the request overrides that of the service.
    pub(crate) dscp: Option<u8>,
    /// Seconds without a packet, after which the session ends.
    pub(crate) media_timeout: Option<u32>,
    /// When the session's [`Lifetime`] runs out, in milliseconds since 1970.
    pub(crate) expires: Option<u64>,
    /// Sorted by number.
    pub(crate) media: Vec<MediaComponent>,
    /// The names of the subscriber profiles that admission control has found.
    pub(crate) subscribers: PerSide<Option<Text>>,
}

impl SessionSpec {
    /// An ordinary session that has no media yet.
    pub(crate) fn new(owner: impl Owner, realms: PerSide<Realm>) -> Self {
        Self {
            owner: AnyOwner::new(owner),
            realms,
            priority: 0,
            is_emergency: false,
            service_class: None,
            user: None,
            user_address: None,
            dscp: None,
            media_timeout: None,
            expires: None,
            media: Vec::new(),
            subscribers: PerSide::default(),
        }
    }

    /// How the PD-FE treats this session where front ends differ.
    pub(crate) fn properties(&self) -> &'static SessionProperties {
        &self.owner.kind().properties
    }

    pub(crate) fn media(&self, number: u16) -> Option<&MediaComponent> {
        self.media.iter().find(|media| media.number == number)
    }

    /// The media component with this number. It is added if the session does not have it.
    pub(crate) fn media_mut(&mut self, number: u16) -> &mut MediaComponent {
        let at = self.media.partition_point(|media| media.number < number);
        if self.media(number).is_none() {
            self.media.insert(at, MediaComponent { number, ..MediaComponent::default() });
        }
        &mut self.media[at]
    }

    /// The address of the party on this side, by which its profile and its path are found. The
    /// address in `media` counts before those in the other components.
    pub(crate) fn address(&self, side: Side, media: Option<&MediaComponent>) -> Option<IpAddr> {
        let of_media =
            media.into_iter().chain(&self.media).find_map(|media| media.ends[side].address());
        self.user_address.filter(|_| side == Side::A).map(|own| own.addr()).or(of_media)
    }

    /// Whether a stream is meant to flow both ways, so that a lack of packets shows the call to be
    /// over.
    pub(crate) fn has_two_way_media(&self) -> bool {
        let is_held = |media: &MediaComponent| {
            self.properties().blocked_media_is_on_hold && media.is_blocked.iter().any(|&is| is)
        };
        self.media.iter().any(|media| {
            media.phase == Phase::Committed
                && media.gates == PerDirection::both(true)
                && !is_held(media)
        })
    }

    /// Whether the session needs a gateway that ends SRTP, ICE and DTLS.
    pub(crate) fn has_transports(&self) -> bool {
        let mut ends = self.media.iter().flat_map(|media| media.ends.iter());
        ends.any(|end| end.transport.is_some() || end.fingerprint.is_some())
    }

    pub(crate) fn has_open_gate(&self) -> bool {
        let is_open =
            |media: &MediaComponent| Direction::BOTH.iter().any(|&way| media.is_open(way));
        self.media.iter().any(is_open)
    }
}

/// The address realm of one side. Once a gateway has been chosen, it is always named.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Realm {
    /// The gateway's realm at this position, or its last if it has fewer.
    Nth(u8),
    Named(Text),
}

impl Realm {
    /// Empty until a gateway has been chosen.
    pub(crate) fn name(&self) -> &str {
        if let Self::Named(name) = self { name } else { "" }
    }
}
