//! How well the search does on the zoo.

use std::fmt;

use serde::Serialize;

use super::catalog::specimens;
use crate::crash_test::CrashTest;
use crate::oracle::invariant::Invariant;
use crate::report::outcome::{Report, Verdict, to_json};
use crate::report::text::count;

/// The outcome for one specimen and its twin.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Score {
    /// The specimen's name.
    pub name: &'static str,
    /// Whether the search found its bug.
    pub caught: bool,
    /// The invariant that its bug broke.
    pub invariant: Option<Invariant>,
    /// How many seeds that took.
    pub seeds_to_catch: Option<u64>,
    /// How many calls the shrunk failure has, not counting recovery's reads.
    pub shrunk_calls: Option<u64>,
    /// Whether its twin passed.
    pub fixed_passes: bool,
}

/// The outcome for the whole zoo. It prints as a table.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Scores {
    /// The version of the JSON format.
    pub version: u32,
    /// `Pass` if each specimen was caught and each twin passed. `Violation` if a search ran to its
    /// end and gave the other answer.
    pub verdict: Verdict,
    /// The specimens, in order.
    pub specimens: Vec<Score>,
    /// How long it took.
    pub seconds: f64,
}

impl Scores {
    /// Searches each specimen and each twin with `run`, which may change their settings.
    pub fn measure(mut run: impl FnMut(CrashTest) -> Report) -> Self {
        let mut scores = Self {
            version: Report::VERSION,
            verdict: Verdict::Pass,
            specimens: Vec::new(),
            seconds: 0.0,
        };
        for specimen in specimens() {
            let (broken, fixed) = (run(specimen.broken()), run(specimen.fixed()));
            let missed = match broken.verdict {
                Verdict::Violation => Verdict::Pass,
                Verdict::Pass => Verdict::Violation,
                Verdict::Inconclusive => Verdict::Inconclusive,
            };
            let violation = broken.violations.first();
            scores.verdict = scores.verdict.max(missed).max(fixed.verdict);
            scores.seconds += broken.seconds + fixed.seconds;
            scores.specimens.push(Score {
                name: specimen.name(),
                caught: violation.is_some(),
                invariant: violation.map(|violation| violation.invariant),
                seeds_to_catch: violation.map(|_| broken.seeds),
                shrunk_calls: violation.map(|violation| violation.calls),
                fixed_passes: fixed.verdict == Verdict::Pass,
            });
        }
        scores
    }

    /// The scores as JSON.
    #[must_use]
    pub fn to_json(&self) -> String {
        to_json(self)
    }
}

impl fmt::Display for Scores {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:22}{:9}{:>6}{:>7}  twin", "specimen", "breaks", "seeds", "calls")?;
        for score in &self.specimens {
            let number = |number: Option<u64>| number.map_or("-".to_owned(), |it| it.to_string());
            let (seeds, calls) = (number(score.seeds_to_catch), number(score.shrunk_calls));
            let breaks = score.invariant.map_or("MISSED", Invariant::name);
            let twin = if score.fixed_passes { "passes" } else { "DOES NOT PASS" };
            writeln!(f, "{:22}{breaks:9}{seeds:>6}{calls:>7}  {twin}", score.name)?;
        }
        let mut calls: Vec<_> = self.specimens.iter().filter_map(|it| it.shrunk_calls).collect();
        calls.sort_unstable();
        let median = count(calls.get(calls.len() / 2).copied().unwrap_or(0), "call");
        let (caught, all) = (calls.len(), self.specimens.len());
        let twins = self.specimens.iter().filter(|score| score.fixed_passes).count();
        let Self { verdict, seconds, .. } = self;
        write!(f, "{verdict}: {caught} of {all} caught with a median of {median}, ")?;
        write!(f, "{twins} of {all} twins pass, in {seconds:.1} s")
    }
}
