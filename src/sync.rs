//! Every lock, condition variable, atomic and thread id that the engine uses.
//!
//! The engine starts no thread and reads no clock: a follower's time-out is left to the condition
//! variable. So a test that compiles it against another version of this module decides every
//! interleaving.

pub(crate) use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
pub(crate) use std::sync::{Condvar, Mutex, MutexGuard};
pub(crate) use std::thread;
