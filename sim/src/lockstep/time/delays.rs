//! How long things take. Each table is indexed by the value of its decision less one, and 0 is no time.

use std::time::Duration;

/// Which delays a seed brings on a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Timing {
    /// Not even a script makes a sync slow. It is for a check, of which no error can be excused.
    Instant,
    /// Only pauses of a fixed length, for a process that is to run as if nothing went wrong.
    Gentle,
    /// Also slow syncs, and pauses that end just as background work begins.
    Adverse,
}

/// Time that a thread is made to spend waiting, while the others go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Delay {
    pub(crate) length: Duration,
    /// It skips no timer, but ends early once the clock has jumped to so many.
    pub(crate) timers_max: u32,
    /// Whether it also ends when another thread changes the disk.
    pub(crate) ends_at_change: bool,
    /// What a trace says of it.
    pub(crate) text: &'static str,
}

const fn delay(millis: u64, timers_max: u32, text: &'static str) -> Delay {
    Delay { length: Duration::from_millis(millis), timers_max, ends_at_change: false, text }
}

/// The one of `delays` that a `decision` stands for.
pub(crate) fn decided(delays: &[Delay], decision: u64) -> Option<Delay> {
    delays.get(usize::try_from(decision.checked_sub(1)?).ok()?).copied()
}

const MINUTE: u64 = 60_000;

/// Between two operations. A client may come at any moment, so also just as background work begins.
pub(crate) const PAUSES: [Delay; 6] = [
    delay(1, 128, "a pause of 1 ms"),
    delay(1500, 128, "a pause of up to 1.5 s"),
    delay(100_000, 128, "a pause of up to 100 s"),
    delay(90 * MINUTE, 128, "a pause of up to 90 minutes"),
    delay(90 * MINUTE, 1, "a pause until a timer fires, of up to 90 minutes"),
    Delay {
        ends_at_change: true,
        ..delay(90 * MINUTE, 512, "a pause until a thread writes, of up to 90 minutes")
    },
];

/// How many of those have a fixed length.
pub(crate) const FIXED_PAUSES: u64 = 4;

pub(crate) const SLOW_SYNCS: [Delay; 3] = [
    delay(2, 1024, "a sync begins that takes 2 ms"),
    delay(30, 1024, "a sync begins that takes 30 ms"),
    delay(200, 1024, "a sync begins that takes 200 ms"),
];

pub(crate) const STALLS: [Delay; 2] = [
    delay(5000, 2048, "a call is held for up to 5 s"),
    delay(3 * MINUTE, 2048, "a call is held for up to 3 minutes"),
];

/// From a crash to the restart. Without one, that comes a second after the whole run would have ended.
pub(crate) const RESTARTS: [Delay; 4] = [
    delay(10, 0, "the restart comes 10 ms after the crash"),
    delay(100, 0, "the restart comes 100 ms after the crash"),
    delay(MINUTE, 0, "the restart comes a minute after the crash"),
    delay(3 * 24 * 60 * MINUTE, 0, "the restart comes 3 days after the crash"),
];
