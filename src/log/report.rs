//! What a log says about itself.

use crate::format::Lsn;

/// What opening a log found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recovery {
    /// There was no log, and one was made.
    pub created: bool,
    /// The last writer closed the log.
    pub closed_cleanly: bool,
    /// How many records were verified and kept. A [lazy](super::LogOptions::lazy) opener counts
    /// only those that it read.
    pub records: u64,
    /// Where the log starts.
    pub start: Lsn,
    /// Where the last intact record ends.
    pub end: Lsn,
    /// How many of the bytes kept were not known to be durable. A writer makes them so.
    pub bytes_unvouched: u64,
    /// How many bytes of an unfinished write lay past `end`, and were dropped. Every later
    /// recovery reports them again, until the log is written to or [closed](super::Log::close).
    pub bytes_cut: u64,
}

impl Recovery {
    /// Whether a torn tail was cut. Below [`SyncLevel::Extra`](super::SyncLevel::Extra), damage to
    /// the last commit group before a crash looks the same, unless a [sync](super::Log::sync)
    /// followed it.
    #[must_use]
    pub fn cut_tail(&self) -> bool {
        self.bytes_cut > 0
    }
}

/// What a log has done since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LogStats {
    /// Records appended.
    pub records: u64,
    /// Commits that succeeded.
    pub commits: u64,
    /// Syncs of files and directories.
    pub syncs: u64,
    /// Bytes of records written, with their headers and padding.
    pub bytes_written: u64,
    /// Bytes of zeros written ahead of the records.
    pub bytes_zeroed: u64,
    /// Moves from one segment to another.
    pub rollovers: u64,
    /// Segments renamed for reuse, or times that a one-file log began again at its top.
    pub reuses: u64,
    /// Segments removed.
    pub segments_removed: u64,
    /// Times that a prefix was dropped.
    pub prefix_drops: u64,
    /// Times that a suffix was cut.
    pub suffix_cuts: u64,
    /// Times that a padded log rewrote sectors by way of a copy, after a recovery or a cut.
    pub patches: u64,
}
