//! How long a sync takes while other threads run.
//!
//! A real sync takes milliseconds, and what other threads write meanwhile is not covered by it. If
//! it took no time here, no run would show that. If each took that long, runs would be slow. So the
//! first syncs from each place in the code take their time, and after them only some do.

use std::collections::HashMap;
use std::time::Duration;

/// So many syncs from each stack take as long as on a spinning disk.
const SLOW_SYNCS: u32 = 6;
const SLOW: Duration = Duration::from_millis(10);
/// Up to this many, and every so many after that, take as long as on a solid-state disk.
const QUICK_SYNCS: u32 = 24;
const QUICK: Duration = Duration::from_millis(2);

/// How much longer a sync may take while another thread is waiting for a processor.
pub(super) const GRACE: Duration = Duration::from_millis(20);
/// A sync ends once other threads have made this many calls during it.
pub(super) const OVERLAPPED_STEPS_MAX: usize = 16;

#[derive(Debug, Default)]
pub(super) struct SyncPacing {
    /// How many syncs each stack has made.
    counts: HashMap<u64, u32>,
}

impl SyncPacing {
    /// How long the next sync from `stack` takes. Even one that takes no time lets in the calls
    /// that other threads are already stopped at.
    pub(super) fn duration(&mut self, stack: u64) -> Duration {
        let count = self.counts.entry(stack).or_default();
        *count += 1;
        match *count {
            ..=SLOW_SYNCS => SLOW,
            count if count <= QUICK_SYNCS || count.is_multiple_of(QUICK_SYNCS) => QUICK,
            _ => Duration::ZERO,
        }
    }
}
