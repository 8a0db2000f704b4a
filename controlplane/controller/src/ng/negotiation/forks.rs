//! Keeps track of the parties that answer one offer (RFC 3261 section 13.2.2.4). They share the
//! gateway's ports on side B, and the latest to answer has the media. If that one fails, the one
//! before it gets the media back.

use super::{Negotiation, put_dialogue, take_dialogue};
use crate::ng::dialogue::{Dialogue, DialogueDetails, FirstOffer, Fork, Stage};
use crate::ng::request::{Command, Request};
use crate::sides::Side;
use crate::spec::{SessionSpec, SignalledSource};
use crate::{NgSettings, Text};

/// How many earlier answers are remembered, and the most streams that such an answer may have. Both
/// bound the record's size.
const MAX_FORKS: usize = 3;
/// How many blocks are remembered for parties that have lost their place.
const MAX_BLOCKED_TAGS: usize = 8;

impl DialogueDetails {
    /// A block on one party goes with that party, and not with the side that it had.
    fn replace_party(&mut self, side: Side, earlier: &Text, next: &Text) {
        let party = &mut self.parties[side];
        let was_blocked =
            std::mem::replace(&mut party.is_blocked, self.blocked_tags.contains(next));
        party.answers.clear();
        self.blocked_tags.retain(|tag| tag != next);
        if was_blocked {
            self.blocked_tags.drain(..self.blocked_tags.len().saturating_sub(MAX_BLOCKED_TAGS - 1));
            self.blocked_tags.push(earlier.clone());
        }
    }
}

impl Negotiation<'_> {
    /// Keeps the INVITE's offer for the other forks, before an offer by the party with this tag
    /// takes its place.
    pub(super) fn keep_first_offer(&mut self, tag: &Text) {
        let dialogue = &mut self.dialogue;
        let fork = match (self.exchange.writer, self.request.command) {
            (Side::B, _) => tag,
            (Side::A, Command::Offer) => &self.request.to_tag,
            // An offer in a PRACK comes as an `answer`, and its tags may be in either order.
            (Side::A, _) if self.request.to_tag == tag => &self.request.from_tag,
            (Side::A, _) => &self.request.to_tag,
        };
        let details = &mut dialogue.details;
        if fork.is_empty() || dialogue.stage == Stage::Confirmed || !details.has_been_answered {
            details.first_offer = None;
            return;
        }
        if details.first_offer.is_none() {
            let streams = dialogue.offers[Side::A].clone().filter(|all| all.len() <= MAX_FORKS);
            details.first_offer =
                streams.map(|streams| FirstOffer { streams, superseded_for: Vec::new() });
        }
        if let Some(FirstOffer { superseded_for: tags, .. }) = &mut details.first_offer {
            tags.retain(|other| other != fork);
            tags.drain(..tags.len().saturating_sub(MAX_FORKS));
            tags.push(fork.clone());
        }
    }

    /// Gives a side to the party with this tag. With `keeps_earlier`, the party that had the side
    /// is remembered as a fork, which may get it back.
    pub(super) fn assign_party(&mut self, side: Side, tag: &Text, keeps_earlier: bool) {
        let (dialogue, media) = (&mut self.dialogue, &self.spec.media);
        let earlier = std::mem::replace(&mut dialogue.tags[side], tag.clone());
        if earlier.is_empty() || earlier == tag {
            return;
        }
        dialogue.details.replace_party(side, &earlier, tag);
        dialogue.forks.retain(|fork| fork.tag != tag);
        if side == Side::B && keeps_earlier && media.len() <= MAX_FORKS {
            dialogue.forks.drain(..dialogue.forks.len().saturating_sub(MAX_FORKS - 1));
            dialogue.forks.push(Fork { tag: earlier, media: media.clone() });
        }
        self.forget_endpoint(side);
    }
}

/// The spec without the fork that has this tag, if another fork has answered too.
pub(in crate::ng) fn drop_fork(
    spec: &SessionSpec,
    tag: &str,
    settings: &NgSettings,
) -> Option<SessionSpec> {
    Dialogue::of(spec).filter(|own| !own.forks.is_empty() && own.side_of(tag) == Some(Side::B))?;
    let mut spec = spec.clone();
    let mut dialogue = take_dialogue(&mut spec);
    dialogue.forks.retain(|fork| fork.tag != tag);
    if let Some(Fork { tag: earlier, media: all }) =
        dialogue.forks.pop_if(|_| dialogue.tags[Side::B] == tag)
    {
        dialogue.details.replace_party(Side::B, &dialogue.tags[Side::B], &earlier);
        dialogue.tags[Side::B] = earlier;
        for media in &mut spec.media {
            let Some(old) = all.iter().find(|old| old.number == media.number) else { continue };
            (media.phase, media.gates) = (old.phase, old.gates);
            (media.rates, media.codec_rate) = (old.rates, old.codec_rate);
            let end = &mut media.ends[Side::B];
            let generation = end.signalled.generation.wrapping_add(1);
            end.signalled = SignalledSource { generation, ..SignalledSource::default() };
            end.update_from(&old.ends[Side::B]);
            // The caller may have offered the failed fork another port or direction.
            media.ends[Side::A].update_from(&old.ends[Side::A]);
            for side in Side::BOTH {
                media.ends[side].multiplexes = old.ends[side].multiplexes;
                media.ends[side].set_transport(old.ends[side].transport.clone());
            }
        }
    }
    Some(put_dialogue(spec, dialogue, settings))
}

/// The spec once a 2xx without SDP has ended the ringing, if the request tells of one. The answer
/// of the fork that has won came earlier (RFC 3262 section 5).
pub(in crate::ng) fn confirm(
    spec: &SessionSpec,
    request: &Request,
    settings: &NgSettings,
) -> Option<SessionSpec> {
    let is_final = matches!(request.code, Some(200..300));
    let early = Dialogue::of(spec).filter(|own| own.stage == Stage::Early && is_final)?;
    let winner = [&request.from_tag, &request.to_tag]
        .into_iter()
        .find(|tag| early.side_of(tag) == Some(Side::B));
    let forks = early.forks.iter().map(|fork| &fork.tag).chain([&early.tags[Side::B]]);
    let losers = forks.filter(|&tag| winner.is_some_and(|winner| tag != winner));
    let mut spec =
        losers.fold(spec.clone(), |spec, tag| drop_fork(&spec, tag, settings).unwrap_or(spec));
    let mut dialogue = take_dialogue(&mut spec);
    (dialogue.stage, dialogue.details.first_offer) = (Stage::Confirmed, None);
    Some(put_dialogue(spec, dialogue, settings))
}
