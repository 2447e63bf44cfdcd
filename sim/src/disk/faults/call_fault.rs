//! A fault that has been chosen for one call.

use std::ops::Range;

use super::kinds::Fault;

/// A fault striking one call.
#[derive(Clone, Debug)]
pub(crate) struct CallFault {
    pub(crate) fault: Fault,
    /// The bytes that an [`Injection`](super::injection::Injection) aimed at. If there are none,
    /// further decisions say where the fault strikes.
    pub(crate) aim: Option<Range<u64>>,
}
