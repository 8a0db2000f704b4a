//! What an answer commits.

use tidegate_sdp::Section;

use super::endpoint::Endpoint;
use super::offer::add_formats;
use super::{Negotiation, Stream, digest, streams};
use crate::Text;
use crate::spec::{MediaComponent, MediaEnd, OfferedStream, PastAnswer, Phase, SIDES};

/// Answers of one party that are remembered.
const MAX_ANSWERS: usize = 4;

impl MediaComponent {
    /// Opens the gates that both ends' SDP allows, and closes the others.
    pub(super) fn apply_directions(&mut self) {
        for side in SIDES {
            let was_held = self.phase == Phase::Committed && !self.gates[side];
            self.gates[side] =
                self.ends[side].signalled.sends && self.ends[1 - side].signalled.receives;
            // A NAT forgets an end that does not send.
            if was_held && self.gates[side] {
                self.ends[side].relatch_count = self.ends[side].relatch_count.saturating_add(1);
            }
        }
    }
}

impl<'a> Negotiation<'a> {
    pub(super) fn answer(&mut self, tag: &Text) -> Result<(), String> {
        let (sdp, far) = (self.sdp, self.exchange.writer);
        let near = 1 - far;
        let offer = self.dialogue.offers[near].clone().unwrap_or_default();
        let offered = |number: u16| offer.get(usize::from(number).checked_sub(1)?)?.as_ref();
        let pending = self.dialogue.details.parties[near].pending.take();
        // After a transfer, the earlier party is no fork to go back to.
        self.assign_party(far, tag, !pending.is_some_and(|offer| offer.is_for_new_party));
        if usize::from(self.dialogue.offerer) == near {
            (self.dialogue.offers[far], self.dialogue.details.parties[far].pending) = (None, None);
        }
        self.spec.media.retain(|media| offered(media.number).is_some());

        let mut failures = Vec::new();
        let numbers = streams::find(sdp, &self.dialogue.details.lines, far);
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
            self.exchange.streams.push(Stream { number, is_relayed: outcome == Ok(true) });
            failures.extend(outcome.err().map(|why| (position, why)));
        }
        self.check_unserved(failures)?;
        let accepted = self.exchange.streams.iter().filter(|stream| stream.is_relayed);
        for media in &mut self.spec.media {
            // Its ports stay, because another fork may accept it.
            if accepted.clone().all(|stream| stream.number != Some(media.number)) {
                media.phase = Phase::Authorised;
            }
        }

        let details = &mut self.dialogue.details;
        let answer = PastAnswer { round: details.round, digest: digest(&self.request.sdp) };
        let answers = &mut details.parties[far].answers;
        answers.retain(|past| past.digest != answer.digest);
        answers.drain(..answers.len().saturating_sub(MAX_ANSWERS - 1));
        answers.push(answer);
        (details.has_been_answered, details.is_offer_implied) = (true, false);
        self.exchange.is_answer = true;
        Ok(())
    }

    fn commit(
        &mut self,
        section: &Section<'_>,
        number: u16,
        offered: &OfferedStream,
        endpoint: Endpoint<'_>,
    ) -> Result<(), String> {
        let (request, far) = (self.request, self.exchange.writer);
        let near = 1 - far;
        let line = self.dialogue.details.lines.iter().find(|line| line.number == number);
        let packet_rate = section.packet_rate().max(line.map_or(0, |line| line.packet_rate));
        let media = self.spec.media_mut(number);
        let is_ipv6 = media.ends[far].is_ipv6;
        if endpoint.end.is_ipv6 != is_ipv6 && endpoint.end.remote.is_some() {
            return Err("the answer is not in the address family that was offered; set address-family in the offer".into());
        } else if request.wants_ipv6.is_some_and(|wanted| wanted != offered.end.is_ipv6) {
            return Err("address-family in an answer must be that of the offer".into());
        }
        add_formats(media, &endpoint);
        let Endpoint { line, end, rate } = endpoint;
        let multiplexes = end.multiplexes;
        media.ends[near].update_from(&offered.end);
        // An offer that an older controller has stored has its direction only here.
        let signalled = &mut media.ends[near].signalled;
        (signalled.sends, signalled.receives) = (offered.sends, offered.receives);
        media.ends[far].update_from(&MediaEnd { is_ipv6, ..end });
        media.apply_directions();
        (media.phase, media.kind, media.protocol) =
            (Phase::Committed, line.kind.into(), line.protocol.0.into());
        media.ends[far].multiplexes = offered.passes_multiplexing && multiplexes;
        let accepts = request.accepts_multiplexing.or(offered.accepts_multiplexing);
        media.ends[near].multiplexes = offered.end.multiplexes && accepts.unwrap_or(multiplexes);
        (media.rates[near], media.rates[far]) = (rate.or(offered.rate), offered.rate.or(rate));
        media.codec_rate = section.codec_rate(packet_rate);
        Ok(())
    }

    /// An outdated answer changes no media. It still shows the gateway, and not its writer.
    pub(super) fn pass_outdated_answer(&mut self) {
        let numbers = streams::find(self.sdp, &self.dialogue.details.lines, self.exchange.writer);
        for (section, number) in self.sdp.media.iter().zip(numbers) {
            let is_relayed = matches!(self.endpoint(section), Ok(Some(_)))
                && number.is_some_and(|number| self.spec.media(number).is_some());
            self.exchange.streams.push(Stream { number, is_relayed });
        }
        self.exchange.is_answer = true;
    }
}
