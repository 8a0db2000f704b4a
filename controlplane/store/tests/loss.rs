//! A store knows whether it still has every commit that it reported as done.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tempfile::TempDir;
use tidegate_store::{Store, internal};

const LOG: &str = "state.sqlite-wal";
const ACKNOWLEDGED: &str = "state.acknowledged";

/// One test starts child processes. Until a child has executed, it shares the lock of every store
/// that is open in another thread, and reopening that store would fail. So the tests take turns.
fn run_alone() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

fn put(store: &mut Store, key: u8) {
    store.commit(&[(vec![key], Some(vec![key; 100]))], None).unwrap();
}

/// A store with one record from each of 20 commits, all of them in the log.
fn filled() -> TempDir {
    let directory = tempfile::tempdir().unwrap();
    let mut store = Store::open(directory.path()).unwrap();
    (0..20).for_each(|key| put(&mut store, key));
    directory
}

fn copy(from: &Path) -> TempDir {
    let to = tempfile::tempdir().unwrap();
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), to.path().join(file.file_name())).unwrap();
    }
    to
}

/// How many records it has, and whether it reports a loss.
fn verdict(directory: &Path) -> (usize, bool) {
    let store = Store::open(directory).unwrap();
    (store.records().unwrap().len(), internal::loss(&store).is_some())
}

#[test]
fn a_log_that_is_damaged_or_cut_anywhere_is_a_loss() {
    let _alone = run_alone();
    let sound = filled();
    let log = fs::read(sound.path().join(LOG)).unwrap();
    for at in (0..log.len()).step_by(log.len() / 40).chain([log.len() - 1]) {
        let mut damaged = log.clone();
        damaged[at] ^= 0x55;
        for bytes in [&damaged[..], &log[..at]] {
            let directory = copy(sound.path());
            fs::write(directory.path().join(LOG), bytes).unwrap();
            assert!(matches!(verdict(directory.path()), (..20, true)), "at byte {at}");
        }
    }
    assert_eq!(verdict(copy(sound.path()).path()), (20, false));
    fs::remove_file(sound.path().join(LOG)).unwrap();
    assert_eq!(verdict(sound.path()), (0, true));
}

#[test]
fn a_crash_between_a_commit_and_its_acknowledgement_is_no_loss() {
    let _alone = run_alone();
    let directory = filled();
    let before = fs::read(directory.path().join(ACKNOWLEDGED)).unwrap();
    put(&mut Store::open(directory.path()).unwrap(), 20);
    fs::write(directory.path().join(ACKNOWLEDGED), before).unwrap();
    assert_eq!(verdict(directory.path()), (21, false));
}

/// The child of the next test. It commits until it is killed.
fn commit_for_ever(directory: &Path) -> ! {
    let mut store = Store::open(directory).unwrap();
    loop {
        (0..=u8::MAX).for_each(|key| put(&mut store, key));
    }
}

#[test]
fn a_kill_at_any_moment_is_no_loss() {
    let _alone = run_alone();
    if let Some(directory) = std::env::var_os("STORE_TO_COMMIT_TO") {
        commit_for_ever(directory.as_ref());
    }
    let (mut directory, mut rounds_with_records) = (tempfile::tempdir().unwrap(), 0);
    for round in 0.. {
        // New stores too, since the first commit makes the table and the file.
        if round % 4 == 0 {
            directory = tempfile::tempdir().unwrap();
        }
        let mut child = Command::new(std::env::current_exe().unwrap())
            .arg("a_kill_at_any_moment_is_no_loss")
            .env("STORE_TO_COMMIT_TO", directory.path())
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        // This chooses the moment of the kill, and waits for nothing.
        std::thread::sleep(Duration::from_micros(300 * round));
        child.kill().and_then(|()| child.wait()).unwrap();
        let (records, is_lost) = verdict(directory.path());
        assert!(!is_lost && round < 1000, "round {round}");
        rounds_with_records += usize::from(records > 0);
        if rounds_with_records == 50 {
            break;
        }
    }
}

#[test]
fn a_store_that_counts_cannot_be_trusted_without_the_acknowledged_number() {
    let _alone = run_alone();
    let directory = filled();
    fs::write(directory.path().join(ACKNOWLEDGED), [0; 12]).unwrap();
    assert_eq!(verdict(directory.path()), (20, true));
    fs::remove_file(directory.path().join(ACKNOWLEDGED)).unwrap();
    assert_eq!(verdict(directory.path()), (20, true));
}

#[test]
fn a_store_that_never_counted_is_whole_and_keeps_its_format() {
    let _alone = run_alone();
    let directory = filled();
    let sqlite = || rusqlite::Connection::open(directory.path().join("state.sqlite")).unwrap();
    sqlite().execute_batch("DROP TABLE commits").unwrap();
    fs::remove_file(directory.path().join(ACKNOWLEDGED)).unwrap();
    assert_eq!(verdict(directory.path()), (20, false));
    put(&mut Store::open(directory.path()).unwrap(), 20);
    assert_eq!(verdict(directory.path()), (21, false));
    assert_eq!(sqlite().pragma_query_value(None, "user_version", |row| row.get(0)), Ok(1));
}

#[test]
fn a_loss_outlasts_commits_and_starts_until_it_is_recorded() {
    let _alone = run_alone();
    let directory = filled();
    fs::remove_file(directory.path().join(LOG)).unwrap();
    let mut store = Store::open(directory.path()).unwrap();
    (0..30).for_each(|key| put(&mut store, key));
    drop(store);
    assert_eq!(verdict(directory.path()), (30, true));
    internal::commit_with_loss_recorded(&mut Store::open(directory.path()).unwrap(), &[], None)
        .unwrap();
    assert_eq!(verdict(directory.path()), (30, false));
}
