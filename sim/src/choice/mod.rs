//! The one source of every decision in a run.
//!
//! A decision is a bounded integer filed under a [`DecisionKey`], and 0 always means that nothing goes
//! wrong. It is answered by a [`DecisionScript`] of saved decisions, by an [`Enumerator`] that visits every
//! combination, or by the caller's own sampler, drawing on [`Entropy`] from a seed or a fuzzer.
//! Whichever answered, the non-zero answers are a script that repeats the run. That makes search,
//! replay, shrinking and fuzzing one mechanism.
//!
//! A sampler may be as biased and as stateful as it likes: a replay never calls it.

pub(crate) mod choices;
pub(crate) mod dice;
pub(crate) mod entropy;
pub(crate) mod enumerator;
pub(crate) mod key;
pub(crate) mod script;
pub(crate) mod seed;
