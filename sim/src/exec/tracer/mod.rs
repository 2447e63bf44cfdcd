//! Runs commands under ptrace with their threads running freely, and hands their calls to the recorder.

pub(crate) mod activity;
pub(crate) mod control;
pub(crate) mod leftovers;
mod pacing;
pub(crate) mod ptrace_loop;
