//! Does most of a checkpoint's work ahead of time, a little in each transaction.
//!
//! Nearly all of a checkpoint's time goes into writing scattered pages. So when the WAL is close to
//! its threshold, each transaction first copies a few of them. A *pass* goes through the pages that
//! were last changed before it began, and the next pass through those changed meanwhile. Passes get
//! shorter, and the checkpoint itself finds only a few pages left.
//!
//! A pass takes only commits that every snapshot has seen. All readers find those pages in the WAL,
//! so none notices the main file change.

use super::Pager;
use super::index::Index;
use crate::error::Result;
use crate::format::{Lsn, PageNo};

/// Steps are taken in this last fraction of the way to the threshold. Starting earlier would copy
/// more pages that are going to change again.
const LAST_PART: u64 = 8;
/// How many pages a step copies for each page that was committed since the step before. At twice
/// `LAST_PART`, the first pass is over when half of that last part has been used.
const PAGES_PER_FRAME: u64 = 2 * LAST_PART;
/// A pass costs two syncs, so none starts for less than this fraction of the threshold. With a
/// threshold of fewer pages than this, a checkpoint is quick enough as it is.
const SMALLEST_PASS: u64 = 32;

#[derive(Debug, Default)]
pub(super) struct Steps {
    /// The main file has been given every current frame before this LSN.
    pub(super) copied: Lsn,
    pass: Option<Pass>,
    /// How many frames the WAL held at the last step, and when the last pass began.
    frames_at_step: u64,
    frames_at_pass: u64,
}

#[derive(Clone, Copy, Debug)]
struct Pass {
    /// It copies the frames from `copied` up to this LSN.
    horizon: Lsn,
    next: PageNo,
}

impl Pager {
    /// Takes a step if one is due. The WAL counts as `size` bytes, and holds so many `frames`.
    pub(super) fn step(&mut self, size: u64, frames: u64) -> Result<()> {
        let threshold = self.shared.options.checkpoint_after;
        let smallest_pass = threshold / self.shared.main.identity.unit / SMALLEST_PASS;
        let steps = &mut self.schedule.steps;
        let new_frames = frames - std::mem::replace(&mut steps.frames_at_step, frames);
        let has_work = steps.pass.is_some() || frames - steps.frames_at_pass >= smallest_pass;
        if smallest_pass == 0 || size < threshold - threshold / LAST_PART || !has_work {
            return Ok(());
        }
        let budget = usize::try_from(new_frames.max(1) * PAGES_PER_FRAME).unwrap_or(usize::MAX);
        self.or_give_space_back(|pager| pager.advance_pass(budget, frames))
    }

    fn advance_pass(&mut self, budget: usize, frames: u64) -> Result<()> {
        let copied = self.schedule.steps.copied;
        let pass = if let Some(pass) = self.schedule.steps.pass {
            pass
        } else {
            let oldest = self.shared.lock().snapshots.keys().next().copied();
            let horizon = oldest.unwrap_or(self.latest).horizon;
            if horizon <= copied.max(self.shared.wal.start()) {
                return Ok(());
            }
            self.declare_intent()?;
            self.schedule.steps.frames_at_pass = frames;
            Pass { horizon, next: PageNo(0) }
        };
        let next_in_pass = |index: &Index, from: PageNo| {
            let mut logged = index.logged_from(from.max(pass.next));
            logged.find(|(_, frame)| (copied..pass.horizon).contains(frame)).map(|(page, _)| page)
        };
        let stopped_at = self.copy_pages(budget, next_in_pass)?;
        let steps = &mut self.schedule.steps;
        steps.pass = stopped_at.map(|next| Pass { next, ..pass });
        if steps.pass.is_none() {
            steps.copied = pass.horizon;
        }
        Ok(())
    }
}
