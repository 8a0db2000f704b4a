//! Who hears whom in a context (clause 7.1.18). Without an entry, everyone hears everyone.
//!
//! A [`Topology`] knows terminations only by their numbers. Commands turn names into those.

use tidegate_h248::ast::TopologyDirection::{self, *};

use crate::ids::TerminationNumber;

/// What one termination passes to another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Passes {
    /// The packets that it receives from outside.
    pub(crate) received: bool,
    /// Version 3: the packets that it sends outside.
    pub(crate) sent: bool,
}

impl Passes {
    /// What a triple with this direction lets its first termination pass to its second.
    fn forward(direction: TopologyDirection) -> Self {
        Self {
            received: matches!(direction, Bothway | Oneway | OnewayBoth),
            sent: matches!(direction, OnewayExternal | OnewayBoth),
        }
    }

    /// What it lets the second pass to the first.
    fn backward(direction: TopologyDirection) -> Self {
        Self { received: direction == Bothway, sent: false }
    }
}

/// One direction of a triple.
#[derive(Clone, Copy)]
pub(crate) struct TopologyLink {
    pub(crate) from: TerminationNumber,
    pub(crate) to: TerminationNumber,
    /// `None` for all streams.
    pub(crate) stream: Option<u16>,
    pub(crate) passes: Passes,
}

/// A triple as an audit returns it.
#[derive(Debug, PartialEq)]
pub(crate) struct NumberedTriple {
    pub(crate) from: TerminationNumber,
    pub(crate) to: TerminationNumber,
    pub(crate) direction: TopologyDirection,
    pub(crate) stream: Option<u16>,
}

#[derive(Clone, Default)]
pub(crate) struct Topology {
    /// The oldest comes first.
    pub(crate) links: Vec<TopologyLink>,
}

impl Topology {
    /// Entries in one context. It is far more than three terminations and their streams need.
    pub(crate) const MAX_LINKS: usize = 512;

    pub(crate) fn len(&self) -> usize {
        self.links.len()
    }

    /// Applies a triple. One for all streams replaces those for single streams.
    pub(crate) fn set(
        &mut self,
        from: TerminationNumber,
        to: TerminationNumber,
        direction: TopologyDirection,
        stream: Option<u16>,
    ) {
        let forward = TopologyLink { from, to, stream, passes: Passes::forward(direction) };
        let backward =
            TopologyLink { from: to, to: from, stream, passes: Passes::backward(direction) };
        for new in [forward, backward] {
            self.links.retain(|link| {
                (link.from, link.to) != (new.from, new.to)
                    || (stream.is_some() && link.stream != stream)
            });
            self.links.push(new);
        }
    }

    pub(super) fn forget(&mut self, number: TerminationNumber) {
        self.links.retain(|link| link.from != number && link.to != number);
    }

    fn passes(
        &self,
        from: TerminationNumber,
        to: TerminationNumber,
        stream: Option<u16>,
    ) -> Passes {
        let link = self.links.iter().rev().find(|link| {
            (link.from, link.to) == (from, to) && (link.stream.is_none() || link.stream == stream)
        });
        link.map_or(Passes::forward(Bothway), |link| link.passes)
    }

    /// Whether `to` gets what `from` receives, directly or as a copy of what a third one sends.
    /// `senders` are the other terminations that send this stream.
    pub(super) fn flows(
        &self,
        from: TerminationNumber,
        to: TerminationNumber,
        stream: u16,
        mut senders: impl Iterator<Item = TerminationNumber>,
    ) -> bool {
        let passes = |from, to| self.passes(from, to, Some(stream));
        passes(from, to).received
            || senders.any(|via| {
                via != from && via != to && passes(from, via).received && passes(via, to).sent
            })
    }

    /// The triples that describe two terminations: one for all streams, and one for each exception.
    pub(crate) fn describe(
        &self,
        first: TerminationNumber,
        second: TerminationNumber,
    ) -> Vec<NumberedTriple> {
        let own = self.links.iter().filter(|link| (link.from, link.to) == (first, second));
        let exceptions = own.filter_map(|link| link.stream).map(Some);
        let triple = |stream| {
            let mut candidates =
                [(first, second), (second, first)].into_iter().flat_map(|(from, to)| {
                    [Bothway, Isolate, Oneway, OnewayExternal, OnewayBoth]
                        .map(|direction| NumberedTriple { from, to, direction, stream })
                });
            candidates.find(|&NumberedTriple { from, to, direction, .. }| {
                self.passes(from, to, stream) == Passes::forward(direction)
                    && self.passes(to, from, stream) == Passes::backward(direction)
            })
        };
        [None].into_iter().chain(exceptions).filter_map(triple).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_triple_for_one_stream_is_an_exception_until_one_for_all_replaces_it() {
        let mut topology = Topology::default();
        topology.set(2, 1, Oneway, Some(5));
        let flows = |topology: &Topology, stream| topology.flows(1, 2, stream, [].into_iter());
        assert_eq!([flows(&topology, 5), flows(&topology, 6)], [false, true]);
        let exception = NumberedTriple { from: 2, to: 1, direction: Oneway, stream: Some(5) };
        assert_eq!(topology.describe(1, 2)[1..], [exception]);

        topology.set(1, 2, Bothway, None);
        assert!(flows(&topology, 5));
    }

    #[test]
    fn a_listener_gets_what_another_termination_sends_outside() {
        let mut topology = Topology::default();
        topology.set(1, 3, Isolate, None);
        topology.set(2, 3, OnewayExternal, None);
        assert!(topology.flows(1, 3, 1, [2].into_iter()));
        assert!(!topology.flows(1, 3, 1, [].into_iter()));
        assert!(!topology.flows(2, 3, 1, [1].into_iter()));
    }
}
