//! Visits every combination of decisions.

use std::collections::BTreeSet;

use super::key::{DecisionKey, DecisionKind, DecisionLayer};

/// A way in which an exhaustive search visits less than everything.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reduction {
    Length,
    LongWrite,
    Amount,
    Flip,
    Garbage,
    OneCallFault,
    FewLosses,
}

/// The values of a decision that an odometer visits, and what is given up by leaving out the rest.
pub(crate) type Representatives = (Option<Reduction>, Vec<u64>);

impl Reduction {
    pub(crate) fn unless(self, complete: bool) -> Option<Self> {
        (!complete).then_some(self)
    }

    pub(crate) const fn describe(self) -> &'static str {
        match self {
            Self::Length => {
                "a torn file ends one byte into a write, one byte short of it or at a sector's \
                 edge, not at every byte"
            }
            Self::LongWrite => {
                "a write of more than 8 sectors tears at each sector, not into every subset"
            }
            Self::Amount => "a faulty call stops or strikes at its start, middle or end",
            Self::Flip => "flips hit the first, middle and last byte of each write, in one bit",
            Self::Garbage => "garbage is one random pattern, in all of a write's lost sectors",
            Self::OneCallFault => "at most one call fails in a history",
            Self::FewLosses => "a limited number of changes is lost at once",
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct EnumeratedDecision {
    value: u64,
    bound: u64,
}

/// Counts through the faults, crashes and images of the first rounds. The workload is not its to
/// decide. A digit is added when a decision is first asked, so later digits may depend on earlier.
#[derive(Debug)]
pub(crate) struct Enumerator {
    rounds: u32,
    losses_max: usize,
    digits: Vec<EnumeratedDecision>,
    next: usize,
    reductions: BTreeSet<Reduction>,
}

impl Enumerator {
    pub(crate) fn new(rounds: u32) -> Self {
        let reductions = BTreeSet::new();
        Self { rounds, losses_max: usize::MAX, digits: Vec::new(), next: 0, reductions }
    }

    /// Visits only the images in which at most `count` changes went wrong, and in which a torn
    /// write lands up to some sector.
    #[cfg_attr(not(test), allow(dead_code, reason = "only traced programs need it"))]
    pub(crate) fn losses_at_most(mut self, count: usize) -> Self {
        self.losses_max = count;
        self
    }

    pub(crate) fn reductions(&self) -> &BTreeSet<Reduction> {
        &self.reductions
    }

    pub(crate) fn covers_round(&self, round: u32) -> bool {
        round <= self.rounds
    }

    pub(super) fn covers(&self, key: DecisionKey) -> bool {
        key.kind.layer() != DecisionLayer::Workload && self.covers_round(key.position.round)
    }

    pub(super) fn depth(&self) -> usize {
        self.next
    }

    /// The current value of the next digit.
    pub(super) fn next_value(
        &mut self,
        key: DecisionKey,
        bound: u64,
        representatives: Option<Representatives>,
        made: &[(DecisionKey, u64)],
    ) -> u64 {
        if key.kind.is_fault() {
            let layer = key.kind.layer();
            let (max, reduction) = match layer {
                DecisionLayer::Call => (1, Reduction::OneCallFault),
                _ => (self.losses_max, Reduction::FewLosses),
            };
            let alike =
                |(key, _): &&(DecisionKey, u64)| key.kind.is_fault() && key.kind.layer() == layer;
            if max != usize::MAX && made.iter().filter(alike).count() >= max {
                self.reductions.insert(reduction);
                return 0;
            }
        }
        if self.losses_max != usize::MAX && key.kind == DecisionKind::Tear {
            return self.digit(2);
        }
        let Some((reduction, values)) = representatives else { return self.digit(bound) };
        self.reductions.extend(reduction);
        let index = usize::try_from(self.digit(values.len() as u64)).unwrap_or(0);
        values.get(index).copied().unwrap_or(0)
    }

    fn digit(&mut self, bound: u64) -> u64 {
        if self.next == self.digits.len() {
            self.digits.push(EnumeratedDecision { value: 0, bound });
        }
        self.next += 1;
        self.digits[self.next - 1].value
    }

    /// Moves to the next combination of the digits from `depth` on. False after the last.
    pub(super) fn advance(&mut self, depth: usize) -> bool {
        self.digits.truncate(self.next.max(depth));
        self.next = depth;
        while self.digits.len() > depth {
            let last = self.digits.len() - 1;
            self.digits[last].value += 1;
            if self.digits[last].value < self.digits[last].bound {
                return true;
            }
            self.digits.pop();
        }
        false
    }
}
