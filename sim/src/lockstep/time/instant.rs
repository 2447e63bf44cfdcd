//! A moment of simulated time, and the forms that system calls give it.

use std::io;
use std::time::Duration;

/// The time since 1970 on the simulated clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SimulatedTime(pub(crate) Duration);

impl SimulatedTime {
    /// When the first process of every history starts: 2030-01-01 00:00:00 UTC.
    pub(crate) const START: Self = Self(Duration::from_hours(525_960));

    pub(crate) fn after(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration))
    }

    /// How long it is until `later`.
    pub(crate) fn until(self, later: Self) -> Duration {
        later.0.saturating_sub(self.0)
    }

    pub(crate) fn nanoseconds(self) -> i64 {
        i64::try_from(self.0.as_nanos()).unwrap_or(i64::MAX)
    }
}

/// It fails with `InvalidInput` for a `timespec` that Linux refuses.
pub(crate) fn duration_of([seconds, nanos]: [u64; 2]) -> io::Result<Duration> {
    let nanos =
        u32::try_from(nanos).ok().filter(|&it| it < 1_000_000_000 && seconds.cast_signed() >= 0);
    Ok(Duration::new(seconds, nanos.ok_or(io::ErrorKind::InvalidInput)?))
}

pub(crate) fn timespec_of(duration: Duration) -> [u64; 2] {
    [duration.as_secs(), duration.subsec_nanos().into()]
}
