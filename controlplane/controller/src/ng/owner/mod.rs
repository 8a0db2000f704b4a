//! Makes a [`Dialogue`] the owner of a session: how the core treats a SIP call, and how the
//! dialogue is stored in the call's record.
//!
//! This is the only part of the ng front end that the core calls into, through [`Owner`].

mod supplement;
mod transports;
mod v1;

use tidegate_frozen::Frozen;

use super::dialogue::Dialogue;
use crate::spec::{AnyOwner, Lifetime, MediaComponent, Owner, OwnerKind, SessionProperties};
use crate::{Text, stored};

/// Describes the sessions of SIP calls. Their name is the Call-ID.
pub(crate) static SIP_CALL: OwnerKind = OwnerKind {
    tag: 0,
    protocol: "ng",
    properties: SessionProperties {
        // SDP's `b=` is no reason to police what the operator does not.
        rates_are_hints: true,
        // A SIP proxy can pass no token on, and its endpoints do not use RSVP.
        supports_pull_mode: false,
        identifies_parties_late: true,
        // Each branch of a call, and each pass through the proxy, has a session of its own.
        has_unique_name: false,
        blocked_media_is_on_hold: true,
        ranks_sources: true,
    },
    load: |bytes| Some(AnyOwner::new(stored::take::<v1::Dialogue>(bytes)?.thaw())),
};

impl Owner for Dialogue {
    fn kind(&self) -> &'static OwnerKind {
        &SIP_CALL
    }

    fn name(&self) -> &Text {
        &self.call_id
    }

    fn lifetime(&self) -> Lifetime {
        Lifetime::Deadline(self.details.expiry)
    }

    fn store(&self, record: Vec<u8>) -> Vec<u8> {
        stored::append(&v1::Dialogue::of(self), record)
    }

    fn store_supplement(&self, media: &[MediaComponent], record: Vec<u8>) -> Vec<u8> {
        supplement::append(self, media, record)
    }

    fn load_supplement(&mut self, media: &mut [MediaComponent], bytes: &[u8]) {
        supplement::apply(bytes, self, media);
    }

    fn store_transports(&self, media: &[MediaComponent]) -> Option<Vec<u8>> {
        transports::store(self, media)
    }

    fn load_transports(&mut self, media: &mut [MediaComponent], bytes: &[u8]) -> Option<()> {
        transports::load(self, media, bytes)
    }

    fn shift_times(&mut self, milliseconds: i64) {
        self.last_signalled = self.last_signalled.saturating_add_signed(milliseconds / 1000);
    }
}
