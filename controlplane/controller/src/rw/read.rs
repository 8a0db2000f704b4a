//! What a gateway's replies and events say.

use std::net::SocketAddr;

use tidegate_h248::ast::*;
use tidegate_rsvp::{Flowspec, Object, PolicyData, Service, Session, TokenBucket};
use tidegate_sdp::Description;

use super::{GatewayContext, Packages, RECORD, REVISION};
use crate::spec::{RsvpReservation, SessionRecord, SessionSpec};
use crate::{Text, Traffic, stored};

fn media(command: &Command) -> Option<&Media> {
    command
        .descriptors
        .iter()
        .find_map(|one| if let Descriptor::Media(media) = one { Some(media) } else { None })
}

fn values<'a>(parameters: &'a [Parameter], name: &str) -> &'a [Value] {
    parameters.iter().find(|one| one.name.is(name)).map_or(&[], |one| one.value.values())
}

fn state<'a>(command: &'a Command, name: &str) -> &'a [Value] {
    media(command)
        .and_then(|media| media.state.as_ref())
        .map_or(&[], |state| values(&state.properties, name))
}

fn octets(values: &[Value]) -> Option<Vec<u8>> {
    hex::decode(values.first()?.as_str()).ok()
}

fn names(values: &[Value]) -> impl Iterator<Item = Text> {
    values.iter().map(|value| Text::from(value.as_str())).filter(|name| !name.is_empty())
}

/// The reply to a probe: each realm with whether it is available, and its packages.
pub(crate) fn capabilities(reply: &Reply) -> (Vec<(Text, bool)>, Packages) {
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
    let packages = Packages { rsvp: has("rsvp"), tglatch: has("tglatch") };
    let with_state =
        |name: Text| (name.clone(), realms(Verb::AuditValue).any(|available| available == name));
    (realms(Verb::AuditCapability).map(with_state).collect(), packages)
}

/// From `ipra/arc`.
pub(crate) fn realm_changes(event: &Event) -> impl Iterator<Item = (Text, bool)> {
    [("nar", true), ("nur", false)].into_iter().flat_map(|(list, is_up)| {
        names(values(&event.parameters, list)).map(move |name| (name, is_up))
    })
}

/// Each stream's Local.
type Locals = Vec<(u16, Option<SocketAddr>)>;

fn locals(command: &Command) -> Locals {
    let local = |stream: &Stream| {
        let sdp = Description::parse(stream.local.as_ref()?);
        let media = sdp.media.first()?;
        let address = sdp.connection(media)?.ok()?.address()?;
        Some(SocketAddr::new(address, media.media_line().ok()?.port?))
    };
    media(command)
        .iter()
        .flat_map(|media| &media.streams)
        .map(|stream| (stream.id.unwrap_or(1), local(stream)))
        .collect()
}

fn bind(spec: &mut SessionSpec, side: usize, locals: &Locals) {
    for media in &mut spec.media {
        let local =
            locals.iter().find(|(number, _)| *number == media.number).and_then(|(_, local)| *local);
        let end = &mut media.ends[side];
        end.local = local.filter(|local| local.is_ipv6() == end.is_ipv6).or(end.local);
    }
}

/// Takes the addresses that the gateway chose.
pub(crate) fn bindings(reply: &Reply, spec: &mut SessionSpec) {
    reply.commands().zip(0..2).for_each(|(command, side)| bind(spec, side, &locals(command)));
}

/// What a transaction has made, even if it then failed.
pub(crate) fn added_context(reply: &Reply) -> Option<GatewayContext> {
    let ContextId::Id(id) = reply.result.as_ref().ok()?.first()?.context else { return None };
    let added =
        reply.commands().filter(|command| command.verb == Verb::Add && command.error().is_none());
    let names: Vec<_> = added.flat_map(|command| command.target.ids().first().cloned()).collect();
    (!names.is_empty()).then_some(GatewayContext { id, terminations: names, streams: Vec::new() })
}

/// By side.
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

/// From `tglatch/refused`: each stream that has dropped packets, their source, and the reason.
pub(crate) fn refused_sources(command: &Command) -> impl Iterator<Item = (u16, SocketAddr, &str)> {
    media(command).into_iter().flat_map(|media| &media.streams).filter_map(|stream| {
        let properties = &stream.control.as_ref()?.properties;
        let [source, reason] = values(properties, "tglatch/refused") else { return None };
        let (address, port) = source.as_str().strip_prefix('[')?.split_once("]:")?;
        let source = SocketAddr::new(address.parse().ok()?, port.parse().ok()?);
        Some((stream.id.unwrap_or(1), source, reason.as_str()))
    })
}

/// A context with a record, as an audit shows it.
#[derive(Default)]
pub(crate) struct AuditedContext {
    record: Option<SessionRecord>,
    revision: Option<u32>,
    /// It is of a later format, or is damaged.
    pub(crate) is_unreadable: bool,
    sides: [Option<(Name, Locals)>; 2],
}

impl AuditedContext {
    pub(crate) fn is_ours(command: &Command) -> bool {
        !state(command, RECORD).is_empty()
    }

    pub(crate) fn add(&mut self, command: &Command) {
        let side = match octets(state(command, RECORD)).as_deref() {
            Some(&[REVISION, a, b, c, d]) => {
                self.revision = Some(u32::from_be_bytes([a, b, c, d]));
                Some(1)
            }
            Some(bytes) => stored::decode(bytes).map(|record| {
                self.record = Some(record);
                0
            }),
            None => None,
        };
        match side.zip(command.target.ids().first()) {
            Some((side, name)) => self.sides[side] = Some((name.clone(), locals(command))),
            None => self.is_unreadable = true,
        }
    }

    /// Its place; and unless that is only half made, its record and whether both sides follow that.
    pub(crate) fn assemble(self, id: u32) -> (GatewayContext, Option<(SessionRecord, bool)>) {
        let sides = || self.sides.iter().flatten();
        let mut streams: Vec<_> =
            sides().flat_map(|(_, locals)| locals).map(|(number, _)| *number).collect();
        streams.sort_unstable();
        streams.dedup();
        let context = GatewayContext {
            id,
            terminations: sides().map(|(name, _)| name.clone()).collect(),
            streams,
        };
        let record = self.record.zip(self.revision).map(|(mut record, revision)| {
            self.sides
                .iter()
                .flatten()
                .zip(0..)
                .for_each(|((_, locals), side)| bind(&mut record.spec, side, locals));
            let is_consistent = record.revision == revision;
            (record, is_consistent)
        });
        (context, record)
    }
}

/// A resource decision request (clause 8.2.4.8), or the end of what one asked for.
#[derive(Clone, Debug)]
pub(crate) struct RsvpRequest {
    /// The side on which it came, and its session's destination.
    pub(crate) side: usize,
    pub(crate) destination: SocketAddr,
    pub(crate) message: RsvpMessage,
    /// The contents of each POLICY_DATA.
    pub(crate) policy: Vec<Vec<u8>>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum RsvpMessage {
    Path(RsvpReservation),
    Resv(u32),
    Release,
}

fn objects<T: Object>(event: &Event, name: &str) -> Vec<T> {
    octets(values(&event.parameters, name))
        .and_then(|bytes| T::read_all(&bytes).ok())
        .unwrap_or_default()
}

pub(crate) fn rsvp_request(side: usize, event: &Event) -> Option<RsvpRequest> {
    let destination = objects::<Session>(event, "session").first()?.destination;
    let message = match &*event.name.to_ascii_lowercase() {
        "rsvp/pathr" => {
            let TokenBucket { rate, depth, .. } = *objects(event, "stspec").first()?;
            RsvpMessage::Path(RsvpReservation {
                rate: rate.ceil() as u32,
                depth: depth.ceil() as u32,
            })
        }
        "rsvp/resvr" => {
            let rate = |flowspec: &Flowspec| {
                if let Service::Guaranteed { rate, .. } = flowspec.service {
                    rate
                } else {
                    flowspec.bucket.rate
                }
            };
            RsvpMessage::Resv(objects(event, "flowspec").iter().map(rate).sum::<f32>().ceil() as u32)
        }
        "rsvp/teardown" | "rsvp/se" => RsvpMessage::Release,
        _ => return None,
    };
    let policy =
        objects(event, "policy").into_iter().map(|PolicyData(object)| object.contents).collect();
    Some(RsvpRequest { side, destination, message, policy })
}
