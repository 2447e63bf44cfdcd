//! Winds a finished process back to any moment.

use crate::disk::calls::trace::Event;
use crate::disk::model::state::DiskState;

/// Rebuilds the disk as it was at any moment of a trace. Moving forwards costs only the distance.
#[derive(Debug)]
pub(super) struct DiskRewinder<'a> {
    trace: &'a [Event],
    start: &'a DiskState,
    end: &'a DiskState,
    /// How many events it takes to reach `end`.
    settled: usize,
    cursor: Option<(usize, DiskState)>,
}

impl<'a> DiskRewinder<'a> {
    pub(super) fn new(trace: &'a [Event], start: &'a DiskState, end: &'a DiskState) -> Self {
        let settled = trace.iter().rposition(|event| event.change.is_some()).map_or(0, |it| it + 1);
        Self { trace, start, end, settled, cursor: None }
    }

    /// The disk after `len` events.
    pub(super) fn to(&mut self, len: usize) -> DiskState {
        if len >= self.settled {
            return self.end.clone();
        }
        let behind = self.cursor.take().filter(|&(applied, _)| applied <= len);
        let (applied, mut state) = behind.unwrap_or_else(|| (0, self.start.clone()));
        for change in self.trace[applied..len].iter().filter_map(|event| event.change.as_ref()) {
            state.apply(change);
        }
        self.cursor.insert((len, state)).1.clone()
    }
}
