//! What examining a store tells.

use std::path::PathBuf;

use crate::error::{Damage, Error, Result};
use crate::format::Kind;
use crate::log::Recovery;
use crate::log::open::LockedLog;

/// How many places a [`Report`] lists.
const FINDINGS_MAX: usize = 1000;

/// What a log or a database holds, and what is wrong with it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// What it is.
    pub kind: Kind,
    /// The random number that it was given when it was made. If damage has taken that, it is
    /// another number under which the same checksums hold.
    pub id: u64,
    /// The log, or the database's WAL if that can be read at all.
    pub log: Option<LogSummary>,
    /// The pages of a database.
    pub pages: Option<PageSummary>,
    /// The first 1,000 damaged places. A torn tail is not damage.
    pub damage: Vec<Finding>,
    /// How many damaged places there are in all.
    pub damage_count: u64,
}

/// The state of a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LogSummary {
    /// The size of a segment, or `None` for one file.
    pub segment_size: Option<u64>,
    /// Whether both copies of the head marker are valid. One is enough, a crash may spoil the
    /// other, and the next writer replaces both.
    pub both_markers_valid: bool,
    /// What opening would find, if it passed over damage.
    pub recovery: Recovery,
}

/// The state of a database, as of the last commit before any damage to its WAL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PageSummary {
    /// The bytes that a page takes in the main file.
    pub page_size: usize,
    /// How many pages there are.
    pub page_count: u32,
    /// Commits that are in the WAL and not yet checkpointed.
    pub commits_in_wal: u64,
}

/// A damaged place.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// The file.
    pub path: PathBuf,
    /// Where the damaged header, record or page starts.
    pub offset: u64,
    /// What is wrong.
    pub damage: Damage,
}

/// Which intact records of a damaged log to salvage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Keep {
    /// Those before the first damage: a state that the log once had.
    #[default]
    Prefix,
    /// All of them, with the gaps closed up. A database is still taken only as far as the prefix of
    /// its WAL, since each commit builds on the last.
    Everything,
}

/// What [`salvage`](super::salvage) did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Salvage {
    /// The state of the original.
    pub source: Report,
    /// Records or pages copied.
    pub copied: u64,
    /// Intact records, or a database's commits, left behind because they come after damage.
    pub left: u64,
    /// Damaged pages, which hold zeros in the copy.
    pub zeroed: u64,
}

impl Report {
    /// Lists `error` if it is damage, and passes it on if not.
    pub(super) fn note(&mut self, error: Error) -> Result<()> {
        let Error::Corrupt { path, offset, damage } = error else { return Err(error) };
        self.damage_count += 1;
        if self.damage.len() < FINDINGS_MAX {
            self.damage.push(Finding { path, offset, damage });
        }
        Ok(())
    }
}

impl LogSummary {
    pub(super) fn new(log: &LockedLog, recovery: Recovery) -> Self {
        let (segment_size, both_markers_valid) = (log.space.segment_size(), log.pair.both_valid);
        Self { segment_size, both_markers_valid, recovery }
    }
}
