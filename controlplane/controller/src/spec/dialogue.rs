//! What the session of a SIP call remembers of its offers and answers (RFC 3264).

use std::net::IpAddr;

use super::{MediaComponent, MediaEnd, SessionId};
use crate::Text;

/// A SIP dialogue, or one branch of it.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Dialogue {
    pub(crate) call_id: Text,
    /// By side. Like `branch`, one that is not known is empty.
    pub(crate) tags: [Text; 2],
    pub(crate) branch: Text,
    /// The last offer's side.
    pub(crate) offerer: u8,
    /// By side: the offer that may still be answered. Its streams are in the order of their numbers,
    /// with `None` for one that is not relayed.
    pub(crate) offers: [Option<Vec<Option<OfferedStream>>>; 2],
    pub(crate) stage: Stage,
    /// Earlier answers from other tags, with the media as each left it.
    pub(crate) forks: Vec<(Text, Vec<MediaComponent>)>,
    /// Seconds since 1970.
    pub(crate) last_signalled: u64,
    pub(crate) details: Box<DialogueDetails>,
}

/// How far an INVITE has come (RFC 3261 section 12), if the proxy gives `sip-code`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Stage {
    #[default]
    Unknown,
    Early,
    Confirmed,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct OfferedStream {
    pub(crate) end: MediaEnd,
    pub(crate) sends: bool,
    pub(crate) receives: bool,
    pub(crate) rate: Option<u32>,
    /// rtcp-mux: whether it was offered onward, and what the offerer is to be told if not what the answer says.
    pub(crate) passes_multiplexing: bool,
    pub(crate) accepts_multiplexing: Option<bool>,
}

/// The part of a dialogue that is stored in the record's supplement.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct DialogueDetails {
    /// In the order of the last offer.
    pub(crate) lines: Vec<StreamLine>,
    /// By side.
    pub(crate) parties: [Party; 2],
    /// Counts the offers, and wraps.
    pub(crate) round: u8,
    /// The last offer came as an `answer`, as one in a PRACK does, and has no answer yet.
    pub(crate) is_offer_implied: bool,
    /// The first offer was in a response, so other forks may have sessions of their own.
    pub(crate) began_with_late_offer: bool,
    /// The party on side 1 has been transferred here from an older session of the same Call-ID.
    /// After several transfers, this is the first of their sessions.
    pub(crate) transferred_from: Option<SessionId>,
    pub(crate) has_been_answered: bool,
    /// The flag `strict-source` has been given.
    pub(crate) is_strict: bool,
    /// `block media` for the whole call.
    pub(crate) is_blocked: bool,
    /// The tags of blocked parties whose place another has taken. A fork may come back.
    pub(crate) blocked_tags: Vec<Text>,
    pub(crate) metadata: Text,
    /// Why the session ends at [`super::SessionSpec::expires`].
    pub(crate) expiry: Expiry,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Expiry {
    #[default]
    DeleteDelay,
    OfferTimeout,
    FinalTimeout,
}

/// An `m=` line, whether or not it is relayed. Later SDP is matched against these.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct StreamLine {
    /// That of its [`MediaComponent`], if it has one.
    pub(crate) number: u16,
    pub(crate) kind: Text,
    /// Its `a=mid`, or empty.
    pub(crate) mid: Text,
    /// As the offerer wrote it.
    pub(crate) protocol: Text,
    /// The other party was offered another RTP profile.
    pub(crate) has_other_profile: bool,
    /// Packets per second, as the offerer wants them.
    pub(crate) packet_rate: u32,
    /// The side whose SDP does not have this line, because of `sdp-media-remove`.
    pub(crate) hidden_from: Option<u8>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Party {
    pub(crate) label: Text,
    /// `block media` for what this party sends.
    pub(crate) is_blocked: bool,
    /// Its last offer, until that is answered.
    pub(crate) pending: Option<PendingOffer>,
    /// Its last answers, by which a late copy of one is recognised.
    pub(crate) answers: Vec<PastAnswer>,
    /// What it was last sent, once a `replace` flag has needed that.
    pub(crate) shown: Option<ShownOrigin>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PendingOffer {
    /// It changes a call that has been answered, so its failure leaves that call as it was.
    pub(crate) is_change: bool,
    /// The stage before it.
    pub(crate) stage: Stage,
    /// It is addressed to a tag that the dialogue did not have.
    pub(crate) is_for_new_party: bool,
}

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
    /// Of the rest of that SDP.
    pub(crate) digest: u32,
}

/// What an end's signalling has said about it. The gateway ranks the end's sources by this.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SignalledSource {
    /// The addresses that it has shown, the latest last.
    pub(crate) known: Vec<IpAddr>,
    /// The address in its SDP, if Remote has its NAT's instead.
    pub(crate) sdp_address: Option<IpAddr>,
    pub(crate) unknown_sources: UnknownSources,
    /// Nothing is sent to it until it has sent something.
    pub(crate) waits: bool,
    /// Rises when another party takes its place, so that the gateway forgets its source.
    pub(crate) generation: u32,
    /// The direction in its SDP.
    pub(crate) sends: bool,
    pub(crate) receives: bool,
}

/// When an address that the signalling has not shown may be an end's source.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum UnknownSources {
    #[default]
    Never,
    /// Only as the first source.
    First,
    /// Also after a silence, if it is evidently the same phone.
    Guarded,
    /// After any silence.
    Handover,
}
