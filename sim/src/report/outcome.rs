//! The result of a search, as data.

use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, Write};

use serde::{Deserialize, Serialize};

use super::shard::Shard;
use super::text::printable;
use super::violation::Violation;
use crate::choice::seed::Seed;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::disk::profile::Profile;
use crate::oracle::invariant::Invariant;

/// How a search came out. The worse of two is the greater. There will be no fourth.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// Crash states were checked, all that were asked for, and none broke an invariant.
    Pass,
    /// Nothing was found, but that proves nothing. [`Report::reason`] says why.
    Inconclusive,
    /// An invariant was broken.
    Violation,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Pass => "pass",
            Self::Inconclusive => "inconclusive",
            Self::Violation => "violation",
        })
    }
}

/// A hash of every trace and verdict of a search. The number of threads, the build profile and
/// sharding do not affect it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Digest(pub(crate) u64);

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl From<Digest> for String {
    fn from(digest: Digest) -> Self {
        digest.to_string()
    }
}

impl TryFrom<String> for Digest {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        u64::from_str_radix(&text, 16).map(Self)
    }
}

/// The outcome of a search. It prints as the report for a terminal, and its fields are the keys of
/// its JSON.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
#[must_use = "a report holds the verdict; `assert` turns a bad one into a panic"]
pub struct Report {
    /// The version of the JSON format.
    pub version: u32,
    /// How it came out.
    pub verdict: Verdict,
    /// Why it is inconclusive.
    pub reason: Option<String>,
    /// Whether it is inconclusive because the run without faults failed.
    pub control_failed: bool,
    /// Why a pass may prove less than it seems to, in words.
    pub warnings: Vec<String>,
    /// How many seeds were run.
    pub seeds: u64,
    /// How many crash images were recovered and checked.
    pub crash_states: u64,
    /// How often each kind of fault that was on was injected.
    pub faults: BTreeMap<Fault, u64>,
    /// How many losses were forgiven: see [`Subject::cut_unvouched_tail`](crate::Subject).
    pub unvouched_losses: u64,
    /// How often each mark was [`reached`](crate::reached).
    pub reached: BTreeMap<String, u64>,
    /// One violation for each distinct cause.
    pub violations: Vec<Violation>,
    /// For each id that was [accepted](crate::CrashTest::accept), how often it was met.
    #[serde(default)]
    pub accepted: BTreeMap<String, u64>,
    /// How long it took.
    pub seconds: f64,
    /// A hash of every trace and verdict.
    pub digest: Digest,
    /// What was searched: one entry for each subject and shard.
    pub searches: Vec<Search>,
}

/// The search of one subject, or one shard of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Search {
    /// The name of the test.
    pub subject: String,
    /// How this part came out.
    pub verdict: Verdict,
    /// The kinds of fault that were on.
    pub faults: Faults,
    /// The disk's profile.
    pub profile: Profile,
    /// The other settings that decide what a seed does, to tell different searches apart.
    pub(crate) shape: String,
    /// The first seed of all shards.
    pub first_seed: Seed,
    /// How many seeds all shards were to run. `None` if only time limited them.
    pub seeds_planned: Option<u64>,
    /// Which part of those seeds this is.
    pub shard: Shard,
    /// How many it ran.
    pub seeds: u64,
    /// How many crash images it checked.
    pub crash_states: u64,
    /// Which of its crash points it tried.
    #[serde(default)]
    pub coverage: CrashCoverage,
    /// The invariants that the subject was exempt from.
    pub waived: Vec<Invariant>,
    /// For an exhaustive search, what it covered.
    pub exhaustive: Option<Coverage>,
}

/// How many of its workloads' crash points a search tried. Points are of one kind if their calls
/// came from the same place, and so did the changes that were unsynced there. All counts are 0 for
/// a replay, and in a report that does not have them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CrashCoverage {
    /// How many kinds of crash point it met.
    pub kinds: u64,
    /// At how many of those it checked an image.
    pub kinds_tried: u64,
    /// How many crash points it met, in all seeds together.
    pub points: u64,
    /// At how many of those it checked an image.
    pub points_tried: u64,
}

/// What an exhaustive search covered of its seeds' workloads.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Coverage {
    /// Whether every crash point and every distinct image was checked, but for the reductions.
    pub complete: bool,
    /// The choices of which only representatives were tried, in words.
    pub reductions: Vec<String>,
}

impl Report {
    pub(crate) const VERSION: u32 = 1;

    /// Insists on a pass, and prints its warnings on standard error.
    ///
    /// # Panics
    ///
    /// On any other verdict, with the whole report as the message.
    #[track_caller]
    pub fn assert(&self) {
        assert!(self.verdict == Verdict::Pass, "crash test failed\n\n{self}\n");
        let name = printable(self.searches.first().map_or("", |search| &search.subject));
        for warning in &self.warnings {
            // Past the test harness, which shows nothing of a test that passes.
            let _ = writeln!(io::stderr(), "wreckon: warning: in `{name}`, {}", printable(warning));
        }
    }

    /// The report as JSON.
    #[must_use]
    pub fn to_json(&self) -> String {
        to_json(self)
    }
}

/// The warning about an accepted id that a search did not meet.
pub(crate) fn unmet_id_warning(id: &str) -> String {
    format!("the accepted id {id} was not met: if its bug is fixed, stop accepting it")
}

pub(crate) fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string_pretty(value).expect("a report has only text keys") + "\n"
}
