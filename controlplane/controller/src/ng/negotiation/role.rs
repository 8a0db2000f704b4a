//! Works out who has written an SDP, and whether it is an offer or an answer. It only reads the
//! dialogue.
//!
//! Proxies go by the SIP method, and not by the state of the negotiation. They pass an offer in a
//! PRACK (RFC 3262 section 5) as `answer`. Kamailio then passes its answer as `offer`, and OpenSIPS
//! as `answer`. Some applications also give an answer's tags in the other order.

use std::net::SocketAddr;

use super::Negotiation;
use super::endpoint::first_media_address;
use crate::Text;
use crate::ng::dialogue::Stage;
use crate::ng::exchange::digest;
use crate::ng::request::Command;
use crate::sides::Side;
use crate::spec::MediaEnd;

/// Seconds within which a PRACK is answered: timer F of RFC 3261.
const PRACK_TIME: u64 = 32;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Offer,
    /// An `answer` for which there is no offer.
    ImpliedOffer,
    Answer,
    /// The answer of a fork that has lost, or a copy of one that later offers have overtaken.
    Outdated,
}

fn is_at(end: &MediaEnd, target: SocketAddr) -> bool {
    end.remote.is_some_and(|remote| {
        SocketAddr::new(end.signalled.sdp_address.unwrap_or(remote.ip()), remote.port()) == target
    })
}

impl<'a> Negotiation<'a> {
    /// The side that has written the SDP, and its tag.
    pub(super) fn writer(&self) -> (Side, &'a Text) {
        let (from_tag, to_tag) = (&self.request.from_tag, &self.request.to_tag);
        let [from, to] = [from_tag, to_tag].map(|tag| self.dialogue.side_of(tag));
        let offerer = self.dialogue.offerer;
        match (from, to) {
            _ if self.request.command == Command::Offer => (from.unwrap_or(Side::A), from_tag),
            (Some(from), Some(to)) if from != to && self.is_written_by(from) => (from, from_tag),
            (Some(from), _) => (from.other(), to_tag),
            (None, to) if to == Some(offerer) => (offerer.other(), from_tag),
            (None, _) => (offerer.other(), to_tag),
        }
    }

    /// Whether an answer is evidently by the side that its tags name as its recipient.
    fn is_written_by(&self, side: Side) -> bool {
        let has_offered = |side: Side| self.dialogue.details.parties[side].pending.is_some();
        let has_address = |side: Side| {
            let offered = self.dialogue.offers[side].iter().flatten().flatten();
            let flowing = self.spec.media.iter().map(|media| &media.ends[side]);
            let mut ends = flowing.chain(offered.map(|offered| &offered.end));
            first_media_address(self.sdp).is_some_and(|target| ends.any(|end| is_at(end, target)))
        };
        !has_offered(side)
            && !has_address(side.other())
            && (has_offered(side.other()) || has_address(side))
    }

    pub(super) fn role(&self, tag: &str) -> Role {
        let (dialogue, writer) = (&self.dialogue, self.exchange.writer);
        let (details, recipient) = (&dialogue.details, writer.other());
        let has_new_lines = || self.find_streams().contains(&None);
        if self.request.command == Command::Offer {
            let answers_prack = details.is_offer_implied
                && dialogue.offerer == recipient
                && dialogue.tags[writer] == tag
                && self.context.now / 1000 <= dialogue.last_signalled.saturating_add(PRACK_TIME)
                && !has_new_lines();
            return if answers_prack { Role::Answer } else { Role::Offer };
        }
        let has_offer = dialogue.offer_for(writer, tag).is_some();
        let is_awaited = has_offer && details.parties[recipient].pending.is_some();
        let is_overtaken = || {
            let own = digest(&self.request.sdp);
            let copies =
                || details.parties[writer].answers.iter().filter(|past| past.digest == own);
            copies().next().is_some()
                && (!has_offer || copies().all(|it| it.round != details.round))
        };
        if dialogue.tags[writer] != tag {
            if dialogue.stage == Stage::Confirmed && !self.request.is_provisional {
                return Role::Outdated;
            }
        } else if !is_awaited && is_overtaken() {
            return Role::Outdated;
        }
        if is_awaited || (has_offer && !has_new_lines()) {
            Role::Answer
        } else {
            Role::ImpliedOffer
        }
    }
}
