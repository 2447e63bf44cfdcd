//! Runs variants of a failure's script, within a budget.

use std::sync::Arc;

use crate::choice::choices::Choices;
use crate::choice::key::{DecisionKey, DecisionKind, DecisionLayer, Position};
use crate::choice::script::DecisionScript;
use crate::disk::faults::kinds::Fault;
use crate::search::plan::points::CrashPoints;
use crate::search::plan::test_plan::TestPlan;
use crate::search::walk::history::{CrashedProcess, Failure, History};
use crate::search::walk::walker::{WalkOptions, WalkResult, WalkStop, walk};
use crate::search::walk::watchdog::ThreadActivity;

/// What a run is taken to cost besides its events.
const RUN_COST: u64 = 50;
/// However long a failure is, a budget stretches to this many runs of it.
const RUNS_MIN: u64 = 1000;
/// But it stretches no further than to this many events.
const EVENTS_MAX: u64 = 8_000_000;

/// Runs scripts until its budget is spent. The budget counts events and not seconds, so that the
/// outcome does not depend on the machine.
#[derive(Debug)]
pub(super) struct VariantRunner<'a> {
    pub(crate) plan: TestPlan,
    activity: &'a ThreadActivity,
    events_left: u64,
    /// The same for what starting real processes costs, which does not stretch.
    effort_left: u64,
    attempts: u64,
    /// The history of the latest run.
    pub(crate) last: History,
}

/// The decisions that place the crashes of `script`, in order.
pub(crate) fn crashes(script: &DecisionScript) -> Vec<DecisionKey> {
    script.iter().map(|(key, _)| key).filter(|key| key.kind == DecisionKind::Crash).collect()
}

/// The decision that turns `fault` on for a whole history.
pub(super) fn enabling(fault: Fault) -> DecisionKey {
    Position::default().part(DecisionKind::FaultEnabled, fault as u64)
}

/// The crash points of one round of `history`, those after its crash included.
pub(super) fn crash_points(history: &History, round: u32) -> Vec<DecisionKey> {
    let rounds = CrashedProcess::rounds(history.past.as_deref());
    let past = rounds.get(round as usize - 1);
    past.map(|past| CrashPoints::new(&past.trace, 0).keys).unwrap_or_default()
}

impl<'a> VariantRunner<'a> {
    /// A runner for variants of `failure`, with a budget of so many `events`.
    pub(crate) fn new(
        plan: &TestPlan,
        activity: &'a ThreadActivity,
        failure: &Failure,
        events: u64,
    ) -> Self {
        // What the search itself has cost is none of this budget's business.
        plan.program.take_effort();
        let len: usize = failure.history.processes().iter().map(|it| it.events.len()).sum();
        let stretched = (RUNS_MIN * (RUN_COST + len as u64)).min(EVENTS_MAX);
        let (plan, events_left, last) = (plan.clone(), events.max(stretched), History::default());
        Self { plan, activity, events_left, effort_left: events, attempts: 0, last }
    }

    pub(super) fn is_spent(&self) -> bool {
        self.events_left == 0 || self.effort_left == 0
    }

    fn run(&mut self, choices: Choices, options: WalkOptions<'_>) -> Option<Failure> {
        if self.is_spent() {
            return None;
        }
        let WalkResult { counts, stop, last, .. } =
            walk(&self.plan, choices, options, self.activity);
        self.events_left = self.events_left.saturating_sub(RUN_COST + counts.events);
        self.effort_left = self.effort_left.saturating_sub(self.plan.program.take_effort());
        self.last = last;
        match stop? {
            WalkStop::Failed(failure) => Some(*failure),
            WalkStop::Limit(_) | WalkStop::Halted => None,
        }
    }

    /// Runs exactly `script`, and gives its failure if it has one.
    pub(super) fn exact(&mut self, script: &DecisionScript) -> Option<Failure> {
        self.run(Choices::scripted(Arc::new(script.clone())), WalkOptions::default())
    }

    /// Runs `script` up to and including the decisions of `kept`, and draws the later ones anew,
    /// with as many crashes as it has.
    pub(super) fn redraw(
        &mut self,
        script: &Arc<DecisionScript>,
        kept: DecisionLayer,
    ) -> Option<Failure> {
        self.attempts += 1;
        let crashes = u32::try_from(crashes(script).len()).ok();
        let options = WalkOptions { crashes, ..WalkOptions::default() };
        self.run(Choices::pinned(script.clone(), kept, self.attempts), options)
    }
}
