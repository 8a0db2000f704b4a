//! Applies an offer or an answer (RFC 3264) to a session's spec. An offer reserves, and its answer
//! commits (clause 9.2.1). It works on a copy of the spec, and asks neither the PD-FE nor a
//! gateway.
//!
//! [`role`] says who has written an SDP and what it is, which a proxy's command does not always
//! tell. [`streams`] matches its `m=` lines to the session's, and [`endpoint`] reads where their
//! writer is. [`offer`] and [`answer`] then make the change, and [`forks`] keeps track of the
//! parties. [`transport`] and [`bundle`] decide what the gateway ends towards each of them.

mod answer;
mod attributes;
mod bundle;
mod endpoint;
mod forks;
mod offer;
mod role;
mod streams;
mod transport;
mod trickle;

pub(super) use bundle::complete_bundled_sections;
pub(super) use endpoint::{first_media_address, writer_is_ipv6};
pub(super) use forks::{confirm, drop_fork};
pub(super) use offer::{roll_back_offer, spec_if_accepted};
use role::Role;
use tidegate_sdp::Description;
pub(super) use trickle::{add_trickled, is_fragment};

use super::dialogue::{Dialogue, DialogueDetails, Stage, StreamLine};
use super::exchange::Exchange;
use super::request::{Command, Request};
use super::rewriting;
use crate::sides::{PerDirection, PerSide, Side};
use crate::spec::{Expiry, IceAgent, Realm, SessionSpec, SourceFilter, UnknownSources};
use crate::{NgOptions, NgSettings, Text};

/// The most bytes of an SDP. With what is added to it, the reply still fits a datagram.
const MAX_SDP_LEN: usize = 32 << 10;
/// The most `m=` lines in an SDP. Of these, at most [`crate::spec::MAX_MEDIA`] are relayed.
const MAX_LINES: usize = 64;

/// What a negotiation depends on, besides the request and the session.
pub(super) struct NegotiationContext<'a> {
    pub(super) settings: &'a NgSettings,
    pub(super) options: &'a NgOptions,
    /// In milliseconds since 1970.
    pub(super) now: u64,
    /// When the session began, in milliseconds since 1970.
    pub(super) started: u64,
    pub(super) declined: &'a [DeclinedStream],
    /// The session's gateway ends SRTP, ICE and DTLS.
    pub(super) can_end_transports: bool,
}

/// A stream that the policy will not serve.
pub(super) struct DeclinedStream {
    pub(super) number: u16,
    pub(super) reason: String,
}

/// An `m=` line that cannot be relayed.
struct UnservedLine {
    /// Counts the SDP's `m=` lines from 0.
    position: usize,
    reason: String,
}

/// One SDP while it is being applied to a session's spec.
struct Negotiation<'a> {
    spec: SessionSpec,
    /// It is taken out of `spec`, so that both can be changed together.
    dialogue: Dialogue,
    request: &'a Request,
    sdp: &'a Description<'a>,
    context: &'a NegotiationContext<'a>,
    exchange: Exchange,
    /// The ICE credentials that have been made for this SDP's writer, and for its recipient.
    writers_agent: Option<IceAgent>,
    recipients_agent: Option<IceAgent>,
}

pub(super) fn parse(text: &[u8]) -> Result<Description<'_>, String> {
    if text.len() > MAX_SDP_LEN {
        return Err(format!("the SDP is longer than {MAX_SDP_LEN} bytes"));
    }
    let sdp = Description::parse(text);
    if !sdp.session.lines.first().is_some_and(|line| line.is('v')) {
        Err("the SDP does not start with v=".into())
    } else if sdp.media.len() > MAX_LINES {
        Err(format!("the SDP has more than {MAX_LINES} m= lines"))
    } else {
        Ok(sdp)
    }
}

/// The spec of a new session that has no media yet. The offer's writer is on side A.
pub(super) fn new_call(request: &Request, settings: &NgSettings) -> SessionSpec {
    let named = request.realms.by_side(Side::A);
    let realm = |side: Side| {
        let default = settings.direction.as_ref().map(|names| &names[side.index()]);
        named[side].or(default).cloned().map_or(Realm::Nth(0), Realm::Named)
    };
    let dialogue = Dialogue {
        call_id: request.call_id.clone(),
        tags: PerSide::new(request.from_tag.clone(), Text::default()),
        branch: request.branch.clone(),
        details: DialogueDetails {
            began_with_late_offer: !request.to_tag.is_empty(),
            ..DialogueDetails::default()
        },
        ..Dialogue::default()
    };
    SessionSpec::new(dialogue, PerSide::from_fn(realm))
}

/// Whether the realms that a request names, if any, are those of the session.
pub(super) fn keeps_direction(request: &Request, spec: &SessionSpec) -> bool {
    let writer = Dialogue::of(spec).and_then(|own| own.side_of(&request.from_tag));
    let named = request.realms.by_side(writer.unwrap_or(Side::A));
    Side::BOTH.into_iter().all(|side| {
        named[side].is_none_or(|name| name.eq_ignore_ascii_case(spec.realms[side].name()))
    })
}

/// Takes the dialogue out of its spec, to be put back by [`put_dialogue`]. A call that an older
/// controller has set up is given the details that follow from its media.
pub(super) fn take_dialogue(spec: &mut SessionSpec) -> Dialogue {
    let Some(dialogue) = spec.owner.get_mut::<Dialogue>() else { return Dialogue::default() };
    let mut dialogue = std::mem::take(dialogue);
    if dialogue.lacks_details() {
        let offered = dialogue.offers.iter().flatten().map(Vec::len).max().unwrap_or(0);
        let highest = spec.media.last().map_or(0, |media| media.number).max(offered as u16);
        dialogue.details.lines =
            Vec::from_iter((1..=highest.min(MAX_LINES as u16)).map(|number| {
                let media = spec.media(number).cloned().unwrap_or_default();
                StreamLine {
                    number,
                    kind: media.kind,
                    protocol: media.protocol,
                    ..Default::default()
                }
            }));
        dialogue.details.has_been_answered = !dialogue.tags[Side::B].is_empty();
        for media in &mut spec.media {
            for side in Side::BOTH {
                let signalled = &mut media.ends[side].signalled;
                (signalled.sends, signalled.receives) =
                    (media.gates[side.inbound()], media.gates[side.outbound()]);
                if media.ends[side].source == SourceFilter::Given(None, None) {
                    media.ends[side].signalled.unknown_sources = UnknownSources::Guarded;
                }
            }
        }
    }
    dialogue
}

/// Puts a dialogue back into its spec, and sets what follows from it: the blocks and the media
/// time-out.
pub(super) fn put_dialogue(
    mut spec: SessionSpec,
    dialogue: Dialogue,
    settings: &NgSettings,
) -> SessionSpec {
    let (details, is_ringing) = (&dialogue.details, dialogue.stage == Stage::Early);
    for media in &mut spec.media {
        media.is_blocked = PerDirection::from_fn(|way| {
            details.is_blocked || details.parties[way.sender()].is_blocked
        });
        for unknown_sources in media.ends.iter_mut().map(|end| &mut end.signalled.unknown_sources) {
            if matches!(unknown_sources, UnknownSources::First | UnknownSources::Guarded) {
                *unknown_sources =
                    if details.is_strict { UnknownSources::First } else { UnknownSources::Guarded };
            }
        }
    }
    if let Some(place) = spec.owner.get_mut() {
        *place = dialogue;
    }
    let has_two_way_media = spec.has_two_way_media() && !is_ringing;
    let timeout = if has_two_way_media { settings.media_timeout } else { settings.silent_timeout };
    spec.media_timeout = u32::try_from(timeout.as_secs()).ok().filter(|&seconds| seconds > 0);
    spec
}

/// Applies a request's SDP and flags. It gives the new spec, and what is needed to rewrite the SDP
/// later.
pub(super) fn negotiate(
    mut spec: SessionSpec,
    request: &Request,
    context: &NegotiationContext<'_>,
) -> Result<(SessionSpec, Exchange), String> {
    let (sdp, dialogue) = (parse(&request.sdp)?, take_dialogue(&mut spec));
    let mut negotiation = Negotiation {
        spec,
        dialogue,
        request,
        sdp: &sdp,
        context,
        exchange: Exchange::default(),
        writers_agent: None,
        recipients_agent: None,
    };
    negotiation.apply_sdp()?;
    negotiation.apply_flags();
    negotiation.set_expiry();
    let Negotiation { spec, dialogue, mut exchange, .. } = negotiation;
    exchange.warnings.dedup();
    let mut spec = put_dialogue(spec, dialogue, context.settings);
    rewriting::prepare(&mut spec, &exchange, request)?;
    Ok((spec, exchange))
}

impl<'a> Negotiation<'a> {
    fn apply_sdp(&mut self) -> Result<(), String> {
        let (writer, tag) = self.writer();
        self.exchange.writer = writer;
        if self.request.source.resets && self.request.command == Command::Offer {
            self.dialogue.details.is_strict = false;
            for side in Side::BOTH {
                self.forget_endpoint(side);
            }
        }
        let was_changing =
            self.dialogue.details.parties[writer.other()].pending.is_some_and(|offer| {
                offer.is_change && !offer.is_for_new_party && self.dialogue.tags[writer] == *tag
            });
        let role = self.role(tag);
        match role {
            Role::Offer => self.offer(tag)?,
            Role::ImpliedOffer => self.implied_offer(tag)?,
            Role::Answer => self.answer(tag)?,
            Role::Outdated => self.pass_outdated_answer(),
        }
        if let Some(label) = self.request.label.as_ref().filter(|_| role != Role::Outdated) {
            self.dialogue.details.parties[writer].label = label.clone();
        }
        // The 200 to an UPDATE or a PRACK in an early dialogue is not the INVITE's final response.
        if role != Role::Offer && !(was_changing && self.dialogue.stage == Stage::Early) {
            self.apply_sip_code();
        }
        Ok(())
    }

    fn apply_sip_code(&mut self) {
        let dialogue = &mut self.dialogue;
        match self.request.code {
            Some(200..) => {
                (dialogue.stage, dialogue.forks) = (Stage::Confirmed, Vec::new());
                dialogue.details.first_offer = None;
            }
            Some(100..200) if dialogue.stage == Stage::Unknown => dialogue.stage = Stage::Early,
            _ => {}
        }
    }

    fn apply_flags(&mut self) {
        let Self { spec, dialogue, request, .. } = self;
        spec.priority = request.priority.unwrap_or(spec.priority);
        spec.is_emergency |= request.is_emergency;
        spec.dscp = request.dscp.or(spec.dscp);
        spec.service_class = request.service_class.clone().or(spec.service_class.take());
        dialogue.last_signalled = self.context.now / 1000;
        dialogue.details.is_strict |= request.source.is_strict;
        dialogue.details.is_blocked = request.drops_traffic.unwrap_or(dialogue.details.is_blocked);
        if let Some(metadata) = &request.metadata {
            dialogue.details.metadata = metadata.clone();
        }
    }

    /// Sets the session's deadline from the operator's limits. That also cancels a delayed
    /// `delete`.
    fn set_expiry(&mut self) {
        let NegotiationContext { options, started, .. } = self.context;
        let unanswered = options.offer_timeout.filter(|_| !self.dialogue.details.has_been_answered);
        let limits =
            [(unanswered, Expiry::OfferTimeout), (options.final_timeout, Expiry::FinalTimeout)];
        let limits = limits.into_iter().filter_map(|(limit, why)| Some((limit?, why)));
        let first = limits.filter(|(limit, _)| !limit.is_zero()).min_by_key(|(limit, _)| *limit);
        self.spec.expires = first.map(|(limit, _)| {
            started.saturating_add(u64::try_from(limit.as_millis()).unwrap_or(u64::MAX))
        });
        self.dialogue.details.expiry = first.map(|(_, why)| why).unwrap_or_default();
    }
}
