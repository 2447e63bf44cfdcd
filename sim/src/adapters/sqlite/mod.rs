//! SQLite on any file system, the simulated one included.
//!
//! [`open`] gives an ordinary [`rusqlite::Connection`], whose files go through an [`Fs`] with the
//! writes, syncs and error handling of SQLite's own Unix VFS.
//!
//! ```
//! use wreckon_sim::{CrashTest, subjects::sqlite};
//!
//! CrashTest::new(
//!     |run| {
//!         let db = sqlite::open(run.fs(), "app.db")?;
//!         db.execute_batch("PRAGMA synchronous = EXTRA; PRAGMA user_version = 7")?;
//!         run.ack("migrated");
//!         Ok(())
//!     },
//!     |after| {
//!         let db = sqlite::open(after.fs(), "app.db")?;
//!         let version: u32 = db.query_row("PRAGMA user_version", [], |row| row.get(0))?;
//!         assert!(version == 7 || after.acked().is_empty());
//!         Ok(())
//!     },
//! )
//! .seeds(50)
//! .assert();
//! ```

// The parts, each of which imports only from those listed after it:
//
//   ffi/            the callbacks that SQLite calls, and all of the unsafe code
//   file            one open file, in safe code
//   vfs_state       one VFS: its file system, clock and randomness, and the calls that take a path
//   locks           the locks and the WAL index that the connections to one database share
//   mutex, result   small helpers

mod ffi;
mod file;
mod locks;
mod mutex;
mod result;
mod vfs_state;

use std::path::Path;
use std::sync::Arc;

pub use rusqlite;
use rusqlite::{Connection, ErrorCode, OpenFlags};
use wreckon::vfs::Fs;

use crate::oracle::subject::Error;
use vfs_state::VfsState;

/// Opens the database at `path`, creating it if it is missing. For several connections to one
/// database, use one [`Sqlite`].
///
/// # Errors
///
/// Those of [`Sqlite::new`] and [`Sqlite::open`].
pub fn open(fs: &Fs, path: impl AsRef<Path>) -> rusqlite::Result<Connection> {
    Sqlite::new(fs)?.open(path)
}

/// Whether `error` is SQLite's report of a damaged database, or was caused by one. It suits
/// [`Subject::is_corruption`](crate::Subject::is_corruption).
#[must_use]
pub fn is_corruption(error: &Error) -> bool {
    let first: &(dyn std::error::Error + 'static) = &**error;
    std::iter::successors(Some(first), |error| error.source())
        .filter_map(|error| error.downcast_ref::<rusqlite::Error>()?.sqlite_error_code())
        .any(|code| matches!(code, ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase))
}

/// A SQLite VFS over one file system: SQLite as one process sees it.
///
/// Its connections share their locks and the WAL index, which are kept in memory. To another
/// `Sqlite`, a database is busy from its first use until its last connection here closes.
///
/// SQLite's randomness and its clock come from [`Fs::random`], on real files too. The clock starts
/// at some moment of the year 2025, and moves only when SQLite reads it or sleeps.
///
/// If the file system panics, that call and all later ones fail with an I/O error.
#[derive(Clone, Debug)]
pub struct Sqlite(Arc<VfsState>);

impl Sqlite {
    /// Makes a VFS over `fs`. It lasts until this value and all its connections are gone.
    ///
    /// # Errors
    ///
    /// If `fs` gives no random bytes, or SQLite's generator cannot be made to use them.
    pub fn new(fs: &Fs) -> rusqlite::Result<Self> {
        ffi::register(fs).map(Self)
    }

    /// Opens the database at `path`, as [`Connection::open`] does.
    ///
    /// # Errors
    ///
    /// If SQLite cannot open it.
    pub fn open(&self, path: impl AsRef<Path>) -> rusqlite::Result<Connection> {
        self.open_with_flags(path, OpenFlags::default())
    }

    /// Opens the database at `path`, as [`Connection::open_with_flags`] does.
    ///
    /// # Errors
    ///
    /// If SQLite cannot open it.
    pub fn open_with_flags(
        &self,
        path: impl AsRef<Path>,
        flags: OpenFlags,
    ) -> rusqlite::Result<Connection> {
        ffi::connect(&self.0, path.as_ref(), flags)
    }

    /// The name of the VFS, for code that opens its own connections: `file:app.db?vfs=NAME`. It is
    /// valid while this value lives, and differs from run to run, so never store it.
    #[must_use]
    pub fn vfs_name(&self) -> &str {
        self.0.name
    }
}
