//! One test from start to end: the setup, the search or replay, and what is kept of a failure.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{io, thread};

use super::builder::Exec;
use super::host::{CommandHost, SetupError};
use super::program::ExecProgram;
use super::runner::CommandRunner;
use super::{replay, search};
use crate::crash_test::CrashTest;
use crate::disk::faults::kinds::Fault;
use crate::disk::model::state::DiskState;
use crate::report::outcome::{Report, Verdict};
use crate::report::violation::Violation;
use crate::search::plan::{SearchScope, TestPlan};
use crate::search::replay::Replay;
use crate::search::run::{Observer, Progress, SearchRun};
use crate::search::watchdog::TICK;
use crate::supervisor::failure::shows_missing_command;
use crate::supervisor::image::ImageDir;
use crate::supervisor::input::CommandInput;
use crate::supervisor::locks::lock;
use crate::supervisor::player::RecordingPlayer;
use crate::supervisor::recording::Recording;
use crate::supervisor::workspace::Workspaces;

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
    let (stop, progress) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU64::new(0)));
    let (began, (running, ended)) = (Instant::now(), mpsc::channel::<()>());
    let result = thread::scope(|threads| {
        let worker = threads.spawn(|| {
            let _running = running;
            run_test(exec, &stop, &progress)
        });
        while ended.recv_timeout(TICK) == Err(mpsc::RecvTimeoutError::Timeout) {
            let crash_states = progress.load(Ordering::Relaxed);
            let now = Progress { seeds: 0, seeds_planned: None, crash_states, violations: &[] };
            stop.fetch_or(observer(now).is_break(), Ordering::Relaxed);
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
fn set_up(exec: &Exec, host: &CommandHost) -> Result<(Arc<Recording>, DiskState), SetupError> {
    if let Some(fault) = (exec.faults & [Fault::Misdirect, Fault::Lie]).iter().next() {
        return Err(SetupError::Broken(format!(
            "`{fault}` cannot be injected into a traced program"
        )));
    }
    let setup = match &exec.replay {
        Some(replay) => replay.recordings[0].clone(),
        None => Arc::new(host.set_up(exec.disk)?),
    };
    let start = RecordingPlayer::build(&setup, exec.disk).map_err(|errno| {
        SetupError::Broken(format!("the recording of the setup is unsound: {}", errno.name()))
    })?;
    Ok((setup, start))
}

fn plan(exec: &Exec, session: &Arc<CommandRunner>) -> (TestPlan, SearchScope) {
    let test = CrashTest::of(&exec.name, Arc::new(ExecProgram(session.clone())));
    let test = test.faults(exec.faults).disk(exec.disk).rounds(exec.rounds).first_seed(exec.seed);
    // Each command has a time-out of its own.
    let test = test.max_states(exec.states_max.unwrap_or(STATES_DEFAULT)).timeout(Duration::MAX);
    let test = exec.accepted.iter().fold(test, CrashTest::accept);
    let (plan, scope) = exec.jobs.into_iter().fold(test, CrashTest::jobs).settled();
    (plan, SearchScope { seeds: None, keep_going: exec.keep_going, ..scope })
}

fn run_test(exec: &Exec, stop: &Arc<AtomicBool>, progress: &Arc<AtomicU64>) -> Report {
    let host = CommandHost::new(exec.commands.clone(), exec.faults, stop.clone(), None);
    let prepared = set_up(exec, &host);
    let start = prepared.as_ref().map_or_else(|_| DiskState::new(exec.disk), |it| it.1.clone());
    let session = Arc::new(CommandRunner::new(host, start, progress.clone()));
    lock(&session.budget).stretches = exec.states_max.is_none();
    let (plan, scope) = plan(exec, &session);
    let mut search_run = SearchRun::new(&plan, &scope);
    let (setup, _) = match prepared {
        Ok(prepared) => prepared,
        Err(SetupError::System(error)) => {
            return inconclusive(search_run.report(), error);
        }
        Err(SetupError::Broken(reason)) => {
            return Report { control_failed: true, ..inconclusive(search_run.report(), reason) };
        }
    };
    let mut report = if let Some(replay) = &exec.replay {
        *lock(&session.saved) = (0..).zip(replay.recordings.iter().cloned()).collect();
        // A run that a fault struck is no control, and the file has no other.
        let plain = |it: &Arc<Recording>| it.steps.iter().all(|step| step.fault.is_none());
        if !replay.recordings.get(1).is_some_and(plain) || search_run.control().is_continue() {
            search_run.replay(&replay.history);
        }
        search_run.report()
    } else {
        search::search(&session, &plan, &scope, search_run)
    };
    let doubt = lock(&session.budget).doubt.clone();
    if !report.violations.is_empty() {
        for violation in &mut report.violations {
            session.outside_budget(|| keep(exec, &session, &plan, setup.clone(), violation));
        }
    } else if let Some(doubt) = doubt {
        report = inconclusive(report, doubt);
    } else if report.reason.as_ref().is_some_and(|it| it.starts_with("nothing was written")) {
        let reason = "--run changed nothing in its directory: does it use relative paths?";
        report = inconclusive(report, reason.to_owned());
    }
    session.host.workspaces().into_iter().for_each(Workspaces::remove);
    report.warnings.extend(lock(&session.host.notes).iter().cloned());
    report
}

fn inconclusive(mut report: Report, reason: String) -> Report {
    report.searches.iter_mut().for_each(|search| search.verdict = Verdict::Inconclusive);
    Report { verdict: Verdict::Inconclusive, reason: Some(reason), ..report }
}

/// Puts the recordings into a violation's replay file, and saves that with the crash image.
fn keep(
    exec: &Exec,
    session: &CommandRunner,
    plan: &TestPlan,
    setup: Arc<Recording>,
    violation: &mut Violation,
) {
    lock(&session.budget).trail = BTreeMap::from([(0, setup)]);
    // Every answer is remembered, so this runs no command.
    if let Ok(history) = violation.replay_text.parse::<Replay>() {
        history.run(plan);
    }
    let budget = lock(&session.budget);
    let recordings: Vec<_> = budget.trail.values().cloned().collect();
    violation.replay_text = replay::text(&exec.commands, &recordings, &violation.replay_text);
    if let Some(path) = exec.replay.as_ref().and_then(|replay| replay.path.as_ref()) {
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
