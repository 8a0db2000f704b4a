//! What the session of a SIP call remembers of its offers and answers (RFC 3264). The ng front end
//! keeps nothing else about a call, so a restart in mid-dialogue loses nothing.
//!
//! This is plain data. [`super::negotiation`] changes it, and [`super::owner`] stores it.

use crate::Text;
use crate::sides::{PerSide, Side};
use crate::spec::{Expiry, MediaComponent, MediaEnd, SessionId, SessionSpec, Transport};

/// A SIP dialogue, or one branch of it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Dialogue {
    pub(crate) call_id: Text,
    /// The SIP tags of the two parties. A tag that is not known yet is empty.
    pub(crate) tags: PerSide<Text>,
    /// The Via branch, or empty if the proxy gives none.
    pub(crate) branch: Text,
    /// The side that made the last offer.
    pub(crate) offerer: Side,
    /// Each side's offer that may still be answered. Its streams are in the order of their numbers,
    /// with `None` for a stream that is not relayed.
    pub(crate) offers: PerSide<Option<Vec<Option<OfferedStream>>>>,
    pub(crate) stage: Stage,
    /// Earlier answerers, the latest last. One gets the media back if its successor fails.
    pub(crate) forks: Vec<Fork>,
    /// When the last offer or answer came, in seconds since 1970.
    pub(crate) last_signalled: u64,
    pub(crate) details: DialogueDetails,
}

impl Dialogue {
    /// The dialogue of a session, or `None` if the session belongs to another front end.
    pub(crate) fn of(spec: &SessionSpec) -> Option<&Self> {
        spec.owner.get()
    }

    /// The side of the party with this tag. An earlier fork counts as side B.
    pub(crate) fn side_of(&self, tag: &str) -> Option<Side> {
        let is_fork = || self.forks.iter().any(|fork| fork.tag == tag);
        let current = Side::BOTH.into_iter().find(|&side| self.tags[side] == tag);
        current.or_else(|| is_fork().then_some(Side::B)).filter(|_| !tag.is_empty())
    }

    /// The INVITE's offer, if the fork with this tag still answers it although later ones have been made.
    pub(crate) fn first_offer_for(&self, tag: &str) -> Option<&FirstOffer> {
        let first = self.details.first_offer.as_ref();
        first.filter(|first| first.superseded_for.iter().all(|other| other != tag))
    }

    /// The offer that an answer by the party with this tag, on side `answerer`, refers to.
    pub(crate) fn offer_for(&self, answerer: Side, tag: &str) -> Option<&[Option<OfferedStream>]> {
        match self.first_offer_for(tag).filter(|_| answerer == Side::B) {
            Some(first) => Some(&first.streams),
            None => self.offers[answerer.other()].as_deref(),
        }
    }

    /// Whether the record came without a supplement, as that of an older controller's call does.
    pub(crate) fn lacks_details(&self) -> bool {
        self.details == DialogueDetails::default()
    }
}

/// A party that has answered the call, and whose place on side B another has taken since.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Fork {
    pub(crate) tag: Text,
    /// The session's media as this fork's answer left it.
    pub(crate) media: Vec<MediaComponent>,
}

/// The INVITE's offer, once a later offer has been exchanged with some of its forks. Each fork has a
/// dialogue of its own (RFC 3261 section 12.1), so the others still answer this one.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct FirstOffer {
    pub(crate) streams: Vec<Option<OfferedStream>>,
    /// The tags of the forks that have had a later offer, the latest last.
    pub(crate) superseded_for: Vec<Text>,
}

/// How far an INVITE has come (RFC 3261 section 12), if the proxy gives `sip-code`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Stage {
    #[default]
    Unknown,
    Early,
    Confirmed,
}

/// One stream of an offer. The media that is flowing takes these values only when the offer is
/// answered.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct OfferedStream {
    pub(crate) end: MediaEnd,
    pub(crate) sends: bool,
    pub(crate) receives: bool,
    pub(crate) rate: Option<u32>,
    /// rtcp-mux was offered onward to the other party.
    pub(crate) passes_multiplexing: bool,
    /// Whether the offerer is told that rtcp-mux is accepted. With `None`, the answer decides.
    pub(crate) accepts_multiplexing: Option<bool>,
    /// What the gateway has offered the other party to end.
    pub(crate) onward: Option<Box<Transport>>,
}

/// The part of a dialogue that format 1 of the record has no room for. It is stored in the record's
/// supplement.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct DialogueDetails {
    /// The `m=` lines, in the order of the last offer.
    pub(crate) lines: Vec<StreamLine>,
    pub(crate) parties: PerSide<Party>,
    pub(crate) first_offer: Option<FirstOffer>,
    /// Counts the offers, and wraps.
    pub(crate) round: u8,
    /// The last offer came as an `answer`, as one in a PRACK does, and has no answer yet.
    pub(crate) is_offer_implied: bool,
    /// The first offer was in a response, so other forks may have sessions of their own.
    pub(crate) began_with_late_offer: bool,
    /// The party on side B has been transferred here from an older session of the same Call-ID.
    /// After several transfers, this is the first of their sessions.
    pub(crate) transferred_from: Option<SessionId>,
    pub(crate) has_been_answered: bool,
    /// The flag `strict-source` has been given.
    pub(crate) is_strict: bool,
    /// `block media` has blocked the whole call.
    pub(crate) is_blocked: bool,
    /// The tags of blocked parties whose place another has taken. A fork may come back.
    pub(crate) blocked_tags: Vec<Text>,
    pub(crate) metadata: Text,
    /// Why the session ends at [`SessionSpec::expires`].
    pub(crate) expiry: Expiry,
}

/// An `m=` line, whether or not it is relayed. Later SDP is matched against these.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct StreamLine {
    /// The number of the line's [`MediaComponent`], if the line is relayed.
    pub(crate) number: u16,
    pub(crate) kind: Text,
    /// The line's `a=mid`, or empty.
    pub(crate) mid: Text,
    /// The transport, as the offerer wrote it.
    pub(crate) protocol: Text,
    /// The other party was offered another RTP profile.
    pub(crate) has_other_profile: bool,
    /// Packets per second, as the offerer wants them.
    pub(crate) packet_rate: u32,
    /// The side whose SDP does not have this line, because of `sdp-media-remove`.
    pub(crate) hidden_from: Option<Side>,
}

/// What is remembered of the party on one side.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Party {
    /// The proxy's name for the party, from the key `label`.
    pub(crate) label: Text,
    /// `block media` has blocked what this party sends.
    pub(crate) is_blocked: bool,
    /// The party's last offer, until that is answered.
    pub(crate) pending: Option<PendingOffer>,
    /// The party's last answers, by which a late copy of one is recognised.
    pub(crate) answers: Vec<PastAnswer>,
    /// The origin that the party was last sent, once a `replace` flag has needed that.
    pub(crate) shown: Option<ShownOrigin>,
}

/// An offer that has had no answer yet, with what is needed to roll it back.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PendingOffer {
    /// The offer changes a call that has been answered, so its failure leaves that call as it was.
    pub(crate) is_change: bool,
    /// The dialogue's stage before the offer.
    pub(crate) stage: Stage,
    /// The offer is addressed to a tag that the dialogue did not have, as in a transfer.
    pub(crate) is_for_new_party: bool,
}

/// The digest of an answer's SDP.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PastAnswer {
    /// The [`DialogueDetails::round`] of its offer.
    pub(crate) round: u8,
    pub(crate) digest: u32,
}

/// The `o=` and `s=` lines that a party has been sent.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ShownOrigin {
    pub(crate) username: Text,
    pub(crate) session_id: Text,
    pub(crate) session_name: Text,
    pub(crate) version: u64,
    /// A digest of the other lines of that SDP. The version rises when it changes.
    pub(crate) digest: u32,
}
