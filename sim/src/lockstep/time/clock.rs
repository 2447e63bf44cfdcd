//! The clock of a process.

use std::io;
use std::time::Duration;

use super::instant::{SimulatedTime, duration_of};
use crate::supervisor::tracee::Tracee;

/// How long each system call takes.
const CALL_TIME: Duration = Duration::from_micros(1);
/// A wait that is longer than this is taken to mean for ever.
pub(crate) const FOR_EVER: Duration = Duration::from_hours(10 * 365 * 24);

/// After so many yields with no other call between them, the program is taken to be waiting for time
/// to pass. Each further one then takes longer than the last.
const PATIENT_YIELDS: u32 = 200;
/// The same for readings of the clock, of which work may need many. Each further one takes this part
/// of the time that has passed since the first.
const PATIENT_READINGS: u32 = 100_000;
const READING_DIVISOR: u32 = 8000;

/// A call that does no work.
#[derive(Clone, Copy, Debug)]
pub(crate) enum IdleCall {
    Yield,
    Reading,
}

#[derive(Debug)]
pub(crate) struct Clock {
    now: SimulatedTime,
    idle_calls: u32,
    /// The time that those have taken.
    idle_time: Duration,
    /// The time that calls have taken, and that no thread has been charged yet.
    worked: Duration,
}

impl Clock {
    pub(crate) fn new(now: SimulatedTime) -> Self {
        Self { now, idle_calls: 0, idle_time: Duration::ZERO, worked: Duration::ZERO }
    }

    pub(crate) fn now(&self) -> SimulatedTime {
        self.now
    }

    /// Lets the time of one call pass.
    pub(crate) fn tick(&mut self) {
        self.work(CALL_TIME);
    }

    fn work(&mut self, time: Duration) {
        (self.now, self.worked) = (self.now.after(time), self.worked + time);
    }

    pub(crate) fn take_worked(&mut self) -> Duration {
        std::mem::take(&mut self.worked)
    }

    pub(crate) fn jump_to(&mut self, time: SimulatedTime) {
        self.now = self.now.max(time);
    }

    /// How many calls in a row have only yielded or read the clock.
    pub(crate) fn idle_calls(&self) -> u32 {
        self.idle_calls
    }

    pub(crate) fn note_idle(&mut self, call: IdleCall) {
        self.idle_calls += 1;
        let extra = match call {
            IdleCall::Yield => CALL_TIME * self.idle_calls.saturating_sub(PATIENT_YIELDS),
            IdleCall::Reading if self.idle_calls > PATIENT_READINGS => {
                (self.idle_time / READING_DIVISOR).min(Duration::from_secs(1))
            }
            IdleCall::Reading => Duration::ZERO,
        };
        self.idle_time += CALL_TIME + extra;
        self.work(extra);
    }

    pub(crate) fn note_work(&mut self) {
        (self.idle_calls, self.idle_time) = (0, Duration::ZERO);
    }

    /// The time at which a wait of `length` ends, unless it never does.
    pub(crate) fn deadline_after(&self, length: Duration) -> Option<SimulatedTime> {
        (length < FOR_EVER).then(|| self.now.after(length))
    }

    /// The deadline in the `timespec` at `address`, which may be null for none.
    pub(crate) fn read_deadline(
        &self,
        tracee: Tracee,
        address: u64,
        absolute: bool,
    ) -> io::Result<Option<SimulatedTime>> {
        if address == 0 {
            return Ok(None);
        }
        let time = duration_of(tracee.read_words(address)?)?;
        Ok(self.deadline_after(if absolute { self.now.until(SimulatedTime(time)) } else { time }))
    }
}
