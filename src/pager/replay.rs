//! Rebuilds the index from the records of a WAL.

use std::collections::BTreeMap;

use super::frame::Frame;
use super::index::{Index, Version};
use crate::format::{Lsn, PageNo};
use crate::log::Record;

#[derive(Debug, Default)]
pub(crate) struct Replay {
    /// There is none until a commit is found.
    pub(crate) index: Option<Index>,
    pub(crate) commits: u64,
    pub(crate) pages_seen: u64,
    pub(crate) pages_committed: u64,
    /// The pages that have been logged since the last commit.
    pending: BTreeMap<PageNo, Lsn>,
}

impl Replay {
    /// Takes in the next record, or gives `None` if it makes no sense.
    pub(crate) fn feed(&mut self, record: Record<'_>, capacity: usize) -> Option<()> {
        match Frame::decode(record.data, capacity)? {
            Frame::Page(page, _) => {
                self.pending.insert(page, record.lsn);
                self.pages_seen += 1;
            }
            Frame::Shrink(count) => drop(self.pending.split_off(&PageNo(count))),
            Frame::Commit(commit) => {
                let mut frames = std::mem::take(&mut self.pending);
                frames.retain(|_, lsn| *lsn >= commit.first);
                // An unfinished checkpoint may have changed the stamp's page count, so it is not
                // used. All that matters is that the pages below the first floor existed.
                let before = Version { horizon: Lsn(0), count: commit.floor };
                let latest = self.index.as_ref().map_or(before, |index| index.latest);
                let fits = (latest.horizon..=record.lsn).contains(&commit.first)
                    && commit.floor <= latest.count
                    && frames.last_key_value().is_none_or(|(page, _)| page.0 < commit.count);
                if !fits {
                    return None;
                }
                self.commits += 1;
                self.pages_committed += frames.len() as u64;
                let index = self.index.get_or_insert_with(|| Index::new(before));
                index.commit(record.lsn, commit, frames);
            }
        }
        Some(())
    }
}
