//! Copies the WAL into the main file, and empties it.
//!
//! 1. Snapshots get their own copies of the pages that are about to be overwritten.
//! 2. The WAL is synced, and an intent in the main file records how far it reaches.
//! 3. The pages are written and synced.
//! 4. The stamp is written and synced.
//! 5. The WAL is emptied.
//!
//! Until the last step the WAL holds every page that is being written, so a crash or a full disk
//! at any point loses nothing.

use super::Pager;
use super::index::{Index, Version};
use super::main_file::PageWriter;
use super::shared::Purpose;
use super::stamp::{Intent, Stamp};
use super::steps::Steps;
use crate::error::{Error, Result};
use crate::format::{Lsn, PageNo};

/// What came of asking for a checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Checkpoint {
    /// The main file holds every commit, and the WAL is empty.
    Done,
    /// Snapshots need more old pages than may be kept in memory for them. Nothing was done.
    Deferred,
}

/// What the pager remembers between one attempt at a checkpoint and the next.
#[derive(Debug, Default)]
pub(super) struct Schedule {
    /// The oldest snapshot when the last checkpoint was deferred.
    pub(super) deferred_by: Option<Version>,
    /// After the disk was full, no checkpoint starts by itself until the WAL reaches this LSN.
    pub(super) paused_until: Lsn,
    /// How many pages the main file is known to have space for.
    pub(super) reserved: u32,
    pub(super) steps: Steps,
}

impl Pager {
    /// Copies every commit into the main file, syncs it and empties the WAL.
    ///
    /// # Errors
    ///
    /// As [`read`](Self::read) and [`sync`](Self::sync). No commit is lost. If the main file has no
    /// room to grow, the database does not stop: it can still be read, and be shrunk to make room.
    pub fn checkpoint(&mut self) -> Result<Checkpoint> {
        self.writable()?;
        let from = self.shared.wal.start();
        if self.latest.horizon <= from {
            // Any frames that are there were abandoned, and the main file need not know of them.
            return self.shared.wal.truncate_from(from).map(|()| Checkpoint::Done);
        }
        if !self.pin_for_snapshots()? {
            self.shared.lock().stats.checkpoints_deferred += 1;
            return Ok(Checkpoint::Deferred);
        }
        let to = match self.or_give_space_back(Self::update_main_file) {
            Err(error) if error.is_out_of_space() && self.shared.wal.check().is_ok() => {
                // The WAL may be sitting on the very space that the main file needs.
                self.shared.wal.release_spare()?;
                self.or_give_space_back(Self::update_main_file)?
            }
            result => result?,
        };

        let mut state = self.shared.lock();
        let old = std::mem::replace(&mut state.index, Index::new(self.latest));
        state.moves += 1;
        state.stats.checkpoints += 1;
        drop(state);
        drop(old);
        self.schedule = Schedule { reserved: self.latest.count, ..Schedule::default() };
        self.shared.wal.truncate_before(to)?;
        Ok(Checkpoint::Done)
    }

    /// Does the share of checkpointing that falls to the transaction that is about to begin.
    pub(super) fn checkpoint_if_due(&mut self) -> Result<()> {
        let (start, end) = (self.shared.wal.start(), self.shared.wal.end());
        let threshold = self.shared.options.checkpoint_after;
        let state = self.shared.lock();
        let frames = state.index.frame_count();
        // While that snapshot lives, a checkpoint is sure to be deferred again.
        let is_blocked =
            self.schedule.deferred_by.is_some_and(|it| state.snapshots.contains_key(&it));
        drop(state);
        if is_blocked || end < self.schedule.paused_until {
            return Ok(());
        }
        // A page that is mostly zeros takes little of the WAL, but as long to copy as any other.
        let size = (frames * self.shared.main.identity.unit).max(end.0 - start.0);
        let result = if size >= threshold {
            self.checkpoint().map(drop)
        } else {
            self.or_give_space_back(|pager| pager.step(size, frames))
        };
        match result {
            // The transaction may be the one that makes room, so it must be allowed to begin.
            Err(error) if error.is_out_of_space() && self.shared.wal.check().is_ok() => {
                self.schedule.paused_until = Lsn(end.0.saturating_add(threshold / 4));
                Ok(())
            }
            result => result,
        }
    }

    /// Reserves space in the main file for new pages, up to half as much as the WAL holds.
    ///
    /// Otherwise the WAL could take the whole disk. Only a checkpoint empties the WAL, and even after
    /// most pages were dropped there would be no room to copy the rest.
    pub(super) fn reserve_space(&mut self, main_count: u32) {
        let (main, wal) = (&self.shared.main, &self.shared.wal);
        let reserved = &mut self.schedule.reserved;
        if self.latest.count <= *reserved {
            return;
        }
        let extra = (wal.end().0 - wal.start().0).div_ceil(2 * main.identity.unit);
        let extra = u32::try_from(extra).unwrap_or(u32::MAX);
        let wanted = self.latest.count.min(main_count.saturating_add(extra));
        let mut pages = wanted.saturating_sub(*reserved);
        while pages > 0 {
            let start = main.layout.offset(PageNo(*reserved));
            match main.file.allocate(start, u64::from(pages) * main.identity.unit) {
                Ok(()) => *reserved += pages,
                // What little is left is of more use here than in the WAL.
                Err(error) if error.is_out_of_space() => pages /= 2,
                // The commit is done, and stands whether or not this works.
                Err(_) => return,
            }
            pages = pages.min(wanted - *reserved);
        }
    }

    /// Runs `work`, which writes to the main file. If the disk fills, it cuts off what was not
    /// reserved, since the WAL may need that space for a commit that shrinks the database.
    fn or_give_space_back<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let result = work(self);
        if let Err(error) = &result {
            self.schedule.steps = Steps::default();
            if error.is_out_of_space() && self.shared.wal.check().is_ok() {
                self.stop_unless_full(self.shared.main.cut_to(self.schedule.reserved))?;
            }
        }
        result
    }

    /// Brings the main file up to the latest commit, and gives the LSN at which that ends.
    fn update_main_file(&mut self) -> Result<Lsn> {
        let intent = self.declare_intent()?;
        let is_copied = |page, frame| self.schedule.steps.have_copied(page, frame);
        self.copy_pages(u64::MAX, |index, from| index.next_to_copy(from, is_copied))?;

        let (main, count) = (&self.shared.main, self.latest.count);
        let stamp = Stamp { from: intent.from, to: intent.to, count, link: Some(intent.link) };
        self.stop_unless_full(main.cut_to(count))?;
        // Without this, a power cut could keep the stamp and lose pages. A copy of the file as it
        // then was would pass for complete beside any WAL that has let go of them since.
        self.sync_main_file()?;
        let written = self.stamps.write_stamp(&main.file, main.seed, stamp);
        self.stop_unless_full(written)?;
        // Without this, a power cut could take the stamp after the WAL has been emptied.
        self.sync_main_file()?;
        Ok(stamp.to)
    }

    /// Records in the main file that it may now get pages of any commit so far.
    pub(super) fn declare_intent(&mut self) -> Result<Intent> {
        let (main, wal) = (&self.shared.main, &self.shared.wal);
        // Once the main file holds part of a commit, no recovery may drop that commit: not because
        // it was unsynced, and not because damage to it looks like a tear.
        wal.sync()?;
        let (from, (to, link)) = (wal.start(), wal.end_with_link()?);
        if self.stamps.stamp.is_none() {
            // A checkpoint was interrupted as it wrote the stamp. Put back what that said of the
            // WAL's start, so that a copy of this file cannot later pass for a newer one.
            let count = self.shared.lock().index.main_count;
            let stamp = Stamp { from, to: from, count, link: wal.start_link() };
            let written = self.stamps.write_stamp(&main.file, main.seed, stamp);
            self.stop_unless_full(written)?;
            // Without this, a power cut could keep the intent beside the broken stamp, and a copy
            // of the file would pass for one that has the intent's pages.
            self.sync_main_file()?;
        }
        let intent = Intent { from, to, link };
        let written = self.stamps.write_intent(&main.file, main.seed, intent);
        self.stop_unless_full(written)?;
        // Without this, a power cut could keep new pages and lose the intent. Nothing would then
        // keep an older copy of the WAL from being opened with them.
        self.sync_main_file()?;
        Ok(intent)
    }

    /// Writes at most `budget` pages to the main file. `next` gives the first page to write from a
    /// given number on. The result is where it stopped, or `None` if no page is left.
    pub(super) fn copy_pages(
        &self,
        budget: u64,
        next: impl Fn(&Index, PageNo) -> Option<PageNo>,
    ) -> Result<Option<PageNo>> {
        let shared = &self.shared;
        let next = |from| next(&shared.lock().index, from);
        let mut writer =
            PageWriter::new(&shared.main.file, shared.main.layout, &shared.options.wal);
        let (mut page, mut copied) = (next(PageNo(0)), 0);
        while let Some(number) = page.filter(|_| copied < budget) {
            let contents = shared.read(number, self.latest, Purpose::Copy)?;
            self.stop_unless_full(writer.write(number, &contents))?;
            (page, copied) = (next(PageNo(number.0 + 1)), copied + 1);
        }
        self.stop_unless_full(writer.finish())?;
        let mut state = shared.lock();
        state.stats.pages_checkpointed += copied;
        state.stats.bytes_written += copied * shared.main.identity.unit;
        Ok(page)
    }

    #[track_caller]
    fn sync_main_file(&self) -> Result<()> {
        if self.shared.options.wal.syncs() {
            self.stop_unless_full(self.shared.main.file.sync_data())?;
            self.shared.lock().stats.syncs += 1;
        }
        Ok(())
    }

    /// Stops the database if a change to the main file failed, unless that was for lack of space.
    fn stop_unless_full(&self, result: Result<()>) -> Result<()> {
        result.inspect_err(|error: &Error| {
            if !error.is_out_of_space() {
                self.shared.wal.poison(error);
            }
        })
    }
}
