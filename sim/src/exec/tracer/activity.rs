//! Asks /proc what a thread is doing.

use std::fs;
use std::time::Duration;

use crate::supervisor::arch::sys;
use crate::supervisor::tracee::Tracee;
use crate::supervisor::tracee::timeout::Timeout;

/// What a thread is doing while the tracer lets it run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activity {
    Running,
    /// It sleeps in a call that ends by itself, after so long if that is known.
    Sleeping(Option<Duration>),
    /// It waits for something else to happen, or is stopped, or has ended.
    Blocked,
}

impl Tracee {
    pub(crate) fn activity(self) -> Activity {
        let text = fs::read_to_string(self.proc("syscall")).unwrap_or_default();
        let mut words = text.split_whitespace();
        let number = match words.next() {
            Some("running") => return Activity::Running,
            word => word.and_then(|word| word.parse().ok()).unwrap_or(-1),
        };
        let hex = |word: &str| u64::from_str_radix(word.trim_start_matches("0x"), 16).ok();
        let arguments: Vec<_> = words.filter_map(hex).collect();
        let argument = |index: usize| arguments.get(index).copied().unwrap_or(0);
        let duration =
            |index| Some(Duration::from_secs(self.read_words::<1>(argument(index)).ok()?[0]));
        match number {
            sys::SYS_nanosleep => Activity::Sleeping(duration(0)),
            sys::SYS_clock_nanosleep => {
                Activity::Sleeping(duration(2).filter(|_| argument(1) == 0))
            }
            sys::SYS_futex if argument(3) != 0 => Activity::Sleeping(None),
            sys::SYS_restart_syscall => Activity::Sleeping(None),
            _ if Timeout::of(number).and_then(|it| it.length(self, &arguments)).is_some() => {
                Activity::Sleeping(None)
            }
            _ => Activity::Blocked,
        }
    }
}
