//! Undoing part of a transaction.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

use super::frame::Commit;
use super::page::Page;
use super::transaction::Transaction;
use crate::format::{Lsn, PageNo};

/// A point in a [`Transaction`] to which it can go back.
///
/// Make further changes through it, as through the transaction. [`release`](Self::release) keeps
/// them, and dropping it undoes them. Savepoints nest.
///
/// ```
/// use wreckon::{Pager, PagerOptions, vfs::Fs};
///
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("app.db");
/// let mut pager = Pager::open(&Fs::os(), &path, PagerOptions::new())?;
/// let mut transaction = pager.begin()?;
/// let page = transaction.push(b"kept")?;
///
/// let mut savepoint = transaction.savepoint();
/// savepoint.write(page, b"undone")?;
/// savepoint.rollback();
///
/// transaction.commit()?;
/// assert!(pager.read(page)?.starts_with(b"kept"));
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "a savepoint that is not released is rolled back"]
pub struct Savepoint<'s, 'a> {
    transaction: &'s mut Transaction<'a>,
    /// How many savepoints were open before this one.
    depth: usize,
    /// The page counts to go back to, until the savepoint is released.
    commit: Option<Commit>,
}

/// For each page that has changed since a savepoint, what was staged and logged for it then. A spill
/// changes no page, so there is none to undo.
pub(super) type Undo = BTreeMap<PageNo, (Option<Page>, Option<Lsn>)>;

impl<'a> Transaction<'a> {
    /// Marks the present state of the transaction, so that later changes can be undone without the
    /// earlier ones. It reads and writes nothing.
    pub fn savepoint(&mut self) -> Savepoint<'_, 'a> {
        let (depth, commit) = (self.savepoints.len(), Some(self.commit));
        self.savepoints.push(Undo::new());
        Savepoint { transaction: self, depth, commit }
    }

    /// Call this before changing `page`.
    pub(super) fn prepare_undo(&mut self, page: PageNo) {
        if let Some(undo) = self.savepoints.last_mut() {
            let before = || (self.staged.get(&page).cloned(), self.logged.get(&page).copied());
            undo.entry(page).or_insert_with(before);
        }
    }

    fn restore(&mut self, page: PageNo, staged: Option<Page>, logged: Option<Lsn>) {
        self.staged.remove(&page);
        self.staged.extend(staged.map(|contents| (page, contents)));
        if self.logged.remove(&page) != logged {
            self.undone.insert(page);
        }
        self.logged.extend(logged.map(|frame| (page, frame)));
    }
}

impl Savepoint<'_, '_> {
    /// Keeps the changes since the savepoint as part of the transaction, which must still commit.
    pub fn release(mut self) {
        self.commit = None;
    }

    /// Undoes the changes since the savepoint.
    pub fn rollback(self) {}
}

impl Drop for Savepoint<'_, '_> {
    fn drop(&mut self) {
        let transaction = &mut *self.transaction;
        transaction.commit = self.commit.unwrap_or(transaction.commit);
        // There is more than one if an inner savepoint was leaked.
        let ended = transaction.savepoints.split_off(self.depth.min(transaction.savepoints.len()));
        if self.commit.is_some() {
            for (page, (staged, logged)) in ended.into_iter().rev().flatten() {
                transaction.restore(page, staged, logged);
            }
        } else if let Some(outer) = transaction.savepoints.last_mut() {
            for (page, before) in ended.into_iter().flatten() {
                outer.entry(page).or_insert(before);
            }
        }
    }
}

impl<'a> Deref for Savepoint<'_, 'a> {
    type Target = Transaction<'a>;

    fn deref(&self) -> &Transaction<'a> {
        self.transaction
    }
}

impl DerefMut for Savepoint<'_, '_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.transaction
    }
}
