//! From a failure as it was found to a violation as it is reported.

use std::sync::Arc;

use super::experiments::experiment;
use super::history::Failure;
use super::plan::TestPlan;
use super::replay::Replay;
use super::shrink::shrink;
use super::variants::VariantRunner;
use super::walk::{WalkOptions, WalkStop, walk};
use super::watchdog::{ThreadActivity, run_watched};
use crate::choice::choices::Choices;
use crate::report::explanation::{SyncAdvice, causes, explanation};
use crate::report::trace_table::{HistorySize, TraceTable};
use crate::report::violation::Violation;

/// The most events that shrinking one failure may take: a second or two.
const SHRINK_BUDGET: u64 = 1_500_000;

/// A failure that is ready to be told apart from others.
#[derive(Clone, Debug)]
pub(crate) struct ShrunkFailure {
    failure: Failure,
    found: HistorySize,
    /// Whether running its script gave the same failure again.
    repeats: bool,
}

/// Runs a failure's script again, keeping what a report needs.
fn rerun_verbose(plan: &TestPlan, watch: &ThreadActivity, failure: &Failure) -> Option<Failure> {
    let choices = Choices::scripted(Arc::new(failure.script.clone()));
    match walk(plan, choices, WalkOptions { verbose: true, ..WalkOptions::default() }, watch).stop?
    {
        WalkStop::Failed(again) => {
            Some(*again).filter(|it| it.broken.invariant == failure.broken.invariant)
        }
        WalkStop::Limit(_) | WalkStop::Halted => None,
    }
}

/// Runs `work` under watch, unless `failure` is a hang that it would only meet again.
fn watched<T: Send + 'static>(
    plan: &TestPlan,
    failure: &Failure,
    work: impl FnOnce(&TestPlan, &ThreadActivity, &Failure) -> T + Send + 'static,
) -> Option<T> {
    if failure.timed_out {
        return None;
    }
    let (own_plan, own) = (plan.clone(), failure.clone());
    run_watched(failure.script.seed, plan.timeout, move |watch| work(&own_plan, watch, &own)).ok()
}

impl ShrunkFailure {
    pub(crate) fn new(plan: &TestPlan, failure: Failure, shrinks: bool) -> Self {
        let found = HistorySize::of(&failure.history.processes());
        let Some(told) = watched(plan, &failure, rerun_verbose).flatten() else {
            return Self { repeats: failure.timed_out, failure, found };
        };
        let small = shrinks.then(|| {
            watched(plan, &told, |plan, watch, failure| {
                let runner =
                    VariantRunner::new(plan, watch, failure.broken.invariant, SHRINK_BUDGET);
                rerun_verbose(plan, watch, &shrink(runner, failure.clone()))
            })
        });
        Self { failure: small.flatten().flatten().unwrap_or(told), found, repeats: true }
    }

    /// The violation, with no experiments made: enough to compare its cause with others'.
    pub(crate) fn outline(&self, plan: &TestPlan) -> Violation {
        let Failure { broken, script, history, settings, .. } = &self.failure;
        let processes = history.processes();
        let size = HistorySize::of(&processes);
        Violation {
            subject: plan.name.clone(),
            invariant: broken.invariant,
            message: broken.message.clone(),
            seed: script.seed,
            occurrences: 1,
            explanation: explanation(&processes, None),
            causes: causes(&processes),
            missing_syncs: Vec::new(),
            profiles: vec![plan.disk.profile],
            calls: size.calls,
            faults: size.faults,
            calls_found: self.found.calls,
            faults_found: self.found.faults,
            expected: broken.expected.clone(),
            recovered: broken.found.clone(),
            settings: settings.clone(),
            replay: None,
            image: None,
            replay_command: String::new(),
            replay_text: Replay::of(plan, &self.failure).to_string(),
            trace: TraceTable::of(&processes),
        }
    }

    /// The violation with what experiments show about it.
    pub(crate) fn explained(&self, plan: &TestPlan) -> Violation {
        let mut violation = self.outline(plan);
        let results = self.repeats.then(|| {
            watched(plan, &self.failure, |plan, watch, failure| {
                let processes = failure.history.processes();
                let results = experiment(plan, watch, failure);
                let syncs =
                    results.syncs.iter().flatten().filter_map(SyncAdvice::missing_sync).collect();
                (explanation(&processes, Some(&results)), syncs, results.profiles)
            })
        });
        if let Some(found) = results.flatten() {
            (violation.explanation, violation.missing_syncs, violation.profiles) = found;
        } else if !self.repeats {
            violation.explanation.push_str(
                "\nThis did not fail again when it was repeated, so the code under test is not \
                 deterministic: look for clocks, hash order, threads and state kept between runs.",
            );
        }
        violation
    }
}
