//! A batch log together with the state that it describes, for use by many threads.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::PoisonError;

use super::BatchLog;
use super::write_batch::WriteBatch;
use crate::error::{Error, Result};
use crate::format::Lsn;
use crate::log::{LogOptions, LogStats, Recovery};
use crate::sync::{Mutex, MutexGuard, thread};
use crate::vfs::Fs;

/// Something in memory that batches change.
pub trait ApplyBatch {
    /// Makes the changes of `batch`, in order. After a crash, a batch that the saved state already
    /// holds may be applied again, followed by all that came after it. With plain puts and deletes
    /// that does no harm.
    fn apply(&mut self, batch: &WriteBatch);
}

/// A state in memory, and the [`BatchLog`] that makes it durable.
///
/// With a bare `BatchLog`, one thread's checkpoint can pass a batch that another has committed but
/// not yet applied, and a crash then loses that batch. This type makes that impossible, because it
/// owns both halves. It applies batches in the order of the log, and a checkpoint lets go of exactly
/// those that the saved state holds. Commits that overlap still share one sync.
///
/// The state is behind one lock, so it need not be `Sync`, and callbacks run one at a time: those of
/// [`read`](Self::read) too. A callback that calls `commit`, `read` or `checkpoint` gets
/// [`Error::Reentered`], and must not wait for another thread that calls them. One that panics stops
/// the store, and every later call gives [`Error::Poisoned`].
///
/// ```
/// use wreckon::batch::{ApplyBatch, LoggedState};
/// use wreckon::{Change, LogOptions, WriteBatch, vfs::Fs};
///
/// /// The value that was put last.
/// struct Latest(Vec<u8>);
///
/// impl ApplyBatch for Latest {
///     fn apply(&mut self, batch: &WriteBatch) {
///         for change in batch.changes() {
///             if let Change::Put { value, .. } = change {
///                 self.0 = value.to_vec();
///             }
///         }
///     }
/// }
///
/// # let dir = tempfile::tempdir()?;
/// # let (redo, saved) = (dir.path().join("redo"), dir.path().join("saved"));
/// let fs = Fs::os();
/// let store = LoggedState::open(&fs, &redo, LogOptions::new(), Latest(Vec::new()))?;
/// store.commit(WriteBatch::new().put("colour", "red"))?;
/// assert_eq!(store.read(|latest| latest.0.clone())?, b"red");
/// store.checkpoint(|latest| fs.replace(&saved, &latest.0))?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct LoggedState<S> {
    log: BatchLog,
    /// Batches that have been appended and not yet applied, in the order of the log.
    unapplied: Mutex<VecDeque<(Lsn, WriteBatch)>>,
    applied: Mutex<Applied<S>>,
    /// The thread that has `applied`.
    holder: Mutex<Option<thread::ThreadId>>,
}

#[derive(Debug)]
struct Applied<S> {
    state: S,
    /// The last batch that `state` holds.
    last: Option<Lsn>,
}

impl<S: ApplyBatch> LoggedState<S> {
    /// Opens or creates the batch log at `path`, and applies each batch after its last checkpoint to
    /// `state`, which must be what the last [`checkpoint`](Self::checkpoint) saved.
    ///
    /// # Errors
    ///
    /// As [`BatchLog::open`].
    pub fn open(fs: &Fs, path: impl AsRef<Path>, options: LogOptions, state: S) -> Result<Self> {
        let mut applied = Applied { state, last: None };
        let log = BatchLog::open(fs, path, options, |lsn, batch| {
            applied.apply(lsn, batch);
            Ok::<_, Error>(())
        })?;
        let applied = Mutex::new(applied);
        Ok(Self { log, unapplied: Mutex::default(), applied, holder: Mutex::default() })
    }

    /// Logs `batch`, and applies it after every batch before it.
    ///
    /// # Errors
    ///
    /// As [`BatchLog::commit`].
    pub fn commit(&self, batch: &WriteBatch) -> Result<Lsn> {
        self.refuse_reentry()?;
        let copy = batch.clone();
        let mut unapplied = lock(&self.unapplied);
        let lsn = self.log.log.append(batch.encode())?;
        unapplied.push_back((lsn, copy));
        drop(unapplied);
        self.log.log.commit()?;

        // The batches before ours are committed too, whether or not their threads have run since.
        self.with_state(|applied| {
            let mut unapplied = lock(&self.unapplied);
            let count = unapplied.partition_point(|(other, _)| *other <= lsn);
            let due: Vec<_> = unapplied.drain(..count).collect();
            drop(unapplied);
            for (lsn, batch) in due {
                applied.apply(lsn, &batch);
            }
            lsn
        })
    }

    /// Passes the state to `look`. Other threads' commits and reads wait meanwhile.
    ///
    /// # Errors
    ///
    /// [`Error::Poisoned`].
    pub fn read<T>(&self, look: impl FnOnce(&S) -> T) -> Result<T> {
        self.log.log.check()?;
        self.with_state(|applied| look(&applied.state))
    }

    /// Passes the state to `save`, which must store it durably, and then lets the log go of the
    /// batches that it holds. Other threads' commits and reads wait while `save` runs.
    ///
    /// # Errors
    ///
    /// As [`BatchLog::checkpoint`], or the error of `save`, after which the log still has them all.
    pub fn checkpoint<E: From<Error>>(
        &self,
        save: impl FnOnce(&mut S) -> Result<(), E>,
    ) -> Result<(), E> {
        let last = self.with_state(|applied| {
            // The saved state must not get ahead of the log, or replay would undo part of it.
            self.log.sync()?;
            save(&mut applied.state).map(|()| applied.last)
        })??;
        Ok(last.map_or(Ok(()), |lsn| self.log.checkpoint(lsn))?)
    }

    /// Closes the log. See [`BatchLog::close`].
    ///
    /// # Errors
    ///
    /// As that does.
    pub fn close(self) -> Result<()> {
        self.log.close()
    }

    /// What opening the log found.
    #[must_use]
    pub fn recovery(&self) -> Recovery {
        self.log.recovery()
    }

    /// What the log has done since it was opened.
    #[must_use]
    pub fn stats(&self) -> LogStats {
        self.log.stats()
    }

    fn refuse_reentry(&self) -> Result<()> {
        let is_holder = *lock(&self.holder) == Some(thread::current().id());
        if is_holder { self.log.log.check().and(Err(Error::Reentered)) } else { Ok(()) }
    }

    fn with_state<T>(&self, work: impl FnOnce(&mut Applied<S>) -> T) -> Result<T> {
        self.refuse_reentry()?;
        // The state may hold half a batch, and must be neither shown nor saved.
        let cause = "a thread panicked while it had the state";
        let mut applied =
            self.applied.lock().map_err(|_| Error::Poisoned { cause: cause.into() })?;
        *lock(&self.holder) = Some(thread::current().id());
        let result = self.log.log.stop_if_it_panics(|| work(&mut applied));
        *lock(&self.holder) = None;
        Ok(result)
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<S: ApplyBatch> Applied<S> {
    fn apply(&mut self, lsn: Lsn, batch: &WriteBatch) {
        self.state.apply(batch);
        self.last = Some(lsn);
    }
}
