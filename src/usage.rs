//! Usage records, as JSON Lines. A thread writes them, so a slow disk holds up no call.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use serde::Serialize;

/// Records that may wait. More are lost, and counted.
const BACKLOG: usize = 1 << 16;
const BATCH: usize = 1024;

/// Writing it out is the thread's work too.
type Record = Box<dyn FnOnce() -> serde_json::Result<String> + Send>;

pub(crate) struct Journal {
    lines: Option<SyncSender<Record>>,
    lost: Arc<AtomicU64>,
    thread: Option<JoinHandle<()>>,
}

fn open(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).mode(0o640).open(path)
}

/// The file is opened for each batch, so it can be rotated by renaming.
fn write(path: &Path, lines: &Receiver<Record>, lost: &AtomicU64) {
    let mut is_failing = false;
    for first in lines {
        let batch = [first].into_iter().chain(lines.try_iter().take(BATCH));
        let batch: Vec<_> =
            batch.filter_map(|record| record().ok()).map(|line| line + "\n").collect();
        let written = open(path).and_then(|mut file| {
            let length = file.metadata()?.len();
            // Half a line would spoil the next.
            file.write_all(batch.concat().as_bytes()).inspect_err(|_| _ = file.set_len(length))
        });
        if let Err(error) = &written {
            lost.fetch_add(batch.len() as u64, Relaxed);
            (!is_failing).then(|| {
                tracing::error!("usage records are being lost: {}: {error}", path.display())
            });
        }
        is_failing = written.is_err();
    }
}

impl Journal {
    pub(crate) fn open(path: PathBuf) -> Result<Self> {
        open(&path)
            .with_context(|| format!("cannot write to {}; change usage.path", path.display()))?;
        let ((lines, inbox), lost) = (sync_channel(BACKLOG), Arc::<AtomicU64>::default());
        let count = lost.clone();
        let thread = crate::privileges::spawn("usage", move || write(&path, &inbox, &count))
            .context("cannot start a thread")?;
        Ok(Self { lines: Some(lines), lost, thread: Some(thread) })
    }

    pub(crate) fn add(&self, record: impl Serialize + Send + 'static) {
        let sent = self
            .lines
            .as_ref()
            .map(|lines| lines.try_send(Box::new(move || serde_json::to_string(&record))));
        self.lost.fetch_add((!matches!(sent, Some(Ok(())))).into(), Relaxed);
    }

    /// It waits for room. For when there are no calls left to hold up.
    pub(crate) fn add_patiently(&self, record: impl Serialize + Send + 'static) {
        self.lines
            .as_ref()
            .map(|lines| lines.send(Box::new(move || serde_json::to_string(&record))));
    }

    pub(crate) fn lost(&self) -> u64 {
        self.lost.load(Relaxed)
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        self.lines = None;
        self.thread.take().map(JoinHandle::join);
    }
}
