//! The replay files of traced programs.

pub(crate) mod file;
mod lines;
