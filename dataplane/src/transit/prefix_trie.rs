//! A map from address prefixes to values, with longest-prefix match.
//!
//! It is a tree bitmap (Eatherton, Varghese and Dittia, 2004): a node takes six bits of the address,
//! and has one bit for each prefix that ends in it and one for each child. An IPv4 lookup visits at
//! most six nodes, and four for a /24. The tree is persistent: a clone is a snapshot, and an edit
//! copies one path.

use std::net::IpAddr;
use std::sync::Arc;

const STRIDE: u8 = 6;

/// For each value of a node's six bits, the positions of the prefixes that match it.
const MATCHING: [u128; 1 << STRIDE] = {
    let mut masks = [0; 1 << STRIDE];
    let mut chunk = 0;
    while chunk < masks.len() {
        let mut length = 0;
        while length <= STRIDE {
            masks[chunk] |= 1 << position(chunk as u32, length);
            length += 1;
        }
        chunk += 1;
    }
    masks
};

/// The bit of the prefix that is the first `length` bits of `chunk`. Longer ones have higher bits.
const fn position(chunk: u32, length: u8) -> u32 {
    (1 << length) + (chunk >> (STRIDE - length))
}

/// The next six bits of a key.
fn chunk(key: u128) -> u32 {
    (key >> (128 - STRIDE)) as u32
}

/// How many bits of a bitmap are set below a position.
fn rank(bitmap: impl Into<u128>, position: u32) -> usize {
    (bitmap.into() & ((1 << position) - 1)).count_ones() as usize
}

/// The number of the address's tree, and its bits from the top of a word.
fn key(address: IpAddr) -> (usize, u128) {
    match address {
        IpAddr::V4(address) => (0, u128::from(address.to_bits()) << 96),
        IpAddr::V6(address) => (1, address.to_bits()),
    }
}

#[derive(Clone)]
pub(crate) struct PrefixTrie<T>([Node<T>; 2]);

#[derive(Clone)]
struct Node<T> {
    has_value: u128,
    has_child: u64,
    /// These two are in the order of their bits.
    values: Arc<[T]>,
    children: Arc<[Node<T>]>,
}

impl<T> Default for PrefixTrie<T> {
    fn default() -> Self {
        Self([Node::empty(), Node::empty()])
    }
}

impl<T: Clone> PrefixTrie<T> {
    #[inline]
    pub(crate) fn longest_match(&self, address: IpAddr) -> Option<&T> {
        let (tree, mut key) = key(address);
        let (mut node, mut best) = (&self.0[tree], None);
        loop {
            let chunk = chunk(key);
            if let Some(position) = (node.has_value & MATCHING[chunk as usize]).checked_ilog2() {
                best = Some((node, position));
            }
            let Some(child) = node.child(chunk) else {
                return best.and_then(|(node, position)| node.value(position));
            };
            (node, key) = (child, key << STRIDE);
        }
    }

    /// The value of exactly this prefix. Bits of the address beyond the length do not count.
    pub(crate) fn get(&self, (address, mut length): (IpAddr, u8)) -> Option<&T> {
        let (tree, mut key) = key(address);
        let mut node = &self.0[tree];
        while length > STRIDE {
            (node, key, length) = (node.child(chunk(key))?, key << STRIDE, length - STRIDE);
        }
        node.value(position(chunk(key), length))
    }

    /// Returns the value that it replaces.
    pub(crate) fn insert(&mut self, (address, length): (IpAddr, u8), value: T) -> Option<T> {
        let (tree, key) = key(address);
        self.0[tree].insert(key, length, value)
    }

    pub(crate) fn remove(&mut self, (address, length): (IpAddr, u8)) {
        let (tree, key) = key(address);
        self.0[tree].remove(key, length);
    }
}

impl<T> Node<T> {
    fn empty() -> Self {
        Self { has_value: 0, has_child: 0, values: Arc::default(), children: Arc::default() }
    }

    #[inline]
    fn value(&self, position: u32) -> Option<&T> {
        let index = (self.has_value >> position & 1 == 1).then(|| rank(self.has_value, position));
        self.values.get(index?)
    }

    #[inline]
    fn child(&self, chunk: u32) -> Option<&Self> {
        let index = (self.has_child >> chunk & 1 == 1).then(|| rank(self.has_child, chunk));
        self.children.get(index?)
    }
}

impl<T: Clone> Node<T> {
    fn insert(&mut self, key: u128, length: u8, value: T) -> Option<T> {
        let chunk = chunk(key);
        if length > STRIDE {
            let index = rank(self.has_child, chunk);
            if self.child(chunk).is_none() {
                self.children = with(&self.children, index, Self::empty());
                self.has_child |= 1 << chunk;
            }
            let child = &mut Arc::make_mut(&mut self.children)[index];
            return child.insert(key << STRIDE, length - STRIDE, value);
        }
        let position = position(chunk, length);
        let index = rank(self.has_value, position);
        if self.value(position).is_some() {
            return Some(std::mem::replace(&mut Arc::make_mut(&mut self.values)[index], value));
        }
        self.values = with(&self.values, index, value);
        self.has_value |= 1 << position;
        None
    }

    fn remove(&mut self, key: u128, length: u8) {
        let chunk = chunk(key);
        if length <= STRIDE {
            let position = position(chunk, length);
            if self.value(position).is_some() {
                self.values = without(&self.values, rank(self.has_value, position));
                self.has_value &= !(1 << position);
            }
        } else if self.child(chunk).is_some() {
            let index = rank(self.has_child, chunk);
            let child = &mut Arc::make_mut(&mut self.children)[index];
            child.remove(key << STRIDE, length - STRIDE);
            if (child.has_value, child.has_child) == (0, 0) {
                self.children = without(&self.children, index);
                self.has_child &= !(1 << chunk);
            }
        }
    }
}

fn with<T: Clone>(items: &[T], index: usize, item: T) -> Arc<[T]> {
    items[..index].iter().cloned().chain([item]).chain(items[index..].iter().cloned()).collect()
}

fn without<T: Clone>(items: &[T], index: usize) -> Arc<[T]> {
    items[..index].iter().chain(&items[index + 1..]).cloned().collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::net::{Ipv4Addr, Ipv6Addr};

    use super::*;

    #[test]
    fn it_matches_as_a_plain_search_does_and_a_snapshot_keeps_its_answers() {
        let mut state = 1u128;
        let mut random = move || {
            state = state.wrapping_mul(0x2360_ed05_1fc6_5da4_4385_df64_9fcc_f645).wrapping_add(1);
            state ^ state >> 64
        };
        for bits in [32, 128] {
            let address = |key: u128| match bits {
                32 => IpAddr::from(Ipv4Addr::from((key >> 96) as u32)),
                _ => Ipv6Addr::from(key).into(),
            };
            let first = |key: u128, length: u8| key & !u128::MAX.unbounded_shr(length.into());
            // These share leading bits, so that prefixes nest.
            let base = random();
            let keys: Vec<u128> = (0..bits).map(|shared| base ^ random() >> shared).collect();
            let (mut trie, mut model) = (PrefixTrie::default(), BTreeMap::new());
            let mut snapshots = Vec::new();
            for step in 0..4000 {
                let key = keys[random() as usize % keys.len()];
                let length = (random() % (bits + 1)) as u8;
                let (prefix, entry) = ((address(key), length), (length, first(key, length)));
                if random() % 2 == 0 {
                    assert_eq!(trie.insert(prefix, step), model.insert(entry, step));
                } else {
                    trie.remove(prefix);
                    model.remove(&entry);
                }
                assert_eq!(trie.get(prefix), model.get(&entry));
                if step % 100 == 0 {
                    snapshots.push((trie.clone(), model.clone()));
                }
            }
            for (trie, model) in &snapshots {
                for &key in &keys {
                    let mut lengths = (0..=bits as u8).rev();
                    let longest = lengths.find_map(|n| model.get(&(n, first(key, n))));
                    assert_eq!(trie.longest_match(address(key)), longest);
                }
            }
            for (length, key) in model.into_keys() {
                trie.remove((address(key), length));
            }
            assert!(trie.0.iter().all(|root| root.children.is_empty() && root.values.is_empty()));
        }
    }
}
