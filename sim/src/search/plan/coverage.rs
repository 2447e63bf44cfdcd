//! Counts the crash points that a search met and those that it tried.

use std::collections::BTreeMap;

use super::kinds::PointKind;
use crate::report::outcome::CrashCoverage;

/// A search remembers no more kinds than this, which keeps its memory flat.
const KINDS_MAX: usize = 200_000;

/// The crash points of one or more walks.
#[derive(Clone, Debug, Default)]
pub(crate) struct CoverageCounts {
    /// Whether each kind has been tried.
    kinds: BTreeMap<PointKind, bool>,
    points: u64,
    points_tried: u64,
    /// The most kinds that one process had.
    pub(crate) kinds_in_one_process: usize,
    /// Where walks repeat each other's processes, the points are kept apart here so that each
    /// counts once: whether each has been tried, by a hash of its process.
    by_process: BTreeMap<u64, Vec<bool>>,
}

impl CoverageCounts {
    pub(crate) fn has_tried(&self, kind: PointKind) -> bool {
        self.kinds.get(&kind) == Some(&true)
    }

    pub(crate) fn add_kind(&mut self, kind: PointKind, tried: bool) {
        if self.kinds.len() < KINDS_MAX || self.kinds.contains_key(&kind) {
            *self.kinds.entry(kind).or_default() |= tried;
        }
    }

    /// Counts the points of a process, given whether each was `tried`. If the same process may be
    /// met again, `process` is its hash.
    pub(crate) fn add_points(&mut self, tried: &[bool], process: Option<u64>) {
        if let Some(process) = process {
            let known = self.by_process.entry(process).or_default();
            known.resize(known.len().max(tried.len()), false);
            // A walk that skips a process's first points still has its last ones.
            known.iter_mut().rev().zip(tried.iter().rev()).for_each(|(it, tried)| *it |= tried);
        } else {
            self.points += tried.len() as u64;
            self.points_tried += count_true(tried);
        }
    }

    pub(crate) fn add(&mut self, other: &Self) {
        other.kinds.iter().for_each(|(&kind, &tried)| self.add_kind(kind, tried));
        other.by_process.iter().for_each(|(&hash, tried)| self.add_points(tried, Some(hash)));
        self.kinds_in_one_process = self.kinds_in_one_process.max(other.kinds_in_one_process);
        self.points += other.points;
        self.points_tried += other.points_tried;
    }

    /// Whether the walks shared one budget of crash states, and were not independent seeds.
    pub(crate) fn is_of_one_budget(&self) -> bool {
        !self.by_process.is_empty()
    }

    pub(crate) fn totals(&self) -> CrashCoverage {
        let repeated = || self.by_process.values().flatten();
        CrashCoverage {
            kinds: self.kinds.len() as u64,
            kinds_tried: count_true(self.kinds.values()),
            points: self.points + repeated().count() as u64,
            points_tried: self.points_tried + count_true(repeated()),
        }
    }
}

fn count_true<'a>(flags: impl IntoIterator<Item = &'a bool>) -> u64 {
    flags.into_iter().filter(|&&flag| flag).count() as u64
}
