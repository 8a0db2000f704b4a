//! Up to 1,024 rules, matched by bit vectors (Lakshman and Stiliadis, 1998). Each byte of the key
//! picks a row with one bit for each rule that allows it. The first bit that is in all the rows
//! is the match. The loads do not depend on each other, and no branch depends on them.

use std::array::from_fn;
use std::hint::select_unpredictable;
use std::sync::Arc;

use super::Classified;
use super::key::Key;
use super::row::{self, Row};
use super::tree::Best;

pub(super) const CAPACITY: usize = row::BITS;

pub(super) struct Entry<T, const N: usize> {
    pub(super) order: u32,
    pub(super) corners: [Key<N>; 2],
    rule: Arc<T>,
}

impl<T, const N: usize> Clone for Entry<T, N> {
    fn clone(&self) -> Self {
        Self { rule: self.rule.clone(), ..*self }
    }
}

impl<T: Classified, const N: usize> Entry<T, N> {
    pub(super) fn new(rule: &Arc<T>) -> Self {
        Self { order: rule.order(), corners: Key::corners(rule.conditions()), rule: rule.clone() }
    }

    /// The values that one byte of a matching key can have.
    #[inline(always)]
    fn range(&self, byte: usize) -> [usize; 2] {
        let ends = |byte| self.corners.each_ref().map(|corner| usize::from(corner.byte(byte)));
        // A port's second byte takes every value if its first takes several.
        let is_open = (byte == N + 1 || byte == N + 3) && ends(byte - 1)[0] != ends(byte - 1)[1];
        if is_open { [0, 255] } else { ends(byte) }
    }
}

/// For one byte of the key, the row of each value. Neighbours that no rule tells apart share one.
type Column = [u16; 256];

pub(super) struct Leaf<T, const N: usize> {
    rows: Box<[Row]>,
    /// In order, and never empty.
    pub(super) entries: Vec<Entry<T, N>>,
    bytes: [Column; N],
    ports: [Column; 4],
}

impl<T: Classified, const N: usize> Leaf<T, N> {
    /// Takes from 1 to `CAPACITY` rules, in order.
    pub(super) fn new(entries: Vec<Entry<T, N>>) -> Self {
        let mut count = 0;
        let mut column = |byte| {
            let mut starts = [0u8; 257];
            for [low, high] in entries.iter().map(|entry| entry.range(byte)) {
                (starts[low], starts[high + 1]) = (1, 1);
            }
            starts[0] = 1;
            from_fn(|value| {
                count += u16::from(starts[value]);
                count - 1
            })
        };
        let (bytes, ports): ([Column; N], [Column; 4]) =
            (from_fn(&mut column), from_fn(|at| column(N + at)));

        // A rule's bit is toggled where its range starts and where it has ended. A running
        // exclusive or then fills the rows between, and is zero again for the next column.
        let mut rows = vec![Row::default(); usize::from(count) + 1].into_boxed_slice();
        for (byte, column) in bytes.iter().chain(&ports).enumerate() {
            for (bit, entry) in entries.iter().enumerate() {
                let [first, last] = entry.range(byte).map(|value| usize::from(column[value]));
                rows[first].toggle(bit);
                rows[last + 1].toggle(bit);
            }
        }
        let mut running = Row::default();
        for row in &mut rows {
            running = running.xor(row);
            *row = running;
        }
        Self { rows, entries, bytes, ports }
    }

    #[inline(always)]
    pub(super) fn first_match(&self, key: &Key<N>) -> Best<'_, T> {
        let first = row::first_common::<N>(|byte| self.row(key, byte));
        let (is_found, entry) =
            (first < CAPACITY, &self.entries[first.min(self.entries.len() - 1)]);
        // The rows let a port through that shares its first byte with the end of a range.
        if is_found & !key.has_ports_within(&entry.corners) {
            return self.check_each(key);
        }
        Best {
            order: select_unpredictable(is_found, entry.order.into(), u64::MAX),
            rule: Some(&entry.rule),
        }
    }

    #[inline(always)]
    fn row(&self, key: &Key<N>, byte: usize) -> &Row {
        let column = if byte < N { &self.bytes[byte] } else { &self.ports[byte - N] };
        &self.rows[usize::from(column[usize::from(key.byte(byte))])]
    }

    #[cold]
    fn check_each(&self, key: &Key<N>) -> Best<'_, T> {
        let candidates = row::common(N + 4, |byte| self.row(key, byte));
        let found = candidates
            .ones()
            .map(|bit| &self.entries[bit])
            .find(|entry| key.has_ports_within(&entry.corners));
        found
            .map_or(Best::NONE, |entry| Best { order: entry.order.into(), rule: Some(&entry.rule) })
    }

    pub(super) fn memory(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.rows) + size_of_val(&*self.entries)
    }
}
