//! Follows the tree of histories that one source of decisions gives.
//!
//! A process runs to its end, and only then is it crashed: its trace is wound back to each chosen
//! moment, and the disk there becomes a crash image. One image carries the next round's workload.
//! The others get a probe, which is recovery and a few operations, and then crashes of their own.
//!
//! ```text
//! workload ─┬─ image ── probe ─┬─ image ── recovery
//!           │                  └─ image ── recovery
//!           └─ image ── workload ── ...
//! ```
//!
//! A script makes the same tree with one branch, and an enumerator makes it with all.

use std::collections::BTreeSet;
use std::hash::Hasher;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use xxhash_rust::xxh3::Xxh3Default;

use super::cause::FailureCause;
use super::counts::SearchCounts;
use super::history::{CrashedProcess, Failure, History};
use super::watchdog::ThreadActivity;
use crate::choice::choices::Choices;
use crate::choice::dice::Dice;
use crate::choice::entropy::Odds;
use crate::choice::key::{DecisionKind, Position};
use crate::disk::calls::machine::{LimitExceeded, Machine};
use crate::disk::calls::trace::Event;
use crate::disk::calls::vfs::SharedMachine;
use crate::disk::errno::Errno;
use crate::disk::faults::injector::{FaultInjector, FaultTarget};
use crate::disk::faults::kinds::{Fault, Faults};
use crate::disk::model::state::DiskState;
use crate::oracle::invariant::{BrokenInvariant, Invariant};
use crate::oracle::panics::guard;
use crate::oracle::process::{ProcessRole, ProcessRun};
use crate::oracle::program::{PromiseTimeline, Promises};
use crate::oracle::reached::take_marks;
use crate::search::plan::aim::choose_targets;
use crate::search::plan::coverage::CoverageCounts;
use crate::search::plan::test_plan::TestPlan;

/// How often a seed turns some kinds of fault off, so that the others get further.
const SOME_FAULTS_OFF: Odds = Odds::new(3, 4);
/// How often such a seed turns off each of `kill`, `drop` and `tear`, and each other kind.
const CRASH_FAULT_OFF: Odds = Odds::new(2, 6);
const OTHER_FAULT_OFF: Odds = Odds::new(3, 6);
/// The most failures that one walk keeps, if it goes on after them.
const FAILURES_MAX: usize = 200;

/// Why a walk ended early.
#[derive(Debug)]
pub(crate) enum WalkStop {
    Failed(Box<Failure>),
    /// The program needs more than the simulator allows.
    Limit(String),
    /// It was told to stop, or reached its quota of crash states.
    Halted,
}

/// How a walk differs from that of an ordinary seed.
#[derive(Clone, Copy, Debug, Default)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent options")]
pub(crate) struct WalkOptions<'a> {
    /// Keeps what a report needs.
    pub(crate) verbose: bool,
    /// Turns on every kind of fault, and takes the most rounds and steps.
    pub(crate) full: bool,
    /// Follows a single history, with this many crashes.
    pub(crate) crashes: Option<u32>,
    pub(crate) states_max: Option<u64>,
    pub(crate) counts_syncs: bool,
    /// Goes on to the other branches after one has failed.
    pub(crate) outlasts_failures: bool,
    /// Keeps the trace of every process.
    pub(crate) keeps_traces: bool,
    /// Limits an enumerator to this many crash points of each kind, and a few images of each.
    pub(crate) points_per_kind: Option<usize>,
    /// What earlier walks under the same budget have covered. Any other kind of crash point is
    /// tried first, as soon as it is met.
    pub(crate) covered: Option<&'a CoverageCounts>,
}

/// What a walk found.
#[derive(Debug, Default)]
pub(crate) struct WalkResult {
    pub(crate) counts: SearchCounts,
    /// The failures that it went on after, one for each combination of faults.
    pub(crate) failures: Vec<Failure>,
    pub(crate) stop: Option<WalkStop>,
    /// The last history that it followed.
    pub(crate) last: History,
    /// The traces of its processes in the order in which they ran, if they were asked for.
    pub(crate) traces: Vec<Arc<Vec<Event>>>,
}

impl WalkResult {
    /// A walk that never came back.
    pub(crate) fn hung(failure: Box<Failure>) -> Self {
        let counts = SearchCounts { seeds: 1, ..SearchCounts::default() };
        let last = failure.history.clone();
        Self { counts, stop: Some(WalkStop::Failed(failure)), last, ..Self::default() }
    }
}

/// Follows every history that `choices` gives.
pub(crate) fn walk(
    plan: &TestPlan,
    choices: Choices,
    options: WalkOptions<'_>,
    activity: &ThreadActivity,
) -> WalkResult {
    let mut hasher = Box::new(Xxh3Default::new());
    hasher.write(plan.name.as_bytes());
    hasher.write(&choices.seed().0.to_le_bytes());
    let (faults, result, causes) = (Faults::NONE, WalkResult::default(), BTreeSet::new());
    let mut walker = Walker { plan, options, activity, choices, faults, result, causes, hasher };
    take_marks();
    let stop = walker.begin().err();
    let Walker { mut result, mut hasher, choices, .. } = walker;
    if let Some(WalkStop::Failed(failure)) = &stop {
        hasher.write(failure.broken.invariant.name().as_bytes());
    }
    let counts = &mut result.counts;
    (counts.seeds, counts.digest) = (1, hasher.finish());
    counts.marks.extend(take_marks());
    counts.reductions.extend(choices.enumerator().iter().flat_map(|it| it.reductions()));
    WalkResult { stop, ..result }
}

/// A walk that is under way. Its methods that crash a process are in `crashing`.
pub(super) struct Walker<'a> {
    pub(crate) plan: &'a TestPlan,
    pub(crate) options: WalkOptions<'a>,
    activity: &'a ThreadActivity,
    pub(crate) choices: Choices,
    /// The kinds of fault that are on in this walk.
    pub(crate) faults: Faults,
    pub(crate) result: WalkResult,
    /// Those of the failures in `result`.
    causes: BTreeSet<FailureCause>,
    /// Makes the digest.
    pub(crate) hasher: Box<Xxh3Default>,
}

/// What a process starts from.
pub(super) struct ProcessStart {
    pub(crate) state: DiskState,
    pub(crate) promises: Rc<dyn Promises>,
    pub(crate) past: Option<Arc<CrashedProcess>>,
    pub(crate) round: u32,
    pub(super) role: ProcessRole,
    pub(super) first_of_its_kind: bool,
}

impl ProcessStart {
    /// The faults that struck in earlier rounds.
    pub(crate) fn earlier(&self) -> Faults {
        self.past.as_ref().map_or(Faults::NONE, |past| past.faults)
    }
}

/// A process that ran to its end.
pub(super) struct FinishedProcess {
    pub(crate) trace: Arc<Vec<Event>>,
    pub(crate) state: DiskState,
    pub(crate) injector: FaultInjector,
}

/// A run of a process with a fault aimed at one of its calls.
#[derive(Clone, Copy, Debug)]
pub(super) struct AimedRun {
    pub(crate) target: FaultTarget,
    /// Whether one of its images carries the next round's workload.
    pub(super) carries: bool,
}

impl Walker<'_> {
    fn begin(&mut self) -> Result<(), WalkStop> {
        self.faults = self.enable_faults();
        let (plan, faults) = (self.plan, self.faults);
        let mut drawn = 0;
        let mut dice = Dice::new(&mut self.choices, Position::default(), &mut drawn);
        let promises = guard(|| plan.program.begin(&mut dice, faults)).map_err(|what| {
            let broken = BrokenInvariant::new(Invariant::Alive, format_args!("the model {what}"));
            self.failed(broken, None, false)
        })?;
        let more = match self.options.crashes {
            Some(crashes) => crashes,
            None if self.options.full => plan.rounds - 1,
            None => u32::try_from(self.choices.entropy().below(plan.rounds.into())).unwrap_or(0),
        };
        let mut state = plan.program.disk(plan.disk);
        if faults.intersects(Faults::LOSSES) {
            state.remember_syncs();
        }
        self.visit(&ProcessStart {
            state,
            promises,
            past: None,
            round: 1,
            role: ProcessRole::Workload { more },
            first_of_its_kind: false,
        })
    }

    /// Picks the kinds of fault that are on in this walk.
    fn enable_faults(&mut self) -> Faults {
        let (all, entropy) = (self.plan.faults, self.choices.entropy());
        let mut wanted = all;
        if !self.options.full && entropy.chance(SOME_FAULTS_OFF) {
            let stays = |fault: &Fault| {
                let is_crash = Faults::CRASHES.contains(*fault);
                !entropy.chance(if is_crash { CRASH_FAULT_OFF } else { OTHER_FAULT_OFF })
            };
            let some: Faults = all.iter().filter(stays).collect();
            wanted = if some.is_empty() { all } else { some };
        }
        let key = |fault| Position::default().part(DecisionKind::FaultEnabled, fault as u64);
        all.iter()
            .filter(|&fault| self.choices.flag(key(fault), |_| wanted.contains(fault)))
            .collect()
    }

    pub(super) fn is_halted(&self) -> bool {
        self.activity.halt.load(Ordering::Relaxed)
    }

    /// Whether a seed decides this walk, and is free to branch.
    pub(super) fn is_sampled(&mut self) -> bool {
        self.options.crashes.is_none() && self.choices.entropy().is_seeded()
    }

    fn failed(
        &self,
        broken: BrokenInvariant,
        promises: Option<&dyn Promises>,
        timed_out: bool,
    ) -> WalkStop {
        let settings = promises.filter(|_| self.options.verbose).and_then(Promises::settings);
        let (script, history) = (self.choices.script(), self.result.last.clone());
        WalkStop::Failed(Box::new(Failure { broken, script, history, settings, timed_out }))
    }

    /// Ends the walk at a failure, unless it is to go on to the other branches.
    fn keep_or_stop(&mut self, stop: WalkStop) -> Result<(), WalkStop> {
        match stop {
            WalkStop::Failed(failure) if self.options.outlasts_failures => {
                self.hasher.write(failure.broken.invariant.name().as_bytes());
                if self.causes.len() < FAILURES_MAX
                    && self.causes.insert(FailureCause::of(&failure))
                {
                    self.result.failures.push(*failure);
                }
                Ok(())
            }
            stop => Err(stop),
        }
    }

    /// Checks a crash image, or starts on the empty disk, and walks on from there.
    pub(super) fn visit(&mut self, start: &ProcessStart) -> Result<(), WalkStop> {
        if start.past.is_some() {
            let states = self.result.counts.crash_states;
            if self.options.states_max.is_some_and(|max| states >= max) || self.is_halted() {
                return Err(WalkStop::Halted);
            }
            self.result.counts.crash_states += 1;
            if self.plan.program.has_separate_check() {
                let check = |process: &ProcessRun| start.promises.check(process);
                if let Err(stop) = self.run(start, FaultInjector::NONE, check) {
                    return self.keep_or_stop(stop);
                }
                let runs_again = Position::at(start.round, 0).key(DecisionKind::Steps);
                let carries = matches!(start.role, ProcessRole::Workload { .. });
                if !self.choices.flag(runs_again, |_| carries) {
                    return Ok(());
                }
            }
        }
        self.run_and_crash(start)
    }

    /// Runs the program's next process, under each combination of call faults that is to be tried,
    /// and crashes each of those runs.
    fn run_and_crash(&mut self, start: &ProcessStart) -> Result<(), WalkStop> {
        let faults = match start.role {
            ProcessRole::Workload { .. } => self.faults.remaining_after(start.earlier()),
            ProcessRole::Probe | ProcessRole::RecoveryOnly => Faults::NONE,
        };
        let was_full = start.past.as_ref().is_some_and(|past| past.full);
        let injector = FaultInjector::new(faults, was_full, self.choices.entropy());
        let aims = injector.may_bring(faults) && self.is_sampled();
        let first_entropy = aims.then(|| self.choices.entropy().clone());
        let mut targets = Vec::new();

        // An enumerator gives one branch for each call that can fail, and a seed gives only one.
        let mut fork = self.choices.fork(start.round, 1);
        while self.choices.next_branch(&mut fork).is_some() {
            let Some((finished, timeline)) = self.run_process(start, injector.clone())? else {
                continue;
            };
            if aims {
                let (trace, candidates) = (&finished.trace, finished.injector.candidates());
                targets = choose_targets(trace, candidates, self.choices.entropy());
            }
            self.crash(start, &finished, &timeline, None)?;
        }

        let Some(first_entropy) = first_entropy else { return Ok(()) };
        let carrier = self.choices.entropy().index(targets.len());
        for (index, target) in targets.into_iter().enumerate() {
            let mut fork = self.choices.fork(start.round, 1);
            while self.choices.next_branch(&mut fork).is_some() {
                // With the same randomness, the process does the same up to the target.
                let entropy = std::mem::replace(self.choices.entropy(), first_entropy.clone());
                let ran = self.run_process(start, injector.clone().aimed_at(target));
                *self.choices.entropy() = entropy;
                if let Some((finished, timeline)) = ran? {
                    let aimed = AimedRun { target, carries: index == carrier };
                    self.crash(start, &finished, &timeline, Some(aimed))?;
                }
            }
        }
        Ok(())
    }

    /// Runs the program's next process. `None` if it failed, and the walk goes on regardless.
    fn run_process(
        &mut self,
        start: &ProcessStart,
        injector: FaultInjector,
    ) -> Result<Option<(FinishedProcess, PromiseTimeline)>, WalkStop> {
        match self.run(start, injector, |process| start.promises.clone().run_process(process)) {
            Ok(ran) => Ok(Some(ran)),
            Err(stop) => self.keep_or_stop(stop).map(|()| None),
        }
    }

    /// Runs `body` as one process on a machine of its own.
    fn run<T>(
        &mut self,
        start: &ProcessStart,
        injector: FaultInjector,
        body: impl FnOnce(&ProcessRun) -> Result<T, BrokenInvariant>,
    ) -> Result<(FinishedProcess, T), WalkStop> {
        let choices = std::mem::take(&mut self.choices);
        let mut machine = Machine::new(start.state.clone(), choices, start.round);
        (machine.disk.injector, machine.disk.sync_overrides) =
            (injector, self.plan.sync_overrides.clone());
        let process = ProcessRun {
            machine: SharedMachine::new(machine),
            round: start.round,
            role: start.role,
            after: start.past.as_ref().map(|past| past.crash.ending),
            earlier: start.earlier(),
            steps: if self.options.full { self.plan.steps } else { 0 }..=self.plan.steps,
            first_of_its_kind: start.first_of_its_kind,
            is_control: self.plan.faults == Faults::NONE,
            verbose: self.options.verbose,
        };
        self.activity.set(Some((process.machine.clone(), start.past.clone())));
        let outcome = body(&process);
        self.activity.set(None);

        let mut machine = process.machine.lock();
        machine.end_process();
        self.choices = std::mem::take(&mut machine.run.choices);
        let trace = Arc::new(std::mem::take(&mut machine.run.trace));
        self.result.counts.count_trace(&trace, self.options.counts_syncs);
        for event in trace.iter() {
            event.hash_shape(&mut *self.hasher);
            event.hash_data(&mut *self.hasher);
        }
        self.result.traces.extend(self.options.keeps_traces.then(|| trace.clone()));
        self.result.last = History { past: start.past.clone(), last: trace.clone() };
        if let Some(LimitExceeded::Unsupported(reason)) = &machine.run.exceeded {
            return Err(WalkStop::Limit(reason.to_string()));
        }
        if let Some(LimitExceeded::Bytes(limit)) = machine.run.exceeded {
            let error = std::io::Error::from(Errno::WriteLimit(limit));
            return Err(WalkStop::Limit(error.to_string()));
        }
        let timed_out = machine.run.exceeded == Some(LimitExceeded::Time);
        let value =
            outcome.map_err(|broken| self.failed(broken, Some(&*start.promises), timed_out))?;
        let injector = std::mem::replace(&mut machine.disk.injector, FaultInjector::NONE);
        Ok((FinishedProcess { trace, state: machine.disk.state.clone(), injector }, value))
    }
}
