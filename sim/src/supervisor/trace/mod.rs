//! Runs a command under ptrace, and records what it does to its directory.
//!
//! A seccomp filter stops each thread just before the system calls that matter to a disk. The call
//! is decoded, and its paths and descriptors are looked up, to learn what it would change. The
//! recorder then fails it on purpose, or lets the kernel make it and writes down the result. At the
//! end, the recording is played into the model, which must agree with the real directory.
//!
//! ```text
//! filter ──── picks the calls to stop at
//! tracer ──── the ptrace loop; `pacing` says how long it lets a sync take
//! syscalls ── decodes a call's arguments
//! effect ──── finds out what the call would do to the directory, with the help of `paths`
//! observer ── turns what the kernel then did into a step
//! recorder ── injects faults, and puts steps, stores and acknowledgements in their order
//! mappings ── finds the stores to mapped files, which are made with no call
//! mirror ──── the model's view, which those stores and the real directory are compared with
//! ```
//!
//! Only `tracer` knows how threads are scheduled, so another ptrace loop can use the rest.

pub(crate) mod control;
pub(crate) mod effect;
pub(crate) mod filter;
mod leftovers;
pub(crate) mod mappings;
mod mirror;
pub(crate) mod observer;
mod pacing;
pub(crate) mod paths;
pub(crate) mod recorder;
mod sync_errors;
pub(crate) mod syscalls;
mod threads;
pub(crate) mod tracer;
mod write_watch;
