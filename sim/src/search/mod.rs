//! The search: through the histories of one seed, over many seeds, and around a failure.

pub(crate) mod audit;
pub(crate) mod counts;
pub(crate) mod diagnose;
pub(crate) mod experiments;
pub(crate) mod history;
pub(crate) mod lines;
pub(crate) mod plan;
pub(crate) mod points;
pub(crate) mod pool;
pub(crate) mod replay;
pub(crate) mod run;
pub(crate) mod shrink;
pub(crate) mod variants;
pub(crate) mod walk;
pub(crate) mod watchdog;
