//! What a database says about itself.

use crate::log::{LogStats, Recovery};

/// What opening a database found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PagerRecovery {
    /// What was found in the WAL, a torn tail included.
    pub wal: Recovery,
    /// Commits replayed from the WAL.
    pub commits: u64,
    /// Pages in those commits.
    pub pages: u64,
    /// Pages in the WAL that no commit took: rolled back, superseded or unfinished.
    pub pages_discarded: u64,
}

/// What a database has done since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PagerStats {
    /// Commits that were logged. One that changes nothing is not.
    pub commits: u64,
    /// Pages that they changed.
    pub pages_committed: u64,
    /// Syncs, the WAL's included.
    pub syncs: u64,
    /// Bytes of pages and records written, the WAL's included.
    pub bytes_written: u64,
    /// Times that a transaction moved its staged pages to the WAL to make room.
    pub spills: u64,
    /// Checkpoints done.
    pub checkpoints: u64,
    /// Checkpoints that snapshots put off.
    pub checkpoints_deferred: u64,
    /// Pages that checkpoints wrote to the main file.
    pub pages_checkpointed: u64,
    /// Snapshots taken.
    pub snapshots: u64,
    /// Old pages that checkpoints kept for snapshots.
    pub pages_pinned: u64,
    /// Always 0, since old pages are kept only in memory.
    pub pages_pinned_on_disk: u64,
    /// Reads served from memory.
    pub cache_hits: u64,
    /// Reads served from a file.
    pub cache_misses: u64,
    /// The WAL's own counters.
    pub wal: LogStats,
}
