//! One test from start to end: the setup, the search or replay, and what is kept of a failure.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant};
use std::{io, thread};

use super::builder::{Exec, ExecMode};
use super::cache::CommandCache;
use super::executor::Executor;
use super::process::failure::shows_missing_command;
use super::process::input::CommandInput;
use super::program::ExecProgram;
use super::recorder::recording::Recording;
use super::states::judge::Doubt;
use super::{replay, search};
use crate::crash_test::CrashTest;
use crate::disk::faults::kinds::Fault;
use crate::disk::model::state::DiskState;
use crate::report::outcome::{Report, Verdict};
use crate::report::violation::Violation;
use crate::search::plan::test_plan::{SearchScope, TestPlan};
use crate::search::replay::file::Replay;
use crate::search::run::seeds::{Observer, Progress, SearchRun};
use crate::search::walk::watchdog::TICK;
use crate::supervisor::image::ImageDir;
use crate::supervisor::locks::lock;

/// How many crash states are checked by default, besides one for each kind of crash point.
const STATES_DEFAULT: u64 = 1000;

impl Exec {
    /// Makes a control run with no faults, and then searches until the first violation.
    pub fn run(&self) -> Report {
        self.run_with(|_| ControlFlow::Continue(()))
    }

    /// As [`run`](Self::run), telling `observer` of the progress many times a second. If it breaks,
    /// the commands are killed, and the search is at best inconclusive.
    pub fn run_with(&self, mut observer: impl FnMut(Progress<'_>) -> ControlFlow<()>) -> Report {
        observed(self, &mut observer)
    }
}

/// Runs `exec` on another thread, so that `observer` can stop it in the middle of a command.
fn observed(exec: &Exec, observer: Observer<'_>) -> Report {
    let (stop, cache) = (Arc::new(AtomicBool::new(false)), OnceLock::new());
    let (began, (running, ended)) = (Instant::now(), mpsc::channel::<()>());
    let result = thread::scope(|threads| {
        let worker = threads.spawn(|| {
            let _running = running;
            run_test(exec, &stop, &cache)
        });
        while ended.recv_timeout(TICK) == Err(mpsc::RecvTimeoutError::Timeout) {
            let quota = exec.states_max.unwrap_or(STATES_DEFAULT);
            let (crash_states, planned) = cache.get().map_or((0, quota), |it| it.progress(quota));
            let crash_states_planned = Some(planned)
                .filter(|_| matches!(exec.mode, ExecMode::Search) && exec.seeds.is_none());
            let now = Progress {
                seeds: 0,
                seeds_planned: None,
                crash_states,
                crash_states_planned,
                violations: &[],
            };
            if stop.load(Ordering::Relaxed) || observer(now).is_break() {
                stop.store(true, Ordering::Relaxed);
                // A walk may be busy with states that need no command.
                cache
                    .get()
                    .map(|cache| cache.give_up::<()>(Some(Doubt::System("interrupted".into()))));
            }
        }
        worker.join()
    });
    let mut report = result.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    if stop.load(Ordering::Relaxed) && report.verdict == Verdict::Inconclusive {
        report.control_failed = false;
        report.reason = Some(format!("interrupted after {} crash states", report.crash_states));
    }
    if let Some(reason) =
        report.reason.as_mut().filter(|it| report.control_failed && shows_missing_command(it))
    {
        reason.truncate(reason.trim_end().len());
        reason.push_str(
            "\n\nCommands run in a scratch directory. $WRECKON_ORIGIN is the one that this was \
             started in.",
        );
    }
    report.seconds = began.elapsed().as_secs_f64();
    report
}

/// Runs `--setup`, or takes a replay's record of it, and gives that with the disk that it leaves.
fn set_up(exec: &Exec, executor: &Executor) -> Result<(Arc<Recording>, DiskState), Doubt> {
    if let Some(fault) = (exec.faults & [Fault::Misdirect, Fault::Lie, Fault::Stall]).iter().next()
    {
        return Err(Doubt::BrokenTest(format!(
            "`{fault}` cannot be injected into a traced program"
        )));
    }
    let setup = match &exec.mode {
        ExecMode::Replay(replay) => replay.recordings[0].clone(),
        ExecMode::Search | ExecMode::Retry(_) => Arc::new(executor.set_up(exec.disk)?),
    };
    let start = setup.build(exec.disk).map_err(|errno| {
        Doubt::BrokenTest(format!("the recording of the setup is unsound: {}", errno.name()))
    })?;
    Ok((setup, start))
}

fn plan(exec: &Exec, cache: &Arc<CommandCache>) -> (TestPlan, SearchScope) {
    let test = CrashTest::of(exec.name(), Arc::new(ExecProgram(cache.clone())));
    let test = test.faults(exec.faults).disk(exec.disk).rounds(exec.rounds).first_seed(exec.seed);
    // Each command has a time-out of its own.
    let test = test.max_states(exec.states_max.unwrap_or(STATES_DEFAULT)).timeout(Duration::MAX);
    let test = exec.accepted.iter().fold(test, CrashTest::accept);
    let (plan, scope) = exec.jobs.into_iter().fold(test, CrashTest::jobs).settled();
    (plan, SearchScope { seeds: exec.seeds, keep_going: exec.keep_going, ..scope })
}

/// Runs the test, and puts its cache in `shared` as soon as there is one.
fn run_test(exec: &Exec, stop: &Arc<AtomicBool>, shared: &OnceLock<Arc<CommandCache>>) -> Report {
    let executor = Executor::new(exec.commands.clone(), exec.faults, stop.clone());
    let prepared = set_up(exec, &executor);
    let start = prepared.as_ref().map_or_else(|_| DiskState::new(exec.disk), |(_, it)| it.clone());
    let cache = shared.get_or_init(|| Arc::new(CommandCache::new(executor, start)));
    let (plan, scope) = plan(exec, cache);
    let mut report = match prepared {
        Ok((setup, _)) => run_prepared(exec, cache, &plan, &scope, &setup),
        Err(doubt) => inconclusive(SearchRun::new(&plan, &scope).report(), doubt),
    };
    let is_search = matches!(exec.mode, ExecMode::Search);
    report.warnings.extend(cache.executor.finish(is_search && report.verdict == Verdict::Pass));
    report
}

/// Searches or replays, once the setup is done.
fn run_prepared(
    exec: &Exec,
    cache: &CommandCache,
    plan: &TestPlan,
    scope: &SearchScope,
    setup: &Arc<Recording>,
) -> Report {
    lock(&cache.budget).stretches = exec.states_max.is_none();
    let mut search_run = SearchRun::new(plan, scope);
    let mut report = match &exec.mode {
        ExecMode::Search => search::search(cache, plan, scope, search_run),
        ExecMode::Replay(saved) | ExecMode::Retry(saved) => {
            let mut has_control = true;
            if matches!(exec.mode, ExecMode::Replay(_)) {
                *lock(&cache.saved) = (0..).zip(saved.recordings.iter().cloned()).collect();
                // A run that a fault struck is no control, and the file has no other.
                let plain = |it: &Arc<Recording>| it.steps.iter().all(|step| step.fault.is_none());
                has_control = saved.recordings.get(1).is_some_and(plain);
            }
            if !has_control || search_run.control().is_continue() {
                search_run.replay(&saved.history);
            }
            search_run.report()
        }
    };
    let doubt = lock(&cache.budget).doubt.clone();
    if !report.violations.is_empty() {
        for violation in &mut report.violations {
            cache.outside_budget(|| keep(exec, cache, plan, setup.clone(), violation));
        }
        // With --keep-going, the search may have ended early for another reason.
        let cut_short = doubt
            .filter(|_| exec.keep_going)
            .map(|it| format!("the search stopped early: {}", it.reason()));
        report.warnings.extend(cut_short);
    } else if let Some(doubt) = doubt {
        report = inconclusive(report, doubt);
    } else if report.reason.as_ref().is_some_and(|it| it.starts_with("nothing was written")) {
        let reason = "--run changed nothing in its directory: does it use relative paths?";
        report = inconclusive(report, Doubt::System(reason.to_owned()));
    }
    report
}

fn inconclusive(mut report: Report, doubt: Doubt) -> Report {
    report.searches.iter_mut().for_each(|search| search.verdict = Verdict::Inconclusive);
    let control_failed = report.control_failed || matches!(doubt, Doubt::BrokenTest(_));
    Report {
        verdict: Verdict::Inconclusive,
        reason: Some(doubt.reason()),
        control_failed,
        warnings: Vec::new(),
        ..report
    }
}

/// Puts the recordings into a violation's replay file, and saves that with the crash image.
fn keep(
    exec: &Exec,
    cache: &CommandCache,
    plan: &TestPlan,
    setup: Arc<Recording>,
    violation: &mut Violation,
) {
    lock(&cache.budget).trail = BTreeMap::from([(0, setup)]);
    // Every answer is remembered, so this runs no command.
    if let Ok(history) = violation.replay_text.parse::<Replay>() {
        history.run(plan);
    }
    let budget = lock(&cache.budget);
    let recordings: Vec<_> = budget.trail.values().cloned().collect();
    violation.replay_text =
        replay::file::text(cache.executor.commands(), &recordings, &violation.replay_text);
    if let ExecMode::Replay(saved) | ExecMode::Retry(saved) = &exec.mode
        && let Some(path) = &saved.path
    {
        violation.set_file(path.clone());
    } else if let Some(dir) = &exec.save_to {
        violation.save(dir);
        let Some((file, last)) = violation.replay.as_ref().zip(budget.last.as_ref()) else {
            return;
        };
        let image = file.with_extension("image");
        match keep_image(last, &image) {
            Ok(()) => violation.image = Some(image),
            Err(error) => drop(write!(violation.explanation, "\nNo image was kept: {error}")),
        }
    }
}

/// Writes an image to `dir`, and its acknowledgements beside it.
fn keep_image(input: &CommandInput, dir: &Path) -> io::Result<()> {
    // One that is there already is from the same failure, but may have been recovered since.
    ImageDir::new(dir).show(&input.state)?;
    std::fs::write(dir.with_extension("acked"), input.acked.bytes())
}
