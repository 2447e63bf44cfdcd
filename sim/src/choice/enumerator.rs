//! Visits every combination of decisions.

use std::collections::BTreeSet;

use super::key::{DecisionKey, DecisionKind, DecisionLayer, tear};

/// How many calls may fail in one enumerated history.
const CALL_FAULTS_MAX: usize = 1;

/// A way in which an exhaustive search visits less than everything. Reports list those that
/// applied, in the words of [`describe`](Self::describe).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reduction {
    Length,
    LongWrite,
    Amount,
    Flip,
    Garbage,
    OneCallFault,
    FewLosses,
    ThreadOrder,
}

/// The values of a decision that an enumerator tries, after the [`Reduction`] that leaving out the
/// others amounts to, if it amounts to one.
pub(crate) type Representatives = (Option<Reduction>, Vec<u64>);

impl Reduction {
    /// This reduction, unless the values tried are `complete` and so nothing was left out.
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
            Self::ThreadOrder => "threads run in one order for each seed, and not in every order",
        }
    }
}

/// One decision that is being enumerated: the value that it has now, and how many it can have.
#[derive(Clone, Copy, Debug)]
struct EnumeratedDecision {
    value: u64,
    bound: u64,
}

/// Tries every combination of call faults, crashes and images in the first rounds. It does not
/// decide the workload.
///
/// It counts as one counts with digits: the last decision goes through its values, and then the one
/// before it moves on by one. A decision joins the list when it is first asked, so which decisions
/// exist may depend on the earlier answers.
#[derive(Debug)]
pub(crate) struct Enumerator {
    rounds: u32,
    losses_max: usize,
    decisions: Vec<EnumeratedDecision>,
    /// The index of the decision that will be asked next.
    next: usize,
    reductions: BTreeSet<Reduction>,
}

impl Enumerator {
    pub(crate) fn new(rounds: u32) -> Self {
        let reductions = BTreeSet::new();
        Self { rounds, losses_max: usize::MAX, decisions: Vec::new(), next: 0, reductions }
    }

    /// Visits only the images in which at most `count` changes went wrong, and in which a torn
    /// write lands up to some sector.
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

    /// Notes a decision that it leaves to the seed.
    pub(super) fn leave(&mut self, key: DecisionKey) {
        self.reductions
            .extend((key.kind == DecisionKind::Switch).then_some(Reduction::ThreadOrder));
    }

    /// How many decisions it has answered in the current history.
    pub(super) fn depth(&self) -> usize {
        self.next
    }

    /// Answers the next decision. `made` holds the history's decisions so far, and the answer is 0
    /// if they already have as many faults as are allowed.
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
                DecisionLayer::Call => (CALL_FAULTS_MAX, Reduction::OneCallFault),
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
            // Only `tear::NONE` and `tear::PREFIX` are tried.
            return self.next_decision(tear::PREFIX + 1);
        }
        let Some((reduction, values)) = representatives else { return self.next_decision(bound) };
        self.reductions.extend(reduction);
        let index = usize::try_from(self.next_decision(values.len() as u64)).unwrap_or(0);
        values.get(index).copied().unwrap_or(0)
    }

    fn next_decision(&mut self, bound: u64) -> u64 {
        if self.next == self.decisions.len() {
            self.decisions.push(EnumeratedDecision { value: 0, bound });
        }
        self.next += 1;
        self.decisions[self.next - 1].value
    }

    /// Gives up the combinations of the decisions from `depth` on.
    pub(super) fn forget_from(&mut self, depth: usize) {
        self.decisions.truncate(depth);
        self.next = depth;
    }

    /// Moves to the next combination of the decisions from `depth` on. It is false after the last.
    pub(super) fn advance(&mut self, depth: usize) -> bool {
        self.decisions.truncate(self.next.max(depth));
        self.next = depth;
        while self.decisions.len() > depth {
            let last = self.decisions.len() - 1;
            self.decisions[last].value += 1;
            if self.decisions[last].value < self.decisions[last].bound {
                return true;
            }
            self.decisions.pop();
        }
        false
    }
}
