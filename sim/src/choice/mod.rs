//! The one source of every decision in a run.
//!
//! Whenever the simulator could go more than one way, it asks [`Choices`](choices::Choices) for a
//! *decision*: an integer below some bound, where 0 always means that nothing goes wrong. Each
//! decision has a [`DecisionKey`](key::DecisionKey), made of its kind and its position in the
//! history. The caller also passes a *sampler*, a closure that picks a value at random.
//!
//! ```text
//!                         ┌── DecisionScript   looks the key up           replay and shrinking
//! ask(key, bound, sample) ┼── Enumerator       tries every value in turn  exhaustive search
//!                         └── sample(Entropy)  draws on a seed or bytes   seeds and fuzzing
//! ```
//!
//! Whichever of the three answered, the non-zero answers form a
//! [`DecisionScript`](script::DecisionScript) that repeats the run. That makes search, replay,
//! shrinking and fuzzing one mechanism. It also keeps old replay files valid when a kind of fault
//! is added, because they answer 0 to its decisions.
//!
//! A sampler may be as biased and keep as much state as it likes, because a replay never calls it.
//! [`Dice`](dice::Dice) is the public face of all this, through which a user's workload draws.

pub(crate) mod choices;
pub(crate) mod dice;
pub(crate) mod entropy;
pub(crate) mod enumerator;
pub(crate) mod key;
pub(crate) mod script;
pub(crate) mod seed;
