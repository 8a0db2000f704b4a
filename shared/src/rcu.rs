//! Read-copy-update for one writer and a fixed set of readers.
//!
//! A [`Slots`] array points to immutable snapshots. The writer replaces one at a time, so a change
//! costs the same whatever the size of the array. A reader announces the epoch in which it starts
//! a burst; what was replaced before that epoch is out of its reach. The writer frees a snapshot
//! once it is out of every reader's reach. Readers never wait, and never free.
//!
//! The two `SeqCst` fences carry the argument. If the reader's comes first, the writer sees the
//! announcement and waits. If the writer's comes first, the reader sees the new pointer.
//! `tests/loom` checks this file under every interleaving, so it may use no module but `atomic`.

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crossbeam::utils::CachePadded;
use parking_lot::Mutex;

use crate::atomic::{AtomicPtr, AtomicU64, fence};

/// A point in the writer's sequence of changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(u64);

/// Announced between bursts, so that an idle or sleeping reader holds nothing up.
const QUIESCENT: u64 = u64::MAX;

/// Tells domains apart. No two ever have the same.
///
/// [`Slots`] hold this and not the domain itself, because a snapshot may own slots, as a rule owns
/// its filter groups. Among the domain's orphans such a snapshot would keep the domain alive for ever.
#[derive(Clone, Copy, PartialEq, Eq)]
struct DomainId(u64);

impl DomainId {
    fn unique() -> Self {
        static NEXT: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

/// What a writer and its readers share.
struct Domain {
    id: DomainId,
    epoch: CachePadded<AtomicU64>,
    /// For each reader, the epoch in which its burst began.
    announced: Box<[CachePadded<AtomicU64>]>,
    /// What a dropped writer could not free yet. It goes with the last reader.
    orphans: Mutex<VecDeque<(Epoch, Retired)>>,
}

/// An unlinked snapshot. It is not a `Box`, because readers may still hold references into it.
struct Retired(NonNull<dyn Send>);

// SAFETY: it owns a value that is `Send`.
unsafe impl Send for Retired {}

impl Drop for Retired {
    fn drop(&mut self) {
        // SAFETY: the pointer came from `Box::into_raw`. It is dropped once its epoch has passed,
        // or with the domain, when no reader exists.
        drop(unsafe { Box::from_raw(self.0.as_ptr()) });
    }
}

/// Makes a writer and its readers.
pub fn domain(readers: usize) -> (Writer, Vec<Reader>) {
    let domain = Arc::new(Domain {
        id: DomainId::unique(),
        epoch: CachePadded::default(),
        announced: (0..readers).map(|_| AtomicU64::new(QUIESCENT).into()).collect(),
        orphans: Mutex::default(),
    });
    let readers = (0..readers).map(|index| Reader { domain: domain.clone(), index }).collect();
    (Writer { domain, epoch: Epoch(0), unmarked: false, retired: VecDeque::new() }, readers)
}

/// An array of pointers to snapshots, each of which can be replaced by itself.
pub struct Slots<T> {
    domain: DomainId,
    slots: Box<[AtomicPtr<T>]>,
    /// Shared between threads like an `Arc`, so it needs the same bounds.
    owns: PhantomData<Arc<T>>,
}

impl<T> Slots<T> {
    /// Reads the slots for as long as `guard` lives. Panics if it is of another domain.
    #[inline]
    pub fn view<'g>(&'g self, guard: &'g Guard<'_>) -> View<'g, T> {
        assert!(self.domain == guard.reader.domain.id);
        View(&self.slots, PhantomData)
    }
}

impl<T> Drop for Slots<T> {
    fn drop(&mut self) {
        for pointer in self.slots.iter().filter_map(|slot| NonNull::new(slot.load(Relaxed))) {
            // SAFETY: it came from `Box::into_raw`, and every view borrowed `self`, so none is left.
            drop(unsafe { Box::from_raw(pointer.as_ptr()) });
        }
    }
}

/// [`Slots`] whose snapshots stay alive for `'g`.
pub struct View<'g, T>(&'g [AtomicPtr<T>], PhantomData<&'g T>);

impl<T> Clone for View<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for View<'_, T> {}

impl<'g, T> View<'g, T> {
    #[inline]
    pub fn get(&self, index: usize) -> Option<&'g T> {
        // SAFETY: a view borrows a guard, which keeps the epoch from passing, or the writer itself.
        // So nothing that a slot points to now is freed during 'g. Snapshots are never mutated.
        unsafe { self.0.get(index)?.load(Acquire).as_ref() }
    }

    /// Where a slot is, for prefetching.
    #[inline]
    pub fn address(&self, index: usize) -> *const u8 {
        self.0.as_ptr().wrapping_add(index).cast()
    }
}

/// One thread's right to read the slots of a domain.
pub struct Reader {
    domain: Arc<Domain>,
    index: usize,
}

impl Reader {
    /// Starts a burst. Epochs marked from now on do not pass until the guard is dropped.
    #[inline]
    pub fn enter(&mut self) -> Guard<'_> {
        self.domain.announced[self.index].store(self.domain.epoch.load(Acquire), Release);
        fence(SeqCst);
        Guard { reader: self }
    }
}

/// A burst in progress. Nothing that it can reach is freed while it lives.
pub struct Guard<'r> {
    reader: &'r Reader,
}

impl Drop for Guard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.reader.domain.announced[self.reader.index].store(QUIESCENT, Release);
    }
}

/// The right to replace snapshots, and the duty to free the old ones.
pub struct Writer {
    domain: Arc<Domain>,
    epoch: Epoch,
    /// Something was replaced since `epoch` began.
    unmarked: bool,
    retired: VecDeque<(Epoch, Retired)>,
}

impl Writer {
    /// An array of empty slots.
    pub fn slots<T>(&self, length: usize) -> Slots<T> {
        let slots = (0..length).map(|_| AtomicPtr::new(ptr::null_mut())).collect();
        Slots { domain: self.domain.id, slots, owns: PhantomData }
    }

    /// The writer's own view. It needs no guard: only the writer frees.
    pub fn view<'w, T>(&'w self, slots: &'w Slots<T>) -> View<'w, T> {
        assert!(self.domain.id == slots.domain);
        View(&slots.slots, PhantomData)
    }

    /// Publishes a snapshot at once, and retires the old one.
    pub fn replace<T: Send + Sync + 'static>(
        &mut self,
        slots: &Slots<T>,
        index: usize,
        new: Option<T>,
    ) {
        assert!(self.domain.id == slots.domain);
        let slot = &slots.slots[index];
        let old = NonNull::new(slot.load(Relaxed));
        slot.store(new.map_or(ptr::null_mut(), |new| Box::into_raw(Box::new(new))), Release);
        self.unmarked = true;
        if let Some(old) = old {
            self.retired.push_back((Epoch(self.epoch.0 + 1), Retired(old)));
            // One command may replace every rule. Its garbage must not wait for its end.
            if self.retired.len().is_multiple_of(1024) {
                self.reclaim();
            }
        }
    }

    /// Names the replacements made so far.
    pub fn mark(&mut self) -> Epoch {
        if std::mem::take(&mut self.unmarked) {
            self.epoch.0 += 1;
            self.domain.epoch.store(self.epoch.0, Release);
            fence(SeqCst);
        }
        self.epoch
    }

    /// Whether every burst that could see the snapshots from before `epoch` has ended.
    pub fn has_passed(&self, epoch: Epoch) -> bool {
        epoch <= self.horizon()
    }

    fn horizon(&self) -> Epoch {
        fence(SeqCst);
        let announced = self.domain.announced.iter().map(|epoch| epoch.load(Acquire));
        Epoch(announced.fold(self.epoch.0, u64::min))
    }

    /// Frees what no reader can reach. Returns how many snapshots still wait.
    pub fn reclaim(&mut self) -> usize {
        self.mark();
        let horizon = self.horizon();
        while self.retired.pop_front_if(|(epoch, _)| *epoch <= horizon).is_some() {}
        self.retired.len()
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.domain.orphans.lock().append(&mut self.retired);
    }
}
