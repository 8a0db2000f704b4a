//! What a request asks for, however it was spelt. [`super::flags`] fills it in.

use std::net::IpAddr;

use super::document::Item;
use super::flags;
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
    /// It stops something that cannot have been started.
    Nothing,
}

/// What is missing is empty.
#[derive(Clone, Default)]
pub(super) struct Request {
    pub(super) command: Command,
    pub(super) call_id: Text,
    pub(super) from_tag: Text,
    pub(super) to_tag: Text,
    pub(super) branch: Text,
    pub(super) sdp: Vec<u8>,
    /// Of the SIP response that has the SDP.
    pub(super) code: Option<u16>,
    /// Another fork may answer even after a final response.
    pub(super) is_provisional: bool,
    /// The realms of the SDP's writer and of its recipient.
    pub(super) direction: [Option<Text>; 2],
    /// For the recipient of the SDP.
    pub(super) wants_ipv6: Option<bool>,
    pub(super) source: SourceFlags,
    pub(super) edits: Edits,
    /// rtcp-mux, towards the recipient and towards the offerer.
    pub(super) offers_multiplexing: Option<bool>,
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
    pub(super) is_fatal: bool,
    /// Seconds.
    pub(super) delay: Option<u32>,
    pub(super) limit: Option<usize>,
    pub(super) knows_load_limit: bool,
    /// What was asked for and is not done.
    pub(super) warnings: Vec<String>,
}

/// Where the writer of the SDP is, and who may speak for it.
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
    /// To show in place of the gateway's.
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
    /// `a=crypto` lines are removed if they have one of the first, or lack all of the second.
    pub(super) crypto_without: Vec<Text>,
    pub(super) crypto_only: Vec<Text>,
    /// URIs of RTP header extensions, or `all`.
    pub(super) stripped_extensions: Vec<Text>,
    /// Media types.
    pub(super) removed_media: Vec<Text>,
    pub(super) codecs: CodecEdits,
    pub(super) attributes: Vec<AttributeEdit>,
}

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

/// Each is a codec's name, with its rate and channels after slashes, or a payload type.
#[derive(Clone, Default, PartialEq)]
pub(super) struct CodecEdits {
    pub(super) stripped: Vec<Text>,
    /// These stay even if they are stripped.
    pub(super) excepted: Vec<Text>,
    /// The same, and they come first.
    pub(super) preferred: Vec<Text>,
    pub(super) is_single: bool,
    /// A stream that is left without a codec is refused, and does not get its codecs back.
    pub(super) allows_none: bool,
}

#[derive(Clone)]
pub(super) struct AttributeEdit {
    /// A media type, or `None` for the session's attributes.
    pub(super) kind: Option<Text>,
    /// The attribute that is removed, and the one that is added in its place.
    pub(super) old: Option<Text>,
    pub(super) new: Option<Text>,
}

impl Command {
    pub(super) fn has_sdp(self) -> bool {
        matches!(self, Self::Offer | Self::Answer)
    }
}

impl Request {
    /// A request that is refused is still read to its end, so that its Call-ID can be logged.
    pub(super) fn read(
        entries: Vec<(String, Item)>,
        options: &NgOptions,
    ) -> (Self, Result<(), String>) {
        let mut request = Self::default();
        request.source.is_asymmetric = options.is_asymmetric;
        request.source.trusts_address = options.prefers_sip_source.then_some(false);
        let outcome = flags::read(entries, &mut request).and_then(|()| request.check(options));
        (request, outcome)
    }

    fn check(&self, options: &NgOptions) -> Result<(), String> {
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
        // A `delete` that was refused would leave its call standing.
        match self.warnings.first() {
            Some(warning) if options.refuses_unsupported && self.command != Command::Delete => {
                Err(warning.clone())
            }
            _ => Ok(()),
        }
    }

    pub(super) fn names_realms(&self) -> bool {
        self.direction.iter().any(Option::is_some)
    }
}
