//! Running under `cargo test`: the environment's knobs, saved failures, and the command to replay.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::env;
use std::panic::Location;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::choice::seed::Seed;
use crate::crash_test::CrashTest;
use crate::report::outcome::{Report, Verdict};
use crate::report::text::{file_name, shell_word};
use crate::search::replay::Replay;
use crate::search::run::SearchRun;

/// Where failures are kept, in the package being tested.
pub(crate) const FAILURES: &str = "wreckon-failures";

#[track_caller]
fn env_setting<T: FromStr>(name: &str) -> Option<T> {
    let text = env::var_os(name)?.to_string_lossy().trim().replace('_', "");
    let value = text.parse().ok();
    assert!(
        value.is_some() || text.is_empty(),
        "{name}={text:?} is not valid: write a whole number, such as 100_000"
    );
    value
}

#[track_caller]
fn load(path: &Path) -> Replay {
    match Replay::load(path) {
        Ok(replay) => replay,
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
    /// | `WRECKON_SEEDS` | Runs this many seeds |
    /// | `WRECKON_REPLAY` | Runs this replay file alone, in the test that it was saved from |
    ///
    /// # Panics
    ///
    /// Unless the verdict is a pass; and if a variable or a saved file cannot be read.
    #[track_caller]
    pub fn assert(mut self) {
        let thread = std::thread::current();
        let function = thread.name().filter(|&name| name != "main");
        if !self.named {
            let caller = Location::caller();
            self.plan.name = function.map_or_else(|| caller.file().to_owned(), numbered);
        }
        let package = env::var_os("CARGO_MANIFEST_DIR").map(PathBuf::from).unwrap_or_default();
        let dir = self.scope.save_to.get_or_insert(package.join(FAILURES)).clone();
        let (seed, seeds) =
            (env_setting::<Seed>("WRECKON_SEED"), env_setting::<u64>("WRECKON_SEEDS"));
        if let Some(seed) = seed {
            self = self.first_seed(seed).seeds(1);
        }
        if let Some(seeds) = seeds {
            self = self.seeds(seeds);
        }
        let asked = env::var_os("WRECKON_REPLAY").filter(|path| !path.is_empty());
        let mut searched = false;
        let mut report = self.searching(|test| {
            let replayed = match asked {
                Some(path) => test.replay_asked(&locate(Path::new(&path))),
                None if seed.is_none() => test.replay_saved(&dir),
                None => None,
            };
            searched = replayed.is_none();
            replayed.unwrap_or_else(|| test.run())
        });
        for violation in &mut report.violations {
            let env_setting = match &violation.replay {
                Some(path) if !searched => {
                    format!("WRECKON_REPLAY={}", shell_word(&path.to_string_lossy()))
                }
                _ => format!("WRECKON_SEED={}", violation.seed),
            };
            let filter = function.map(|name| format!(" {}", shell_word(name))).unwrap_or_default();
            violation.replay_command = format!("{env_setting} cargo test{filter}");
        }
        report.assert();
    }

    #[track_caller]
    fn replay_asked(&self, path: &Path) -> Option<Report> {
        let replay = load(path);
        if replay.subject() != self.name() {
            eprintln!(
                "wreckon: {} is from `{}`, so this test searches as usual",
                path.display(),
                replay.subject()
            );
            return None;
        }
        Some(self.replay(&replay))
    }

    /// The first of this test's saved failures that still fails.
    #[track_caller]
    fn replay_saved(&self, dir: &Path) -> Option<Report> {
        let prefix = file_name(self.name()) + "-";
        let mut paths: Vec<_> =
            std::fs::read_dir(dir).ok()?.flatten().map(|it| it.path()).collect();
        paths.retain(|path| {
            let ours = path.file_name().is_some_and(|it| it.to_string_lossy().starts_with(&prefix));
            ours && path.extension().is_some_and(|extension| extension == "replay")
        });
        paths.sort();
        for path in paths {
            let replay = load(&path);
            if replay.subject() != self.name() {
                continue;
            }
            // Under the test's own disk and faults: it may no longer claim those of the file.
            let (plan, scope) = self.settled();
            let mut search_run = SearchRun::new(&plan, &scope);
            if search_run.replay(&replay) {
                eprintln!(
                    "wreckon: {} has diverged: the code makes other calls now",
                    path.display()
                );
            }
            let report = search_run.report();
            if report.verdict == Verdict::Violation {
                return Some(report);
            }
        }
        None
    }
}
