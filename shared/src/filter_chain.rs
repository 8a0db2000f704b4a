//! Filters, groups of them (H.248.76), and the order in which a packet meets them. The control
//! plane builds the chains and publishes the groups; workers evaluate them, and write only their
//! counts of dropped packets.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::rcu::{Guard, Slots, Writer};
use crate::{Classified, Classifier, Conditions, Direction, FiveTuple};

/// Dropped packets by direction: all of them, and those whose filter names a protocol.
#[derive(Debug, Default)]
pub struct Discards([[AtomicU64; 2]; 2]);

impl Discards {
    /// Goes on counting from an earlier reading.
    pub fn after(earlier: [[u64; 2]; 2]) -> Self {
        Self(earlier.map(|counts| counts.map(Into::into)))
    }

    fn count(&self, direction: Direction, by: Option<&Filter>) {
        let [all, by_protocol] = &self.0[direction as usize];
        all.fetch_add(1, Relaxed);
        if by.is_some_and(|filter| filter.conditions.protocols != Conditions::ANY.protocols) {
            by_protocol.fetch_add(1, Relaxed);
        }
    }

    pub fn read(&self) -> [[u64; 2]; 2] {
        self.0.each_ref().map(|counters| counters.each_ref().map(|counter| counter.load(Relaxed)))
    }
}

#[derive(Clone, Debug)]
pub struct Filter {
    pub order: u32,
    pub conditions: Conditions,
    pub permit: bool,
    /// In a group: what this filter has dropped, for all the group's users.
    pub discards: Option<Arc<Discards>>,
}

impl Classified for Filter {
    fn order(&self) -> u32 {
        self.order
    }

    fn conditions(&self) -> &Conditions {
        &self.conditions
    }
}

/// Where a group's classifiers are published. Its users point here, so one store reaches them all.
pub struct Group(Slots<[Classifier<Filter>; 2]>);

impl Group {
    pub fn new(writer: &Writer) -> Self {
        Self(writer.slots(1))
    }

    /// With `None` the group is deleted, and its users go on as if they did not name it.
    pub fn publish(&self, writer: &mut Writer, by_direction: Option<[Classifier<Filter>; 2]>) {
        writer.replace(&self.0, 0, by_direction);
    }
}

/// A classifier, and what it gave for the packet in hand when its burst was looked up.
pub type Lookup<'g> = (&'g Classifier<Filter>, Option<&'g Filter>);

/// All the filtering of one stream, interface or ROOT in one direction (H.248.76 clause 6.6.3).
#[derive(Clone)]
pub struct FilterChain {
    pub direction: Direction,
    /// The filters that are set directly, not through a group. They come first, and a PERMIT among
    /// them drops what nothing matches.
    pub own: Vec<Filter>,
    pub groups: Vec<Arc<Group>>,
    /// Drop what nothing matches, whatever the own filters are.
    pub default_deny: bool,
    pub discards: Arc<Discards>,
}

/// What a [`FilterChain`] would decide about one packet, and by which filter.
pub struct FilterTrace {
    /// The chain's counters. Their address tells the control plane whose chain it is.
    pub discards: Arc<Discards>,
    pub direction: Direction,
    /// The first filter that matches.
    pub filter: Option<Filter>,
    pub admits: bool,
}

impl FilterChain {
    /// The first classifier that a packet may meet here.
    #[inline]
    pub fn first_classifier<'g>(&'g self, guard: &'g Guard<'_>) -> Option<&'g Classifier<Filter>> {
        let groups = self.groups.iter().filter_map(|group| group.0.view(guard).get(0));
        groups
            .map(|by_direction| &by_direction[self.direction as usize])
            .find(|one| !one.is_empty())
    }

    /// Whether a packet passes. A drop is counted for this chain, and for the filter that caused
    /// it. `known` saves one lookup, if the packet's burst has been classified together.
    pub fn admits(&self, packet: &FiveTuple, known: Option<Lookup<'_>>, guard: &Guard<'_>) -> bool {
        let Err(blamed) = self.decide(packet, known, |group| group.0.view(guard).get(0)) else {
            return true;
        };
        self.discards.count(self.direction, blamed);
        if let Some(discards) = blamed.and_then(|filter| filter.discards.as_ref()) {
            discards.count(self.direction, blamed);
        }
        false
    }

    /// Whether a packet would pass, for the control thread. Nothing is counted.
    pub fn would_admit(&self, packet: &FiveTuple, writer: &Writer) -> bool {
        self.decide(packet, None, |group| writer.view(&group.0).get(0)).is_ok()
    }

    /// Says what would happen to a packet, and by which filter. Nothing is counted.
    pub fn explain(&self, packet: &FiveTuple, guard: &Guard<'_>) -> FilterTrace {
        let decision = self.decide(packet, None, |group| group.0.view(guard).get(0));
        let (Ok(filter) | Err(filter)) = decision;
        FilterTrace {
            discards: self.discards.clone(),
            direction: self.direction,
            filter: filter.filter(|filter| filter.conditions.matches(packet)).cloned(),
            admits: decision.is_ok(),
        }
    }

    /// The first match decides: `Ok` passes the packet and `Err` drops it. Either comes with the
    /// filter that is responsible, if there is one.
    #[inline]
    fn decide<'s>(
        &'s self,
        packet: &FiveTuple,
        known: Option<Lookup<'s>>,
        read: impl Fn(&'s Group) -> Option<&'s [Classifier<Filter>; 2]>,
    ) -> Result<Option<&'s Filter>, Option<&'s Filter>> {
        let mut is_filtered = !self.own.is_empty();
        let mut groups = self.groups.iter().filter_map(|group| read(group));
        let matched =
            self.own.iter().find(|filter| filter.conditions.matches(packet)).or_else(|| {
                groups.find_map(|by_direction| {
                    let classifier = &by_direction[self.direction as usize];
                    is_filtered |= !classifier.is_empty();
                    match known {
                        Some((asked, found)) if std::ptr::eq(asked, classifier) => found,
                        _ => classifier.classify(packet),
                    }
                })
            });
        match matched {
            Some(Filter { permit: true, .. }) => Ok(matched),
            Some(filter) => Err(Some(filter)),
            None => match self.own.iter().find(|filter| filter.permit) {
                None if !(self.default_deny && is_filtered) => Ok(None),
                permit => Err(permit),
            },
        }
    }
}
