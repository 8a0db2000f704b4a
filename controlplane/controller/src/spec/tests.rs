//! Tests of the owner's opaque state, and the sessions that the crate's unit tests share. Those
//! belong to a front end that exists only in the tests.

use super::*;
use crate::{Subscriber, stored};

/// Its properties are a mix that neither ng nor Rs has.
pub(crate) static BOOKING: OwnerKind = OwnerKind {
    tag: 200,
    protocol: "booking",
    properties: SessionProperties {
        rates_are_hints: true,
        supports_pull_mode: false,
        identifies_parties_late: false,
        has_unique_name: true,
        blocked_media_is_on_hold: false,
        ranks_sources: false,
    },
    load: |bytes| {
        let (name, room) = stored::take(bytes)?;
        Some(AnyOwner::new(Booking { name, room }))
    },
};

/// A conference room's line, which is booked until a fixed time.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Booking {
    pub(crate) name: Text,
    pub(crate) room: u32,
}

impl Owner for Booking {
    fn kind(&self) -> &'static OwnerKind {
        &BOOKING
    }

    fn name(&self) -> &Text {
        &self.name
    }

    fn lifetime(&self) -> Lifetime {
        Lifetime::Deadline(Expiry::FinalTimeout)
    }

    fn store(&self, record: Vec<u8>) -> Vec<u8> {
        stored::append(&(&self.name, self.room), record)
    }
}

/// An audio stream of 10,000 bytes per second that is open both ways, for a user at 10.0.0.1.
pub(crate) fn spec(name: &str, room: u32) -> SessionSpec {
    let audio = MediaComponent {
        number: 1,
        kind: "audio".into(),
        protocol: "RTP/AVP".into(),
        phase: Phase::Committed,
        gates: PerDirection::both(true),
        rates: PerDirection::both(Some(10_000)),
        ..MediaComponent::default()
    };
    let realms = PerSide::new(Realm::Nth(0), Realm::Nth(1));
    SessionSpec {
        user_address: "10.0.0.1/32".parse().ok(),
        media: vec![audio],
        ..SessionSpec::new(Booking { name: name.into(), room }, realms)
    }
}

pub(crate) fn record(id: SessionId, name: &str) -> SessionRecord {
    SessionRecord {
        id,
        revision: 0,
        key: [0; 16],
        started: 0,
        committed: None,
        topology: 0,
        spec: spec(name, 0),
    }
}

/// A profile without limits, for the user of [`spec`].
pub(crate) fn subscriber(name: &str) -> Subscriber {
    Subscriber {
        name: name.into(),
        addresses: vec!["10.0.0.0/24".parse().unwrap()],
        uplink: None,
        downlink: None,
        max_priority: 15,
        classes: None,
    }
}

#[test]
fn an_owner_is_copied_and_compared_by_its_own_state_and_opens_only_as_its_own_type() {
    let original = spec("a", 1);
    let mut copy = original.clone();
    assert_eq!(copy, original);
    copy.owner.get_mut::<Booking>().unwrap().room = 2;
    assert_ne!(copy, original);
    assert!(copy.owner.get::<crate::ng::dialogue::Dialogue>().is_none());
}

#[test]
fn media_components_stay_sorted_as_they_are_added() {
    let mut record = record(1, "a");
    for number in [9, 4, 9] {
        record.spec.media_mut(number);
    }
    assert_eq!(Vec::from_iter(record.spec.media.iter().map(|media| media.number)), [1, 4, 9]);
    assert!(record.is_valid());
}
