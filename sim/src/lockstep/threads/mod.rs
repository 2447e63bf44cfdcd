//! The threads of a process, and which of them runs next.

pub(crate) mod ids;
mod priorities;
pub(super) mod scheduler;
pub(super) mod spin;
pub(super) mod thread_table;
pub(crate) mod traced;
pub(crate) mod tracer;
