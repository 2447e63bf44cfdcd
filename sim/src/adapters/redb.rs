//! [redb](https://docs.rs/redb) on any file system, the simulated one included.
//!
//! ```
//! use wreckon_sim::disk::Disk;
//! use wreckon_sim::subjects::redb::Backend;
//!
//! let fs = Disk::new().fs();
//! let database = redb::Builder::new().create_with_backend(Backend::open(&fs, "app.redb")?)?;
//! database.begin_write()?.commit()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use std::io::{self, ErrorKind};
use std::ops::Bound;
use std::path::Path;

use redb::{BackendError, StorageBackend};
use wreckon::vfs::{File, Fs, OpenOptions};

/// A file as redb's [`StorageBackend`].
///
/// It can lock only the whole file, so redb's default concurrency mode is the one that works.
#[derive(Debug)]
pub struct Backend(Box<dyn File>);

impl Backend {
    /// Opens the file at `path`, creating it if it is missing. Like [`redb::Database::create`], it
    /// does not sync the directory.
    ///
    /// # Errors
    ///
    /// If the file cannot be opened.
    #[track_caller]
    pub fn open(fs: &Fs, path: impl AsRef<Path>) -> io::Result<Self> {
        fs.open(path, OpenOptions::read_write().create(true)).map(Self)
    }
}

impl From<Box<dyn File>> for Backend {
    fn from(file: Box<dyn File>) -> Self {
        Self(file)
    }
}

/// Refuses any range but the whole file, which makes redb fall back to locking the whole file.
fn whole_file(start: Bound<u64>, end: Bound<u64>) -> Result<(), BackendError> {
    match (start, end) {
        (Bound::Unbounded | Bound::Included(0), Bound::Unbounded) => Ok(()),
        _ => Err(BackendError::Unsupported),
    }
}

/// Whether an attempt to lock succeeded. That someone else holds the lock is not an error.
fn acquired(attempt: io::Result<()>) -> Result<bool, BackendError> {
    match attempt {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
        Err(error) => Err(error.into()),
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.len()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.read_exact_at(out, offset)?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(self.0.set_len(len)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync_data()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        // A report names a call by its source line, so writes of the header get a line of their
        // own.
        if offset == 0 {
            return Ok(self.0.write_all_at(data, 0)?);
        }
        Ok(self.0.write_all_at(data, offset)?)
    }

    fn close(&self) -> Result<(), BackendError> {
        Ok(self.0.unlock()?)
    }

    fn try_lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<bool, BackendError> {
        whole_file(start, end)?;
        acquired(self.0.try_lock())
    }

    fn try_lock_shared_range(
        &self,
        start: Bound<u64>,
        end: Bound<u64>,
    ) -> Result<bool, BackendError> {
        whole_file(start, end)?;
        acquired(self.0.try_lock_shared())
    }

    fn unlock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<(), BackendError> {
        whole_file(start, end)?;
        Ok(self.0.unlock()?)
    }
}
