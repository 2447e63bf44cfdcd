//! From a failure as it was found to a violation as it is reported.

use std::sync::Arc;

use super::experiments::experiment;
use super::shrink::shrink;
use super::variants::VariantRunner;
use crate::choice::choices::Choices;
use crate::report::explanation::{SyncAdvice, causes, explanation};
use crate::report::trace_table::{HistorySize, TraceTable};
use crate::report::violation::Violation;
use crate::search::plan::test_plan::TestPlan;
use crate::search::replay::file::Replay;
use crate::search::walk::cause::FailureCause;
use crate::search::walk::history::Failure;
use crate::search::walk::walker::{WalkOptions, WalkStop, walk};
use crate::search::walk::watchdog::{ThreadActivity, run_watched};

/// The budget for isolating or for shrinking one failure, in events: a second or two.
const SHRINK_BUDGET: u64 = 1_500_000;

/// A failure on its way through diagnosis.
#[derive(Clone, Debug)]
pub(crate) struct Diagnosis {
    found: Failure,
    /// The smallest form of it so far.
    reduced: Failure,
    /// Whether running its script gave a failure again.
    repeats: bool,
}

/// Runs a failure's script again, keeping what a report needs.
fn rerun_verbose(plan: &TestPlan, activity: &ThreadActivity, failure: &Failure) -> Option<Failure> {
    let choices = Choices::scripted(Arc::new(failure.script.clone()));
    let options = WalkOptions { verbose: true, ..WalkOptions::default() };
    match walk(plan, choices, options, activity).stop? {
        WalkStop::Failed(again) => {
            Some(*again).filter(|it| it.broken.invariant == failure.broken.invariant)
        }
        WalkStop::Limit(_) | WalkStop::Halted => None,
    }
}

/// Runs `work` under the watchdog, unless `failure` is a hang that it would only meet again.
fn watched<T: Send + 'static>(
    plan: &TestPlan,
    failure: &Failure,
    work: impl FnOnce(&TestPlan, &ThreadActivity, &Failure) -> Option<T> + Send + 'static,
) -> Option<T> {
    if failure.timed_out {
        return None;
    }
    let (own_plan, own) = (plan.clone(), failure.clone());
    let work = move |activity: &ThreadActivity| work(&own_plan, activity, &own);
    run_watched(failure.script.seed, plan.timeout, work).ok()?
}

impl Diagnosis {
    /// Confirms `failure` by running it again, and changes nothing in it.
    pub(crate) fn new(plan: &TestPlan, failure: Failure) -> Self {
        let again = watched(plan, &failure, rerun_verbose);
        let repeats = again.is_some() || failure.timed_out;
        let found = again.unwrap_or(failure);
        Self { reduced: found.clone(), found, repeats }
    }

    fn reduce(
        &mut self,
        plan: &TestPlan,
        step: impl FnOnce(VariantRunner<'_>, Failure) -> Failure + Send + 'static,
    ) {
        let work = |plan: &TestPlan, activity: &ThreadActivity, failure: &Failure| {
            let runner = VariantRunner::new(plan, activity, failure, SHRINK_BUDGET);
            rerun_verbose(plan, activity, &step(runner, failure.clone()))
        };
        if let Some(reduced) = self.repeats.then(|| watched(plan, &self.reduced, work)).flatten() {
            self.reduced = reduced;
        }
    }

    /// Drops the faults that it does not need. That is quick, and enough to recognise a known bug.
    pub(crate) fn isolate(&mut self, plan: &TestPlan) {
        self.reduce(plan, |mut runner, failure| runner.isolate(failure));
    }

    /// Makes an isolated failure as small as it can be.
    pub(crate) fn shrink(&mut self, plan: &TestPlan) {
        let found = self.found.clone();
        self.reduce(plan, move |runner, isolated| shrink(runner, &found, isolated));
    }

    pub(crate) fn cause(&self) -> FailureCause {
        FailureCause::of(&self.reduced)
    }

    /// The violation as it was found, with no experiments made.
    pub(super) fn as_found(&self, plan: &TestPlan) -> Violation {
        self.violation(plan, &self.found)
    }

    /// The violation in its smallest form, with no experiments made.
    pub(crate) fn outline(&self, plan: &TestPlan) -> Violation {
        self.violation(plan, &self.reduced)
    }

    fn violation(&self, plan: &TestPlan, failure: &Failure) -> Violation {
        let Failure { broken, script, history, settings, .. } = failure;
        let processes = history.processes();
        let (size, found) =
            (HistorySize::of(&processes), HistorySize::of(&self.found.history.processes()));
        Violation {
            id: self.cause().id(),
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
            calls_found: found.calls,
            faults_found: found.faults,
            expected: broken.expected.clone(),
            recovered: broken.found.clone(),
            settings: settings.clone(),
            replay: None,
            image: None,
            replay_command: String::new(),
            replay_text: Replay::of(plan, failure).to_string(),
            trace: TraceTable::of(&processes, &[]),
        }
    }

    /// The violation in its smallest form, with what experiments show about it.
    pub(super) fn explained(&self, plan: &TestPlan) -> Violation {
        let mut violation = self.outline(plan);
        if !self.repeats {
            violation.explanation.push_str(
                "\nThis did not fail again when it was repeated, so the code under test is not \
                 deterministic: look for clocks, hash order, threads and state kept between runs.",
            );
            return violation;
        }
        let work = |plan: &_, activity: &_, failure: &_| Some(experiment(plan, activity, failure));
        if let Some(results) = watched(plan, &self.reduced, work) {
            let (processes, syncs) = (self.reduced.history.processes(), results.cure.syncs());
            let advised: Vec<_> = syncs.iter().map(|advice| advice.event.position).collect();
            violation.trace = TraceTable::of(&processes, &advised);
            violation.explanation = explanation(&processes, Some(&results.cure));
            violation.missing_syncs = syncs.iter().map(SyncAdvice::missing_sync).collect();
            violation.profiles = results.profiles;
        }
        violation
    }
}
