//! Aims faults at the late calls of a process.
//!
//! The injector strikes as a process runs, not knowing how long it will be, and so it favours the
//! first calls. Once a process has ended, its calls are known. It is then run again a few times,
//! each time with a fault on one of its later calls.

use super::kinds::{PointKind, group_by_kind};
use crate::choice::entropy::{Entropy, Odds};
use crate::disk::calls::trace::Event;
use crate::disk::faults::injector::FaultTarget;
use crate::disk::faults::kinds::Faults;

/// How many of the first calls that a fault can strike are left to the injector.
const EARLY_CALLS: usize = 8;
/// A process is run once more for every so many later calls, so that each call is as likely to be
/// struck in a long process as in a short one.
const CALLS_PER_RERUN: usize = 24;
/// The most reruns of one process for one kind of fault.
const RERUNS_MAX: usize = 16;
/// How often a target is picked by its kind, which favours rare paths, and not by its place.
const BY_KIND: Odds = Odds::new(1, 3);

/// The targets to run a process again with, among the `candidates` that its `trace` offered.
pub(crate) fn choose_targets(
    trace: &[Event],
    candidates: &[FaultTarget],
    entropy: &mut Entropy,
) -> Vec<FaultTarget> {
    let kind_of = |target: &FaultTarget| {
        let after = trace.partition_point(|event| event.position <= target.position);
        trace[..after].last().map_or(PointKind::of(()), PointKind::of_call)
    };
    let mut targets = Vec::new();
    for fault in candidates.iter().map(|target| target.fault).collect::<Faults>().iter() {
        let calls = candidates.iter().filter(|target| target.fault == fault);
        let late: Vec<_> = calls.skip(EARLY_CALLS).copied().collect();
        let reruns = (late.len() + entropy.index(CALLS_PER_RERUN)) / CALLS_PER_RERUN;
        let mut kinds = None;
        for _ in 0..reruns.min(RERUNS_MAX) {
            let index = if entropy.chance(BY_KIND) {
                let group = || group_by_kind(&late.iter().map(kind_of).collect::<Vec<_>>());
                let kinds = kinds.get_or_insert_with(group);
                let calls = &kinds[entropy.index(kinds.len())];
                entropy.one_of(calls)
            } else {
                entropy.index(late.len())
            };
            targets.push(late[index]);
        }
    }
    targets
}
