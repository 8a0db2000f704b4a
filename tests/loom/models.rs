//! Checks the lock-free code under every interleaving and weak ordering that loom can model.
//!
//! The product's own source files are compiled here, with loom's atomics in place of the usual ones.
//! Shared data lies in loom's cells, which fail a model if two accesses are not ordered.
//!
//! Run it with `cargo test --locked --manifest-path tests/loom/Cargo.toml`.
#![cfg(test)]

mod atomic {
    pub(crate) use loom::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, fence};
}

#[allow(dead_code)]
#[path = "../../shared/src/rcu.rs"]
mod rcu;
#[allow(dead_code)]
#[path = "../../dataplane/src/xdp/ring.rs"]
mod ring;
#[path = "../../shared/src/seqlock.rs"]
mod seqlock;

mod rcu_models;
mod ring_models;
mod seqlock_models;
