//! The oracle's way to its supervisor, when it runs inside a real process.
//!
//! Under `.native()` the driver and its rules run beside the code under test, in a process of their
//! own. The disk, the trace and the source of decisions stay with the supervisor. So each question
//! of a [`ProcessRun`](super::process::ProcessRun) is sent there, where the same method answers it.

use std::sync::OnceLock;

use super::excuses::CallSummary;
use super::subject::Error;
use crate::choice::key::Position;
use crate::disk::calls::trace::{CallSite, EventKind};
use crate::disk::faults::kinds::Faults;

/// Each method is the remote form of the one that has its name in `ProcessRun`.
pub(crate) trait Supervisor: Sync {
    fn struck(&self) -> Faults;
    fn witnesses(&self) -> Option<Vec<Position>>;
    fn failed_call(&self) -> Option<String>;
    fn trace_len(&self) -> usize;
    fn calls_since(&self, first: usize) -> CallSummary;
    fn failed_call_explains(&self, error: &Error) -> bool;
    fn begin_step(&self, step: u32);
    fn next_step(&self, step: u32) -> Option<u32>;
    fn note(&self, site: &CallSite, what: EventKind, text: &str) -> usize;
    fn pause(&self);
    /// Waits until no slow call is under way, and every other thread waits.
    fn settle(&self);
    fn reached(&self, mark: &str);
}

static SUPERVISOR: OnceLock<&'static dyn Supervisor> = OnceLock::new();

/// The supervisor, if this whole process runs under one.
#[inline]
pub(crate) fn supervisor() -> Option<&'static dyn Supervisor> {
    SUPERVISOR.get().copied()
}

pub(crate) fn set_supervisor(supervisor: &'static dyn Supervisor) {
    let _ = SUPERVISOR.set(supervisor);
}
