//! What a search has covered.

use std::collections::{BTreeMap, BTreeSet};

use crate::choice::enumerator::Reduction;
use crate::disk::call::Call;
use crate::disk::calls::trace::{CallSite, Event, EventKind};
use crate::disk::faults::kinds::{Fault, Faults};

#[derive(Clone, Debug, Default)]
pub(crate) struct SearchCounts {
    pub(crate) seeds: u64,
    pub(crate) crash_states: u64,
    /// Events of any kind: the measure of effort.
    pub(crate) events: u64,
    /// Calls that changed the disk.
    pub(crate) changes: u64,
    /// The most acknowledgements that one process made.
    pub(super) acks_max: u64,
    /// Whether a process changed the disk after an acknowledgement.
    pub(super) went_on: bool,
    pub(crate) faults: [u64; Fault::ALL.len()],
    /// The sum of the seeds' hashes, so that neither order nor sharding affects it.
    pub(crate) digest: u64,
    pub(crate) marks: BTreeMap<&'static str, u64>,
    /// How often each sync was called.
    pub(crate) syncs: BTreeMap<(CallSite, Call), u64>,
    pub(crate) reductions: BTreeSet<Reduction>,
}

impl SearchCounts {
    pub(crate) fn count_trace(&mut self, trace: &[Event], counts_syncs: bool) {
        self.events += trace.len() as u64;
        let mut acks = 0;
        for event in trace {
            acks += u64::from(event.what == EventKind::Ack);
            self.went_on |= acks > 0 && event.change.is_some();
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

    /// How the choice of `faults` may have made the test weaker than it looks.
    pub(crate) fn fault_warning(&self, faults: Faults) -> Option<&'static str> {
        if faults.is_empty() {
            None
        } else if !faults.intersects(Faults::POWER | Fault::Kill) {
            Some(
                "no crash is among the faults, so a missing sync may not show: add kill, drop and tear",
            )
        } else {
            self.faults.iter().all(|&times| times == 0).then_some("no fault struck")
        }
    }

    /// How the acknowledgements may have made the test weaker than it looks.
    pub(crate) fn ack_warning(&self) -> Option<&'static str> {
        match self.acks_max {
            0 => Some("nothing was acknowledged, so nothing had to be durable"),
            2.. if !self.went_on => Some(
                "every acknowledgement came after the last change to the disk, so none was put to \
                 the test before then",
            ),
            _ => None,
        }
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.seeds += other.seeds;
        self.crash_states += other.crash_states;
        self.events += other.events;
        self.changes += other.changes;
        self.acks_max = self.acks_max.max(other.acks_max);
        self.went_on |= other.went_on;
        self.faults.iter_mut().zip(other.faults).for_each(|(sum, count)| *sum += count);
        self.digest = self.digest.wrapping_add(other.digest);
        for (mark, count) in other.marks {
            *self.marks.entry(mark).or_default() += count;
        }
        for (site, count) in other.syncs {
            *self.syncs.entry(site).or_default() += count;
        }
        self.reductions.extend(other.reductions);
    }
}
