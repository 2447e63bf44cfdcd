//! Whole searches: their control runs, their seeds on several threads, and their reports.

pub(crate) mod audit;
mod determinism;
pub(crate) mod pool;
pub(crate) mod seeds;
mod warnings;
