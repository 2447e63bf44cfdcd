//! How a seed chooses which changes a power loss takes.
//!
//! Tossing a coin for each change would almost never give the images that matter most: everything
//! lost, exactly one change lost, or a clean prefix kept. So each power loss first draws a pattern,
//! and the samplers of its decisions follow that pattern. The pattern is not itself a decision, so
//! it is never saved.

use crate::choice::entropy::{Entropy, Odds};
use crate::choice::key::Position;
use crate::disk::model::state::DiskState;

/// The kinds of pattern. The pivot is one pending change, picked at random.
#[derive(Clone, Copy, Debug)]
enum PatternKind {
    Nothing,
    Everything,
    OnlyPivot,
    FromPivot,
    BeforePivot,
    Scattered,
}

/// Each kind of pattern, with its weight.
const PATTERN_WEIGHTS: [(PatternKind, u64); 6] = [
    (PatternKind::Nothing, 1),
    (PatternKind::Everything, 2),
    (PatternKind::OnlyPivot, 3),
    (PatternKind::FromPivot, 1),
    (PatternKind::BeforePivot, 1),
    (PatternKind::Scattered, 2),
];

/// The odds that a change is hit are counted in eighths.
const EIGHTHS: u64 = 8;
/// A scattered pattern hits each change from 1 up to this many times in 8.
const SCATTERED_EIGHTHS_MAX: u64 = 6;
/// The odds that a pattern may give to each way of harming a write.
const NEVER_HALF_OR_ALWAYS: [Odds; 3] = [Odds::new(0, 4), Odds::new(2, 4), Odds::new(4, 4)];

/// Which of the pending changes a power loss hits.
#[derive(Clone, Copy, Debug)]
enum LossTarget {
    Only(Position),
    From(Position),
    Before(Position),
    /// Each change independently, with these odds.
    Each(Odds),
}

/// The sampler's parameters for one power loss.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LossPattern {
    target: LossTarget,
    /// The odds that a write that is hit loses some or all of the growth of its file.
    pub(crate) length_odds: Odds,
    /// The odds that a write that is hit tears, instead of being lost whole.
    pub(crate) tear_odds: Odds,
}

impl LossPattern {
    pub(crate) fn draw(state: &DiskState, entropy: &mut Entropy) -> Self {
        let edits = state.unsettled.iter().flat_map(|&ino| &state.file(ino).pending);
        let names = state.names.iter().map(|change| change.position);
        let positions: Vec<_> = names.chain(edits.map(|edit| edit.position)).collect();
        let pivot = positions.get(entropy.index(positions.len())).copied().unwrap_or_default();
        let each = |eighths| LossTarget::Each(Odds::new(eighths, EIGHTHS));
        let target = match entropy.weighted(&PATTERN_WEIGHTS) {
            PatternKind::Nothing => each(0),
            PatternKind::Everything => each(EIGHTHS),
            PatternKind::OnlyPivot => LossTarget::Only(pivot),
            PatternKind::FromPivot => LossTarget::From(pivot),
            PatternKind::BeforePivot => LossTarget::Before(pivot),
            PatternKind::Scattered => each(1 + entropy.below(SCATTERED_EIGHTHS_MAX)),
        };
        let length_odds = entropy.one_of(&NEVER_HALF_OR_ALWAYS);
        let tear_odds = entropy.one_of(&NEVER_HALF_OR_ALWAYS);
        Self { target, length_odds, tear_odds }
    }

    /// Whether something should go wrong with the change at `position`.
    pub(crate) fn hits(self, position: Position, entropy: &mut Entropy) -> bool {
        match self.target {
            LossTarget::Only(pivot) => position == pivot,
            LossTarget::From(pivot) => position >= pivot,
            LossTarget::Before(pivot) => position < pivot,
            LossTarget::Each(odds) => entropy.chance(odds),
        }
    }
}
