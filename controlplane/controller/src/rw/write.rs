//! Turns the PD-FE's decisions and questions into H.248 actions. These functions keep no state.
//!
//! Each write states the whole of a session, and not a difference, so it can be repeated and can
//! repair a context whose state is not known.

use std::fmt::Write;
use std::net::SocketAddr;

use tidegate_h248::ast::*;

use super::context::{GatewayContext, Packages, RECORD, REVISION};
use super::syntax::{audit, event, events, set, signal};
use super::{sources, transport};
use crate::sides::Side;
use crate::spec::{MediaComponent, MediaEnd, Phase, SessionRecord, SessionSpec};
use crate::stored;

/// Bytes. A policer's bucket holds half a second of traffic, and at least two full packets.
const MIN_BUCKET_DEPTH: u32 = 3000;
/// The statistics that [`super::read::traffic`] reads.
const STATISTICS: &str =
    "nt/or nt/os rtp/pr ipocs/ipor ipocs/ipos ippcs/ippr ippcs/ipps gm/dp tmanr/dp";

/// Asks for the gateway's realms, for those of them that are available, and for its packages. It
/// also subscribes to changes of the realms.
pub(crate) fn probe() -> Action {
    let realms = || {
        AuditItem::Media(vec![MediaAudit::State(vec![StateAudit::Property(
            "ipra/ar".into(),
            None,
        )])])
    };
    Action::new(
        ContextId::Null,
        vec![
            Command::new(Verb::Modify, "ROOT", vec![events(vec![event("ipra/arc")])]),
            audit(Verb::AuditCapability, "ROOT", vec![realms()]),
            audit(
                Verb::AuditValue,
                "ROOT",
                vec![realms(), AuditItem::Whole(DescriptorKind::Packages)],
            ),
        ],
    )
}

/// An empty audit, which shows only that the gateway is alive.
pub(crate) fn heartbeat() -> Action {
    Action::new(ContextId::Null, vec![audit(Verb::AuditValue, "ROOT", Vec::new())])
}

/// Asks for the Media descriptor of every termination, which includes the sessions' records.
pub(crate) fn audit_all() -> Action {
    Action::new(
        ContextId::All,
        vec![audit(Verb::AuditValue, "ip/*", vec![AuditItem::Whole(DescriptorKind::Media)])],
    )
}

/// Asks for a context's statistics. `verb` is AuditValue, or Subtract to delete the context as
/// well.
pub(crate) fn statistics(verb: Verb, context: &GatewayContext) -> Action {
    let items = || STATISTICS.split(' ').map(|name| AuditItem::Statistic(name.into())).collect();
    Action::new(
        ContextId::Id(context.id),
        context.terminations.iter().map(|name| audit(verb, name.clone(), items())).collect(),
    )
}

/// Asks which source each stream has last dropped packets of.
pub(crate) fn refused_sources(context: &GatewayContext) -> Action {
    let media = || vec![AuditItem::Whole(DescriptorKind::Media)];
    let commands =
        context.terminations.iter().map(|name| audit(Verb::AuditValue, name.clone(), media()));
    Action::new(ContextId::Id(context.id), commands.collect())
}

/// The SDP of a Local or Remote descriptor. Without an `address`, the gateway chooses one.
fn sdp(media: &MediaComponent, end: &MediaEnd, address: Option<SocketAddr>) -> String {
    let family = if end.is_ipv6 { 6 } else { 4 };
    let [host, port] = address
        .map_or(["$".into(), "$".into()], |own| [own.ip().to_string(), own.port().to_string()]);
    let (kind, protocol) = transport::media_fields(media, end);
    let mut text = format!("v=0\r\nc=IN IP{family} {host}\r\nm={kind} {port} {protocol}");
    for format in &media.formats {
        _ = write!(text, " {format}");
    }
    text += if media.formats.is_empty() { " -" } else { "" };
    text += if end.multiplexes { "\r\na=rtcp-mux" } else { "" };
    text
}

/// One side of a media component. With `is_ranked`, the gateway picks the source by `tglatch`. With
/// `is_restored`, an earlier context has had the same keys.
fn stream(
    spec: &SessionSpec,
    media: &MediaComponent,
    side: Side,
    is_ranked: bool,
    is_restored: bool,
) -> Stream {
    let (end, grant) = (&media.ends[side], &media.grant);
    let mut properties = vec![
        Parameter::new("ipdc/realm", Value::quoted(spec.realms[side].name())),
        set("ds/dscp", format_args!("{:02X}", spec.dscp.unwrap_or(grant.dscp))),
    ];
    if is_ranked {
        sources::rank(media, side, &mut properties);
    } else {
        sources::filter(end, &mut properties);
    }
    if let Some(rate @ 1..) = media.reserved(side.inbound()) {
        properties.extend([
            set("tman/pol", "ON"),
            set("tman/sdr", rate),
            set("tman/mbs", bucket_depth(rate)),
        ]);
    }
    if is_restored && end.transport.as_ref().is_some_and(|own| !own.own.crypto.is_empty()) {
        properties.push(set("tgsec/used", "ON"));
    }
    if grant.inspects_deeply {
        properties.push(set("tgfw/mode", "DEEP"));
        if media.formats.is_empty() {
            properties.push(Parameter::new(
                "tgfw/pt",
                ParmValue::Sublist((0..128).map(Value::bare).collect()),
            ));
        }
    }
    let mode = match (media.is_open(side.inbound()), media.is_open(side.outbound())) {
        (true, true) => Mode::SendReceive,
        (true, false) => Mode::ReceiveOnly,
        (false, true) => Mode::SendOnly,
        (false, false) => Mode::Inactive,
    };
    let mut local = sdp(media, end, end.local);
    if let Some(rate) = media.rtcp_rate {
        _ = write!(local, "\r\nb=RS:{}\r\nb=RR:0", 8 * u64::from(rate));
    }
    let mut remote = transport::remote_address(end).map(|remote| sdp(media, end, Some(remote)));
    transport::append_attributes(spec, media, side, &mut local, remote.as_mut());
    if let (Some(remote), Some(rtcp)) = (&mut remote, end.remote_rtcp)
        && !end.multiplexes
    {
        _ = write!(
            remote,
            "\r\na=rtcp:{} IN IP{} {}",
            rtcp.port(),
            if rtcp.is_ipv6() { 6 } else { 4 },
            rtcp.ip()
        );
    }
    Stream {
        id: Some(media.number),
        control: Some(LocalControl { mode: Some(mode), properties, ..LocalControl::default() }),
        local: Some(local.into()),
        remote: Some(remote.unwrap_or_default().into()),
        statistics: None,
    }
}

/// The depth in bytes of the token bucket for a rate in bytes per second.
pub(crate) fn bucket_depth(rate: u32) -> u32 {
    MIN_BUCKET_DEPTH.max(rate / 2)
}

/// The `ipnapt/latch` signals of one side. A Signals descriptor stops every latch that it leaves
/// out, so each descriptor has them all.
pub(super) fn latches(spec: &SessionSpec, side: Side) -> impl Iterator<Item = Signal> {
    spec.media.iter().map(move |media| {
        let end = &media.ends[side];
        let order = if !end.latches {
            "OFF"
        } else if end.relatch_count > 0 {
            "RELATCH"
        } else {
            "LATCH"
        };
        let mut latch = signal("ipnapt/latch", [set("napt", order)]);
        latch.parameters.push(SignalParameter::Stream(media.number));
        latch
    })
}

/// What decides whether a latching end needs a new signal.
#[derive(PartialEq)]
struct LatchState {
    stream: u16,
    relatch_count: u32,
    has_port: bool,
}

fn latching(spec: &SessionSpec, side: Side) -> impl Iterator<Item = LatchState> {
    spec.media.iter().filter(move |media| media.ends[side].latches).map(move |media| LatchState {
        stream: media.number,
        relatch_count: media.ends[side].relatch_count,
        has_port: media.ends[side].local.is_some(),
    })
}

/// The Media descriptor of one side: the record or its revision, and every stream.
fn media_descriptor(
    record: &SessionRecord,
    context: Option<&GatewayContext>,
    side: Side,
    is_ranked: bool,
) -> Descriptor {
    let stored = match side {
        Side::A => stored::encode(record),
        Side::B => [&[REVISION], &record.revision.to_be_bytes()[..]].concat(),
    };
    let properties = vec![set(RECORD, hex::encode(stored))];
    let state = TerminationState { properties, ..TerminationState::default() };
    let spec = &record.spec;
    // An empty Local and Remote remove a stream that the session no longer has.
    let earlier = context.iter().flat_map(|context| &context.streams);
    let removed = earlier.filter(|&&number| spec.media(number).is_none()).map(|&number| Stream {
        id: Some(number),
        local: Some(Vec::new()),
        remote: Some(Vec::new()),
        ..Stream::default()
    });
    // Only a session that has been answered can have sent anything.
    let is_restored =
        context.is_none() && spec.media.iter().any(|media| media.phase != Phase::Reserved);
    let streams = spec.media.iter().map(|media| stream(spec, media, side, is_ranked, is_restored));
    Descriptor::Media(Media { state: Some(state), streams: streams.chain(removed).collect() })
}

/// The events that one side reports. The heartbeat and the media time-out are about the whole
/// context, so only side A has them.
fn requested_events(spec: &SessionSpec, side: Side, packages: Packages) -> Vec<RequestedEvent> {
    let mut armed = Vec::from_iter((side == Side::A).then(|| event("hangterm/thb")));
    if let (Side::A, Some(seconds)) = (side, spec.media_timeout) {
        let parameters = vec![EventParameter::Other(set("dt", seconds))];
        armed.push(RequestedEvent { parameters, ..event("adid/ipstop") });
    }
    let has_handshakes = |media: &MediaComponent| {
        media.ends[side].has_ice() || media.ends[side].fingerprint.is_some()
    };
    armed.extend(spec.media.iter().any(has_handshakes).then(|| event("g/cause")));
    if packages.rsvp && spec.properties().supports_pull_mode {
        armed.extend(
            ["plm/rdrr", "plm/rdrm", "rsvp/pathr", "rsvp/resvr", "rsvp/teardown", "rsvp/se"]
                .map(event),
        );
    }
    armed
}

/// Sets a session up, or changes it if it has a `context`. `enforced` is the spec that the gateway
/// is known to have. It spares the ends an order to latch that they have had already.
pub(crate) fn session(
    record: &SessionRecord,
    context: Option<&GatewayContext>,
    enforced: Option<&SessionSpec>,
    packages: Packages,
) -> Action {
    let spec = &record.spec;
    let is_ranked = packages.tglatch && spec.properties().ranks_sources;
    let command = |side: Side| {
        let mut descriptors = vec![media_descriptor(record, context, side, is_ranked)];
        let armed = requested_events(spec, side, packages);
        descriptors.extend((!armed.is_empty()).then(|| events(armed)));

        let latches_differ = match enforced.filter(|_| context.is_some()) {
            Some(enforced) => !latching(enforced, side).eq(latching(spec, side)),
            None => context.is_some() || latching(spec, side).next().is_some(),
        };
        if is_ranked {
            // An older controller, or this one with an older gateway, may have left `ipnapt`
            // playing.
            descriptors.extend(context.map(|_| Descriptor::Signals(Vec::new())));
        } else if latches_differ && !spec.media.is_empty() {
            descriptors
                .push(Descriptor::Signals(latches(spec, side).map(SignalItem::Signal).collect()));
        }
        match context.and_then(|context| context.termination(side)) {
            Some(name) => Command::new(Verb::Modify, name.clone(), descriptors),
            // The name's group comes from the session's id. So a late copy of a request cannot hit
            // another session that has been given the same termination number.
            None => Command::new(
                Verb::Add,
                Name::from_display(format_args!("ip/{}/$/$", record.id as u16)),
                descriptors,
            ),
        }
    };
    Action {
        properties: vec![
            ContextProperty::Priority(spec.priority.into()),
            ContextProperty::Emergency(spec.is_emergency),
        ],
        ..Action::new(
            context.map_or(ContextId::Choose, |context| ContextId::Id(context.id)),
            Side::BOTH.map(command).into(),
        )
    }
}
