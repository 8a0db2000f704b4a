//! The atomics of `rcu` and `seqlock`. `tests/loom` compiles those two files with a module of this
//! name that has loom's atomics instead, so that the code which is checked is the code which ships.

pub(crate) use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, fence};
