//! Both ends of an AF_XDP ring, on two threads. In the product one of them is the kernel.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use loom::cell::UnsafeCell;
use loom::sync::atomic::AtomicU32;
use loom::thread;

use crate::ring::{End, Ring, RingMemory};

const SIZE: u32 = 2;

struct Shared {
    producer: AtomicU32,
    consumer: AtomicU32,
    entries: [UnsafeCell<u32>; SIZE as usize],
}

// SAFETY: loom fails the model before an access to an entry that is not ordered after the last one.
unsafe impl Sync for Shared {}

impl Shared {
    fn index(&self, end: End) -> &AtomicU32 {
        match end {
            End::Producer => &self.producer,
            End::Consumer => &self.consumer,
        }
    }
}

impl RingMemory for Arc<Shared> {
    type Entry = u32;

    fn size(&self) -> u32 {
        SIZE
    }

    fn load_index(&self, end: End, ordering: Ordering) -> u32 {
        self.index(end).load(ordering)
    }

    fn store_index(&self, end: End, index: u32, ordering: Ordering) {
        self.index(end).store(index, ordering);
    }

    unsafe fn read(&self, index: u32) -> u32 {
        // SAFETY: see `Shared`.
        self.entries[(index % SIZE) as usize].with(|entry| unsafe { *entry })
    }

    unsafe fn write(&self, index: u32, value: u32) {
        // SAFETY: see `Shared`.
        self.entries[(index % SIZE) as usize].with_mut(|entry| unsafe { *entry = value });
    }
}

#[test]
fn entries_arrive_once_and_in_order_as_slots_are_reused_and_the_indices_wrap() {
    loom::model(|| {
        let shared = Arc::new(Shared {
            producer: AtomicU32::new(u32::MAX),
            consumer: AtomicU32::new(u32::MAX),
            entries: Default::default(),
        });
        let (mut producer, mut consumer) = (Ring::new(shared.clone()), Ring::new(shared));
        let consuming = thread::spawn(move || {
            let mut received = Vec::new();
            for _ in 0..2 {
                consumer.drain(SIZE, |entry| received.push(entry));
            }
            (consumer, received)
        });
        let mut sent = Vec::new();
        for entry in 1..=SIZE + 2 {
            if producer.push(entry) {
                sent.push(entry);
                producer.submit();
            }
        }
        let (mut consumer, mut received) = consuming.join().unwrap();
        consumer.drain(SIZE, |entry| received.push(entry));
        assert_eq!(received, sent);
    });
}
