//! A report as text for a terminal.

use std::fmt;

use super::outcome::{CrashCoverage, Report, Search};
use super::shard::Shard;
use super::text::{count, grouped, printable, printable_lines};

/// The systematic search of a traced program checks states without any seed.
fn extent(seeds: u64, crash_states: u64) -> String {
    let states = count(crash_states, "crash state");
    if seeds == 0 { states } else { format!("{}, {states}", count(seeds, "seed")) }
}

impl fmt::Display for Search {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", printable(&self.subject))?;
        if self.shard != Shard::WHOLE {
            write!(f, ", shard {}", self.shard)?;
        }
        let extent = extent(self.seeds, self.crash_states);
        write!(f, ": {}, {extent} on {}", self.verdict, self.profile)?;
        for invariant in &self.waived {
            write!(f, ", with `{invariant}` waived")?;
        }
        let CrashCoverage { kinds, kinds_tried, points, points_tried } = self.coverage;
        if points > 0 {
            let (kinds, points) = (count(kinds, "kind"), count(points, "point"));
            let (kinds_tried, points_tried) = (grouped(kinds_tried), grouped(points_tried));
            write!(
                f,
                "; tried {kinds_tried} of {kinds} of crash point, at {points_tried} of {points}"
            )?;
        }
        if let Some(coverage) = &self.exhaustive {
            let extent = if coverage.complete { "complete" } else { "NOT complete" };
            let but = if coverage.reductions.is_empty() { "" } else { ", within these limits:" };
            write!(f, "\n  exhaustive search: {extent}{but}")?;
            for reduction in &coverage.reductions {
                write!(f, "\n  - {}", printable(reduction))?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for violation in &self.violations {
            if self.searches.iter().any(|search| search.subject != violation.subject) {
                writeln!(f, "In {}:", printable(&violation.subject))?;
            }
            writeln!(f, "{violation}\n")?;
        }
        if let Some(reason) = &self.reason {
            writeln!(f, "inconclusive: {}\n", printable_lines(reason))?;
        }
        for search in &self.searches {
            writeln!(f, "{search}")?;
        }
        let faults =
            self.faults.iter().map(|(fault, &times)| format!("{fault} {}", grouped(times)));
        let faults = faults.collect::<Vec<_>>().join(", ");
        writeln!(f, "faults: {}", if faults.is_empty() { "none" } else { &faults })?;
        for (id, &times) in self.accepted.iter().filter(|&(_, &times)| times > 0) {
            writeln!(f, "accepted: {}, met {}", printable(id), count(times, "time"))?;
        }
        for warning in &self.warnings {
            writeln!(f, "warning: {}", printable(warning))?;
        }
        if self.unvouched_losses > 0 {
            let times = count(self.unvouched_losses, "time");
            writeln!(f, "forgiven: {times}, damage took commits and looked like a crash")?;
        }
        #[expect(
            clippy::cast_precision_loss,
            clippy::cast_possible_truncation,
            clippy::cast_sign_loss
        )]
        let speed = grouped((self.crash_states as f64 / self.seconds.max(1e-6)) as u64);
        let extent = extent(self.seeds, self.crash_states);
        let Self { verdict, seconds, digest, .. } = self;
        write!(f, "{verdict}: {extent} in {seconds:.2} s ({speed}/s), digest {digest}")
    }
}
