//! Replay files, which hold one failing history as text.

pub(crate) mod file;
pub(crate) mod lines;
