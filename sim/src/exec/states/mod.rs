//! What `--state` may print after a crash, and whether it does.

pub(crate) mod expected;
pub(crate) mod judge;
