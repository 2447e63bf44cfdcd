//! Which of a program's syncs a search can tell are needed.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::outcome::{Report, Verdict, to_json};
use super::text::{count, printable};
use crate::choice::seed::Seed;
use crate::disk::call::Call;
use crate::oracle::invariant::Invariant;

/// The outcome of [`CrashTest::audit`](crate::CrashTest::audit). It prints as a table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
#[must_use]
pub struct Audit {
    /// The version of the JSON format.
    pub version: u32,
    /// `Pass` if each sync was shown to be needed, `Violation` if the search fails with all of
    /// them in place, and otherwise `Inconclusive`.
    pub verdict: Verdict,
    /// Each sync call site that the search reached.
    pub sites: Vec<SyncSite>,
    /// The search with all syncs in place.
    pub baseline: Report,
}

/// One sync call site, and how the search came out without it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SyncSite {
    /// Its place in the source.
    pub site: String,
    /// [`Call::Sync`] or [`Call::SyncDir`].
    pub call: Call,
    /// How often the baseline called it.
    pub calls: u64,
    /// `Violation` if it is needed. `Pass` if it is needless, or the test is blind to its loss.
    pub verdict: Verdict,
    /// How many seeds were run without it.
    pub seeds: u64,
    /// What broke.
    pub invariant: Option<Invariant>,
    /// The seed that broke it.
    pub seed: Option<Seed>,
}

impl Audit {
    pub(crate) fn new(baseline: Report, sites: Vec<SyncSite>) -> Self {
        let needed = !sites.is_empty() && sites.iter().all(|it| it.verdict == Verdict::Violation);
        let verdict =
            baseline.verdict.max(if needed { Verdict::Pass } else { Verdict::Inconclusive });
        Self { version: Report::VERSION, verdict, sites, baseline }
    }

    /// The audit as JSON.
    #[must_use]
    pub fn to_json(&self) -> String {
        to_json(self)
    }
}

impl fmt::Display for Audit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.baseline.verdict != Verdict::Pass {
            return write!(
                f,
                "{}\nNothing was audited: the search must pass first.",
                self.baseline
            );
        }
        let width = self.sites.iter().map(|site| site.site.len()).max().unwrap_or(0);
        for site in &self.sites {
            let (seeds, calls) = (count(site.seeds, "seed"), count(site.calls, "call"));
            let outcome = match (site.invariant.zip(site.seed), site.verdict) {
                (Some((invariant, seed)), _) => format!("needed: seed {seed} breaks `{invariant}`"),
                (None, Verdict::Pass) => format!("UNNOTICED in {seeds}, with {calls}"),
                (None, _) => format!("not decided after {seeds}"),
            };
            writeln!(f, "{:8}  {:width$}  {outcome}", site.call, printable(&site.site))?;
        }
        let needed = self.sites.iter().filter(|site| site.verdict == Verdict::Violation).count();
        write!(
            f,
            "{needed} of {} shown to be needed",
            count(self.sites.len() as u64, "sync site")
        )?;
        if needed < self.sites.len() {
            write!(
                f,
                "\nA sync whose loss nobody notices is needless, or the test is blind to it."
            )?;
        }
        Ok(())
    }
}
