//! The checks and the marks that the engine's subjects share.

use std::fmt::Debug;
use std::io;

use wreckon::log::{LogStats, Recovery};
use wreckon::vfs::Fs;
use wreckon::{Damage, examine};

use super::settings::Settings;
use crate::disk::control::disk::Disk;
use crate::oracle::reached::reached;
use crate::oracle::subject::{Error, Result, WrongData, is_corruption};

/// Fails, with an error that no fault excuses, unless `found` is `expected`.
pub(super) fn expect_eq<T: PartialEq + Debug + ?Sized>(
    what: &str,
    found: &T,
    expected: &T,
) -> Result {
    if found == expected {
        return Ok(());
    }
    Err(WrongData::new(format!("{what} is {found:?}, not {expected:?}")).into())
}

/// Checks that a call was refused as `is_right` wants. A failure of the disk is passed on.
pub(super) fn expect_refusal<T>(
    what: &str,
    result: wreckon::Result<T>,
    is_right: impl Fn(&wreckon::Error) -> bool,
) -> Result {
    use wreckon::Error::{Corrupt, Io, Poisoned};
    match result {
        Err(error) if is_right(&error) => Ok(()),
        Err(error @ (Io { .. } | Corrupt { .. } | Poisoned { .. })) => Err(error.into()),
        Err(error) => Err(WrongData::new(format!("{what} gave the wrong error: {error}")).into()),
        Ok(_) => Err(WrongData::new(format!("{what} was not refused")).into()),
    }
}

/// Whether `error` tells of damage. A file that has lost even its header is refused as foreign.
pub(super) fn reports_damage(error: &Error) -> bool {
    is_corruption(error) || matches!(error.downcast_ref(), Some(wreckon::Error::Foreign { .. }))
}

/// Has `backup` copy a store to a disk of its own, cuts that disk's power, and gives what `read`
/// then finds in the copy.
pub(super) fn read_backup<T>(
    backup: impl FnOnce(&Fs) -> wreckon::Result<()>,
    read: impl FnOnce(&Fs) -> Result<T>,
) -> Result<T> {
    let disk = Disk::new();
    backup(&disk.fs())?;
    disk.lose_unsynced();
    reached("backup");
    read(&disk.fs()).map_err(|error| WrongData::new(format!("the backup is bad: {error}")).into())
}

/// Opens a store with `open`, which takes whether to be read-only and gives the contents too. If
/// the settings say so, `verify` and a read-only opener look first, and must agree with it.
pub(super) fn open_and_compare<S, M: PartialEq + Debug>(
    settings: &Settings,
    fs: &Fs,
    path: &str,
    open: impl Fn(bool) -> Result<(S, M)>,
) -> Result<(S, M)> {
    if !settings.peeks || !passes_verify(fs, path)? {
        return open(false);
    }
    reached("read-only open");
    let open = |read_only| match open(read_only) {
        Err(error) if reports_damage(&error) => {
            Err(WrongData::new(format!("verify passed what does not open: {error}")).into())
        }
        result => result,
    };
    let seen = open(true)?.1;
    let (store, contents) = open(false)?;
    expect_eq("what a read-only opener saw", &seen, &contents)?;
    Ok((store, contents))
}

/// Whether there is a store to verify. Any damage that `verify` finds is an error.
fn passes_verify(fs: &Fs, path: &str) -> Result<bool> {
    use wreckon::Error::{IsDirectory, NotFound};
    let damage = match examine::verify(fs, path) {
        Err(NotFound { .. } | IsDirectory { .. }) => return Ok(false),
        report => report?.damage,
    };
    if damage.is_empty() {
        return Ok(true);
    }
    let unreadable = damage.iter().any(|finding| finding.damage == Damage::Unreadable);
    let kind = if unreadable { io::ErrorKind::Other } else { io::ErrorKind::InvalidData };
    Err(io::Error::new(kind, format!("verify found {damage:?}")).into())
}

type Counter<T> = fn(&T) -> u64;

/// Sets each mark whose counter has gone up.
pub(super) fn mark_growth<T>(before: &T, after: &T, counters: &[(&'static str, Counter<T>)]) {
    for (mark, counter) in counters {
        if counter(after) > counter(before) {
            reached(mark);
        }
    }
}

pub(super) fn mark_log(before: &LogStats, after: &LogStats) {
    mark_growth(
        before,
        after,
        &[
            ("rollover", |stats| stats.rollovers),
            ("reuse", |stats| stats.reuses),
            ("segment removal", |stats| stats.segments_removed),
            ("prefix drop", |stats| stats.prefix_drops),
            ("suffix cut", |stats| stats.suffix_cuts),
            ("zeroing ahead", |stats| stats.bytes_zeroed),
            ("patch", |stats| stats.patches),
        ],
    );
}

/// Checks that what a recovery says of itself can be true, and sets its marks.
pub(super) fn check_recovery(recovery: Recovery, stats: &LogStats) -> Result {
    let Recovery { closed_cleanly, bytes_cut, bytes_unvouched, start, end, .. } = recovery;
    let is_clean = bytes_cut == 0 && bytes_unvouched == 0;
    if start.0 + bytes_unvouched > end.0 || (closed_cleanly && !is_clean) {
        return Err(WrongData::new(format!("{recovery:?} cannot be true")).into());
    }
    mark_log(&LogStats::default(), stats);
    for (mark, happened) in [
        ("torn tail", recovery.cut_tail()),
        ("tail rewrite", recovery.bytes_unvouched > 0),
        ("clean reopen", recovery.closed_cleanly && !recovery.created),
    ] {
        if happened {
            reached(mark);
        }
    }
    Ok(())
}
