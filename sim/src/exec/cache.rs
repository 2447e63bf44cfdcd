//! Runs `--run` and `--check` at most once for each input, and counts what that has cost.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Mutex};

use super::executor::{CheckRequest, Executor};
use super::process::input::CommandInput;
use super::process::workspace::Company;
use super::recorder::faults::PlannedFault;
use super::recorder::recording::Recording;
use super::states::expected::Expectation;
use super::states::judge::{Doubt, Objection};
use crate::disk::faults::kinds::Fault;
use crate::disk::model::state::DiskState;
use crate::search::walk::watchdog::ThreadActivity;
use crate::supervisor::arch::PAGE;
use crate::supervisor::locks::lock;

/// What a check and a recording cost, in the events that bound shrinking and experiments. That
/// allows some hundreds of checks for shrinking, and over a hundred for each experiment.
const CHECK_EFFORT: u64 = 2500;
const RUN_EFFORT: u64 = 2 * CHECK_EFFORT;
/// Starting a server takes so much longer that a diagnosis gets only this part of those checks.
const SERVER_EFFORT_FACTOR: u64 = 2;
/// A search makes no more recordings once they take this much memory.
const HELD_MAX: usize = 1 << 30;

/// Tells apart the inputs that a command can tell apart, and what they are held to.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CheckKey {
    image: u128,
    acked: u128,
    round: u32,
    faults: Vec<Fault>,
    /// The digests of the disks whose states are allowed.
    allowed: Vec<u128>,
}

impl CheckKey {
    fn of(input: &CommandInput, expected: Option<&Expectation>) -> Self {
        Self {
            image: input.state.visible_digest(),
            acked: xxhash_rust::xxh3::xxh3_128(input.acked.bytes()),
            round: input.round,
            faults: input.faults.into(),
            allowed: expected.iter().flat_map(|it| &it.allowed).map(|it| it.digest).collect(),
        }
    }
}

/// A result, or why there is none to be had.
type OrInconclusive<T> = Result<T, Doubt>;

/// What the search has asked for. The budget counts this and not what is in the cache, which
/// depends on how far other threads have run ahead.
#[derive(Clone, Debug, Default)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent facts")]
pub(super) struct CheckBudget {
    pub(super) checks: BTreeSet<CheckKey>,
    runs: BTreeSet<(CheckKey, Option<PlannedFault>)>,
    /// About how much memory the recordings take.
    held: usize,
    /// Whether the first check of each kind of crash point is outside the quota.
    pub(super) stretches: bool,
    /// How many checks were.
    outside_quota: usize,
    /// How many calls of each kind a fault is to be tried on, if not on all.
    pub(super) faults_per_kind: Option<usize>,
    /// Whether that limit has left out a call.
    pub(super) skipped_faults: bool,
    /// The most checks, and the most runs, that may be asked for.
    quota: Option<usize>,
    /// Whether something was refused for want of quota.
    pub(super) cut: bool,
    /// Whether a command has used up its time. Nothing more is tried, as it might take as long.
    hung: bool,
    pub(super) effort: u64,
    /// Why there can be no pass.
    pub(super) doubt: Option<Doubt>,
    /// If set, checks are sent here and taken to pass.
    pub(super) prefetching: Option<SyncSender<(CheckKey, CheckRequest)>>,
    /// The recordings of the latest history, by round, and what its last command saw.
    pub(super) trail: BTreeMap<u32, Arc<Recording>>,
    pub(super) last: Option<CommandInput>,
}

impl CheckBudget {
    pub(super) fn spent(&self) -> usize {
        (self.checks.len() - self.outside_quota).max(self.runs.len())
    }

    pub(super) fn begin_phase(&mut self, quota: usize, faults_per_kind: Option<usize>) {
        (self.quota, self.cut) = (Some(quota), false);
        (self.faults_per_kind, self.skipped_faults) = (faults_per_kind, false);
    }
}

/// A check or a run that the search has not asked for before.
#[derive(Clone, Copy, Debug, Default)]
struct NewRequest {
    /// How many of its sort the quota has counted. `None` if it does not count.
    count: Option<usize>,
    effort: u64,
}

/// The answers of the commands that have been run.
#[derive(Debug, Default)]
struct ResultCache {
    /// The checks that have been run with no other beside them.
    ran_alone: BTreeSet<CheckKey>,
    checks: BTreeMap<CheckKey, OrInconclusive<Option<Objection>>>,
    runs: BTreeMap<(CheckKey, Option<PlannedFault>), OrInconclusive<Arc<Recording>>>,
}

/// Runs the commands of one test.
#[derive(Debug)]
pub(super) struct CommandCache {
    pub(super) executor: Executor,
    /// The disk as `--setup` left it.
    pub(super) start: DiskState,
    /// A replay file's recordings, by round. Each answers the first request for its round.
    pub(super) saved: Mutex<BTreeMap<u32, Arc<Recording>>>,
    pub(super) budget: Mutex<CheckBudget>,
    /// Halts the search's own walks.
    pub(super) watch: ThreadActivity,
    cache: Mutex<ResultCache>,
    /// How many times the usual effort a command costs.
    effort_factor: u64,
    /// How many images have been judged, and how many of them the quota has not counted.
    judged: AtomicU64,
    judged_outside_quota: AtomicU64,
}

impl CommandCache {
    pub(super) fn new(executor: Executor, start: DiskState) -> Self {
        let effort_factor =
            if executor.commands().server.is_some() { SERVER_EFFORT_FACTOR } else { 1 };
        let (saved, budget, watch, cache, judged, judged_outside_quota) = Default::default();
        Self {
            executor,
            start,
            saved,
            budget,
            watch,
            cache,
            effort_factor,
            judged,
            judged_outside_quota,
        }
    }

    /// How many images have been judged, and how many a budget of `quota` allows by now.
    pub(super) fn progress(&self, quota: u64) -> (u64, u64) {
        let planned = quota.saturating_add(self.judged_outside_quota.load(Ordering::Relaxed));
        (self.judged.load(Ordering::Relaxed).min(planned), planned)
    }

    /// Ends the walk under way, and any experiment, for want of an answer.
    pub(super) fn give_up<T>(&self, doubt: Option<Doubt>) -> Option<T> {
        let mut budget = lock(&self.budget);
        (budget.cut, budget.effort) = (true, u64::MAX);
        budget.doubt = budget.doubt.take().or(doubt);
        self.watch.halt.store(true, Ordering::Relaxed);
        None
    }

    /// Runs `diagnose`, which has budgets of its own, and leaves the search's as it was.
    pub(super) fn outside_budget<T>(&self, diagnose: impl FnOnce() -> T) -> T {
        let before = lock(&self.budget).clone();
        let halted = self.watch.halt.load(Ordering::Relaxed);
        lock(&self.budget).quota = None;
        let result = diagnose();
        let mut budget = lock(&self.budget);
        *budget = CheckBudget { doubt: budget.doubt.take(), hung: budget.hung, ..before };
        self.watch.halt.store(halted, Ordering::Relaxed);
        result
    }

    /// Charges for a request, unless it is new and there is no quota left.
    fn admit(&self, input: &CommandInput, new: Option<NewRequest>) -> Option<()> {
        let mut budget = lock(&self.budget);
        let NewRequest { count, effort } = new.unwrap_or_default();
        let spent = count
            .zip(budget.quota)
            .is_some_and(|(count, it)| count >= it || budget.held > HELD_MAX);
        budget.effort = budget.effort.saturating_add(effort * self.effort_factor);
        budget.last = Some(input.clone());
        let refused = new.is_some() && (spent || budget.hung);
        drop(budget);
        if refused { self.give_up(None) } else { Some(()) }
    }

    /// Runs `--check`, unless its answer is known. Checks can collide, on a port for instance. So
    /// when this is the only one running, `alone`, a failure from among others is tried again.
    pub(super) fn answer(
        &self,
        check_key: &CheckKey,
        request: &CheckRequest,
        alone: bool,
    ) -> OrInconclusive<Option<Objection>> {
        let mut cache = lock(&self.cache);
        let first_time_alone = alone && !cache.ran_alone.contains(check_key);
        match cache.checks.get(check_key) {
            Some(Ok(Some(_)) | Err(Doubt::BrokenTest(_))) if first_time_alone => {}
            Some(known) => return known.clone(),
            None => {}
        }
        cache.ran_alone.extend(alone.then(|| check_key.clone()));
        let failed_among_others = cache.checks.contains_key(check_key);
        drop(cache);
        let answer =
            self.executor.check(request, if alone { Company::Alone } else { Company::Allowed });
        if failed_among_others && matches!(answer, Ok(None)) {
            self.executor.note_collision();
        }
        self.judged.fetch_add((!failed_among_others).into(), Ordering::Relaxed);
        lock(&self.cache).checks.insert(check_key.clone(), answer.clone());
        answer
    }

    /// Whether every check so far has run, and has passed.
    pub(super) fn all_checks_passed(&self) -> bool {
        lock(&self.cache).checks.values().all(|answer| matches!(answer, Ok(None)))
    }

    /// What is wrong with a crash image, if anything.
    pub(super) fn check(
        &self,
        request: &CheckRequest,
        first_of_its_kind: bool,
    ) -> Option<Objection> {
        let input = &request.input;
        let check_key = CheckKey::of(input, request.expected.as_ref());
        let (new, prefetch) = {
            let budget = lock(&self.budget);
            let new = !budget.checks.contains(&check_key);
            let free = first_of_its_kind && budget.stretches;
            let count = if free { None } else { Some(budget.checks.len() - budget.outside_quota) };
            (new.then_some(NewRequest { count, effort: CHECK_EFFORT }), budget.prefetching.clone())
        };
        self.admit(input, new)?;
        let answer = match prefetch {
            Some(prefetch) => {
                if new.is_some() {
                    let _ = prefetch.send((check_key.clone(), request.clone()));
                }
                None
            }
            None => self
                .answer(&check_key, request, true)
                .map_err(|it| self.give_up::<()>(Some(it)))
                .ok()?,
        };
        let mut budget = lock(&self.budget);
        budget.checks.insert(check_key);
        budget.outside_quota += usize::from(new.is_some_and(|new| new.count.is_none()));
        self.judged_outside_quota.fetch_max(budget.outside_quota as u64, Ordering::Relaxed);
        budget.hung |= answer.as_ref().is_some_and(Objection::is_hang);
        answer
    }

    /// What `--run` does. `None` if that cannot be known.
    pub(super) fn record(
        &self,
        input: &CommandInput,
        planned_fault: Option<PlannedFault>,
    ) -> Option<Arc<Recording>> {
        let key = (CheckKey::of(input, None), planned_fault);
        let new = {
            let budget = lock(&self.budget);
            (!budget.runs.contains(&key))
                .then_some(NewRequest { count: Some(budget.runs.len()), effort: RUN_EFFORT })
        };
        self.admit(input, new)?;
        let known = lock(&self.cache).runs.get(&key).cloned();
        let result = known.unwrap_or_else(|| {
            let saved = lock(&self.saved).remove(&input.round);
            let result = saved.map_or_else(|| self.trace(input, planned_fault), Ok);
            lock(&self.cache).runs.insert(key.clone(), result.clone());
            result
        });
        let recording = result.map_err(|doubt| self.give_up::<()>(Some(doubt))).ok()?;
        let mut budget = lock(&self.budget);
        let weight = recording.weight();
        if budget.runs.insert(key) {
            budget.held += weight;
        }
        // Playing a recording costs its pages as well as its events.
        budget.effort = budget.effort.saturating_add((weight / PAGE) as u64);
        budget.hung |= recording.failure.as_ref().is_some_and(|failure| failure.hung);
        budget.trail.split_off(&input.round);
        budget.trail.insert(input.round, recording.clone());
        Some(recording)
    }

    /// Makes a recording. One with a fault carries the one without, if `--state` can use that.
    fn trace(
        &self,
        input: &CommandInput,
        planned_fault: Option<PlannedFault>,
    ) -> OrInconclusive<Arc<Recording>> {
        let mut recording = self.executor.record(input, planned_fault)?;
        if planned_fault.is_some() && self.executor.commands().state.is_some() {
            let key = (CheckKey::of(input, None), None);
            let known = lock(&self.cache).runs.get(&key).cloned();
            let plain = known.unwrap_or_else(|| self.trace(input, None))?;
            lock(&self.cache).runs.insert(key, Ok(plain.clone()));
            recording.without_fault = self.executor.can_stand_in(input, &plain)?.then_some(plain);
        }
        Ok(Arc::new(recording))
    }
}
