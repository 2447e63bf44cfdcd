//! The invariants, and the two ways of stating them: a [`Subject`], or two closures.
//!
//! The oracle sees only what a program returns and acknowledges. It runs one process at a time, a
//! [`ProcessRun`], and leaves a [`Promises`] for each moment of it, from which the search can carry on
//! after a crash there.

pub(crate) mod allowed_states;
pub(crate) mod closures;
pub(crate) mod driver;
pub(crate) mod invariant;
pub(crate) mod panics;
pub(crate) mod process;
pub(crate) mod program;
pub(crate) mod reached;
pub(crate) mod subject;
#[cfg(feature = "threads")]
pub(crate) mod threads;
