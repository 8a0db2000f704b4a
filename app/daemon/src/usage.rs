//! Writes usage records to a file, as JSON Lines.
//!
//! One thread encodes the records and another writes them, so neither a burst of records nor a slow
//! disk holds up a call, and the backlog can be measured in bytes. This module owns both threads
//! and the file, and does not look into a record.

use std::fs::File;
use std::io::{self, ErrorKind, Seek, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde::Serialize;
use tidegate_process::{privileges, text};

use crate::handover::has_handed_over;

/// Records that may wait to be encoded. That takes only CPU time, so this has to cover one burst.
const MAX_UNENCODED: u64 = 1 << 20;
/// Bytes that may wait for the disk. The record of a call with two streams has about 1,200.
const MAX_BACKLOG: u64 = 2 << 30;
/// Bytes in one write, roughly.
const BATCH: usize = 1 << 20;
const RETRY: Duration = Duration::from_millis(200);
/// How long a stopping process retries a write that fails. The next start waits for it meanwhile.
const RETRY_AT_STOP: Duration = Duration::from_secs(2);
/// The same after an upgrade, when nothing waits for the old process.
const RETRY_AFTER_UPGRADE: Duration = Duration::from_secs(60);

/// A record that has yet to be encoded. Calling it gives its JSON.
type Record = Box<dyn FnOnce() -> serde_json::Result<String> + Send>;

/// What the threads share.
#[derive(Default)]
struct Backlog {
    path: PathBuf,
    max_bytes: u64,
    unencoded: AtomicU64,
    bytes: AtomicU64,
    lost: AtomicU64,
    is_overflowing: AtomicBool,
    /// It is set when the process ends. A write that fails later than this is not retried.
    give_up_at: OnceLock<Instant>,
}

/// An event loop's handle on the file of usage records.
#[derive(Clone)]
pub(crate) struct UsageLog {
    /// `None` ends the threads, once they have written all before it.
    records: Sender<Option<Record>>,
    backlog: Arc<Backlog>,
}

/// The open logs with their writing threads. They last until [`finish`], so a gateway that becomes
/// the standby neither waits for its backlog nor loses it.
static OPEN: Mutex<Vec<(UsageLog, JoinHandle<()>)>> = Mutex::new(Vec::new());

fn open(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).mode(0o640).open(path)
}

/// Lines on their way into the file.
struct Batch {
    lines: Vec<u8>,
    written: usize,
    /// A file that ends in half a line of this batch, and could not be shortened.
    torn: Option<File>,
}

impl Batch {
    /// Goes on where the last attempt ended. The file is opened each time, so that it can be
    /// rotated by renaming.
    fn append_to(&mut self, path: &Path) -> io::Result<()> {
        let mut file = self.torn.take().map_or_else(|| open(path), Ok)?;
        while self.written < self.lines.len() {
            let error = match file.write(&self.lines[self.written..]) {
                Ok(0) => ErrorKind::WriteZero.into(),
                Ok(length) => {
                    self.written += length;
                    continue;
                }
                Err(error) => error,
            };
            self.take_back_half_line(file);
            return Err(error);
        }
        Ok(())
    }

    /// A reader must not see half a line, and the next process must not append to one.
    fn take_back_half_line(&mut self, mut file: File) {
        let half =
            self.lines[..self.written].iter().rev().take_while(|&&byte| byte != b'\n').count();
        let mut shorten = || {
            // During an upgrade the other process may have appended since, and its lines must stay.
            let end = file.stream_position().ok()?;
            (file.metadata().ok()?.len() == end).then_some(())?;
            file.set_len(end.checked_sub(half as u64)?).ok()
        };
        if half == 0 || shorten().is_some() {
            self.written -= half;
        } else {
            self.torn = Some(file);
        }
    }
}

impl Backlog {
    fn overflow(&self) {
        self.lost.fetch_add(1, Relaxed);
        if !self.is_overflowing.swap(true, Relaxed) {
            tracing::error!(
                "usage records are being lost, because too many wait for {}",
                self.path.display()
            );
        }
    }

    fn encode(&self, records: &Receiver<Option<Record>>, lines: &Sender<Box<str>>) {
        while let Ok(Some(record)) = records.recv() {
            match record().map(|json| (json + "\n").into_boxed_str()) {
                Ok(line) if self.bytes.load(Relaxed) + line.len() as u64 <= self.max_bytes => {
                    self.bytes.fetch_add(line.len() as u64, Relaxed);
                    let _ = lines.send(line);
                }
                Ok(_) => self.overflow(),
                Err(error) => {
                    self.lost.fetch_add(1, Relaxed);
                    tracing::error!("a usage record is lost: {error}");
                }
            }
            self.unencoded.fetch_sub(1, Relaxed);
        }
    }

    fn write(&self, lines: &Receiver<Box<str>>) {
        for first in lines {
            let mut batch =
                Batch { lines: first.into_boxed_bytes().into(), written: 0, torn: None };
            while batch.lines.len() < BATCH
                && let Ok(line) = lines.try_recv()
            {
                batch.lines.extend(line.as_bytes());
            }
            if let Err(error) = self.write_with_retries(&mut batch) {
                let unwritten = batch.lines[batch.written..].iter().filter(|&&byte| byte == b'\n');
                let count = unwritten.count() + lines.iter().count();
                self.lost.fetch_add(count as u64, Relaxed);
                tracing::error!("{count} usage records are lost: {}: {error}", self.path.display());
                return;
            }
            let length = batch.lines.len() as u64;
            let is_empty = self.bytes.fetch_sub(length, Relaxed) == length;
            if is_empty && self.is_overflowing.swap(false, Relaxed) {
                let lost = self.lost.load(Relaxed);
                tracing::warn!("no usage record waits any more; {lost} were lost since the start");
            }
        }
    }

    /// Tries until the batch is written. It gives up only when the process is ending.
    fn write_with_retries(&self, batch: &mut Batch) -> io::Result<()> {
        let mut has_failed = false;
        while let Err(error) = batch.append_to(&self.path) {
            if self.give_up_at.get().is_some_and(|&deadline| Instant::now() >= deadline) {
                return Err(error);
            } else if !std::mem::replace(&mut has_failed, true) {
                tracing::error!("usage records wait in memory: {}: {error}", self.path.display());
            }
            std::thread::sleep(RETRY);
        }
        if has_failed {
            tracing::warn!("usage records are being written again");
        }
        Ok(())
    }
}

impl UsageLog {
    pub(crate) fn open(path: PathBuf) -> Result<Self> {
        let mut all = OPEN.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((usage_log, _)) =
            all.iter().find(|(usage_log, _)| usage_log.backlog.path == path)
        {
            return Ok(usage_log.clone());
        }
        open(&path)
            .with_context(|| format!("cannot write to {}; change usage.path", path.display()))?;
        // Running out of memory would end the calls, which is worse than losing their records.
        let host = rustix::system::sysinfo();
        let memory = (host.totalram as u64).saturating_mul(host.mem_unit.into());
        let (usage_log, writer) =
            Self::start(path, MAX_BACKLOG.min(memory / 2)).context("cannot start a thread")?;
        all.push((usage_log.clone(), writer));
        Ok(usage_log)
    }

    fn start(path: PathBuf, max_bytes: u64) -> io::Result<(Self, JoinHandle<()>)> {
        let backlog = Arc::new(Backlog { path, max_bytes, ..Backlog::default() });
        let ((records, unencoded), (lines, unwritten)) = (channel(), channel());
        let (encoder, writer) = (backlog.clone(), backlog.clone());
        privileges::spawn("usage encoder", move || encoder.encode(&unencoded, &lines))?;
        let writer = privileges::spawn("usage", move || writer.write(&unwritten))?;
        Ok((Self { records, backlog }, writer))
    }

    /// Queues a record without waiting. If too many wait already, it is counted as lost.
    pub(crate) fn add(&self, record: impl Serialize + Send + 'static) {
        if self.backlog.unencoded.load(Relaxed) >= MAX_UNENCODED {
            return self.backlog.overflow();
        }
        self.backlog.unencoded.fetch_add(1, Relaxed);
        let _ = self.records.send(Some(Box::new(move || text::to_json(&record))));
    }

    /// Queues a record, and waits for room if need be. It is for a stop, when no calls are left to
    /// hold up.
    pub(crate) fn add_blocking(&self, record: impl Serialize + Send + 'static) {
        while self.backlog.unencoded.load(Relaxed) >= MAX_UNENCODED {
            std::thread::sleep(Duration::from_millis(1));
        }
        self.add(record);
    }

    pub(crate) fn lost(&self) -> u64 {
        self.backlog.lost.load(Relaxed)
    }

    fn close(&self, writer: JoinHandle<()>, retry_for: Duration) {
        let _ = self.backlog.give_up_at.set(Instant::now() + retry_for);
        let _ = (self.records.send(None), writer.join());
    }
}

/// Writes the backlog. Call it last, before the process ends.
pub(crate) fn finish() {
    let is_upgrade = has_handed_over();
    let retry_for = if is_upgrade { RETRY_AFTER_UPGRADE } else { RETRY_AT_STOP };
    for (usage_log, writer) in OPEN.lock().unwrap_or_else(PoisonError::into_inner).drain(..) {
        usage_log.close(writer, retry_for);
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use tidegate_lab::wait_for;

    use super::*;

    fn numbers(path: &Path) -> Vec<u32> {
        fs::read_to_string(path).unwrap().lines().map(|line| line.parse().unwrap()).collect()
    }

    /// Every write fails until the file's directory is made.
    fn without_directory(max_bytes: u64) -> (tempfile::TempDir, PathBuf, UsageLog, JoinHandle<()>) {
        let files = tempfile::tempdir().unwrap();
        let path = files.path().join("later/usage");
        let (usage_log, writer) = UsageLog::start(path.clone(), max_bytes).unwrap();
        (files, path, usage_log, writer)
    }

    fn wait_for_encoder(usage_log: &UsageLog) {
        wait_for("the encoder", || {
            Ok((usage_log.backlog.unencoded.load(Relaxed) == 0).then_some(()))
        })
        .unwrap();
    }

    #[test]
    fn a_million_records_outlast_a_failing_disk() {
        let (_files, path, usage_log, writer) = without_directory(MAX_BACKLOG);
        (0..1_000_000).for_each(|number| usage_log.add(number));
        fs::create_dir(path.parent().unwrap()).unwrap();
        usage_log.close(writer, RETRY_AT_STOP);
        assert_eq!(usage_log.lost(), 0);
        assert!(numbers(&path).into_iter().eq(0..1_000_000));
    }

    #[test]
    fn records_beyond_the_limit_are_counted_and_later_ones_are_written() {
        let (_files, path, usage_log, writer) = without_directory(40);
        (100..200).for_each(|number| usage_log.add(number));
        wait_for_encoder(&usage_log);
        fs::create_dir(path.parent().unwrap()).unwrap();
        wait_for("room", || Ok((usage_log.backlog.bytes.load(Relaxed) == 0).then_some(())))
            .unwrap();
        usage_log.add(200);
        usage_log.close(writer, RETRY_AT_STOP);
        assert_eq!((numbers(&path), usage_log.lost()), ((100..110).chain([200]).collect(), 90));
    }

    #[test]
    fn a_disk_that_never_recovers_does_not_keep_the_process() {
        let (_files, _, usage_log, writer) = without_directory(MAX_BACKLOG);
        (0..100).for_each(|number| usage_log.add(number));
        usage_log.close(writer, Duration::ZERO);
        assert_eq!(usage_log.lost(), 100);
    }
}
