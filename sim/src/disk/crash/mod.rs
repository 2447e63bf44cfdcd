//! Crashes.

pub(crate) mod loss_pattern;
pub(crate) mod outcome;
pub(crate) mod power_loss;
