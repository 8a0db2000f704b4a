//! Workers that read and replace the same few words, as they do with a flow's sources.

use std::sync::Arc;

use loom::thread;

use crate::seqlock::SeqLock;

#[test]
fn a_reader_never_sees_half_of_a_write() {
    loom::model(|| {
        let lock = Arc::new(SeqLock::new([1, 1]));
        let writer = thread::spawn({
            let lock = lock.clone();
            move || assert!(lock.replace(0, [2, 2]))
        });
        assert!(matches!(lock.read(), None | Some((0, [1, 1]) | (2, [2, 2]))));
        writer.join().unwrap();
    });
}

#[test]
fn of_two_writers_that_read_the_same_version_exactly_one_succeeds() {
    loom::model(|| {
        let lock = Arc::new(SeqLock::new([1, 1]));
        let other = thread::spawn({
            let lock = lock.clone();
            move || lock.replace(0, [2, 2])
        });
        let has_won = lock.replace(0, [3, 3]);
        assert_ne!(has_won, other.join().unwrap());
        assert_eq!(lock.read(), Some((2, if has_won { [3, 3] } else { [2, 2] })));
    });
}
