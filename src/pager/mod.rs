//! Numbered, checksummed pages with atomic transactions, in a main file and a `-wal` beside it.
//!
//! ```
//! use wreckon::vfs::Fs;
//! use wreckon::{Pager, PagerOptions};
//!
//! # let dir = tempfile::tempdir()?;
//! # let path = dir.path().join("app.db");
//! let mut pager = Pager::open(&Fs::os(), &path, PagerOptions::new())?;
//! let mut transaction = pager.begin()?;
//! let page = transaction.push(b"hello")?;
//! transaction.commit()?;
//! assert!(pager.read(page)?.starts_with(b"hello"));
//! pager.close()?;
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! ```text
//! write -> staged --commit or spill--> WAL --checkpoint--> main file
//! read  <- staged, else the cache, else the WAL, else the main file
//! ```

mod backup;
mod checkpoint;
mod frame;
mod index;
pub(crate) mod main_file;
mod old_pages;
pub(crate) mod open;
mod options;
mod page;
mod pairing;
mod replay;
mod report;
mod savepoint;
mod shared;
mod snapshot;
mod stamp;
mod steps;
pub(crate) mod survey;
mod transaction;

use std::path::Path;
use std::sync::Arc;

pub use checkpoint::Checkpoint;
use checkpoint::Schedule;
use index::Version;
pub use options::PagerOptions;
pub use page::Page;
pub use report::{PagerRecovery, PagerStats};
pub use savepoint::Savepoint;
use shared::{Purpose, Shared};
pub use snapshot::{Snapshot, Snapshots};
use stamp::Stamps;
pub use transaction::Transaction;

use crate::error::{Error, Result};
pub use crate::format::PageNo;
use crate::vfs::Fs;

/// A database of pages, with one writer and any number of [`Snapshot`] readers.
///
/// After a failed write or sync, every call fails with [`Error::Poisoned`] until the database is
/// opened again. Dropping it loses no commit; [`close`](Self::close) also empties the WAL.
#[derive(Debug)]
pub struct Pager {
    shared: Arc<Shared>,
    /// The index's latest version, which only we change.
    latest: Version,
    /// What checkpoints have written into the main file.
    stamps: Stamps,
    schedule: Schedule,
    recovery: PagerRecovery,
}

impl Pager {
    /// Opens or creates the database at `path`, and recovers its last commit. The database is two
    /// files, `path` and `path-wal`: copy, move and remove them together. If `path` is a symbolic
    /// link, both are where it leads.
    ///
    /// # Errors
    ///
    /// As [`Log::open`](crate::log::Log::open), and [`Error::WrongWal`]. Pages of the main file are
    /// verified when they are read, not here.
    pub fn open(fs: &Fs, path: impl AsRef<Path>, options: PagerOptions) -> Result<Self> {
        open::open(fs, path.as_ref(), options)
    }

    /// The bytes that a page takes in the main file.
    #[must_use]
    pub fn page_size(&self) -> usize {
        self.shared.main.layout.page_size
    }

    /// The bytes that a page holds: its size, less four for the checksum.
    #[must_use]
    pub fn page_capacity(&self) -> usize {
        self.shared.main.capacity()
    }

    /// How many pages there are.
    #[must_use]
    pub fn page_count(&self) -> u32 {
        self.latest.count
    }

    /// The committed contents of a page.
    ///
    /// # Errors
    ///
    /// [`Error::NoSuchPage`], [`Error::Corrupt`], [`Error::Io`] or [`Error::Poisoned`].
    pub fn read(&self, page: PageNo) -> Result<Page> {
        self.shared.read(page, self.latest, Purpose::Read)
    }

    /// Starts a transaction, after a checkpoint or a step of one if that is due. Doing it here keeps
    /// a checkpoint's failure from being mistaken for a commit's.
    ///
    /// # Errors
    ///
    /// As [`checkpoint`](Self::checkpoint), except that a checkpoint without room is put off.
    pub fn begin(&mut self) -> Result<Transaction<'_>> {
        self.writable()?;
        self.checkpoint_if_due()?;
        Ok(Transaction::new(self))
    }

    /// The database as it is now, to keep or to send to another thread.
    #[must_use]
    pub fn snapshot(&self) -> Snapshot {
        self.snapshots().latest()
    }

    /// A handle with which other threads take their own snapshots.
    #[must_use]
    pub fn snapshots(&self) -> Snapshots {
        Snapshots(Arc::clone(&self.shared))
    }

    /// Copies the database, as it is now, to `out`. To go on writing meanwhile, give a
    /// [`snapshot`](Self::snapshot) to another thread and call [`Snapshot::backup`] there.
    ///
    /// # Errors
    ///
    /// As `Snapshot::backup`.
    pub fn backup(&self, fs: &Fs, out: impl AsRef<Path>) -> Result<()> {
        self.snapshot().backup(fs, out)
    }

    /// Makes every commit so far durable, and vouches for it, as [`Log::sync`](crate::log::Log::sync)
    /// does.
    ///
    /// # Errors
    ///
    /// [`Error::ReadOnly`], [`Error::Io`] or [`Error::Poisoned`].
    pub fn sync(&self) -> Result<()> {
        self.writable()?;
        self.shared.wal.sync()
    }

    /// Checkpoints, unless the options or old snapshots forbid it, and closes the WAL. The lock
    /// goes with the last snapshot.
    ///
    /// # Errors
    ///
    /// As [`checkpoint`](Self::checkpoint).
    pub fn close(mut self) -> Result<()> {
        if self.shared.options.checkpoint_on_close && !self.shared.options.wal.read_only {
            self.checkpoint()?;
        }
        self.shared.wal.seal()
    }

    /// What opening found.
    #[must_use]
    pub fn recovery(&self) -> PagerRecovery {
        self.recovery
    }

    /// What the database has done since it was opened.
    #[must_use]
    pub fn stats(&self) -> PagerStats {
        let wal = self.shared.wal.stats();
        let own = self.shared.lock().stats;
        let (syncs, bytes_written) = (own.syncs + wal.syncs, own.bytes_written + wal.bytes_written);
        PagerStats { syncs, bytes_written, wal, ..own }
    }

    fn writable(&self) -> Result<()> {
        if self.shared.options.wal.read_only {
            return Err(Error::ReadOnly { path: self.shared.main.file.path.clone() });
        }
        self.shared.wal.check()
    }
}
