//! A whole search: the control runs, the seeds, and the report.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Instant;

use super::determinism::{Traces, compare};
use super::pool::SeedPool;
use super::warnings::weaknesses;
use crate::choice::choices::Choices;
use crate::choice::seed::Seed;
use crate::disk::faults::kinds::Faults;
use crate::oracle::reached::UNVOUCHED_LOSS;
use crate::report::outcome::{Coverage, Digest, Report, Search, Verdict, unmet_id_warning};
use crate::report::violation::Violation;
use crate::search::diagnose::bugs::KnownBugs;
use crate::search::diagnose::diagnosis::Diagnosis;
use crate::search::plan::test_plan::{SearchScope, TestPlan};
use crate::search::replay::file::{Replay, ReplayResult};
use crate::search::walk::counts::SearchCounts;
use crate::search::walk::walker::{WalkOptions, WalkResult, WalkStop, walk};
use crate::search::walk::watchdog::{ThreadActivity, run_watched};

/// How many seeds are run with no fault before a search.
const CONTROL_SEEDS: u64 = 3;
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
    /// For a traced program, how many it is to check at most, as far as that is known yet.
    pub crash_states_planned: Option<u64>,
    /// The distinct violations so far.
    pub violations: &'a [Violation],
}

/// Is told of a search's progress, and may stop it.
pub(crate) type Observer<'a> = &'a mut dyn FnMut(Progress<'_>) -> ControlFlow<()>;

/// One search, which gathers the results of its walks into a report.
pub(crate) struct SearchRun<'a> {
    plan: &'a TestPlan,
    scope: &'a SearchScope,
    began: Instant,
    pub(crate) counts: SearchCounts,
    bugs: KnownBugs,
    /// Why there can be no pass.
    doubt: Option<String>,
    control_failed: bool,
    hangs: u32,
    /// The traces of the first seeds, to compare with a second run of each.
    first_runs: Vec<(Seed, Traces)>,
    /// Where two runs of one seed differed.
    nondeterminism: Option<String>,
    /// The file that is being replayed.
    replay_file: Option<PathBuf>,
}

impl<'a> SearchRun<'a> {
    pub(crate) fn new(plan: &'a TestPlan, scope: &'a SearchScope) -> Self {
        Self {
            plan,
            scope,
            began: Instant::now(),
            counts: SearchCounts::default(),
            bugs: KnownBugs::default(),
            doubt: None,
            control_failed: false,
            hangs: 0,
            first_runs: Vec::new(),
            nondeterminism: None,
            replay_file: None,
        }
    }

    /// Runs the program with no fault, restarting it only when it has finished. The seeds are
    /// fixed, so that every shard makes the same control runs.
    pub(crate) fn control(&mut self) -> ControlFlow<()> {
        let plan = TestPlan { faults: Faults::NONE, images: 1, ..self.plan.clone() };
        let own = plan.clone();
        let runs = move |activity: &ThreadActivity| {
            let options = WalkOptions { full: true, ..WalkOptions::default() };
            let run = |seed| walk(&own, Choices::seeded(Seed(seed)), options, activity).stop;
            (0..CONTROL_SEEDS).find_map(run)
        };
        let stop = run_watched(Seed(0), plan.timeout, runs);
        let cause = match stop.unwrap_or_else(|hung| Some(WalkStop::Failed(hung))) {
            Some(WalkStop::Failed(failure)) => {
                let mut diagnosis = Diagnosis::new(&plan, *failure);
                if self.scope.shrinks {
                    diagnosis.shrink(&plan);
                }
                diagnosis.outline(&plan).what_happened()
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

    /// Takes the result of one walk, and tells whether the search goes on.
    pub(crate) fn add(&mut self, walked: WalkResult) -> ControlFlow<()> {
        let WalkResult { counts, mut failures, stop, traces, .. } = walked;
        // A sampled seed that was cut short is left out: a report covers whole seeds.
        if matches!(stop, Some(WalkStop::Halted)) && !self.scope.exhaustive {
            return ControlFlow::Break(());
        }
        if let Some(seed) = self.scope.seed(self.counts.seeds).filter(|_| !traces.is_empty()) {
            self.first_runs.push((seed, traces));
        }
        self.counts.add(counts);
        match stop {
            Some(WalkStop::Failed(failure)) => {
                self.hangs += u32::from(failure.timed_out);
                failures.push(*failure);
            }
            Some(WalkStop::Limit(limit)) => self.doubt = Some(limit),
            Some(WalkStop::Halted) => {
                let states = self.counts.crash_states;
                let reason = format!("the exhaustive search stopped after {states} crash states");
                self.doubt.get_or_insert(reason);
            }
            None => {}
        }
        self.bugs.add(self.plan, self.scope, failures);
        if self.hangs >= HANGS_MAX {
            self.doubt.get_or_insert(format!("the search stopped after {HANGS_MAX} hangs"));
        }
        let violations_max = if self.scope.keep_going { VIOLATIONS_MAX } else { 1 };
        if self.doubt.is_some() || self.bugs.violations().len() >= violations_max {
            return ControlFlow::Break(());
        }
        ControlFlow::Continue(())
    }

    /// Searches every seed of the scope.
    pub(crate) fn search(&mut self, counts_syncs: bool, observer: Observer<'_>) {
        if self.control().is_break() {
            return;
        }
        let scope = self.scope;
        if scope.exhaustive {
            // It would take too long to repeat, so a sample of its first seed stands in for it.
            self.first_runs.extend(self.traces_of(scope.first).map(|it| (scope.first, it)));
            self.check_determinism();
        }
        let options = WalkOptions {
            full: scope.exhaustive,
            states_max: scope.exhaustive.then_some(scope.states_max),
            counts_syncs,
            outlasts_failures: scope.outlasts_failures(),
            ..WalkOptions::default()
        };
        let interrupted = self.run_seeds(SeedPool::start(self.plan, scope, options), observer);
        let (seeds, planned) = (self.counts.seeds, scope.planned());
        if interrupted && Some(seeds) != planned {
            self.doubt.get_or_insert(format!("interrupted after {seeds} seeds"));
        } else if scope.exhaustive && planned.is_some_and(|planned| seeds < planned) {
            self.doubt.get_or_insert(format!("the exhaustive search stopped after {seeds} seeds"));
        }
        if self.doubt.is_none() && self.bugs.violations().is_empty() {
            self.check_determinism();
        }
    }

    /// Takes the results of `pool` until the search is over. True if the observer ended it.
    fn run_seeds(&mut self, mut pool: SeedPool, observer: Observer<'_>) -> bool {
        let mut interrupted = false;
        while let Some(results) = pool.take() {
            for walked in results {
                let failed = walked.stop.is_some() || !walked.failures.is_empty();
                // Diagnosing takes a while, and the next result in line may need it too.
                if self.add(walked).is_break()
                    || (failed && self.must_stop(&pool, observer, &mut interrupted))
                {
                    return interrupted;
                }
            }
            if self.must_stop(&pool, observer, &mut interrupted) {
                pool.close();
                if interrupted && !self.scope.exhaustive {
                    break;
                }
            }
        }
        interrupted
    }

    fn must_stop(&self, pool: &SeedPool, observer: Observer<'_>, interrupted: &mut bool) -> bool {
        let under_way = if self.scope.exhaustive { pool.processes_started() } else { 0 };
        let progress = Progress {
            crash_states_planned: None,
            seeds: self.counts.seeds,
            seeds_planned: self.scope.planned(),
            crash_states: self.counts.crash_states.max(under_way),
            violations: self.bugs.violations(),
        };
        *interrupted |= observer(progress).is_break();
        *interrupted || self.scope.time.is_some_and(|time| self.began.elapsed() >= time)
    }

    /// The traces of one more run of `seed`, unless it hangs.
    fn traces_of(&self, seed: Seed) -> Option<Traces> {
        let outlasts_failures = self.scope.outlasts_failures();
        let options = WalkOptions { outlasts_failures, keeps_traces: true, ..Default::default() };
        let plan = self.plan.clone();
        let run = move |activity: &_| walk(&plan, Choices::seeded(seed), options, activity).traces;
        run_watched(seed, self.plan.timeout, run).ok()
    }

    /// Runs the first seeds again, and notes the first place at which one of them differs.
    fn check_determinism(&mut self) {
        for (seed, first) in std::mem::take(&mut self.first_runs) {
            if self.nondeterminism.is_none() {
                self.nondeterminism =
                    self.traces_of(seed).and_then(|it| compare(seed, &first, &it));
            }
        }
    }

    /// Runs one replay file, and tells whether it diverged.
    pub(crate) fn replay(&mut self, replay: &Replay) -> bool {
        let ReplayResult { walked, diverged } = replay.run(self.plan);
        self.counts.add(walked.counts);
        self.replay_file.clone_from(&replay.path);
        match walked.stop {
            Some(WalkStop::Failed(failure)) => {
                self.bugs.add_replayed(self.plan, self.scope, *failure);
            }
            Some(WalkStop::Limit(limit)) => {
                self.doubt = Some(limit);
                // It stopped short, which says nothing of the calls that it would have made.
                return false;
            }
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
        let (choices, activity) = (Choices::fuzzed(bytes), ThreadActivity::default());
        let _ = self.add(walk(self.plan, choices, WalkOptions::default(), &activity));
    }

    pub(crate) fn report(self) -> Report {
        let Self { plan, scope, mut counts, bugs, mut doubt, .. } = self;
        let mut violations: Vec<_> = bugs.reported().collect();
        if let Some(path) = self.replay_file {
            for violation in &mut violations {
                violation.set_file(path.clone());
            }
        }
        let ran_to_end = doubt.is_none() && (violations.is_empty() || scope.keep_going);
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
        let accepted = bugs.times_met(&scope.accepted);
        let mut warnings =
            if verdict == Verdict::Pass { weaknesses(plan, &counts) } else { Vec::new() };
        warnings.extend(self.nondeterminism);
        let unmet = accepted.iter().filter(|&(_, &times)| times == 0 && ran_to_end);
        warnings.extend(unmet.map(|(id, _)| unmet_id_warning(id)));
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
            coverage: counts.coverage.totals(),
            waived: plan.program.waived(),
            exhaustive: scope.exhaustive.then_some(Coverage { complete: ran_to_end, reductions }),
        };
        let unvouched_losses = counts.marks.remove(UNVOUCHED_LOSS).unwrap_or(0);
        Report {
            version: Report::VERSION,
            verdict,
            reason,
            control_failed: self.control_failed,
            warnings,
            seeds: counts.seeds,
            crash_states: counts.crash_states,
            faults: plan.faults.iter().map(|it| (it, counts.faults[it as usize])).collect(),
            unvouched_losses,
            reached: counts.marks.into_iter().map(|(mark, it)| (mark.to_owned(), it)).collect(),
            violations,
            accepted,
            seconds: self.began.elapsed().as_secs_f64(),
            digest: Digest(counts.digest),
            searches: vec![search],
        }
    }
}
