//! Simulated time. All clocks show the same, so a deadline means the same whichever one set it.

pub(super) mod clock;
pub(crate) mod delays;
pub(crate) mod instant;
pub(super) mod timers;
