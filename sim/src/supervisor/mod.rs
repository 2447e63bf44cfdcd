//! Real processes.

pub(crate) mod faults;
pub(crate) mod input;
pub(crate) mod player;
pub(crate) mod recording;
pub(crate) mod scratch;
pub(crate) mod shell;
pub(crate) mod trace;
