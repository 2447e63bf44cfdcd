//! The timers that a process has made with `timerfd_create`.

use std::time::Duration;

use super::instant::SimulatedTime;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Timer {
    /// The kernel's number for the event descriptor that stands for it, whichever copy is used.
    pub(crate) event: u64,
    /// The descriptor by which it was last found.
    pub(crate) descriptor: i32,
    pub(crate) deadline: Option<SimulatedTime>,
    pub(crate) interval: Duration,
    /// How often it has expired since its descriptor was last signalled.
    pub(crate) expirations: u64,
}

/// In the order of their making.
#[derive(Debug, Default)]
pub(crate) struct Timers(Vec<Timer>);

impl Timers {
    /// Adds a timer, in place of any closed one whose number it has been given.
    pub(crate) fn add(&mut self, timer: Timer) {
        self.remove(timer.event);
        self.0.push(timer);
    }

    pub(crate) fn remove(&mut self, event: u64) {
        self.0.retain(|timer| timer.event != event);
    }

    pub(crate) fn get(&mut self, event: u64) -> Option<&mut Timer> {
        self.0.iter_mut().find(|timer| timer.event == event)
    }

    /// A timer whose descriptor is yet to be signalled.
    pub(crate) fn due(&mut self) -> Option<&mut Timer> {
        self.0.iter_mut().find(|timer| timer.expirations > 0)
    }

    pub(crate) fn next_deadline(&self) -> Option<SimulatedTime> {
        self.0.iter().filter_map(|timer| timer.deadline).min()
    }

    /// Counts the expirations up to `now`, and tells whether there were any.
    pub(crate) fn expire(&mut self, now: SimulatedTime) -> bool {
        let mut any = false;
        for timer in &mut self.0 {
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
