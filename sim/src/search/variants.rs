//! Experiments on one failure: runs variations of it, within a budget.

use std::sync::Arc;

use super::history::{CrashedProcess, Failure, History};
use super::plan::TestPlan;
use super::walk::{WalkOptions, WalkResult, WalkStop, walk};
use super::watchdog::ThreadActivity;
use crate::choice::choices::Choices;
use crate::choice::key::{DecisionKey, DecisionKind, DecisionLayer};
use crate::choice::script::DecisionScript;
use crate::oracle::invariant::Invariant;

/// What a run is taken to cost besides its events.
const RUN_COST: u64 = 50;

/// Looks for histories that break one invariant.
#[derive(Debug)]
pub(super) struct VariantRunner<'a> {
    pub(super) plan: TestPlan,
    watch: &'a ThreadActivity,
    invariant: Invariant,
    /// In events, not seconds: the outcome must not depend on the machine.
    budget: u64,
    attempts: u64,
    /// Whether crashing anew may also fail other calls than the script does.
    pub(super) redraws_calls: bool,
    /// The history of the latest run.
    last: History,
}

pub(super) fn crashes(script: &DecisionScript) -> Vec<DecisionKey> {
    script.iter().map(|(key, _)| key).filter(|key| key.kind == DecisionKind::Crash).collect()
}

/// The crash points of one round of `history`, those after its crash included.
pub(super) fn crash_points(history: &History, round: u32) -> Vec<DecisionKey> {
    let rounds = CrashedProcess::rounds(history.past.as_deref());
    let past = rounds.get(round as usize - 1);
    past.map(|past| super::points::CrashPoints::new(&past.trace, 0).keys).unwrap_or_default()
}

impl<'a> VariantRunner<'a> {
    pub(super) fn new(
        plan: &TestPlan,
        watch: &'a ThreadActivity,
        invariant: Invariant,
        budget: u64,
    ) -> Self {
        Self {
            plan: plan.clone(),
            watch,
            invariant,
            budget,
            attempts: 0,
            redraws_calls: false,
            last: History::default(),
        }
    }

    pub(super) fn is_spent(&self) -> bool {
        self.budget == 0
    }

    fn run(&mut self, choices: Choices, options: WalkOptions) -> Option<Failure> {
        if self.is_spent() {
            return None;
        }
        let WalkResult { counts, stop, last } = walk(&self.plan, choices, options, self.watch);
        self.budget = self.budget.saturating_sub(RUN_COST + counts.events);
        self.budget = self.budget.saturating_sub(self.plan.program.take_effort());
        self.last = last;
        match stop? {
            WalkStop::Failed(failure) => {
                Some(*failure).filter(|it| it.broken.invariant == self.invariant)
            }
            WalkStop::Limit(_) | WalkStop::Halted => None,
        }
    }

    /// Runs exactly `script`.
    pub(super) fn exact(&mut self, script: &DecisionScript) -> Option<Failure> {
        self.run(Choices::scripted(Arc::new(script.clone())), WalkOptions::default())
    }

    /// Runs `script`'s workload `tries` times, with as many crashes as it has, each drawn anew.
    pub(super) fn recrash(&mut self, script: &DecisionScript, tries: u32) -> Option<Failure> {
        let options = WalkOptions {
            crashes: u32::try_from(crashes(script).len()).ok(),
            ..WalkOptions::default()
        };
        let fails_calls = script.iter().any(|(key, _)| key.kind.layer() == DecisionLayer::Call);
        let script = Arc::new(script.clone());
        (0..tries).find_map(|_| {
            self.attempts += 1;
            let redraws = self.redraws_calls && self.attempts.is_multiple_of(2);
            let layer =
                if redraws && fails_calls { DecisionLayer::Workload } else { DecisionLayer::Call };
            self.run(Choices::pinned(script.clone(), layer, self.attempts), options)
        })
    }

    /// Runs `script`; then with each of its crashes at the moments near it.
    pub(super) fn around(&mut self, script: &DecisionScript) -> Option<Failure> {
        if let Some(failure) = self.exact(script) {
            return Some(failure);
        }
        let history = self.last.clone();
        crashes(script).into_iter().find_map(|crash| {
            let points = crash_points(&history, crash.position.round);
            // The nearest first, in case the budget runs out.
            let (before, after) = points.split_at(points.partition_point(|&point| point < crash));
            let mut near = before.iter().rev().take(64).chain(after.iter().take(64));
            near.find_map(|&point| self.exact(&script.with(crash, 0).with(point, 1)))
        })
    }
}
