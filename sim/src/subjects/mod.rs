//! Wreckon's own log, pager and batch log as subjects, and adapters for other engines.
//!
//! Each seed draws a subject's layout, sizes, thresholds and sync level.
//!
//! ```
//! use wreckon_sim::{CrashTest, Profile, subjects};
//!
//! CrashTest::subject(subjects::pager()).profile(Profile::Xfs).seeds(50).assert();
//! ```

mod batch;
mod checks;
mod copies;
mod foreign_dir;
mod log;
mod pager;
mod payload;
mod place;
mod prelude;
mod settings;

#[cfg(feature = "redb")]
pub use crate::adapters::redb;
#[cfg(feature = "sqlite")]
pub use crate::adapters::sqlite;

use wreckon::SyncLevel;

use crate::crash_test::CrashTest;
use crate::oracle::subject::Subject;
use batch::BatchSubject;
use log::LogSubject;
use pager::PagerSubject;

/// [`wreckon::Pager`] as a subject, to wrap in one of your own.
#[must_use]
pub fn pager() -> impl Subject<Model: Send> {
    PagerSubject::at(None)
}

/// The tests of the engine's three parts, named `pager`, `log` and `batch`.
#[must_use]
pub fn all() -> Vec<CrashTest> {
    tests(None)
}

/// As [`all`], at one sync level only.
#[must_use]
pub fn all_at(level: SyncLevel) -> Vec<CrashTest> {
    tests(Some(level))
}

fn tests(level: Option<SyncLevel>) -> Vec<CrashTest> {
    vec![
        CrashTest::subject(PagerSubject::at(level)).named("pager"),
        CrashTest::subject(LogSubject::at(level)).named("log"),
        CrashTest::subject(BatchSubject::at(level)).named("batch"),
    ]
}
