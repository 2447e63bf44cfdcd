//! Simulated time, and the calls that read it or let it pass.
//!
//! All clocks show the same time, so a deadline means the same whichever clock it was set by.

use std::io;
use std::time::Duration;

use super::priorities::SwitchPoint;
use super::process::{Blocker, Lockstep, ThreadState};

/// How long each system call takes.
pub(super) const CALL_TIME: Duration = Duration::from_micros(1);
/// After this many yields, or readings of the clock, with no other call between them, the program
/// is taken to be waiting for time to pass. Each further one then takes longer than the last.
const PATIENT_YIELDS: u32 = 200;
const PATIENT_READINGS: u32 = 20_000;
/// A wait that is longer than this is taken to mean for ever.
const FOR_EVER: Duration = Duration::from_hours(10 * 365 * 24);

const RDTSC: [u8; 2] = [0x0f, 0x31];
const RDTSCP: [u8; 3] = [0x0f, 0x01, 0xf9];

/// The time since 1970 on the simulated clocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SimulatedTime(Duration);

impl SimulatedTime {
    /// When the first process of every history starts: 2030-01-01 00:00:00 UTC.
    pub(crate) const START: Self = Self(Duration::from_hours(525_960));

    pub(crate) fn after(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration))
    }

    /// How long it is until `later`.
    pub(super) fn until(self, later: Self) -> Duration {
        later.0.saturating_sub(self.0)
    }

    pub(crate) fn nanoseconds(self) -> i64 {
        i64::try_from(self.0.as_nanos()).unwrap_or(i64::MAX)
    }
}

pub(super) fn duration_of([seconds, nanos]: [u64; 2]) -> Duration {
    Duration::from_secs(seconds).saturating_add(Duration::from_nanos(nanos))
}

pub(super) fn timespec_of(duration: Duration) -> [u64; 2] {
    [duration.as_secs(), duration.subsec_nanos().into()]
}

impl Lockstep {
    /// The time at which a wait of `length` ends, unless it never does.
    pub(super) fn deadline_after(&self, length: Duration) -> Option<SimulatedTime> {
        (length < FOR_EVER).then(|| self.now.after(length))
    }

    /// The deadline in the `timespec` at `address`, which may be null for none.
    pub(super) fn read_deadline(
        &mut self,
        address: u64,
        absolute: bool,
    ) -> io::Result<Option<SimulatedTime>> {
        if address == 0 {
            return Ok(None);
        }
        let time = duration_of(self.thread().read_words(address)?);
        Ok(self.deadline_after(if absolute { self.now.until(SimulatedTime(time)) } else { time }))
    }

    /// Counts a call that does no work, and speeds up the clock after `patience` of them.
    fn idle(&mut self, patience: u32) {
        self.scheduler.idle_calls += 1;
        let impatience = self.scheduler.idle_calls.saturating_sub(patience);
        self.now = self.now.after(CALL_TIME * impatience);
    }

    /// Answers the current call if it reads a clock, sleeps or yields.
    pub(super) fn serve_clock(&mut self) -> io::Result<bool> {
        let [seconds, nanos] = timespec_of(self.now.0);
        let thread = self.thread();
        let [first, second, third, ..] = thread.arguments();
        let mut result = 0;
        match thread.number() {
            libc::SYS_clock_gettime => thread.write_words(second, [seconds, nanos])?,
            libc::SYS_gettimeofday if first != 0 => {
                thread.write_words(first, [seconds, nanos / 1000])?;
            }
            libc::SYS_time => {
                if first != 0 {
                    thread.write_words(first, [seconds])?;
                }
                result = seconds.cast_signed();
            }
            libc::SYS_getrusage => thread.write(second, &[0; size_of::<libc::rusage>()])?,
            libc::SYS_times if first != 0 => thread.write(first, &[0; size_of::<libc::tms>()])?,
            libc::SYS_sched_yield => {
                thread.answer(0);
                self.scheduler.point = SwitchPoint::Yield;
                self.idle(PATIENT_YIELDS);
                return Ok(true);
            }
            libc::SYS_nanosleep => return self.sleep(first, false),
            libc::SYS_clock_nanosleep => {
                let absolute = thread.int(1) & libc::TIMER_ABSTIME != 0;
                return self.sleep(third, absolute);
            }
            _ => return Ok(false),
        }
        thread.answer(result);
        self.idle(PATIENT_READINGS);
        Ok(true)
    }

    fn sleep(&mut self, address: u64, absolute: bool) -> io::Result<bool> {
        let deadline = self.read_deadline(address, absolute)?;
        self.scheduler.idle_calls = 0;
        self.scheduler.point = SwitchPoint::Yield;
        self.wait_for(Blocker::Sleep, deadline);
        Ok(true)
    }

    /// Ends the wait of a thread that has been sent a signal, so that its handler can run.
    pub(super) fn interrupt_wait(&mut self, index: usize) -> io::Result<()> {
        let thread = &mut self.threads[index];
        let ThreadState::Waiting(blocker) = thread.state else { return Ok(()) };
        thread.state = ThreadState::Ready;
        match blocker {
            // A futex may always wake for no reason.
            Blocker::Futex { .. } => thread.traced.answer(0),
            Blocker::Sleep => {
                let left = thread.deadline.map_or(FOR_EVER, |deadline| self.now.until(deadline));
                let plain = thread.traced.number() == libc::SYS_nanosleep;
                let address = thread.traced.arguments()[if plain { 1 } else { 3 }];
                if address != 0 {
                    thread.traced.write_words(address, timespec_of(left))?;
                }
                thread.traced.fail(libc::EINTR);
            }
            Blocker::Kernel | Blocker::Spin | Blocker::Pause => {}
        }
        Ok(())
    }

    /// If the current thread faulted because it read the processor's cycle counter, which it is
    /// forbidden to, gives it the simulated time in nanoseconds instead.
    pub(super) fn answer_cycle_counter(&mut self) -> bool {
        let thread = self.thread();
        let mut code = [0; 3];
        let len = match thread.read(thread.registers.rip, &mut code) {
            Ok(()) if code == RDTSCP => RDTSCP.len(),
            Ok(()) if code.starts_with(&RDTSC) => RDTSC.len(),
            _ => return false,
        };
        self.now = self.now.after(CALL_TIME);
        self.idle(PATIENT_READINGS);
        let cycles = self.now.nanoseconds().cast_unsigned();
        let registers = self.thread().registers_mut();
        (registers.rax, registers.rdx) = (cycles & u64::from(u32::MAX), cycles >> 32);
        if len == RDTSCP.len() {
            registers.rcx = 0;
        }
        registers.rip += len as u64;
        true
    }
}
