//! The tree of histories that one source of choices gives.
//!
//! A process runs to its end, and only then is it crashed: its trace is wound back to each chosen
//! moment, and the disk there is forked into a crash image. One image carries the next round's
//! workload. The others get a probe: recovery and a few operations, and then crashes of their own.
//! A script makes the same tree with one branch, and an odometer makes it with all.

use std::collections::BTreeSet;
use std::hash::Hasher;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use xxhash_rust::xxh3::Xxh3Default;

use super::counts::SearchCounts;
use super::history::{CrashedProcess, Failure, History, written};
use super::plan::TestPlan;
use super::points::{CrashPoints, DiskRewinder};
use super::watchdog::ThreadActivity;
use crate::choice::choices::{Branch, Choices};
use crate::choice::dice::Dice;
use crate::choice::entropy::Entropy;
use crate::choice::key::{DecisionKind, Position};
use crate::disk::calls::machine::{LimitExceeded, Machine};
use crate::disk::calls::trace::{Event, EventKind};
use crate::disk::calls::vfs::SharedMachine;
use crate::disk::crash::outcome::{Crash, ProcessEnding};
use crate::disk::errno::Errno;
use crate::disk::faults::injector::FaultInjector;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::disk::model::state::DiskState;
use crate::oracle::invariant::{BrokenInvariant, Invariant};
use crate::oracle::panics::guard;
use crate::oracle::process::{ProcessRole, ProcessRun};
use crate::oracle::program::{PromiseTimeline, Promises};
use crate::oracle::reached::take_marks;

/// Why a walk ended early.
#[derive(Debug)]
pub(crate) enum WalkStop {
    Failed(Box<Failure>),
    /// The program needs more than the simulator allows.
    Limit(String),
    /// It was told to stop, or reached its quota of crash states.
    Halted,
}

/// How a walk departs from that of an ordinary seed.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct WalkOptions {
    /// Keeps what a report needs.
    pub(crate) verbose: bool,
    /// Turns on every fault kind, and takes the most rounds and steps.
    pub(crate) full: bool,
    /// Follows a single history, with this many crashes.
    pub(crate) crashes: Option<u32>,
    pub(crate) states_max: Option<u64>,
    pub(crate) counts_syncs: bool,
}

#[derive(Debug)]
pub(crate) struct WalkResult {
    pub(crate) counts: SearchCounts,
    pub(crate) stop: Option<WalkStop>,
    /// The last history walked.
    pub(crate) last: History,
}

impl WalkResult {
    /// A walk that never came back.
    pub(crate) fn hung(failure: Box<Failure>) -> Self {
        let (counts, last) =
            (SearchCounts { seeds: 1, ..SearchCounts::default() }, failure.history.clone());
        Self { counts, stop: Some(WalkStop::Failed(failure)), last }
    }
}

pub(crate) fn walk(
    plan: &TestPlan,
    choices: Choices,
    options: WalkOptions,
    watch: &ThreadActivity,
) -> WalkResult {
    let mut hasher = Box::new(Xxh3Default::new());
    hasher.write(plan.name.as_bytes());
    hasher.write(&choices.seed().0.to_le_bytes());
    let (counts, last) = (SearchCounts { seeds: 1, ..SearchCounts::default() }, History::default());
    let faults = Faults::NONE;
    let mut walker = Walker { plan, options, watch, choices, faults, counts, hasher, last };
    take_marks();
    let stop = walker.begin().err();
    let Walker { mut counts, mut hasher, choices, last, .. } = walker;
    if let Some(WalkStop::Failed(failure)) = &stop {
        hasher.write(failure.broken.invariant.name().as_bytes());
    }
    counts.digest = hasher.finish();
    counts.marks.extend(take_marks());
    counts
        .reductions
        .extend(choices.enumerator().iter().flat_map(|enumerator| enumerator.reductions()));
    WalkResult { counts, stop, last }
}

struct Walker<'a> {
    plan: &'a TestPlan,
    options: WalkOptions,
    watch: &'a ThreadActivity,
    choices: Choices,
    /// The kinds of fault that are on in this run.
    faults: Faults,
    counts: SearchCounts,
    hasher: Box<Xxh3Default>,
    last: History,
}

/// Where a process starts from.
struct ProcessStart {
    state: DiskState,
    promises: Rc<dyn Promises>,
    past: Option<Arc<CrashedProcess>>,
    round: u32,
    role: ProcessRole,
}

impl ProcessStart {
    fn earlier(&self) -> Faults {
        self.past.as_ref().map_or(Faults::NONE, |past| past.faults)
    }
}

/// A process that ran to its end.
struct FinishedProcess {
    trace: Arc<Vec<Event>>,
    state: DiskState,
    full: bool,
}

/// Leaves out `flip` once a history has had its one.
fn remaining(faults: Faults, struck: Faults) -> Faults {
    faults - (struck & Fault::Flip)
}

impl Walker<'_> {
    fn begin(&mut self) -> Result<(), WalkStop> {
        self.faults = self.enable_faults();
        let (plan, faults) = (self.plan, self.faults);
        let mut drawn = 0;
        let mut dice = Dice::new(&mut self.choices, Position::default(), &mut drawn);
        let promises = guard(|| plan.program.begin(&mut dice, faults)).map_err(|what| {
            self.failed(
                BrokenInvariant::new(Invariant::Alive, format_args!("the model {what}")),
                None,
            )
        })?;
        let more = match self.options.crashes {
            Some(crashes) => crashes,
            None if self.options.full => plan.rounds - 1,
            None => u32::try_from(self.choices.entropy().below(plan.rounds.into())).unwrap_or(0),
        };
        let (state, role) = (plan.program.disk(plan.disk), ProcessRole::Workload { more });
        self.visit(&ProcessStart { state, promises, past: None, round: 1, role })
    }

    /// Picks the kinds of fault for this run. With some off, the others get further.
    fn enable_faults(&mut self) -> Faults {
        let (all, entropy) = (self.plan.faults, self.choices.entropy());
        let mut wanted = all;
        if !self.options.full && entropy.odds(3, 4) {
            let stays = |fault: &Fault| {
                !entropy.odds(if Faults::CRASHES.contains(*fault) { 2 } else { 3 }, 6)
            };
            wanted = Some(all.iter().filter(stays).collect())
                .filter(|it: &Faults| !it.is_empty())
                .unwrap_or(all);
        }
        let key = |fault| Position::default().part(DecisionKind::FaultEnabled, fault as u64);
        all.iter()
            .filter(|&fault| self.choices.flag(key(fault), |_| wanted.contains(fault)))
            .collect()
    }

    fn failed(&self, broken: BrokenInvariant, promises: Option<&dyn Promises>) -> WalkStop {
        let settings = promises.filter(|_| self.options.verbose).and_then(Promises::settings);
        let (script, history) = (self.choices.script(), self.last.clone());
        WalkStop::Failed(Box::new(Failure { broken, script, history, settings, timed_out: false }))
    }

    fn visit(&mut self, start: &ProcessStart) -> Result<(), WalkStop> {
        if start.past.is_some() {
            let spent = self.options.states_max.is_some_and(|max| self.counts.crash_states >= max);
            if spent || self.watch.halt.load(Ordering::Relaxed) {
                return Err(WalkStop::Halted);
            }
            self.counts.crash_states += 1;
            if self.plan.program.has_separate_check() {
                self.run(start, Faults::NONE, |process| start.promises.check(process))?;
                let again = Position::at(start.round, 0).key(DecisionKind::Steps);
                if !self.choices.flag(again, |_| matches!(start.role, ProcessRole::Workload { .. }))
                {
                    return Ok(());
                }
            }
        }
        let faults = match start.role {
            ProcessRole::Workload { .. } => remaining(self.faults, start.earlier()),
            ProcessRole::Probe | ProcessRole::RecoveryOnly => Faults::NONE,
        };
        // Only an odometer runs a process more than once, for each of its calls that can fail.
        let mut fork = self.choices.fork(start.round, 1);
        while self.choices.next_branch(&mut fork).is_some() {
            let (pass, timeline) =
                self.run(start, faults, |process| start.promises.clone().run_process(process))?;
            self.crash(start, &pass, &timeline)?;
        }
        Ok(())
    }

    /// Runs one process, whose calls `faults` may strike.
    fn run<T>(
        &mut self,
        start: &ProcessStart,
        faults: Faults,
        body: impl FnOnce(&ProcessRun) -> Result<T, BrokenInvariant>,
    ) -> Result<(FinishedProcess, T), WalkStop> {
        let was_full = start.past.as_ref().is_some_and(|past| past.full);
        let injector = FaultInjector::new(faults, was_full, self.choices.entropy());
        let mut machine =
            Machine::new(start.state.clone(), std::mem::take(&mut self.choices), start.round);
        (machine.injector, machine.sync_overrides) = (injector, self.plan.sync_overrides.clone());
        let process = ProcessRun {
            machine: SharedMachine::new(machine),
            round: start.round,
            role: start.role,
            after: start.past.as_ref().map(|past| past.crash.ending),
            earlier: start.earlier(),
            steps: if self.options.full { self.plan.steps } else { 0 }..=self.plan.steps,
            first_of_its_kind: false,
            verbose: self.options.verbose,
        };
        self.watch.set(Some((process.machine.clone(), start.past.clone())));
        let result = body(&process);
        self.watch.set(None);

        let mut machine = process.machine.lock();
        machine.end_process();
        self.choices = std::mem::take(&mut machine.choices);
        let trace = Arc::new(std::mem::take(&mut machine.trace));
        self.counts.count_trace(&trace, self.options.counts_syncs);
        for event in trace.iter() {
            event.hash_shape(&mut *self.hasher);
            event.hash_data(&mut *self.hasher);
        }
        self.last = History { past: start.past.clone(), last: trace.clone() };
        if let Some(LimitExceeded::Bytes(limit)) = machine.exceeded {
            return Err(WalkStop::Limit(
                std::io::Error::from(Errno::WriteLimit(limit)).to_string(),
            ));
        }
        let value = result.map_err(|broken| self.failed(broken, Some(&*start.promises)))?;
        Ok((
            FinishedProcess {
                trace,
                state: machine.state.clone(),
                full: machine.injector.is_full(),
            },
            value,
        ))
    }

    /// Crashes a process in each way that the choices give, and goes on from there.
    fn crash(
        &mut self,
        start: &ProcessStart,
        pass: &FinishedProcess,
        timeline: &PromiseTimeline,
    ) -> Result<(), WalkStop> {
        let wanted = match start.role {
            ProcessRole::RecoveryOnly => 0,
            _ if self.options.crashes.is_some() => 1,
            ProcessRole::Workload { .. } => self.plan.images,
            ProcessRole::Probe => 2,
        };
        let mut fork = self.choices.fork(start.round, wanted);
        if fork.is_empty() {
            return Ok(());
        }
        let trace = &pass.trace[..];
        let first_fault = trace.iter().position(|event| event.fault.is_some());
        // An odometer has seen what comes before a fault, in the pass that had none.
        let points =
            CrashPoints::new(trace, first_fault.filter(|_| fork.is_enumerated()).unwrap_or(0));
        let mut rewind = DiskRewinder::new(trace, &start.state, &pass.state);
        let mut seen = BTreeSet::new();
        let entropy = self.choices.entropy();
        let carrier = if entropy.odds(1, 2) { entropy.below(wanted.into()) } else { 0 };

        while let Some(branch) = self.choices.next_branch(&mut fork) {
            let Some((len, ending)) = self.pick(start, &points, branch) else { continue };
            let events = &trace[..len];
            let struck =
                events.iter().filter_map(|event| event.fault).collect::<Faults>() | start.earlier();
            let mut state = rewind.to(len);
            let before = self.options.verbose.then(|| state.clone());
            let written = || written(start.past.as_deref(), events);
            let faults = remaining(self.faults, struck);
            let crash =
                Crash::apply(&mut state, ending, start.round, faults, &mut self.choices, written);

            let carries = match branch {
                Branch::Of(index, count) => {
                    u64::from(count - 1 - index) == carrier % u64::from(count)
                }
                Branch::Enumerated => true,
            };
            let role = self.next_role(start.role, carries);
            if branch == Branch::Enumerated && !seen.insert(self.identity(&state, events, role)) {
                continue;
            }
            crash.faults().for_each(|fault| self.counts.faults[fault as usize] += 1);
            self.hasher.write(&(len as u64).to_le_bytes());
            crash.hash_shape(&mut *self.hasher);
            let faults = struck | crash.faults().collect::<Faults>();
            let (earlier, trace) = (start.past.clone(), pass.trace.clone());
            let past =
                CrashedProcess { earlier, trace, len, crash, before, faults, full: pass.full };
            let promises =
                timeline[timeline.partition_point(|&(from, _)| from < len) - 1].1.clone();
            self.visit(&ProcessStart {
                state,
                promises,
                past: Some(Arc::new(past)),
                round: start.round + 1,
                role,
            })?;
        }
        Ok(())
    }

    fn next_role(&self, role: ProcessRole, carries: bool) -> ProcessRole {
        match role {
            // A script says for itself what strikes each life, and which is the last.
            _ if self.choices.is_scripted() => ProcessRole::Workload { more: 0 },
            ProcessRole::Workload { more: more @ 1.. } if carries => {
                ProcessRole::Workload { more: more - 1 }
            }
            ProcessRole::Workload { .. } => ProcessRole::Probe,
            ProcessRole::Probe | ProcessRole::RecoveryOnly => ProcessRole::RecoveryOnly,
        }
    }

    /// What makes two crash states the same: the image, and the promises made before it.
    fn identity(
        &self,
        state: &DiskState,
        events: &[Event],
        role: ProcessRole,
    ) -> (u128, u128, usize) {
        let promises =
            events.iter().filter(|it| matches!(it.what, EventKind::Ack | EventKind::Shown)).count();
        let unwritten = |&ino| state.file(ino).unwritten(0..u64::MAX).next().is_some();
        let goes_on =
            !self.plan.program.has_separate_check() || matches!(role, ProcessRole::Workload { .. });
        let pending = goes_on || state.unsettled.iter().any(unwritten);
        (state.visible_digest(), if pending { state.pending_digest() } else { 0 }, promises)
    }

    /// Decides whether and how a process crashes, and after how many events.
    fn pick(
        &mut self,
        start: &ProcessStart,
        points: &CrashPoints<'_>,
        branch: Branch,
    ) -> Option<(usize, ProcessEnding)> {
        let kills = self.faults.contains(Fault::Kill);
        // An odometer makes all the kills first: they allow less, so they cover an equal image.
        let power = self.faults.intersects(Faults::POWER)
            && self.choices.flag(
                Position::at(start.round, 0).key(DecisionKind::PowerLoss),
                |entropy| {
                    entropy.odds(if kills && start.role != ProcessRole::Probe { 5 } else { 7 }, 8)
                },
            );
        let last = points.keys.len().checked_sub(1)?;
        let first = if power || kills { 0 } else { last };
        let ends =
            self.options.crashes.is_some() && start.role == ProcessRole::Workload { more: 0 };
        let sample = |entropy: &mut Entropy| {
            let point = match (start.role, branch) {
                _ if ends => None,
                (ProcessRole::Workload { .. }, Branch::Of(index, count)) => {
                    Some(points.spread((index, count), entropy))
                }
                (ProcessRole::Probe, Branch::Of(0, 1)) if entropy.odds(1, 2) => {
                    points.in_recovery(entropy)
                }
                (ProcessRole::Probe, Branch::Of(0, 2)) => points.in_recovery(entropy),
                (ProcessRole::Probe, _) => points.after_recovery(entropy),
                _ => None,
            };
            point.map(|point| point.saturating_sub(first))
        };
        let point = first + self.choices.select(&points.keys[first..], sample)?;
        let ending = match (power, point == last) {
            (true, _) => ProcessEnding::PowerLoss,
            (false, false) => ProcessEnding::Kill,
            (false, true) => ProcessEnding::Exit,
        };
        Some((points.len_at(point), ending))
    }
}
