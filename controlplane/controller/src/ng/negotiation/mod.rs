//! Offers and answers (RFC 3264) as changes to a session's terms. An offer reserves, and its answer
//! commits (clause 9.2.1).
//!
//! [`role`] says who has written an SDP and what it is, which a proxy's command does not always
//! tell. [`streams`] matches its `m=` lines to the session's, and [`endpoint`] reads where their
//! writer is. Nothing here asks the policy or the gateway.

mod answer;
mod endpoint;
mod forks;
mod offer;
mod role;
mod streams;

pub(super) use endpoint::{family, first_target};
pub(super) use forks::{confirm, drop_fork};
pub(super) use offer::{roll_back_offer, spec_if_accepted};
use role::Role;
use sha2::{Digest, Sha256};
use tidegate_sdp::Description;

use super::request::{Command, Request};
use super::rewriting;
use crate::spec::{
    Dialogue, DialogueDetails, Expiry, Owner, Realm, SIDES, SessionSpec, SourceFilter, Stage,
    StreamLine, UnknownSources,
};
use crate::{NgOptions, NgSettings, Text};

/// Bytes. With what is added, the reply still fits a datagram.
const MAX_SDP_LEN: usize = 32 << 10;
/// `m=` lines in an SDP, of which [`crate::spec::MAX_MEDIA`] are relayed.
const MAX_LINES: usize = 64;

/// What a negotiation depends on, besides the request and the session.
pub(super) struct Context<'a> {
    pub(super) settings: &'a NgSettings,
    pub(super) options: &'a NgOptions,
    /// Milliseconds since 1970: now, and when the session began.
    pub(super) now: u64,
    pub(super) started: u64,
    /// The streams that the policy will not serve, each with the reason.
    pub(super) declined: &'a [(u16, String)],
}

/// What became of an SDP. It is kept until the gateway has answered, for rewriting that SDP.
#[derive(Clone, Default)]
pub(super) struct Exchange {
    /// The side that wrote it.
    pub(super) writer: usize,
    pub(super) is_answer: bool,
    /// By `m=` line.
    pub(super) streams: Vec<Stream>,
    pub(super) warnings: Vec<String>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Stream {
    /// `None` for a line of an answer that was not offered.
    pub(super) number: Option<u16>,
    /// The recipient is given a port of the gateway for it.
    pub(super) is_relayed: bool,
}

/// One SDP on its way into a session's terms.
struct Negotiation<'a> {
    spec: SessionSpec,
    /// Taken out of `terms`, so that both can be changed together.
    dialogue: Dialogue,
    request: &'a Request,
    sdp: &'a Description<'a>,
    context: &'a Context<'a>,
    exchange: Exchange,
}

/// A short digest, to tell one SDP from a few others.
pub(super) fn digest(bytes: &[u8]) -> u32 {
    Sha256::digest(bytes).first_chunk().copied().map_or(0, u32::from_be_bytes)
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

pub(super) fn new_call(request: &Request, settings: &NgSettings) -> SessionSpec {
    let realm = |side: usize| {
        let default = settings.direction.as_ref().map(|names| &names[side]);
        request.direction[side].as_ref().or(default).cloned().map_or(Realm::Nth(0), Realm::Named)
    };
    let dialogue = Dialogue {
        call_id: request.call_id.clone(),
        tags: [request.from_tag.clone(), Text::default()],
        branch: request.branch.clone(),
        details: Box::new(DialogueDetails {
            began_with_late_offer: !request.to_tag.is_empty(),
            ..DialogueDetails::default()
        }),
        ..Dialogue::default()
    };
    SessionSpec::new(Owner::Ng(dialogue), SIDES.map(realm))
}

/// Whether its `direction`, if it has one, is the session's.
pub(super) fn keeps_direction(request: &Request, spec: &SessionSpec) -> bool {
    let first = spec.dialogue().and_then(|own| own.side_of(&request.from_tag)).unwrap_or(0);
    request.direction.iter().zip([first, 1 - first]).all(|(name, side)| {
        name.as_ref().is_none_or(|name| name.eq_ignore_ascii_case(spec.realms[side].name()))
    })
}

/// Takes the dialogue out of its terms, to be put back by [`put_dialogue`]. A call that an older
/// controller has set up gets the notes that follow from its media.
pub(super) fn take_dialogue(spec: &mut SessionSpec) -> Dialogue {
    let Owner::Ng(dialogue) = &mut spec.owner else { return Dialogue::default() };
    let mut dialogue = std::mem::take(dialogue);
    if *dialogue.details == DialogueDetails::default() {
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
        dialogue.details.has_been_answered = !dialogue.tags[1].is_empty();
        for media in &mut spec.media {
            for side in SIDES {
                let signalled = &mut media.ends[side].signalled;
                (signalled.sends, signalled.receives) = (media.gates[side], media.gates[1 - side]);
                if media.ends[side].source == SourceFilter::Given(None, None) {
                    media.ends[side].signalled.unknown_sources = UnknownSources::Guarded;
                }
            }
        }
    }
    dialogue
}

/// Puts a dialogue back, and sets what follows from it: the blocks and the media time-out.
pub(super) fn put_dialogue(
    mut spec: SessionSpec,
    dialogue: Dialogue,
    settings: &NgSettings,
) -> SessionSpec {
    let (details, is_ringing) = (&dialogue.details, dialogue.stage == Stage::Early);
    for media in &mut spec.media {
        media.is_blocked = SIDES.map(|side| details.is_blocked || details.parties[side].is_blocked);
        for unknown_sources in media.ends.iter_mut().map(|end| &mut end.signalled.unknown_sources) {
            if matches!(unknown_sources, UnknownSources::First | UnknownSources::Guarded) {
                *unknown_sources =
                    if details.is_strict { UnknownSources::First } else { UnknownSources::Guarded };
            }
        }
    }
    spec.owner = Owner::Ng(dialogue);
    let has_two_way_media = spec.has_two_way_media() && !is_ringing;
    let timeout = if has_two_way_media { settings.media_timeout } else { settings.silent_timeout };
    spec.media_timeout = u32::try_from(timeout.as_secs()).ok().filter(|&seconds| seconds > 0);
    spec
}

pub(super) fn negotiate(
    mut spec: SessionSpec,
    request: &Request,
    context: &Context<'_>,
) -> Result<(SessionSpec, Exchange), String> {
    let (sdp, dialogue) = (parse(&request.sdp)?, take_dialogue(&mut spec));
    let mut negotiation =
        Negotiation { spec, dialogue, request, sdp: &sdp, context, exchange: Exchange::default() };
    negotiation.apply_sdp()?;
    negotiation.apply_flags();
    negotiation.set_expiry();
    let Negotiation { spec, dialogue, exchange, .. } = negotiation;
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
            SIDES.into_iter().for_each(|side| self.forget_endpoint(side));
        }
        let was_changing = self.dialogue.details.parties[1 - writer].pending.is_some_and(|offer| {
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
            Some(200..) => (dialogue.stage, dialogue.forks) = (Stage::Confirmed, Vec::new()),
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

    /// It also takes back a delayed `delete`.
    fn set_expiry(&mut self) {
        let Context { options, started, .. } = self.context;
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

    /// Notes that the `m=` line at `position` gets port 0.
    fn warn_unserved(&mut self, position: usize, why: &str) {
        self.exchange.warnings.push(format!("stream {} gets port 0: {why}", position + 1));
    }
}
