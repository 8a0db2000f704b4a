//! The commands `offer` and `answer`. This file picks or opens the session that takes the SDP, asks
//! the PD-FE for the spec that [`negotiation`] works out, and replies with the rewritten SDP once
//! the gateway has confirmed it.
//!
//! Streams that the policy refuses are left out one by one, so that a call can go on without its
//! video.

use std::time::Instant;

use super::dialogue::{Dialogue, StreamLine};
use super::document::Item;
use super::exchange::Exchange;
use super::negotiation::{self, DeclinedStream, NegotiationContext, keeps_direction};
use super::owner::SIP_CALL;
use super::reply::{Failure, Reply};
use super::request::{Command, Request, RequestedRealms};
use super::selection::{active_session, select};
use super::{Job, Ng, Progress, rewriting};
use crate::pdfe::{Pdfe, Session};
use crate::sides::{Direction, PerSide, Side};
use crate::spec::{MediaComponent, Phase, SessionId, SessionSpec, UnknownSources};

/// The most sessions with one Call-ID.
const MAX_BRANCHES: usize = 64;

/// The session that gets the spec which an SDP leads to.
#[derive(Clone, Copy)]
enum Target {
    New,
    /// A new session for a call whose gateway cannot serve it. If that fails, the call stays where
    /// it is.
    Moved,
    Existing(SessionId),
}

/// Whether an offer is from within a dialogue and names no realms, although they matter. Its proxy
/// expects the call to be known.
fn lacks_realms(request: &Request, pdfe: &Pdfe) -> bool {
    !request.to_tag.is_empty() && !request.names_realms() && pdfe.has_several_realms()
}

/// Whether a first offer without `address-family` is tried with IPv6 towards its recipient.
pub(super) fn tried_family(request: &Request) -> Option<bool> {
    let shown = request.edits.media_address.map(|address| address.is_ipv6());
    shown.or_else(|| negotiation::writer_is_ipv6(request))
}

/// The new streams that a call could do without: all but its voice, and never its only one.
fn optional_streams(spec: &SessionSpec) -> Vec<MediaComponent> {
    let live = || spec.media.iter().filter(|media| media.phase != Phase::Authorised);
    let voice = live().filter(|media| media.kind.eq_ignore_ascii_case("audio"));
    let voice = voice.min_by_key(|media| media.phase != Phase::Committed).map(|media| media.number);
    let optional =
        live().filter(|media| media.phase == Phase::Reserved && Some(media.number) != voice);
    if live().count() > 1 { optional.cloned().collect() } else { Vec::new() }
}

/// Candidates may come before their offer does, and that is no error.
fn take_candidates(now: Instant, request: &Request, pdfe: &mut Pdfe) -> Result<Progress, Failure> {
    let Ok((id, session)) = active_session(request, pdfe) else {
        let caveat = Some("the call is not known, so these candidates are not kept".into());
        return Ok(Progress::Done(Reply { entries: Vec::new(), caveat }));
    };
    let Some(spec) = negotiation::add_trickled(&session.record.spec, request) else {
        return Ok(Progress::Done(Reply::default()));
    };
    pdfe.change(now, id, spec).map_err(Failure::Refused)?;
    Ok(Progress::Waiting(id))
}

impl Ng {
    pub(super) fn handle_sdp(
        &mut self,
        now: Instant,
        job: &mut Job,
        pdfe: &mut Pdfe,
    ) -> Result<Progress, Failure> {
        let request = &mut job.request;
        if negotiation::is_fragment(request) {
            return take_candidates(now, request, pdfe);
        } else if request.protects_from_loops && rewriting::has_been_here(&request.sdp, pdfe) {
            let entries = vec![("sdp", Item::Bytes(std::mem::take(&mut request.sdp)))];
            return Ok(Progress::Done(Reply { entries, caveat: None }));
        }
        // A request may run a second time, for the other address family, and is edited only once.
        if job.exchange.is_none() {
            if pdfe.can_end_transports(select(request, None, pdfe).map(|(_, session)| session)) {
                negotiation::complete_bundled_sections(request);
            }
            rewriting::edit_codecs(request);
            self.use_only_realm(request, pdfe);
        }
        let request = &job.request;
        let selected = select(request, None, pdfe);
        let (id, exchange) = match selected {
            // A new offer also brings back a call that has been aborted.
            _ if request.command == Command::Offer
                && selected.is_none_or(|(_, session)| session.ended.is_some()) =>
            {
                if selected.is_none() && lacks_realms(request, pdfe) && pdfe.has_unaudited_gateway()
                {
                    return Err(
                        "the call is under way, and a gateway that may have it has not answered yet"
                            .into(),
                    );
                }
                job.is_new_call = true;
                let spec = self.initial_spec(request, selected.map(|(_, old)| old), pdfe)?;
                self.admit(now, request, spec, Target::New, pdfe)?
            }
            _ => match self.move_call(now, request, pdfe) {
                Some(moved) => moved,
                None => {
                    let (id, session) = active_session(request, pdfe)?;
                    let spec = session.record.spec.clone();
                    self.admit(now, request, spec, Target::Existing(id), pdfe)?
                }
            },
        };
        job.exchange = Some(exchange);
        Ok(Progress::Waiting(id))
    }

    /// rtpengine takes its default interface for a name that it does not have, and scripts rely on
    /// that. It is safe only where there is no other realm for the media to stray into.
    fn use_only_realm(&self, request: &mut Request, pdfe: &Pdfe) {
        let Some(only) = pdfe.only_realm().filter(|_| request.command == Command::Offer) else {
            return;
        };
        let is_unknown = |name: &mut crate::Text| !name.eq_ignore_ascii_case(only);
        let RequestedRealms { writer, recipient } = &mut request.realms;
        let unknown = [writer.take_if(is_unknown), recipient.take_if(is_unknown)];
        if let Some(name) = unknown.into_iter().flatten().next() {
            let warning = format!("direction names an unknown realm, '{name}', so {only} is used");
            request.warnings.push(warning);
        }
    }

    /// The spec of a new session, before its offer is applied. It takes the realms and the parties'
    /// settings of the `old` session, or else of the session from which the offer's recipient is
    /// being transferred.
    fn initial_spec(
        &self,
        request: &Request,
        old: Option<&Session>,
        pdfe: &Pdfe,
    ) -> Result<SessionSpec, Failure> {
        let mut spec = negotiation::new_call(request, &self.settings);
        let siblings = Vec::from_iter(pdfe.sessions().find(&SIP_CALL.key(&request.call_id)));
        if siblings.len() >= MAX_BRANCHES {
            return Err(format!("a call has at most {MAX_BRANCHES} branches").into());
        }
        let Some(dialogue) = spec.owner.get_mut::<Dialogue>() else { return Ok(spec) };
        let live = || siblings.iter().rev().filter(|(_, it)| it.is_active()).map(|it| &it.1.record);
        let is_blocked =
            |other: &SessionSpec| Dialogue::of(other).is_some_and(|own| own.details.is_blocked);
        dialogue.details.is_blocked = live().any(|other| is_blocked(&other.spec));
        // The session that this one follows, and the side that the offer's writer has in it.
        let before = match old.map(|old| &old.record) {
            Some(old) => Dialogue::of(&old.spec)
                .map(|own| (old, own, own.side_of(&request.from_tag).unwrap_or(Side::A))),
            None => live().find_map(|other| {
                let own = Dialogue::of(&other.spec)?;
                Some((other, own, own.side_of(&request.to_tag)?.other()))
            }),
        };
        if let Some((before, earlier, writer)) = before {
            // The writer is on side A of the new session. These are the parties' sides in the
            // earlier one.
            let earlier_sides = PerSide::new(writer, writer.other());
            if !request.names_realms() {
                spec.realms =
                    PerSide::from_fn(|side| before.spec.realms[earlier_sides[side]].clone());
            }
            spec.is_emergency = before.spec.is_emergency;
            let details = &mut dialogue.details;
            (details.is_strict, details.metadata) =
                (earlier.details.is_strict, earlier.details.metadata.clone());
            // A new party in the place of a late offer's writer may be just another fork.
            let is_transfer =
                old.is_none() && !(earlier.details.began_with_late_offer && writer == Side::A);
            details.began_with_late_offer = earlier.details.began_with_late_offer && !is_transfer;
            details.transferred_from =
                earlier.details.transferred_from.or(is_transfer.then_some(before.id));
            // A browser keeps its lines, in their order and with their mids.
            let recipients =
                before.spec.media.iter().flat_map(|media| &media.ends[writer.other()].transport);
            if recipients.into_iter().any(|own| own.is_webrtc()) {
                let lines = earlier
                    .details
                    .lines
                    .iter()
                    .filter(|line| line.hidden_from != Some(writer.other()));
                details.lines =
                    lines.map(|line| StreamLine { hidden_from: None, ..line.clone() }).collect();
            }
            // In a transfer the writer is a new party, and only the recipient is carried over.
            for side in Side::BOTH.into_iter().filter(|&side| old.is_some() || side == Side::B) {
                let (party, earlier) =
                    (&mut details.parties[side], &earlier.details.parties[earlier_sides[side]]);
                (party.label, party.is_blocked) = (earlier.label.clone(), earlier.is_blocked);
                // The ports are new, so the version has to rise.
                party.shown = earlier.shown.clone();
                if let Some(shown) = &mut party.shown {
                    shown.digest = !shown.digest;
                }
            }
        }
        Ok(spec)
    }

    /// A new offer for a call whose gateway cannot serve it gets a new session, if any gateway can.
    /// The old one stays until the answer, because its media may still be flowing.
    fn move_call(
        &mut self,
        now: Instant,
        request: &Request,
        pdfe: &mut Pdfe,
    ) -> Option<(SessionId, Exchange)> {
        let (old, session) = select(request, None, pdfe).filter(|(_, session)| {
            request.command == Command::Offer
                && session.is_active()
                && pdfe.needs_new_gateway(now, session)
        })?;
        let spec = self.initial_spec(request, Some(session), pdfe).ok()?;
        let (new, exchange) = self.admit(now, request, spec, Target::Moved, pdfe).ok()?;
        pdfe.supersede(new, old);
        Some((new, exchange))
    }

    /// Applies the SDP to the spec `before`, and asks the PD-FE for the result. A stream that the
    /// policy will not serve is left out, and the rest is asked for again.
    fn admit(
        &self,
        now: Instant,
        request: &Request,
        before: SessionSpec,
        target: Target,
        pdfe: &mut Pdfe,
    ) -> Result<(SessionId, Exchange), Failure> {
        let wall_clock = pdfe.wall_clock(now);
        let existing =
            if let Target::Existing(id) = target { pdfe.sessions().get(id) } else { None };
        let started = existing.map_or(wall_clock, |session| session.record.started);
        let (can_end_transports, mut declined) = (pdfe.can_end_transports(existing), Vec::new());
        loop {
            let (settings, options) = (&self.settings, &self.options);
            let context = NegotiationContext {
                settings,
                options,
                now: wall_clock,
                started,
                declined: &declined,
                can_end_transports,
            };
            let (spec, exchange) = negotiation::negotiate(before.clone(), request, &context)?;
            let optional = if exchange.is_answer { Vec::new() } else { optional_streams(&spec) };
            let service_class = spec.service_class.clone();
            let outcome = match target {
                Target::New | Target::Moved => pdfe.open_uncounted(now, spec),
                // A proxy can reject an offer, and cannot reject its answer. So what the answer
                // would need is checked with the offer.
                Target::Existing(id) => negotiation::spec_if_accepted(&spec, &exchange, request)
                    .map_or(Ok(()), |answered| pdfe.check_change(now, id, answered))
                    .and_then(|()| pdfe.change(now, id, spec))
                    .map(|()| id),
            };
            let refusal = match outcome {
                Ok(id) => return Ok((id, exchange)),
                Err(refusal) => refusal,
            };
            // Each round declines another stream, so the loop ends.
            let is_new = |media: &&MediaComponent| {
                declined.iter().all(|one: &DeclinedStream| one.number != media.number)
            };
            let optional = optional.iter().filter(is_new);
            match pdfe.stream_to_decline(&refusal, optional, service_class.as_ref()) {
                Some(number) => {
                    declined.push(DeclinedStream { number, reason: refusal.to_string() })
                }
                None => {
                    // A refused change has been counted, and a call that cannot move still goes on.
                    if matches!(target, Target::New) {
                        pdfe.count_refusal();
                    }
                    return Err(Failure::Refused(refusal));
                }
            }
        }
    }

    /// The reply to an offer or an answer, once the gateway has confirmed the session's new spec.
    pub(super) fn reply_with_sdp(
        &mut self,
        now: Instant,
        job: &mut Job,
        id: SessionId,
        pdfe: &mut Pdfe,
    ) -> Result<Reply, Failure> {
        if negotiation::is_fragment(&job.request) {
            return Ok(Reply::default());
        }
        let (request, exchange) = (&job.request, job.exchange.get_or_insert_default());
        if exchange.is_answer {
            pdfe.end_replaced(now, id);
        }
        let session = pdfe.sessions().get(id).ok_or("Unknown call-id")?;
        let (spec, is_offer) = (&session.record.spec, request.command == Command::Offer);
        let entries =
            vec![("sdp", Item::Bytes(rewriting::rewrite(&session.record, exchange, request)?))];
        exchange.warnings.extend(unmet_requests(spec, exchange, request));
        let is_known = || pdfe.sessions().find(&spec.owner.key()).count() > 1;
        let caveat = if is_offer && !keeps_direction(request, spec) {
            Some("a call keeps the direction of its first offer")
        } else if is_offer
            && session.is_first_of_its_call()
            && lacks_realms(request, pdfe)
            && !is_known()
        {
            Some(
                "the call was not known and the offer has no direction, so it is in the default realms",
            )
        } else {
            None
        };
        Ok(Reply { entries, caveat: caveat.map(Into::into) })
    }
}

/// The warnings about what the request has asked for and the session does not give.
fn unmet_requests(spec: &SessionSpec, exchange: &Exchange, request: &Request) -> Vec<String> {
    let mut warnings = Vec::new();
    let streams = exchange.streams.iter().filter(|stream| stream.is_relayed);
    for media in streams.filter_map(|stream| spec.media(stream.number?)) {
        let [own, recipient] =
            [exchange.writer, exchange.writer.other()].map(|side| &media.ends[side]);
        let is_cut = |direction: Direction| {
            media.grant.authorised[direction].is_some_and(|it| Some(it) < media.codec_rate)
        };
        if exchange.is_answer && Direction::BOTH.into_iter().any(is_cut) {
            let service = &media.grant.service;
            warnings.push(format!("the codec needs more than the service {service} allows"));
        }
        if request.edits.media_address.is_some_and(|shown| shown.is_ipv6() != recipient.is_ipv6) {
            warnings
                .push("media-address is not of the recipient's family, and is not shown".into());
        }
        let is_applied = exchange.is_answer || media.phase != Phase::Committed;
        if request.source.allows_handover
            && is_applied
            && own.signalled.unknown_sources == UnknownSources::Never
        {
            warnings.push(
                "media-handover reaches only signalled addresses under this latch setting".into(),
            );
        }
    }
    warnings.dedup();
    warnings
}
