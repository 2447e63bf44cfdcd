//! Changing a database.

use std::collections::{BTreeMap, BTreeSet};

use super::Pager;
use super::frame::{Commit, Frame};
use super::page::Page;
use super::savepoint::Undo;
use super::shared::Purpose;
use crate::error::{Error, Result};
use crate::format::{Lsn, PageNo};

/// Changes that take effect together at [`commit`](Self::commit). Dropping it rolls them back.
///
/// It may be larger than memory: staged pages spill to the WAL, where they count for nothing until
/// the commit record follows them.
#[derive(Debug)]
#[must_use = "a transaction that is not committed is rolled back"]
pub struct Transaction<'a> {
    pager: &'a mut Pager,
    pub(super) commit: Commit,
    /// Changed pages that are in memory, and the frames of those that have spilled to the WAL.
    pub(super) staged: BTreeMap<PageNo, Page>,
    pub(super) logged: BTreeMap<PageNo, Lsn>,
    /// What each open savepoint would undo, the outermost first.
    pub(super) savepoints: Vec<Undo>,
    /// Pages whose last frame in the WAL was rolled back to a savepoint. Recovery would take that
    /// frame for part of the transaction, so the commit logs these pages again.
    pub(super) undone: BTreeSet<PageNo>,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(pager: &'a mut Pager) -> Self {
        let count = pager.latest.count;
        let commit = Commit { count, floor: count, first: pager.shared.wal.end() };
        let (staged, logged, savepoints, undone) = Default::default();
        Self { pager, commit, staged, logged, savepoints, undone }
    }

    /// How many pages there are, with this transaction's changes.
    #[must_use]
    pub fn page_count(&self) -> u32 {
        self.commit.count
    }

    /// The contents of a page, with this transaction's changes.
    ///
    /// # Errors
    ///
    /// As [`Pager::read`].
    pub fn read(&self, page: PageNo) -> Result<Page> {
        self.pager.shared.check_page(page, self.commit.count)?;
        match (self.staged.get(&page), self.logged.get(&page)) {
            (Some(contents), _) => Ok(contents.clone()),
            (None, Some(lsn)) => self.pager.shared.read_frame(page, *lsn),
            (None, None) => self.read_committed(page, Purpose::Read),
        }
    }

    /// Replaces the contents of a page with `data`, followed by zeros if it is short. A page that
    /// ends up as it was committed is not logged.
    ///
    /// # Errors
    ///
    /// [`Error::NoSuchPage`], [`Error::TooLarge`] past [`Pager::page_capacity`], [`Error::Io`] or
    /// [`Error::Poisoned`]. The page is then as it was.
    pub fn write(&mut self, page: PageNo, data: &[u8]) -> Result<()> {
        let shared = &self.pager.shared;
        shared.check_page(page, self.commit.count)?;
        let limit = shared.main.capacity();
        if data.len() > limit {
            let path = shared.main.file.path.clone();
            return Err(Error::TooLarge { path, len: data.len(), limit });
        }
        let contents = Page::padded(data, limit);
        self.prepare_undo(page);
        if !self.logged.contains_key(&page) {
            match self.read_committed(page, Purpose::Copy) {
                Ok(committed) if committed == contents => {
                    self.staged.remove(&page);
                    return Ok(());
                }
                // Overwriting a damaged page is how it is mended.
                Err(error) if !error.is_corruption() => return Err(error),
                _ => {}
            }
        }
        if self.staged.len() >= self.pager.shared.allowance() && !self.staged.contains_key(&page) {
            self.log_staged()?;
            self.staged.clear();
            self.pager.shared.lock().stats.spills += 1;
        }
        self.staged.insert(page, contents);
        Ok(())
    }

    /// Adds a page that holds `data` at the end, and gives its number.
    ///
    /// # Errors
    ///
    /// As [`write`](Self::write). No page is then added.
    pub fn push(&mut self, data: &[u8]) -> Result<PageNo> {
        let page = PageNo(self.commit.count);
        self.commit.count = page.0.saturating_add(1);
        self.write(page, data).inspect_err(|_| self.commit.count = page.0)?;
        Ok(page)
    }

    /// Grows or shrinks the database to `count` pages. New pages read as zeros, even if they held
    /// something before a shrink.
    ///
    /// # Errors
    ///
    /// [`Error::Io`] or [`Error::Poisoned`].
    pub fn resize(&mut self, count: u32) -> Result<()> {
        self.pager.shared.wal.check()?;
        let removed = PageNo(count)..;
        let staged = self.staged.range(removed.clone()).map(|(page, _)| *page);
        let pages: Vec<_> =
            staged.chain(self.logged.range(removed).map(|(page, _)| *page)).collect();
        for page in pages {
            self.prepare_undo(page);
        }
        self.staged.split_off(&PageNo(count));
        if !self.logged.split_off(&PageNo(count)).is_empty() {
            Frame::Shrink(count).append_to(&self.pager.shared.wal)?;
        }
        self.commit.count = count;
        self.commit.floor = self.commit.floor.min(count);
        Ok(())
    }

    /// Applies every change, as safely as the [`SyncLevel`](crate::log::SyncLevel) promises.
    ///
    /// # Errors
    ///
    /// [`Error::Io`] or [`Error::Poisoned`]. The transaction is then wholly there or wholly gone
    /// when the database is next opened.
    pub fn commit(mut self) -> Result<()> {
        let count = self.pager.latest.count;
        let same_pages = self.commit.floor == count && self.commit.count == count;
        if same_pages && self.staged.is_empty() && self.logged.is_empty() {
            return self.pager.shared.wal.check();
        }
        // A commit that frees space may use the WAL's reserve if the disk is full.
        let shrinks = self.commit.count < count;
        if shrinks {
            self.pager.schedule.paused_until = Lsn(0);
        }
        self.pager.shared.wal.set_may_use_reserve(shrinks);
        let logged = self.log_commit();
        let shared = &self.pager.shared;
        shared.wal.set_may_use_reserve(false);
        let lsn = logged?;
        let mut state = shared.lock();
        state.commit(lsn, self.commit, self.logged, self.staged);
        self.pager.latest = state.index.latest;
        let main_count = state.index.main_count;
        drop(state);
        self.pager.reserve_space(main_count);
        Ok(())
    }

    /// Discards every change.
    pub fn rollback(self) {}

    /// Logs what is left of the transaction and its commit frame, and gives the LSN of that.
    fn log_commit(&mut self) -> Result<Lsn> {
        self.log_staged()?;
        if !self.undone.split_off(&PageNo(self.commit.count)).is_empty() {
            Frame::Shrink(self.commit.count).append_to(&self.pager.shared.wal)?;
        }
        while let Some(page) = self.undone.pop_first() {
            let frame = Frame::Page(page, &self.read(page)?).append_to(&self.pager.shared.wal)?;
            self.logged.insert(page, frame);
        }
        let wal = &self.pager.shared.wal;
        let lsn = Frame::Commit(self.commit).append_to(wal)?;
        wal.commit().map(|()| lsn)
    }

    fn log_staged(&mut self) -> Result<()> {
        for (page, contents) in &self.staged {
            let frame = Frame::Page(*page, contents).append_to(&self.pager.shared.wal)?;
            self.logged.insert(*page, frame);
            self.undone.remove(page);
        }
        Ok(())
    }

    fn read_committed(&self, page: PageNo, purpose: Purpose) -> Result<Page> {
        if page.0 < self.commit.floor {
            self.pager.shared.read(page, self.pager.latest, purpose)
        } else {
            Ok(self.pager.shared.zeros())
        }
    }
}
