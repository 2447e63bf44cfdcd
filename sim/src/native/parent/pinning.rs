//! Keeps a job's thread and its processes on one core.
//!
//! They never run at the same time, and hand over to each other at every system call. On one core
//! that is a plain switch of context. Across two it wakes a sleeping core, which takes far longer.

use std::collections::BTreeMap;
use std::sync::Mutex;

use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

use crate::supervisor::locks::lock;

/// How many jobs of this process are on each core.
static JOBS_ON_CORE: Mutex<BTreeMap<usize, u32>> = Mutex::new(BTreeMap::new());

/// Dropping it lets the calling thread use all its cores again.
#[derive(Debug)]
pub(super) struct PinnedCore {
    core: usize,
    allowed: CpuSet,
}

impl PinnedCore {
    /// Moves the calling thread and the thread `other` to the core that has the fewest jobs. Of
    /// equals it takes the current one, which the kernel chose knowing of other processes too.
    pub(crate) fn with(other: i32) -> Option<Self> {
        let (allowed, current) = (sched_getaffinity(None).ok()?, sched_getcpu());
        let mut jobs = lock(&JOBS_ON_CORE);
        let cores = (current..CpuSet::MAX_CPU).chain(0..current).filter(|&it| allowed.is_set(it));
        let core = cores.min_by_key(|core| jobs.get(core).copied().unwrap_or(0))?;
        let mut only = CpuSet::new();
        only.set(core);
        sched_setaffinity(Some(Pid::from_raw(other)?), &only).ok()?;
        sched_setaffinity(None, &only).ok()?;
        *jobs.entry(core).or_default() += 1;
        Some(Self { core, allowed })
    }
}

impl Drop for PinnedCore {
    fn drop(&mut self) {
        lock(&JOBS_ON_CORE).entry(self.core).and_modify(|jobs| *jobs -= 1);
        let _ = sched_setaffinity(None, &self.allowed);
    }
}
