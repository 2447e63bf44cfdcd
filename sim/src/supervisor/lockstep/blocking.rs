//! Calls that the kernel makes, and that may have to wait: reads of pipes, file locks, `poll` and
//! `epoll`.
//!
//! No thread ever sleeps in the kernel, since no other could run to wake it. A call that would
//! sleep is abandoned, and made again once other threads have run. Its time-out is simulated.

use std::io;
use std::time::Duration;

use super::clock::{SimulatedTime, duration_of};
use super::priorities::SwitchPoint;
use super::process::{Blocker, Lockstep};

/// Where a call has its time-out: the argument, and its form.
#[derive(Clone, Copy, Debug)]
enum Timeout {
    Milliseconds(usize),
    Timespec(usize),
    Timeval(usize),
}

impl Timeout {
    fn of(number: i64) -> Option<Self> {
        Some(match number {
            libc::SYS_poll => Self::Milliseconds(2),
            libc::SYS_epoll_wait | libc::SYS_epoll_pwait => Self::Milliseconds(3),
            libc::SYS_ppoll | libc::SYS_rt_sigtimedwait => Self::Timespec(2),
            libc::SYS_epoll_pwait2 => Self::Timespec(3),
            libc::SYS_pselect6 => Self::Timespec(4),
            libc::SYS_select => Self::Timeval(4),
            _ => return None,
        })
    }
}

impl Lockstep {
    /// Lets the kernel make the current call, and gives its result. If the call has to wait, the
    /// thread comes back with it later.
    pub(crate) fn forward(&mut self) -> io::Result<Option<i64>> {
        let thread = &mut self.threads[self.current];
        let (number, arguments) = (thread.traced.number(), thread.traced.arguments());
        let earlier = std::mem::take(&mut thread.retrying).then_some(thread.deadline);
        let timeout = Timeout::of(number);
        let deadline = earlier.unwrap_or_else(|| self.call_deadline(timeout?));
        let expired = deadline.is_some_and(|deadline| deadline <= self.now);
        self.signal_timers()?;
        let thread = self.thread();
        // The kernel would write the real time that is left into the program's memory.
        match timeout {
            Some(Timeout::Milliseconds(index)) => thread.replace_argument(index, u64::MAX),
            Some(Timeout::Timespec(index) | Timeout::Timeval(index)) => {
                thread.replace_argument(index, 0);
            }
            None => {}
        }
        let rip = thread.registers.rip;
        if let Some(result) = thread.attempt()? {
            self.progress += 1;
            self.wake_where(|blocker| blocker == Blocker::Kernel);
            return Ok(Some(result));
        } else if !expired {
            self.threads[self.current].retrying = true;
            self.wait_for(Blocker::Kernel, deadline);
            return Ok(None);
        }
        thread.registers_mut().rip = rip;
        let result = if number == libc::SYS_rt_sigtimedwait { -libc::EAGAIN } else { 0 };
        thread.answer(result.into());
        if matches!(number, libc::SYS_select | libc::SYS_pselect6) {
            let empty = vec![0; (arguments[0].min(1 << 20) as usize).div_ceil(64) * 8];
            for &set in arguments[1..4].iter().filter(|&&set| set != 0) {
                thread.write(set, &empty)?;
            }
        }
        self.scheduler.point = SwitchPoint::Yield;
        Ok(Some(result.into()))
    }

    /// When the current call gives up, if ever. A time-out that cannot be read counts as none.
    fn call_deadline(&mut self, timeout: Timeout) -> Option<SimulatedTime> {
        let thread = self.thread();
        let length = match timeout {
            Timeout::Milliseconds(index) => {
                Duration::from_millis(thread.int(index).try_into().ok()?)
            }
            Timeout::Timespec(index) => {
                duration_of(thread.read_words(thread.arguments()[index]).ok()?)
            }
            Timeout::Timeval(index) => {
                let [seconds, micros] = thread.read_words(thread.arguments()[index]).ok()?;
                duration_of([seconds, micros.saturating_mul(1000)])
            }
        };
        self.deadline_after(length)
    }
}
