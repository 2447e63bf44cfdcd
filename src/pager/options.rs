//! How a database is opened.

use super::frame::PAGE_PREFIX_LEN;
use crate::error::{Error, Result};
use crate::format::is_page_size;
use crate::log::{LogOptions, SyncLevel};

/// How to open a [`Pager`](super::Pager).
///
/// ```
/// use wreckon::{PagerOptions, SyncLevel};
///
/// let options = PagerOptions::new().page_size(8192).cache_size(64 << 20).sync(SyncLevel::Normal);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct PagerOptions {
    pub(crate) wal: LogOptions,
    pub(crate) page_size: usize,
    pub(crate) cache_size: usize,
    pub(crate) checkpoint_after: u64,
    pub(crate) checkpoint_on_close: bool,
}

impl Default for PagerOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl PagerOptions {
    /// Pages of 4 KiB in a database that is created if it is missing, at [`SyncLevel::Full`].
    pub const fn new() -> Self {
        let wal = LogOptions::new().record_limit(PAGE_PREFIX_LEN + 65536);
        Self {
            wal,
            page_size: 4096,
            cache_size: 16 << 20,
            checkpoint_after: 4 << 20,
            checkpoint_on_close: true,
        }
    }

    /// The page size of a new database: a power of two from 512 to 65,536. Four bytes of each page
    /// hold its checksum. A database that exists keeps the size that it was made with.
    pub const fn page_size(mut self, bytes: usize) -> Self {
        self.page_size = bytes;
        self
    }

    /// How many bytes of committed pages are kept in memory: 16 MiB by default. A transaction holds
    /// up to a quarter as much again before it spills to the WAL, and so do old snapshots together.
    /// Snapshots that overlap without a pause may hold up to 64 MiB, if that is more.
    pub const fn cache_size(mut self, bytes: usize) -> Self {
        self.cache_size = bytes;
        self
    }

    /// Once the WAL holds this many bytes, or pages that take as many in the main file, the next
    /// transaction begins with a checkpoint: 4 MiB by default. With `u64::MAX`, none does. The
    /// transactions just before it each copy a few pages ahead of time, so that it is brief.
    pub const fn checkpoint_after(mut self, bytes: u64) -> Self {
        self.checkpoint_after = bytes;
        self
    }

    /// Whether [`close`](super::Pager::close) checkpoints, as it does by default. Without that,
    /// closing is quicker and the next opening slower.
    pub const fn checkpoint_on_close(mut self, checkpoint: bool) -> Self {
        self.checkpoint_on_close = checkpoint;
        self
    }

    /// What a commit promises.
    pub const fn sync(mut self, level: SyncLevel) -> Self {
        self.wal = self.wal.sync(level);
        self
    }

    /// Takes a shared lock and writes nothing, even after a crash.
    pub const fn read_only(mut self, read_only: bool) -> Self {
        self.wal = self.wal.read_only(read_only);
        self
    }

    /// Whether a missing database is created. It is by default, unless the opener is read-only.
    pub const fn create(mut self, create: bool) -> Self {
        self.wal = self.wal.create(create);
        self
    }

    /// See [`LogOptions::pad_to`]. `sector` must not exceed the page size.
    pub const fn pad_to(mut self, sector: u32) -> Self {
        self.wal = self.wal.pad_to(sector);
        self
    }

    /// See [`LogOptions::buffer_size`]. It also bounds the writes of a checkpoint.
    pub const fn buffer_size(mut self, bytes: usize) -> Self {
        self.wal = self.wal.buffer_size(bytes);
        self
    }

    /// See [`LogOptions::zero_ahead`].
    pub const fn zero_ahead(mut self, bytes: u64) -> Self {
        self.wal = self.wal.zero_ahead(bytes);
        self
    }

    /// How much of the WAL's file a checkpoint keeps for reuse: 32 MiB by default.
    pub const fn spare(mut self, bytes: u64) -> Self {
        self.wal = self.wal.spare(bytes);
        self
    }

    /// The options of the WAL of a database with pages of `page_size` bytes.
    ///
    /// Shrinking a database is how its owner frees a full disk, but that takes a commit. So the WAL
    /// keeps room for one of two pages, and for the padding and the patch that it may need.
    pub(crate) fn wal_for(&self, page_size: u64) -> LogOptions {
        /// The headers of two page frames, a commit frame and a few to spare.
        const FRAMING: u64 = 256;
        let sectors = 4 * self.wal.padding().unwrap_or(0);
        LogOptions { reserve: 2 * page_size + FRAMING + sectors, ..self.wal }
    }

    pub(crate) fn validate(&self, page_size: u64) -> Result<()> {
        if !is_page_size(self.page_size as u64) {
            return Err(Error::InvalidOption {
                reason: "the page size must be a power of two, 512 to 65536",
            });
        }
        self.wal.validate(page_size)
    }
}
