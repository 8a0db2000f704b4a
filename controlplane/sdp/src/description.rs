//! A whole description, and what a stream takes from the session's lines where it has none of its own.

use crate::{Connection, Direction, Error, Line, Section};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Description<'a> {
    /// The lines before the first `m=`.
    pub session: Section<'a>,
    pub media: Vec<Section<'a>>,
}

impl<'a> Description<'a> {
    pub fn parse(text: &'a [u8]) -> Self {
        let mut description = Self::default();
        Line::split(text).for_each(|line| description.push(line));
        description
    }

    /// An H.248 descriptor may hold several descriptions, of which each but the first starts with
    /// `v=` (RFC 3525 clause 7.1.8).
    pub fn parse_alternatives(text: &'a [u8]) -> impl Iterator<Item = Self> {
        let mut lines = Line::split(text).peekable();
        std::iter::from_fn(move || {
            let mut description = Self::default();
            description.push(lines.next()?);
            while let Some(line) = lines.next_if(|line| !line.is('v')) {
                description.push(line);
            }
            Some(description)
        })
    }

    fn push(&mut self, line: Line<'a>) {
        if line.is('m') {
            self.media.push(Section::default());
        }
        self.media.last_mut().unwrap_or(&mut self.session).lines.push(line);
    }

    pub fn lines(&self) -> impl Iterator<Item = &Line<'a>> + Clone {
        self.session.lines.iter().chain(self.media.iter().flat_map(|section| &section.lines))
    }

    /// Each line ends in CRLF.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut text = Vec::with_capacity(self.lines().map(|line| line.bytes().len() + 2).sum());
        for line in self.lines() {
            text.extend_from_slice(line.bytes());
            text.extend_from_slice(b"\r\n");
        }
        text
    }

    /// The lines that apply to a stream, the one that counts first: its own before the session's,
    /// and a later line before an earlier one.
    pub fn lines_for<'s>(&'s self, media: &'s Section<'a>) -> impl Iterator<Item = &'s Line<'a>> {
        media.lines.iter().rev().chain(self.session.lines.iter().rev())
    }

    /// `None` if no `c=` line applies.
    pub fn connection<'s>(
        &'s self,
        media: &'s Section<'a>,
    ) -> Option<Result<Connection<'s>, Error>> {
        self.lines_for(media).find(|line| line.is('c')).map(Connection::parse)
    }

    /// What the direction attributes say.
    pub fn direction(&self, media: &Section<'a>) -> Direction {
        self.lines_for(media).find_map(Direction::parse).unwrap_or(Direction::SEND_RECEIVE)
    }
}
