//! The source of decisions, and the points at which one history branches into several.

use std::sync::Arc;

use super::entropy::Entropy;
use super::enumerator::{Enumerator, Representatives};
use super::key::{DecisionKey, DecisionKind, DecisionLayer, Position};
use super::script::DecisionScript;
use super::seed::Seed;

/// Answers decisions and remembers the answers along the current history.
#[derive(Debug, Default)]
pub(crate) struct Choices {
    seed: Seed,
    entropy: Entropy,
    script: Option<FollowedScript>,
    enumerator: Option<Enumerator>,
    /// See [`Choices::lose_everything`].
    loses_everything: bool,
    /// The non-zero decisions of the current history, in the order in which they were made.
    made: Vec<(DecisionKey, u64)>,
    relay: Option<DecisionRelay>,
}

/// Takes a decision, its bound and its sampled value to another process, which gives the answer.
pub(crate) type DecisionRelay = fn(DecisionKey, u64, u64) -> u64;

/// A script that answers the decisions of every layer up to and including `last_layer`.
#[derive(Debug)]
struct FollowedScript {
    script: Arc<DecisionScript>,
    last_layer: DecisionLayer,
    /// Whether it also says when threads run.
    keeps_schedule: bool,
}

/// A point from which several histories continue. See [`Choices::next_branch`].
#[derive(Debug)]
pub(crate) struct BranchPoint {
    /// How many decisions had been made before this point.
    made: usize,
    /// How many branches have been started.
    taken: u32,
    branches: BranchingMode,
}

/// Whether a [`BranchPoint`] samples its branches or enumerates them.
#[derive(Debug)]
enum BranchingMode {
    /// This many, each of which is sampled.
    Count(u32),
    /// One for each combination of the enumerator's decisions from `depth` on. Each starts with the
    /// same entropy.
    All { depth: usize, entropy: Entropy },
}

impl BranchPoint {
    pub(crate) fn is_empty(&self) -> bool {
        matches!(self.branches, BranchingMode::Count(0))
    }

    /// Whether an enumerator makes its branches.
    pub(crate) fn is_enumerated(&self) -> bool {
        matches!(self.branches, BranchingMode::All { .. })
    }
}

impl Choices {
    /// Samples from the seed `entropy`, and leaves the last word to `relay`.
    pub(crate) fn relayed(seed: Seed, entropy: u64, relay: DecisionRelay) -> Self {
        Self { seed, entropy: Entropy::seeded(entropy), relay: Some(relay), ..Self::default() }
    }

    /// Whether a script answers for what the program does.
    pub(crate) fn follows_script(&self) -> bool {
        self.script.is_some()
    }

    pub(crate) fn seeded(seed: Seed) -> Self {
        Self { seed, entropy: Entropy::seeded(seed.0), ..Self::default() }
    }

    pub(crate) fn fuzzed(bytes: &[u8]) -> Self {
        Self { entropy: Entropy::fuzzed(bytes), ..Self::default() }
    }

    pub(crate) fn scripted(script: Arc<DecisionScript>) -> Self {
        Self {
            seed: script.seed,
            script: Some(FollowedScript {
                script,
                last_layer: DecisionLayer::Image,
                keeps_schedule: true,
            }),
            ..Self::default()
        }
    }

    /// Follows `script` up to and including `layer`, and samples the later layers anew.
    pub(crate) fn pinned(script: Arc<DecisionScript>, layer: DecisionLayer, attempt: u64) -> Self {
        let (seed, entropy) = (script.seed, Entropy::seeded(attempt));
        Self {
            seed,
            entropy,
            script: Some(FollowedScript { script, last_layer: layer, keeps_schedule: true }),
            ..Self::default()
        }
    }

    /// Follows the workload and the failed calls of `script`, and samples the rest anew.
    pub(crate) fn rescheduled(script: Arc<DecisionScript>, attempt: u64) -> Self {
        let mut choices = Self::pinned(script, DecisionLayer::Call, attempt);
        choices.script.iter_mut().for_each(|followed| followed.keeps_schedule = false);
        choices
    }

    /// Lets `enumerator` answer the decisions that it covers.
    pub(crate) fn enumerating(mut self, enumerator: Enumerator) -> Self {
        self.enumerator = Some(enumerator);
        self
    }

    pub(crate) fn seed(&self) -> Seed {
        self.seed
    }

    /// Whether a script answers everything.
    pub(crate) fn is_scripted(&self) -> bool {
        self.script_for(DecisionKind::Lose).is_some()
    }

    pub(crate) fn enumerator(&self) -> Option<&Enumerator> {
        self.enumerator.as_ref()
    }

    /// Randomness for a sampler's own parameters, which are not decisions and are not saved.
    pub(crate) fn entropy(&mut self) -> &mut Entropy {
        &mut self.entropy
    }

    /// The non-zero decisions of the current history, in the order of their making.
    pub(super) fn made(&self) -> impl Iterator<Item = (DecisionKey, u64)> {
        self.made.iter().copied()
    }

    /// The decisions of the current history.
    pub(crate) fn script(&self) -> DecisionScript {
        DecisionScript::new(self.seed, self.made())
    }

    /// The script, if there is one that answers decisions of this kind.
    fn script_for(&self, kind: DecisionKind) -> Option<&DecisionScript> {
        let FollowedScript { script, last_layer, keeps_schedule } = self.script.as_ref()?;
        (kind.layer() <= *last_layer && (*keeps_schedule || !kind.is_schedule())).then_some(script)
    }

    /// While this is on, a power loss takes all that it can, and nothing else goes wrong.
    pub(crate) fn lose_everything(&mut self, on: bool) {
        self.loses_everything = on;
    }

    /// Saves a decision that the caller has made for itself.
    pub(crate) fn record(&mut self, key: DecisionKey, value: u64) -> u64 {
        if value != 0 {
            self.made.push((key, value));
        }
        value
    }

    /// A decision in `0..bound`. `sample` is called only if no script or enumerator answers it.
    pub(crate) fn ask(
        &mut self,
        key: DecisionKey,
        bound: u64,
        sample: impl FnOnce(&mut Entropy) -> u64,
    ) -> u64 {
        self.ask_reduced(key, bound, || None, sample)
    }

    /// A decision that is no (0) or yes (1).
    pub(crate) fn flag(
        &mut self,
        key: DecisionKey,
        sample: impl FnOnce(&mut Entropy) -> bool,
    ) -> bool {
        self.ask(key, 2, |entropy| sample(entropy).into()) == 1
    }

    /// A decision with too many values to visit them all. An enumerator tries only the
    /// `representatives`.
    pub(crate) fn ask_reduced(
        &mut self,
        key: DecisionKey,
        bound: u64,
        representatives: impl FnOnce() -> Option<Representatives>,
        sample: impl FnOnce(&mut Entropy) -> u64,
    ) -> u64 {
        if bound <= 1 {
            return 0;
        }
        let value = if self.loses_everything {
            use DecisionKind::{Length, Lose, Tear};
            matches!(key.kind, Lose | Length | Tear).into()
        } else if let Some(script) = self.script_for(key.kind) {
            script.get(key)
        } else if let Some(enumerator) = self.enumerator.as_mut().filter(|it| it.covers(key)) {
            enumerator.next_value(key, bound, representatives(), &self.made)
        } else if let Some(relay) = self.relay {
            relay(key, bound, sample(&mut self.entropy))
        } else {
            if let Some(enumerator) = &mut self.enumerator {
                enumerator.leave(key);
            }
            sample(&mut self.entropy)
        };
        self.record(key, value.min(bound - 1))
    }

    /// The next step after `step` that may do something. With a script, this skips the steps that a
    /// shrinker has removed.
    pub(crate) fn next_step(&self, round: u32, step: u32) -> Option<u32> {
        let next = Position::at(round, step.checked_add(1)?);
        let Some(script) = self.script_for(DecisionKind::Step) else { return Some(next.step) };
        Some(script.find(next, DecisionKind::Step)?.position.step)
    }

    /// Picks one of the sorted `keys`, which share a round and a kind, or none.
    ///
    /// The choice is saved under the key itself and not as an index, so it still means the same
    /// place when a shrinker has removed the work before it.
    pub(crate) fn select(
        &mut self,
        keys: &[DecisionKey],
        sample: impl FnOnce(&mut Entropy) -> Option<usize>,
    ) -> Option<usize> {
        let first = *keys.first()?;
        let index = if let Some(script) = self.script_for(first.kind) {
            let wanted = script.find(Position::at(first.position.round, 0), first.kind)?;
            keys.partition_point(|key| *key <= wanted).saturating_sub(1)
        } else {
            sample(&mut self.entropy)?
        };
        self.record(keys[index], 1);
        Some(index)
    }

    /// Makes a branch point for the decisions that follow, the first of which is in `round`. With a
    /// seed it has `wanted` branches, with an enumerator as many as there are combinations, and
    /// otherwise at most one.
    pub(crate) fn fork(&self, round: u32, wanted: u32) -> BranchPoint {
        let branches = match &self.enumerator {
            Some(enumerator) if enumerator.covers_round(round) => {
                BranchingMode::All { depth: enumerator.depth(), entropy: self.entropy.clone() }
            }
            _ if self.entropy.is_seeded() => BranchingMode::Count(wanted),
            _ => BranchingMode::Count(wanted.min(1)),
        };
        BranchPoint { made: self.made.len(), taken: 0, branches }
    }

    /// Forgets the last branch's decisions and begins the next, if there is one.
    pub(crate) fn next_branch(&mut self, fork: &mut BranchPoint) -> Option<Branch> {
        self.made.truncate(fork.made);
        let index = fork.taken;
        fork.taken = fork.taken.saturating_add(1);
        match &fork.branches {
            BranchingMode::Count(count) => {
                (index < *count).then_some(Branch::Sampled { index, count: *count })
            }
            BranchingMode::All { depth, entropy } => {
                self.entropy = entropy.clone();
                let more = index == 0 || self.enumerator.as_mut()?.advance(*depth);
                more.then_some(Branch::Enumerated)
            }
        }
    }

    /// Gives up the branches of `fork` that have not been taken.
    pub(crate) fn leave(&mut self, fork: &BranchPoint) {
        self.made.truncate(fork.made);
        if let (BranchingMode::All { depth, .. }, Some(it)) = (&fork.branches, &mut self.enumerator)
        {
            it.forget_from(*depth);
        }
    }
}

/// Which branch of a [`BranchPoint`] is being taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Branch {
    /// One of `count` sampled branches.
    Sampled { index: u32, count: u32 },
    /// One of an enumerator's branches.
    Enumerated,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(call: u32) -> DecisionKey {
        Position { round: 1, step: 1, call }.key(DecisionKind::Lose)
    }

    fn three(choices: &mut Choices) -> [u64; 3] {
        [0, 1, 2].map(|call| choices.ask(key(call), 3, |entropy| entropy.below(3)))
    }

    #[test]
    fn a_script_repeats_what_a_seed_decided() {
        for seed in 0..50 {
            let mut seeded = Choices::seeded(Seed(seed));
            let first = three(&mut seeded);
            assert_eq!(three(&mut Choices::scripted(Arc::new(seeded.script()))), first);
        }
    }

    #[test]
    fn an_empty_script_and_empty_fuzzer_input_decide_zero() {
        assert_eq!(three(&mut Choices::scripted(Arc::default())), [0; 3]);
        assert_eq!(three(&mut Choices::fuzzed(&[])), [0; 3]);
    }

    fn combinations(enumerator: Enumerator) -> Vec<[u64; 3]> {
        let mut choices = Choices::default().enumerating(enumerator);
        let mut fork = choices.fork(1, 1);
        let mut seen = Vec::new();
        while choices.next_branch(&mut fork).is_some() {
            seen.push(three(&mut choices));
        }
        seen
    }

    #[test]
    fn the_enumerator_visits_each_combination_once() {
        let seen = combinations(Enumerator::new(1));
        assert_eq!(seen.len(), 27);
        assert!(seen.is_sorted_by(|a, b| a < b));
    }

    #[test]
    fn a_bounded_enumerator_makes_one_thing_go_wrong_at_a_time() {
        assert_eq!(combinations(Enumerator::new(1).losses_at_most(1)).len(), 1 + 3 * 2);
    }
}
