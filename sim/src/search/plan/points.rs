//! The moments at which a finished process could have crashed, and how a seed picks among them.

use std::ops::Range;

use crate::choice::entropy::{Entropy, Odds};
use crate::choice::key::{DecisionKey, DecisionKind};
use crate::disk::calls::trace::{Event, EventKind};
use crate::disk::model::state::DiskChange;

// How much a seed favours a point. Bugs live where something is unsynced, and most is unsynced
// just before a sync.
const BASE_WEIGHT: u64 = 1;
const PROMISE_WEIGHT: u64 = 1;
const UNSYNCED_WEIGHT: u64 = 2;
const MOST_UNSYNCED_WEIGHT: u64 = 4;

/// How often one of a process's crashes is at its very end, if it has several.
const AT_END: Odds = Odds::new(1, 2);
/// The same, if it has only one.
const ONLY_CRASH_AT_END: Odds = Odds::new(1, 4);
/// How often a probe is crashed inside its recovery, and not just after it.
const INSIDE_RECOVERY: Odds = Odds::new(1, 2);
/// How often a probe is crashed inside its few operations, and not after them.
const INSIDE_PROBE: Odds = Odds::new(1, 3);

/// How a seed picks one of the kinds that it has not tried yet. Always taking the rarest would
/// make every seed of a fixed workload try the same few.
#[derive(Clone, Copy, Debug)]
enum KindChoice {
    Rarest,
    AnyKind,
    /// The kind of any point, which favours the common ones.
    AnyPoint,
}

/// The crash points of one trace. Each is "just after this event".
#[derive(Debug)]
pub(crate) struct CrashPoints<'a> {
    trace: &'a [Event],
    /// The decision that stands for a crash at each point.
    pub(crate) keys: Vec<DecisionKey>,
    /// Each point's index in the trace.
    events: Vec<usize>,
    /// The running sum of the points' weights.
    weights: Vec<u64>,
}

impl<'a> CrashPoints<'a> {
    /// The points from the event `first` on.
    pub(crate) fn new(trace: &'a [Event], first: usize) -> Self {
        let events: Vec<_> =
            (first..trace.len()).filter(|&it| trace[it].is_crash_point()).collect();
        let (mut keys, mut weights) = (Vec::<DecisionKey>::with_capacity(events.len()), Vec::new());
        let mut sum = 0;
        for (point, &index) in events.iter().enumerate() {
            let event = &trace[index];
            // A sync that an experiment adds shares the position of the call before it.
            let again = keys.last().filter(|last| last.position == event.position);
            let part = again.map_or(0, |last| last.part + 1);
            keys.push(event.position.part(DecisionKind::Crash, part));
            let next = events.get(point + 1).and_then(|&next| trace[next].change.as_ref());
            let before_sync = matches!(next, Some(DiskChange::Sync(..) | DiskChange::FailSync(..)));
            let promises = matches!(event.what, EventKind::Ack | EventKind::Shown);
            sum += BASE_WEIGHT + if promises { PROMISE_WEIGHT } else { 0 };
            if event.unsynced {
                sum += if before_sync || promises { MOST_UNSYNCED_WEIGHT } else { UNSYNCED_WEIGHT };
            }
            weights.push(sum);
        }
        Self { trace, keys, events, weights }
    }

    /// How many events come before a crash at `point`.
    pub(crate) fn len_at(&self, point: usize) -> usize {
        self.events[point] + 1
    }

    fn weight_before(&self, point: usize) -> u64 {
        point.checked_sub(1).map_or(0, |point| self.weights[point])
    }

    fn weight(&self, point: usize) -> u64 {
        self.weights[point] - self.weight_before(point)
    }

    /// One of `points`, by weight.
    fn weighted(&self, points: Range<usize>, entropy: &mut Entropy) -> usize {
        let before = self.weight_before(points.start);
        let target = before + entropy.below(self.weight_before(points.end) - before);
        self.weights.partition_point(|&sum| sum <= target)
    }

    /// A point for a workload's only crash.
    pub(crate) fn any(&self, entropy: &mut Entropy) -> usize {
        let inside = entropy.chance(ONLY_CRASH_AT_END.not());
        if inside { self.weighted(0..self.keys.len(), entropy) } else { self.keys.len() - 1 }
    }

    /// `count` points for a workload's crashes, in order. `kinds` holds the points of each kind,
    /// the rarest first, and no kind is picked twice until all have been.
    pub(crate) fn by_kind(
        &self,
        kinds: &[Vec<usize>],
        count: usize,
        entropy: &mut Entropy,
    ) -> Vec<usize> {
        let (mut chosen, mut untried) = (Vec::new(), Vec::from_iter(kinds));
        if entropy.chance(if count == 1 { ONLY_CRASH_AT_END } else { AT_END }) {
            chosen.push(self.keys.len() - 1);
            untried.retain(|points| points.last() != chosen.last());
        }
        while chosen.len() < count {
            let Some(rarest) = untried.first().map(|points| points.len()) else {
                chosen.push(self.weighted(0..self.keys.len(), entropy));
                continue;
            };
            let choice =
                entropy.one_of(&[KindChoice::Rarest, KindChoice::AnyKind, KindChoice::AnyPoint]);
            let weight = |points: &[usize]| match choice {
                KindChoice::Rarest if points.len() > rarest => 0,
                KindChoice::Rarest | KindChoice::AnyKind => self.weight(points[0]),
                KindChoice::AnyPoint => self.weight(points[0]) * points.len() as u64,
            };
            let weights: Vec<_> = untried.iter().map(|points| weight(points)).enumerate().collect();
            let points = untried.remove(entropy.weighted(&weights));
            chosen.push(entropy.one_of(points));
        }
        chosen.sort_unstable();
        chosen
    }

    /// The point just after recovery, or the last if that failed.
    fn shown(&self) -> usize {
        let is_shown = |&index: &usize| self.trace[index].what == EventKind::Shown;
        self.events.iter().position(is_shown).unwrap_or(self.keys.len() - 1)
    }

    /// A point during recovery or at its end. There is none if a crash there would leave the very
    /// image that this process started on.
    pub(crate) fn in_recovery(&self, entropy: &mut Entropy) -> Option<usize> {
        let shown = self.shown();
        let inside = entropy.chance(INSIDE_RECOVERY);
        let point = if inside { self.weighted(0..shown + 1, entropy) } else { shown };
        let events = &self.trace[..self.len_at(point)];
        events.iter().any(|event| event.unsynced || event.change.is_some()).then_some(point)
    }

    /// A point after recovery, most often the last.
    pub(crate) fn after_recovery(&self, entropy: &mut Entropy) -> Option<usize> {
        let points = self.shown() + 1..self.keys.len();
        let last = points.clone().next_back()?;
        Some(if entropy.chance(INSIDE_PROBE) { self.weighted(points, entropy) } else { last })
    }
}
