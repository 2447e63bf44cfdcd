//! What the thread that runs a ptrace loop shares with the thread that waits for it.

use std::collections::BTreeSet;
use std::process::ExitStatus;
use std::sync::{Mutex, MutexGuard};

use nix::sys::signal::{Signal, kill};

use crate::supervisor::locks::lock;
use crate::supervisor::tracee::Tracee;

/// A command that the tracer has started.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TracedCommand {
    pub(super) shell: Tracee,
    /// How its shell ended, once it has.
    pub(crate) status: Option<ExitStatus>,
}

#[derive(Debug, Default)]
pub(crate) struct TraceStatus {
    /// The threads that have been seen and not yet reaped.
    pub(crate) alive: BTreeSet<Tracee>,
    pub(crate) server: Option<TracedCommand>,
    pub(crate) run: Option<TracedCommand>,
    /// How many steps have been recorded.
    pub(crate) steps: usize,
    /// Whether both commands have been started.
    pub(crate) started: bool,
    /// Whether the ptrace loop has returned.
    pub(crate) finished: bool,
    /// Once set, each thread is killed on sight.
    pub(super) killing: bool,
}

#[derive(Debug, Default)]
pub(crate) struct TraceControl(Mutex<TraceStatus>);

impl TraceControl {
    pub(crate) fn status(&self) -> MutexGuard<'_, TraceStatus> {
        lock(&self.0)
    }

    /// Lets the run begin. If there is a server, the run is kept stopped until this is called.
    pub(crate) fn release_run(&self) {
        if let Some(TracedCommand { shell, status: None }) = self.status().run {
            let _ = kill(shell.0, Signal::SIGCONT);
        }
    }

    /// Asks a traced process to end.
    pub(crate) fn terminate(&self, process: Tracee) {
        if self.status().alive.contains(&process) {
            let _ = kill(process.0, Signal::SIGTERM);
        }
    }

    /// Kills every traced process, and any that appears later.
    pub(crate) fn kill_all(&self) {
        let mut status = self.status();
        status.killing = true;
        for tracee in &status.alive {
            let _ = kill(tracee.0, Signal::SIGKILL);
        }
    }
}
