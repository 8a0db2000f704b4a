//! A writer replaces and frees a snapshot while a reader is in a burst.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use loom::cell::UnsafeCell;
use loom::sync::atomic::AtomicU32;
use loom::thread;

use crate::rcu;

/// Stands for a snapshot's memory, and says whether it is valid. It outlives the snapshot, so that
/// a use after the free fails the model and is not undefined behaviour.
#[derive(Default)]
struct Memory(UnsafeCell<bool>);

// SAFETY: loom fails the model before an access that is not ordered after the last write.
unsafe impl Sync for Memory {}

impl Memory {
    fn set_valid(&self, is_valid: bool) {
        // SAFETY: see above.
        self.0.with_mut(|cell| unsafe { *cell = is_valid });
    }

    fn is_valid(&self) -> bool {
        // SAFETY: see above.
        self.0.with(|cell| unsafe { *cell })
    }
}

struct Snapshot(Arc<Memory>);

impl Snapshot {
    fn new(memory: &Arc<Memory>) -> Option<Self> {
        memory.set_valid(true);
        Some(Self(memory.clone()))
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        self.0.set_valid(false);
    }
}

fn address<T>(view: rcu::View<'_, T>) -> usize {
    view.get(0).map_or(0, |snapshot| std::ptr::from_ref(snapshot).addr())
}

#[test]
fn a_reader_sees_only_whole_snapshots_that_have_not_been_freed() {
    loom::model(|| {
        let (mut writer, mut readers) = rcu::domain(1);
        let (slots, mut reader) = (Arc::new(writer.slots(1)), readers.remove(0));
        let (old, new) = (Arc::<Memory>::default(), Arc::<Memory>::default());
        writer.replace(&slots, 0, Snapshot::new(&old));
        let old_address = address(writer.view(&slots));
        let bursts = thread::spawn({
            let (slots, old, new) = (slots.clone(), old.clone(), new.clone());
            move || {
                for _ in 0..2 {
                    let guard = reader.enter();
                    let is_old = address(slots.view(&guard)) == old_address;
                    assert!(if is_old { &old } else { &new }.is_valid());
                }
            }
        });
        writer.replace(&slots, 0, Snapshot::new(&new));
        writer.reclaim();
        bursts.join().unwrap();
        assert_eq!((writer.reclaim(), old.is_valid()), (0, false));
    });
}

/// This is what lets a reply say that a gate is closed, and what makes a flow's counts final.
#[test]
fn once_an_epoch_has_passed_every_packet_under_the_old_rule_is_counted() {
    loom::model(|| {
        let (mut writer, mut readers) = rcu::domain(1);
        let (rules, mut reader) = (Arc::new(writer.slots(1)), readers.remove(0));
        let forwarded = Arc::new(AtomicU32::new(0));
        writer.replace(&rules, 0, Some("open"));
        let burst = thread::spawn({
            let (rules, forwarded) = (rules.clone(), forwarded.clone());
            move || {
                let guard = reader.enter();
                if address(rules.view(&guard)) != 0 {
                    forwarded.store(1, Relaxed);
                }
            }
        });
        writer.replace(&rules, 0, None);
        let epoch = writer.mark();
        let final_count = writer.has_passed(epoch).then(|| forwarded.load(Relaxed));
        burst.join().unwrap();
        assert!(final_count.is_none_or(|count| count == forwarded.load(Relaxed)));
    });
}
