//! A whole search: the control run, the seeds, and the report.

use std::ops::ControlFlow;
use std::time::Instant;

use super::counts::SearchCounts;
use super::diagnose::ShrunkFailure;
use super::history::Failure;
use super::plan::{SearchScope, TestPlan};
use super::pool::SeedPool;
use super::replay::{Replay, ReplayResult};
use super::walk::{WalkOptions, WalkResult, WalkStop, walk};
use super::watchdog::{ThreadActivity, run_watched};
use crate::choice::choices::Choices;
use crate::choice::seed::Seed;
use crate::disk::faults::kinds::Faults;
use crate::oracle::reached::UNVOUCHED_LOSS;
use crate::report::outcome::{Coverage, Report, Search, Verdict};
use crate::report::violation::Violation;

/// A thread that hangs is lost for good, so a search that keeps going stops after this many.
const HANGS_MAX: u32 = 4;
/// A search that keeps going stops at this many distinct violations, to keep its memory flat.
const VIOLATIONS_MAX: usize = 100;

/// How far a search has come. See [`CrashTest::run_with`](crate::CrashTest::run_with).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress<'a> {
    /// The seeds that are done.
    pub seeds: u64,
    /// How many there are in all, unless only time limits them.
    pub seeds_planned: Option<u64>,
    /// About how many crash states have been checked.
    pub crash_states: u64,
    /// The distinct violations so far.
    pub violations: &'a [Violation],
}

pub(crate) type Observer<'a> = &'a mut dyn FnMut(Progress<'_>) -> ControlFlow<()>;

/// Gathers the results of walks into a report.
pub(crate) struct SearchRun<'a> {
    plan: &'a TestPlan,
    scope: &'a SearchScope,
    began: Instant,
    pub(super) counts: SearchCounts,
    violations: Vec<Violation>,
    /// Why there can be no pass.
    doubt: Option<String>,
    control_failed: bool,
    hangs: u32,
}

impl<'a> SearchRun<'a> {
    pub(crate) fn new(plan: &'a TestPlan, scope: &'a SearchScope) -> Self {
        let (began, counts, violations) = (Instant::now(), SearchCounts::default(), Vec::new());
        Self {
            plan,
            scope,
            began,
            counts,
            violations,
            doubt: None,
            control_failed: false,
            hangs: 0,
        }
    }

    /// Runs the program with no fault, restarting it only when it has finished. The seeds are
    /// fixed, so that every shard makes the same control runs.
    pub(crate) fn control(&mut self) -> ControlFlow<()> {
        let plan = TestPlan { faults: Faults::NONE, images: 1, ..self.plan.clone() };
        let own = plan.clone();
        let runs = move |watch: &ThreadActivity| {
            let options = WalkOptions { full: true, ..WalkOptions::default() };
            (0..3).find_map(|seed| walk(&own, Choices::seeded(Seed(seed)), options, watch).stop)
        };
        let stop = run_watched(Seed(0), plan.timeout, runs)
            .unwrap_or_else(|hung| Some(WalkStop::Failed(hung)));
        let cause = match stop {
            Some(WalkStop::Failed(failure)) => {
                ShrunkFailure::new(&plan, *failure, self.scope.shrinks)
                    .outline(&plan)
                    .what_happened()
            }
            Some(WalkStop::Limit(limit)) => limit,
            Some(WalkStop::Halted) | None => return ControlFlow::Continue(()),
        };
        self.control_failed = true;
        self.doubt = Some(format!(
            "the control run failed with no fault injected, so the test or the code is broken \
             before any crash:\n\n{cause}"
        ));
        ControlFlow::Break(())
    }

    /// Adds a violation, or counts it with an earlier one of the same cause.
    fn add_failure(&mut self, failure: Failure) {
        self.hangs += u32::from(failure.timed_out);
        let case = ShrunkFailure::new(self.plan, failure, self.scope.shrinks);
        let mut violation = case.outline(self.plan);
        if self.scope.shrinks && !self.violations.iter().any(|it| it.has_cause_of(&violation)) {
            violation = case.explained(self.plan);
        }
        if let Some(known) = self.violations.iter_mut().find(|it| it.has_cause_of(&violation)) {
            known.occurrences += 1;
            return;
        }
        if let Some(dir) = &self.scope.save_to {
            violation.save(dir);
        }
        self.violations.push(violation);
    }

    pub(crate) fn add(&mut self, walked: WalkResult) -> ControlFlow<()> {
        // A sampled seed that was cut short is left out: a report covers whole seeds.
        if matches!(walked.stop, Some(WalkStop::Halted)) && !self.scope.exhaustive {
            return ControlFlow::Break(());
        }
        self.counts.add(walked.counts);
        match walked.stop {
            None => return ControlFlow::Continue(()),
            Some(WalkStop::Failed(failure)) => {
                self.add_failure(*failure);
                let room = self.hangs < HANGS_MAX && self.violations.len() < VIOLATIONS_MAX;
                if self.scope.keep_going && room {
                    return ControlFlow::Continue(());
                }
            }
            Some(WalkStop::Limit(limit)) => self.doubt = Some(limit),
            Some(WalkStop::Halted) => {
                let states = self.counts.crash_states;
                let reason = format!("the exhaustive search stopped after {states} crash states");
                self.doubt.get_or_insert(reason);
            }
        }
        ControlFlow::Break(())
    }

    /// Searches every seed of the scope.
    pub(crate) fn search(&mut self, counts_syncs: bool, observer: Observer<'_>) {
        if self.control().is_break() {
            return;
        }
        let scope = self.scope;
        let states_max = scope.exhaustive.then_some(scope.states_max);
        let options = WalkOptions {
            full: scope.exhaustive,
            states_max,
            counts_syncs,
            ..WalkOptions::default()
        };
        let mut pool = SeedPool::start(self.plan, scope, options);
        let mut interrupted = false;
        'seeds: while let Some(results) = pool.take() {
            for walked in results {
                let failed = walked.stop.is_some();
                if self.add(walked).is_break() {
                    break 'seeds;
                }
                // Diagnosing takes a while, and the next in line may need it too.
                if failed && self.must_stop(&pool, observer, &mut interrupted) {
                    break 'seeds;
                }
            }
            if self.must_stop(&pool, observer, &mut interrupted) {
                pool.close();
                if interrupted && !scope.exhaustive {
                    break;
                }
            }
        }
        let (seeds, planned) = (self.counts.seeds, scope.planned());
        if interrupted && Some(seeds) != planned {
            self.doubt.get_or_insert(format!("interrupted after {seeds} seeds"));
        } else if scope.exhaustive && planned.is_some_and(|planned| seeds < planned) {
            self.doubt.get_or_insert(format!("the exhaustive search stopped after {seeds} seeds"));
        }
    }

    fn must_stop(&self, pool: &SeedPool, observer: Observer<'_>, interrupted: &mut bool) -> bool {
        let under_way = if self.scope.exhaustive { pool.processes_started() } else { 0 };
        let progress = Progress {
            seeds: self.counts.seeds,
            seeds_planned: self.scope.planned(),
            crash_states: self.counts.crash_states.max(under_way),
            violations: &self.violations,
        };
        *interrupted |= observer(progress).is_break();
        *interrupted || self.scope.time.is_some_and(|time| self.began.elapsed() >= time)
    }

    /// Runs one replay file, and tells whether it diverged.
    pub(crate) fn replay(&mut self, replay: &Replay) -> bool {
        let ReplayResult { walked, diverged } = replay.run(self.plan);
        self.counts.add(walked.counts);
        match walked.stop {
            Some(WalkStop::Failed(failure)) => {
                let mut violation =
                    ShrunkFailure::new(self.plan, *failure, false).explained(self.plan);
                if let Some(path) = &replay.path {
                    violation.set_file(path.clone());
                }
                self.violations.push(violation);
            }
            Some(WalkStop::Limit(limit)) => self.doubt = Some(limit),
            _ if diverged => {
                let reason = "diverged: the calls are no longer those that the replay file was \
                              saved from, so it shows nothing about this code";
                self.doubt = Some(reason.to_owned());
            }
            _ => {}
        }
        diverged
    }

    /// Runs the one history that a fuzzer's bytes decide, on this thread: a fuzzer has its own
    /// time limit, and wants no thread started for each input.
    pub(crate) fn fuzz(&mut self, bytes: &[u8]) {
        let _ = self.add(walk(
            self.plan,
            Choices::fuzzed(bytes),
            WalkOptions::default(),
            &ThreadActivity::default(),
        ));
    }

    pub(crate) fn report(self) -> Report {
        let Self { plan, scope, mut counts, violations, mut doubt, .. } = self;
        let complete = doubt.is_none() && violations.is_empty();
        if counts.crash_states == 0 {
            doubt.get_or_insert("no crash state was checked".to_owned());
        } else if counts.changes == 0 {
            let reason = "nothing was written to the simulated disk: does the code use its `Fs`?";
            doubt.get_or_insert(reason.to_owned());
        }
        let (verdict, reason) = match doubt {
            _ if !violations.is_empty() => (Verdict::Violation, None),
            Some(reason) => (Verdict::Inconclusive, Some(reason)),
            None => (Verdict::Pass, None),
        };
        let acks = counts.ack_warning().map(|it| format!("{it}{}", plan.program.ack_hint()));
        let warnings = acks.into_iter().chain(counts.fault_warning(plan.faults).map(str::to_owned));
        let warnings = warnings.filter(|_| verdict == Verdict::Pass).collect();
        let reductions = counts.reductions.iter().map(|it| it.describe().to_owned()).collect();
        let search = Search {
            subject: plan.name.clone(),
            verdict,
            faults: plan.faults,
            profile: plan.disk.profile,
            shape: format!("{:?}", (plan.rounds, plan.steps, plan.images, plan.disk.shape())),
            first_seed: scope.first,
            seeds_planned: scope.seeds,
            shard: scope.shard,
            seeds: counts.seeds,
            crash_states: counts.crash_states,
            waived: plan.program.waived(),
            exhaustive: scope.exhaustive.then_some(Coverage { complete, reductions }),
        };
        Report {
            version: Report::VERSION,
            verdict,
            reason,
            control_failed: self.control_failed,
            warnings,
            seeds: counts.seeds,
            crash_states: counts.crash_states,
            faults: plan
                .faults
                .iter()
                .map(|fault| (fault, counts.faults[fault as usize]))
                .collect(),
            unvouched_losses: counts.marks.remove(UNVOUCHED_LOSS).unwrap_or(0),
            reached: counts
                .marks
                .into_iter()
                .map(|(mark, count)| (mark.to_owned(), count))
                .collect(),
            violations,
            seconds: self.began.elapsed().as_secs_f64(),
            digest: crate::report::outcome::Digest(counts.digest),
            searches: vec![search],
        }
    }
}
