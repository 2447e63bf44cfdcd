//! The threads of one process in lockstep, and how one of them is run.

use std::io;
use std::process::ExitStatus;
use std::time::Duration;

use super::clock::{CALL_TIME, SimulatedTime};
use super::identity::{CloneRequest, ProcessId};
use super::schedule::Scheduler;
use super::spin::{SpinWatch, set_breakpoints};
use super::thread::{Stop, Thread};
use super::timers::Timers;
use crate::disk::calls::machine::Machine;

/// The number of a system call that Linux does not have, by which the process speaks to its
/// supervisor. No time passes at such a call and no other thread runs, so a run is the same however
/// many it makes.
pub(crate) const SUPERVISOR_CALL: i64 = 0x5752;

/// What the caller of [`Lockstep::next`] has to deal with, on [`Lockstep::thread`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Turn {
    /// It has come to a system call, at which nothing has been done yet. Only a process that has
    /// one thread tells of that.
    Arrived,
    /// Its call has been dealt with here.
    Served,
    /// It is about to make a system call.
    Call,
    /// It is about to make the [`SUPERVISOR_CALL`].
    Request,
    /// It has its turn again, in the call in which it was [suspended](Lockstep::suspend).
    Resumed,
    /// It is about to receive this signal, which will end the process unless it is handled.
    Fault(i32),
}

/// Why a process cannot go on.
#[derive(Debug)]
pub(crate) enum Halt {
    Ended(ExitStatus),
    /// Every thread waits, and none has a deadline.
    Deadlock,
    /// It runs without getting anywhere. The text completes "it ...".
    Hung(String),
    /// It did something that cannot be made deterministic. The text completes "it ...".
    Unsupported(String),
    /// The supervisor could not do its work.
    Failed(io::Error),
}

impl From<io::Error> for Halt {
    fn from(error: io::Error) -> Self {
        Self::Failed(error)
    }
}

/// What a thread waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Blocker {
    Futex {
        address: u64,
        bits: u32,
        order: u64,
    },
    Sleep,
    /// Something that only the kernel knows of, such as data in a pipe. The call is tried again
    /// when other threads have run.
    Kernel,
    /// A change to memory, which it reads in a loop.
    Spin,
    /// The end of a pause between operations. Its call has been answered.
    Pause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ThreadState {
    /// It can run the program's code.
    Ready,
    /// It stands before a system call.
    AtCall,
    Suspended,
    Waiting(Blocker),
    Gone,
}

#[derive(Debug)]
pub(super) struct ScheduledThread {
    pub(super) traced: Thread,
    pub(super) state: ThreadState,
    /// When its wait ends.
    pub(super) deadline: Option<SimulatedTime>,
    /// Whether its next call is one that would have blocked, and is being tried again.
    pub(super) retrying: bool,
    /// The value of [`Lockstep::progress`] when it last found that it had to wait.
    pub(super) tried_at: u64,
    /// The word that the kernel clears when it ends, on which `join` waits.
    pub(super) exit_word: u64,
    /// A hash of the loop in which it last spun.
    pub(super) spun_in: u64,
}

/// What a process starts with.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LockstepProcessSettings {
    pub(crate) now: SimulatedTime,
    pub(crate) id: ProcessId,
    /// How much processor time a thread may use without a system call.
    pub(crate) timeout: Duration,
}

/// A process whose threads run one at a time. Dropping it kills the process.
#[derive(Debug)]
pub(crate) struct Lockstep {
    /// In the order of their starting.
    pub(super) threads: Vec<ScheduledThread>,
    pub(super) current: usize,
    pub(super) now: SimulatedTime,
    pub(super) id: ProcessId,
    pub(super) timeout: Duration,
    pub(super) scheduler: Scheduler,
    pub(super) timers: Timers,
    /// Goes up whenever a thread may have done something that another one waits for.
    pub(super) progress: u64,
    pub(super) usage: Usage,
}

/// What a process has done that costs time, or that bears on its determinism.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    pub(crate) calls: u64,
    /// How often a thread was set aside because it spun.
    pub(crate) spins: u64,
    /// Whether a real clock has decided something: when a thread gave way, or that it had hung.
    pub(crate) timed_out: bool,
    pub(crate) read_cycle_counter: bool,
}

impl Lockstep {
    /// Takes over a stopped process that has one thread.
    pub(crate) fn new(first: Thread, options: LockstepProcessSettings) -> Self {
        let LockstepProcessSettings { now, id, timeout } = options;
        let (scheduler, timers) = (Scheduler::new(now), Timers::default());
        let threads = vec![ScheduledThread::new(first, 0)];
        let (current, progress, usage) = (0, 0, Usage::default());
        Self { threads, current, now, id, timeout, scheduler, timers, progress, usage }
    }

    /// The thread whose turn it is.
    pub(crate) fn thread(&mut self) -> &mut Thread {
        &mut self.threads[self.current].traced
    }

    /// Leaves the process alive, and gives the thread whose turn it is. The others stay stopped.
    pub(crate) fn into_thread(mut self) -> Thread {
        std::mem::take(&mut self.threads).swap_remove(self.current).traced
    }

    pub(crate) fn now(&self) -> SimulatedTime {
        self.now
    }

    /// Whether it has never started a thread.
    pub(crate) fn has_one_thread(&self) -> bool {
        self.threads.len() == 1
    }

    pub(crate) fn id(&self) -> ProcessId {
        self.id
    }

    pub(crate) fn usage(&self) -> Usage {
        self.usage
    }

    /// The threads that have not ended: the number of each, and in words what it is doing.
    pub(crate) fn activities(&self) -> impl Iterator<Item = (usize, &Thread, &'static str)> {
        self.threads.iter().enumerate().filter_map(|(number, thread)| {
            let activity = match thread.state {
                ThreadState::Gone => return None,
                ThreadState::Waiting(Blocker::Spin) => "spins",
                ThreadState::Waiting(Blocker::Sleep | Blocker::Pause) => "sleeps",
                ThreadState::Waiting(Blocker::Futex { .. } | Blocker::Kernel) => "waits",
                ThreadState::Ready | ThreadState::AtCall | ThreadState::Suspended => "runs",
            };
            Some((number, &thread.traced, activity))
        })
    }

    /// Leaves the current call unfinished while other threads may run. It comes back as
    /// [`Turn::Resumed`].
    pub(crate) fn suspend(&mut self) {
        self.threads[self.current].state = ThreadState::Suspended;
    }

    pub(super) fn wait_for(&mut self, blocker: Blocker, deadline: Option<SimulatedTime>) {
        let thread = &mut self.threads[self.current];
        (thread.state, thread.deadline) = (ThreadState::Waiting(blocker), deadline);
        thread.tried_at = self.progress;
    }

    /// Runs threads until one of them needs the caller.
    pub(crate) fn next(&mut self, machine: &mut Machine) -> Result<Turn, Halt> {
        loop {
            self.current = self.choose_thread(machine)?;
            machine.thread = u32::try_from(self.current).unwrap_or(u32::MAX);
            let state = &mut self.threads[self.current].state;
            match std::mem::replace(state, ThreadState::Ready) {
                ThreadState::Suspended => return Ok(Turn::Resumed),
                ThreadState::AtCall => {
                    self.usage.calls += 1;
                    self.now = self.now.after(CALL_TIME);
                    self.count_call(machine)?;
                    if self.serve(machine)? {
                        return Ok(Turn::Served);
                    }
                    self.scheduler.idle_calls = 0;
                    return Ok(Turn::Call);
                }
                _ => {
                    if let Some(turn) = self.run_current()? {
                        self.keep_turn();
                        return Ok(turn);
                    } else if self.has_one_thread() && self.threads[0].state == ThreadState::AtCall
                    {
                        return Ok(Turn::Arrived);
                    }
                }
            }
        }
    }

    /// Runs the current thread until it makes a call, spins, or needs the caller at once.
    fn run_current(&mut self) -> Result<Option<Turn>, Halt> {
        let (mut watch, mut next) = (SpinWatch::default(), None);
        loop {
            match next.take().map_or_else(|| self.thread().resume(), Ok)? {
                Stop::Call if self.thread().number() == SUPERVISOR_CALL => {
                    return Ok(Some(Turn::Request));
                }
                Stop::Call => {
                    let thread = &mut self.threads[self.current];
                    thread.state = ThreadState::AtCall;
                    self.progress += u64::from(!thread.retrying);
                    return Ok(None);
                }
                Stop::Signal(libc::SIGSTOP) => {
                    next = self.look_for_spin(&mut watch)?;
                    if self.threads[self.current].state != ThreadState::Ready {
                        return Ok(None);
                    }
                }
                Stop::Signal(libc::SIGTRAP) if self.is_at_breakpoint() => {
                    self.count_turn(&mut watch)?;
                    if self.threads[self.current].state != ThreadState::Ready {
                        return Ok(None);
                    }
                }
                Stop::Signal(libc::SIGSEGV) if self.answer_cycle_counter() => {
                    self.usage.read_cycle_counter = true;
                    self.progress += 1;
                    return Ok(None);
                }
                Stop::Signal(signal) => {
                    self.thread().signal = signal;
                    self.threads[self.current].retrying = false;
                    return Ok(Some(Turn::Fault(signal)));
                }
                Stop::Ended(status) => return Err(Halt::Ended(status)),
                Stop::CallEnded | Stop::Started(_) | Stop::Other => {}
            }
        }
    }

    /// Deals with the current call if it concerns threads, time or identity.
    fn serve(&mut self, machine: &mut Machine) -> Result<bool, Halt> {
        let served = match self.thread().number() {
            libc::SYS_futex => self.futex().map(|()| true),
            libc::SYS_clone | libc::SYS_clone3 => return self.start_thread().map(|()| true),
            libc::SYS_exit if self.current > 0 => self.end_thread().map(|()| true),
            libc::SYS_exit | libc::SYS_exit_group => {
                let status = (self.thread().int(0) & 0xff) << 8;
                return Err(Halt::Ended(std::os::unix::process::ExitStatusExt::from_raw(status)));
            }
            libc::SYS_fork | libc::SYS_vfork | libc::SYS_execve | libc::SYS_execveat => {
                return Err(Halt::Unsupported(CHILD_PROCESS.into()));
            }
            _ => self.serve_simulated(machine),
        };
        match served {
            // The program passed a bad address, and hears of it as it would from the kernel.
            Err(error) if error.raw_os_error() == Some(libc::EFAULT) => {
                self.thread().fail(libc::EFAULT);
                Ok(true)
            }
            served => Ok(served?),
        }
    }

    fn serve_simulated(&mut self, machine: &mut Machine) -> io::Result<bool> {
        Ok(self.serve_clock()? || self.serve_timer()? || self.serve_identity(machine)?)
    }

    fn start_thread(&mut self) -> Result<(), Halt> {
        let (visible_id, is_second) = (self.id.thread(self.threads.len()), self.threads.len() == 1);
        let parent = self.thread();
        let request = CloneRequest::of(parent)?;
        if !request.makes_thread {
            return Err(Halt::Unsupported(CHILD_PROCESS.into()));
        }
        let Ok(tid @ 1..) = i32::try_from(parent.complete()?) else { return Ok(()) };
        if is_second {
            parent.tracer().look_often();
            set_breakpoints(parent)?;
        }
        let child = parent.started(parent.process, tid)?;
        parent.answer(visible_id.into());
        request.show_id(parent, visible_id)?;
        self.threads.push(ScheduledThread::new(child, request.exit_word));
        Ok(())
    }

    fn end_thread(&mut self) -> io::Result<()> {
        while !matches!(self.thread().resume()?, Stop::Ended(_)) {}
        let thread = &mut self.threads[self.current];
        thread.state = ThreadState::Gone;
        let exit_word = thread.exit_word;
        self.wake_futex(exit_word, u32::MAX, 1);
        Ok(())
    }
}

const CHILD_PROCESS: &str = "started another process";

impl ScheduledThread {
    fn new(traced: Thread, exit_word: u64) -> Self {
        let (state, deadline, retrying) = (ThreadState::Ready, None, false);
        Self { traced, state, deadline, retrying, tried_at: 0, exit_word, spun_in: 0 }
    }
}

impl Drop for Lockstep {
    fn drop(&mut self) {
        if let Some(first) = self.threads.first() {
            first.traced.kill_process();
        }
    }
}
