//! The ptrace loop for programs whose threads run freely.
//!
//! One call on the directory is in the kernel at a time, while the threads that stop meanwhile
//! wait their turn. A sync is the exception: its thread is held while the others go on.

#![expect(unsafe_code, reason = "ptrace")]

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::{Duration, Instant};
use std::{io, thread};

use nix::sys::ptrace::{self, Options};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use seccompiler::BpfProgram;

use super::activity::Activity;
use super::control::{TraceControl, TracedCommand};
use super::leftovers::Leftovers;
use super::pacing::{GRACE, OVERLAPPED_STEPS_MAX, SyncPacing};
use crate::exec::process::launch::Launch;
use crate::exec::recorder::{Entered, PendingCall, PendingSync, Recorder};
use crate::supervisor::arch::sys;
use crate::supervisor::tracee::Tracee;

/// How often the tracer looks for a stopped thread before it sleeps. A busy program stops again
/// sooner than a sleeping tracer could be woken.
const POLLS: u32 = 64;
/// How long the tracer sleeps at a time while a sync is under way.
const NAP: Duration = Duration::from_micros(100);
/// The signal with which a thread stops at the end of a call.
const SYSCALL_STOP: i32 = libc::SIGTRAP | 0x80;

/// The commands to trace.
#[derive(Debug)]
pub(crate) struct TraceJob {
    pub(crate) server: Option<Launch>,
    pub(crate) run: Option<Launch>,
    pub(crate) filter: BpfProgram,
}

enum Waited {
    Changed(Tracee, i32),
    Nothing,
    NoneLeft,
}

/// The next change in one of this thread's tracees.
///
/// This and `resume` do without `nix`, whose signals leave out the real-time ones.
fn wait(blocks: bool) -> Waited {
    let mut polls = if blocks { POLLS } else { 1 };
    loop {
        let mut status = 0;
        let flags = libc::__WALL | libc::__WNOTHREAD | if polls > 0 { libc::WNOHANG } else { 0 };
        // SAFETY: `status` outlives the call.
        match unsafe { libc::waitpid(-1, &raw mut status, flags) } {
            pid @ 1.. => return Waited::Changed(Tracee(Pid::from_raw(pid)), status),
            0 if !blocks => return Waited::Nothing,
            0 => polls -= 1,
            _ if nix::Error::last() != nix::Error::EINTR => return Waited::NoneLeft,
            _ => {}
        }
        thread::yield_now();
    }
}

/// Lets a thread go on as `request` says, with `signal` unless that is 0. If it has been killed,
/// `wait` will tell.
fn resume(request: libc::c_uint, tracee: Tracee, signal: i32) {
    // SAFETY: these requests read and write no memory of ours.
    unsafe { libc::ptrace(request, tracee.0.as_raw(), 0_i64, i64::from(signal)) };
}

/// Starts a command, and leaves it stopped until it gets `SIGCONT`.
fn start_stopped(launch: Launch, filter: &BpfProgram) -> io::Result<Tracee> {
    let pid = launch.start(Some(filter))?;
    let options = Options::PTRACE_O_TRACESECCOMP
        | Options::PTRACE_O_TRACESYSGOOD
        | Options::PTRACE_O_TRACEFORK
        | Options::PTRACE_O_TRACEVFORK
        | Options::PTRACE_O_TRACECLONE
        | Options::PTRACE_O_TRACEEXEC
        | Options::PTRACE_O_EXITKILL;
    // Only a thread that was attached by `PTRACE_SEIZE` can be interrupted, or stopped by a signal
    // as it would be untraced. So it is let go with a `SIGSTOP` pending, and is attached again.
    let attach = || {
        waitpid(pid, None)?;
        kill(pid, Signal::SIGSTOP)?;
        ptrace::detach(pid, None)?;
        waitpid(pid, Some(WaitPidFlag::WUNTRACED))?;
        ptrace::seize(pid, options)
    };
    if let Err(errno) = attach() {
        let _ = kill(pid, Signal::SIGKILL);
        return Err(errno.into());
    }
    Ok(Tracee(pid))
}

/// A thread that is in a sync.
struct HeldSync {
    tracee: Tracee,
    sync: PendingSync,
    /// When the sync is to end. `None` if that is as soon as no other thread is stopped at a call.
    until: Option<Instant>,
    /// When it ends however busy the other threads are.
    latest: Instant,
}

struct Tracer<'a, 'b> {
    /// `None` for a server that is only watched.
    recorder: Option<&'a mut Recorder<'b>>,
    control: &'a TraceControl,
    leftovers: Option<Leftovers>,
    pacing: SyncPacing,
    /// The threads that have stopped at least once.
    started: BTreeSet<Tracee>,
    pending: BTreeMap<Tracee, Box<PendingCall>>,
    /// The threads that are stopped before a call.
    queue: VecDeque<Tracee>,
    held: Vec<HeldSync>,
}

impl Tracer<'_, '_> {
    fn is_busy(&self) -> bool {
        self.pending.values().any(|pending| !pending.waits())
    }

    /// Notes that a thread has ended, or has become another program.
    fn gone(&mut self, tracee: Tracee) -> io::Result<()> {
        self.queue.retain(|&other| other != tracee);
        self.held.retain(|held| held.tracee != tracee);
        let pending = self.pending.remove(&tracee);
        let Some(recorder) = &mut self.recorder else { return Ok(()) };
        recorder.forget(tracee);
        pending.map_or(Ok(()), |call| recorder.abandon(&call))
    }

    fn ended(&mut self, tracee: Tracee, status: ExitStatus) -> io::Result<()> {
        let shared = &mut *self.control.status();
        shared.alive.remove(&tracee);
        self.started.remove(&tracee);
        if let Some(leftovers) = self.leftovers.as_mut().filter(|_| shared.killing) {
            leftovers.killed.push(tracee);
        }
        for command in shared.server.iter_mut().chain(&mut shared.run) {
            command.status = command.status.or((command.shell == tracee).then_some(status));
        }
        if status.signal() == Some(libc::SIGSYS) {
            return Err(io::Error::other(
                "the run made a system call that cannot be traced: is it a 32-bit program?",
            ));
        }
        self.gone(tracee)
    }

    /// Notes a stopped thread, and tells whether it may go on.
    fn admit(&mut self, tracee: Tracee) -> bool {
        let mut shared = self.control.status();
        shared.alive.insert(tracee);
        shared.steps = self.recorder.as_ref().map_or(0, |recorder| recorder.steps().len());
        if let Some(leftovers) = &mut self.leftovers {
            leftovers.threads.insert(tracee);
        }
        if shared.killing {
            let _ = kill(tracee.0, Signal::SIGKILL);
        }
        !shared.killing
    }

    fn stopped(&mut self, tracee: Tracee, signal: i32, event: i32) -> io::Result<()> {
        if self.started.insert(tracee)
            && let Some(recorder) = &mut self.recorder
        {
            recorder.first_stop(tracee);
        }
        let other = || {
            Ok::<_, io::Error>(Tracee(Pid::from_raw(
                ptrace::getevent(tracee.0)?.try_into().unwrap_or(0),
            )))
        };
        let mut passed_on = 0;
        match (event, signal) {
            (libc::PTRACE_EVENT_SECCOMP, _) => {
                self.queue.push_back(tracee);
                return Ok(());
            }
            (
                libc::PTRACE_EVENT_STOP,
                libc::SIGSTOP | libc::SIGTSTP | libc::SIGTTIN | libc::SIGTTOU,
            ) => {
                // It stays stopped, as its process has been told to, until that gets `SIGCONT`.
                resume(libc::PTRACE_LISTEN, tracee, 0);
                return Ok(());
            }
            (libc::PTRACE_EVENT_FORK | libc::PTRACE_EVENT_VFORK, _) => {
                // The child's own first stop may come after this parent has ended, or may be past.
                let child = other()?;
                if child.is_traced_by_us()
                    && self.admit(child)
                    && let Some(recorder) = &mut self.recorder
                {
                    recorder.born(child);
                }
            }
            (libc::PTRACE_EVENT_EXEC, _) => {
                // A thread that execs takes the number of its process, and its own is never reaped.
                let former = other()?;
                if former != tracee {
                    self.control.status().alive.remove(&former);
                    self.started.remove(&former);
                    self.gone(former)?;
                }
                self.gone(tracee)?;
            }
            (0, SYSCALL_STOP) => {
                if let Some((call, recorder)) =
                    self.pending.remove(&tracee).zip(self.recorder.as_mut())
                {
                    recorder.leave(tracee, &call)?;
                }
            }
            (0, _) => passed_on = signal,
            _ => {}
        }
        resume(libc::PTRACE_CONT, tracee, passed_on);
        Ok(())
    }

    /// Deals with a thread that is stopped before a call.
    fn enter(&mut self, tracee: Tracee) -> io::Result<()> {
        if let Some(leftovers) = &mut self.leftovers {
            let registers = tracee.registers()?;
            leftovers.notice(tracee, &registers);
            if self.recorder.is_none()
                && matches!(registers.number(), sys::SYS_io_uring_setup | sys::SYS_io_setup)
            {
                tracee.set_registers(&registers.returning((-libc::ENOSYS).into()))?;
            }
        }
        match self.recorder.as_mut().map_or(Ok(Entered::Resume), |it| it.enter(tracee))? {
            Entered::Resume => resume(libc::PTRACE_CONT, tracee, 0),
            Entered::Watch(call) => {
                self.pending.insert(tracee, call);
                resume(libc::PTRACE_SYSCALL, tracee, 0);
            }
            Entered::Sync(sync) => {
                let duration = self.pacing.duration(sync.stack());
                let end = Instant::now() + duration;
                let until = (!duration.is_zero()).then_some(end);
                self.held.push(HeldSync { tracee, sync, until, latest: end + GRACE });
            }
        }
        Ok(())
    }

    /// Ends the syncs that `is_over` picks.
    fn end_syncs(&mut self, is_over: impl Fn(&HeldSync) -> bool) -> io::Result<()> {
        let Some(recorder) = &mut self.recorder else { return Ok(()) };
        for HeldSync { tracee, sync, .. } in self.held.extract_if(.., |held| is_over(held)) {
            unless_killed(tracee, recorder.end_sync(tracee, &sync))?;
            resume(libc::PTRACE_CONT, tracee, 0);
        }
        Ok(())
    }

    /// Waits for one thing to happen, and deals with it. False once no thread is left.
    fn turn(&mut self) -> io::Result<bool> {
        let may_end_syncs = !self.held.is_empty() && !self.is_busy();
        // This comes before the wait, because a thread that has just stopped looks blocked.
        let is_timed = may_end_syncs && self.held.iter().any(|held| held.until.is_some());
        let others: Vec<_> =
            self.started.iter().filter(|_| is_timed).map(|it| it.activity()).collect();
        match wait(!may_end_syncs) {
            Waited::NoneLeft => return Ok(false),
            Waited::Changed(tracee, status) if !libc::WIFSTOPPED(status) => {
                self.ended(tracee, ExitStatus::from_raw(status))?;
            }
            Waited::Changed(tracee, status) if self.admit(tracee) => {
                unless_killed(tracee, self.stopped(tracee, libc::WSTOPSIG(status), status >> 16))?;
            }
            Waited::Changed(..) => {}
            Waited::Nothing => {
                let all_blocked = others.iter().all(|&it| it == Activity::Blocked);
                let (none_running, now) = (!others.contains(&Activity::Running), Instant::now());
                self.end_syncs(|it| {
                    it.until.is_none_or(|until| all_blocked || none_running && now >= until)
                })?;
                if !self.held.is_empty() {
                    thread::sleep(NAP);
                }
            }
        }
        if !self.held.is_empty() && !self.is_busy() {
            let steps = self.recorder.as_ref().map_or(0, |recorder| recorder.steps().len());
            let now = Instant::now();
            self.end_syncs(|held| {
                steps >= held.sync.began + OVERLAPPED_STEPS_MAX || now >= held.latest
            })?;
        }
        while !self.is_busy()
            && let Some(next) = self.queue.pop_front()
        {
            unless_killed(next, self.enter(next))?;
        }
        Ok(true)
    }

    fn start(&mut self, TraceJob { server, run, filter }: TraceJob) -> io::Result<()> {
        let mut start = |launch| {
            let shell = start_stopped(launch, &filter)?;
            self.admit(shell);
            Ok::<_, io::Error>(TracedCommand { shell, status: None })
        };
        let (server, run) = (server.map(&mut start).transpose()?, run.map(&mut start).transpose()?);
        let mut shared = self.control.status();
        (shared.server, shared.run, shared.started) = (server, run, true);
        server.or(run).map_or(Ok(()), |first| Ok(kill(first.shell.0, Signal::SIGCONT)?))
    }
}

/// Forgives a failure to look at a thread that was killed while it was stopped.
fn unless_killed(tracee: Tracee, result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if error.raw_os_error().is_some() && tracee.registers().is_err() => Ok(()),
        result => result,
    }
}

/// Traces `job` while `steer` runs. Then it kills what is left, whatever the result.
pub(crate) fn trace<T>(
    job: TraceJob,
    recorder: Option<&mut Recorder<'_>>,
    steer: impl FnOnce(&TraceControl) -> io::Result<T>,
) -> io::Result<T> {
    /// Ends the trace even if a thread panics.
    struct Ending<'a>(&'a TraceControl);
    impl Drop for Ending<'_> {
        fn drop(&mut self) {
            self.0.kill_all();
            self.0.status().finished = true;
        }
    }
    let control = &TraceControl::default();
    let run_loop = move || {
        let _ending = Ending(control);
        let leftovers = job.server.is_some().then(Leftovers::new);
        let (pacing, started, pending, queue, held) = Default::default();
        let mut tracer =
            Tracer { recorder, control, leftovers, pacing, started, pending, queue, held };
        let mut result = tracer.start(job);
        loop {
            if result.is_err() {
                control.kill_all();
            }
            match tracer.turn() {
                Ok(true) => {}
                Ok(false) => return result,
                Err(error) => result = result.and(Err(error)),
            }
        }
    };
    thread::scope(|threads| {
        // A thread of its own waits for these children and for no others.
        let tracer = threads.spawn(run_loop);
        let ending = Ending(control);
        let steered = steer(control);
        drop(ending);
        tracer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(steered)
    })
}
