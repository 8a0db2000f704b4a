//! `state.acknowledged`: the number of the last commit that the store has reported as done.
//!
//! SQLite cannot tell a damaged or shortened log from a write that a crash cut short, so it drops
//! the commits from there on without an error. The store therefore counts its commits, and repeats
//! the count in this file. A store whose count is lower than the file's has lost commits.
//!
//! The file is written after each commit, so it is never ahead of a sound store. It is synced only
//! when it is opened: a number that a power cut leaves behind raises no false alarm.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

pub(crate) const FILE_NAME: &str = "state.acknowledged";
/// It is ahead of every store, so a loss is found again at each start until it has been recorded.
const UNRECORDED_LOSS: u64 = u64::MAX;

/// A store lacks commits that it once reported as done, or cannot show that it has them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Loss {
    /// The number of the last commit that the store had when it was opened.
    pub(crate) kept: u64,
    /// `None` if the file is missing or damaged.
    acknowledged: Option<u64>,
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.acknowledged {
            None => write!(f, "may have lost state: {FILE_NAME} is missing or damaged"),
            Some(UNRECORDED_LOSS) => f.write_str("has lost state, as an earlier start found"),
            Some(acknowledged) => write!(
                f,
                "has lost state: it holds {} of {acknowledged} acknowledged commits; its log, state.sqlite-wal, was damaged, cut short or removed",
                self.kept
            ),
        }
    }
}

/// The number and its CRC-32.
fn encode(number: u64) -> Vec<u8> {
    let number = number.to_be_bytes();
    [&number[..], &crc32fast::hash(&number).to_be_bytes()].concat()
}

fn read(path: &Path) -> Option<u64> {
    let mut bytes = [0; 12];
    File::open(path).ok()?.read_exact(&mut bytes).ok()?;
    Some(u64::from_be_bytes(*bytes.first_chunk()?)).filter(|&number| encode(number) == bytes)
}

pub(crate) struct Acknowledged {
    directory: PathBuf,
    /// It is opened before the first commit, so that a store that is only read stays untouched.
    file: Option<File>,
    pub(crate) loss: Option<Loss>,
}

impl Acknowledged {
    /// Compares the file with `kept`, the store's own count.
    pub(crate) fn compare(directory: &Path, kept: u64) -> Self {
        let acknowledged = read(&directory.join(FILE_NAME));
        // The file is made before the first commit that is counted. So only a new store, or one
        // from a version that did not count, may be without it.
        let is_whole = acknowledged.unwrap_or(0) <= kept && (acknowledged.is_some() || kept == 0);
        let loss = (!is_whole).then_some(Loss { kept, acknowledged });
        Self { directory: directory.into(), file: None, loss }
    }

    /// Call before each commit, with the number of the last one.
    pub(crate) fn prepare(&mut self, number: u64) -> io::Result<()> {
        if self.file.is_none() {
            let file = File::options()
                .write(true)
                .create(true)
                .truncate(false)
                .mode(0o600)
                .open(self.directory.join(FILE_NAME))?;
            file.write_all_at(&self.contents(number), 0)?;
            file.sync_all()?;
            File::open(&self.directory)?.sync_all()?;
            self.file = Some(file);
        }
        Ok(())
    }

    /// Call after each commit, with its number.
    pub(crate) fn write(&self, number: u64) -> io::Result<()> {
        self.file.as_ref().map_or(Ok(()), |file| file.write_all_at(&self.contents(number), 0))
    }

    fn contents(&self, number: u64) -> Vec<u8> {
        encode(if self.loss.is_some() { UNRECORDED_LOSS } else { number })
    }
}
