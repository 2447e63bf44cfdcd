//! The invariants that a store is held to, and how a broken one is described.

use std::fmt::{self, Debug, Write};
use std::str::FromStr;

use crate::unknown_name::UnknownName;

/// A promise that a store is held to after every crash.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Invariant {
    /// Recovery never panics or hangs. It succeeds, unless a fault strikes it or the media is
    /// damaged.
    Opens,
    /// Everything acknowledged as durable is there.
    Durable,
    /// The state is the model's after a prefix of the operations. One that failed or was in flight
    /// is wholly in or out.
    Atomic,
    /// What one recovery showed or dropped stays so after the next crash.
    Stable,
    /// After damage to the media: the right data or a corruption error, never wrong data.
    Honest,
    /// Where no fault strikes, work succeeds. It never panics, hangs or deadlocks.
    Alive,
    /// The test's own check accepts what a crash left.
    Check,
}

impl Invariant {
    /// The name used in reports.
    #[must_use]
    pub const fn name(self) -> &'static str {
        match self {
            Self::Opens => "opens",
            Self::Durable => "durable",
            Self::Atomic => "atomic",
            Self::Stable => "stable",
            Self::Honest => "honest",
            Self::Alive => "alive",
            Self::Check => "check",
        }
    }
}

impl fmt::Display for Invariant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Invariant {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        use Invariant::{Alive, Atomic, Check, Durable, Honest, Opens, Stable};
        UnknownName::find("invariant", name, [Opens, Durable, Atomic, Stable, Honest, Alive, Check])
    }
}

/// A broken invariant.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct BrokenInvariant {
    pub(crate) invariant: Invariant,
    pub(crate) message: String,
    /// The states that would have been right, oldest first.
    pub(crate) expected: Vec<String>,
    pub(crate) found: Option<String>,
}

impl BrokenInvariant {
    pub(crate) fn new(invariant: Invariant, message: impl fmt::Display) -> Self {
        Self { invariant, message: brief(message, 4000), expected: Vec::new(), found: None }
    }
}

/// At most about `limit` bytes of `value`, without formatting the rest.
pub(crate) fn brief(value: impl fmt::Display, limit: usize) -> String {
    struct Bounded(String, usize);
    impl Write for Bounded {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            for letter in text.chars() {
                if self.0.len() >= self.1 {
                    return Err(fmt::Error);
                }
                self.0.push(letter);
            }
            Ok(())
        }
    }
    let mut text = Bounded(String::new(), limit);
    if write!(text, "{value}").is_err() {
        text.0.push_str("...");
    }
    text.0
}

pub(crate) fn debug(value: &impl Debug, limit: usize) -> String {
    brief(format_args!("{value:?}"), limit)
}
