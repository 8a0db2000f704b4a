//! Adds a party's trickled candidates to a session's spec (RFC 8840).

use tidegate_sdp::Description;

use super::attributes::add_candidates;
use crate::ng::dialogue::Dialogue;
use crate::ng::request::Request;
use crate::spec::SessionSpec;

/// Whether a request's SDP is a fragment, which has candidates and no `v=` line.
pub(in crate::ng) fn is_fragment(request: &Request) -> bool {
    let has = |word: &[u8]| request.sdp.windows(word.len()).any(|part| part == word);
    request.transport.is_fragment
        || (!request.sdp.trim_ascii_start().starts_with(b"v=")
            && (has(b"a=candidate:") || has(b"a=end-of-candidates")))
}

/// Gives `None` if nothing changes. The gateway needs candidates only where it starts the checks.
pub(in crate::ng) fn add_trickled(spec: &SessionSpec, request: &Request) -> Option<SessionSpec> {
    let (dialogue, fragment) = (Dialogue::of(spec)?, Description::parse(&request.sdp));
    let (side, mut new) = (dialogue.side_of(&request.from_tag)?, spec.clone());
    for (position, section) in fragment.media.iter().enumerate().take(super::MAX_LINES) {
        let lines = &dialogue.details.lines;
        let by_mid = lines.iter().find(|line| section.attribute("mid") == Some(&line.mid));
        let Some(line) = by_mid.or(lines.get(position)) else { continue };
        let media = new.media.iter_mut().find(|media| media.number == line.number);
        let transport = media.and_then(|media| media.ends[side].transport.as_mut());
        let Some(peer) =
            transport.filter(|own| own.sends_checks()).and_then(|own| own.peer.as_mut())
        else {
            continue;
        };
        // Candidates from before an ICE restart have the old credentials.
        let named = fragment.section_with(section, "ice-ufrag").attribute("ice-ufrag");
        if named
            .is_none_or(|named| peer.ice.as_ref().is_some_and(|ice| ice.username_fragment == named))
        {
            add_candidates(peer, section);
        }
    }
    (new != *spec).then_some(new)
}
