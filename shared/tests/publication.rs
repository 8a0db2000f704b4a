//! Publication and reclamation, alone and against racing readers.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::thread::{self, ThreadId};

use tidegate_shared::rcu;

/// Records its end outside itself, so that a reader can notice without touching freed memory.
struct Snapshot {
    number: usize,
    freed: Arc<Vec<AtomicBool>>,
    writer: ThreadId,
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        assert_eq!(thread::current().id(), self.writer, "freed on a reader");
        assert!(!self.freed[self.number].swap(true, SeqCst), "freed twice");
    }
}

fn snapshots(count: usize) -> (Arc<Vec<AtomicBool>>, impl Fn(usize) -> Option<Snapshot>) {
    let freed = Arc::new((0..count).map(|_| AtomicBool::new(false)).collect::<Vec<_>>());
    let writer = thread::current().id();
    (freed.clone(), move |number| Some(Snapshot { number, freed: freed.clone(), writer }))
}

#[test]
fn only_a_burst_that_began_before_a_change_holds_it_up() {
    let (freed, snapshot) = snapshots(2);
    let (mut writer, mut readers) = rcu::domain(3);
    let [early, late, _idle] = &mut readers[..] else { unreachable!() };
    let slots = writer.slots(1);
    writer.replace(&slots, 0, snapshot(0));

    let guard = early.enter();
    let held = slots.view(&guard).get(0).unwrap();
    writer.replace(&slots, 0, snapshot(1));
    let epoch = writer.mark();
    let later = late.enter();
    assert_eq!(slots.view(&later).get(0).unwrap().number, 1);
    assert_eq!((writer.reclaim(), writer.has_passed(epoch), held.number), (1, false, 0));

    drop(guard);
    assert_eq!((writer.reclaim(), writer.has_passed(epoch)), (0, true));
    assert!(freed[0].load(SeqCst) && !freed[1].load(SeqCst));
}

#[test]
fn a_snapshot_outlives_a_writer_that_is_dropped_mid_burst() {
    let (freed, snapshot) = snapshots(1);
    let (mut writer, mut readers) = rcu::domain(1);
    let slots = writer.slots(1);
    writer.replace(&slots, 0, snapshot(0));
    let guard = readers[0].enter();
    writer.replace(&slots, 0, None);
    drop(writer);
    assert!(!freed[0].load(SeqCst));
    drop(guard);
    drop((readers, slots));
    assert!(freed[0].load(SeqCst));
}

#[test]
fn a_retired_snapshot_that_owns_slots_is_freed_with_the_last_reader() {
    let (freed, snapshot) = snapshots(1);
    let (mut writer, readers) = rcu::domain(1);
    let (rules, group) = (writer.slots(1), writer.slots(1));
    writer.replace(&group, 0, snapshot(0));
    writer.replace(&rules, 0, Some(group));
    writer.replace(&rules, 0, None);
    drop((writer, readers));
    assert!(freed[0].load(SeqCst));
}

#[test]
#[should_panic(expected = "assertion failed")]
fn a_guard_of_another_domain_opens_no_slots() {
    let ((writer, _), (_, mut others)) = (rcu::domain(0), rcu::domain(1));
    writer.slots::<u8>(1).view(&others[0].enter());
}

#[test]
fn racing_readers_never_meet_a_freed_or_superseded_snapshot() {
    const CHANGES: usize = 300_000;
    let (freed, snapshot) = snapshots(CHANGES);
    let (mut writer, readers) = rcu::domain(2);
    let slots = writer.slots::<Snapshot>(1);
    // Snapshots below this number were replaced in an epoch that the writer saw pass.
    let superseded = AtomicUsize::new(0);
    let (bursts, done) = (AtomicU64::new(0), AtomicBool::new(false));
    writer.replace(&slots, 0, snapshot(0));

    thread::scope(|scope| {
        for mut reader in readers {
            let (slots, freed, superseded, bursts, done) =
                (&slots, &freed, &superseded, &bursts, &done);
            scope.spawn(move || {
                while !done.load(Relaxed) {
                    let guard = reader.enter();
                    let number = slots.view(&guard).get(0).unwrap().number;
                    bursts.fetch_add(1, Relaxed);
                    for _ in 0..20 {
                        assert!(!freed[number].load(SeqCst), "in use after being freed");
                        assert!(number >= superseded.load(SeqCst), "in use after its epoch passed");
                    }
                    drop(guard);
                    thread::yield_now();
                }
            });
        }
        while bursts.load(Relaxed) < 100 {
            thread::yield_now();
        }
        for number in 1..CHANGES {
            writer.replace(&slots, 0, snapshot(number));
            let epoch = writer.mark();
            if writer.has_passed(epoch) {
                superseded.store(number, SeqCst);
            }
            writer.reclaim();
        }
        done.store(true, Relaxed);
    });
    assert_eq!(writer.reclaim(), 0);
    assert_eq!(freed.iter().filter(|freed| freed.load(SeqCst)).count(), CHANGES - 1);
}
