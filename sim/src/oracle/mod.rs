//! The oracle: it runs one process of the code under test, and judges what that process returns.
//!
//! A test states what is right in one of two ways. A [`Subject`](subject::Subject) has a model,
//! against which the oracle checks each [`Invariant`](invariant::Invariant). Two closures are a
//! workload that acknowledges and a check that the user wrote. To the search both are a
//! [`Program`](program::Program).
//!
//! While a process runs, the oracle notes what it has promised at each moment. The search then
//! crashes the process at some moment, and starts the next one with the
//! [`Promises`](program::Promises) that held there.
//!
//! ```text
//! trace      open   write  sync   ack 1   write  sync   ack 2
//! promises   [empty or 1       ]  [1 or 2            ]  [2  ]
//!                                            ^ a crash here must recover to 1 or 2
//! ```
//!
//! `allowed_states` holds the states that a store may show, and `excuses` decides which errors a
//! fault can explain. `driver` takes a subject through one process and consults both. The oracle
//! sees what a program returns and which of its calls failed, and never looks inside its files.

pub(crate) mod allowed_states;
pub(crate) mod closures;
pub(crate) mod driver;
pub(crate) mod excuses;
mod interning;
pub(crate) mod invariant;
mod lost_data;
pub(crate) mod panics;
pub(crate) mod process;
pub(crate) mod program;
pub(crate) mod reached;
pub(crate) mod subject;
pub(crate) mod supervised;
#[cfg(feature = "threads")]
mod switching_files;
#[cfg(feature = "threads")]
pub(crate) mod threads;
