//! Reads reports back, and joins them.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;

use super::outcome::{Digest, Report, Search, Verdict, unmet_id_warning};
use super::shard::Shard;
use super::text::{decode_text, printable, read_head, read_text};

/// The largest report that is read back, in bytes.
const SIZE_MAX: u64 = 256 << 20;

/// Why reports could not be read or merged.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReportError {
    /// The file could not be read.
    #[error(transparent)]
    Read(#[from] io::Error),
    /// The text is not a report, or is one of another format version.
    #[error("not a report that this release can read: {0}")]
    Malformed(String),
    /// There was nothing to merge.
    #[error("there are no reports to merge")]
    Empty,
    /// Two reports are not shards of one search.
    #[error("the reports are of different searches: their {0} differ")]
    DifferentSearches(&'static str),
    /// Two reports are the same shard.
    #[error("shard {0} is there twice")]
    RepeatedShard(Shard),
}

impl Search {
    /// The first setting in which it differs from `other`.
    fn difference(&self, other: &Self) -> Option<&'static str> {
        let checks = [
            (self.subject == other.subject, "subjects"),
            (self.faults == other.faults, "faults"),
            (self.profile == other.profile, "profiles"),
            (
                (self.first_seed, self.seeds_planned) == (other.first_seed, other.seeds_planned),
                "seeds",
            ),
            (self.shard.count == other.shard.count, "numbers of shards"),
            (self.exhaustive.is_some() == other.exhaustive.is_some(), "kinds of search"),
            ((&self.shape, &self.waived) == (&other.shape, &other.waived), "settings"),
        ];
        checks.into_iter().find(|&(same, _)| !same).map(|(_, what)| what)
    }
}

impl Report {
    /// Reads the JSON of a report from a file of at most 256 MiB.
    ///
    /// # Errors
    ///
    /// If the file cannot be read, or is no report.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ReportError> {
        const HEAD_LEN: u64 = 1 << 10;
        let path = path.as_ref();
        if path.is_file() {
            let head = decode_text(&read_head(path, HEAD_LEN)?);
            if head.trim_start().starts_with(|first| first != '{') {
                return Err(ReportError::Malformed("it does not start with `{`".to_owned()));
            }
        }
        Self::from_json(&read_text(path, "a report", SIZE_MAX)?)
    }

    /// Parses what [`to_json`](Self::to_json) gave.
    ///
    /// # Errors
    ///
    /// If `json` is no report.
    pub fn from_json(json: &str) -> Result<Self, ReportError> {
        #[derive(serde::Deserialize)]
        struct Versioned {
            version: u32,
        }
        let malformed =
            |error: serde_json::Error| ReportError::Malformed(printable(&error.to_string()));
        let Versioned { version } = serde_json::from_str(json).map_err(malformed)?;
        if version != Self::VERSION {
            return Err(ReportError::Malformed(format!("its format is version {version}")));
        }
        let report: Self = serde_json::from_str(json).map_err(malformed)?;
        if report.searches.is_empty() {
            return Err(ReportError::Malformed("it lists no search".to_owned()));
        }
        Ok(report)
    }

    /// One report of two searches that ran one after the other, such as those of two subjects.
    pub fn and(mut self, other: Self) -> Self {
        self.verdict = self.verdict.max(other.verdict);
        self.reason = self.reason.or(other.reason);
        self.control_failed |= other.control_failed;
        for warning in other.warnings {
            if !self.warnings.contains(&warning) {
                self.warnings.push(warning);
            }
        }
        self.seeds = self.seeds.saturating_add(other.seeds);
        self.crash_states = self.crash_states.saturating_add(other.crash_states);
        self.unvouched_losses = self.unvouched_losses.saturating_add(other.unvouched_losses);
        let add = |sum: &mut u64, more| *sum = sum.saturating_add(more);
        other
            .faults
            .into_iter()
            .for_each(|(it, more)| add(self.faults.entry(it).or_default(), more));
        other
            .reached
            .into_iter()
            .for_each(|(it, more)| add(self.reached.entry(it).or_default(), more));
        for (id, more) in other.accepted {
            add(self.accepted.entry(id).or_default(), more);
        }
        for (id, _) in self.accepted.iter().filter(|&(_, &times)| times > 0) {
            self.warnings.retain(|warning| *warning != unmet_id_warning(id));
        }
        for violation in other.violations {
            let Some(known) = self.violations.iter_mut().find(|it| it.has_cause_of(&violation))
            else {
                self.violations.push(violation);
                continue;
            };
            let occurrences = known.occurrences.saturating_add(violation.occurrences);
            if violation.seed < known.seed {
                *known = violation;
            }
            known.occurrences = occurrences;
        }
        self.seconds += other.seconds;
        self.digest = Digest(self.digest.0.wrapping_add(other.digest.0));
        self.searches.extend(other.searches);
        self
    }

    /// Joins the shards of one search. Its seconds are the sum of theirs. If a shard is missing,
    /// the result is at best inconclusive.
    ///
    /// # Errors
    ///
    /// If there are no reports, they are of different searches, or a shard is there twice.
    pub fn merge(reports: impl IntoIterator<Item = Self>) -> Result<Self, ReportError> {
        let reports: Vec<_> = reports.into_iter().collect();
        let first = reports.first().ok_or(ReportError::Empty)?;
        let subjects = |report: &Self| -> BTreeSet<_> {
            report.searches.iter().map(|search| search.subject.clone()).collect()
        };
        let mut seen = BTreeSet::new();
        for report in &reports {
            if subjects(report) != subjects(first) {
                return Err(ReportError::DifferentSearches("subjects"));
            }
            for search in &report.searches {
                let like = first.searches.iter().find(|it| it.subject == search.subject);
                if let Some(what) = like.and_then(|like| like.difference(search)) {
                    return Err(ReportError::DifferentSearches(what));
                }
                if !seen.insert((search.shard, search.subject.clone())) {
                    return Err(ReportError::RepeatedShard(search.shard));
                }
            }
        }
        let present: BTreeSet<_> = seen.iter().map(|(shard, _)| shard.index).collect();
        let count = seen.first().map_or(0, |(shard, _)| shard.count);
        let missing = (1..=count).filter(|index| !present.contains(index)).take(20);
        let missing: Vec<_> = missing.map(|index| format!("{index}/{count}")).collect();

        let mut merged = reports.into_iter().reduce(Self::and).ok_or(ReportError::Empty)?;
        merged.searches.sort_by(|a, b| (&a.subject, a.shard).cmp(&(&b.subject, b.shard)));
        merged.violations.sort_by(|a, b| (&a.subject, a.seed).cmp(&(&b.subject, b.seed)));
        // What an earlier merge lacked may be here now.
        merged.verdict =
            merged.searches.iter().map(|it| it.verdict).max().unwrap_or(merged.verdict);
        merged.reason.take_if(|_| merged.verdict == Verdict::Pass);
        if !missing.is_empty() {
            merged.verdict = merged.verdict.max(Verdict::Inconclusive);
            merged.reason = Some(format!("missing shards: {}", missing.join(", ")));
        }
        Ok(merged)
    }
}
