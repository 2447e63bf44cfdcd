//! One broken invariant, and all that is known about it.

use std::collections::BTreeSet;
use std::fmt::{self, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::text::{count, file_name, printable, printable_lines, read_head, shell_word};
use super::trace_table::TraceTable;
use crate::choice::seed::Seed;
use crate::disk::call::Call;
use crate::disk::faults::kinds::Fault;
use crate::disk::profile::Profile;
use crate::oracle::invariant::Invariant;

/// A broken invariant, shrunk and explained. It prints as the report for a terminal.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Violation {
    /// A short hash of its cause, to [accept](crate::CrashTest::accept) it by. It stays the same in
    /// other seeds, when source lines move, and on other files of a numbered series.
    #[serde(default)]
    pub id: String,
    /// The name of the test.
    pub subject: String,
    /// What was broken.
    pub invariant: Invariant,
    /// How.
    pub message: String,
    /// The first seed that broke it.
    pub seed: Seed,
    /// How many seeds failed for the same cause.
    pub occurrences: u64,
    /// Why it happened and which sync would forbid it, in words.
    pub explanation: String,
    /// The faults that it takes, in order.
    pub causes: Vec<Cause>,
    /// The syncs that forbid it. Empty if no added sync was found to.
    pub missing_syncs: Vec<MissingSync>,
    /// The profiles under which it was reproduced.
    pub profiles: Vec<Profile>,
    /// How many calls the shrunk history has, not counting those that only read.
    pub calls: u64,
    /// How many faults it has.
    pub faults: u64,
    /// How many calls it had before shrinking.
    pub calls_found: u64,
    /// How many faults it had before shrinking.
    pub faults_found: u64,
    /// The states that would have been right.
    pub expected: Vec<String>,
    /// The state that was found.
    pub recovered: Option<String>,
    /// The subject's settings in this run.
    pub settings: Option<String>,
    /// The replay file, if one was saved.
    #[serde(serialize_with = "lossy_path")]
    pub replay: Option<PathBuf>,
    /// For a traced program, the directory in which its crash image was kept.
    #[serde(default, serialize_with = "lossy_path")]
    pub image: Option<PathBuf>,
    /// A command that shows the failure again, if there is one.
    pub replay_command: String,
    /// The contents of the replay file.
    pub replay_text: String,
    #[serde(rename = "trace")]
    pub(crate) trace: TraceTable,
}

#[expect(clippy::ref_option, reason = "serde passes the field by reference")]
fn lossy_path<S: serde::Serializer>(path: &Option<PathBuf>, out: S) -> Result<S::Ok, S::Error> {
    path.as_deref().map(Path::to_string_lossy).serialize(out)
}

/// One of the faults that a violation takes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Cause {
    /// Its kind.
    pub fault: Fault,
    /// The call that it struck, lost or came after.
    pub call: Option<Call>,
    /// That call's path.
    pub path: String,
    /// That call's place in the source.
    pub site: String,
    /// All of that, as a sentence.
    pub description: String,
}

/// A sync that was tried, and with which the failure could not be found again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MissingSync {
    /// [`Call::Sync`] of the file, or [`Call::SyncDir`] of its directory.
    pub sync: Call,
    /// The call that it must follow.
    pub after: Call,
    /// That call's path.
    pub path: String,
    /// That call's place in the source.
    pub site: String,
}

impl Violation {
    /// The places that its faults hit. Where a process was killed matters only if nothing else did.
    fn sites(&self) -> BTreeSet<(Option<Call>, &str)> {
        let only_kills = self.causes.iter().all(|cause| cause.fault == Fault::Kill);
        let causes = self.causes.iter().filter(|cause| only_kills || cause.fault != Fault::Kill);
        causes.map(|cause| (cause.call, cause.site.as_str())).collect()
    }

    fn fix(&self) -> BTreeSet<(Call, &str)> {
        self.missing_syncs.iter().map(|sync| (sync.after, sync.site.as_str())).collect()
    }

    /// Whether both show one bug. Reports from before there were ids go by whether faults at the
    /// same places break the same invariant, or one fix mends both.
    pub(crate) fn has_cause_of(&self, other: &Self) -> bool {
        if !self.id.is_empty() && !other.id.is_empty() {
            let same_lines = self.missing_syncs.is_empty() || self.sites() == other.sites();
            return (&self.subject, &self.id) == (&other.subject, &other.id) && same_lines;
        }
        let same_fix = !self.missing_syncs.is_empty() && self.fix() == other.fix();
        let same_faults = self.invariant == other.invariant && self.sites() == other.sites();
        self.subject == other.subject && (same_fix || same_faults)
    }

    /// Writes the replay file into `dir`. If that fails, the explanation says so and holds its text.
    pub(crate) fn save(&mut self, dir: &Path) {
        let mut name = format!("{}-{}", file_name(&self.subject), self.seed);
        let enough = self.replay_text.len() as u64 + 1;
        let taken = |name: &str| read_head(&dir.join(format!("{name}.replay")), enough);
        if taken(&name).is_ok_and(|text| text != self.replay_text.as_bytes()) {
            let _ = write!(name, "-{:08x}", crc32c::crc32c(self.replay_text.as_bytes()));
        }
        let path = dir.join(name + ".replay");
        match std::fs::create_dir_all(dir).and_then(|()| std::fs::write(&path, &self.replay_text)) {
            Ok(()) => self.set_file(path),
            Err(error) => {
                let (path, text) = (path.display(), &self.replay_text);
                let _ = write!(
                    self.explanation,
                    "\nCould not save {path}: {error}. It would hold:\n{text}"
                );
            }
        }
    }

    pub(crate) fn set_file(&mut self, path: PathBuf) {
        self.replay_command = format!("wreckon replay {}", shell_word(&path.to_string_lossy()));
        self.replay = Some(path);
    }

    pub(super) fn shrinking(&self) -> String {
        let size =
            |calls, faults| format!("{} and {}", count(calls, "call"), count(faults, "fault"));
        let (found, small) =
            (size(self.calls_found, self.faults_found), size(self.calls, self.faults));
        if found == small { small } else { format!("shrunk from {found} to {small}") }
    }

    pub(super) fn possible_on(&self) -> String {
        self.profiles.iter().map(|profile| profile.name()).collect::<Vec<_>>().join(", ")
    }

    /// What happened, without why.
    pub(crate) fn what_happened(&self) -> String {
        let mut text = format!("{}: {}\n", self.invariant, printable_lines(&self.message));
        let _ = writeln!(text, "{}", self.shrinking());
        if let Some(settings) = &self.settings {
            let _ = writeln!(text, "with {}", printable(settings));
        }
        let _ = write!(text, "\n{}", self.trace);
        if let Some(recovered) = &self.recovered {
            text.push('\n');
            let labels = std::iter::once("expected").chain(std::iter::repeat("      or"));
            for (label, state) in labels.zip(&self.expected).chain([("   found", recovered)]) {
                let _ = writeln!(
                    text,
                    "{label}  {}",
                    printable(&crate::oracle::invariant::brief(state, 400))
                );
            }
        }
        text
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n{}", self.what_happened(), printable_lines(&self.explanation))?;
        write!(f, "Possible on: {}\nSeed: {}", self.possible_on(), self.seed)?;
        if self.occurrences > 1 {
            write!(f, ", and {} with the same cause", count(self.occurrences - 1, "other"))?;
        }
        if !self.id.is_empty() {
            write!(f, "\nId: {}", printable(&self.id))?;
        }
        if let Some(image) = &self.image {
            write!(f, "\nCrash image: {}", printable(&image.to_string_lossy()))?;
        }
        if !self.replay_command.is_empty() {
            write!(f, "\nReplay: {}", printable(&self.replay_command))?;
        }
        match &self.replay {
            Some(path) if !self.replay_command.contains(&*path.to_string_lossy()) => {
                write!(f, "\nSaved: {}", printable(&path.to_string_lossy()))
            }
            _ => Ok(()),
        }
    }
}
