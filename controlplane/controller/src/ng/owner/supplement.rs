//! What a SIP call's record has beyond format 1. It follows the record, where older controllers
//! ignore it. Once released it is frozen as [`super::v1`] is, and whatever comes later is appended
//! to it under another mark.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use tidegate_frozen::{Frozen, Text, frozen};

use super::v1::{self, Stage};
use crate::ng::dialogue::{self as live, Dialogue};
use crate::sides::PerSide;
use crate::spec::{self, MediaComponent};
use crate::stored::{self, v1::Side};

/// The supplement's first octet.
const MARK: u8 = 1;

#[derive(Serialize, Deserialize)]
struct Supplement {
    details: DialogueDetails,
    /// The session's media, and then that of each earlier fork.
    media: Vec<MediaSupplement>,
    /// The ends in the offers.
    offered: Vec<SignalledSource>,
}

#[derive(Serialize, Deserialize)]
struct MediaSupplement {
    codec_rate: Option<u32>,
    ends: [SignalledSource; 2],
}

/// A stream of the first offer, of which the record itself has nothing.
#[derive(Serialize, Deserialize)]
struct OfferedStream {
    stream: v1::OfferedStream,
    signalled: SignalledSource,
}

impl Frozen<live::OfferedStream> for OfferedStream {
    fn of(live: &live::OfferedStream) -> Self {
        Self { stream: Frozen::of(live), signalled: Frozen::of(&live.end.signalled) }
    }

    fn thaw(self) -> live::OfferedStream {
        let mut live: live::OfferedStream = self.stream.thaw();
        live.end.signalled = self.signalled.thaw();
        live
    }
}

frozen! {
    struct DialogueDetails for live::DialogueDetails {
        lines: Vec<StreamLine>,
        parties: [Party; 2],
        first_offer: Option<FirstOffer>,
        round: u8,
        is_offer_implied: bool,
        began_with_late_offer: bool,
        transferred_from: Option<u64>,
        has_been_answered: bool,
        is_strict: bool,
        is_blocked: bool,
        blocked_tags: Vec<Text>,
        metadata: Text,
        expiry: Expiry,
    }

    struct FirstOffer for live::FirstOffer {
        streams: Vec<Option<OfferedStream>>,
        superseded_for: Vec<Text>,
    }

    enum Expiry for spec::Expiry {
        DeleteDelay,
        OfferTimeout,
        FinalTimeout,
    }

    struct StreamLine for live::StreamLine {
        number: u16,
        kind: Text,
        mid: Text,
        protocol: Text,
        has_other_profile: bool,
        packet_rate: u32,
        hidden_from: Option<Side>,
    }

    struct Party for live::Party {
        label: Text,
        is_blocked: bool,
        pending: Option<PendingOffer>,
        answers: Vec<PastAnswer>,
        shown: Option<ShownOrigin>,
    }

    struct PendingOffer for live::PendingOffer {
        is_change: bool,
        stage: Stage,
        is_for_new_party: bool,
    }

    struct PastAnswer for live::PastAnswer {
        round: u8,
        digest: u32,
    }

    struct ShownOrigin for live::ShownOrigin {
        username: Text,
        session_id: Text,
        session_name: Text,
        version: u64,
        digest: u32,
    }

    struct SignalledSource for spec::SignalledSource {
        known: Vec<IpAddr>,
        sdp_address: Option<IpAddr>,
        unknown_sources: UnknownSources,
        waits: bool,
        generation: u32,
        sends: bool,
        receives: bool,
    }

    enum UnknownSources for spec::UnknownSources {
        Never,
        First,
        Guarded,
        Handover,
    }
}

/// A call that an older controller has set up has no details, and gets no supplement until it
/// changes.
pub(super) fn append(dialogue: &Dialogue, media: &[MediaComponent], mut bytes: Vec<u8>) -> Vec<u8> {
    if dialogue.lacks_details() {
        return bytes;
    }
    let media = media.iter().chain(dialogue.forks.iter().flat_map(|fork| &fork.media));
    let offered = dialogue.offers.iter().flatten().flatten().flatten();
    let supplement = Supplement {
        details: DialogueDetails::of(&dialogue.details),
        media: Vec::from_iter(media.map(|media| {
            MediaSupplement {
                codec_rate: media.codec_rate,
                ends: PerSide::from_fn(|side| SignalledSource::of(&media.ends[side].signalled))
                    .into_array(),
            }
        })),
        offered: offered.map(|offered| SignalledSource::of(&offered.end.signalled)).collect(),
    };
    bytes.push(MARK);
    stored::append(&supplement, bytes)
}

/// A supplement that cannot be read is left out, as an older controller would leave it out.
pub(super) fn apply(bytes: &[u8], dialogue: &mut Dialogue, media: &mut [MediaComponent]) {
    let [MARK, rest @ ..] = bytes else { return };
    let Ok(supplement) = postcard::from_bytes::<Supplement>(rest) else { return };
    dialogue.details = supplement.details.thaw();
    let forks = dialogue.forks.iter_mut().flat_map(|fork| &mut fork.media);
    for (media, stored) in media.iter_mut().chain(forks).zip(supplement.media) {
        media.codec_rate = stored.codec_rate;
        for (end, signalled) in media.ends.iter_mut().zip(stored.ends) {
            end.signalled = signalled.thaw();
        }
    }
    let offered = dialogue.offers.iter_mut().flatten().flatten().flatten();
    for (offered, signalled) in offered.zip(supplement.offered) {
        offered.end.signalled = signalled.thaw();
    }
}
