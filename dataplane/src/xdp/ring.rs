//! The protocol of the single-producer, single-consumer rings that AF_XDP shares with the kernel.
//!
//! Indices run freely and wrap at 2^32; only their difference and their low bits are used. Where the
//! ring lies is left to a [`RingMemory`]: `mapped_ring` has the kernel's, and `tests/loom` has one
//! that checks every interleaving. So this file may use no other module.

use std::sync::atomic::Ordering::{self, Acquire, Relaxed, Release};

/// One of the two ends of a ring. Each writes only its own index.
#[derive(Clone, Copy)]
pub(super) enum End {
    Producer,
    Consumer,
}

/// The memory that both ends of a ring share.
pub(super) trait RingMemory {
    type Entry;

    /// How many entries it has. It is a power of two.
    fn size(&self) -> u32;

    fn load_index(&self, end: End, ordering: Ordering) -> u32;

    fn store_index(&self, end: End, index: u32, ordering: Ordering);

    /// Reads the entry at `index`, modulo the size.
    ///
    /// # Safety
    /// The producer must have published the entry, and the consumer must not have released it.
    unsafe fn read(&self, index: u32) -> Self::Entry;

    /// Writes the entry at `index`, modulo the size.
    ///
    /// # Safety
    /// The consumer must have released the entry, and the producer must not have published it again.
    unsafe fn write(&self, index: u32, entry: Self::Entry);
}

/// Our end of a ring. It is used either as the producer or as the consumer.
pub(super) struct Ring<M> {
    memory: M,
    /// Our own index. A producer's runs ahead of the shared one until `submit`.
    cursor: u32,
    /// The other end's index when we last read it.
    theirs: u32,
}

impl<M: RingMemory> Ring<M> {
    /// Unless the ring is empty, as a new one is, `resume` must follow.
    pub(super) fn new(memory: M) -> Self {
        let cursor = memory.load_index(End::Producer, Relaxed);
        Self { memory, cursor, theirs: cursor }
    }

    #[inline]
    pub(super) fn memory(&self) -> &M {
        &self.memory
    }

    /// How many entries this end has pushed or taken since the ring was made, modulo 2^32.
    #[inline]
    pub(super) fn position(&self) -> u32 {
        self.cursor
    }

    /// Goes on as `end`, where another mapping of the same ring has stopped.
    pub(super) fn resume(&mut self, end: End) {
        let producer = self.memory.load_index(End::Producer, Acquire);
        let consumer = self.memory.load_index(End::Consumer, Acquire);
        (self.cursor, self.theirs) = match end {
            End::Producer => (producer, consumer),
            End::Consumer => (consumer, producer),
        };
    }

    /// For a producer: whether `push` will take an entry.
    #[inline]
    pub(super) fn has_room(&mut self) -> bool {
        if self.cursor.wrapping_sub(self.theirs) >= self.memory.size() {
            self.theirs = self.memory.load_index(End::Consumer, Acquire);
        }
        self.cursor.wrapping_sub(self.theirs) < self.memory.size()
    }

    /// For a producer: whether `push` will take so many entries.
    pub(super) fn has_room_for(&mut self, entries: u32) -> bool {
        self.theirs = self.memory.load_index(End::Consumer, Acquire);
        self.memory.size().saturating_sub(self.cursor.wrapping_sub(self.theirs)) >= entries
    }

    /// For a producer: adds an entry if there is room. The consumer sees it after `submit`.
    #[inline]
    pub(super) fn push(&mut self, entry: M::Entry) -> bool {
        if !self.has_room() {
            return false;
        }
        // SAFETY: there is room, so the consumer has released the entry.
        unsafe { self.memory.write(self.cursor, entry) };
        self.cursor = self.cursor.wrapping_add(1);
        true
    }

    /// For a producer: publishes the entries that have been pushed.
    #[inline]
    pub(super) fn submit(&mut self) {
        self.memory.store_index(End::Producer, self.cursor, Release);
    }

    /// For a consumer: takes up to `limit` entries, and returns how many.
    #[inline]
    pub(super) fn drain(&mut self, limit: u32, mut take: impl FnMut(M::Entry)) -> u32 {
        let published = self.memory.load_index(End::Producer, Acquire);
        let count = published.wrapping_sub(self.cursor).min(limit);
        for _ in 0..count {
            // SAFETY: the entry lies before the producer's index, and is released only below.
            let entry = unsafe { self.memory.read(self.cursor) };
            // If `take` panics, the entry must not be read a second time.
            self.cursor = self.cursor.wrapping_add(1);
            take(entry);
        }
        if count > 0 {
            self.memory.store_index(End::Consumer, self.cursor, Release);
        }
        count
    }

    /// Entries submitted and not yet consumed.
    #[inline]
    pub(super) fn occupied(&self) -> u32 {
        let published = self.memory.load_index(End::Producer, Acquire);
        published.wrapping_sub(self.memory.load_index(End::Consumer, Acquire))
    }
}
