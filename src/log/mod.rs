//! A write-ahead log of opaque records, in one file or a directory of segments.
//!
//! ```
//! use wreckon::vfs::Fs;
//! use wreckon::{Log, LogOptions};
//!
//! # let dir = tempfile::tempdir()?;
//! # let path = dir.path().join("events");
//! let log = Log::open(&Fs::os(), &path, LogOptions::new())?;
//! log.append(b"first")?;
//! let lsn = log.append_and_commit(b"second")?;
//! log.close()?;
//!
//! let log = Log::open(&Fs::os(), &path, LogOptions::new())?;
//! let mut reader = log.read_from(lsn)?;
//! assert_eq!(reader.next_record()?.unwrap().data, b"second");
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! ```text
//! one file:     | header | head marker | head marker | record | record | ...
//! a directory:  head                       | header | head marker | head marker |
//!               00000000000000000000.wal   | record | record | rec
//!               00000000000000000001.wal   ord | record | ...
//! ```

mod backup;
mod cursor;
mod files;
mod follower;
mod marker;
pub(crate) mod open;
mod options;
mod patch;
mod position;
mod queue;
mod reader;
mod rebuild;
mod record;
mod recover;
mod report;
pub(crate) mod scan;
pub(crate) mod space;
mod state;
pub(crate) mod survey;
mod truncate;
mod watermark;
mod writer;

use std::path::Path;
use std::sync::Arc;

pub use follower::Follower;
use open::LockedLog;
pub use options::{LogOptions, SyncLevel};
use queue::{End, Guard, Queue};
pub use reader::Reader;
pub use record::Record;
pub use report::{LogStats, Recovery};
use space::Space;
use writer::Goal;

use crate::dir::Entry;
use crate::error::{Error, Result};
use crate::format::Kind;
pub use crate::format::Lsn;
use crate::vfs::Fs;

/// A write-ahead log. Many threads may append and commit at once, and they share syncs.
///
/// After a failed write or sync, every call fails with [`Error::Poisoned`] until the log is opened
/// again. Dropping it closes it, ignoring errors; [`close`](Self::close) reports them.
#[derive(Debug)]
pub struct Log {
    space: Arc<Space>,
    options: LogOptions,
    queue: Arc<Queue>,
    recovery: Recovery,
}

impl Log {
    /// Opens or creates the log at `path`, verifies every record and cuts a torn tail. A
    /// [lazy](LogOptions::lazy) opener verifies only the newest records.
    ///
    /// The open log stays the same one if its directory is renamed or the process changes directory.
    ///
    /// # Errors
    ///
    /// [`Error::Corrupt`] if durable data is damaged; [`Error::Locked`] if another opener excludes
    /// this one; [`Error::Foreign`], [`Error::WrongKind`], [`Error::NewerVersion`],
    /// [`Error::IsDirectory`] or [`Error::NotFound`] if `path` is not such a log;
    /// [`Error::TooLarge`] or [`Error::InvalidOption`] if `options` do not fit it. None of those
    /// changes a byte. Otherwise [`Error::Io`].
    pub fn open(fs: &Fs, path: impl AsRef<Path>, options: LogOptions) -> Result<Self> {
        let entry = Entry::resolve(fs, path.as_ref())?;
        LockedLog::open(&entry, options, Kind::Log)?.scan_unless_lazy()?.recover()
    }

    /// [`open`](Self::open), passing each record to `visit` in the pass that verifies it. That
    /// halves the reading. A writer visits a record only once it is durable.
    ///
    /// # Errors
    ///
    /// Those of `open`, perhaps after some records were visited, or the first that `visit` returns.
    pub fn open_and_replay<E: From<Error>>(
        fs: &Fs,
        path: impl AsRef<Path>,
        options: LogOptions,
        mut visit: impl FnMut(Record<'_>) -> Result<(), E>,
    ) -> Result<Self, E> {
        let entry = Entry::resolve(fs, path.as_ref())?;
        LockedLog::open(&entry, options, Kind::Log)?.scan(&mut visit)?.recover_and_replay(visit)
    }

    /// Adds a record, which may be empty. Any crash may take it until it is committed.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`] past the record limit, [`Error::ReadOnly`], or as [`flush`](Self::flush).
    #[inline]
    pub fn append(&self, data: &[u8]) -> Result<Lsn> {
        self.append_parts(&[data])
    }

    /// Adds several records as a unit, and gives their LSNs. After a crash the log has all of them
    /// or none, and no other thread's record comes between them. In every other way they are
    /// ordinary records: a truncation may part them.
    ///
    /// # Errors
    ///
    /// As [`append`](Self::append). None of the records has then been added.
    pub fn append_all(&self, records: &[impl AsRef<[u8]>]) -> Result<Vec<Lsn>> {
        let records: Vec<&[u8]> = records.iter().map(AsRef::as_ref).collect();
        self.admit(records.iter().map(|data| data.len()).max().unwrap_or(0))?;
        if records.is_empty() {
            return self.check().map(|()| Vec::new());
        }
        let (mut drafts, mut offsets) = (Vec::new(), Vec::new());
        if records.len() > 1 {
            let span = records.iter().map(|data| record::HEADER_SPAN + data.len() as u64).sum();
            record::push_unit_start(&mut drafts, span);
        }
        for data in &records {
            offsets.push(drafts.len() as u64);
            drafts.extend_from_slice(&record::draft(&[data]));
            drafts.extend_from_slice(data);
        }
        let start = self.queue.push(&drafts, &[], records.len())?.1;
        Ok(offsets.into_iter().map(|offset| Lsn(start + offset)).collect())
    }

    /// [`append`](Self::append) and [`commit`](Self::commit).
    ///
    /// # Errors
    ///
    /// Those of either.
    pub fn append_and_commit(&self, data: &[u8]) -> Result<Lsn> {
        self.admit(data.len())?;
        let (state, lsn) = self.queue.push(&record::draft(&[data]), &[data], 1)?;
        self.commit_locked(state)?;
        Ok(Lsn(lsn))
    }

    /// Makes every record appended so far as safe as the [`SyncLevel`] promises.
    ///
    /// # Errors
    ///
    /// As [`flush`](Self::flush). Each record is then wholly there or wholly gone when the log is
    /// next opened, and none is there without those before it.
    pub fn commit(&self) -> Result<()> {
        self.commit_locked(self.enter_to_write()?)
    }

    /// Hands every record appended so far to the operating system, so that it outlives the process.
    /// At [`SyncLevel::Extra`], where damage must never pass for a tear, it also syncs.
    ///
    /// # Errors
    ///
    /// [`Error::Io`], [`Error::Poisoned`] or [`Error::ReadOnly`].
    pub fn flush(&self) -> Result<()> {
        if self.options.sync == SyncLevel::Extra { self.sync() } else { self.reach(Goal::Written) }
    }

    /// Makes every record appended so far durable, and vouches for it: from now on, damage to it is
    /// reported and never taken for a torn write. At [`SyncLevel::Off`] it only flushes.
    ///
    /// # Errors
    ///
    /// As [`commit`](Self::commit).
    pub fn sync(&self) -> Result<()> {
        self.reach(Goal::Vouched)
    }

    /// Syncs the log, vouches for all of it and releases its lock.
    ///
    /// # Errors
    ///
    /// [`Error::Io`] or [`Error::Poisoned`].
    pub fn close(self) -> Result<()> {
        self.seal()
    }

    /// Where the log starts: what was last given to [`truncate_before`](Self::truncate_before).
    #[must_use]
    pub fn start(&self) -> Lsn {
        Lsn(self.queue.lock().marker.start)
    }

    /// Where the next record goes. With [padding](LogOptions::pad_to), a sync may move this on.
    #[must_use]
    pub fn end(&self) -> Lsn {
        Lsn(self.queue.lock().end)
    }

    /// Every record before this is known to be durable, unless the level is [`SyncLevel::Off`].
    #[must_use]
    pub fn durable_end(&self) -> Lsn {
        Lsn(self.queue.lock().progress.durable)
    }

    /// The size of the log's segments, or `None` if it is one file.
    #[must_use]
    pub fn segment_size(&self) -> Option<u64> {
        self.space.segment_size()
    }

    /// What opening found.
    #[must_use]
    pub fn recovery(&self) -> Recovery {
        self.recovery
    }

    /// What the log has done since it was opened.
    #[must_use]
    pub fn stats(&self) -> LogStats {
        self.queue.lock().stats()
    }

    /// Appends the record that `parts` make when joined.
    #[inline]
    pub(crate) fn append_parts(&self, parts: &[&[u8]]) -> Result<Lsn> {
        self.admit(parts.iter().map(|part| part.len()).sum())?;
        Ok(Lsn(self.queue.push(&record::draft(parts), parts, 1)?.1))
    }

    /// Where the written records end, and the link there, which stands for all of their history.
    pub(crate) fn end_with_link(&self) -> Result<(Lsn, u32)> {
        let state = self.queue.reach(self.enter_to_write()?, Goal::Written)?;
        Ok((Lsn(state.progress.written), state.link))
    }

    /// The link at the start of the log, if the log was emptied there.
    pub(crate) fn start_link(&self) -> Option<u32> {
        self.queue.lock().marker.start_link
    }

    /// Whether the records that are written from now on may use up the log's reserve of space.
    pub(crate) fn set_may_use_reserve(&self, may: bool) {
        self.queue.lock().may_use_reserve = may;
    }

    /// Gives the space that is kept for speed back to the file system. The log must be synced.
    pub(crate) fn release_spare(&self) -> Result<()> {
        self.queue.sync_then(End::Stays, |writer, _| writer.release(0)).map(drop)
    }

    /// [`close`](Self::close), but the log can still be read. Nothing may be appended afterwards.
    pub(crate) fn seal(&self) -> Result<()> {
        if self.options.read_only || self.queue.enter()?.marker.closed {
            return Ok(());
        }
        self.queue.sync_then(End::Stays, |writer, _| writer.close()).map(drop)
    }

    /// Fails if the log has stopped.
    pub(crate) fn check(&self) -> Result<()> {
        self.queue.check()
    }

    /// Stops the log, because a write or sync that depends on it has failed.
    pub(crate) fn poison(&self, cause: &Error) {
        self.queue.poison(cause);
    }

    /// Runs `work`, and stops the log if that panics.
    pub(crate) fn stop_if_it_panics<T>(&self, work: impl FnOnce() -> T) -> T {
        self.queue.stop_if_it_panics(work)
    }

    fn reach(&self, goal: Goal) -> Result<()> {
        let goal = if self.options.syncs() { goal } else { Goal::Written };
        self.queue.reach(self.enter_to_write()?, goal).map(drop)
    }

    fn commit_locked(&self, state: Guard<'_>) -> Result<()> {
        let goal = match self.options.sync {
            SyncLevel::Off | SyncLevel::Normal => Goal::Written,
            SyncLevel::Full => Goal::Durable,
            SyncLevel::Extra => Goal::Vouched,
        };
        self.queue.reach(state, goal)?.commits += 1;
        Ok(())
    }

    fn enter_to_write(&self) -> Result<Guard<'_>> {
        self.writable()?;
        self.queue.enter()
    }

    #[inline]
    fn writable(&self) -> Result<()> {
        if self.options.read_only {
            return Err(Error::ReadOnly { path: self.space.path.clone() });
        }
        Ok(())
    }

    #[inline]
    fn admit(&self, len: usize) -> Result<()> {
        let limit = self.options.record_limit;
        if len > limit {
            return Err(Error::TooLarge { path: self.space.path.clone(), len, limit });
        }
        self.writable()
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        // Closing would erase the note of a cut, which an open that then failed has told to nobody.
        let untold = || {
            let state = self.queue.lock();
            state.marker.cut > 0 && state.end == state.marker.vouched
        };
        if !std::thread::panicking() && !untold() {
            // A close that fails leaves what a crash would, and the next opener recovers from it.
            let _ = self.seal();
        }
        if Arc::strong_count(&self.queue) > 1 {
            // Followers keep the files open, but must not keep the next opener out.
            self.queue.close();
            let _ = self.space.head.unlock();
        }
    }
}
