//! Runs the commands that are not traced, each within its time.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid, waitpid};
use nix::unistd::Pid;
use rustix::process::{PidfdFlags, WaitOptions, pidfd_open};

use super::failure::{CommandFailure, CommandRole};
use super::launch::Launch;
use super::output::OutputPipe;
use super::stragglers::Lineage;
use super::workspace::Workspace;

/// The longest that a wait goes without looking at the clock and at `stop`.
const TICK: Duration = Duration::from_millis(20);
/// The first of the naps between two looks at something that cannot be waited for.
const FIRST_NAP: Duration = Duration::from_micros(50);

/// What all the commands of a search have in common.
#[derive(Debug)]
pub(crate) struct CommandShell {
    pub(crate) timeout: Duration,
    /// Set when the user interrupts the search.
    pub(crate) stop: Arc<AtomicBool>,
}

/// An untraced command.
#[derive(Clone, Copy, Debug)]
pub(crate) struct UntracedCommand<'a> {
    pub(crate) role: CommandRole,
    pub(crate) script: &'a str,
    /// The log of the server that it is a client of, which must be read while it runs.
    pub(crate) server_log: Option<&'a OutputPipe>,
}

/// The standard output of a command, or how the command failed.
pub(crate) type CommandOutput = Result<Vec<u8>, CommandFailure>;

impl CommandShell {
    pub(crate) fn is_stopped(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    /// Fails if the user has interrupted the search, since no result can be trusted then.
    pub(crate) fn ensure_not_stopped(&self) -> io::Result<()> {
        if self.is_stopped() { Err(io::Error::other("interrupted")) } else { Ok(()) }
    }

    /// Reads `outputs` until `done`. False if `limit` passes first, or the search is stopped.
    /// `wakes` becomes readable when `done` may have changed. Without it, `done` is polled.
    pub(crate) fn wait_for(
        &self,
        limit: Duration,
        outputs: &[&OutputPipe],
        wakes: Option<BorrowedFd<'_>>,
        mut done: impl FnMut() -> bool,
    ) -> bool {
        let (mut waited, mut nap) = (Duration::ZERO, FIRST_NAP);
        while !done() {
            if waited >= limit || self.is_stopped() {
                return false;
            }
            let began = Instant::now();
            let open = outputs.iter().filter_map(|output| output.open_end()).chain(wakes);
            let mut pipes: Vec<_> = open.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
            if pipes.is_empty() {
                std::thread::sleep(nap);
                nap = TICK.min(2 * nap);
            } else {
                let tick = TICK.min(limit.saturating_sub(waited)).as_millis().max(1);
                let _ = poll(&mut pipes, u8::try_from(tick).unwrap_or(u8::MAX));
                for output in outputs {
                    drop(output.pull());
                }
            }
            // Time for which the machine was suspended does not count against the command.
            waited += began.elapsed().min(10 * TICK);
        }
        true
    }

    /// Runs a command, and tells how it failed, if it did.
    pub(crate) fn run(
        &self,
        workspace: &Workspace<'_>,
        command: UntracedCommand<'_>,
    ) -> io::Result<Option<CommandFailure>> {
        let (output, stdout) = OutputPipe::both_ends()?;
        let launch = Launch {
            command: workspace.command(command.script),
            stderr: stdout.try_clone()?,
            stdout,
        };
        let status = self.status(workspace, command, launch, vec![&output])?;
        Ok(CommandFailure::of(command.role, status, self.timeout, || output.shown()))
    }

    /// Runs a command for what it prints, of which there may be `limit` bytes.
    pub(crate) fn output(
        &self,
        workspace: &Workspace<'_>,
        command: UntracedCommand<'_>,
        limit: usize,
    ) -> io::Result<CommandOutput> {
        let ((output, stdout), (errors, stderr)) =
            (OutputPipe::whole(limit)?, OutputPipe::both_ends()?);
        let launch = Launch { command: workspace.command(command.script), stdout, stderr };
        let status = self.status(workspace, command, launch, vec![&output, &errors])?;
        let printed = std::mem::take(&mut *output.pull());
        let shown = || {
            let errors = errors.shown();
            let start = &printed.bytes[..printed.bytes.len().min(super::output::SHOWN)];
            if errors.is_empty() { String::from_utf8_lossy(start).into_owned() } else { errors }
        };
        match CommandFailure::of(command.role, status, self.timeout, shown) {
            Some(failure) => Ok(Err(failure)),
            None if printed.dropped > 0 => Err(io::Error::other(format!(
                "it printed more than {} MiB: have it print a checksum",
                limit >> 20
            ))),
            None => Ok(Ok(printed.bytes)),
        }
    }

    /// Runs a command, and then ends whatever it left running. `None` if its time ran out.
    fn status<'a>(
        &self,
        workspace: &Workspace<'_>,
        command: UntracedCommand<'a>,
        mut launch: Launch,
        mut outputs: Vec<&'a OutputPipe>,
    ) -> io::Result<Option<ExitStatus>> {
        let own_dir = command.server_log.is_none().then(|| workspace.real_dir());
        // The setup may start helpers that are meant to outlast it.
        let lineage = (command.role != CommandRole::Setup)
            .then(|| Lineage::mark(&mut launch.command, own_dir));
        let pid = launch.start(None)?;
        let child = rustix::process::Pid::from_raw(pid.as_raw()).ok_or(io::ErrorKind::NotFound)?;
        let handle = pidfd_open(child, PidfdFlags::empty()).ok();
        // Until it is reaped, its number cannot come to mean another group.
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        let has_ended = || waitid(Id::Pid(pid), flags) != Ok(WaitStatus::StillAlive);
        outputs.extend(command.server_log);
        let ended =
            self.wait_for(self.timeout, &outputs, handle.as_ref().map(AsFd::as_fd), has_ended);
        let _ = (killpg(pid, Signal::SIGKILL), kill(pid, Signal::SIGKILL));
        let reaped = rustix::io::retry_on_intr(|| {
            rustix::process::waitpid(Some(child), WaitOptions::empty())
        })?;
        if let Some(lineage) = lineage {
            lineage.kill_all(pid);
        }
        // The rest of its group is ours to reap if this process takes in orphans.
        let group = Pid::from_raw(-pid.as_raw());
        while waitpid(group, Some(WaitPidFlag::WNOHANG))
            .is_ok_and(|it| it != WaitStatus::StillAlive)
        {}
        self.ensure_not_stopped()?;
        Ok(reaped.filter(|_| ended).map(|(_, status)| ExitStatus::from_raw(status.as_raw())))
    }
}
