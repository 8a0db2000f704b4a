//! Matches each `m=` line of an SDP to one of the session's streams. It changes nothing.
//!
//! RFC 3264 section 6 keeps the lines in place, but real phones leave out those that they do not
//! understand, or reorder them. So `a=mid` counts first, and then the position with the media type.
//! Next comes the media type, where a stream with the same transport and a common format is
//! preferred. The position alone counts last.

use tidegate_sdp::Section;

use super::Negotiation;
use crate::ng::dialogue::StreamLine;

fn has_kind(section: &Section<'_>, line: &StreamLine) -> bool {
    line.kind.eq_ignore_ascii_case(section.kind())
}

fn has_protocol(section: &Section<'_>, line: &StreamLine) -> bool {
    section.media_line().is_ok_and(|own| line.protocol.eq_ignore_ascii_case(own.protocol.0))
}

impl Negotiation<'_> {
    /// For each `m=` line of the SDP, the number of its stream if it has one.
    pub(super) fn find_streams(&self) -> Vec<Option<u16>> {
        let (sdp, writer) = (self.sdp, self.exchange.writer);
        let lines = self.dialogue.details.lines.iter();
        let lines = Vec::from_iter(lines.filter(|line| line.hidden_from != Some(writer)));
        let is_whole = sdp.media.len() >= lines.len();
        let mut numbers = vec![None; sdp.media.len()];
        let mut assign = |fits: &dyn Fn(&Section<'_>, &StreamLine, bool) -> bool| {
            for (position, section) in sdp.media.iter().enumerate() {
                if numbers[position].is_none() {
                    let mut free = (lines.iter().enumerate())
                        .filter(|(_, it)| !numbers.contains(&Some(it.number)));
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
        assign(&|section, line, _| {
            has_kind(section, line) && has_protocol(section, line) && self.has_format(section, line)
        });
        assign(&|section, line, _| has_kind(section, line) && self.has_format(section, line));
        assign(&|section, line, _| has_kind(section, line) && has_protocol(section, line));
        assign(&|section, line, _| has_kind(section, line));
        assign(&|_, _, is_in_place| is_in_place);
        numbers
    }

    /// Like [`Self::find_streams`], for an offer. A line that matches no stream gets a new number.
    pub(super) fn number_streams(&self) -> Vec<u16> {
        let lines = &self.dialogue.details.lines;
        let mut unused =
            (1..=u16::MAX).filter(|&number| lines.iter().all(|it| it.number != number));
        let found = self.find_streams().into_iter();
        found.map(|number| number.or_else(|| unused.next()).unwrap_or(u16::MAX)).collect()
    }

    /// Whether a section has a payload type that the line's stream has had.
    fn has_format(&self, section: &Section<'_>, line: &StreamLine) -> bool {
        let formats = self.spec.media(line.number).map_or(&[][..], |media| &media.formats);
        let own = section.media_line();
        own.is_ok_and(|own| own.payload_types().any(|format| formats.contains(&format)))
    }
}
