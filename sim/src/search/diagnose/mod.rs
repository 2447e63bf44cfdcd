//! Isolates a failure, shrinks it, and finds the sync that would forbid it.

pub(crate) mod bugs;
pub(crate) mod diagnosis;
mod experiments;
mod isolate;
mod realign;
mod shrink;
mod variants;
