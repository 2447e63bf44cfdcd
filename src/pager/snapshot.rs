//! Reading beside the writer.

use std::sync::Arc;

use super::index::Version;
use super::page::Page;
use super::shared::{Purpose, Shared};
use crate::error::Result;
use crate::format::PageNo;

/// Takes snapshots of a database from any thread. It keeps the database's lock while it lives.
#[derive(Clone, Debug)]
pub struct Snapshots(pub(super) Arc<Shared>);

impl Snapshots {
    /// The database as the latest commit left it.
    #[must_use]
    pub fn latest(&self) -> Snapshot {
        let mut state = self.0.lock();
        let version = state.index.latest;
        state.snapshots.entry(version).or_default().holders += 1;
        state.stats.snapshots += 1;
        Snapshot { shared: Arc::clone(&self.0), version }
    }
}

/// The database as one commit left it, whatever is committed later.
///
/// It never waits for the writer's reads, writes or syncs, nor the writer for its reads. One that
/// falls far behind defers checkpoints, and the WAL grows until it is dropped. It keeps the
/// database's lock while it lives.
///
/// ```
/// use wreckon::{Pager, PagerOptions, vfs::Fs};
///
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("app.db");
/// let mut pager = Pager::open(&Fs::os(), &path, PagerOptions::new())?;
/// let before = pager.snapshot();
/// let mut transaction = pager.begin()?;
/// transaction.push(b"hello")?;
/// transaction.commit()?;
/// assert_eq!((before.page_count(), pager.snapshot().page_count()), (0, 1));
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct Snapshot {
    pub(super) shared: Arc<Shared>,
    pub(super) version: Version,
}

impl Snapshot {
    /// How many pages there are.
    #[must_use]
    pub fn page_count(&self) -> u32 {
        self.version.count
    }

    /// The contents of a page.
    ///
    /// # Errors
    ///
    /// As [`Pager::read`](super::Pager::read).
    pub fn read(&self, page: PageNo) -> Result<Page> {
        self.shared.read(page, self.version, Purpose::Read)
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        let mut state = self.shared.lock();
        if let Some(held) = state.snapshots.get_mut(&self.version) {
            held.holders -= 1;
            if held.holders == 0 {
                state.snapshots.remove(&self.version);
            }
        }
    }
}
