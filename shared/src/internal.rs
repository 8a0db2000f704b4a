//! What is public only for the gateway and the data plane. It is not a stable interface.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub use crate::following::{
    Admission, Anyone, Follower, Former, Millis, Offer, Present, Rank, SourceRules, ssrc,
};
pub use crate::latch::EARLIER_SOURCES;
pub use crate::refusal::{LastRefusal, Refusal};
use crate::{FlowState, Latch};

/// What a port's rule has beyond [`crate::FlowOptions`]. It also holds for RTCP on that port.
#[derive(Clone, Default)]
pub struct PortOptions {
    /// It decides about the packets that the rule's `source` does not admit, and
    /// `unlatched_source` does.
    pub follower: Option<Arc<Follower>>,
    pub handshakes: Option<Handshakes>,
}

/// STUN, ZRTP and DTLS pass a closed gate and deep inspection. The rule has its destinations even
/// if they take no media, so each array says who gets what: the rule's target, and then its copy.
#[derive(Clone, Copy)]
pub struct Handshakes {
    pub get_handshakes: [bool; 2],
    pub get_media: [bool; 2],
}

/// RFC 7983 section 7: the first bytes of STUN, ZRTP and DTLS.
pub fn is_handshake(payload: &[u8]) -> bool {
    matches!(payload, [0..=3 | 16..=63, ..])
}

/// What workers note about a flow's sources.
pub trait SourceNotes {
    /// A packet has come from the present source.
    fn note_heard(&self, now: Millis);

    fn last_heard(&self) -> Millis;

    fn last_refusal(&self) -> &LastRefusal;

    /// Copies the notes of the state that this one replaces.
    fn inherit_notes(&self, old: &Self) {
        self.note_heard(old.last_heard());
        if let Some((source, why)) = old.last_refusal().read() {
            self.last_refusal().record(source, why);
        }
    }
}

impl SourceNotes for FlowState {
    #[inline(always)]
    fn note_heard(&self, now: Millis) {
        self.usage.heard.store(now, Relaxed);
    }

    fn last_heard(&self) -> Millis {
        self.usage.heard.load(Relaxed)
    }

    fn last_refusal(&self) -> &LastRefusal {
        &self.refusal
    }
}

/// A latch that relays the packets of these sources while it is open, and lets none of them win.
pub fn passing_over(latch: Latch, earlier: &[SocketAddr]) -> Latch {
    latch.passing_over(earlier)
}

/// Whether a latch was made by [`passing_over`] with these sources.
pub fn passes_over(latch: &Latch, earlier: &[SocketAddr]) -> bool {
    latch.passes_over(earlier)
}
