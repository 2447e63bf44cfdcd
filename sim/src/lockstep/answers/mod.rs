//! The functions that answer the calls which are not on files. Each finds its call on the current
//! thread. One that fails with `EFAULT` or `InvalidInput` has met a bad argument,
//! of which the program then hears.

pub(super) mod clocks;
pub(super) mod futex;
pub(super) mod identity;
pub(super) mod lifetime;
pub(super) mod signals;
pub(super) mod timer_descriptors;
pub(super) mod waiting;
