//! The search of a traced program, whose budget is a number of crash states.
//!
//! It is the ordinary walk, made several times over in phases. Each kind of crash point is tried as
//! soon as a walk meets it. The systematic phases then lose one change at a time, at first at one
//! point of each kind, then at several, and at last at all. Seeds spend what is left.
//!
//! Checks are what takes the time, so a phase's first walk hands them to other threads, and takes
//! them to pass. If one does not, the phase is walked again. That walk finds the answers waiting,
//! and meets the same failures whatever the number of threads.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, mpsc};
use std::thread;

use super::cache::CommandCache;
use crate::choice::choices::Choices;
use crate::choice::enumerator::Enumerator;
use crate::choice::seed::Seed;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::report::outcome::{Coverage, Report};
use crate::search::plan::coverage::CoverageCounts;
use crate::search::plan::test_plan::{SearchScope, TestPlan};
use crate::search::run::seeds::SearchRun;
use crate::search::walk::counts::SearchCounts;
use crate::search::walk::walker::{WalkOptions, WalkResult, WalkStop, walk};
use crate::supervisor::locks::lock;

/// The most rounds that are searched systematically. Seeds go on to any further ones.
const SYSTEMATIC_ROUNDS_MAX: u32 = 3;
/// How many points of each kind the passes over the systematic phases try. The last tries all.
const POINTS_PER_KIND: [Option<usize>; 3] = [Some(1), Some(8), None];
/// The seeded phase ends after this many seeds in a row that found nothing new to check.
const STALE_SEEDS_MAX: u32 = 40;
/// A seed plays a whole recording, however few of its images are new. So while most are repeats,
/// each draws more of them than the one before, up to this many times the usual number.
const IMAGES_FACTOR_MAX: u32 = 16;

/// One part of the search.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum SearchPhase {
    Systematic(SystematicPhase),
    Seeded,
}

/// The crash points of so many rounds, with each single loss that these faults allow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct SystematicPhase {
    rounds: u32,
    faults: Faults,
    /// `None` for all of them.
    points_per_kind: Option<usize>,
}

/// The systematic phases of one pass, those with the fewest states to check first.
fn systematic_phases(plan: &TestPlan) -> Vec<SystematicPhase> {
    let plain = Faults::of(&[Fault::Kill, Fault::Drop]);
    let crashes = Faults::POWER | Fault::Kill;
    let sets = [
        plain,
        crashes,
        Faults::ERRORS,
        Fault::Flip.into(),
        Faults::LOSSES,
        Faults::ERRORS | plain,
    ];
    let mut phases = Vec::new();
    for rounds in 1..=plan.rounds.min(SYSTEMATIC_ROUNDS_MAX) {
        for faults in sets.map(|set| set & plan.faults) {
            let phase = SystematicPhase { rounds, faults, points_per_kind: None };
            if !faults.is_empty() && !phases.contains(&phase) {
                phases.push(phase);
            }
        }
    }
    phases
}

struct ExecSearch<'a> {
    cache: &'a CommandCache,
    plan: &'a TestPlan,
    scope: &'a SearchScope,
    search_run: SearchRun<'a>,
    /// How many distinct states the walks have checked.
    states: usize,
}

/// Hands the walks of a phase to `take`, until it breaks or the cache halts them.
fn walks(
    (cache, plan, scope): (&CommandCache, &TestPlan, &SearchScope),
    phase: SearchPhase,
    mut covered: CoverageCounts,
    mut take: impl FnMut(WalkResult) -> ControlFlow<()>,
) {
    let options =
        WalkOptions { outlasts_failures: scope.outlasts_failures(), ..Default::default() };
    if let SearchPhase::Systematic(SystematicPhase { rounds, faults, points_per_kind }) = phase {
        let plan = TestPlan { faults, rounds, ..plan.clone() };
        let enumerator = Enumerator::new(rounds).losses_at_most(1);
        let options =
            WalkOptions { full: true, points_per_kind, covered: Some(&covered), ..options };
        let choices = Choices::seeded(scope.first).enumerating(enumerator);
        let mut walked = walk(&plan, choices, options, &cache.watch);
        walked.counts.seeds = 0;
        let _ = take(walked);
        return;
    }
    let (mut seed, mut stale, mut factor) = (scope.first, 0, 1);
    let is_wanted = |seed: Seed, stale| match scope.seeds {
        Some(seeds) => seed.0.wrapping_sub(scope.first.0) < seeds,
        None => stale < STALE_SEEDS_MAX,
    };
    while is_wanted(seed, stale) && !cache.watch.halt.load(Ordering::Relaxed) {
        let before = lock(&cache.budget).checks.len();
        let options = WalkOptions { covered: Some(&covered), ..options };
        let own_plan = TestPlan { images: plan.images.saturating_mul(factor), ..plan.clone() };
        let walked = walk(&own_plan, Choices::seeded(seed), options, &cache.watch);
        let new = lock(&cache.budget).checks.len() - before;
        stale = if new == 0 { stale + 1 } else { 0 };
        let wants_more = scope.seeds.is_none() && new < plan.images as usize / 2;
        factor = if wants_more { IMAGES_FACTOR_MAX.min(2 * factor) } else { factor.div_ceil(2) };
        seed = Seed(seed.0.wrapping_add(1));
        covered.add(&walked.counts.coverage);
        if take(walked).is_break() {
            return;
        }
    }
}

impl ExecSearch<'_> {
    /// Walks a phase with its checks running on all threads. If they all pass, it gives what the
    /// walks counted. Otherwise it charges for none, and stops at about the first that fails, unless
    /// the search would go on after that.
    fn walk_ahead_of_checks(&self, phase: SearchPhase) -> Option<SearchCounts> {
        let Self { cache, plan, scope, .. } = *self;
        let (sender, receiver) = mpsc::sync_channel(scope.jobs());
        let (receiver, ended) = (Mutex::new(receiver), AtomicBool::new(false));
        let budget_before = lock(&cache.budget).clone();
        lock(&cache.budget).prefetching = Some(sender);
        let work = || {
            let next = || lock(&receiver).recv().ok();
            for (key, request) in
                std::iter::from_fn(next).filter(|_| !ended.load(Ordering::Relaxed))
            {
                let goes_on = match cache.answer(&key, &request, false) {
                    Ok(None) => true,
                    Ok(Some(objection)) => scope.outlasts_failures() && !objection.is_hang(),
                    Err(_) => false,
                };
                if !goes_on {
                    ended.store(true, Ordering::Relaxed);
                    cache.watch.halt.store(true, Ordering::Relaxed);
                }
            }
        };
        let (mut counts, mut has_failed) = (SearchCounts::default(), false);
        thread::scope(|threads| {
            for _ in 0..scope.jobs() {
                threads.spawn(work);
            }
            let _ending = EndOfRequests(cache);
            let covered = self.search_run.counts.coverage.clone();
            walks((cache, plan, scope), phase, covered, |walked| {
                has_failed |= !walked.failures.is_empty()
                    || !matches!(walked.stop, None | Some(WalkStop::Halted));
                counts.add(walked.counts);
                if walked.stop.is_some() {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            });
        });
        cache.watch.halt.store(false, Ordering::Relaxed);
        let is_final =
            !has_failed && cache.all_checks_passed() && lock(&cache.budget).doubt.is_none();
        if !is_final {
            *lock(&cache.budget) = budget_before;
        }
        is_final.then_some(counts)
    }

    /// Searches one phase within `quota`, and tells whether it saw all of it. Breaks when the
    /// search is over.
    fn phase(&mut self, phase: SearchPhase, quota: usize) -> ControlFlow<(), bool> {
        let Self { cache, plan, scope, .. } = *self;
        let per_kind =
            if let SearchPhase::Systematic(it) = phase { it.points_per_kind } else { None };
        lock(&cache.budget).begin_phase(quota, per_kind);
        cache.watch.halt.store(false, Ordering::Relaxed);
        let passed = self.walk_ahead_of_checks(phase);
        let (mut flow, mut skipped) = (ControlFlow::Continue(()), false);
        let covered = self.search_run.counts.coverage.clone();
        let mut take = |mut walked: WalkResult| {
            walked.stop.take_if(|stop| matches!(stop, WalkStop::Halted));
            skipped |= walked.counts.skipped_states;
            self.states = lock(&cache.budget).checks.len();
            let diagnoses = walked.stop.is_some() || !walked.failures.is_empty();
            let add = || self.search_run.add(walked);
            flow = if diagnoses { cache.outside_budget(add) } else { add() };
            flow
        };
        match passed {
            Some(counts) => _ = take(WalkResult { counts, ..WalkResult::default() }),
            None => walks((cache, plan, scope), phase, covered, take),
        }
        flow?;
        let budget = lock(&cache.budget);
        let complete = !(skipped || budget.skipped_faults || budget.cut);
        if budget.doubt.is_some() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(complete)
        }
    }

    /// Goes through the phases, and tells whether the systematic ones were complete.
    fn all_phases(&mut self) -> ControlFlow<(), bool> {
        let max = usize::try_from(self.scope.states_max).unwrap_or(usize::MAX);
        let mut unfinished = systematic_phases(self.plan);
        for points_per_kind in POINTS_PER_KIND {
            let phases = std::mem::take(&mut unfinished);
            for (index, &phase) in phases.iter().enumerate() {
                // A quarter is kept for the seeds, and some of the rest for the phases to come.
                let spent = lock(&self.cache.budget).spent();
                let left = (max - max / 4).saturating_sub(spent);
                let is_last = points_per_kind.is_none() && index + 1 == phases.len();
                let share = if is_last { left } else { left - left / 3 };
                let limited = SearchPhase::Systematic(SystematicPhase { points_per_kind, ..phase });
                if !self.phase(limited, spent + share)? {
                    unfinished.push(phase);
                }
            }
        }
        self.phase(SearchPhase::Seeded, self.scope.seeds.map_or(max, |_| usize::MAX))?;
        ControlFlow::Continue(unfinished.is_empty())
    }
}

/// Tells the threads that run checks that no more will come, even if a walk panics.
struct EndOfRequests<'a>(&'a CommandCache);

impl Drop for EndOfRequests<'_> {
    fn drop(&mut self) {
        lock(&self.0.budget).prefetching = None;
    }
}

/// Makes the control run, and then searches.
pub(super) fn search<'a>(
    cache: &'a CommandCache,
    plan: &'a TestPlan,
    scope: &'a SearchScope,
    mut search_run: SearchRun<'a>,
) -> Report {
    let sound = search_run.control().is_continue() && lock(&cache.budget).doubt.is_none();
    let mut search = ExecSearch { cache, plan, scope, search_run, states: 0 };
    let complete = sound.then(|| search.all_phases().continue_value()).flatten();
    let mut report = search.search_run.report();
    report.crash_states = search.states as u64;
    for search in &mut report.searches {
        let reduction = "one change is lost, or torn at a sector, at a time: seeds sample the rest";
        search.crash_states = report.crash_states;
        search.exhaustive =
            complete.map(|complete| Coverage { complete, reductions: vec![reduction.to_owned()] });
    }
    report
}
