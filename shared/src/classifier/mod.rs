//! First-match classification over addresses, ports and protocol.
//!
//! Rules live in a decision tree for each address family. A branch cuts on a few bits of the key.
//! A rule that leaves those bits open is not copied into every child, which is what makes other
//! trees explode on wildcards: it goes to the branch's one `rest` child. So each rule is stored
//! once. A lookup follows the key's child and the rest, earliest rule first, and skips any subtree
//! that cannot beat the match in hand. A leaf compares its 16 rules at once.
//!
//! Trees are persistent. A clone is a snapshot, and an edit copies one path.

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod burst;
mod cut;
mod leaf;
mod tree;

use std::sync::Arc;

use tree::Tree;

use crate::{Conditions, FiveTuple};

/// Key bytes that are matched one by one: both addresses and the protocol.
const IPV4: usize = 4 + 4 + 1;
const IPV6: usize = 16 + 16 + 1;

/// The most packets that [`Classifier::classify_burst`] takes.
pub const BURST: usize = 64;

pub trait Classified {
    /// The lowest wins. No two rules of a classifier have the same.
    fn order(&self) -> u32;
    fn conditions(&self) -> &Conditions;
}

pub struct Classifier<T> {
    ipv4: Tree<T, IPV4>,
    ipv6: Tree<T, IPV6>,
}

impl<T> Default for Classifier<T> {
    fn default() -> Self {
        Self { ipv4: Tree::EMPTY, ipv6: Tree::EMPTY }
    }
}

impl<T> Clone for Classifier<T> {
    fn clone(&self) -> Self {
        Self { ipv4: self.ipv4.clone(), ipv6: self.ipv6.clone() }
    }
}

impl<T: Classified> Classifier<T> {
    pub fn insert(&mut self, rule: &Arc<T>) {
        if rule.conditions().covers(false) {
            self.ipv4.insert(rule);
        }
        if rule.conditions().covers(true) {
            self.ipv6.insert(rule);
        }
    }

    /// `rule` must be one that was inserted.
    pub fn remove(&mut self, rule: &T) {
        if rule.conditions().covers(false) {
            self.ipv4.remove(rule);
        }
        if rule.conditions().covers(true) {
            self.ipv6.remove(rule);
        }
    }

    pub fn is_empty(&self) -> bool {
        matches!((&self.ipv4, &self.ipv6), (Tree::Empty(_), Tree::Empty(_)))
    }

    #[inline]
    pub fn classify(&self, packet: &FiveTuple) -> Option<&T> {
        self.search(packet, &mut || ())
    }

    /// The same for up to [`BURST`] packets, each with its own classifier. With AVX2 it is faster
    /// than one at a time.
    pub fn classify_burst<'c>(
        classifiers: &[&'c Self],
        packets: &[FiveTuple],
        found: &mut [Option<&'c T>],
    ) {
        #[cfg(target_arch = "x86_64")]
        if burst::classify(classifiers, packets, found) {
            return;
        }
        for ((classifier, packet), found) in classifiers.iter().zip(packets).zip(found) {
            *found = classifier.classify(packet);
        }
    }

    /// How many nodes a lookup visits.
    pub fn effort(&self, packet: &FiveTuple) -> usize {
        let mut visits = 0;
        self.search(packet, &mut || visits += 1);
        visits
    }

    #[inline]
    fn search(&self, packet: &FiveTuple, visit: &mut impl FnMut()) -> Option<&T> {
        if packet.ipv6 {
            self.ipv6.classify(packet, visit)
        } else {
            self.ipv4.classify(packet, visit)
        }
    }

    /// Bytes in the trees, without the rules themselves.
    pub fn memory(&self) -> usize {
        self.ipv4.memory() + self.ipv6.memory()
    }
}
