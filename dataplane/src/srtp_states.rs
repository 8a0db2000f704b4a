//! Keeps the states of SRTP senders and receivers in a file in `/dev/shm`, where they outlive the
//! process. They hold SSRCs and indexes, and no keys.
//!
//! So after a crash, a gateway knows exactly which indexes it has used, and during an upgrade both
//! processes use the same windows. The file is not on a disk, because a worker must never wait for
//! one. Without it the states are on the heap, and a restart costs what a failover does.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crossbeam::queue::SegQueue;
use hashbrown::HashMap;
use rustix::fs::{FallocateFlags, fallocate};
use tidegate_shared::internal::SrtpStateName;
use tidegate_srtp::{State, StateMemory, StateWords};

use crate::sys::SharedWords;

/// The file grows by so many states at a time.
const STATES_PER_CHUNK: usize = 256;
const CHUNK_BYTES: usize = STATES_PER_CHUNK * size_of::<StateWords>();

/// Where a state lies. Its reserved words hold its name, or zeros while it is free.
#[derive(Clone)]
struct Place {
    chunk: Arc<SharedWords>,
    position: usize,
}

impl Place {
    #[inline]
    fn words(&self) -> &StateWords {
        &self.chunk.words().as_chunks().0[self.position]
    }

    fn name(&self) -> SrtpStateName {
        let [high, low] = [0, 1].map(|at| u128::from(self.words()[at].load(SeqCst)));
        (high << 64 | low).to_be_bytes()
    }

    fn set_name(&self, name: SrtpStateName) {
        let name = u128::from_be_bytes(name);
        self.words()[0].store((name >> 64) as u64, SeqCst);
        self.words()[1].store(name as u64, SeqCst);
    }
}

#[derive(Default)]
struct Pool {
    free: SegQueue<Place>,
    /// Otherwise another process may be using the states, or will, so dropping one leaves it as it is.
    is_owned: AtomicBool,
}

impl Pool {
    fn release(&self, place: Place) {
        if self.is_owned.load(SeqCst) {
            place.set_name([0; 16]);
            self.free.push(place);
        }
    }
}

struct Lease(Place, Arc<Pool>);

impl StateMemory for Lease {
    #[inline]
    fn words(&self) -> &StateWords {
        self.0.words()
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.1.release(self.0.clone());
    }
}

#[derive(Default)]
pub(crate) struct SrtpStates {
    /// `None` without a store, or once the file has failed.
    path: Option<PathBuf>,
    /// It is made with the first state.
    file: Option<File>,
    chunks: usize,
    pool: Arc<Pool>,
    /// What an earlier process has left, and no call has asked for yet.
    unclaimed: HashMap<SrtpStateName, Place>,
    /// That process is still running.
    has_predecessor: bool,
}

/// The file that goes with the directory of a store.
pub fn srtp_state_file(directory: &Path) -> io::Result<PathBuf> {
    let metadata = directory.metadata()?;
    let name = format!("tidegate-srtp{}-{:x}-{:x}", State::LAYOUT, metadata.dev(), metadata.ino());
    Ok(Path::new("/dev/shm").join(name))
}

impl SrtpStates {
    /// `directory` is that of the store, which only one gateway uses at a time.
    pub(crate) fn open(directory: &Path, has_predecessor: bool) -> Self {
        let path = srtp_state_file(directory).ok();
        let mut states = Self { path, has_predecessor, ..Self::default() };
        match states.read() {
            Err(error) if error.kind() != io::ErrorKind::NotFound => states.give_up(&error),
            _ => {}
        }
        states
    }

    fn open_file(&mut self, may_create: bool) -> io::Result<&File> {
        if self.file.is_none() {
            let path = self.path.as_ref().ok_or(io::ErrorKind::NotFound)?;
            let mut options = OpenOptions::new();
            options.read(true).write(true).create(may_create).mode(0o600);
            let file = options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)?;
            // Anyone may make files there, and whoever could write this one could have indexes repeat.
            let metadata = file.metadata()?;
            let is_own = metadata.uid() == rustix::process::geteuid().as_raw();
            if !is_own || !metadata.is_file() || metadata.mode() & 0o077 != 0 {
                return Err(io::Error::other("it is not this user's alone"));
            }
            self.file = Some(file);
        }
        self.file.as_ref().ok_or(io::ErrorKind::NotFound.into())
    }

    fn read(&mut self) -> io::Result<()> {
        let length = self.open_file(false)?.metadata()?.len();
        (0..length / CHUNK_BYTES as u64).try_for_each(|_| self.map_next_chunk())
    }

    fn map_next_chunk(&mut self) -> io::Result<()> {
        let offset = (self.chunks * CHUNK_BYTES) as u64;
        let file = self.open_file(true)?;
        // A worker that touched a page for which there is no room would be killed.
        fallocate(file, FallocateFlags::empty(), offset, CHUNK_BYTES as u64)?;
        let chunk = Arc::new(SharedWords::new(file.as_fd(), offset, CHUNK_BYTES)?);
        self.chunks += 1;
        for position in 0..STATES_PER_CHUNK {
            let place = Place { chunk: chunk.clone(), position };
            match place.name() {
                name if name == [0; 16] => self.pool.free.push(place),
                name => _ = self.unclaimed.insert(name, place),
            }
        }
        Ok(())
    }

    fn give_up(&mut self, error: &io::Error) {
        if let Some(path) = self.path.take() {
            tracing::warn!(
                "cannot use {}: {error}; after a restart, the sequence numbers of further encrypted calls will jump",
                path.display()
            );
        }
    }

    pub(crate) fn make(&mut self, name: SrtpStateName) -> State {
        if self.pool.free.is_empty()
            && self.path.is_some()
            && let Err(error) = self.map_next_chunk()
        {
            self.give_up(&error);
        }
        let Some(place) = self.pool.free.pop() else { return State::on_heap() };
        place.words().iter().for_each(|word| word.store(0, Relaxed));
        place.set_name(name);
        State::new(Arc::new(Lease(place, self.pool.clone())))
    }

    pub(crate) fn find(&mut self, name: SrtpStateName) -> Option<State> {
        let state = State::new(Arc::new(Lease(self.unclaimed.remove(&name)?, self.pool.clone())));
        if !self.has_predecessor {
            state.recover();
        }
        Some(state)
    }

    /// The calls have been restored, and no other process uses the states. Frees those of no call.
    pub(crate) fn take_ownership(&mut self) {
        self.pool.is_owned.store(true, SeqCst);
        self.unclaimed.drain().for_each(|(_, place)| self.pool.release(place));
    }

    /// Leaves the states to the next process. If there are none, the file is removed.
    pub(crate) fn give_up_ownership(&mut self, has_successor: bool) {
        let is_empty = self.pool.free.len() == self.chunks * STATES_PER_CHUNK;
        if self.pool.is_owned.swap(false, SeqCst)
            && is_empty
            && !has_successor
            && let Some(path) = self.path.as_ref().filter(|_| self.file.is_some())
        {
            let _ = std::fs::remove_file(path);
        }
    }
}
