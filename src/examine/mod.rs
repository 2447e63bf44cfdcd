//! For operators: describe, verify, salvage and back up a log or a database without changing it.
//!
//! Each function takes the shared lock. All but [`backup`] go on past damage where opening would
//! stop, even past a lost header or a block that cannot be read.
//!
//! ```
//! use wreckon::vfs::Fs;
//! use wreckon::{Log, LogOptions, examine};
//!
//! # let dir = tempfile::tempdir()?;
//! # let path = dir.path().join("events");
//! Log::open(&Fs::os(), &path, LogOptions::new())?.append_and_commit(b"one")?;
//! let report = examine::verify(&Fs::os(), &path)?;
//! assert!(report.damage.is_empty());
//! # Ok::<(), std::io::Error>(())
//! ```

mod identify;
mod report;
mod walk;

use std::path::Path;

use identify::{Identified, identify};
pub use report::{Finding, Keep, LogSummary, PageSummary, Report, Salvage};
use walk::{Task, examine_pages, examine_records};

use crate::dir::Entry;
use crate::error::{Damage, Error, Result};
use crate::format::Kind;
use crate::handle::BadBlocks;
use crate::identity::Identity;
use crate::log::LogOptions;
use crate::log::open::LockedLog;
use crate::log::survey::ExaminedLog;
use crate::pager::main_file::MainFile;
use crate::pager::open::{Names, WAL_SUFFIX};
use crate::pager::survey::Survey;
use crate::pager::{Pager, PagerOptions};
use crate::vfs::Fs;

/// Describes what is at `path`. It verifies every record of a log or a WAL, but reads no page of a
/// main file.
///
/// # Errors
///
/// As [`Pager::open`] and [`Log::open`](crate::log::Log::open), but [`Error::Corrupt`] only if the
/// header is damaged and too little else is left to work out what it said.
pub fn inspect(fs: &Fs, path: impl AsRef<Path>) -> Result<Report> {
    Ok(examine(fs, path.as_ref(), Task::Inspect)?.source)
}

/// [`inspect`], and verifies every page too.
///
/// # Errors
///
/// As [`inspect`].
pub fn verify(fs: &Fs, path: impl AsRef<Path>) -> Result<Report> {
    Ok(examine(fs, path.as_ref(), Task::Verify)?.source)
}

/// Copies what checksums prove intact to a new log or database at `out`.
///
/// Records get new LSNs and pages keep their numbers. If a WAL is damaged or missing and a
/// checkpoint was under way, pages of the copy may come from different commits.
///
/// # Errors
///
/// As [`inspect`], and [`Error::Io`] if `out` exists or cannot be written. What has been written to
/// `out` by then is not a complete salvage.
pub fn salvage(
    fs: &Fs,
    path: impl AsRef<Path>,
    out: impl AsRef<Path>,
    keep: Keep,
) -> Result<Salvage> {
    examine(fs, path.as_ref(), Task::Salvage(out.as_ref(), keep))
}

/// Copies the log, batch log or database at `path`, which no writer has open, to `out`, and says
/// which it was. It verifies all that it copies, and records keep their LSNs. After a crash the copy
/// is complete or absent, and when this returns it is durable.
///
/// # Errors
///
/// As [`Log::backup`](crate::log::Log::backup) and [`Pager::backup`], and as opening read-only
/// does. In particular, a damaged store is refused.
pub fn backup(fs: &Fs, path: impl AsRef<Path>, out: impl AsRef<Path>) -> Result<Kind> {
    let path = path.as_ref();
    let names = Names::resolve(fs, path)?;
    let Identified { identity: Identity { kind, .. }, flaw, .. } = identify(&names, path)?;
    flaw.map_or(Ok(()), Err)?;
    if matches!(kind, Kind::Log | Kind::Batch) {
        let log = LockedLog::open(&names.main, LogOptions::EXAMINE.lazy(true), kind)?;
        log.scan_unless_lazy()?.recover()?.backup(fs, out)?;
    } else {
        Pager::open(fs, path, PagerOptions::new().read_only(true))?.backup(fs, out)?;
    }
    Ok(kind)
}

fn examine(fs: &Fs, path: &Path, task: Task<'_>) -> Result<Salvage> {
    let (mut names, bad_blocks) = (Names::resolve(fs, path)?, BadBlocks::default());
    for entry in [&mut names.main, &mut names.wal] {
        entry.dir.bad_blocks = Some(bad_blocks.clone());
    }
    let Identified { head, identity, flaw } = identify(&names, path)?;
    let Identity { kind, id, .. } = identity;
    let source = Report { kind, id, log: None, pages: None, damage: Vec::new(), damage_count: 0 };
    let mut outcome = Salvage { source, copied: 0, left: 0, zeroed: 0 };
    flaw.map_or(Ok(()), |flaw| outcome.source.note(flaw))?;

    if let Task::Salvage(out, _) = task {
        if kind == Kind::Wal {
            identity.expect(Kind::Database, &head.file)?;
        }
        let out = Entry::resolve(fs, out)?;
        out.expect_vacant("salvage into it")?;
        out.with_suffix(WAL_SUFFIX).expect_vacant("salvage into it")?;
    }
    let note = &mut |error| outcome.source.note(error);
    if kind == Kind::Database {
        let survey = Survey::new(&names, MainFile::new(head.file, identity), note)?;
        examine_pages(fs, &survey, task, &mut outcome)?;
    } else {
        let log = ExaminedLog::open(head, identity, note)?;
        examine_records(fs, &log, task, &mut outcome)?;
    }
    for (path, offset) in bad_blocks.lock().iter() {
        outcome.source.note(Error::corrupt(path, *offset, Damage::Unreadable))?;
    }
    Ok(outcome)
}
