//! Decisions as H.248 actions. Each write states a session's whole state, so it can be repeated.

use std::fmt::{Display, Write};
use std::net::SocketAddr;

use tidegate_h248::ast::{self, *};
use tidegate_rsvp::{Flowspec, Object, Service, Session, TokenBucket};

use super::{GatewayContext, Packages, RECORD, REVISION, sources};
use crate::spec::{
    MediaComponent, MediaEnd, Owner, RsvpReservation, SIDES, SessionRecord, SessionSpec,
};
pub(crate) use crate::stored::encode;

/// Bytes. A policer's bucket holds half a second, and at least this.
const MIN_BUCKET_DEPTH: u32 = 3000;
const STATISTICS: &str =
    "nt/or nt/os rtp/pr ipocs/ipor ipocs/ipos ippcs/ippr ippcs/ipps gm/dp tmanr/dp";

pub(super) fn set(name: &str, value: impl Display) -> Parameter {
    Parameter::new(name, Value::bare(value))
}

fn events(events: Vec<RequestedEvent>) -> Descriptor {
    Descriptor::Events(Some(Events { request_id: RequestId::Id(1), events }))
}

fn event(name: &str) -> RequestedEvent {
    RequestedEvent { name: name.into(), parameters: Vec::new() }
}

fn signal(name: &str, parameters: impl IntoIterator<Item = Parameter>) -> Signal {
    Signal {
        name: name.into(),
        parameters: parameters.into_iter().map(SignalParameter::Other).collect(),
    }
}

fn audit(verb: Verb, name: impl Into<Name>, items: Vec<AuditItem>) -> Command {
    Command::new(verb, name, vec![Descriptor::Audit(items)])
}

/// Asks for the realms that there are, those that are available, and the packages.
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

pub(crate) fn heartbeat() -> Action {
    Action::new(ContextId::Null, vec![audit(Verb::AuditValue, "ROOT", Vec::new())])
}

pub(crate) fn audit_all() -> Action {
    Action::new(
        ContextId::All,
        vec![audit(Verb::AuditValue, "ip/*", vec![AuditItem::Whole(DescriptorKind::Media)])],
    )
}

/// `verb` is AuditValue or Subtract.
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

fn sdp(media: &MediaComponent, end: &MediaEnd, address: Option<SocketAddr>) -> String {
    let family = if end.is_ipv6 { 6 } else { 4 };
    let [host, port] = address
        .map_or(["$".into(), "$".into()], |own| [own.ip().to_string(), own.port().to_string()]);
    let mut text = format!("v=0\r\nc=IN IP{family} {host}\r\nm=- {port} {}", media.protocol);
    media.formats.iter().for_each(|format| _ = write!(text, " {format}"));
    text += if media.formats.is_empty() { " -" } else { "" };
    text += if end.multiplexes { "\r\na=rtcp-mux" } else { "" };
    text
}

/// `is_ranked`: the gateway picks its source by `tglatch`.
fn stream(spec: &SessionSpec, media: &MediaComponent, side: usize, is_ranked: bool) -> Stream {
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
    if let Some(rate @ 1..) = media.reserved(side) {
        properties.extend([
            set("tman/pol", "ON"),
            set("tman/sdr", rate),
            set("tman/mbs", bucket_depth(rate)),
        ]);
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
    let mode = match (media.is_open(side), media.is_open(1 - side)) {
        (true, true) => Mode::SendReceive,
        (true, false) => Mode::ReceiveOnly,
        (false, true) => Mode::SendOnly,
        (false, false) => Mode::Inactive,
    };
    let mut local = sdp(media, end, end.local);
    if let Some(rate) = media.rtcp_rate {
        _ = write!(local, "\r\nb=RS:{}\r\nb=RR:0", 8 * u64::from(rate));
    }
    let mut remote = end.remote.map(|remote| sdp(media, end, Some(remote)));
    if let Some((remote, rtcp)) = remote.as_mut().zip(end.remote_rtcp.filter(|_| !end.multiplexes))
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

pub(crate) fn bucket_depth(rate: u32) -> u32 {
    MIN_BUCKET_DEPTH.max(rate / 2)
}

/// A Signals descriptor stops every latch that it leaves out, so each has them all.
fn latches(spec: &SessionSpec, side: usize) -> impl Iterator<Item = Signal> {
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

fn latching(spec: &SessionSpec, side: usize) -> impl Iterator<Item = (u16, u32, bool)> {
    let latching = spec.media.iter().filter(move |media| media.ends[side].latches);
    latching.map(move |media| {
        (media.number, media.ends[side].relatch_count, media.ends[side].local.is_some())
    })
}

/// Sets a session up, or with a `place` changes it. `enforced` is what the gateway is known to have.
pub(crate) fn session(
    record: &SessionRecord,
    context: Option<&GatewayContext>,
    enforced: Option<&SessionSpec>,
    packages: Packages,
) -> Action {
    let spec = &record.spec;
    let is_ranked = packages.tglatch && spec.dialogue().is_some();
    let command = |side: usize| {
        let note = if side == 0 {
            encode(record)
        } else {
            [&[REVISION], &record.revision.to_be_bytes()[..]].concat()
        };
        let state = TerminationState {
            properties: vec![set(RECORD, hex::encode(note))],
            ..TerminationState::default()
        };
        let gone = context
            .iter()
            .flat_map(|context| &context.streams)
            .filter(|&&number| spec.media(number).is_none());
        let gone = gone.map(|&number| Stream {
            id: Some(number),
            local: Some(Vec::new()),
            remote: Some(Vec::new()),
            ..Stream::default()
        });
        let streams = spec
            .media
            .iter()
            .map(|media| stream(spec, media, side, is_ranked))
            .chain(gone)
            .collect();
        let mut descriptors = vec![Descriptor::Media(ast::Media { state: Some(state), streams })];

        let mut armed = Vec::from_iter((side == 0).then(|| event("hangterm/thb")));
        armed.extend(spec.media_timeout.filter(|_| side == 0).map(|seconds| RequestedEvent {
            parameters: vec![EventParameter::Other(set("dt", seconds))],
            ..event("adid/ipstop")
        }));
        if packages.rsvp && matches!(spec.owner, Owner::Rs(_)) {
            armed.extend(
                ["plm/rdrr", "plm/rdrm", "rsvp/pathr", "rsvp/resvr", "rsvp/teardown", "rsvp/se"]
                    .map(event),
            );
        }
        descriptors.extend((!armed.is_empty()).then(|| events(armed)));

        let latches_differ = match enforced.filter(|_| context.is_some()) {
            Some(enforced) => !latching(enforced, side).eq(latching(spec, side)),
            None => context.is_some() || latching(spec, side).next().is_some(),
        };
        if is_ranked {
            // An older controller, or this one with an older gateway, may have left `ipnapt` playing.
            descriptors.extend(context.map(|_| Descriptor::Signals(Vec::new())));
        } else if latches_differ && !spec.media.is_empty() {
            descriptors
                .push(Descriptor::Signals(latches(spec, side).map(SignalItem::Signal).collect()));
        }
        match context.and_then(|context| context.terminations.get(side)) {
            Some(name) => Command::new(Verb::Modify, name.clone(), descriptors),
            // With the group, a late copy of a request cannot meet another session of the same number.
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
            SIDES.map(command).into(),
        )
    }
}

/// An answer to RSVP (H.248.65), about the session with this destination.
#[derive(Clone, Copy, Debug)]
pub(crate) enum RsvpDecision {
    /// Let a Path through, or send one.
    Path(SocketAddr, Option<RsvpReservation>),
    /// Admit a Resv, or send one.
    Resv(SocketAddr, Option<RsvpReservation>),
    RefusePath(SocketAddr),
    RefuseResv(SocketAddr),
}

fn object(name: &str, object: impl Object) -> Parameter {
    let mut bytes = Vec::new();
    object.append_to(&mut bytes);
    set(name, hex::encode_upper(bytes))
}

pub(crate) fn rsvp_decisions(
    spec: &SessionSpec,
    context: &GatewayContext,
    side: usize,
    decisions: &[RsvpDecision],
) -> Action {
    let session =
        |destination| object("session", Session { destination, protocol: 17, entry_police: false });
    let bucket = |RsvpReservation { rate, depth }| TokenBucket {
        rate: rate as f32,
        depth: depth as f32,
        peak_rate: f32::INFINITY,
        minimum_policed_unit: 40,
        maximum_packet_size: 1500,
    };
    let signals = decisions.iter().map(|decision| match *decision {
        RsvpDecision::Path(to, amount) => signal(
            "rsvp/path",
            [session(to)].into_iter().chain(amount.map(|amount| object("stspec", bucket(amount)))),
        ),
        RsvpDecision::Resv(to, amount) => {
            let flowspec = amount.map(|amount| {
                object(
                    "flowspec",
                    Flowspec { bucket: bucket(amount), service: Service::ControlledLoad },
                )
            });
            signal("rsvp/resv", [session(to)].into_iter().chain(flowspec))
        }
        RsvpDecision::RefusePath(to) => signal("rsvp/release", [session(to)]),
        RsvpDecision::RefuseResv(to) => {
            signal("rsvp/release", [session(to), set("mtype", "ResvTear")])
        }
    });
    let signals =
        Descriptor::Signals(signals.chain(latches(spec, side)).map(SignalItem::Signal).collect());
    let name = context.terminations.get(side).cloned().unwrap_or_default();
    Action::new(ContextId::Id(context.id), vec![Command::new(Verb::Modify, name, vec![signals])])
}
