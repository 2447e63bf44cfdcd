//! How a native test ends the search when it cannot run or follow a process.

use std::rc::Rc;
use std::sync::Arc;

use crate::choice::dice::Dice;
use crate::disk::calls::machine::LimitExceeded;
use crate::disk::faults::kinds::Faults;
use crate::oracle::invariant::BrokenInvariant;
use crate::oracle::process::ProcessRun;
use crate::oracle::program::{Program, PromiseTimeline, Promises};

/// Has the search end with `process`, inconclusive for this `reason`.
pub(super) fn refuse(process: &ProcessRun, reason: &str) {
    process.machine.lock().run.exceeded = Some(LimitExceeded::Unsupported(Arc::from(reason)));
}

/// Stands for a program that cannot be started, for this reason.
#[derive(Clone, Debug)]
pub(super) struct Refused(pub(super) String);

impl Program for Refused {
    fn faults(&self) -> Faults {
        Faults::NONE
    }

    fn has_separate_check(&self) -> bool {
        false
    }

    fn begin(&self, _: &mut Dice<'_>, _: Faults) -> Rc<dyn Promises> {
        Rc::new(self.clone())
    }
}

impl Promises for Refused {
    fn run_process(
        self: Rc<Self>,
        process: &ProcessRun,
    ) -> Result<PromiseTimeline, BrokenInvariant> {
        refuse(process, &self.0);
        Ok(Vec::new())
    }
}
