//! What the search needs of anything that it can crash-test.

use std::fmt::Debug;
use std::rc::Rc;

use super::invariant::{BrokenInvariant, Invariant};
use super::process::ProcessRun;
use crate::choice::dice::Dice;
use crate::disk::faults::kinds::Faults;
use crate::disk::model::state::DiskState;
use crate::disk::settings::DiskSettings;

/// Something that can be crash-tested.
pub(crate) trait Program: Debug + Send + Sync {
    /// The faults that it claims to survive.
    fn faults(&self) -> Faults;

    /// What to add to a warning about its acknowledgements.
    fn ack_hint(&self) -> &'static str {
        ""
    }

    /// The invariants that it is not held to.
    fn waived(&self) -> Vec<Invariant> {
        Vec::new()
    }

    /// Whether a crash image is judged by [`Promises::check`] on a copy of it, and not by the
    /// recovery with which [`Promises::run_process`] begins.
    fn has_separate_check(&self) -> bool;

    /// The disk on which its first process starts.
    fn disk(&self, settings: DiskSettings) -> DiskState {
        DiskState::new(settings)
    }

    /// What its processes have cost since the last call, besides their events. It is counted in
    /// events too, and limits shrinking and experiments where starting a process is expensive.
    fn take_effort(&self) -> u64 {
        0
    }

    /// What it has promised before its first process, in a history in which `faults` are on.
    fn begin(&self, dice: &mut Dice<'_>, faults: Faults) -> Rc<dyn Promises>;
}

/// What a program has promised up to some moment.
pub(crate) trait Promises {
    /// Judges a crash image without carrying on from it.
    fn check(&self, process: &ProcessRun) -> Result<(), BrokenInvariant> {
        let _ = process;
        Ok(())
    }

    /// Runs the program's next process.
    fn run_process(
        self: Rc<Self>,
        process: &ProcessRun,
    ) -> Result<PromiseTimeline, BrokenInvariant>;

    /// The settings that the program drew for this run, for a report.
    fn settings(&self) -> Option<String> {
        None
    }
}

/// The promises of one process as they change, each with the index of the event after which they
/// hold.
pub(crate) type PromiseTimeline = Vec<(usize, Rc<dyn Promises>)>;
