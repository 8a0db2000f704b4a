//! Applies an offer to a session's spec: it reserves the new streams, and remembers what the offer
//! wants of those that are flowing. It also rolls back an offer that has failed.

use tidegate_sdp::{Description, Section};

use super::endpoint::Endpoint;
use super::transport::Transports;
use super::{Negotiation, UnservedLine, put_dialogue, take_dialogue};
use crate::ng::dialogue::{Dialogue, OfferedStream, PendingOffer, Stage, StreamLine};
use crate::ng::exchange::{Exchange, LineOutcome};
use crate::ng::request::Request;
use crate::sides::PerDirection;
use crate::spec::{MAX_MEDIA, MediaComponent, MediaEnd, Phase, SessionSpec};
use crate::{NgSettings, Text};

/// The most bytes of a word of an `m=` line, or of a `mid`, that are remembered.
const MAX_WORD_LEN: usize = 40;
/// Seconds within which an INVITE has failed: a proxy's timer C (RFC 3261 section 16.6), and then
/// timer B for the response to its CANCEL.
const INVITE_TIME: u64 = 180 + 32;
/// The media types that `sdp-media-remove=other` leaves.
const REGISTERED_KINDS: [&str; 6] = ["audio", "video", "text", "application", "message", "image"];

fn word(text: &str) -> Text {
    text[..text.floor_char_boundary(MAX_WORD_LEN)].into()
}

fn is_removed(kind: &str, request: &Request) -> bool {
    let is_other = !REGISTERED_KINDS.iter().any(|known| known.eq_ignore_ascii_case(kind));
    let mut removed = request.edits.removed_media.iter();
    removed.any(|name| name.eq_ignore_ascii_case(kind) || (is_other && name == "other"))
}

pub(super) fn add_formats(media: &mut MediaComponent, endpoint: &Endpoint<'_>) {
    media.formats.extend(endpoint.line.payload_types());
    media.formats.sort_unstable();
    media.formats.dedup();
}

impl<'a> Negotiation<'a> {
    pub(super) fn offer(&mut self, tag: &Text) -> Result<(), String> {
        let (side, stage, to_tag) =
            (self.exchange.writer, self.dialogue.stage, &self.request.to_tag);
        let is_answered = self.dialogue.details.has_been_answered;
        let is_for_new_party = !to_tag.is_empty() && self.dialogue.side_of(to_tag).is_none();
        self.keep_first_offer(tag);
        self.assign_party(side, tag, true);
        self.reserve()?;
        // An offer without a to-tag is for another fork, unless the call is known to be confirmed.
        let earlier = self.dialogue.details.parties[side].pending.filter(|offer| offer.is_change);
        let stage = earlier.map_or(stage, |offer| offer.stage);
        let is_change = is_answered && (!to_tag.is_empty() || stage == Stage::Confirmed);
        self.dialogue.details.parties[side].pending =
            Some(PendingOffer { is_change, stage, is_for_new_party });
        self.dialogue.details.is_offer_implied = false;
        if self.dialogue.stage == Stage::Confirmed {
            self.dialogue.stage = Stage::Unknown;
        }
        Ok(())
    }

    /// Applies an offer that the proxy has passed as an `answer`. An offer in a PRACK cannot be
    /// refused, and an SDP in an ACK gets no answer, so it takes effect at once.
    pub(super) fn implied_offer(&mut self, tag: &Text) -> Result<(), String> {
        let (side, stage) = (self.exchange.writer, self.dialogue.stage);
        self.keep_first_offer(tag);
        self.assign_party(side, tag, true);
        self.reserve()?;
        let offered = self.dialogue.offers[side].as_deref().unwrap_or_default();
        for media in self.spec.media.iter_mut().filter(|media| media.phase == Phase::Committed) {
            if let Some(Some(offered)) = offered.get(usize::from(media.number).wrapping_sub(1)) {
                media.ends[side].update_from(&offered.end);
                // New keys take effect now, and a change of profile only with the answer.
                let [old, new] = [&media.ends[side], &offered.end]
                    .map(|end| end.transport.as_ref().map(|own| &own.profile));
                if old == new {
                    media.ends[side].set_transport(offered.end.transport.clone());
                }
                media.apply_directions();
            }
        }
        self.dialogue.details.parties[side].pending =
            Some(PendingOffer { is_change: false, stage, is_for_new_party: false });
        self.dialogue.details.is_offer_implied = true;
        Ok(())
    }

    fn reserve(&mut self) -> Result<(), String> {
        let (sdp, side) = (self.sdp, self.exchange.writer);
        let numbers = self.number_streams();
        let mut offered = vec![None; numbers.iter().max().copied().unwrap_or(0).into()];
        let mut failures = Vec::new();
        for (position, (section, &number)) in sdp.media.iter().zip(&numbers).enumerate() {
            let outcome = match is_removed(section.kind(), self.request) {
                true => Ok(None),
                false => self.servable(section, number),
            };
            let outcome = outcome.and_then(|endpoint| {
                let transports = |own: Endpoint<'a>| {
                    Ok((self.offer_transports(section, own.line.protocol, number)?, own))
                };
                endpoint.map(transports).transpose()
            });
            let is_flowing = self.spec.media(number).is_some_and(|it| it.phase == Phase::Committed);
            let own = match outcome {
                Ok(Some((transports, endpoint))) => {
                    Some(self.reserve_stream(number, &endpoint, transports)?)
                }
                Ok(None) => None,
                Err(why) if is_flowing => return Err(why),
                Err(reason) => {
                    failures.push(UnservedLine { position, reason });
                    None
                }
            };
            self.exchange
                .streams
                .push(LineOutcome { number: Some(number), is_relayed: own.is_some() });
            offered[usize::from(number) - 1] = own;
        }
        self.check_unserved(failures)?;
        self.offer_bundles(&mut offered);
        self.prepare_gateway(&numbers, &offered);
        self.remember_lines(&numbers, &offered);
        let (offers, details) = (&mut self.dialogue.offers, &mut self.dialogue.details);
        (offers[side], details.round) = (Some(offered), details.round.wrapping_add(1));
        self.dialogue.offerer = side;
        Ok(())
    }

    /// The endpoint of an `m=` line, unless the policy has declined its stream or the call has too
    /// many.
    fn servable(
        &self,
        section: &'a Section<'a>,
        number: u16,
    ) -> Result<Option<Endpoint<'a>>, String> {
        let Some(endpoint) = self.endpoint(section)? else { return Ok(None) };
        if let Some(declined) = self.context.declined.iter().find(|one| one.number == number) {
            Err(declined.reason.clone())
        } else if self.spec.media(number).is_none() && self.spec.media.len() >= MAX_MEDIA {
            Err(format!("a call has at most {MAX_MEDIA} streams"))
        } else {
            Ok(Some(self.locate_hold(number, endpoint)))
        }
    }

    /// The streams that cannot be served get port 0. But a call that would lose its voice, or all
    /// its media, is refused, because it would seem to succeed and be silent.
    pub(super) fn check_unserved(&mut self, failures: Vec<UnservedLine>) -> Result<(), String> {
        let is_voice =
            |position: usize| self.sdp.media[position].kind().eq_ignore_ascii_case("audio");
        let streams = self.exchange.streams.iter().enumerate();
        let relayed = Vec::from_iter(streams.filter(|(_, it)| it.is_relayed).map(|(at, _)| at));
        let has_voice = relayed.iter().any(|&position| is_voice(position));
        let is_fatal =
            |line: &&UnservedLine| relayed.is_empty() || (is_voice(line.position) && !has_voice);
        if let Some(line) = failures.iter().find(is_fatal) {
            return Err(line.reason.clone());
        }
        for UnservedLine { position, reason } in failures {
            self.exchange.warnings.push(format!("stream {} gets port 0: {reason}", position + 1));
        }
        Ok(())
    }

    fn reserve_stream(
        &mut self,
        number: u16,
        endpoint: &Endpoint<'_>,
        Transports { offerer, answerer }: Transports,
    ) -> Result<OfferedStream, String> {
        let (request, side, Endpoint { line, end, rate }) =
            (self.request, self.exchange.writer, endpoint);
        if line.port_count > 1 {
            self.exchange.warnings.push("a stream with a count of ports gets only one".into());
        }
        let known_family = self.spec.media.first().map(|media| media.ends[side.other()].is_ipv6);
        let media = self.spec.media_mut(number);
        if end.remote.is_some() && media.ends.iter().any(|own| own.local == end.remote) {
            return Err("this SDP has been rewritten already".into());
        }
        add_formats(media, endpoint);
        // Media that flows changes only with the answer, because the offer may be refused.
        if media.phase != Phase::Committed {
            (media.phase, media.kind, media.protocol) =
                (Phase::Reserved, line.kind.into(), line.protocol.0.into());
            media.rates = PerDirection::both(*rate);
            media.ends[side].update_from(end);
        }
        let far = &mut media.ends[side.other()];
        if media.phase == Phase::Committed && request.wants_ipv6.is_some_and(|it| it != far.is_ipv6)
        {
            return Err(
                "address-family must be that of the recipient's media, which is flowing".into()
            );
        }
        let shown = request.edits.media_address.map(|address| address.is_ipv6());
        let bound = far.local.map(|local| local.is_ipv6());
        far.set_family(
            request.wants_ipv6.or(bound).or(known_family).or(shown).unwrap_or(end.is_ipv6),
        );
        // A browser takes RTCP only on the RTP port.
        let is_for_browser = answerer.as_ref().is_some_and(|own| own.is_webrtc());
        Ok(OfferedStream {
            end: MediaEnd { transport: offerer, ..end.clone() },
            onward: answerer,
            sends: end.signalled.sends,
            receives: end.signalled.receives,
            rate: *rate,
            passes_multiplexing: line.protocol.is_rtp()
                && request.offers_multiplexing.unwrap_or(end.multiplexes || is_for_browser),
            accepts_multiplexing: request.accepts_multiplexing,
        })
    }

    /// Gives the gateway the transports of the streams that do not flow yet, because the recipient's
    /// checks may come before its answer. For those that flow it is only asked for its fingerprint.
    fn prepare_gateway(&mut self, numbers: &[u16], offered: &[Option<OfferedStream>]) {
        let side = self.exchange.writer;
        for (section, &number) in self.sdp.media.iter().zip(numbers) {
            let Some(stream) = &offered[usize::from(number) - 1] else { continue };
            let media = self.spec.media_mut(number);
            media.ends[side.other()].ask_for_fingerprint(stream.onward.as_deref());
            if media.phase != Phase::Committed {
                media.ends[side].set_transport(stream.end.transport.clone());
                media.ends[side.other()].set_transport(stream.onward.clone());
                media.set_codec_rate(section, section.packet_rate());
            }
        }
    }

    /// Remembers the offer's lines, for matching the answer's.
    fn remember_lines(&mut self, numbers: &[u16], offered: &[Option<OfferedStream>]) {
        let mut onward = offered.iter().flatten().flat_map(|stream| &stream.onward);
        let is_for_browser = onward.any(|own| own.is_webrtc());
        let needs_mids = self.request.edits.generates_mid || is_for_browser;
        let (request, side) = (self.request, self.exchange.writer);
        let old = std::mem::take(&mut self.dialogue.details.lines);
        let lines = &mut self.dialogue.details.lines;
        for (section, &number) in self.sdp.media.iter().zip(numbers) {
            let protocol = section.media_line().map_or("RTP/AVP", |line| line.protocol.0);
            let earlier =
                old.iter().find(|line| line.number == number).map(|line| line.mid.clone());
            let generated = needs_mids.then(|| number.to_string().into());
            let mid = section.attribute("mid").map(word).or(earlier.filter(|mid| !mid.is_empty()));
            let wanted = request.edits.protocol.as_deref().unwrap_or(protocol);
            lines.push(StreamLine {
                number,
                kind: word(section.kind()),
                mid: mid.or(generated).unwrap_or_default(),
                protocol: word(protocol),
                has_other_profile: !wanted.eq_ignore_ascii_case(protocol),
                packet_rate: section.packet_rate(),
                hidden_from: is_removed(section.kind(), request).then_some(side.other()),
            });
        }
        for (position, mut line) in old.into_iter().enumerate() {
            // A browser has to get every line that it has had.
            if is_for_browser && line.hidden_from.is_none() && !numbers.contains(&line.number) {
                line.hidden_from = Some(side);
            }
            if line.hidden_from == Some(side) && lines.len() < 2 * super::MAX_LINES {
                lines.insert(position.min(lines.len()), line);
            } else if !numbers.contains(&line.number) && self.spec.media(line.number).is_some() {
                lines.push(line);
            }
        }
    }
}

/// The spec as it would be if an offer's changes to flowing media were accepted. It gives `None` if
/// those need nothing new.
pub(in crate::ng) fn spec_if_accepted(
    spec: &SessionSpec,
    exchange: &Exchange,
    request: &Request,
) -> Option<SessionSpec> {
    if exchange.is_answer || spec.media.iter().all(|media| media.phase != Phase::Committed) {
        return None;
    }
    let (sdp, mut answered) = (Description::parse(&request.sdp), spec.clone());
    for (section, stream) in sdp.media.iter().zip(&exchange.streams) {
        let Some(number) = stream.number.filter(|_| stream.is_relayed) else { continue };
        let (media, to_offerer) = (answered.media_mut(number), exchange.writer.outbound());
        let rate = sdp.generous_bandwidth(section).ok().and_then(|declared| declared.media);
        (media.kind, media.rates[to_offerer]) =
            (section.kind().into(), rate.or(media.rates[to_offerer]));
        media.set_codec_rate(section, section.packet_rate());
    }
    (answered != *spec).then_some(answered)
}

/// The spec without the unanswered offer that the party with this tag has made within the call.
///
/// Stock Kamailio sends `delete` when a re-INVITE is refused or challenged. That `delete` has the
/// offerer's tag, so one with the other party's tag is a BYE's. So is one that comes when the
/// offer's transaction must have ended. `now` is in milliseconds since 1970.
pub(in crate::ng) fn roll_back_offer(
    spec: &SessionSpec,
    tag: &str,
    now: u64,
    settings: &NgSettings,
) -> Option<SessionSpec> {
    let own = Dialogue::of(spec)
        .filter(|own| now / 1000 <= own.last_signalled.saturating_add(INVITE_TIME))?;
    let side = if tag.is_empty() { own.offerer } else { own.side_of(tag)? };
    let offer = own.details.parties[side].pending.filter(|offer| offer.is_change)?;
    let mut spec = spec.clone();
    let mut dialogue = take_dialogue(&mut spec);
    (dialogue.offers[side], dialogue.details.parties[side].pending) = (None, None);
    // Both parties may have offered at once (RFC 3261 section 14.2).
    match &mut dialogue.details.parties[side.other()].pending {
        Some(other) if offer.stage == Stage::Confirmed => other.stage = offer.stage,
        Some(_) => {}
        None => {
            dialogue.stage = offer.stage;
            spec.media.retain(|media| media.phase != Phase::Reserved);
        }
    }
    for line in &mut dialogue.details.lines {
        if let Some(media) = spec.media(line.number) {
            line.kind = media.kind.clone();
        }
    }
    Some(put_dialogue(spec, dialogue, settings))
}
