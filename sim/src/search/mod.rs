//! The search: it finds a history that breaks an invariant, and then works out why.
//!
//! A *history* is a few processes of the code under test with a crash after each. One seed gives a
//! small tree of histories, and following that tree is a *walk*. The same walk serves every way of
//! running code, and also replays, fuzzing and exhaustive search: only the source of its decisions
//! differs.
//!
//! ```text
//! run          makes the control runs, hands seeds to the `pool`, and builds the report
//!  ├ walk      runs a process, with `aim` placing faults on its calls
//!  │  └ crashing   crashes it at `points` chosen by their `kinds`, and walks on from each image
//!  └ bugs      files each failure under its `cause`, and diagnoses the new ones
//!     └ diagnose   `isolate` drops needless faults, `shrink` drops needless work,
//!                  and `experiments` looks for the sync that would forbid the failure
//! ```
//!
//! Everything is bounded by counts and not by time, so a report is the same on every machine. The
//! one exception is the `watchdog`, which notices code that never returns.

mod aim;
pub(crate) mod audit;
mod bugs;
mod cause;
pub(crate) mod counts;
pub(crate) mod coverage;
mod crashing;
mod determinism;
mod diagnose;
mod experiments;
pub(crate) mod history;
mod isolate;
pub(crate) mod kinds;
pub(crate) mod lines;
pub(crate) mod plan;
mod points;
pub(crate) mod pool;
mod realign;
pub(crate) mod replay;
mod rewind;
pub(crate) mod run;
mod shrink;
mod variants;
pub(crate) mod walk;
mod warnings;
pub(crate) mod watchdog;
