//! One history: processes, and the crashes between them.

use std::hash::Hasher;
use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3Default;

use crate::choice::key::Position;
use crate::choice::script::DecisionScript;
use crate::disk::calls::trace::{Event, EventKind};
use crate::disk::crash::flip::WrittenRanges;
use crate::disk::crash::outcome::Crash;
use crate::disk::crash::power_loss::Loss;
use crate::disk::faults::kinds::Faults;
use crate::disk::model::state::{DiskChange, DiskState};
use crate::oracle::invariant::BrokenInvariant;
use crate::report::trace_table::ProcessRecord;

/// A process that crashed, and all before it.
#[derive(Debug)]
pub(crate) struct CrashedProcess {
    pub(crate) earlier: Option<Arc<CrashedProcess>>,
    /// All that the process would have done, shared with the other crashes of it.
    pub(crate) trace: Arc<Vec<Event>>,
    /// How many of those events came before this crash.
    pub(crate) len: usize,
    pub(crate) crash: Crash,
    /// The disk just before the crash, if a report is wanted.
    pub(crate) before: Option<DiskState>,
    /// The faults of this round and the earlier ones.
    pub(crate) faults: Faults,
    /// Whether the disk was full.
    pub(crate) full: bool,
}

impl CrashedProcess {
    pub(crate) fn events(&self) -> &[Event] {
        &self.trace[..self.len]
    }

    /// This round and the earlier ones, oldest first.
    pub(crate) fn rounds(last: Option<&Self>) -> Vec<&Self> {
        let mut rounds: Vec<_> = std::iter::successors(last, |it| it.earlier.as_deref()).collect();
        rounds.reverse();
        rounds
    }
}

/// The writes in `past` and then in `events`.
pub(crate) fn written(past: Option<&CrashedProcess>, events: &[Event]) -> WrittenRanges {
    let events =
        CrashedProcess::rounds(past).into_iter().flat_map(CrashedProcess::events).chain(events);
    let writes = events.filter_map(|event| match &event.change {
        Some(DiskChange::Edit(ino, edit)) if !edit.range.is_empty() => {
            Some((*ino, edit.range.clone()))
        }
        _ => None,
    });
    writes.collect()
}

/// A whole history: the crashed processes, and the last one.
#[derive(Clone, Debug, Default)]
pub(crate) struct History {
    pub(crate) past: Option<Arc<CrashedProcess>>,
    pub(crate) last: Arc<Vec<Event>>,
}

/// Recognises a history's calls and losses, whatever bytes they carried and wherever in the source
/// they stood.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fingerprint {
    /// How many events of the last process it covers.
    pub(crate) events: usize,
    pub(crate) hash: u64,
}

impl History {
    pub(crate) fn processes(&self) -> Vec<ProcessRecord<'_>> {
        let crashed =
            CrashedProcess::rounds(self.past.as_deref()).into_iter().map(|past| ProcessRecord {
                events: past.events(),
                crash: Some(&past.crash),
                before: past.before.as_ref(),
            });
        crashed.chain([ProcessRecord { events: &self.last, crash: None, before: None }]).collect()
    }

    /// The events of all the processes, oldest first.
    pub(crate) fn events(&self) -> impl DoubleEndedIterator<Item = &Event> {
        self.processes().into_iter().flat_map(|process| process.events)
    }

    /// What the power losses took, oldest first.
    pub(crate) fn losses(&self) -> impl Iterator<Item = &Loss> {
        self.processes().into_iter().filter_map(|it| it.crash).flat_map(|crash| &crash.losses)
    }

    /// The call that was made at `position`.
    pub(crate) fn call_at(&self, position: Position) -> Option<&Event> {
        let events = self.processes().get((position.round as usize).checked_sub(1)?)?.events;
        let from = &events[events.partition_point(|event| event.position < position)..];
        let mut here = from.iter().take_while(|event| event.position == position);
        here.find(|event| matches!(event.what, EventKind::Call(_)))
    }

    pub(crate) fn fingerprint(&self, events: usize) -> Fingerprint {
        fn calls(events: &[Event]) -> impl Iterator<Item = &Event> {
            events.iter().filter(|event| !event.is_mere_wait())
        }
        let mut hasher = Xxh3Default::new();
        for past in CrashedProcess::rounds(self.past.as_deref()) {
            calls(past.events()).for_each(|event| event.hash_shape(&mut hasher));
            past.crash.hash_shape(&mut hasher);
        }
        calls(&self.last).take(events).for_each(|event| event.hash_shape(&mut hasher));
        Fingerprint { events: events.min(calls(&self.last).count()), hash: hasher.finish() }
    }
}

/// A history that breaks an invariant, and the decisions that repeat it.
#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub(crate) broken: BrokenInvariant,
    pub(crate) script: DecisionScript,
    pub(crate) history: History,
    /// The subject's settings, if a report is wanted.
    pub(crate) settings: Option<String>,
    /// Whether it was a clock that called it hung. Repeating it would take as long again.
    pub(crate) timed_out: bool,
}
