//! How far `erase` and `stale` may silently take a store back.
//!
//! Both count as damage, so a store must show the right state or report corruption. The exception
//! is a loss that no format could notice. If one file is put back or removed, only another file can
//! tell that it was newer, and that one can tell only of what came before it was itself last synced.

use rpds::List;

use crate::choice::key::Position;
use crate::disk::faults::kinds::{Fault, Faults};

/// What one history has promised, as far as these two faults need to know.
#[derive(Clone, Debug, Default)]
pub(super) struct LossLimits {
    /// Each operation or recovery that finished, newest first: its round and step, and the depth in
    /// the list of states that was durable before it.
    finished: List<((u32, u32), u32)>,
    /// Whether a recovery has shown a state since the loss. Nothing more is forgiven after that.
    settled: bool,
}

impl LossLimits {
    /// Notes that a step has finished, before which the depth `durable` was durable.
    pub(super) fn finish_step(&mut self, round: u32, step: u32, durable: u32) {
        self.finished.push_front_mut(((round, step), durable));
    }

    /// The oldest depth that the recovery now being judged may show, if a loss lowers that.
    ///
    /// `witnesses` are the syncs of the other files, if a whole file was put back or removed.
    /// `sealed` is given if the subject declares that `erase` may take what was not sealed.
    pub(super) fn take_floor(
        &mut self,
        struck: Faults,
        witnesses: Option<&[Position]>,
        sealed: Option<u32>,
    ) -> Option<u32> {
        if !struck.intersects(Faults::LOSSES) || std::mem::replace(&mut self.settled, true) {
            return None;
        }
        let synced_in = |step: (u32, u32)| {
            witnesses.unwrap_or_default().iter().any(|it| (it.round, it.step) == step)
        };
        let witnessed = self.finished.iter().find(|(step, _)| synced_in(*step));
        match witnessed {
            Some((_, durable)) if struck.contains(Fault::Stale) => Some(*durable),
            None if struck.contains(Fault::Stale) || witnesses.is_some() => Some(0),
            _ => sealed,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn floor(fault: Fault, witnesses: Option<&[u32]>, sealed: Option<u32>) -> Option<u32> {
        let mut limits = LossLimits::default();
        (1..=3).for_each(|step| limits.finish_step(1, step, 10 * step));
        let witnesses: Option<Vec<_>> =
            witnesses.map(|steps| steps.iter().map(|step| Position::at(1, *step)).collect());
        let floor = limits.take_floor(fault.into(), witnesses.as_deref(), sealed);
        assert_eq!(limits.take_floor(fault.into(), witnesses.as_deref(), sealed), None);
        floor
    }

    #[test]
    fn a_stale_file_is_held_to_the_last_finished_step_that_synced_another() {
        assert_eq!(floor(Fault::Stale, Some(&[4, 2, 1]), Some(30)), Some(20));
        assert_eq!(floor(Fault::Stale, Some(&[4]), None), Some(0));
    }

    #[test]
    fn erase_is_forgiven_only_what_the_subject_declares_or_no_other_file_could_tell() {
        assert_eq!(floor(Fault::Erase, None, None), None);
        assert_eq!(floor(Fault::Erase, Some(&[2]), Some(7)), Some(7));
        assert_eq!(floor(Fault::Erase, Some(&[]), None), Some(0));
        assert_eq!(floor(Fault::Flip, None, Some(7)), None);
    }
}
