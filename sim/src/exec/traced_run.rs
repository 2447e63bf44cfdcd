//! One traced run, from its start to the end of the last process that it leaves.

use std::io;
use std::time::{Duration, Instant};

use super::process::failure::{CommandFailure, CommandRole};
use super::process::input::CommandInput;
use super::process::launch::Launch;
use super::process::output::OutputPipe;
use super::process::shell::CommandShell;
use super::process::workspace::{Company, Workspaces};
use super::recorder::faults::PlannedFault;
use super::recorder::recording::Recording;
use super::recorder::{Recorder, RecorderOptions};
use super::server::{Server, ServerCommands};
use super::tracer::control::TraceControl;
use super::tracer::ptrace_loop::{TraceJob, trace};
use crate::disk::faults::kinds::{Fault, Faults};
use crate::exec::tracer::activity::Activity;
use crate::supervisor::files::calls::filter;
use crate::supervisor::files::escaped::BYTES_MAX;
use crate::supervisor::tracee::Tracee;

/// For how long the processes that outlive the shell may leave the directory alone before they are
/// taken to be done with it: if all wait for something that has no time limit, and otherwise.
const BLOCKED_PATIENCE: Duration = Duration::from_millis(300);
const PATIENCE: Duration = Duration::from_secs(2);

/// For how long a server that has been asked to end may leave the directory alone.
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(5);
/// Programs that start a server and wait for it.
const WRAPPERS: &[&str] = &["bash", "dash", "runuser", "sh", "su", "sudo", "timeout"];

/// What to trace.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TracedRun<'a> {
    pub(crate) script: &'a str,
    /// A server that is started first, and is traced too.
    pub(crate) server: Option<ServerCommands<'a>>,
    /// The kinds of fault that the search injects.
    pub(crate) faults: Faults,
    pub(crate) planned_fault: Option<PlannedFault>,
}

/// Traces a run in a copy of the input's disk. An error says why the recording cannot be trusted.
pub(crate) fn record(
    shell: &CommandShell,
    workspaces: &Workspaces,
    run: TracedRun<'_>,
    input: &CommandInput,
) -> io::Result<Recording> {
    // It runs alone so that no check can take a port from it, or slow it to its time-out.
    let mut workspace = workspaces.prepare(input, Company::Alone)?;
    let (server, server_launch) =
        run.server.map(|it| Server::new(it, &mut workspace)).transpose()?.unzip();
    let ((acks, stdout), (errors, stderr)) =
        (OutputPipe::whole(BYTES_MAX)?, OutputPipe::both_ends()?);
    let job = TraceJob {
        server: server_launch,
        run: Some(Launch { command: workspace.traced_command(run.script), stdout, stderr }),
        // Reads are stopped at only if a fault may have to strike them.
        filter: filter(run.faults.intersects([Fault::Eio, Fault::Short]))?,
    };
    let options =
        RecorderOptions { faults: run.faults, planned_fault: run.planned_fault, acks: &acks };
    let mut recorder = Recorder::new(workspace.real_dir(), &input.state, options)?;
    let outputs: Vec<_> =
        [&acks, &errors].into_iter().chain(server.as_ref().map(|it| &it.log)).collect();
    let mut note = None;
    let failure = trace(job, Some(&mut recorder), |control| {
        if let Some(server) = &server {
            if let failure @ Some(_) = server.wait_until_ready(shell, &workspace, control)? {
                return Ok(failure);
            }
            control.release_run();
        }
        let status = || control.status().run.and_then(|run| run.status);
        shell.wait_for(shell.timeout, &outputs, None, || {
            status().is_some() || control.status().finished
        });
        let failure =
            CommandFailure::of(CommandRole::Run, status(), shell.timeout, || errors.shown());
        let Some(server) = &server else {
            note = failure.is_none().then(|| wait_for_the_rest(shell, &outputs, control)).flatten();
            return Ok(failure);
        };
        let with_log = |failure| CommandFailure { server_output: server.log.shown(), ..failure };
        let failure = server.crash(control).or(failure.map(with_log));
        if failure.is_none() {
            shut_down(shell, &outputs, control);
        }
        Ok(failure)
    })?;
    shell.ensure_not_stopped()?;
    if let Some(note) = note {
        recorder.note(note);
    }
    recorder.finish(workspace.image(), failure)
}

/// Asks the server to end, and waits while it works at that. So the run without a crash ends with a
/// clean shutdown, and the shutdown is crashed like the rest.
fn shut_down(shell: &CommandShell, outputs: &[&OutputPipe], control: &TraceControl) {
    let alive = control.status().alive.clone();
    let is_wrapper = |process: Tracee| WRAPPERS.contains(&&*process.program());
    // A server tells its own workers, and a wrapper may pass on a signal late or not at all.
    let is_outermost = |process: Tracee| {
        let ancestors = std::iter::successors(process.parent(), |it| it.parent());
        ancestors.take_while(|it| alive.contains(it)).all(is_wrapper)
    };
    let is_server = |&it: &Tracee| it.process() == it && !is_wrapper(it) && is_outermost(it);
    let servers: Vec<_> = alive.iter().copied().filter(is_server).collect();
    for &server in &servers {
        control.terminate(server);
    }
    let (mut steps, mut last_step) = (0, Instant::now());
    shell.wait_for(shell.timeout / 2, outputs, None, || {
        let status = control.status();
        if std::mem::replace(&mut steps, status.steps) != steps {
            last_step = Instant::now();
        }
        servers.iter().all(|server| !status.alive.contains(server))
            || last_step.elapsed() >= SHUTDOWN_PATIENCE
    });
}

/// Waits for the processes that have outlived the shell, for as long as they seem to be at work and
/// at most half of the time-out. If some are left to be killed, it gives a note for the report.
fn wait_for_the_rest(
    shell: &CommandShell,
    outputs: &[&OutputPipe],
    control: &TraceControl,
) -> Option<String> {
    let (limit, mut steps, mut last_step) = (shell.timeout / 2, 0, Instant::now());
    let mut last_unblocked = last_step;
    shell.wait_for(limit, outputs, None, || {
        let (status, now) = (control.status(), Instant::now());
        let activities: Vec<_> = status.alive.iter().map(|thread| thread.activity()).collect();
        // A short sleep is most often that of a loop which polls, and would never end.
        let is_at_work = |activity: &Activity| match *activity {
            Activity::Sleeping(Some(duration)) => PATIENCE <= duration && duration < limit,
            activity => activity == Activity::Running,
        };
        if std::mem::replace(&mut steps, status.steps) != steps || activities.iter().any(is_at_work)
        {
            last_step = now;
        }
        let will_wake = |activity: &Activity| match *activity {
            Activity::Sleeping(duration) => duration.is_none_or(|it| it < limit),
            activity => activity == Activity::Running,
        };
        if activities.iter().any(will_wake) {
            last_unblocked = now;
        }
        status.finished
            || now - last_step >= PATIENCE
            || now - last_step.max(last_unblocked) >= BLOCKED_PATIENCE
    });
    let left = control.status().alive.first().map(|thread| thread.program())?;
    Some(format!(
        "--run left `{left}` running, which was killed: what it would have done later was not \
         tested. End --run with `wait`, or start it with --server"
    ))
}
