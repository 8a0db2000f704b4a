//! Reads a message. Objects may come in any order, but for the flow descriptors (section 3.1.4).

use std::fmt;
use std::net::IpAddr;

use super::object::{Contents, Unusable};
use super::wire::{Framed, class};
use crate::{ErrorCause, ErrorSpec, Flow, Hop, Kind, Message, RawObject, SenderDescriptor};

#[derive(Debug, PartialEq)]
pub enum Rejection {
    /// Count it and drop it. This says what is wrong.
    Malformed(&'static str),
    /// It is well formed, but holds something that cannot be accepted.
    Refused(Refusal),
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Malformed(why) => write!(f, "malformed RSVP message: {why}"),
            Self::Refused(Refusal { problem: ErrorCause { code, value }, .. }) => {
                write!(f, "RSVP message refused with error code {code}, value {value}")
            }
        }
    }
}

impl std::error::Error for Rejection {}

#[derive(Debug, PartialEq)]
pub struct Refusal {
    pub problem: ErrorCause,
    kind: Kind,
    /// As they came: an error must repeat even those that were not understood.
    objects: Vec<RawObject>,
}

impl Refusal {
    /// The PathErr or ResvErr that `own` sends, and the hop to send it to. Only a Path or a Resv
    /// is answered.
    pub fn answer(&self, own: Hop, send_ttl: u8) -> Option<(IpAddr, Vec<u8>)> {
        let (to, answer) = self.framed_answer(own, send_ttl)?;
        Some((to, answer.write().ok()?))
    }

    pub(crate) fn framed_answer(&self, own: Hop, send_ttl: u8) -> Option<(IpAddr, Framed)> {
        let first = |class: u8| self.objects.iter().find(|object| object.class == class).cloned();
        let error = ErrorSpec { node: own.address, problem: self.problem, in_place: false }
            .object(class::ERROR_SPEC);
        let (kind, own_hop, repeated) = match self.kind {
            Kind::Path => {
                (Kind::PathErr, None, [class::SENDER_TEMPLATE, class::SENDER_TSPEC, class::ADSPEC])
            }
            Kind::Resv => (
                Kind::ResvErr,
                Some(own.object(class::RSVP_HOP)),
                [class::STYLE, class::FLOWSPEC, class::FILTER_SPEC],
            ),
            _ => return None,
        };
        let objects = [Some(first(class::SESSION)?), own_hop, Some(error)]
            .into_iter()
            .chain(repeated.map(first))
            .flatten()
            .collect();
        let to = Hop::read(&first(class::RSVP_HOP)?).ok()?.address;
        Some((to, Framed { kind: kind as u8, send_ttl, objects }))
    }
}

impl Message {
    /// `bytes` is the whole payload of the IP datagram. An INTEGRITY object is passed over here;
    /// [`crate::Verifier`] checks it.
    pub fn decode(bytes: &[u8]) -> Result<Self, Rejection> {
        let Framed { kind, send_ttl, objects } =
            Framed::read(bytes).map_err(Rejection::Malformed)?;
        let kind = Kind::ALL
            .into_iter()
            .find(|&known| known as u8 == kind)
            .ok_or(Rejection::Malformed("its Msg Type is unknown"))?;
        read(kind, send_ttl, &objects).map_err(|unusable| match unusable {
            Unusable::Malformed(why) => Rejection::Malformed(why),
            Unusable::Refused(problem) => Rejection::Refused(Refusal { problem, kind, objects }),
        })
    }
}

/// The object of a class that a message has at most one of.
fn single<T: Contents>(objects: &[RawObject], class: u8) -> Result<Option<T>, Unusable> {
    let mut found = objects.iter().filter(|object| object.class == class);
    match (found.next(), found.next()) {
        (_, Some(_)) => Err(Unusable::Malformed("an object is repeated")),
        (only, None) => only.map(T::read).transpose(),
    }
}

fn read(kind: Kind, send_ttl: u8, objects: &[RawObject]) -> Result<Message, Unusable> {
    let session =
        single(objects, class::SESSION)?.ok_or(Unusable::Malformed("it has no SESSION"))?;
    let mut message = Message {
        hop: single(objects, class::RSVP_HOP)?,
        refresh: single(objects, class::TIME_VALUES)?,
        error: single(objects, class::ERROR_SPEC)?,
        confirm: single(objects, class::RESV_CONFIRM)?,
        scope: single(objects, class::SCOPE)?.unwrap_or_default(),
        style: single(objects, class::STYLE)?,
        ..Message::new(kind, send_ttl, session)
    };
    // Sections 3.1.5 and 3.1.6: a teardown's amounts mean nothing, so they need not make sense.
    let is_teardown = matches!(kind, Kind::PathTear | Kind::ResvTear);
    let amounts = if is_teardown { &[] } else { objects };
    let (tspec, adspec) = (single(amounts, class::SENDER_TSPEC)?, single(amounts, class::ADSPEC)?);
    message.sender = single(objects, class::SENDER_TEMPLATE)?.map(|template| SenderDescriptor {
        template,
        tspec,
        adspec,
    });

    for (position, object) in objects.iter().enumerate() {
        match object.class {
            class::INTEGRITY if position > 0 => {
                return Err(Unusable::Malformed("its INTEGRITY is not first"));
            }
            class::FLOWSPEC if is_teardown => {}
            class::FLOWSPEC => message
                .flows
                .push(Flow { flowspec: Some(Contents::read(object)?), senders: Vec::new() }),
            class::FILTER_SPEC => match (message.flows.last_mut(), Contents::read(object)?) {
                (Some(flow), sender) => flow.senders.push(sender),
                (None, sender) => {
                    message.flows.push(Flow { flowspec: None, senders: vec![sender] })
                }
            },
            class::POLICY_DATA => message.policy.push(object.clone()),
            class::NULL | class::SESSION | class::RSVP_HOP..=class::RESV_CONFIRM => {}
            // Section 3.10: the top two bits say what to do with an unknown class.
            ..0x80 => return Err(Unusable::Refused(ErrorCause::unknown_class(object))),
            0x80..0xc0 => {}
            0xc0.. => message.passed_on.push(object.clone()),
        }
    }
    message.check().map(|()| message).map_err(Unusable::Malformed)
}
