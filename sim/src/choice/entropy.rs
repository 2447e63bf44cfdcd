//! The randomness that samplers draw on.

use std::sync::Arc;

use arbitrary::Unstructured;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};

use super::key::Position;
use super::seed::Seed;

/// A probability, as a fraction. It is not reduced, because the denominator decides how much of a
/// fuzzer's input a draw uses and how that input is read.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Odds {
    times: u64,
    out_of: u64,
}

impl Odds {
    pub(crate) const fn new(times: u64, out_of: u64) -> Self {
        Self { times, out_of }
    }

    /// The odds that it does not happen.
    pub(crate) const fn not(self) -> Self {
        Self::new(self.out_of - self.times, self.out_of)
    }
}

/// Raw randomness, from a seed or from a fuzzer's input. If there is none, or it has run out, every
/// draw gives 0 or `false`.
#[derive(Clone, Debug, Default)]
pub(crate) enum Entropy {
    #[default]
    None,
    Seeded(Box<ChaCha8Rng>),
    Fuzzed {
        bytes: Arc<[u8]>,
        used: usize,
    },
}

impl Entropy {
    pub(crate) fn seeded(seed: u64) -> Self {
        Self::Seeded(Box::new(ChaCha8Rng::seed_from_u64(seed)))
    }

    pub(crate) fn fuzzed(bytes: &[u8]) -> Self {
        Self::Fuzzed { bytes: bytes.into(), used: 0 }
    }

    pub(crate) fn is_seeded(&self) -> bool {
        matches!(self, Self::Seeded(_))
    }

    /// Uniform in `0..bound`.
    pub(crate) fn below(&mut self, bound: u64) -> u64 {
        match self {
            _ if bound <= 1 => 0,
            Self::None => 0,
            // Scaled here and not by `rand`, whose methods may change between versions.
            Self::Seeded(rng) => ((u128::from(rng.next_u64()) * u128::from(bound)) >> 64) as u64,
            Self::Fuzzed { bytes, used } => {
                let mut rest = Unstructured::new(&bytes[*used..]);
                let value = rest.int_in_range(0..=bound - 1).unwrap_or(0);
                *used = bytes.len() - rest.len();
                value
            }
        }
    }

    /// Uniform in `0..len`.
    pub(crate) fn index(&mut self, len: usize) -> usize {
        usize::try_from(self.below(len as u64)).unwrap_or(0)
    }

    /// True with a probability of `times` in `out_of`. The high draws are the true ones, so that a
    /// draw of 0 means that nothing goes wrong.
    pub(crate) fn odds(&mut self, times: u64, out_of: u64) -> bool {
        times > 0 && self.below(out_of) + times >= out_of
    }

    /// True with the given odds: [`odds`](Self::odds), for a probability that has a name.
    pub(crate) fn chance(&mut self, odds: Odds) -> bool {
        self.odds(odds.times, odds.out_of)
    }

    /// One of `items`, each as likely as the others. There must be at least one.
    pub(crate) fn one_of<T: Copy>(&mut self, items: &[T]) -> T {
        items[self.index(items.len())]
    }

    /// One of `items`, with a likelihood in proportion to the weight beside it. There must be at
    /// least one.
    pub(crate) fn weighted<T: Copy>(&mut self, items: &[(T, u64)]) -> T {
        let mut left = self.below(items.iter().map(|(_, weight)| weight).sum());
        for &(item, weight) in items {
            if left < weight {
                return item;
            }
            left -= weight;
        }
        items[0].0
    }
}

/// Fills `buf` with bytes that depend only on the arguments.
///
/// Salts and garbage come from here and are not decisions: a shrinker would turn them all to
/// zeros, and salts that collide would accuse a sound engine.
pub(crate) fn seeded_bytes(seed: Seed, position: Position, part: u64, buf: &mut [u8]) {
    let mut key = [0; 32];
    let round_and_step = u64::from(position.round) << 32 | u64::from(position.step);
    for (bytes, word) in
        key.chunks_exact_mut(8).zip([seed.0, round_and_step, position.call.into(), part])
    {
        bytes.copy_from_slice(&word.to_le_bytes());
    }
    ChaCha8Rng::from_seed(key).fill_bytes(buf);
}
