//! Winds a finished process back to any moment.

use crate::disk::calls::trace::Event;
use crate::disk::model::state::DiskState;

/// Snapshots are at least so many events apart, and there are at most so many.
const SNAPSHOT_SPACING_MIN: usize = 256;
const SNAPSHOTS_MAX: usize = 128;

/// Rebuilds the disk as it was at any moment of a trace. Moving forwards costs only the distance.
#[derive(Debug)]
pub(super) struct DiskRewinder<'a> {
    trace: &'a [Event],
    start: &'a DiskState,
    end: &'a DiskState,
    /// How many events it takes to reach `end`.
    settled: usize,
    cursor: Option<(usize, DiskState)>,
    /// The disk after each multiple of the spacing that has been passed, so that going back is cheap.
    snapshots: Vec<DiskState>,
}

impl<'a> DiskRewinder<'a> {
    pub(crate) fn new(trace: &'a [Event], start: &'a DiskState, end: &'a DiskState) -> Self {
        let settled = trace.iter().rposition(|event| event.change.is_some()).map_or(0, |it| it + 1);
        Self { trace, start, end, settled, cursor: None, snapshots: Vec::new() }
    }

    /// The disk after `len` events.
    pub(crate) fn to(&mut self, len: usize) -> DiskState {
        if len >= self.settled {
            return self.end.clone();
        }
        let spacing = SNAPSHOT_SPACING_MIN.max(self.trace.len() / SNAPSHOTS_MAX);
        let passed = self.snapshots.len().min(len / spacing);
        let behind =
            self.cursor.take().filter(|(applied, _)| (passed * spacing..=len).contains(applied));
        let (applied, mut state) = behind.unwrap_or_else(|| {
            (passed * spacing, self.snapshots[..passed].last().unwrap_or(self.start).clone())
        });
        for (count, event) in (applied + 1..).zip(&self.trace[applied..len]) {
            if let Some(change) = &event.change {
                state.apply(change);
            }
            if count == (self.snapshots.len() + 1) * spacing {
                self.snapshots.push(state.clone());
            }
        }
        self.cursor.insert((len, state)).1.clone()
    }
}
