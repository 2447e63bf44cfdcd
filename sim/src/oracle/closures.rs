//! A test made of two closures: a workload that acknowledges, and a check of what a crash left.

use std::fmt::{self, Debug};
use std::rc::Rc;
use std::sync::{Arc, Mutex, PoisonError};

use rpds::VectorSync;
use wreckon::vfs::Fs;

use super::excuses::mentions_corruption;
use super::invariant::{BrokenInvariant, Invariant, brief, debug};
use super::process::{Launcher, ProcessRun, pause};
use super::program::{Program, PromiseTimeline, Promises};
use super::subject::{Error, Result, WrongData, is_corruption};
use crate::choice::dice::Dice;
use crate::disk::calls::trace::{CallSite, EventKind};
use crate::disk::crash::outcome::ProcessEnding;
use crate::disk::faults::kinds::Faults;

/// What a workload runs with. `T` is the type of its acknowledgements.
pub struct Run<T> {
    fs: Fs,
    process: ProcessRun,
    /// This round's acknowledgements, each with its index in the trace.
    acks: Arc<Mutex<Vec<(usize, T)>>>,
}

impl<T> Clone for Run<T> {
    fn clone(&self) -> Self {
        Self { fs: self.fs.clone(), process: self.process.clone(), acks: self.acks.clone() }
    }
}

impl<T> Debug for Run<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Run").field("round", &self.process.round).finish_non_exhaustive()
    }
}

impl<T: Debug> Run<T> {
    /// The simulated file system or, in a native test, the real files that stand for it.
    #[must_use]
    pub fn fs(&self) -> &Fs {
        &self.fs
    }

    /// Marks the moment at which the code under test told its user that `what` is done. The check
    /// of any later crash gets it.
    #[track_caller]
    pub fn ack(&self, what: T) {
        let index = self.process.note(CallSite::here(), EventKind::Ack, || debug(&what, 100));
        self.acks.lock().unwrap_or_else(PoisonError::into_inner).push((index, what));
        pause();
    }

    /// Draws random values that replay and shrink. `draw` must not call the file system.
    pub fn dice<R>(&self, draw: impl FnOnce(&mut Dice<'_>) -> R) -> R {
        self.process.with_dice(draw)
    }

    /// 1 on the empty disk, and one more each time that the workload starts again after a crash.
    #[must_use]
    pub fn round(&self) -> u32 {
        self.process.round
    }
}

/// What a check gets: the disk after a crash, and what was acknowledged before it.
#[derive(Debug)]
pub struct Aftermath<T> {
    fs: Fs,
    acked: Vec<T>,
    faults: Faults,
    lost_power: bool,
}

impl<T> Aftermath<T> {
    /// A private copy of the disk, on which no further fault strikes.
    #[must_use]
    pub fn fs(&self) -> &Fs {
        &self.fs
    }

    /// All that was acknowledged before the crash, in this round and earlier ones, oldest first.
    #[must_use]
    pub fn acked(&self) -> &[T] {
        &self.acked
    }

    /// The faults that struck on the way here.
    #[must_use]
    pub fn faults(&self) -> Faults {
        self.faults
    }

    /// Whether this crash was a power loss. If not, the page cache has survived it.
    #[must_use]
    pub fn lost_power(&self) -> bool {
        self.lost_power
    }
}

type UserClosure<A> = Arc<dyn Fn(&A) -> Result + Send + Sync>;

/// Two closures, as a program to search.
pub(crate) struct ClosureProgram<T> {
    pub(crate) workload: UserClosure<Run<T>>,
    pub(crate) check: UserClosure<Aftermath<T>>,
    /// Runs one of the two as a process.
    pub(crate) launch: Launcher,
}

impl<T> Clone for ClosureProgram<T> {
    fn clone(&self) -> Self {
        Self { workload: self.workload.clone(), check: self.check.clone(), launch: self.launch }
    }
}

impl<T> Debug for ClosureProgram<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("closures")
    }
}

impl<T: Clone + Debug + Send + 'static> Program for ClosureProgram<T> {
    fn faults(&self) -> Faults {
        Faults::CRASHES
    }

    fn has_separate_check(&self) -> bool {
        true
    }

    fn begin(&self, _: &mut Dice<'_>, _: Faults) -> Rc<dyn Promises> {
        Rc::new(ClosurePromises { closures: self.clone(), acks: VectorSync::new_sync() })
    }
}

/// What a workload has acknowledged up to some moment.
struct ClosurePromises<T> {
    closures: ClosureProgram<T>,
    acks: VectorSync<T>,
}

impl<T: Clone + Debug + Send + 'static> Promises for ClosurePromises<T> {
    fn check(&self, process: &ProcessRun) -> Result<(), BrokenInvariant> {
        process.note(CallSite::None, EventKind::Start, String::new);
        let (check, acked) = (self.closures.check.clone(), self.acks.iter().cloned().collect());
        let (faults, lost_power) =
            (process.earlier, process.after == Some(ProcessEnding::PowerLoss));
        let body = Box::new(move |fs| check(&Aftermath { fs, acked, faults, lost_power }));
        let result =
            process.guard(Invariant::Check, "the check", || (self.closures.launch)(process, body));
        let mut broken = match result {
            Ok(Ok(())) => return Ok(()),
            Ok(Err(error)) => BrokenInvariant::new(
                Invariant::Check,
                format_args!("the check failed: {}", process.describe(&error)),
            ),
            Err(broken) => broken,
        };
        let acked: Vec<_> = self.acks.iter().collect();
        broken.expected.push(format!("a state that honours {}", debug(&acked, 2000)));
        Err(broken)
    }

    fn run_process(
        self: Rc<Self>,
        process: &ProcessRun,
    ) -> Result<PromiseTimeline, BrokenInvariant> {
        // Step 0 is the check's, so that the two do not share decisions.
        process.begin_step(1);
        process.note(CallSite::None, EventKind::Start, String::new);
        let acks = Arc::new(Mutex::new(Vec::new()));
        let (workload, run) = (self.closures.workload.clone(), (process.clone(), acks.clone()));
        let body = Box::new(move |fs| workload(&Run { fs, process: run.0, acks: run.1 }));
        let result = process
            .guard(Invariant::Alive, "the workload", || (self.closures.launch)(process, body));
        process.end();
        if let Err(error) = result? {
            judge_error(process, &error)?;
            process.note(CallSite::None, EventKind::Failed, || {
                format!("the workload: {}", brief(&error, 200))
            });
        }
        let mut acked = self.acks.clone();
        let mut timeline: PromiseTimeline = vec![(0, self.clone())];
        for (index, ack) in acks.lock().unwrap_or_else(PoisonError::into_inner).drain(..) {
            acked.push_back_mut(ack);
            let promises = Self { closures: self.closures.clone(), acks: acked.clone() };
            timeline.push((index, Rc::new(promises)));
        }
        Ok(timeline)
    }
}

/// Accepts the error that a workload ended with only if a fault explains it.
fn judge_error(process: &ProcessRun, error: &Error) -> Result<(), BrokenInvariant> {
    let damaged = process.is_damaged();
    if error.is::<WrongData>() {
        let invariant = if damaged { Invariant::Honest } else { Invariant::Atomic };
        return Err(BrokenInvariant::new(invariant, format_args!("the workload: {error}")));
    }
    let reports_damage = damaged && (is_corruption(error) || mentions_corruption(error));
    if reports_damage || process.failed_call_explains(error) {
        return Ok(());
    }
    let (invariant, why) = if damaged {
        (Invariant::Honest, "but not with a corruption error, such as `InvalidData`")
    } else if process.struck().intersects(Faults::ERRORS) {
        (Invariant::Alive, "although no failed call explains it")
    } else {
        (Invariant::Alive, "although no fault struck it")
    };
    let error = process.describe(error);
    Err(BrokenInvariant::new(invariant, format_args!("the workload failed, {why}: {error}")))
}
