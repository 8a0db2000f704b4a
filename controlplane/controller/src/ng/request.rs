//! What an ng request asks for, however its keys and flags were spelt. This is plain data:
//! [`super::flags`] fills it in, and the commands read it. A new flag gets a field here.

use std::net::IpAddr;

use tidegate_sdp::Setup;

use crate::sides::{PerSide, Side};
use crate::{NgOptions, Text};

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Command {
    #[default]
    Ping,
    Offer,
    Answer,
    Delete,
    Query,
    List,
    Statistics,
    Block,
    Unblock,
    /// A command that stops something which cannot have been started, such as `stop recording`.
    Nothing,
}

/// One request. A text that it does not have is empty.
#[derive(Clone, Default)]
pub(super) struct Request {
    pub(super) command: Command,
    pub(super) call_id: Text,
    pub(super) from_tag: Text,
    pub(super) to_tag: Text,
    pub(super) branch: Text,
    pub(super) sdp: Vec<u8>,
    /// The status code of the SIP response that has the SDP.
    pub(super) code: Option<u16>,
    /// Another fork may answer even after a final response.
    pub(super) is_provisional: bool,
    pub(super) realms: RequestedRealms,
    /// The address family that is asked for towards the SDP's recipient.
    pub(super) wants_ipv6: Option<bool>,
    pub(super) source: SourceFlags,
    pub(super) edits: Edits,
    pub(super) transport: TransportFlags,
    /// Whether rtcp-mux is offered to the recipient. With `None`, it is if the offerer has offered
    /// it.
    pub(super) offers_multiplexing: Option<bool>,
    /// Whether rtcp-mux is accepted from the offerer. With `None`, the answer decides.
    pub(super) accepts_multiplexing: Option<bool>,
    pub(super) protects_from_loops: bool,
    pub(super) dscp: Option<u8>,
    pub(super) priority: Option<u8>,
    pub(super) is_emergency: bool,
    pub(super) service_class: Option<Text>,
    pub(super) label: Option<Text>,
    pub(super) metadata: Option<Text>,
    /// An offer or an answer blocks the whole call, or unblocks it.
    pub(super) drops_traffic: Option<bool>,
    pub(super) party: PartyFlags,
    /// A `delete` for an unknown call gets an error, and not a warning.
    pub(super) is_fatal: bool,
    /// The seconds until a `delete` takes effect.
    pub(super) delay: Option<u32>,
    /// The most Call-IDs that `list` returns.
    pub(super) limit: Option<usize>,
    /// The proxy understands the result `load limit`.
    pub(super) knows_load_limit: bool,
    /// What was asked for and is not done.
    pub(super) warnings: Vec<String>,
}

/// The realms that a request names, with `direction` or with the keys for interfaces.
#[derive(Clone, Default)]
pub(super) struct RequestedRealms {
    /// The realm of the party that has written the SDP.
    pub(super) writer: Option<Text>,
    /// The realm of the party that the SDP goes to.
    pub(super) recipient: Option<Text>,
}

impl RequestedRealms {
    /// The realms by side, for an SDP that the party on this side has written.
    pub(super) fn by_side(&self, writer: Side) -> PerSide<Option<&Text>> {
        PerSide::from_fn(|side| {
            if side == writer { &self.writer } else { &self.recipient }.as_ref()
        })
    }
}

/// Where the writer of the SDP is, and which addresses may send its media.
#[derive(Clone, Default)]
pub(super) struct SourceFlags {
    pub(super) received_from: Option<IpAddr>,
    pub(super) trusts_address: Option<bool>,
    pub(super) is_asymmetric: bool,
    pub(super) is_strict: bool,
    pub(super) allows_handover: bool,
    pub(super) waits_for_nat: bool,
    /// What was learnt of the endpoints is forgotten.
    pub(super) resets: bool,
}

/// What the gateway is to end, besides what follows from the profiles.
#[derive(Clone, Default)]
pub(super) struct TransportFlags {
    /// Whether the recipient gets ICE. With `None` it does if it has had it, or else if the writer has.
    pub(super) offers_ice: Option<bool>,
    /// The offerer's ICE is not answered.
    pub(super) rejects_ice: bool,
    /// The gateway is a full agent towards the recipient, and towards the writer.
    pub(super) is_full_forward: bool,
    pub(super) is_full_backward: bool,
    pub(super) trickles: bool,
    /// The SDP has only further candidates (RFC 8840).
    pub(super) is_fragment: bool,
    /// DTLS is offered whatever the secure profile.
    pub(super) offers_dtls: bool,
    /// The gateway's DTLS role towards an offerer that leaves it open.
    pub(super) role: Option<Setup>,
    pub(super) offers_bundle: bool,
    pub(super) rejects_bundle: bool,
    /// SRTP ends at the gateway even if it could pass through.
    pub(super) recrypts: bool,
    /// SRTP and DTLS must pass through.
    pub(super) passes_through: bool,
}

/// Which party `block media` is about, besides `from-tag` and `label`.
#[derive(Clone, Default)]
pub(super) struct PartyFlags {
    pub(super) address: Option<IpAddr>,
    pub(super) is_all: bool,
    pub(super) is_directional: bool,
    /// The proxy has passed its flags as one string. It then sends `from-tag` with every command.
    pub(super) has_flag_string: bool,
}

/// Changes to the SDP, besides its addresses.
#[derive(Clone, Default)]
pub(super) struct Edits {
    /// The address to show in place of the gateway's.
    pub(super) media_address: Option<IpAddr>,
    pub(super) protocol: Option<Text>,
    /// An answer may have another RTP profile than its offer.
    pub(super) accepts_protocol: bool,
    pub(super) replaces: Replace,
    pub(super) keeps_direction: bool,
    pub(super) generates_mid: bool,
    pub(super) omits_rtcp: bool,
    pub(super) has_full_rtcp: bool,
    pub(super) strips_sdes: bool,
    pub(super) strips_dtls: bool,
    /// An `a=crypto` line that has one of these words is removed.
    pub(super) crypto_without: Vec<Text>,
    /// If there are any of these words, an `a=crypto` line that has none of them is removed.
    pub(super) crypto_only: Vec<Text>,
    /// The URIs of the RTP header extensions to remove, or `all`.
    pub(super) stripped_extensions: Vec<Text>,
    /// The media types to hide from the recipient.
    pub(super) removed_media: Vec<Text>,
    pub(super) codecs: CodecEdits,
    pub(super) attributes: Vec<AttributeEdit>,
}

/// The `replace` flags: which fields of the SDP the controller writes itself.
#[derive(Clone, Copy, Default)]
pub(super) struct Replace {
    pub(super) origin_address: bool,
    pub(super) username: bool,
    pub(super) session_id: bool,
    pub(super) session_name: bool,
    pub(super) version: bool,
    /// The version rises even if the SDP is the same.
    pub(super) forces_version: bool,
    pub(super) zero_address: bool,
}

/// Changes to an SDP's codecs. Each entry is a payload type, or a codec's name with its rate and
/// channels after slashes.
#[derive(Clone, Default, PartialEq)]
pub(super) struct CodecEdits {
    pub(super) stripped: Vec<Text>,
    /// These stay even if they are stripped.
    pub(super) excepted: Vec<Text>,
    /// These also stay, and they come first.
    pub(super) preferred: Vec<Text>,
    pub(super) is_single: bool,
    /// A stream that is left without a codec is refused, and does not get its codecs back.
    pub(super) allows_none: bool,
}

/// One `sdp-attr` option.
#[derive(Clone)]
pub(super) struct AttributeEdit {
    /// A media type, or `None` for the session's attributes.
    pub(super) kind: Option<Text>,
    /// The attribute that is removed.
    pub(super) old: Option<Text>,
    /// The attribute that is added, in the place of `old` if there is one.
    pub(super) new: Option<Text>,
}

impl Command {
    pub(super) fn has_sdp(self) -> bool {
        matches!(self, Self::Offer | Self::Answer)
    }
}

impl Request {
    /// Checks that the request has the keys which its command needs, and refuses a warning if the
    /// options say so.
    pub(super) fn check(&self, options: &NgOptions) -> Result<(), String> {
        let has_sdp = self.command.has_sdp();
        let is_about_a_call =
            !matches!(self.command, Command::Ping | Command::List | Command::Statistics);
        let needs = [
            ("call-id", is_about_a_call && self.call_id.is_empty()),
            ("from-tag", has_sdp && self.from_tag.is_empty()),
            ("to-tag", self.command == Command::Answer && self.to_tag.is_empty()),
            ("sdp", has_sdp && self.sdp.is_empty()),
        ];
        if let Some((key, _)) = needs.into_iter().find(|(_, is_missing)| *is_missing) {
            return Err(format!("there is no {key}"));
        }
        // A `delete` is never refused for a warning, because its call would then stay.
        match self.warnings.first() {
            Some(warning) if options.refuses_unsupported && self.command != Command::Delete => {
                Err(warning.clone())
            }
            _ => Ok(()),
        }
    }

    pub(super) fn names_realms(&self) -> bool {
        self.realms.writer.is_some() || self.realms.recipient.is_some()
    }
}
