//! The time-outs of the calls that wait for descriptors or signals.

use std::time::Duration;

use super::Tracee;
use crate::supervisor::arch::sys;

/// Where a call has its time-out: the argument, and its form.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Timeout {
    Milliseconds(usize),
    Timespec(usize),
    Timeval(usize),
}

impl Timeout {
    pub(crate) fn of(number: i64) -> Option<Self> {
        Some(match number {
            sys::SYS_poll => Self::Milliseconds(2),
            sys::SYS_epoll_wait | sys::SYS_epoll_pwait => Self::Milliseconds(3),
            sys::SYS_ppoll | sys::SYS_rt_sigtimedwait => Self::Timespec(2),
            sys::SYS_epoll_pwait2 => Self::Timespec(3),
            sys::SYS_pselect6 => Self::Timespec(4),
            sys::SYS_select => Self::Timeval(4),
            _ => return None,
        })
    }

    /// How long it is in a call that has these `arguments`. `None` is for ever.
    pub(crate) fn length(self, tracee: Tracee, arguments: &[u64]) -> Option<Duration> {
        let (index, nanoseconds_each) = match self {
            Self::Milliseconds(index) => {
                let int = arguments.get(index)? & u64::from(u32::MAX);
                return i32::try_from(int).is_ok().then(|| Duration::from_millis(int));
            }
            Self::Timespec(index) => (index, 1),
            Self::Timeval(index) => (index, 1000),
        };
        let [seconds, parts] = tracee.read_words(*arguments.get(index)?).ok()?;
        Duration::from_secs(seconds)
            .checked_add(Duration::from_nanos(parts.saturating_mul(nanoseconds_each)))
    }
}
