//! The part of a SIP call's record that holds its keys and ICE credentials, in format 2. Once released
//! it is frozen, as [`super::v1`] is.

use serde::{Deserialize, Serialize};
use tidegate_frozen::{Frozen, Text, frozen};

use crate::ng::dialogue::{Dialogue, OfferedStream};
use crate::spec::{self, MediaComponent, MediaEnd};
use crate::stored;

#[derive(Serialize, Deserialize)]
struct Transports {
    /// The ends of the session's media, and then of each earlier fork's.
    ends: Vec<End>,
    /// The streams of the offers, and then of the first offer: the offerer's, and the recipient's.
    offered: Vec<[Option<Box<Transport>>; 2]>,
}

#[derive(Serialize, Deserialize)]
struct End {
    transport: Option<Box<Transport>>,
    fingerprint: Option<Text>,
}

frozen! {
    struct Transport for spec::Transport {
        profile: Option<Text>,
        own: Attributes,
        peer: Option<Attributes>,
        bundled_on: Option<u16>,
    }

    struct Attributes for spec::Attributes {
        crypto: Vec<Text>,
        setup: Option<Setup>,
        ice: Option<IceAgent>,
        fingerprints: Vec<Text>,
        tls_id: Text,
        candidates: Vec<Text>,
        sources: Vec<u32>,
    }

    struct IceAgent for spec::IceAgent {
        username_fragment: Text,
        password: Text,
        is_lite: bool,
    }

    enum Setup for tidegate_sdp::Setup {
        Active,
        Passive,
        Either,
        Hold,
    }
}

pub(super) fn store(dialogue: &Dialogue, media: &[MediaComponent]) -> Option<Vec<u8>> {
    let media = media.iter().chain(dialogue.forks.iter().flat_map(|fork| &fork.media));
    let ends = media.flat_map(|media| media.ends.iter());
    let first = dialogue.details.first_offer.iter().map(|first| &first.streams);
    let offered = dialogue.offers.iter().flatten().chain(first).flatten().flatten();
    let (ends, offered) = (Vec::from_iter(ends), Vec::from_iter(offered));
    let is_needed = ends.iter().any(|end| end.transport.is_some() || end.fingerprint.is_some())
        || offered.iter().any(|one| one.end.transport.is_some() || one.onward.is_some());
    let end = |end: &MediaEnd| End {
        transport: Frozen::of(&end.transport),
        fingerprint: end.fingerprint.clone(),
    };
    let both = |one: &OfferedStream| [&one.end.transport, &one.onward].map(Frozen::of);
    is_needed.then(|| {
        let (ends, offered) =
            (ends.into_iter().map(end).collect(), offered.into_iter().map(both).collect());
        stored::append(&Transports { ends, offered }, Vec::new())
    })
}

pub(super) fn load(
    dialogue: &mut Dialogue,
    media: &mut [MediaComponent],
    bytes: &[u8],
) -> Option<()> {
    let Transports { ends, offered } = postcard::from_bytes(bytes).ok()?;
    let (mut ends, mut offered) = (ends.into_iter(), offered.into_iter());
    let forks = dialogue.forks.iter_mut().flat_map(|fork| &mut fork.media);
    for end in media.iter_mut().chain(forks).flat_map(|media| media.ends.iter_mut()) {
        let End { transport, fingerprint } = ends.next()?;
        (end.transport, end.fingerprint) = (transport.thaw(), fingerprint);
    }
    let first = dialogue.details.first_offer.iter_mut().map(|first| &mut first.streams);
    for one in dialogue.offers.iter_mut().flatten().chain(first).flatten().flatten() {
        [one.end.transport, one.onward] = offered.next()?.map(Frozen::thaw);
    }
    Some(())
}
