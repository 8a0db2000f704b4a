//! Who hears whom in a context (clause 7.1.18). Without an entry, everyone hears everyone.

use tidegate_h248::ast::TopologyDirection::{self, *};

use super::TerminationNumber;

/// What one termination passes to another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Passes {
    /// What it receives from outside.
    pub(crate) received: bool,
    /// Version 3: what it sends outside.
    pub(crate) sent: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Link {
    pub(crate) ends: [TerminationNumber; 2],
    /// `None` for all streams.
    pub(crate) stream: Option<u16>,
    pub(crate) passes: Passes,
}

#[derive(Clone, Default)]
pub(crate) struct Topology {
    pub(crate) links: Vec<Link>,
}

fn meaning(direction: TopologyDirection) -> [Passes; 2] {
    let received = [matches!(direction, Bothway | Oneway | OnewayBoth), direction == Bothway];
    let sent = matches!(direction, OnewayExternal | OnewayBoth);
    [Passes { received: received[0], sent }, Passes { received: received[1], sent: false }]
}

impl Topology {
    /// Entries in one context. It is far more than three terminations and their streams need.
    pub(crate) const MAX_LINKS: usize = 512;

    pub(crate) fn len(&self) -> usize {
        self.links.len()
    }

    pub(crate) fn set(
        &mut self,
        [from, to]: [TerminationNumber; 2],
        direction: TopologyDirection,
        stream: Option<u16>,
    ) {
        for (ends, passes) in [[from, to], [to, from]].into_iter().zip(meaning(direction)) {
            self.links
                .retain(|link| link.ends != ends || (stream.is_some() && link.stream != stream));
            self.links.push(Link { ends, stream, passes });
        }
    }

    pub(crate) fn forget(&mut self, number: TerminationNumber) {
        self.links.retain(|link| !link.ends.contains(&number));
    }

    fn passes(&self, ends: [TerminationNumber; 2], stream: Option<u16>) -> Passes {
        let mut newest_first = self.links.iter().rev();
        let link = newest_first
            .find(|link| link.ends == ends && (link.stream.is_none() || link.stream == stream));
        link.map_or(meaning(Bothway)[0], |link| link.passes)
    }

    /// Whether `to` gets what `from` receives. `senders` are the others that send this stream.
    pub(super) fn flows(
        &self,
        [from, to]: [TerminationNumber; 2],
        stream: u16,
        mut senders: impl Iterator<Item = TerminationNumber>,
    ) -> bool {
        let passes = |ends| self.passes(ends, Some(stream));
        passes([from, to]).received
            || senders.any(|via| {
                via != from && via != to && passes([from, via]).received && passes([via, to]).sent
            })
    }

    /// The triples that describe a pair: one for all streams, and one for each exception.
    pub(crate) fn describe(
        &self,
        [a, b]: [TerminationNumber; 2],
    ) -> Vec<([TerminationNumber; 2], TopologyDirection, Option<u16>)> {
        let exceptions = self
            .links
            .iter()
            .filter(|link| link.ends == [a, b])
            .filter_map(|link| link.stream)
            .map(Some);
        let triple = |stream| {
            let mut candidates = [[a, b], [b, a]].into_iter().flat_map(|ends| {
                [Bothway, Isolate, Oneway, OnewayExternal, OnewayBoth]
                    .map(|one| (ends, one, stream))
            });
            candidates.find(|&([from, to], direction, _)| {
                [[from, to], [to, from]].map(|ends| self.passes(ends, stream)) == meaning(direction)
            })
        };
        [None].into_iter().chain(exceptions).filter_map(triple).collect()
    }
}
