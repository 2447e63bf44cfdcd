//! Starts commands in directories that show an image, waits for them, and ends what they leave.

pub(crate) mod failure;
pub(crate) mod input;
pub(crate) mod launch;
pub(crate) mod output;
pub(crate) mod shell;
mod stragglers;
pub(crate) mod workspace;
