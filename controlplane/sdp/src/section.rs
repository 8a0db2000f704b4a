//! The session's lines, or those of one stream, and the edits that can be made to them.

use std::fmt::Display;

use crate::{Direction, Error, Line, MediaLine, Problem};

/// The order of the line types (RFC 8866 section 5). A media section starts with `m=`.
const ORDER: &str = "vosmiuepcbtrzka";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Section<'a> {
    pub lines: Vec<Line<'a>>,
}

impl<'a> Section<'a> {
    /// A stream that is refused (RFC 3264 section 6). Its format is ignored, but there must be one.
    pub fn refused(kind: &str, protocol: &str, format: &str) -> Self {
        Self { lines: vec![Line::new('m', format_args!("{kind} 0 {protocol} {format}"))] }
    }

    /// The first line of this type.
    pub fn line(&self, kind: char) -> Option<&Line<'a>> {
        self.lines.iter().find(|line| line.is(kind))
    }

    pub fn media_line(&self) -> Result<MediaLine<'_>, Error> {
        match self.line('m') {
            Some(line) => MediaLine::parse(line),
            None => Err(Error { excerpt: String::new(), problem: Problem::MediaFields }),
        }
    }

    /// The media type, even of an `m=` line that cannot be read to its end.
    pub fn kind(&self) -> &str {
        self.line('m').and_then(|line| line.words().next()).unwrap_or_default()
    }

    /// The values of the attributes with this name.
    pub fn attributes(&self, name: &str) -> impl Iterator<Item = &str> {
        self.lines.iter().filter_map(move |line| line.attribute(name))
    }

    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.lines.iter().find_map(|line| line.attribute(name))
    }

    /// Whether it asks for RTCP on the RTP port (RFC 5761, RFC 8858).
    pub fn multiplexes(&self) -> bool {
        self.attribute("rtcp-mux").or_else(|| self.attribute("rtcp-mux-only")).is_some()
    }

    /// Leaves one line of this type, with this value, where the type belongs.
    pub fn set(&mut self, kind: char, value: impl Display) {
        let rank = |kind: char| ORDER.find(kind);
        let own = self.lines.iter().position(|line| line.is(kind));
        let later = || self.lines.iter().position(|line| line.kind().and_then(rank) > rank(kind));
        let at = own.or_else(later).unwrap_or(self.lines.len());
        self.lines.retain(|line| !line.is(kind));
        self.lines.insert(at, Line::new(kind, value));
    }

    /// `attribute` is what follows `a=`.
    pub fn add_attribute(&mut self, attribute: impl Display) {
        self.lines.push(Line::new('a', attribute));
    }

    /// Removes the attributes whose names `is_removed` picks. It is given them in lower case.
    pub fn remove_attributes(&mut self, is_removed: impl Fn(&str) -> bool) {
        self.lines.retain(|line| match line.attribute_name() {
            Some(name) if name.bytes().any(|byte| byte.is_ascii_uppercase()) => {
                !is_removed(&name.to_ascii_lowercase())
            }
            Some(name) => !is_removed(name),
            None => true,
        });
    }

    pub fn set_direction(&mut self, direction: Direction) {
        self.lines.retain(|line| Direction::parse(line).is_none());
        self.add_attribute(direction.attribute());
    }

    /// It takes the place of a count of ports too.
    pub fn set_port(&mut self, port: u16) {
        self.set_media_field(1, &port.to_string());
    }

    pub fn set_protocol(&mut self, protocol: &str) {
        self.set_media_field(2, protocol);
    }

    fn set_media_field(&mut self, nth: usize, value: &str) {
        let Some(line) = self.lines.first_mut().filter(|line| line.is('m')) else { return };
        let mut words: Vec<&str> = line.words().collect();
        words.resize(words.len().max(nth + 1), "-");
        words[nth] = value;
        *line = Line::new('m', words.join(" "));
    }

    /// Leaves these payload types, in this order, and removes the attributes of all others.
    pub fn set_payload_types(&mut self, kept: &[u8]) {
        let Some(line) = self.lines.first_mut().filter(|line| line.is('m')) else { return };
        let words = line.words().take(3).map(String::from).chain(kept.iter().map(u8::to_string));
        *line = Line::new('m', words.collect::<Vec<_>>().join(" "));
        self.lines.retain(|line| {
            let value = ["rtpmap", "fmtp", "rtcp-fb", "imageattr"]
                .into_iter()
                .find_map(|name| line.attribute(name));
            let number = value.and_then(|value| value.split_whitespace().next()?.parse().ok());
            number.is_none_or(|number| kept.contains(&number))
        });
    }
}
