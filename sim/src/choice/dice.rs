//! Random draws for a user's workload.

use std::ops::Range;
use std::sync::Arc;

use super::choices::Choices;
use super::entropy::Entropy;
use super::key::{DecisionKey, DecisionKind, Position};
use super::script::DecisionScript;

/// Random draws that replay and shrink. A failure is shrunk towards the first value of each range
/// and the first item of each list, so put the simplest case first.
#[derive(Debug)]
pub struct Dice<'a> {
    choices: &'a mut Choices,
    position: Position,
    drawn: &'a mut u64,
}

/// The draws of one step, from which they can be made again.
#[derive(Clone, Debug)]
pub(crate) struct Draws {
    pub(crate) script: Arc<DecisionScript>,
    pub(crate) position: Position,
}

impl<'a> Dice<'a> {
    /// `drawn` counts the draws made at `position`.
    pub(crate) fn new(choices: &'a mut Choices, position: Position, drawn: &'a mut u64) -> Self {
        Self { choices, position, drawn }
    }

    /// The non-zero decisions of the history so far.
    pub(crate) fn decisions(&self) -> Vec<(DecisionKey, u64)> {
        self.choices.script().iter().collect()
    }

    /// What has been drawn in this step.
    pub(crate) fn draws(&self) -> Draws {
        let own = self.choices.made().filter(|(key, _)| key.position == self.position);
        Draws {
            script: DecisionScript::new(self.choices.seed(), own).into(),
            position: self.position,
        }
    }

    fn draw(&mut self, bound: u64, sample: impl FnOnce(&mut Entropy) -> u64) -> u64 {
        *self.drawn += 1;
        self.choices.ask(self.position.part(DecisionKind::Draw, *self.drawn - 1), bound, sample)
    }

    /// A number in `0..bound`, each as likely as the others; 0 if `bound` is 0.
    pub fn below(&mut self, bound: u64) -> u64 {
        self.draw(bound, |entropy| entropy.below(bound))
    }

    /// A length or an index in `range`; its start if it is empty.
    pub fn size(&mut self, range: Range<usize>) -> usize {
        range.start + usize::try_from(self.below(range.len() as u64)).unwrap_or(0)
    }

    /// True about once in `n` times.
    pub fn one_in(&mut self, n: u64) -> bool {
        self.draw(2, |entropy| entropy.odds(1, n).into()) == 1
    }

    /// One of `items`.
    ///
    /// # Panics
    ///
    /// If there are none.
    pub fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.size(0..items.len())].clone()
    }

    /// An index into `weights`, with a likelihood in proportion to the weight there.
    pub fn weighted(&mut self, weights: &[u32]) -> usize {
        let total = weights.iter().copied().map(u64::from).sum();
        let index = self.draw(weights.len() as u64, |entropy| {
            let mut left = entropy.below(total);
            let passed = weights
                .iter()
                .map(|&weight| u64::from(weight))
                .take_while(|&weight| left.checked_sub(weight).map(|rest| left = rest).is_some());
            passed.count() as u64
        });
        // A shrinker lowers draws without knowing what they mean, and must not reach a case whose
        // weight is 0.
        let index = usize::try_from(index).unwrap_or(0);
        let possible = |&index: &usize| weights[index] > 0;
        (index..weights.len()).chain(0..index).find(possible).unwrap_or(0)
    }
}
