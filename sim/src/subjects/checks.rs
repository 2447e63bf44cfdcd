//! The checks and the marks that the engine's subjects share.

use std::fmt::Debug;
use std::io;

use wreckon::log::{LogStats, Recovery};
use wreckon::vfs::Fs;
use wreckon::{Damage, examine};

use super::settings::Settings;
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

/// Whether `error` tells of a failed write or sync, after which a log must refuse every call.
pub(super) fn stops_a_log(error: &Error) -> bool {
    use wreckon::Error::{Io, Poisoned};
    matches!(error.downcast_ref(), Some(Poisoned { .. } | Io { action: "write" | "sync", .. }))
}

/// The same for a database, which goes on if only a checkpoint lacks room.
pub(super) fn stops_a_database(error: &Error) -> bool {
    let lacks_room = matches!(
        error.downcast_ref(),
        Some(wreckon::Error::Io { action: "write", path, source, .. })
            if source.kind() == io::ErrorKind::StorageFull
                && !path.to_string_lossy().ends_with("-wal")
    );
    stops_a_log(error) && !lacks_room
}

/// Checks that each of these calls, on a store that has stopped, was refused for that reason.
pub(super) fn expect_stopped(
    calls: impl IntoIterator<Item = (&'static str, wreckon::Result<()>)>,
) -> Result {
    reached("stopped store");
    calls.into_iter().try_for_each(|(call, result)| match result {
        Err(wreckon::Error::Poisoned { .. }) => Ok(()),
        _ => {
            Err(WrongData::new(format!("the store has stopped, but {call} gave {result:?}")).into())
        }
    })
}

/// Opens a store with `open`, which gives its contents too. If the settings say so, `verify` and
/// the read-only opener `peek` look first, and must agree with it.
pub(super) fn open_and_compare<S, M: PartialEq + Debug>(
    settings: &Settings,
    fs: &Fs,
    path: &str,
    peek: impl FnOnce() -> Result<M>,
    open: impl FnOnce() -> Result<(S, M)>,
) -> Result<(S, M)> {
    if !settings.peeks || !passes_verify(fs, path)? {
        return open();
    }
    reached("read-only open");
    let blame_verify = |error: Error| {
        if !reports_damage(&error) {
            return error;
        }
        WrongData::new(format!("verify passed what does not open: {error}")).into()
    };
    let seen = peek().map_err(blame_verify)?;
    let (store, contents) = open().map_err(blame_verify)?;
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
