//! Running a test of a program under `cargo test`.

use std::path::Path;

use super::builder::{Exec, ExecMode};
use super::replay::file::ExecReplay;
use crate::cargo_test::{TestContext, failures_dir, saved_files, say_diverged, say_not_ours};
use crate::report::outcome::{Report, Verdict};

impl Exec {
    /// Runs the test as `cargo test` wants it, with a panic that holds the report unless it passes.
    ///
    /// A failure is saved in `wreckon-failures/` beside `Cargo.toml`, or in the directory given to
    /// [`save_to`](Self::save_to). Later runs try its crash first, on a fresh run of this test's
    /// own commands, so the test passes once the program is fixed.
    ///
    /// | Variable | Effect |
    /// |---|---|
    /// | `WRECKON_SEED` | Runs only this seed after the systematic search or, with `WRECKON_SEEDS`, starts at it |
    /// | `WRECKON_SEEDS` | Runs this many seeds after the systematic search, whatever the budget |
    /// | `WRECKON_REPLAY` | Tries the crash of this replay file alone, in the test that it was saved from |
    ///
    /// # Panics
    ///
    /// Unless the verdict is a pass; and if a variable or a saved file cannot be read.
    #[track_caller]
    pub fn assert(mut self) {
        let context = TestContext::current();
        if self.name.is_none() {
            self.name = Some(context.default_name());
        }
        let dir = self.save_to.get_or_insert_with(failures_dir).clone();
        if !matches!(self.mode, ExecMode::Search) {
            return self.run().assert();
        }
        self.seed = context.seed.unwrap_or(self.seed);
        self.seeds = context.seeds.or(context.seed.map(|_| 1));
        let retried = match &context.asked {
            Some(path) => self.retry(path).or_else(|| {
                say_not_ours(path);
                None
            }),
            None if context.seed.is_none() => self.retry_saved(&dir),
            None => None,
        };
        let mut report = retried.unwrap_or_else(|| self.run());
        for violation in &mut report.violations {
            if let Some(path) = &violation.replay {
                violation.replay_command = context.replay_command(path);
            }
        }
        report.assert();
    }

    /// Tries the crash that is saved at `path`, if that is from this test.
    #[track_caller]
    fn retry(&self, path: &Path) -> Option<Report> {
        if path.is_file() && !ExecReplay::detect(path) {
            return None;
        }
        let replay = match ExecReplay::load(path) {
            Ok(replay) => replay,
            Err(error) => panic!("cannot replay {}: {error}", path.display()),
        };
        let is_ours = replay.history.subject() == self.name();
        is_ours.then(|| Self { mode: ExecMode::Retry(replay), ..self.clone() }.run())
    }

    /// The first of this test's saved failures that still fails.
    #[track_caller]
    fn retry_saved(&self, dir: &Path) -> Option<Report> {
        for path in saved_files(dir, self.name()) {
            match self.retry(&path) {
                Some(report) if report.verdict == Verdict::Violation => return Some(report),
                Some(report)
                    if report.verdict == Verdict::Inconclusive && !report.control_failed =>
                {
                    say_diverged(&path);
                }
                _ => {}
            }
        }
        None
    }
}
