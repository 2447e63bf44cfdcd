//! Runs processes of the code under test, crashes them, and walks on from each image.

pub(crate) mod cause;
pub(crate) mod counts;
mod crashing;
pub(crate) mod history;
mod rewind;
pub(crate) mod walker;
pub(crate) mod watchdog;
