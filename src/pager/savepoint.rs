//! Undoing part of a transaction.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

use super::frame::Commit;
use super::page::Page;
use super::transaction::Transaction;
use crate::format::PageNo;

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
    /// What to go back to, until the savepoint is released.
    saved: Option<Saved>,
}

#[derive(Debug)]
struct Saved {
    commit: Commit,
    staged: BTreeMap<PageNo, Page>,
    undo_len: usize,
}

impl<'a> Transaction<'a> {
    /// Marks the present state of the transaction, so that later changes can be undone without the
    /// earlier ones. It reads and writes nothing.
    pub fn savepoint(&mut self) -> Savepoint<'_, 'a> {
        self.savepoints += 1;
        let saved =
            Saved { commit: self.commit, staged: self.staged.clone(), undo_len: self.undo.len() };
        Savepoint { transaction: self, saved: Some(saved) }
    }
}

impl Savepoint<'_, '_> {
    /// Keeps the changes since the savepoint as part of the transaction, which must still commit.
    pub fn release(mut self) {
        self.saved = None;
    }

    /// Undoes the changes since the savepoint.
    pub fn rollback(self) {}
}

impl Drop for Savepoint<'_, '_> {
    fn drop(&mut self) {
        let transaction = &mut *self.transaction;
        if let Some(Saved { commit, staged, undo_len }) = self.saved.take() {
            (transaction.commit, transaction.staged) = (commit, staged);
            while transaction.undo.len() > undo_len
                && let Some((page, frame)) = transaction.undo.pop()
            {
                match frame {
                    Some(frame) => transaction.logged.insert(page, frame),
                    None => transaction.logged.remove(&page),
                };
                transaction.undone.insert(page);
            }
        }
        transaction.savepoints = transaction.savepoints.saturating_sub(1);
        if transaction.savepoints == 0 {
            transaction.undo.clear();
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
