//! A redo log of atomic [`WriteBatch`]es, for a store that keeps its data somewhere else.
//!
//! Commit a batch here, then apply it to the store. Once the store has made it durable, call
//! [`BatchLog::checkpoint`]. Opening replays every batch since the last checkpoint. If several
//! threads commit, use [`LoggedState`], which does these steps in the right order for you.
//!
//! ```
//! use wreckon::vfs::Fs;
//! use wreckon::{BatchLog, Error, LogOptions, WriteBatch};
//!
//! # let dir = tempfile::tempdir()?;
//! # let path = dir.path().join("redo");
//! let options = LogOptions::new().segment_size(16 << 20);
//! let log = BatchLog::open(&Fs::os(), &path, options, |_, _| Ok::<_, Error>(()))?;
//! log.commit(WriteBatch::new().put("colour", "red").delete("size"))?;
//! log.close()?;
//!
//! let mut changes = 0;
//! BatchLog::open(&Fs::os(), &path, options, |_lsn, batch| {
//!     changes += batch.len();
//!     Ok::<_, Error>(())
//! })?;
//! assert_eq!(changes, 2);
//! # Ok::<(), std::io::Error>(())
//! ```

mod logged_state;
mod write_batch;

use std::path::Path;

pub use logged_state::{ApplyBatch, LoggedState};
pub use write_batch::{Change, WriteBatch};

use crate::dir::Entry;
use crate::error::{Error, Result};
use crate::format::Kind;
use crate::log::open::LockedLog;
use crate::log::{Log, LogOptions, LogStats, Lsn, Recovery};
use crate::vfs::Fs;

/// A log of [`WriteBatch`]es, each one record. Threads, failures and dropping are as for [`Log`].
#[derive(Debug)]
pub struct BatchLog {
    log: Log,
}

impl BatchLog {
    /// Opens or creates the log at `path`, and passes `apply` each batch after the last checkpoint,
    /// in LSN order.
    ///
    /// `apply` is first called once the whole log is verified and, unless the opener is read-only,
    /// durable. Replay consumes nothing: after a crash or an error the same batches come again, so
    /// applying them twice must do no harm. With puts and deletes in order, it does none.
    ///
    /// # Errors
    ///
    /// Those of [`Log::open`], or the first that `apply` returns.
    pub fn open<E: From<Error>>(
        fs: &Fs,
        path: impl AsRef<Path>,
        options: LogOptions,
        mut apply: impl FnMut(Lsn, &WriteBatch) -> Result<(), E>,
    ) -> Result<Self, E> {
        let log = LockedLog::open(&Entry::resolve(fs, path.as_ref())?, options, Kind::Batch)?;
        let log = log.scan(|_| Ok::<_, Error>(()))?.recover()?;
        let mut batch = WriteBatch::new();
        let mut reader = log.read()?;
        while let Some(record) = reader.next_record()? {
            if batch.assign(record.data).is_err() {
                return Err(log.source_for(record.lsn)?.malformed(record.lsn).into());
            }
            apply(record.lsn, &batch)?;
        }
        Ok(Self { log })
    }

    /// Logs `batch`, as safely as the [`SyncLevel`](crate::log::SyncLevel) promises. After a crash
    /// all of it is replayed, or none.
    ///
    /// # Errors
    ///
    /// As [`Log::append_and_commit`].
    pub fn commit(&self, batch: &WriteBatch) -> Result<Lsn> {
        self.log.append_and_commit(batch.encode())
    }

    /// Makes every batch so far durable, so that no damage to one can pass for a torn write. Call
    /// it before the store makes their effects durable, or the store may get ahead of the log.
    ///
    /// # Errors
    ///
    /// As [`Log::sync`].
    pub fn sync(&self) -> Result<()> {
        self.log.sync()
    }

    /// Records that the batch at `lsn` and all before it need never be replayed, and lets their
    /// segments go. An `lsn` behind an earlier checkpoint changes nothing.
    ///
    /// Every one of those batches must be in the store by now, those of other threads included.
    ///
    /// # Errors
    ///
    /// As [`Log::truncate_before`].
    pub fn checkpoint(&self, lsn: Lsn) -> Result<()> {
        match self.log.end_of(lsn).and_then(|end| self.log.truncate_before(end)) {
            Err(Error::OutOfRange { start, .. }) if lsn < start => Ok(()),
            result => result,
        }
    }

    /// Copies the batches since the last checkpoint to a new batch log. See [`Log::backup`].
    ///
    /// # Errors
    ///
    /// As that does.
    pub fn backup(&self, fs: &Fs, out: impl AsRef<Path>) -> Result<Lsn> {
        self.log.backup(fs, out)
    }

    /// See [`Log::close`].
    ///
    /// # Errors
    ///
    /// As that does.
    pub fn close(self) -> Result<()> {
        self.log.close()
    }

    /// What opening found. Its `records` are the batches that were replayed.
    #[must_use]
    pub fn recovery(&self) -> Recovery {
        self.log.recovery()
    }

    /// What the log has done since it was opened.
    #[must_use]
    pub fn stats(&self) -> LogStats {
        self.log.stats()
    }
}
