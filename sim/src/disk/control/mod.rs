//! Direct control.

pub(crate) mod disk;
pub(crate) mod host;
pub(crate) mod image;
