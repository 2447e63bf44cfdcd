//! One process in lockstep, and how one of its threads is run.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::halt::Halt;
use super::threads::ids::ProcessId;
use super::threads::scheduler::Scheduler;
use super::threads::spin::{Finding, SpinWatch, is_at_breakpoint};
use super::threads::thread_table::{Blocker, ThreadState, ThreadTable};
use super::threads::traced::{Stop, Thread};
use super::time::clock::{Clock, IdleCall};
use super::time::delays::Timing;
use super::time::instant::SimulatedTime;
use super::time::timers::Timers;
use crate::disk::calls::machine::RunState;
use crate::supervisor::arch::reads_cycle_counter;

/// The number of a system call that Linux does not have, by which the process speaks to its
/// supervisor. A run is the same however many it makes.
pub(crate) const SUPERVISOR_CALL: i64 = 0x5752;

/// What the caller of [`Lockstep::next`] has to deal with, on [`Lockstep::thread`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Turn {
    /// It is about to make a system call.
    Call,
    /// It is about to make a call at which no time passes and no other thread runs.
    QuietCall,
    /// It is about to make the [`SUPERVISOR_CALL`], which is quiet too.
    Request,
    /// It has its turn again, in the call in which it was suspended.
    Resumed,
    /// It is about to receive this signal, which will end the process unless it is handled.
    Signal(i32),
}

/// What a process starts with.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ProcessSettings {
    pub(crate) now: SimulatedTime,
    pub(crate) id: ProcessId,
    /// How much processor time a thread may use without a system call.
    pub(crate) timeout: Duration,
    /// How many calls a step may make.
    pub(crate) call_limit: u32,
    pub(crate) timing: Timing,
    /// Whether the call that a thread has come to is a [quiet](Turn::QuietCall) one.
    pub(crate) is_quiet: fn(&Thread) -> bool,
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
    had_slow_call: bool,
}

/// A process whose threads run one at a time. Dropping it kills the process.
#[derive(Debug)]
pub(crate) struct Lockstep {
    pub(super) threads: ThreadTable,
    pub(super) scheduler: Scheduler,
    pub(super) clock: Clock,
    pub(super) timers: Timers,
    /// The time-outs of sockets, by inode and option.
    pub(super) socket_timeouts: BTreeMap<(u64, i32), Duration>,
    /// Whether a signal that it has sent itself may still be pending.
    pub(super) has_signals: bool,
    /// The instructions of the loops in which its threads have been found to poll.
    polling: BTreeSet<u64>,
    settings: ProcessSettings,
    usage: Usage,
}

impl Lockstep {
    /// Takes over a stopped process that has one thread.
    pub(crate) fn new(first: Thread, settings: ProcessSettings) -> Self {
        let (timers, socket_timeouts, has_signals, polling, usage) = Default::default();
        let mut threads = ThreadTable::default();
        threads.add(first, 0);
        let (scheduler, clock) = (Scheduler::new(settings.now), Clock::new(settings.now));
        Self {
            threads,
            scheduler,
            clock,
            timers,
            socket_timeouts,
            has_signals,
            polling,
            settings,
            usage,
        }
    }

    /// The thread whose turn it is.
    pub(crate) fn thread(&mut self) -> &mut Thread {
        &mut self.threads.current().traced
    }

    /// Leaves the process alive, and gives the thread whose turn it is. The others stay stopped.
    pub(crate) fn into_thread(mut self) -> Thread {
        self.threads.take_current()
    }

    pub(crate) fn now(&self) -> SimulatedTime {
        self.clock.now()
    }

    pub(super) fn id(&self) -> ProcessId {
        self.settings.id
    }

    pub(crate) fn usage(&self) -> Usage {
        self.usage
    }

    /// The threads that have not ended: the number of each, and in words what it is doing.
    pub(crate) fn activities(&self) -> impl Iterator<Item = (usize, &Thread, &'static str)> {
        let live =
            self.threads.all().iter().enumerate().filter(|(_, it)| it.state != ThreadState::Gone);
        live.map(|(number, thread)| {
            let activity = match thread.blocker() {
                None => "runs",
                Some(Blocker::Spin) => "spins",
                Some(Blocker::Sleep | Blocker::Pause | Blocker::Calm) => "sleeps",
                Some(_) => "waits",
            };
            (number, &thread.traced, activity)
        })
    }

    /// The number of the live thread that has this simulated id, or this real one.
    pub(super) fn number_of(&self, id: i32) -> Option<usize> {
        let mut live = self.activities();
        live.find(|&(number, thread, _)| id == self.id().thread(number) || id == thread.tid())
            .map(|it| it.0)
    }

    /// Charges the current thread for the time that its calls have taken.
    pub(super) fn charge_work(&mut self) {
        self.threads.current().worked += self.clock.take_worked();
    }

    /// Gives the current call this result, and lets its thread go on with no other in between.
    pub(super) fn answer_at_once(&mut self, result: i64) {
        self.thread().answer(result);
        self.scheduler.keep_turn();
    }

    /// Decides whether the current thread, whose call has been answered, now rests for a while.
    /// That lets background threads catch up and their timers fire. Gives the words for a trace.
    pub(crate) fn offer_pause(&mut self, run: &mut RunState) -> Option<&'static str> {
        self.threads.note_progress();
        self.clock.note_work();
        let pause = self.scheduler.begin_step(self.now(), self.settings.timing, run)?;
        self.threads.delay(Blocker::Pause, pause, self.now());
        Some(pause.text)
    }

    /// Has the current thread, whose call has been answered, wait for any slow call and its sequel.
    pub(crate) fn settle(&mut self) {
        if self.usage.had_slow_call {
            self.threads.wait_for(Blocker::Calm, None);
        }
    }

    /// Suspends the current thread in the sync that it has begun, and decides how long that takes. Only
    /// another thread could notice, so with none it takes no time.
    pub(super) fn suspend_in_sync(&mut self, run: &mut RunState) -> Option<&'static str> {
        self.threads.current().state = ThreadState::Suspended;
        let timing = self.settings.timing;
        if timing == Timing::Instant || self.threads.all().len() == 1 {
            return None;
        }
        let delay = self.scheduler.time_sync(self.threads.current_number(), timing, run)?;
        self.threads.delay(Blocker::SlowSync, delay, self.now());
        Some(delay.text)
    }

    /// Runs threads until one of them needs the caller.
    pub(crate) fn next(&mut self, run: &mut RunState) -> Result<Turn, Halt> {
        let limit = self.settings.call_limit;
        loop {
            self.charge_work();
            if self.threads.has_slow_call() {
                (run.slow_at, self.usage.had_slow_call) = (Some(run.trace.len()), true);
            }
            let chosen =
                self.scheduler.choose(&mut self.threads, &mut self.clock, &mut self.timers, run)?;
            self.threads.switch_to(chosen);
            run.thread = u32::try_from(chosen).unwrap_or(u32::MAX);
            match std::mem::take(&mut self.threads.current().state) {
                ThreadState::Suspended => return Ok(Turn::Resumed),
                ThreadState::AtCall => {
                    self.usage.calls += 1;
                    self.clock.tick();
                    self.scheduler.count_call(&self.clock, run.position, limit)?;

                    return Ok(Turn::Call);
                }
                _ => {}
            }
            if let Some(turn) = self.run_current()? {
                if turn == Turn::QuietCall {
                    self.scheduler.count_call(&self.clock, run.position, limit)?;
                }
                self.scheduler.keep_turn();
                return Ok(turn);
            }
        }
    }

    /// Runs the current thread until it makes a call, spins, or needs the caller at once.
    fn run_current(&mut self) -> Result<Option<Turn>, Halt> {
        let mut watch = SpinWatch::new(self.settings.timeout, self.scheduler.computing());
        let mut next = None;
        while self.threads.current().state == ThreadState::Ready {
            let entry = self.threads.current();
            let thread = &mut entry.traced;
            let finding = match next.take().map_or_else(|| thread.resume(), Ok)? {
                Stop::Call if thread.number() == SUPERVISOR_CALL => return Ok(Some(Turn::Request)),
                Stop::Call if (self.settings.is_quiet)(thread) => return Ok(Some(Turn::QuietCall)),
                Stop::Call => {
                    (entry.state, entry.interruption) = (ThreadState::AtCall, None);
                    if entry.retrying.is_none() {
                        self.threads.note_progress();
                    }
                    break;
                }
                Stop::Signal(libc::SIGSTOP) => watch.look(thread, &mut self.polling)?,
                Stop::Signal(libc::SIGTRAP) if is_at_breakpoint(thread) => watch.count_turn(thread),
                Stop::Signal(libc::SIGSEGV) if reads_cycle_counter(thread.next_code()) => {
                    self.answer_cycle_counter();
                    break;
                }
                Stop::Signal(signal) => {
                    thread.signal = signal;
                    thread.show_sender(self.settings.id.thread(0))?;
                    if thread.signals(["SigCgt:"])[0] >> (signal - 1) & 1 == 1 {
                        entry.retrying = None;
                        if let Some(result) = entry.interruption.take() {
                            thread.change_registers(thread.registers.interrupted(result));
                        }
                    }
                    return Ok(Some(Turn::Signal(signal)));
                }
                Stop::Ended(status) => return Err(Halt::Ended(status)),
                Stop::CallEnded | Stop::Started(_) | Stop::Other => continue,
            };
            next = self.act_on(finding)?;
        }
        Ok(None)
    }

    /// Sets the current thread aside if it waits without a call. Gives the stop that it came to.
    fn act_on(&mut self, finding: Finding) -> Result<Option<Stop>, Halt> {
        let hash = match finding {
            Finding::Stopped(stop) => return Ok(Some(stop)),
            Finding::Spins(hash) => hash,
            Finding::Lingers(busy) if self.activities().count() > 1 => {
                self.usage.timed_out = true;
                self.scheduler.add_computing(busy);
                0
            }
            Finding::Works | Finding::Lingers(_) => return Ok(None),
            Finding::Hangs => {
                self.usage.timed_out = true;
                let timeout = self.settings.timeout;
                return Err(Halt::Hung(format!("computed for {timeout:?} without a system call")));
            }
        };
        self.usage.spins += 1;
        self.threads.set_aside(hash);
        Ok(None)
    }

    /// The current thread has faulted because it read the processor's cycle counter, which it is
    /// forbidden to. This gives it the simulated time in nanoseconds instead.
    fn answer_cycle_counter(&mut self) {
        self.usage.read_cycle_counter = true;
        self.threads.note_progress();
        self.clock.tick();
        self.clock.note_idle(IdleCall::Reading);
        let (cycles, thread) = (self.now().nanoseconds().cast_unsigned(), self.thread());
        thread.change_registers(thread.registers.after_reading_cycles(thread.next_code(), cycles));
    }
}

impl Drop for Lockstep {
    fn drop(&mut self) {
        if let Some(first) = self.threads.all().first() {
            first.traced.kill_process();
        }
    }
}
