//! Whether a main file and a WAL belong together.
//!
//! The two files are one database only if the WAL begins where the main file's last checkpoint
//! ended, and still holds all that a later, unfinished checkpoint may have copied. Any other pair
//! would open as a mixture of commits. It comes from a backup that copied the files at different
//! times, or from two copies of a database that have both been written to.

use super::stamp::Stamps;
use crate::error::{Damage, Error, Result};
use crate::format::Lsn;
use crate::log::open::LockedLog;
use crate::log::scan::Boundary;

/// Fails unless the WAL starts where the main file expects it to.
pub(super) fn check_start(stamps: &Stamps, wal: &LockedLog) -> Result<()> {
    let marker = &wal.pair.marker;
    let start = Lsn(marker.start);
    let fits_stamp = stamps.stamp.is_none_or(|stamp| {
        let links_agree = stamp.link.zip(marker.start_link).is_none_or(|(ours, its)| ours == its);
        // The last checkpoint either emptied this WAL, or was interrupted just before it could.
        if stamp.to == start { links_agree } else { stamp.from == start }
    });
    let fits_intent = stamps.intent.is_none_or(|intent| {
        // If the stamp is broken, only the intent says how far the main file has come. The first
        // release leaves no link at the start of a WAL, and writes no intent when it empties one.
        let may_lag = stamps.stamp.is_some() || marker.start_link.is_none();
        intent.from <= start && (may_lag || start <= intent.to)
    });
    if fits_stamp && fits_intent {
        Ok(())
    } else {
        Err(Error::WrongWal { path: wal.space.path.clone() })
    }
}

/// Fails unless a WAL that ends at `end` holds all that an unfinished checkpoint may have copied,
/// and has the same link there.
pub(super) fn check_reach(stamps: &Stamps, wal: &LockedLog, end: Boundary) -> Result<()> {
    let start = Lsn(wal.pair.marker.start);
    let stamp = stamps.stamp.map(|stamp| (stamp.from, stamp.to, stamp.link));
    let intent = stamps.intent.map(|intent| (intent.from, intent.to, Some(intent.link)));
    let unfinished =
        stamp.into_iter().chain(intent).filter(|&(from, to, _)| from == start && to > start);
    let Some((_, Lsn(to), link)) = unfinished.max() else { return Ok(()) };
    match (link, wal.link_at(end, to)?) {
        (Some(link), Some(found)) if link != found => {
            Err(Error::WrongWal { path: wal.space.path.clone() })
        }
        (Some(_), Some(_)) => Ok(()),
        (None, _) if to <= end.lsn => Ok(()),
        _ => Err(wal.source().corrupt(end.lsn.min(to), Damage::Mismatched)),
    }
}
