//! A test of a program, and its settings.

use std::path::PathBuf;
use std::time::Duration;

use super::commands::Commands;
use super::replay::file::ExecReplay;
use crate::choice::seed::Seed;
use crate::crash_test::{JOBS, ROUNDS, within};
use crate::disk::faults::kinds::Faults;
use crate::disk::profile::Profile;
use crate::disk::settings::DiskSettings;

/// A crash test of a program, and its settings.
#[derive(Clone, Debug)]
#[must_use = "a test does nothing until it is run"]
pub struct Exec {
    /// `None` until it is named.
    pub(super) name: Option<String>,
    pub(super) commands: Commands,
    pub(super) faults: Faults,
    pub(super) disk: DiskSettings,
    pub(super) rounds: u32,
    pub(super) states_max: Option<u64>,
    pub(super) keep_going: bool,
    pub(super) accepted: Vec<String>,
    pub(super) seed: Seed,
    /// How many seeds follow the systematic search, if not as many as the budget allows.
    pub(super) seeds: Option<u64>,
    pub(super) jobs: Option<usize>,
    pub(super) save_to: Option<PathBuf>,
    pub(super) mode: ExecMode,
}

/// What running a test does.
#[derive(Clone, Debug)]
pub(super) enum ExecMode {
    Search,
    /// Plays a saved failure's recordings.
    Replay(ExecReplay),
    /// Makes a saved failure's decisions on a fresh run.
    Retry(ExecReplay),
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
        Self::of(Commands::new(run.into())).check(check)
    }

    /// A test that needs no check. `state` prints what the program holds, as `cat config` does.
    ///
    /// After a crash it must succeed, and print what it did at the last line that `run` had printed,
    /// or at the next. If `run` prints nothing, that is the state before it or after it.
    ///
    /// ```no_run
    /// use wreckon_sim::exec::Exec;
    ///
    /// Exec::with_state("sed -i s/old/new/ config", "cat config").setup("echo old >config").assert();
    /// ```
    pub fn with_state(run: impl Into<String>, state: impl Into<String>) -> Self {
        Self::of(Commands::new(run.into())).state(state)
    }

    fn of(commands: Commands) -> Self {
        Self {
            name: None,
            commands,
            faults: Faults::CRASHES,
            disk: DiskSettings::new(),
            rounds: 1,
            states_max: None,
            keep_going: false,
            accepted: Vec::new(),
            seed: Seed(0),
            jobs: None,
            save_to: None,
            mode: ExecMode::Search,
            seeds: None,
        }
    }

    /// A test that runs a saved failure again, in place of a search. It plays the file's
    /// recordings, and **runs the file's commands**: replay only files that you trust.
    pub fn replay(replay: ExecReplay) -> Self {
        let (history, commands) = (&replay.history, replay.commands.clone());
        Self {
            name: Some(history.subject().to_owned()),
            faults: history.faults,
            disk: history.disk,
            seed: history.seed(),
            mode: ExecMode::Replay(replay),
            ..Self::of(commands)
        }
    }

    /// A command that fills the directory first. What it leaves is durable.
    pub fn setup(mut self, command: impl Into<String>) -> Self {
        self.commands.setup = Some(command.into());
        self
    }

    /// Sets the command that judges each crash image. See [`new`](Self::new).
    pub fn check(mut self, command: impl Into<String>) -> Self {
        self.commands.check = Some(command.into());
        self
    }

    /// Sets the command that prints the program's state. See [`with_state`](Self::with_state).
    pub fn state(mut self, command: impl Into<String>) -> Self {
        self.commands.state = Some(command.into());
        self
    }

    /// A program that keeps running, of which the other commands but the setup are clients.
    ///
    /// It is started and traced before the run, and started again on each crash image. All of them
    /// get a free TCP port in `WRECKON_PORT`. If it fails or never becomes ready, that breaks `opens`.
    pub fn server(mut self, command: impl Into<String>) -> Self {
        self.commands.server = Some(command.into());
        self
    }

    /// A command that succeeds once the [`server`](Self::server) is ready. Without one, that is
    /// when its port accepts a connection.
    pub fn ready(mut self, command: impl Into<String>) -> Self {
        self.commands.ready = Some(command.into());
        self
    }

    pub(super) fn name(&self) -> &str {
        self.name.as_deref().unwrap_or("exec")
    }

    /// Names the test in reports and replay files.
    pub fn named(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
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
