//! The code that runs in the started binary and in its forks.
//!
//! ```text
//! the test's binary, started again      stops in `.native()`, and saves its memory      origin.rs
//! └ a fork server for each job          traced from here on                             server.rs
//!   └ round 1                           runs the oracle, and the code under test        task.rs
//!     ├ round 2, on one crash image     ...
//!     └ round 2, on another
//! ```
//!
//! A process must start as the first one did, with no trace of the store that crashed in its
//! statics. But it also needs what the oracle has learned: models and acknowledgements, which are
//! the user's own types and cannot be serialised. So a process that has finished becomes the fork
//! server of those that follow it. It first puts back all the memory that the origin had, and keeps
//! only what it has allocated since, where the oracle's values are. See [`memory`].

mod connection;
mod inheritance;
mod kernel_state;
mod memory;
pub(super) mod origin;
mod server;
mod task;
