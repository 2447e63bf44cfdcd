//! The faults.

pub(crate) mod call_fault;
pub(crate) mod injection;
pub(crate) mod injector;
pub(crate) mod kinds;
