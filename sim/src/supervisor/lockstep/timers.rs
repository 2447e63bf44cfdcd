//! Timer descriptors (`timerfd`), by which some async runtimes wait, on the simulated clock.
//!
//! The program gets an event descriptor in place of each. It reads and polls in the same way, and
//! is signalled when the simulated deadline has passed.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use super::clock::{SimulatedTime, duration_of, timespec_of};
use super::process::Lockstep;

/// How far below its stack pointer a thread's memory is free to use: past the red zone.
const BELOW_STACK: u64 = 256;

#[derive(Clone, Copy, Debug, Default)]
struct Timer {
    deadline: Option<SimulatedTime>,
    interval: Duration,
    /// How often it has expired since its descriptor was last signalled.
    expirations: u64,
    /// Whether its descriptor may hold a count that has not been read.
    signalled: bool,
}

/// By descriptor.
#[derive(Debug, Default)]
pub(super) struct Timers(BTreeMap<u64, Timer>);

impl Timers {
    pub(super) fn next_deadline(&self) -> Option<SimulatedTime> {
        self.0.values().filter_map(|timer| timer.deadline).min()
    }

    /// Counts the expirations up to `now`, and tells whether there were any.
    pub(super) fn expire(&mut self, now: SimulatedTime) -> bool {
        let mut any = false;
        for timer in self.0.values_mut() {
            let Some(deadline) = timer.deadline.filter(|&deadline| deadline <= now) else {
                continue;
            };
            let missed = deadline.until(now).as_nanos().checked_div(timer.interval.as_nanos());
            let count = u32::try_from(missed.unwrap_or(0) + 1).unwrap_or(u32::MAX);
            timer.deadline = missed.map(|_| deadline.after(timer.interval.saturating_mul(count)));
            timer.expirations += u64::from(count);
            any = true;
        }
        any
    }
}

impl Lockstep {
    /// Answers the current call if it makes, sets or reads a timer descriptor.
    pub(super) fn serve_timer(&mut self) -> io::Result<bool> {
        let [descriptor, second, new, old, ..] = self.thread().arguments();
        match self.thread().number() {
            libc::SYS_timerfd_create => {
                // The flags of the two calls have the same values.
                self.thread().replace_call(libc::SYS_eventfd2, [0, second, 0, 0, 0, 0]);
                if let Ok(descriptor) = u64::try_from(self.thread().complete()?) {
                    self.timers.0.insert(descriptor, Timer::default());
                }
                return Ok(true);
            }
            libc::SYS_timerfd_gettime => self.describe_timer(descriptor, second)?,
            libc::SYS_timerfd_settime => {
                self.describe_timer(descriptor, old)?;
                let absolute = self.thread().int(1) & libc::TFD_TIMER_ABSTIME != 0;
                let [seconds, nanos, first @ ..] = self.thread().read_words::<4>(new)?;
                let deadline = self.read_deadline(new + 16, absolute)?.filter(|_| first != [0, 0]);
                let interval = duration_of([seconds, nanos]);
                let timer = Timer { deadline, interval, ..Timer::default() };
                if self.timers.0.insert(descriptor, timer).is_some_and(|old| old.signalled) {
                    self.transfer_count(libc::SYS_read, descriptor, 0)?;
                }
            }
            _ => return Ok(false),
        }
        self.thread().answer(0);
        Ok(true)
    }

    /// Writes a timer's interval and remaining time to `address`, unless that is null.
    fn describe_timer(&mut self, descriptor: u64, address: u64) -> io::Result<()> {
        let timer = self.timers.0.get(&descriptor).copied().unwrap_or_default();
        let left = timer.deadline.map(|deadline| self.now.until(deadline)).unwrap_or_default();
        let ([a, b], [c, d]) = (timespec_of(timer.interval), timespec_of(left));
        if address == 0 { Ok(()) } else { self.thread().write_words(address, [a, b, c, d]) }
    }

    /// Signals the descriptors of the timers that have expired, before a call that may look at them.
    pub(super) fn signal_timers(&mut self) -> io::Result<()> {
        self.timers.expire(self.now);
        let due = self.timers.0.iter().filter(|(_, timer)| timer.expirations > 0);
        for (descriptor, timer) in due.map(|(&it, &timer)| (it, timer)).collect::<Vec<_>>() {
            // Closing is not traced, so the number may have come to mean a file.
            let link = format!("/proc/{}/fd/{descriptor}", self.thread().tid);
            if std::fs::read_link(link).is_ok_and(|it| it.as_os_str() == "anon_inode:[eventfd]") {
                self.transfer_count(libc::SYS_write, descriptor, timer.expirations)?;
                self.timers
                    .0
                    .insert(descriptor, Timer { expirations: 0, signalled: true, ..timer });
            } else {
                self.timers.0.remove(&descriptor);
            }
        }
        Ok(())
    }

    /// Has the current thread read or write the count of an event descriptor.
    fn transfer_count(&mut self, call: i64, descriptor: u64, count: u64) -> io::Result<()> {
        let thread = self.thread();
        let buffer = thread.registers.rsp - BELOW_STACK;
        thread.write_words(buffer, [count])?;
        thread.insert_call(call, [descriptor, buffer, 8, 0, 0, 0]).map(drop)
    }
}
