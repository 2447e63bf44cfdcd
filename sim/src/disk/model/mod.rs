//! What a disk holds.

pub(crate) mod digest;
pub(crate) mod file;
pub(crate) mod lookup;
pub(crate) mod media;
pub(crate) mod names;
pub(crate) mod page;
pub(crate) mod state;
