//! Starts, pins, watches and stops the worker threads. Each thread runs the turns of one back end's
//! [`Worker`], and owns that worker's share of the pipeline. This module names no particular back
//! end.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use crossbeam::channel::{Sender, bounded};
use crossbeam::utils::CachePadded;
use rustix::thread::{CapabilitySet, CapabilitySets, set_capabilities};
use tidegate_shared::rcu::Reader;

use crate::pipeline::Pipeline;
use crate::{RingStates, StartError};

/// A worker that ends no turn between so many looks, which take a second, has stalled. They are
/// counted, not timed, because the control thread may have been away itself.
const STALL: u32 = 10;

/// What every worker needs, whatever its back end.
pub(crate) struct WorkerContext {
    pub(crate) reader: Reader,
    pub(crate) pipeline: Pipeline,
    /// The zero of the policers' clock, common to all workers.
    pub(crate) origin: Instant,
}

pub(crate) trait Worker {
    /// Goes on from what another process's worker gave in `finish`.
    fn resume(&mut self, _ring_state: &[u64]) {}

    /// Handles what has arrived. It may sleep until the back end is told to wake its workers.
    fn turn(&mut self, context: &mut WorkerContext) -> io::Result<()>;

    /// Runs after the last turn.
    fn finish(&mut self) -> Vec<u64> {
        Vec::new()
    }
}

/// For a thread that reads what anyone may send, and needs no privilege for that.
pub(crate) fn drop_capabilities() {
    let none = CapabilitySet::empty();
    let _ = set_capabilities(
        None,
        CapabilitySets { effective: none, permitted: none, inheritable: none },
    );
}

struct Thread {
    core: usize,
    handle: JoinHandle<Vec<u64>>,
    turns: Arc<CachePadded<AtomicU64>>,
    /// What `turns` was at the last look.
    turns_seen: u64,
    /// How many looks in a row have found it unchanged.
    idle_looks: u32,
    is_stalled: bool,
}

#[derive(Default)]
pub(crate) struct Workers {
    stop: Arc<AtomicBool>,
    threads: Vec<Thread>,
    /// While the workers wait for `release`: one for each.
    held: Option<Vec<Sender<Vec<u64>>>>,
}

impl Workers {
    /// Workers that touch no packet until `release`, because a predecessor's are still running.
    pub(crate) fn held() -> Self {
        Self { held: Some(Vec::new()), ..Self::default() }
    }

    /// `make` runs on the pinned thread, so that the worker's memory is local to its core.
    /// It gives the worker, and something for the caller.
    pub(crate) fn spawn<W: Worker, T: Send + 'static>(
        &mut self,
        core: usize,
        mut context: WorkerContext,
        make: impl FnOnce() -> Result<(W, T), StartError> + Send + 'static,
    ) -> Result<T, StartError> {
        let ((started, outcome), (release, released)) = (bounded(1), bounded::<Vec<u64>>(1));
        let is_held = self.held.is_some();
        if let Some(held) = &mut self.held {
            held.push(release);
        }
        let (stop, turns) = (self.stop.clone(), Arc::<CachePadded<AtomicU64>>::default());
        let own_turns = turns.clone();
        let body = move || {
            let pinned = core_affinity::set_for_current(core_affinity::CoreId { id: core });
            let made = if pinned { make() } else { Err(crate::error::unusable_core(core)) };
            drop_capabilities();
            let (worker, for_caller) = made.map_or_else(
                |problem| (None, Err(problem)),
                |(worker, own)| (Some(worker), Ok(own)),
            );
            let _ = started.send(for_caller);
            let Some(mut worker) = worker else { return Vec::new() };
            match is_held.then(|| released.recv()) {
                Some(Ok(ring_states)) => worker.resume(&ring_states),
                Some(Err(_)) => return Vec::new(),
                None => {}
            }
            for turn in (1..).take_while(|_| !stop.load(Relaxed)) {
                if let Err(error) = worker.turn(&mut context) {
                    tracing::error!(core, %error, "a worker has failed");
                    return Vec::new();
                }
                own_turns.store(turn, Relaxed);
            }
            worker.finish()
        };
        let no_thread = |cause: &dyn std::fmt::Display| {
            StartError::new(
                format!("cannot start a worker on core {core}: {cause}"),
                "check the limits on threads and memory",
            )
        };
        let handle = thread::Builder::new()
            .name(format!("worker-{core}"))
            .spawn(body)
            .map_err(|error| no_thread(&error))?;
        self.threads.push(Thread {
            core,
            handle,
            turns,
            turns_seen: 0,
            idle_looks: 0,
            is_stalled: false,
        });
        outcome.recv().map_err(|error| no_thread(&error))?
    }

    /// Lets held workers run, each from where one of the predecessor's has stopped.
    pub(crate) fn release(&mut self, ring_states: RingStates) {
        let ring_states = ring_states.into_iter().chain(std::iter::repeat_with(Vec::new));
        for (worker, ring_state) in self.held.take().into_iter().flatten().zip(ring_states) {
            // It fails only for a worker that could not start, which has been reported.
            let _ = worker.send(ring_state);
        }
    }

    pub(crate) fn all_running(&self) -> bool {
        !self.threads.iter().any(|thread| thread.handle.is_finished())
    }

    /// Logs each worker that has stalled, or has come back. Sleeping ones must be woken between calls.
    pub(crate) fn watch(&mut self) {
        for Thread { core, turns, turns_seen, idle_looks, is_stalled, .. } in &mut self.threads {
            let turns = turns.load(Relaxed);
            let has_run = std::mem::replace(turns_seen, turns) != turns;
            *idle_looks =
                if has_run || self.held.is_some() { 0 } else { idle_looks.saturating_add(1) };
            match (std::mem::replace(is_stalled, *idle_looks > STALL), *is_stalled) {
                (false, true) => {
                    tracing::error!(core, "a worker has stalled, and its calls are silent")
                }
                (true, false) => tracing::warn!(core, "a worker runs again"),
                _ => {}
            }
        }
    }

    pub(crate) fn stalled(&self) -> usize {
        self.threads.iter().filter(|thread| thread.is_stalled).count()
    }

    /// `wake` must end any worker's sleep.
    pub(crate) fn stop(&mut self, wake: impl FnOnce()) -> RingStates {
        self.held = None;
        self.stop.store(true, Relaxed);
        wake();
        // A panic was reported when it happened.
        self.threads.drain(..).map(|thread| thread.handle.join().unwrap_or_default()).collect()
    }
}
