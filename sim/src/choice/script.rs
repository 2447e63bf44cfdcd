//! A saved history: its non-zero decisions.

use std::collections::BTreeMap;

use super::key::{DecisionKey, DecisionKind, Position};
use super::seed::Seed;

/// The non-zero decisions of one history. Any other decision is 0.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct DecisionScript {
    /// The seed from which salts and garbage are derived, since those are not decisions.
    pub(crate) seed: Seed,
    decisions: BTreeMap<DecisionKey, u64>,
}

impl DecisionScript {
    pub(crate) fn new(seed: Seed, decisions: impl IntoIterator<Item = (DecisionKey, u64)>) -> Self {
        Self { seed, decisions: decisions.into_iter().filter(|&(_, value)| value != 0).collect() }
    }

    pub(crate) fn get(&self, key: DecisionKey) -> u64 {
        self.decisions.get(&key).copied().unwrap_or(0)
    }

    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = (DecisionKey, u64)> + '_ {
        self.decisions.iter().map(|(&key, &value)| (key, value))
    }

    pub(crate) fn len(&self) -> usize {
        self.decisions.len()
    }

    /// The first decision of this kind at or after `from`, in the same round.
    pub(crate) fn find(&self, from: Position, kind: DecisionKind) -> Option<DecisionKey> {
        // `FaultEnabled` is the kind that sorts first.
        let (round, later) =
            (from.round, self.decisions.range(from.key(DecisionKind::FaultEnabled)..));
        let keys = later.map(|(&key, _)| key);
        keys.take_while(|key| key.position.round == round).find(|key| key.kind == kind)
    }

    /// A copy in which `key` is `value`.
    pub(crate) fn with(&self, key: DecisionKey, value: u64) -> Self {
        Self::new(self.seed, self.iter().filter(|&(other, _)| other != key).chain([(key, value)]))
    }

    /// A copy without the decisions that `unwanted` picks.
    pub(crate) fn without(&self, unwanted: impl Fn(DecisionKey) -> bool) -> Self {
        Self::new(self.seed, self.iter().filter(|&(key, _)| !unwanted(key)))
    }
}
