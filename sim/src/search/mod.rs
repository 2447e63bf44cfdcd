//! The search: it finds a history that breaks an invariant, and then works out why.
//!
//! A *history* is a few processes of the code under test with a crash after each. One seed gives a
//! small tree of histories, and following that tree is a *walk*. The same walk serves every way of
//! running code, and also replays, fuzzing and exhaustive search: only the source of its decisions
//! differs.
//!
//! ```text
//! run/           makes the control runs, hands seeds to threads, and builds the report
//!  ├ walk/       runs a process, crashes it, and walks on from each image
//!  │  └ plan/    picks the calls that fail and the points to crash at, by their kinds
//!  └ diagnose/   files each failure under its cause, and shrinks and explains the new ones
//!     └ replay/  writes one down as text, and reads it again
//! ```
//!
//! Everything is bounded by counts and not by time, so a report is the same on every machine. The
//! one exception is the `watchdog`, which notices code that never returns.

mod diagnose;
pub(crate) mod plan;
pub(crate) mod replay;
pub(crate) mod run;
pub(crate) mod walk;
