//! The ptrace loop.
//!
//! One call on the directory is in the kernel at a time, while the threads that stop meanwhile
//! wait their turn. So the order of the recording is the order in which things happened.

#![expect(unsafe_code, reason = "ptrace")]

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::sync::Mutex;

use nix::sys::ptrace::{self, Options};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use seccompiler::BpfProgram;

use super::recorder::{PendingCall, Recorder};
use super::tracee::Tracee;
use crate::supervisor::shell::{lock, start};

const FORBIDDEN: &str = "ptrace or seccomp is forbidden here. In a container, allow them with \
    --cap-add=SYS_PTRACE --security-opt seccomp=unconfined. On a host, the sysctl \
    kernel.yama.ptrace_scope must be 0 or 1. A process that is itself being traced, as by \
    strace -f, cannot trace";

/// Lets another thread end the trace.
#[derive(Debug, Default)]
pub(crate) struct KillSwitch(Mutex<LiveTracees>);

#[derive(Debug, Default)]
struct LiveTracees {
    /// The threads that have been seen and not yet reaped.
    alive: BTreeSet<Tracee>,
    /// Once set, each thread is killed on sight.
    triggered: bool,
}

impl KillSwitch {
    pub(crate) fn trigger(&self) {
        let mut held = lock(&self.0);
        held.triggered = true;
        for tracee in &held.alive {
            let _ = kill(tracee.0, Signal::SIGKILL);
        }
    }

    /// Notes a stopped thread, and tells whether it may go on.
    fn hold(&self, tracee: Tracee) -> bool {
        let mut held = lock(&self.0);
        held.alive.insert(tracee);
        if held.triggered {
            let _ = kill(tracee.0, Signal::SIGKILL);
        }
        !held.triggered
    }

    fn release(&self, tracee: Tracee) {
        lock(&self.0).alive.remove(&tracee);
    }
}

/// The next change in one of this thread's children. `None` when there are none left.
///
/// This and `resume` do without `nix`, whose signals leave out the real-time ones.
fn wait() -> Option<(Tracee, i32)> {
    // A busy program stops again sooner than a sleeping tracer could be woken.
    let mut polls = 64_u32;
    loop {
        let mut status = 0;
        let flags = libc::__WALL | libc::__WNOTHREAD | if polls > 0 { libc::WNOHANG } else { 0 };
        // SAFETY: `status` outlives the call.
        match unsafe { libc::waitpid(-1, &raw mut status, flags) } {
            pid @ 1.. => return Some((Tracee(Pid::from_raw(pid)), status)),
            0 => polls -= 1,
            _ if nix::Error::last() != nix::Error::EINTR => return None,
            _ => {}
        }
        std::thread::yield_now();
    }
}

/// Lets a thread run on, with `signal` unless that is 0. If it has been killed, `wait` will tell.
fn resume(tracee: Tracee, signal: i32) {
    // SAFETY: this request reads and writes no memory of ours.
    unsafe { libc::ptrace(libc::PTRACE_CONT, tracee.0.as_raw(), 0_i64, i64::from(signal)) };
}

fn launch(mut command: Command, filter: BpfProgram) -> io::Result<Tracee> {
    let prepare = move || {
        ptrace::traceme()?;
        seccompiler::apply_filter(&filter).map_err(|_| io::Error::from(nix::Error::EPERM))
    };
    // SAFETY: between fork and exec this makes system calls only, and allocates nothing.
    unsafe { command.pre_exec(prepare) };
    let (_, pid) = start(command).map_err(|error| match error.raw_os_error() {
        Some(libc::EPERM | libc::ENOSYS) => io::Error::other(FORBIDDEN),
        _ => io::Error::other(format!("cannot start --run: {error}")),
    })?;
    Ok(Tracee(pid))
}

struct Tracer<'a, 'b> {
    recorder: &'a mut Recorder<'b>,
    kill_switch: &'a KillSwitch,
    shell: Tracee,
    /// Whether the shell has been told what to stop at.
    configured: bool,
    status: Option<ExitStatus>,
    pending: BTreeMap<Tracee, PendingCall>,
    /// The threads that are stopped before a call.
    queue: VecDeque<Tracee>,
}

impl Tracer<'_, '_> {
    fn is_busy(&self) -> bool {
        self.pending.values().any(|pending| !pending.waits())
    }

    fn gone(&mut self, tracee: Tracee) {
        self.recorder.forget(tracee);
        self.pending.remove(&tracee);
        self.queue.retain(|&other| other != tracee);
    }

    fn stopped(&mut self, tracee: Tracee, signal: i32, event: i32) -> io::Result<()> {
        let mut passed_on = 0;
        match (signal, event) {
            // The stop that follows the first exec.
            (libc::SIGTRAP, 0) if !self.configured => {
                let options = Options::PTRACE_O_TRACESECCOMP
                    | Options::PTRACE_O_TRACESYSGOOD
                    | Options::PTRACE_O_TRACEFORK
                    | Options::PTRACE_O_TRACEVFORK
                    | Options::PTRACE_O_TRACECLONE
                    | Options::PTRACE_O_TRACEEXEC
                    | Options::PTRACE_O_EXITKILL;
                ptrace::setoptions(tracee.0, options)?;
                self.configured = true;
            }
            (_, libc::PTRACE_EVENT_SECCOMP) => {
                self.queue.push_back(tracee);
                return Ok(());
            }
            (_, libc::PTRACE_EVENT_EXEC) => {
                // A thread that execs takes the number of its process, and its own is never reaped.
                let former = i32::try_from(ptrace::getevent(tracee.0)?).map(Pid::from_raw);
                if let Some(former) = former.ok().filter(|&former| former != tracee.0) {
                    self.kill_switch.release(Tracee(former));
                }
                self.gone(tracee);
            }
            (_, 0) if signal == libc::SIGTRAP | 0x80 => {
                if let Some(pending) = self.pending.remove(&tracee) {
                    self.recorder.leave(tracee, pending)?;
                }
            }
            // Each new thread starts with a SIGSTOP that is meant for us.
            (libc::SIGSTOP, _) | (_, 1..) => {}
            _ => passed_on = signal,
        }
        resume(tracee, passed_on);
        Ok(())
    }

    fn changed(&mut self, tracee: Tracee, status: i32) -> io::Result<()> {
        if !libc::WIFSTOPPED(status) {
            self.kill_switch.release(tracee);
            self.gone(tracee);
            let status = ExitStatus::from_raw(status);
            self.status = self.status.or((tracee == self.shell).then_some(status));
            if status.signal() == Some(libc::SIGSYS) {
                return Err(io::Error::other(
                    "--run made a system call that cannot be traced: is it a 32-bit program?",
                ));
            }
        } else if self.kill_switch.hold(tracee) {
            unless_killed(tracee, self.stopped(tracee, libc::WSTOPSIG(status), status >> 16))?;
        }
        while !self.is_busy() {
            // What the shell leaves running ends with it, but never in the middle of a call.
            if self.status.is_some() {
                self.kill_switch.trigger();
                break;
            }
            let Some(next) = self.queue.pop_front() else { break };
            let entered = self.recorder.enter(next).map(|pending| match pending {
                Some(pending) => {
                    self.pending.insert(next, pending);
                    let _ = ptrace::syscall(next.0, None);
                }
                None => resume(next, 0),
            });
            unless_killed(next, entered)?;
        }
        Ok(())
    }
}

/// Forgives a failure to look at a thread that was killed while it was stopped. If it had changed
/// something unseen, the comparison with the real directory tells.
fn unless_killed(tracee: Tracee, result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if error.raw_os_error().is_some() && tracee.registers().is_err() => Ok(()),
        result => result,
    }
}

/// Runs `command` to its end. No process that it started is left, whatever the result.
pub(crate) fn trace(
    command: Command,
    filter: BpfProgram,
    recorder: &mut Recorder<'_>,
    kill_switch: &KillSwitch,
) -> io::Result<ExitStatus> {
    let shell = launch(command, filter)?;
    let (pending, queue) = (BTreeMap::new(), VecDeque::new());
    let mut tracer =
        Tracer { recorder, kill_switch, shell, configured: false, status: None, pending, queue };
    let mut result = Ok(());
    while let Some((tracee, status)) = wait() {
        if let Err(error) = tracer.changed(tracee, status) {
            kill_switch.trigger();
            tracer.queue.clear();
            result = result.and(Err(error));
        }
    }
    result.and(tracer.status.ok_or_else(|| io::Error::other("lost sight of --run")))
}
