//! Every command, key and flag of ng, with what the controller does about it. The reader and the
//! manual are both driven by these tables.
//!
//! To add a flag, add a row that sets a field of [`Request`], and act on that field where the
//! command is carried out. An option that is not acted on is refused if going without it could leak
//! media or keys, or lose a recording or a block that was asked for. Otherwise the call goes on,
//! with a warning.

use tidegate_sdp::Setup;

use super::values::{self, Outcome, address, amend_protocol, number, push, set, text};
use crate::ng::request::{Command, Request, RequestedRealms};

pub(super) struct CommandRow {
    pub(super) names: &'static [&'static str],
    /// The command that is carried out, or `None` if the request is refused.
    pub(super) command: Option<Command>,
    pub(super) has_warning: bool,
    pub(super) meaning: &'static str,
}

/// The options of one table in the manual.
pub(super) struct Group {
    pub(super) title: &'static str,
    /// Its options mean nothing to a command that has no SDP.
    pub(super) is_about_sdp: bool,
    pub(super) rows: &'static [Row],
}

/// One option.
pub(super) struct Row {
    /// The option's names, with spaces between them. A name that takes a value ends in `=`.
    names: &'static str,
    pub(super) support: Support,
    /// The manual's text. For a warning or an error, it also follows "is not supported:" in the
    /// reply.
    pub(super) meaning: &'static str,
}

/// Applies an option, with its value, to a request.
pub(super) type Act = fn(&mut Request, &str) -> Outcome;

/// What the controller does about an option.
#[derive(Clone, Copy)]
pub(super) enum Support {
    Acted(Act),
    /// Acted on as far as relaying can, with a warning.
    PartlyActed(Act),
    /// The option asks for what happens anyway, or only informs.
    AlwaysSo,
    Warned,
    Refused,
}

impl Row {
    pub(super) fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.names.split_whitespace()
    }
}

const fn done(names: &'static str, meaning: &'static str, act: Act) -> Row {
    Row { names, support: Support::Acted(act), meaning }
}

const fn partly(names: &'static str, meaning: &'static str, act: Act) -> Row {
    Row { names, support: Support::PartlyActed(act), meaning }
}

const fn always(names: &'static str, meaning: &'static str) -> Row {
    Row { names, support: Support::AlwaysSo, meaning }
}

const fn warned(names: &'static str, meaning: &'static str) -> Row {
    Row { names, support: Support::Warned, meaning }
}

const fn refused(names: &'static str, meaning: &'static str) -> Row {
    Row { names, support: Support::Refused, meaning }
}

const fn served(names: &'static [&str], command: Command, meaning: &'static str) -> CommandRow {
    CommandRow { names, command: Some(command), has_warning: false, meaning }
}

const fn lacking(
    names: &'static [&str],
    instead: Option<Command>,
    why: &'static str,
) -> CommandRow {
    CommandRow { names, command: instead, has_warning: true, meaning: why }
}

#[rustfmt::skip]
pub(super) static COMMANDS: &[CommandRow] = &[
    served(&["offer"], Command::Offer, "reserves ports and bandwidth, and rewrites the SDP"),
    served(&["answer"], Command::Answer, "opens the gates that the SDP's directions allow, and rewrites it"),
    served(&["delete"], Command::Delete, "releases a call or a fork, or takes back an offer that has failed. It returns the statistics"),
    served(&["query"], Command::Query, "a call's ports, endpoints and statistics"),
    served(&["list"], Command::List, "the Call-IDs"),
    served(&["statistics"], Command::Statistics, "totals of sessions, packets and requests since the start"),
    served(&["block media"], Command::Block, "stops the RTP of a call, or of the party that `from-tag`, `label` or `address` names. DTMF stops too"),
    served(&["unblock media"], Command::Unblock, "lets it pass again"),
    served(&["ping"], Command::Ping, "answers `pong`"),
    lacking(&["silence media"], Some(Command::Block), "the gateway makes no audio, so the media is blocked instead"),
    lacking(&["unsilence media"], Some(Command::Unblock), "the gateway makes no audio, so the media is unblocked instead"),
    lacking(&["stop recording", "pause recording", "stop forwarding", "stop media", "unblock DTMF", "unsubscribe"],
        Some(Command::Nothing), "it cannot have been started, so there is nothing to stop"),
    lacking(&["start recording", "start forwarding", "subscribe request", "subscribe answer", "publish"],
        None, "the gateway does not record or copy media"),
    lacking(&["play media", "play DTMF", "block DTMF"], None, "the gateway does not play or change media"),
    lacking(&["connect", "create", "create answer", "mesh", "transform", "inject start", "inject stop", "cli"],
        None, "this controller relays between the two parties of an offer and its answer"),
];

pub(super) static GROUPS: &[Group] = &[
    Group { title: "The call and the request", is_about_sdp: false, rows: CALL },
    Group { title: "Realms, marking and policy", is_about_sdp: true, rows: PLACEMENT },
    Group { title: "Where an endpoint is", is_about_sdp: true, rows: SOURCES },
    Group { title: "Editing the SDP", is_about_sdp: true, rows: EDITS },
    Group { title: "Codecs", is_about_sdp: true, rows: CODECS },
    Group { title: "Transport, ICE and encryption", is_about_sdp: true, rows: TRANSPORT },
    Group { title: "Blocking, recording and playing", is_about_sdp: true, rows: MEDIA },
];

#[rustfmt::skip]
static CALL: &[Row] = &[
    done("call-id= callid=", "the Call-ID", |r, v| set(&mut r.call_id, text(v)?)),
    done("from-tag=", "the tag of the party that made the offer", |r, v| set(&mut r.from_tag, text(v)?)),
    done("to-tag=", "the tag of the party that answers", |r, v| set(&mut r.to_tag, text(v)?)),
    always("to-tag", "a `delete` goes by its `to-tag` whenever it has one"),
    done("via-branch= via-branch-param=", "gives each branch a session of its own", |r, v| set(&mut r.branch, text(v)?)),
    done("SIP-code= SIP-response-code=", "of a response to an INVITE. After 1xx the silent time-out applies, and after 2xx no other fork can take the media",
        |r, v| set(&mut r.code, Some(number(v)?))),
    done("provisional", "another fork may take the media even after 2xx", |r, _| set(&mut r.is_provisional, true)),
    always("new-branch", "an answer with a new tag is a new fork"),
    done("force-answer", "an `offer` is taken as an `answer`", |r, _| {
        let command = if r.command == Command::Offer { Command::Answer } else { r.command };
        set(&mut r.command, command)
    }),
    done("label= from-label= set-label=", "names the SDP's writer for `query` and `block media`", |r, v| set(&mut r.label, Some(text(v)?))),
    done("metadata=", "is kept with the call, and returned by `query` and `delete`", values::metadata),
    done("address=", "names a party for `block media`, by the address in its SDP", |r, v| set(&mut r.party.address, address(v)?)),
    done("directional", "`block media` is about the party of `from-tag`", |r, _| set(&mut r.party.is_directional, true)),
    done("all all=all all=flows all=offer-answer", "`unblock media` for a call also unblocks each party", |r, _| set(&mut r.party.is_all, true)),
    done("delete-delay=", "seconds until a `delete` takes effect. With any value, the `delete` is never taken for a failed re-INVITE", values::delete_delay),
    done("fatal", "a `delete` for an unknown call gets an error, and not a warning", |r, _| set(&mut r.is_fatal, true)),
    done("limit=", "the most Call-IDs that `list` returns. The default is 32", values::limit),
    done("supports=load-limit", "a node that takes no new calls answers `load limit`", |r, _| set(&mut r.knows_load_limit, true)),
    always("supports= SIP-message-type= to-label= all=none force no-redis-update", "these only inform, or concern rtpengine's own Redis"),
    warned("all= from-tags= to-call-id= alias-key= bidirectional egress inactive instance=", "a call has two parties, and no subscriptions"),
    warned("debug debugging", "the log's level is set for all calls together, with `tidegate log`"),
    warned("xmlrpc-callback=", "no one is told when a call times out"),
];

#[rustfmt::skip]
static PLACEMENT: &[Row] = &[
    done("direction=", "twice: the realm of the SDP's writer, and of its recipient. A call keeps those of its first offer", values::direction),
    done("internal", "the same as `direction=internal`", |r, _| values::direction(r, "internal")),
    done("external", "the same as `direction=external`", |r, _| values::direction(r, "external")),
    done("from-interface= in-iface=", "the writer's realm", |r, v| set(&mut r.realms.writer, Some(text(v)?))),
    done("to-interface= out-iface=", "the recipient's realm", |r, v| set(&mut r.realms.recipient, Some(text(v)?))),
    done("interface=", "the realm of both", |r, v| set(&mut r.realms, RequestedRealms { writer: Some(text(v)?), recipient: Some(text(v)?) })),
    refused("peer= inbound-peer= outbound-peer=", "a realm is not chosen by a peer's address; name it with `direction`"),
    done("address-family=", "`IP4` or `IP6`, towards the offer's recipient. By default the offerer's, if that realm has it", |r, v| {
        let family = ["IP4", "IP6"].iter().position(|name| name.eq_ignore_ascii_case(v));
        set(&mut r.wants_ipv6, Some(family.ok_or("IP4 or IP6")? == 1))
    }),
    done("TOS=", "the marking, as a whole octet, in place of the service's", values::tos),
    done("priority=", "Tidegate's own: 0 to 15, for the policy", values::priority),
    done("emergency", "Tidegate's own: an emergency call", |r, _| set(&mut r.is_emergency, true)),
    done("service-class=", "Tidegate's own: picks a service of the policy", |r, v| set(&mut r.service_class, Some(text(v)?))),
    always("port-latching", "a stream keeps its ports for as long as its party keeps its address family"),
    warned("no-port-latching", "a stream keeps its ports for the whole call"),
    refused("template=", "there are no templates, and this one might ask for encryption or recording"),
];

#[rustfmt::skip]
static SOURCES: &[Row] = &[
    done("received-from=", "where the SIP message came from. Media from there is accepted", |r, v| match v {
        "IP4" | "IP6" | "?" => Ok(()),
        _ => set(&mut r.source.received_from, address(v)?),
    }),
    done("trust-address", "send to the address in the SDP, even if it is private", |r, _| set(&mut r.source.trusts_address, Some(true))),
    done("SIP-source-address", "send to `received-from`, until the endpoint's media shows a better way", |r, _| set(&mut r.source.trusts_address, Some(false))),
    done("symmetric endpoint-learning=immediate endpoint-learning=delayed endpoint-learning=heuristic",
        "send to where the endpoint's media comes from. This is the default, and there is one way of learning",
        |r, _| set(&mut r.source.is_asymmetric, false)),
    done("asymmetric endpoint-learning=off", "always send to the signalled address and port", |r, _| set(&mut r.source.is_asymmetric, true)),
    done("strict-source", "once an end of this call has a source, only signalled addresses can take its place", |r, _| set(&mut r.source.is_strict, true)),
    done("media-handover", "after a second of silence, any address can take this end's place. Not under `latch = \"signalled\"`",
        |r, _| set(&mut r.source.allows_handover, true)),
    done("NAT-wait", "send nothing to this end until it has sent something", |r, _| set(&mut r.source.waits_for_nat, true)),
    done("reset", "in an offer: forget what was learnt of both endpoints", |r, _| set(&mut r.source.resets, true)),
    warned("pierce-NAT", "the gateway sends no packets of its own"),
    always("unidirectional no-jitter-buffer", "one-way media takes the fast path, and no packet is buffered"),
];

#[rustfmt::skip]
static EDITS: &[Row] = &[
    done("media-address=", "the address to show in the SDP, in place of the gateway's", |r, v| set(&mut r.edits.media_address, address(v)?)),
    done("loop-protect", "marks the SDP, and returns a marked one unchanged", |r, _| set(&mut r.protects_from_loops, true)),
    done("replace=origin", "shows the gateway's address in `o=`", |r, _| set(&mut r.edits.replaces.origin_address, true)),
    done("replace=origin-full", "the same, and the recipient always sees one user name and session id, and a version that rises", |r, _| {
        let all = &mut r.edits.replaces;
        (all.origin_address, all.username, all.session_id, all.version) = (true, true, true, true);
        Ok(())
    }),
    done("replace=username", "the recipient always sees the user name that it saw first", |r, _| set(&mut r.edits.replaces.username, true)),
    done("replace=session-name", "the same for `s=`", |r, _| set(&mut r.edits.replaces.session_name, true)),
    done("replace=SDP-version", "the version rises when the SDP changes, and only then", |r, _| set(&mut r.edits.replaces.version, true)),
    done("replace=force-increment-sdp-ver", "the version rises every time", |r, _| set(&mut r.edits.replaces.forces_version, true)),
    done("replace=zero-address", "shows the gateway's address where a hold has 0.0.0.0", |r, _| set(&mut r.edits.replaces.zero_address, true)),
    always("replace=session-connection", "every `c=` line shows the gateway"),
    done("original-sendrecv", "a hold by 0.0.0.0 does not get `a=sendonly` or `a=inactive`", |r, _| set(&mut r.edits.keeps_direction, true)),
    done("generate-mid", "adds `a=mid` where there is none", |r, _| set(&mut r.edits.generates_mid, true)),
    done("strip-extmap", "removes every `a=extmap`", |r, _| push(&mut r.edits.stripped_extensions, "all")),
    done("extmap-strip= extmap-mask=", "removes the `a=extmap` with this URI, or `all`", |r, v| push(&mut r.edits.stripped_extensions, v)),
    done("no-rtcp-attribute", "leaves `a=rtcp` out", |r, _| set(&mut r.edits.omits_rtcp, true)),
    done("full-rtcp-attribute", "writes `a=rtcp` with its address", |r, _| set(&mut r.edits.has_full_rtcp, true)),
    done("sdp-attr=", "`add`, `remove` or `substitute` an attribute, as in `sdp-attr-remove-audio-ptime` or `sdp-attr-substitute-none-old>new`. Only the text changes",
        values::attribute_edit),
    done("sdp-media-remove=", "hides the streams of this media type from the offer's recipient. The answer refuses them", |r, v| push(&mut r.edits.removed_media, v)),
];

#[rustfmt::skip]
static CODECS: &[Row] = &[
    done("codec-strip= codec-ignore=", "removes a codec, such as `PCMA`, `opus/48000/2` or `8`, or `all`. A stream that would have none left keeps them all",
        |r, v| push(&mut r.edits.codecs.stripped, v)),
    done("codec-mask= codec-consume=", "the same, in an offer only", |r, v| match r.command {
        Command::Offer => push(&mut r.edits.codecs.stripped, v),
        _ => Ok(()),
    }),
    done("codec-except=", "keeps a codec that `all` would remove", |r, v| push(&mut r.edits.codecs.excepted, v)),
    done("codec-offer=", "the same, and these codecs come first, in this order", |r, v| push(&mut r.edits.codecs.preferred, v)),
    done("single-codec", "in an answer: leaves only the first codec, with its DTMF", |r, _| set(&mut r.edits.codecs.is_single, r.command == Command::Answer)),
    done("allow-no-codec-media allow-no-codec-medias allow-empty-codec-media allow-empty-codec-medias", "a stream that has no codec left gets port 0",
        |r, _| set(&mut r.edits.codecs.allows_none, true)),
    partly("transcode= codec-transcode=", "the gateway does no transcoding, so no codec is added. One that was offered is kept",
        |r, v| push(&mut r.edits.codecs.excepted, v)),
    always("allow-asymmetric-codecs allow-asymmetric-codec asymmetric-codecs symmetric-codecs reorder-codecs",
        "the endpoints agree on their codecs, and every payload type passes"),
    warned("always-transcode allow-transcoding force-transcoding codec-accept= codec-set= ptime= ptime-reverse= reverse-ptime= repacketize= T.38= T38=",
        "the gateway does no transcoding, and leaves the packets as they are"),
    warned("reuse-codecs no-codec-renegotiation static-codecs static-codec", "each offer's codecs are passed on"),
];

#[rustfmt::skip]
static TRANSPORT: &[Row] = &[
    done("transport-protocol=", "the profile towards the recipient. If its encryption differs from the offerer's, the gateway ends SRTP. An answer gets the profile of its offer",
        |r, v| set(&mut r.edits.protocol, Some(text(v)?))),
    done("transport-protocol=accept", "an answer keeps its own profile", |r, _| set(&mut r.edits.accepts_protocol, true)),
    done("RTP/AVP", "that `transport-protocol`", |r, _| set(&mut r.edits.protocol, Some("RTP/AVP".into()))),
    done("RTP/AVPF", "that `transport-protocol`", |r, _| set(&mut r.edits.protocol, Some("RTP/AVPF".into()))),
    done("RTP/SAVP", "that `transport-protocol`", |r, _| set(&mut r.edits.protocol, Some("RTP/SAVP".into()))),
    done("RTP/SAVPF", "that `transport-protocol`", |r, _| set(&mut r.edits.protocol, Some("RTP/SAVPF".into()))),
    done("UDP/TLS/RTP/SAVP", "that `transport-protocol`", |r, _| set(&mut r.edits.protocol, Some("UDP/TLS/RTP/SAVP".into()))),
    done("UDP/TLS/RTP/SAVPF", "that `transport-protocol`", |r, _| set(&mut r.edits.protocol, Some("UDP/TLS/RTP/SAVPF".into()))),
    done("RTP", "a profile without encryption", |r, _| amend_protocol(r, "RTP")),
    done("SRTP", "a profile with encryption", |r, _| amend_protocol(r, "SRTP")),
    done("DTLS", "a profile with keys from DTLS", |r, _| amend_protocol(r, "DTLS")),
    done("AVP", "a profile without feedback", |r, _| amend_protocol(r, "AVP")),
    done("AVPF", "a profile with feedback", |r, _| amend_protocol(r, "AVPF")),
    done("rtcp-mux=offer rtcp-mux=require", "offers RTCP on the RTP port, even if the offerer did not", |r, _| set(&mut r.offers_multiplexing, Some(true))),
    done("rtcp-mux=demux", "accepts it from the offerer, and does not offer it onward", |r, _| {
        r.accepts_multiplexing.get_or_insert(true);
        set(&mut r.offers_multiplexing, Some(false))
    }),
    done("rtcp-mux=accept", "accepts it from the offerer, whatever the answer says", |r, _| set(&mut r.accepts_multiplexing, Some(true))),
    done("rtcp-mux=reject", "refuses it to the offerer", |r, _| set(&mut r.accepts_multiplexing, Some(false))),
    warned("generate-RTCP generate-RTCP=on mirror-RTCP RTCP-mirror", "the endpoints' own RTCP is relayed, and the gateway makes none"),
    always("generate-RTCP=off", "the endpoints' own RTCP is relayed"),
    done("ICE=force", "offers ICE to the recipient. An answer has ICE only if its offer had", |r, _| set(&mut r.transport.offers_ice, Some(true))),
    done("ICE=remove", "the recipient gets no ICE", |r, _| set(&mut r.transport.offers_ice, Some(false))),
    done("ICE=default", "the recipient gets ICE if it has had it in this call, or else if the offerer has", |r, _| set(&mut r.transport.offers_ice, None)),
    partly("ICE=force-relay ICE=optional", "all media goes through the gateway, so its candidates replace the writer's, as with `ICE=default`",
        |r, _| set(&mut r.transport.offers_ice, None)),
    done("reject-ICE ICE-reject", "the offerer's ICE is not answered", |r, _| set(&mut r.transport.rejects_ice, true)),
    always("ICE-lite=both", "the gateway is a lite agent, and it also sends checks if the peer is lite"),
    done("ICE-lite=off ICE-lite=no ICE-lite=none", "it is a full agent towards both parties", |r, _| {
        r.transport.is_full_backward = true;
        set(&mut r.transport.is_full_forward, true)
    }),
    done("ICE-lite=forward ICE-lite=offer ICE-lite=fw ICE-lite=fwd", "it is lite only towards the recipient", |r, _| set(&mut r.transport.is_full_backward, true)),
    done("ICE-lite=backward ICE-lite=backwards ICE-lite=reverse ICE-lite=answer ICE-lite=back ICE-lite=bkw ICE-lite=bk", "it is lite only towards the offerer",
        |r, _| set(&mut r.transport.is_full_forward, true)),
    done("trickle-ICE", "adds `a=ice-options:trickle`", |r, _| set(&mut r.transport.trickles, true)),
    done("fragment", "the SDP has only trickled candidates. One that lacks `v=` is taken so without the flag", |r, _| set(&mut r.transport.is_fragment, true)),
    always("BUNDLE=accept", "an offer's BUNDLE is accepted wherever the gateway ends SRTP"),
    done("BUNDLE=reject", "it is not accepted", |r, _| set(&mut r.transport.rejects_bundle, true)),
    done("BUNDLE=offer", "a recipient that gets ICE and DTLS is offered BUNDLE, even if the offer has none", |r, _| set(&mut r.transport.offers_bundle, true)),
    partly("BUNDLE=require BUNDLE=strict", "BUNDLE is offered, and an answer without it is accepted too", |r, _| set(&mut r.transport.offers_bundle, true)),
    warned("ICE= ICE-lite= BUNDLE=", "there is no such value"),
    done("SDES=off SDES=no SDES=disable SDES=disabled", "the recipient gets no `a=crypto`", |r, _| set(&mut r.edits.strips_sdes, true)),
    done("DTLS=off DTLS=no DTLS=disable DTLS=disabled", "the recipient gets no `a=fingerprint`", |r, _| set(&mut r.edits.strips_dtls, true)),
    done("DTLS=active", "in an offer: offers DTLS under `RTP/SAVP` too. In an answer: the gateway starts the handshake, if the offerer has left that open",
        |r, _| values::dtls_role(r, Setup::Active)),
    done("DTLS=passive", "the same, but the offerer starts it. That is the default if it has ICE", |r, _| values::dtls_role(r, Setup::Passive)),
    done("DTLS-reverse=active", "gives that role already with the offer", |r, _| set(&mut r.transport.role, Some(Setup::Active))),
    done("DTLS-reverse=passive", "the same", |r, _| set(&mut r.transport.role, Some(Setup::Passive))),
    always("DTLS-fingerprint=sha-256 no-tls-id", "the gateway's fingerprint has SHA-256, and it writes no `a=tls-id`"),
    done("SDES-no=", "removes the `a=crypto` lines of this suite", |r, v| push(&mut r.edits.crypto_without, v)),
    done("SDES-only=", "removes those of all other suites", |r, v| push(&mut r.edits.crypto_only, v)),
    done("SDES=encrypted_srtp", "removes those with `UNENCRYPTED_SRTP`", |r, _| push(&mut r.edits.crypto_without, "UNENCRYPTED_SRTP")),
    done("SDES=encrypted_srtcp", "removes those with `UNENCRYPTED_SRTCP`", |r, _| push(&mut r.edits.crypto_without, "UNENCRYPTED_SRTCP")),
    done("SDES=authenticated_srtp", "removes those with `UNAUTHENTICATED_SRTP`", |r, _| push(&mut r.edits.crypto_without, "UNAUTHENTICATED_SRTP")),
    always("SDES=nonew SDES=static SDES=pad pad-crypto", "no suite is added to keys that pass through. The gateway's own keys are padded, and last for the call"),
    done("recrypt no-passthrough passthrough=off passthrough=no", "the gateway ends SRTP even if it could pass through", |r, _| set(&mut r.transport.recrypts, true)),
    done("passthrough passthrough=on passthrough=yes", "SRTP and DTLS pass from end to end. A request that needs otherwise gets an error",
        |r, _| set(&mut r.transport.passes_through, true)),
    done("WebRTC", "the same as `UDP/TLS/RTP/SAVPF ICE=force trickle-ICE`", |r, _| {
        (r.transport.offers_ice, r.transport.trickles) = (Some(true), true);
        set(&mut r.edits.protocol, Some("UDP/TLS/RTP/SAVPF".into()))
    }),
    warned("SDES= DTLS= DTLS-reverse= DTLS-fingerprint= OSRTP= passthrough= passthru=",
        "the gateway always encrypts and authenticates, prefers the peer's order of suites, and has SHA-256 fingerprints"),
    refused("OSRTP=offer OSRTP=offer-RFC OSRTP=offer-legacy", "the gateway does not offer keys under RTP/AVP; ask for RTP/SAVP"),
];

#[rustfmt::skip]
static MEDIA: &[Row] = &[
    done("drop-traffic=start media-echo=blackhole media-echo=sinkhole", "blocks the whole call, as `block media` does", |r, _| {
        r.drops_traffic.get_or_insert(true);
        Ok(())
    }),
    done("drop-traffic=stop", "unblocks it", |r, _| set(&mut r.drops_traffic, Some(false))),
    refused("media-echo= drop-traffic=", "the gateway does not echo media, which would reach the other party instead"),
    refused("record-call record-call= recording-announcement SIPREC", "the gateway does not record"),
    always("record-call=no record-call=off record-call=false discard-recording exclude-recording skip-recording-db skip-recording-database \
        no-audio-player no-player audio-player=off audio-player=default DTMF-security=off delay-buffer=0",
        "nothing is recorded, played, masked or delayed"),
    warned("recording= output= VSC=", "nothing is recorded"),
    refused("block-DTMF block-short block-shorts block-short-packets DTMF-security= DTMF-security-trigger= DTMF-security-trigger-end= trigger=",
        "the gateway does not look into media, so it cannot block parts of it"),
    warned("inject-DTMF detect-DTMF DTMF-delay= DTMF-log-dest= DTMF-log-destination= digit= code= duration= pause= volume= frequency= frequencies= \
        trigger-end= end-trigger= trigger-end-time= trigger-end-digits= delay-buffer=",
        "the gateway passes DTMF and audio as they come"),
    warned("audio-player audio-player= player player= early-media block-egress mix mixed MoH= file= blob= db-id= repeat-times= repeat-duration= start-pos=",
        "the gateway does not play media"),
];
