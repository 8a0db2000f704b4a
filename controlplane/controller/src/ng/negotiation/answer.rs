//! Applies an answer to a session's spec: it commits the streams that the answer accepts, and opens
//! the gates that both parties' SDP allows. Only with the answer does media that is flowing take
//! the offer's values.

use tidegate_sdp::Section;

use super::endpoint::Endpoint;
use super::offer::add_formats;
use super::{Negotiation, UnservedLine};
use crate::Text;
use crate::ng::dialogue::{OfferedStream, PastAnswer, Stage};
use crate::ng::exchange::{LineOutcome, digest};
use crate::sides::Side;
use crate::spec::{MediaComponent, MediaEnd, Phase};

/// How many of one party's answers are remembered.
const MAX_ANSWERS: usize = 4;

impl MediaComponent {
    /// Opens the gates that both ends' SDP allows, and closes the others.
    pub(super) fn apply_directions(&mut self) {
        for side in Side::BOTH {
            let gate = &mut self.gates[side.inbound()];
            let was_held = self.phase == Phase::Committed && !*gate;
            *gate = self.ends[side].signalled.sends && self.ends[side.other()].signalled.receives;
            // A NAT forgets a party that does not send, so after a hold the party may have another
            // port.
            if was_held && *gate {
                self.ends[side].relatch_count = self.ends[side].relatch_count.saturating_add(1);
            }
        }
    }
}

/// Refuses an answer whose codecs all have static payload types that the call has never been offered.
/// A dynamic type may be another number for an offered codec (RFC 3264 section 6.1).
fn check_codecs(section: &Section<'_>, media: &MediaComponent) -> Result<(), String> {
    let codecs = section.codecs();
    let mut types = codecs
        .iter()
        .filter(|codec| !codec.is_auxiliary())
        .map(|codec| codec.payload_type)
        .peekable();
    let is_known = types.peek().is_some() && !media.formats.is_empty();
    match is_known && types.all(|number| number < 35 && !media.formats.contains(&number)) {
        true => {
            Err("the answer has no codec of the offer, and the gateway does not transcode".into())
        }
        false => Ok(()),
    }
}

impl<'a> Negotiation<'a> {
    pub(super) fn answer(&mut self, tag: &Text) -> Result<(), String> {
        let (sdp, answerer) = (self.sdp, self.exchange.writer);
        let offerer = answerer.other();
        let numbers = self.find_streams();
        let mut offer = self.dialogue.offer_for(answerer, tag).unwrap_or_default().to_vec();
        self.keep_streams_if_change_is_refused(&mut offer, &numbers);
        let offered = |number: u16| offer.get(usize::from(number).checked_sub(1)?)?.as_ref();
        let pending = self.dialogue.details.parties[offerer].pending.take();
        // After a transfer, the earlier party is no fork to go back to.
        self.assign_party(answerer, tag, !pending.is_some_and(|offer| offer.is_for_new_party));
        let is_for_first_offer =
            answerer == Side::B && self.dialogue.first_offer_for(tag).is_some();
        if self.dialogue.offerer == offerer || is_for_first_offer {
            (self.dialogue.offers[answerer], self.dialogue.details.parties[answerer].pending) =
                (None, None);
        }
        // While the call rings, another fork may yet accept a stream that this offer has removed.
        if self.dialogue.stage != Stage::Early || self.dialogue.details.first_offer.is_none() {
            self.spec.media.retain(|media| offered(media.number).is_some());
        }

        let carriers = [offerer, answerer].map(|side| self.carrier(side));
        let mut failures = Vec::new();
        for (position, (section, number)) in sdp.media.iter().zip(numbers).enumerate() {
            let own = number.filter(|&number| self.spec.media(number).is_some());
            let outcome = self.endpoint(section).and_then(|endpoint| match (endpoint, own) {
                (None, _) => Ok(false),
                (Some(endpoint), Some(number)) if let Some(offered) = offered(number) => {
                    let endpoint = self.locate_hold(number, endpoint);
                    self.commit(section, number, offered, endpoint).map(|()| true)
                }
                (Some(_), _) => Err("the answer accepts a stream that was not offered".into()),
            });
            self.exchange.streams.push(LineOutcome { number, is_relayed: outcome == Ok(true) });
            failures.extend(outcome.err().map(|reason| UnservedLine { position, reason }));
        }
        self.check_unserved(failures)?;
        self.answer_bundles(&offer, carriers);
        let accepted = self.exchange.streams.iter().filter(|stream| stream.is_relayed);
        for media in &mut self.spec.media {
            // A stream that the answer refuses keeps its ports, because another fork may accept it.
            if accepted.clone().all(|stream| stream.number != Some(media.number)) {
                media.phase = Phase::Authorised;
            }
        }

        let details = &mut self.dialogue.details;
        let answer = PastAnswer { round: details.round, digest: digest(&self.request.sdp) };
        let answers = &mut details.parties[answerer].answers;
        answers.retain(|past| past.digest != answer.digest);
        answers.drain(..answers.len().saturating_sub(MAX_ANSWERS - 1));
        answers.push(answer);
        (details.has_been_answered, details.is_offer_implied) = (true, false);
        self.exchange.is_answer = true;
        Ok(())
    }

    /// A phone that refuses a change to T.38 may answer with the audio that the offer has removed,
    /// and port 0 for the image. RFC 3264 forbids that, but both phones then go on as before. So if
    /// the answer accepts nothing that was offered, the flowing streams that it names count as offered.
    fn keep_streams_if_change_is_refused(
        &self,
        offer: &mut [Option<OfferedStream>],
        numbers: &[Option<u16>],
    ) {
        let answerer = self.exchange.writer;
        let lines = self.sdp.media.iter().zip(numbers);
        let live = lines.filter(|(section, _)| matches!(self.endpoint(section), Ok(Some(_))));
        let live = Vec::from_iter(live.filter_map(|(_, number)| *number));
        let position = |number: u16| usize::from(number).wrapping_sub(1);
        if live.iter().any(|&number| matches!(offer.get(position(number)), Some(Some(_)))) {
            return;
        }
        for number in live {
            let flowing = self.spec.media(number).filter(|media| media.phase == Phase::Committed);
            if let (Some(media), Some(place)) = (flowing, offer.get_mut(position(number))) {
                let end = &media.ends[answerer.other()];
                *place = Some(OfferedStream {
                    end: end.clone(),
                    sends: end.signalled.sends,
                    receives: end.signalled.receives,
                    rate: media.rates[answerer.inbound()],
                    passes_multiplexing: media.ends[answerer].multiplexes,
                    accepts_multiplexing: Some(end.multiplexes),
                    onward: media.ends[answerer].transport.clone(),
                });
            }
        }
    }

    fn commit(
        &mut self,
        section: &Section<'_>,
        number: u16,
        offered: &OfferedStream,
        mut endpoint: Endpoint<'_>,
    ) -> Result<(), String> {
        let (request, answerer) = (self.request, self.exchange.writer);
        let offerer = answerer.other();
        let line = self.dialogue.details.lines.iter().find(|line| line.number == number);
        let packet_rate = section.packet_rate().max(line.map_or(0, |line| line.packet_rate));
        let transports =
            self.answer_transports(section, endpoint.line.protocol, number, offered)?;
        let media = self.spec.media_mut(number);
        let is_ipv6 = media.ends[answerer].is_ipv6;
        // ICE finds a party whose default candidate is of the other family.
        if endpoint.end.is_ipv6 != is_ipv6
            && transports.answerer.as_ref().is_some_and(|own| own.own.ice.is_some())
        {
            (endpoint.end.remote, endpoint.end.remote_rtcp) = (None, None);
        }
        check_codecs(section, media)?;
        if endpoint.end.is_ipv6 != is_ipv6 && endpoint.end.remote.is_some() {
            return Err("the answer is not in the address family that was offered; set address-family in the offer".into());
        } else if request.wants_ipv6.is_some_and(|wanted| wanted != offered.end.is_ipv6) {
            return Err("address-family in an answer must be that of the offer".into());
        }
        add_formats(media, &endpoint);
        let Endpoint { line, end, rate } = endpoint;
        let multiplexes = end.multiplexes;
        media.ends[offerer].update_from(&offered.end);
        // An offer that an older controller has stored has its direction only here.
        let signalled = &mut media.ends[offerer].signalled;
        (signalled.sends, signalled.receives) = (offered.sends, offered.receives);
        media.ends[answerer].update_from(&MediaEnd { is_ipv6, ..end });
        let is_browser = transports.offerer.as_ref().is_some_and(|own| own.is_webrtc());
        media.ends[offerer].set_transport(transports.offerer);
        media.ends[answerer].set_transport(transports.answerer);
        media.apply_directions();
        (media.phase, media.kind, media.protocol) =
            (Phase::Committed, line.kind.into(), line.protocol.0.into());
        media.ends[answerer].multiplexes = offered.passes_multiplexing && multiplexes;
        let accepts = request.accepts_multiplexing.or(offered.accepts_multiplexing);
        media.ends[offerer].multiplexes =
            offered.end.multiplexes && accepts.unwrap_or(multiplexes || is_browser);
        // An SDP's bandwidth is what its writer wants to receive.
        (media.rates[offerer.inbound()], media.rates[answerer.inbound()]) =
            (rate.or(offered.rate), offered.rate.or(rate));
        media.set_codec_rate(section, packet_rate);
        Ok(())
    }

    /// An outdated answer changes no media. Its SDP is still rewritten, so that it shows the
    /// gateway and not its writer.
    pub(super) fn pass_outdated_answer(&mut self) {
        let numbers = self.find_streams();
        for (section, number) in self.sdp.media.iter().zip(numbers) {
            let is_relayed = matches!(self.endpoint(section), Ok(Some(_)))
                && number.is_some_and(|number| self.spec.media(number).is_some());
            self.exchange.streams.push(LineOutcome { number, is_relayed });
        }
        self.exchange.is_answer = true;
    }
}
