//! A program whose processes are real, as something that the search can crash.

use std::rc::Rc;
use std::sync::Arc;

use super::endings::TestPart;
use super::job::{take_effort, with_job};
use super::process::{Outcome, ProcessStart, supervise};
use super::session::Session;
use crate::choice::dice::Dice;
use crate::disk::faults::kinds::Faults;
use crate::lockstep::time::instant::SimulatedTime;
use crate::native::protocol::HistorySoFar;
use crate::native::refusal::refuse;
use crate::oracle::invariant::{BrokenInvariant, Invariant};
use crate::oracle::process::ProcessRun;
use crate::oracle::program::{Program, PromiseTimeline, Promises};

#[derive(Debug)]
pub(in crate::native) struct NativeProgram {
    /// The test's own program. The forks run their copy of it, and this one only describes it.
    pub(in crate::native) inner: Arc<dyn Program>,
    pub(in crate::native) session: Arc<Session>,
}

impl Program for NativeProgram {
    fn faults(&self) -> Faults {
        self.inner.faults()
    }

    fn waived(&self) -> Vec<Invariant> {
        self.inner.waived()
    }

    fn has_separate_check(&self) -> bool {
        self.inner.has_separate_check()
    }

    fn take_effort(&self) -> u64 {
        take_effort()
    }

    fn begin(&self, dice: &mut Dice<'_>, faults: Faults) -> Rc<dyn Promises> {
        let beginning = self.inner.begin(dice, faults);
        let part = if self.has_separate_check() { TestPart::Workload } else { TestPart::Subject };
        let seed = Rc::new(SeedContext { session: self.session.clone(), beginning, part });
        let promises = HistorySoFar::Beginning { faults, draws: dice.decisions() };
        let start = ProcessStart {
            server: None,
            promises,
            now: SimulatedTime::START,
            crashed: None,
            owed: None,
            written_outside: Rc::default(),
        };
        Rc::new(RemotePromises { start, seed })
    }
}

/// What all the processes of one seed share.
struct SeedContext {
    session: Arc<Session>,
    /// A copy of the first promises, which knows the subject's settings.
    beginning: Rc<dyn Promises>,
    part: TestPart,
}

/// Promises that a fork server holds.
struct RemotePromises {
    start: ProcessStart,
    seed: Rc<SeedContext>,
}

impl RemotePromises {
    /// Runs the next process. If it cannot be followed, the search is told to end there.
    fn run(
        &self,
        process: &ProcessRun,
        part: TestPart,
    ) -> Result<PromiseTimeline, BrokenInvariant> {
        let session = &self.seed.session;
        let reason = match with_job(session, |job| supervise(job, process, &self.start, part)) {
            Ok(Outcome::Finished(timeline)) => {
                let promises =
                    |start| Rc::new(Self { start, seed: self.seed.clone() }) as Rc<dyn Promises>;
                return Ok(timeline
                    .into_iter()
                    .map(|(index, start)| (index, promises(start)))
                    .collect());
            }
            Ok(Outcome::Broken(broken)) => return Err(broken),
            Ok(Outcome::Unsupported(reason)) => reason,
            Err(error) => format!("this test cannot run natively: {error}"),
        };
        session.note_refusal(&reason);
        refuse(process, &reason);
        Ok(Vec::new())
    }
}

impl Promises for RemotePromises {
    fn check(&self, process: &ProcessRun) -> Result<(), BrokenInvariant> {
        self.run(process, TestPart::Check).map(drop)
    }

    fn run_process(
        self: Rc<Self>,
        process: &ProcessRun,
    ) -> Result<PromiseTimeline, BrokenInvariant> {
        self.run(process, self.seed.part)
    }

    fn settings(&self) -> Option<String> {
        self.seed.beginning.settings()
    }
}
