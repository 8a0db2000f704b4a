//! Matches each `m=` line of an SDP to one of the session's streams. These functions keep no state.
//!
//! RFC 3264 section 6 keeps the lines in place, but real phones leave out those that they do not
//! understand, or reorder them. So `a=mid` counts first, then the position with the media type,
//! then the media type alone, and last the position alone.

use tidegate_sdp::{Description, Section};

use crate::ng::dialogue::StreamLine;
use crate::sides::Side;

/// For each `m=` line of an SDP that `writer` has written, the number of its stream if it has one.
pub(super) fn find(sdp: &Description<'_>, lines: &[StreamLine], writer: Side) -> Vec<Option<u16>> {
    let lines = Vec::from_iter(lines.iter().filter(|line| line.hidden_from != Some(writer)));
    let is_whole = sdp.media.len() >= lines.len();
    let has_kind =
        |section: &Section<'_>, line: &StreamLine| line.kind.eq_ignore_ascii_case(section.kind());
    let mut numbers = vec![None; sdp.media.len()];
    let mut assign = |fits: &dyn Fn(&Section<'_>, &StreamLine, bool) -> bool| {
        for (position, section) in sdp.media.iter().enumerate() {
            if numbers[position].is_none() {
                let mut free =
                    lines.iter().enumerate().filter(|(_, it)| !numbers.contains(&Some(it.number)));
                let found = free.find(|(own, line)| fits(section, line, *own == position));
                numbers[position] = found.map(|(_, line)| line.number);
            }
        }
    };
    assign(&|section, line, _| {
        !line.mid.is_empty()
            && section.attribute("mid") == Some(&line.mid)
            && has_kind(section, line)
    });
    assign(&|section, line, is_in_place| is_whole && is_in_place && has_kind(section, line));
    assign(&|section, line, _| has_kind(section, line));
    assign(&|_, _, is_in_place| is_in_place);
    numbers
}

/// Like [`find`], for an offer. A line that matches no stream gets the number of a new one.
pub(super) fn number(sdp: &Description<'_>, lines: &[StreamLine], writer: Side) -> Vec<u16> {
    let mut unused = (1..=u16::MAX).filter(|&number| lines.iter().all(|it| it.number != number));
    let found = find(sdp, lines, writer).into_iter();
    found.map(|number| number.or_else(|| unused.next()).unwrap_or(u16::MAX)).collect()
}
