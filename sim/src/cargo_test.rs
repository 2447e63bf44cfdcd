//! Running under `cargo test`: the environment's knobs, saved failures, and the command to replay.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::env;
use std::panic::Location;
use std::path::{Path, PathBuf};

use crate::choice::seed::Seed;
use crate::count::parse_count;
use crate::crash_test::CrashTest;
use crate::report::outcome::{Report, Verdict};
use crate::report::text::{decode_text, file_name, read_head, shell_word};
use crate::search::replay::file::Replay;
use crate::search::replay::lines::LineReader;
use crate::search::run::seeds::SearchRun;

/// Where failures are kept, in the package being tested.
const FAILURES: &str = "wreckon-failures";

/// The value of the variable `name`, unless it is unset or blank.
#[track_caller]
fn env_setting<T>(name: &str, parse: fn(&str) -> Option<T>, examples: &str) -> Option<T> {
    let text = env::var_os(name)?.to_string_lossy().trim().to_owned();
    let value = parse(&text.replace('_', ""));
    assert!(
        value.is_some() || text.is_empty(),
        "{name}={text:?} is not valid: write a whole number, such as {examples}"
    );
    value
}

/// The replay file at `path`, unless it is that of a traced program.
#[track_caller]
fn load(path: &Path) -> Option<Replay> {
    const TRACED: &str = "wreckon exec replay";
    const HEAD_LEN: u64 = 1 << 10;
    let is_traced = |head: Vec<u8>| LineReader::new(&decode_text(&head)).field(TRACED).is_ok();
    if path.is_file() && read_head(path, HEAD_LEN).is_ok_and(is_traced) {
        return None;
    }
    match Replay::load(path) {
        Ok(replay) => Some(replay),
        Err(error) => panic!("cannot replay {}: {error}", path.display()),
    }
}

/// A name for the next crash test in `function`, so that each replays only its own failures.
fn numbered(function: &str) -> String {
    thread_local! {
        static COUNTS: RefCell<BTreeMap<String, u64>> = RefCell::default();
    }
    COUNTS.with_borrow_mut(|counts| {
        match counts.entry(function.into()).and_modify(|it| *it += 1).or_insert(1) {
            1 => function.to_owned(),
            number => format!("{function} #{number}"),
        }
    })
}

/// Tests run in their package's directory, but `cargo` is typed in any of those above it.
fn locate(path: &Path) -> PathBuf {
    let here = env::current_dir().unwrap_or_default();
    here.ancestors().map(|dir| dir.join(path)).find(|it| it.exists()).unwrap_or(path.to_owned())
}

/// The `#[test]` that is running, and what the environment asks of it.
#[derive(Debug)]
pub(crate) struct TestContext {
    function: Option<String>,
    pub(crate) seed: Option<Seed>,
    pub(crate) seeds: Option<u64>,
    /// The replay file that is to be run alone.
    pub(crate) asked: Option<PathBuf>,
}

impl TestContext {
    #[track_caller]
    pub(crate) fn current() -> Self {
        let asked = env::var_os("WRECKON_REPLAY").filter(|path| !path.is_empty());
        Self {
            function: std::thread::current().name().filter(|&name| name != "main").map(Into::into),
            seed: env_setting("WRECKON_SEED", |it| it.parse().ok(), "8191 or 0x1fff"),
            seeds: env_setting("WRECKON_SEEDS", parse_count, "5000, 100_000 or 20k"),
            asked: asked.map(|path| locate(Path::new(&path))),
        }
    }

    /// The name for a crash test that was given none.
    #[track_caller]
    pub(crate) fn default_name(&self) -> String {
        let caller = Location::caller();
        self.function.as_deref().map_or_else(|| caller.file().to_owned(), numbered)
    }

    /// The command that runs this test again with a variable's `setting`.
    pub(crate) fn command(&self, setting: &str) -> String {
        let filter = self.function.as_ref().map(|name| format!(" {}", shell_word(name)));
        format!("{setting} cargo test{}", filter.unwrap_or_default())
    }

    /// The command that runs the replay file at `path` alone.
    pub(crate) fn replay_command(&self, path: &Path) -> String {
        self.command(&format!("WRECKON_REPLAY={}", shell_word(&path.to_string_lossy())))
    }
}

/// Where failures are kept, unless a test says otherwise.
pub(crate) fn failures_dir() -> PathBuf {
    env::var_os("CARGO_MANIFEST_DIR").map(PathBuf::from).unwrap_or_default().join(FAILURES)
}

/// The replay files in `dir` that may be from the test `name`.
pub(crate) fn saved_files(dir: &Path, name: &str) -> Vec<PathBuf> {
    let prefix = file_name(name) + "-";
    let entries = std::fs::read_dir(dir).into_iter().flatten().flatten();
    let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
    paths.retain(|path| {
        let ours = path.file_name().is_some_and(|it| it.to_string_lossy().starts_with(&prefix));
        ours && path.extension().is_some_and(|extension| extension == "replay")
    });
    paths.sort();
    paths
}

/// Says that the replay file which was asked for is not for the test that is running.
pub(crate) fn say_not_ours(path: &Path) {
    eprintln!("wreckon: {} is from another test, so this one searches as usual", path.display());
}

pub(crate) fn say_diverged(path: &Path) {
    let path = path.display();
    eprintln!(
        "wreckon: {path} has diverged, as is usual after a fix: the code makes other calls now"
    );
}

impl CrashTest {
    /// Runs the test as `cargo test` wants it: the same seeds each time, and a panic that holds
    /// the report unless they pass.
    ///
    /// A failure is saved in `wreckon-failures/` beside `Cargo.toml`, or in the directory given to
    /// [`save_to`](Self::save_to), and later runs try it first. Commit those files.
    ///
    /// | Variable | Effect |
    /// |---|---|
    /// | `WRECKON_SEED` | Runs this seed alone or, with `WRECKON_SEEDS`, starts at it |
    /// | `WRECKON_SEEDS` | Runs this many seeds, such as `5000` or `20k` |
    /// | `WRECKON_REPLAY` | Runs this replay file alone, in the test that it was saved from |
    ///
    /// # Panics
    ///
    /// Unless the verdict is a pass; and if a variable or a saved file cannot be read.
    #[track_caller]
    pub fn assert(mut self) {
        let context = TestContext::current();
        if !self.named {
            self.plan.name = context.default_name();
        }
        let dir = self.scope.save_to.get_or_insert_with(failures_dir).clone();
        let TestContext { seed, seeds, .. } = context;
        if let Some(seed) = seed {
            self = self.first_seed(seed).seeds(1);
        }
        if let Some(seeds) = seeds {
            self = self.seeds(seeds);
        }
        let mut searched = false;
        let mut report = self.searching(|test| {
            let replayed = match &context.asked {
                Some(path) => test.replay_asked(path),
                None if seed.is_none() => test.replay_saved(&dir),
                None => None,
            };
            searched = replayed.is_none();
            replayed.unwrap_or_else(|| test.run())
        });
        for violation in &mut report.violations {
            violation.replay_command = match &violation.replay {
                Some(path) if !searched => context.replay_command(path),
                _ => context.command(&format!("WRECKON_SEED={}", violation.seed)),
            };
        }
        report.assert();
    }

    #[track_caller]
    fn replay_asked(&self, path: &Path) -> Option<Report> {
        let Some(replay) = load(path).filter(|replay| replay.subject() == self.name()) else {
            say_not_ours(path);
            return None;
        };
        Some(self.replay(&replay))
    }

    /// The first of this test's saved failures that still fails.
    #[track_caller]
    fn replay_saved(&self, dir: &Path) -> Option<Report> {
        for path in saved_files(dir, self.name()) {
            let Some(replay) = load(&path).filter(|it| it.subject() == self.name()) else {
                continue;
            };
            // Under the test's own disk and faults: it may no longer claim those of the file.
            let (plan, scope) = self.settled();
            let mut search_run = SearchRun::new(&plan, &scope);
            if search_run.replay(&replay) {
                say_diverged(&path);
            }
            let report = search_run.report();
            if report.verdict == Verdict::Violation {
                return Some(report);
            }
        }
        None
    }
}
