//! A test of a program, and its settings.

use std::path::PathBuf;
use std::time::Duration;

use super::commands::Commands;
use super::replay::ExecReplay;
use crate::choice::seed::Seed;
use crate::crash_test::{JOBS, ROUNDS, within};
use crate::disk::faults::kinds::Faults;
use crate::disk::profile::Profile;
use crate::disk::settings::DiskSettings;

/// A crash test of a program, and its settings.
#[derive(Clone, Debug)]
#[must_use = "a test does nothing until it is run"]
pub struct Exec {
    pub(super) name: String,
    pub(super) commands: Commands,
    pub(super) faults: Faults,
    pub(super) disk: DiskSettings,
    pub(super) rounds: u32,
    pub(super) states_max: Option<u64>,
    pub(super) keep_going: bool,
    pub(super) accepted: Vec<String>,
    pub(super) seed: Seed,
    pub(super) jobs: Option<usize>,
    pub(super) save_to: Option<PathBuf>,
    pub(super) replay: Option<ExecReplay>,
}

impl Exec {
    /// A test of two shell commands, each run in a directory that stands for the disk.
    ///
    /// `run` is traced, and each whole line that it prints is an acknowledgement. `check` runs in a
    /// copy of each crash image, and exits 0 if all is well.
    ///
    /// | Variable | Value |
    /// |---|---|
    /// | `WRECKON_ACKED` | A file of the lines that were printed before the crash |
    /// | `WRECKON_FAULTS` | For `check`, the faults that were injected, with commas between |
    /// | `WRECKON_ROUND` | 1 at first, and one more each time that `run` starts again |
    /// | `WRECKON_ORIGIN` | The directory in which the search was started |
    pub fn new(run: impl Into<String>, check: impl Into<String>) -> Self {
        let timeout = Duration::from_secs(30);
        Self {
            name: "exec".to_owned(),
            commands: Commands { setup: None, run: run.into(), check: check.into(), timeout },
            faults: Faults::CRASHES,
            disk: DiskSettings::new(),
            rounds: 1,
            states_max: None,
            keep_going: false,
            accepted: Vec::new(),
            seed: Seed(0),
            jobs: None,
            save_to: None,
            replay: None,
        }
    }

    /// A test that runs a saved failure again, in place of a search. It plays the file's
    /// recordings, and **runs the file's commands**: replay only files that you trust.
    pub fn replay(replay: ExecReplay) -> Self {
        let history = &replay.history;
        Self {
            name: history.subject().to_owned(),
            commands: replay.commands.clone(),
            faults: history.faults,
            disk: history.disk,
            seed: history.seed(),
            replay: Some(replay),
            ..Self::new("", "")
        }
    }

    /// A command that fills the directory first. What it leaves is durable.
    pub fn setup(mut self, command: impl Into<String>) -> Self {
        self.commands.setup = Some(command.into());
        self
    }

    /// Names the test in reports and replay files.
    pub fn named(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// The kinds of fault to inject, in place of [`Faults::CRASHES`]: any but `misdirect` and `lie`.
    pub fn faults(mut self, faults: impl Into<Faults>) -> Self {
        self.faults = faults.into();
        self
    }

    /// The file system to imitate: `posix` by default.
    pub fn profile(mut self, profile: Profile) -> Self {
        self.disk = self.disk.profile(profile);
        self
    }

    /// The kind of disk, with its profile and the size of its sectors.
    pub fn disk(mut self, disk: DiskSettings) -> Self {
        self.disk = disk;
        self
    }

    /// How often the program runs in one history, each time on the crash image of the last: from 1,
    /// the default, to 100.
    ///
    /// # Panics
    ///
    /// Outside that range.
    #[track_caller]
    pub fn rounds(mut self, rounds: u32) -> Self {
        self.rounds = within("rounds", rounds, &ROUNDS);
        self
    }

    /// The most crash states to check, and the most runs to trace. By default it is one state
    /// for each kind of crash point, and 1,000 more.
    pub fn max_states(mut self, states: u64) -> Self {
        self.states_max = Some(states);
        self
    }

    /// Goes on after a violation, and reports one for each distinct cause, up to 100.
    pub fn keep_going(mut self) -> Self {
        self.keep_going = true;
        self
    }

    /// Counts the violation with this [`id`](crate::Violation::id) without failing on it. See
    /// [`CrashTest::accept`](crate::CrashTest::accept).
    pub fn accept(mut self, id: impl Into<String>) -> Self {
        self.accepted.push(id.into());
        self
    }

    /// The first seed of the search's seeded phase: 0 by default.
    pub fn first_seed(mut self, seed: impl Into<Seed>) -> Self {
        self.seed = seed.into();
        self
    }

    /// How many checks run at once: by default one for each core. The report does not depend on it.
    ///
    /// # Panics
    ///
    /// On 0, or more than 1,024.
    #[track_caller]
    pub fn jobs(mut self, jobs: usize) -> Self {
        self.jobs = Some(within("jobs", jobs, &JOBS));
        self
    }

    /// How long each command may take: 30 seconds by default.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.commands.timeout = timeout;
        self
    }

    /// Keeps a failure's replay file and crash image in `dir`.
    pub fn save_to(mut self, dir: impl Into<PathBuf>) -> Self {
        self.save_to = Some(dir.into());
        self
    }
}
