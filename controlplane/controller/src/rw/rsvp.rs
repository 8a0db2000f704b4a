//! RSVP as it crosses H.248 (H.248.65): the events in which a gateway passes an endpoint's request
//! on, and the signals that carry the controller's decision back. This module only translates. The
//! PD-FE decides.

use std::net::SocketAddr;

use tidegate_h248::ast::*;
use tidegate_rsvp::{Flowspec, Object, PolicyData, Service, Session, TokenBucket};

use super::context::GatewayContext;
use super::syntax::{octets, set, signal, values};
use super::write::latches;
use crate::sides::Side;
use crate::spec::{RsvpReservation, SessionSpec};

/// A resource decision request (clause 8.2.4.8), or the end of what one asked for.
#[derive(Clone, Debug)]
pub(crate) struct RsvpRequest {
    /// The side on which the request came.
    pub(crate) side: Side,
    /// The destination in the request's SESSION object, which names the flow.
    pub(crate) destination: SocketAddr,
    pub(crate) message: RsvpMessage,
    /// The contents of each POLICY_DATA.
    pub(crate) policy: Vec<Vec<u8>>,
}

/// What an RSVP request asks for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum RsvpMessage {
    /// A sender announces this traffic.
    Path(RsvpReservation),
    /// A receiver reserves this many bytes per second.
    Resv(u32),
    /// The reservation has been torn down, or has timed out.
    Release,
}

fn objects<T: Object>(event: &Event, name: &str) -> Vec<T> {
    octets(values(&event.parameters, name))
        .and_then(|bytes| T::read_all(&bytes).ok())
        .unwrap_or_default()
}

/// Gives `None` for an event that is not about RSVP, or that lacks an object.
pub(crate) fn read_request(side: Side, event: &Event) -> Option<RsvpRequest> {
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

/// The controller's answer to RSVP, about the flow with this destination.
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

/// The action that plays these decisions as signals on one side.
pub(crate) fn write_decisions(
    spec: &SessionSpec,
    context: &GatewayContext,
    side: Side,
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
    let name = context.termination(side).cloned().unwrap_or_default();
    Action::new(ContextId::Id(context.id), vec![Command::new(Verb::Modify, name, vec![signals])])
}
