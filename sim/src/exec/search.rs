//! The search of a traced program: systematic first, then seeded.
//!
//! The checks are what takes time, so each phase is walked twice. A scout hands them to other
//! threads and takes them to pass. Then the real walk finds their answers waiting, and meets the
//! same first failure whatever the number of threads.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, mpsc};
use std::thread;

use super::runner::{CheckBudget, CommandRunner};
use crate::choice::choices::Choices;
use crate::choice::enumerator::Enumerator;
use crate::choice::seed::Seed;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::report::outcome::{Coverage, Report};
use crate::search::plan::{SearchScope, TestPlan};
use crate::search::run::SearchRun;
use crate::search::walk::{WalkOptions, WalkResult, WalkStop, walk};
use crate::supervisor::locks::lock;

/// The most rounds that are searched systematically. Seeds go on to any further ones.
const SYSTEMATIC_ROUNDS_MAX: u32 = 3;
/// The seeded phase ends after this many seeds in a row that found nothing new to check.
const STALE_SEEDS_MAX: u32 = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum SearchPhase {
    /// Every crash point of so many rounds, with each single loss that these faults allow.
    Systematic(u32, Faults),
    Seeded,
}

/// The systematic phases, those with the fewest states to check first.
fn phases(plan: &TestPlan) -> Vec<SearchPhase> {
    let plain = Faults::of(&[Fault::Kill, Fault::Drop]);
    let crashes = Faults::POWER | Fault::Kill;
    let sets = [plain, crashes, Faults::ERRORS, Fault::Flip.into(), Faults::ERRORS | plain];
    let mut phases = Vec::new();
    for rounds in 1..=plan.rounds.min(SYSTEMATIC_ROUNDS_MAX) {
        for faults in sets.map(|set| set & plan.faults) {
            let phase = SearchPhase::Systematic(rounds, faults);
            if !faults.is_empty() && !phases.contains(&phase) {
                phases.push(phase);
            }
        }
    }
    phases
}

struct ExecSearch<'a> {
    session: &'a CommandRunner,
    plan: &'a TestPlan,
    scope: &'a SearchScope,
}

impl ExecSearch<'_> {
    /// Hands the walks of a phase to `take`, until it breaks or the session halts them.
    fn walks(&self, phase: SearchPhase, mut take: impl FnMut(WalkResult) -> ControlFlow<()>) {
        let (session, first) = (self.session, self.scope.first);
        if let SearchPhase::Systematic(rounds, faults) = phase {
            let plan = TestPlan { faults, rounds, ..self.plan.clone() };
            let choices =
                Choices::seeded(first).enumerating(Enumerator::new(rounds).losses_at_most(1));
            let options = WalkOptions { full: true, ..WalkOptions::default() };
            let mut walked = walk(&plan, choices, options, &session.watch);
            walked.counts.seeds = 0;
            let _ = take(walked);
            return;
        }
        let (mut seed, mut stale) = (first, 0);
        while stale < STALE_SEEDS_MAX && !session.watch.halt.load(Ordering::Relaxed) {
            let before = lock(&session.budget).checks.len();
            let walked =
                walk(self.plan, Choices::seeded(seed), WalkOptions::default(), &session.watch);
            stale = if lock(&session.budget).checks.len() == before { stale + 1 } else { 0 };
            seed = Seed(seed.0.wrapping_add(1));
            if take(walked).is_break() {
                return;
            }
        }
    }

    /// Has the checks of a phase run, up to about the first that fails, and charges for none.
    fn prefetch(&self, phase: SearchPhase) {
        let session = self.session;
        let (sender, receiver) = mpsc::sync_channel(self.scope.jobs());
        let (receiver, failed) = (Mutex::new(receiver), AtomicBool::new(false));
        let budget = lock(&session.budget).clone();
        lock(&session.budget).prefetching = Some(sender);
        let work = || {
            let next = || lock(&receiver).recv().ok();
            for (check_key, input) in std::iter::from_fn(next) {
                if !failed.load(Ordering::Relaxed) && session.answer(&check_key, &input) != Ok(None)
                {
                    failed.store(true, Ordering::Relaxed);
                    session.watch.halt.store(true, Ordering::Relaxed);
                }
            }
        };
        thread::scope(|threads| {
            for _ in 0..self.scope.jobs() {
                threads.spawn(work);
            }
            // Putting the account back drops the sender, which the threads wait for.
            let restore = BudgetGuard(session, Some(budget));
            self.walks(phase, |walked| match walked.stop {
                Some(_) => ControlFlow::Break(()),
                None => ControlFlow::Continue(()),
            });
            drop(restore);
        });
        session.watch.halt.store(false, Ordering::Relaxed);
    }

    /// Searches one phase within `quota`, and tells whether it saw all of it. Breaks at a failure
    /// or a doubt.
    fn phase(
        &self,
        phase: SearchPhase,
        quota: usize,
        search_run: &mut SearchRun<'_>,
        states: &mut usize,
    ) -> ControlFlow<(), bool> {
        let budget = || lock(&self.session.budget);
        budget().quota = Some(quota);
        budget().cut = false;
        self.session.watch.halt.store(false, Ordering::Relaxed);
        self.prefetch(phase);
        let mut flow = ControlFlow::Continue(());
        self.walks(phase, |mut walked| {
            walked.stop.take_if(|stop| matches!(stop, WalkStop::Halted));
            *states = budget().checks.len();
            if walked.stop.is_some() {
                // Shrinking and experiments have budgets of their own.
                budget().quota = None;
                budget().effort = 0;
            }
            flow = search_run.add(walked);
            flow
        });
        flow?;
        let budget = budget();
        budget.doubt.as_ref().map_or(ControlFlow::Continue(!budget.cut), |_| ControlFlow::Break(()))
    }

    /// Goes through the phases, and tells whether the systematic ones were complete.
    fn phases(&self, search_run: &mut SearchRun<'_>, states: &mut usize) -> ControlFlow<(), bool> {
        let max = usize::try_from(self.scope.states_max).unwrap_or(usize::MAX);
        let (phases, mut complete) = (phases(self.plan), true);
        for (index, &phase) in phases.iter().enumerate() {
            // A quarter is kept for the seeds, and some of the rest for the phases to come.
            let spent = lock(&self.session.budget).spent();
            let left = (max - max / 4).saturating_sub(spent);
            let share = if index + 1 == phases.len() { left } else { left - left / 3 };
            complete &= self.phase(phase, spent + share, search_run, states)?;
        }
        self.phase(SearchPhase::Seeded, max, search_run, states)?;
        ControlFlow::Continue(complete)
    }
}

/// Puts an account back, even if a walk panics.
struct BudgetGuard<'a>(&'a CommandRunner, Option<CheckBudget>);

impl Drop for BudgetGuard<'_> {
    fn drop(&mut self) {
        *lock(&self.0.budget) = self.1.take().unwrap_or_default();
    }
}

/// Makes the control run and then searches, up to the first violation.
pub(super) fn search(
    session: &CommandRunner,
    plan: &TestPlan,
    scope: &SearchScope,
    mut search_run: SearchRun<'_>,
) -> Report {
    let sound = search_run.control().is_continue() && lock(&session.budget).doubt.is_none();
    let (mut states, mut complete) = (0, None);
    if sound {
        let searcher = ExecSearch { session, plan, scope };
        complete = searcher.phases(&mut search_run, &mut states).continue_value();
    }
    let mut report = search_run.report();
    report.crash_states = states as u64;
    for search in &mut report.searches {
        let reduction = "one change is lost, or torn at a sector, at a time: seeds sample the rest";
        search.crash_states = report.crash_states;
        search.exhaustive =
            complete.map(|complete| Coverage { complete, reductions: vec![reduction.to_owned()] });
    }
    report
}
