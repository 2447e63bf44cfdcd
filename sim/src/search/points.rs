//! The moments of a finished process at which it could have crashed.

use std::ops::Range;

use crate::choice::entropy::Entropy;
use crate::choice::key::{DecisionKey, DecisionKind};
use crate::disk::calls::trace::{Event, EventKind};
use crate::disk::model::state::{DiskChange, DiskState};

/// The crash points of one trace. Each is "just after this event".
#[derive(Debug)]
pub(super) struct CrashPoints<'a> {
    trace: &'a [Event],
    pub(super) keys: Vec<DecisionKey>,
    /// Each point's index in the trace.
    events: Vec<usize>,
    /// The running sum of how much each point is favoured.
    weights: Vec<u64>,
}

impl<'a> CrashPoints<'a> {
    /// The points from the event `first` on.
    pub(super) fn new(trace: &'a [Event], first: usize) -> Self {
        let events: Vec<_> =
            (first..trace.len()).filter(|&it| trace[it].is_crash_point()).collect();
        let (mut keys, mut weights) = (Vec::<DecisionKey>::with_capacity(events.len()), Vec::new());
        let mut sum = 0;
        for (point, &index) in events.iter().enumerate() {
            let event = &trace[index];
            let again = keys.last().filter(|last| last.position == event.position);
            keys.push(
                event.position.part(DecisionKind::Crash, again.map_or(0, |last| last.part + 1)),
            );
            // Bugs live where something is unsynced, and most of all is just before a sync.
            let next = events.get(point + 1).and_then(|&next| trace[next].change.as_ref());
            let peak = matches!(next, Some(DiskChange::Sync(..) | DiskChange::FailSync(..)));
            let promises = matches!(event.what, EventKind::Ack | EventKind::Shown);
            sum += 1
                + u64::from(promises)
                + u64::from(event.unsynced) * (2 + 2 * u64::from(peak || promises));
            weights.push(sum);
        }
        Self { trace, keys, events, weights }
    }

    /// How many events come before a crash at `point`.
    pub(super) fn len_at(&self, point: usize) -> usize {
        self.events[point] + 1
    }

    /// A point from the `index`th of `count` equally weighted stretches of `points`.
    fn weighted(
        &self,
        points: &Range<usize>,
        (index, count): (u32, u32),
        entropy: &mut Entropy,
    ) -> usize {
        let before = points.start.checked_sub(1).map_or(0, |point| self.weights[point]);
        let total = self.weights[points.end - 1] - before;
        let target = before + (u64::from(index) * total + entropy.below(total)) / u64::from(count);
        self.weights.partition_point(|&sum| sum <= target)
    }

    /// A point for one of a main life's crashes. Together they spread over all of it.
    pub(super) fn spread(&self, (index, count): (u32, u32), entropy: &mut Entropy) -> usize {
        if index + 1 == count && !entropy.odds(if count == 1 { 3 } else { 2 }, 4) {
            return self.keys.len() - 1;
        }
        self.weighted(&(0..self.keys.len()), (index, count), entropy)
    }

    /// The point just after recovery, or the last if that failed.
    fn shown(&self) -> usize {
        let shown =
            self.events.iter().position(|&index| self.trace[index].what == EventKind::Shown);
        shown.unwrap_or(self.keys.len() - 1)
    }

    /// A point during recovery or at its end, unless the disk is as it was found and at rest.
    pub(super) fn in_recovery(&self, entropy: &mut Entropy) -> Option<usize> {
        let shown = self.shown();
        let point = if entropy.odds(1, 2) {
            self.weighted(&(0..shown + 1), (0, 1), entropy)
        } else {
            shown
        };
        let events = &self.trace[..self.len_at(point)];
        events.iter().any(|event| event.unsynced || event.change.is_some()).then_some(point)
    }

    /// A point after recovery, most often the last.
    pub(super) fn after_recovery(&self, entropy: &mut Entropy) -> Option<usize> {
        let points = self.shown() + 1..self.keys.len();
        let last = points.clone().next_back()?;
        Some(if entropy.odds(1, 3) { self.weighted(&points, (0, 1), entropy) } else { last })
    }
}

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
