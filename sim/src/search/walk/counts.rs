//! The totals of a search.

use std::collections::{BTreeMap, BTreeSet};

use crate::choice::enumerator::Reduction;
use crate::disk::call::Call;
use crate::disk::calls::trace::{CallSite, Event, EventKind};
use crate::disk::faults::kinds::Fault;
use crate::search::plan::coverage::CoverageCounts;

/// What one or more walks have done. Those of several walks add up in any order.
#[derive(Clone, Debug, Default)]
pub(crate) struct SearchCounts {
    pub(crate) seeds: u64,
    pub(crate) crash_states: u64,
    /// Events of any kind, by which budgets measure effort.
    pub(crate) events: u64,
    /// Calls that changed the disk.
    pub(crate) changes: u64,
    /// The most acknowledgements that one process made.
    pub(crate) acks_max: u64,
    /// Whether a process changed the disk after an acknowledgement.
    pub(crate) changed_after_ack: bool,
    /// How often each kind of fault struck.
    pub(crate) faults: [u64; Fault::ALL.len()],
    /// The sum of the seeds' hashes, so that neither order nor sharding affects it.
    pub(crate) digest: u64,
    /// How often each mark was reached.
    pub(crate) marks: BTreeMap<&'static str, u64>,
    /// How often each sync was called.
    pub(crate) syncs: BTreeMap<(CallSite, Call), u64>,
    pub(crate) reductions: BTreeSet<Reduction>,
    pub(crate) coverage: CoverageCounts,
    /// Whether a limit for each kind of crash point kept an enumerator from some states.
    pub(crate) skipped_states: bool,
}

impl SearchCounts {
    pub(crate) fn count_trace(&mut self, trace: &[Event], counts_syncs: bool) {
        self.events += trace.len() as u64;
        let mut acks = 0;
        for event in trace {
            acks += u64::from(event.what == EventKind::Ack);
            self.changed_after_ack |= acks > 0 && event.change.is_some();
            self.changes += u64::from(event.change.is_some());
            if let Some(fault) = event.fault {
                self.faults[fault as usize] += 1;
            }
            if counts_syncs && let EventKind::Call(call @ (Call::Sync | Call::SyncDir)) = event.what
            {
                *self.syncs.entry((event.site.clone(), call)).or_default() += 1;
            }
        }
        self.acks_max = self.acks_max.max(acks);
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.seeds += other.seeds;
        self.crash_states += other.crash_states;
        self.events += other.events;
        self.changes += other.changes;
        self.acks_max = self.acks_max.max(other.acks_max);
        self.changed_after_ack |= other.changed_after_ack;
        self.faults.iter_mut().zip(other.faults).for_each(|(sum, count)| *sum += count);
        self.digest = self.digest.wrapping_add(other.digest);
        for (mark, count) in other.marks {
            *self.marks.entry(mark).or_default() += count;
        }
        for (site, count) in other.syncs {
            *self.syncs.entry(site).or_default() += count;
        }
        self.reductions.extend(other.reductions);
        self.coverage.add(&other.coverage);
        self.skipped_states |= other.skipped_states;
    }
}
