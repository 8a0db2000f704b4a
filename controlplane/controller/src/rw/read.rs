//! Reads what a gateway's replies and events say, as plain values. These functions keep no state
//! and decide nothing.

use std::net::SocketAddr;

use tidegate_h248::ast::*;
use tidegate_sdp::Description;

use super::context::{GatewayContext, Packages, RealmState};
use super::syntax::{media, state, values};
use crate::sides::Side;
use crate::spec::SessionSpec;
use crate::{Text, Traffic};

fn names(values: &[Value]) -> impl Iterator<Item = Text> {
    values.iter().map(|value| Text::from(value.as_str())).filter(|name| !name.is_empty())
}

/// Reads the gateway's realms and packages from its reply to [`super::write::probe`].
pub(crate) fn capabilities(reply: &Reply) -> (Vec<RealmState>, Packages) {
    let realms = |verb| {
        reply
            .commands()
            .filter(move |command| command.verb == verb)
            .flat_map(|command| names(state(command, "ipra/ar")))
    };
    let has = |name: &str| {
        reply.commands().flat_map(|command| &command.descriptors).any(
            |descriptor| matches!(descriptor, Descriptor::Packages(all) if all.iter().any(|one| one.name.is(name))),
        )
    };
    let packages = Packages { rsvp: has("rsvp"), tglatch: has("tglatch"), tgsec: has("tgsec") };
    let with_state = |name: Text| RealmState {
        is_available: realms(Verb::AuditValue).any(|available| available == name),
        name,
    };
    (realms(Verb::AuditCapability).map(with_state).collect(), packages)
}

/// The realms that have become available or unavailable, from the event `ipra/arc`.
pub(crate) fn realm_changes(event: &Event) -> impl Iterator<Item = RealmState> {
    [("nar", true), ("nur", false)].into_iter().flat_map(|(list, is_available)| {
        names(values(&event.parameters, list)).map(move |name| RealmState { name, is_available })
    })
}

/// What the gateway has chosen in one stream's Local descriptor.
pub(super) struct Local {
    pub(super) stream: u16,
    address: Option<SocketAddr>,
    fingerprint: Option<Text>,
}

pub(super) type Locals = Vec<Local>;

pub(super) fn locals(command: &Command) -> Locals {
    let local = |stream: &Stream| {
        let sdp = Description::parse(stream.local.as_ref()?);
        let media = sdp.media.first()?;
        let address = || {
            Some((sdp.connection(media)?.ok()?.address()?, media.media_line().ok()?.port?).into())
        };
        let fingerprint = media.attribute("fingerprint").map(Text::from);
        Some(Local { stream: stream.id.unwrap_or(1), address: address(), fingerprint })
    };
    media(command).iter().flat_map(|media| &media.streams).filter_map(local).collect()
}

/// Copies one termination's local addresses and fingerprints into the spec.
pub(super) fn bind(spec: &mut SessionSpec, side: Side, locals: &Locals) {
    for media in &mut spec.media {
        let Some(local) = locals.iter().find(|local| local.stream == media.number) else {
            continue;
        };
        let end = &mut media.ends[side];
        end.local = local.address.filter(|local| local.is_ipv6() == end.is_ipv6).or(end.local);
        if end.fingerprint.is_some() && local.fingerprint.is_some() {
            end.fingerprint.clone_from(&local.fingerprint);
        }
    }
}

/// Copies the addresses that the gateway has chosen from its reply into the spec.
pub(crate) fn bindings(reply: &Reply, spec: &mut SessionSpec) {
    for (command, side) in reply.commands().zip(Side::BOTH) {
        bind(spec, side, &locals(command));
    }
}

/// The context and terminations that a transaction has added, even if it then failed.
pub(crate) fn added_context(reply: &Reply) -> Option<GatewayContext> {
    let ContextId::Id(id) = reply.result.as_ref().ok()?.first()?.context else { return None };
    let added =
        reply.commands().filter(|command| command.verb == Verb::Add && command.error().is_none());
    let names: Vec<_> = added.flat_map(|command| command.target.ids().first().cloned()).collect();
    (!names.is_empty()).then_some(GatewayContext { id, terminations: names, streams: Vec::new() })
}

/// The statistics in a reply: first side A's, and then side B's.
pub(crate) fn traffic(reply: &Reply) -> impl Iterator<Item = Traffic> {
    reply.commands().take_while(|command| command.error().is_none()).map(|command| {
        let all = command
            .descriptors
            .iter()
            .flat_map(|one| if let Descriptor::Statistics(all) = one { &all[..] } else { &[] });
        let count = |name| {
            let value =
                all.clone().find(|one| one.name.is(name))?.value.as_ref()?.values().first()?;
            value.as_str().parse::<u64>().ok()
        };
        let count = |name| count(name).unwrap_or(0);
        Traffic {
            packets_in: count("ippcs/ippr"),
            packets_out: count("ippcs/ipps"),
            octets_in: count("ipocs/ipor"),
            octets_out: count("ipocs/ipos"),
            rtp_packets_in: count("rtp/pr"),
            payload_octets_in: count("nt/or"),
            filtered: count("gm/dp"),
            policed: count("tmanr/dp"),
        }
    })
}

/// The last source whose packets one stream has dropped.
pub(crate) struct RefusedSource<'a> {
    pub(crate) stream: u16,
    pub(crate) source: SocketAddr,
    pub(crate) reason: &'a str,
}

/// Reads `tglatch/refused` of each stream of a termination that has dropped packets.
pub(crate) fn refused_sources(command: &Command) -> impl Iterator<Item = RefusedSource<'_>> {
    media(command).into_iter().flat_map(|media| &media.streams).filter_map(|stream| {
        let properties = &stream.control.as_ref()?.properties;
        let [source, reason] = values(properties, "tglatch/refused") else { return None };
        let (address, port) = source.as_str().strip_prefix('[')?.split_once("]:")?;
        let source = SocketAddr::new(address.parse().ok()?, port.parse().ok()?);
        Some(RefusedSource { stream: stream.id.unwrap_or(1), source, reason: reason.as_str() })
    })
}

/// Why a termination has failed, from the event `g/cause`.
pub(crate) fn failure_cause(event: &Event) -> &str {
    values(&event.parameters, "Failurecause").first().map_or("", Value::as_str)
}

/// Whether an error says that the gateway does not have the context or the termination.
pub(crate) fn is_unknown_context(error: &ErrorDescriptor) -> bool {
    use tidegate_h248::ErrorCode;
    [
        ErrorCode::UNKNOWN_CONTEXT,
        ErrorCode::UNKNOWN_TERMINATION,
        ErrorCode::WILDCARD_UNMATCHED,
        ErrorCode::TERMINATION_NOT_IN_CONTEXT,
    ]
    .contains(&error.code)
}
