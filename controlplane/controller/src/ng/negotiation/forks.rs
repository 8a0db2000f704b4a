//! The parties that answer one offer (RFC 3261 section 13.2.2.4). They share the gateway's ports,
//! and the latest to speak has the media.

use super::super::request::Request;
use super::{Negotiation, put_dialogue, take_dialogue};
use crate::spec::{DialogueDetails, SIDES, SessionSpec, SignalledSource, Stage};
use crate::{NgSettings, Text};

/// Earlier answers that are remembered, and the most streams that such an answer may have.
const MAX_FORKS: usize = 3;
/// Blocks that are remembered for parties which have lost their place.
const MAX_BLOCKED_TAGS: usize = 8;

impl DialogueDetails {
    /// A block on one party goes with that party, and not with the side that it had.
    fn replace_party(&mut self, side: usize, earlier: &Text, next: &Text) {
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
    /// The party with this tag takes a side. `keeps_earlier`: the one that had it is a fork which
    /// may get it back.
    pub(super) fn assign_party(&mut self, side: usize, tag: &Text, keeps_earlier: bool) {
        let (dialogue, media) = (&mut self.dialogue, &self.spec.media);
        let earlier = std::mem::replace(&mut dialogue.tags[side], tag.clone());
        if earlier.is_empty() || earlier == tag {
            return;
        }
        dialogue.details.replace_party(side, &earlier, tag);
        dialogue.forks.retain(|(own, _)| own != tag);
        if side == 1 && keeps_earlier && media.len() <= MAX_FORKS {
            dialogue.forks.drain(..dialogue.forks.len().saturating_sub(MAX_FORKS - 1));
            dialogue.forks.push((earlier, media.clone()));
        }
        self.forget_endpoint(side);
    }
}

/// The terms without the fork that has this tag, if another has answered too.
pub(in super::super) fn drop_fork(
    spec: &SessionSpec,
    tag: &str,
    settings: &NgSettings,
) -> Option<SessionSpec> {
    spec.dialogue().filter(|own| !own.forks.is_empty() && own.side_of(tag) == Some(1))?;
    let mut spec = spec.clone();
    let mut dialogue = take_dialogue(&mut spec);
    dialogue.forks.retain(|(own, _)| own != tag);
    if let Some((earlier, all)) = dialogue.forks.pop_if(|_| dialogue.tags[1] == tag) {
        dialogue.details.replace_party(1, &dialogue.tags[1], &earlier);
        dialogue.tags[1] = earlier;
        for media in &mut spec.media {
            let Some(old) = all.iter().find(|old| old.number == media.number) else { continue };
            (media.phase, media.gates) = (old.phase, old.gates);
            (media.rates, media.codec_rate) = (old.rates, old.codec_rate);
            let end = &mut media.ends[1];
            let generation = end.signalled.generation.wrapping_add(1);
            end.signalled = SignalledSource { generation, ..SignalledSource::default() };
            end.update_from(&old.ends[1]);
            for side in SIDES {
                media.ends[side].multiplexes = old.ends[side].multiplexes;
            }
        }
    }
    Some(put_dialogue(spec, dialogue, settings))
}

/// The terms once a 2xx without SDP has ended the ringing, if the request tells of one. Its fork's
/// answer came earlier (RFC 3262 section 5).
pub(in super::super) fn confirm(
    spec: &SessionSpec,
    request: &Request,
    settings: &NgSettings,
) -> Option<SessionSpec> {
    let is_final = matches!(request.code, Some(200..300));
    let early = spec.dialogue().filter(|own| own.stage == Stage::Early && is_final)?;
    let winner =
        [&request.from_tag, &request.to_tag].into_iter().find(|tag| early.side_of(tag) == Some(1));
    let forks = early.forks.iter().map(|(tag, _)| tag).chain([&early.tags[1]]);
    let losers = forks.filter(|&tag| winner.is_some_and(|winner| tag != winner));
    let mut spec =
        losers.fold(spec.clone(), |spec, tag| drop_fork(&spec, tag, settings).unwrap_or(spec));
    let mut dialogue = take_dialogue(&mut spec);
    dialogue.stage = Stage::Confirmed;
    Some(put_dialogue(spec, dialogue, settings))
}
