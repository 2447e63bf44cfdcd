//! The oracle, the search and the reports, through the public API.

mod audit;
mod cargo_test;
mod coverage;
mod excuses;
mod exhaustive;
mod fixtures;
mod invariants;
mod notebook;
mod replay;
mod reports;
mod several_bugs;
#[cfg(feature = "threads")]
mod threads;
mod witnesses;
mod wording;
mod zoo;
