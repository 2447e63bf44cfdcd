//! How a seed leans when it decides what a power loss takes.
//!
//! Tossing a coin for each change would almost never give the images that matter most: all lost,
//! all but one kept, or a clean prefix. So each power loss first draws a pattern.

use crate::choice::entropy::Entropy;
use crate::choice::key::Position;
use crate::disk::model::state::DiskState;

#[derive(Clone, Copy, Debug)]
enum LossTarget {
    Only(Position),
    From(Position),
    Before(Position),
    /// Each change, so many times in 8.
    Odds(u64),
}

/// The sampler's parameters for one power loss.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LossPattern {
    aim: LossTarget,
    /// How often in 4 a write that is hit loses the growth of its file.
    pub(crate) length_odds: u64,
    /// How often in 4 a write that is hit tears, and is not lost whole.
    pub(crate) tear_odds: u64,
}

impl LossPattern {
    pub(crate) fn draw(state: &DiskState, entropy: &mut Entropy) -> Self {
        let edits = state.unsettled.iter().flat_map(|&ino| &state.file(ino).pending);
        let names = state.names.iter().map(|change| change.position);
        let positions: Vec<_> = names.chain(edits.map(|edit| edit.position)).collect();
        let pivot = positions.get(entropy.index(positions.len())).copied().unwrap_or_default();
        let aim = match entropy.below(10) {
            0 => LossTarget::Odds(0),
            1 | 2 => LossTarget::Odds(8),
            3..=5 => LossTarget::Only(pivot),
            6 => LossTarget::From(pivot),
            7 => LossTarget::Before(pivot),
            _ => LossTarget::Odds(1 + entropy.below(6)),
        };
        Self { aim, length_odds: 2 * entropy.below(3), tear_odds: 2 * entropy.below(3) }
    }

    /// Whether something should go wrong with the change at `spot`.
    pub(crate) fn hits(self, position: Position, entropy: &mut Entropy) -> bool {
        match self.aim {
            LossTarget::Only(pivot) => position == pivot,
            LossTarget::From(pivot) => position >= pivot,
            LossTarget::Before(pivot) => position < pivot,
            LossTarget::Odds(times) => entropy.odds(times, 8),
        }
    }
}
