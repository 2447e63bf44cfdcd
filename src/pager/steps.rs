//! Does most of a checkpoint's work ahead of time, a little in each transaction.
//!
//! Nearly all of a checkpoint's time goes into writing scattered pages. So when the WAL is close to
//! its threshold, each transaction first copies a few of them, in order, and the checkpoint itself
//! finds only those that have changed since the first step.
//!
//! Steps take only commits that every snapshot has seen. All readers find those pages in the WAL,
//! so none notices the main file change.

use super::Pager;
use crate::error::Result;
use crate::format::{Lsn, PageNo};

/// Steps are taken in this last fraction of the way to the threshold. Starting earlier would copy
/// more pages that are going to change again.
const LAST_PART: u64 = 8;
/// How many pages a step copies for each page that was committed since the step before. At twice
/// `LAST_PART`, all are copied when half of that last part has been used.
const PAGES_PER_FRAME: u64 = 2 * LAST_PART;
/// With a threshold of fewer pages than this, a checkpoint is quick enough as it is.
const THRESHOLD_MIN: u64 = 32;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Steps {
    /// Once they have begun, they copy the frames before this LSN.
    horizon: Option<Lsn>,
    /// The page that they have come to.
    next: PageNo,
    /// How many frames the WAL held when the last transaction began.
    frames: u64,
}

impl Steps {
    pub(super) fn have_copied(&self, page: PageNo, frame: Lsn) -> bool {
        page < self.next && Some(frame) < self.horizon
    }
}

impl Pager {
    /// Takes a step if one is due. The WAL counts as `size` bytes, and holds so many `frames`.
    pub(super) fn step(&mut self, size: u64, frames: u64) -> Result<()> {
        let threshold = self.shared.options.checkpoint_after;
        let new_frames = frames - std::mem::replace(&mut self.schedule.steps.frames, frames);
        let is_worthwhile = threshold / self.shared.main.identity.unit >= THRESHOLD_MIN;
        if !is_worthwhile || size < threshold - threshold / LAST_PART {
            return Ok(());
        }
        if self.schedule.steps.horizon.is_none() {
            let oldest = self.shared.lock().snapshots.keys().next().copied();
            let horizon = oldest.unwrap_or(self.latest).horizon;
            if horizon <= self.shared.wal.start() {
                return Ok(());
            }
            self.declare_intent()?;
            self.schedule.steps.horizon = Some(horizon);
        }
        let Steps { horizon, next, .. } = self.schedule.steps;
        let stopped_at = self.copy_pages(new_frames.max(1) * PAGES_PER_FRAME, |index, from| {
            let mut logged = index.logged_from(from.max(next));
            logged.find(|(_, frame)| Some(*frame) < horizon).map(|(page, _)| page)
        })?;
        self.schedule.steps.next = stopped_at.unwrap_or(PageNo(u32::MAX));
        Ok(())
    }
}
