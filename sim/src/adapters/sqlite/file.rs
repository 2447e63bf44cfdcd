//! One open file: `sqlite3_io_methods` without the pointers.
//!
//! Each call does what its namesake in SQLite's `os_unix.c` does on Linux, down to the errors that
//! are ignored. Reports name a call by its source line, so each kind of file has lines of its own.

use std::ffi::c_int;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rusqlite::ffi::{
    SQLITE_CANTOPEN, SQLITE_FULL, SQLITE_IOERR_CORRUPTFS, SQLITE_IOERR_FSTAT, SQLITE_IOERR_FSYNC,
    SQLITE_IOERR_READ, SQLITE_IOERR_SHORT_READ, SQLITE_IOERR_TRUNCATE, SQLITE_IOERR_WRITE,
    SQLITE_OPEN_CREATE, SQLITE_OPEN_DELETEONCLOSE, SQLITE_OPEN_EXCLUSIVE, SQLITE_OPEN_MAIN_DB,
    SQLITE_OPEN_MAIN_JOURNAL, SQLITE_OPEN_READONLY, SQLITE_OPEN_READWRITE,
    SQLITE_OPEN_SUPER_JOURNAL, SQLITE_OPEN_WAL,
};
use wreckon::vfs::{File, Fs, OpenOptions};

use super::locks::ConnectionLocks;
use super::result::SqliteResult;
use super::vfs_state::VfsState;

/// What SQLite uses a file for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum FileKind {
    Database,
    Journal,
    Wal,
    Temporary,
}

impl FileKind {
    fn of(flags: c_int) -> Self {
        if flags & SQLITE_OPEN_MAIN_DB != 0 {
            Self::Database
        } else if flags & (SQLITE_OPEN_MAIN_JOURNAL | SQLITE_OPEN_SUPER_JOURNAL) != 0 {
            Self::Journal
        } else if flags & SQLITE_OPEN_WAL != 0 {
            Self::Wal
        } else {
            Self::Temporary
        }
    }

    #[expect(clippy::match_same_arms, reason = "a source line for each kind of file")]
    fn open(self, fs: &Fs, path: &Path, flags: c_int) -> io::Result<Box<dyn File>> {
        let has = |flag| flags & flag != 0;
        let options = if has(SQLITE_OPEN_READWRITE) {
            let options = OpenOptions::read_write().create(has(SQLITE_OPEN_CREATE));
            options.create_new(has(SQLITE_OPEN_EXCLUSIVE))
        } else {
            OpenOptions::read_only()
        };
        match self {
            Self::Database => fs.open(path, options),
            Self::Journal => fs.open(path, options),
            Self::Wal => fs.open(path, options),
            Self::Temporary => fs.open(path, options),
        }
    }
}

/// A file that SQLite has open.
#[derive(Debug)]
pub(super) struct OpenFile {
    /// Only a database has locks.
    pub(super) locks: Option<ConnectionLocks>,
    file: Arc<dyn File>,
    path: PathBuf,
    kind: FileKind,
    /// Whether the next sync is to be followed by one of the directory.
    name_unsynced: bool,
    /// The flags that it was opened with, which say read-only if opening it for writing failed.
    pub(super) flags: c_int,
    /// If not 0, the file's length is kept a multiple of this.
    pub(super) chunk_size: u64,
    pub(super) persists_wal: bool,
    pub(super) powersafe_overwrite: bool,
    pub(super) state: Arc<VfsState>,
}

impl OpenFile {
    pub(super) fn open(
        state: &Arc<VfsState>,
        path: Option<&Path>,
        asked: c_int,
    ) -> SqliteResult<Self> {
        let (fs, kind, mut flags) = (&state.fs, FileKind::of(asked), asked);
        let path = path.map_or_else(|| temporary_name(state), Path::to_owned);
        let mut opened = kind.open(fs, &path, flags);
        let refused = opened.as_ref().is_err_and(|error| error.kind() != ErrorKind::IsADirectory);
        if refused && flags & SQLITE_OPEN_READWRITE != 0 {
            flags = flags & !(SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE) | SQLITE_OPEN_READONLY;
            opened = kind.open(fs, &path, flags);
        }
        let file: Arc<dyn File> = opened.map_err(|_| SQLITE_CANTOPEN)?.into();
        if flags & SQLITE_OPEN_DELETEONCLOSE != 0 {
            let _ = fs.remove_file(&path);
        }
        Ok(Self {
            locks: (kind == FileKind::Database)
                .then(|| ConnectionLocks::new(state.database(&path, &file))),
            file,
            path,
            kind,
            // SQLite syncs the directory only for a new journal or WAL. That sync is also what
            // makes a new database's name durable.
            name_unsynced: asked & SQLITE_OPEN_CREATE != 0
                && matches!(kind, FileKind::Journal | FileKind::Wal),
            flags,
            chunk_size: 0,
            persists_wal: false,
            powersafe_overwrite: true,
            state: state.clone(),
        })
    }

    #[expect(clippy::match_same_arms, reason = "a source line for each kind of file")]
    pub(super) fn read(&self, buf: &mut [u8], offset: u64) -> SqliteResult {
        let read = match self.kind {
            FileKind::Database => self.file.read_up_to(buf, offset),
            FileKind::Journal => self.file.read_up_to(buf, offset),
            FileKind::Wal => self.file.read_up_to(buf, offset),
            FileKind::Temporary => self.file.read_up_to(buf, offset),
        };
        let count = read.map_err(|error| match error.raw_os_error() {
            #[cfg(unix)]
            Some(libc::EIO | libc::ENXIO | libc::ERANGE) => SQLITE_IOERR_CORRUPTFS,
            _ => SQLITE_IOERR_READ,
        })?;
        // SQLite goes on to use the whole buffer after a short read.
        buf[count..].fill(0);
        if count == buf.len() { Ok(()) } else { Err(SQLITE_IOERR_SHORT_READ) }
    }

    #[expect(clippy::match_same_arms, reason = "a source line for each kind of file")]
    pub(super) fn write(&self, buf: &[u8], offset: u64) -> SqliteResult {
        let written = match self.kind {
            FileKind::Database => self.file.write_all_at(buf, offset),
            FileKind::Journal => self.file.write_all_at(buf, offset),
            FileKind::Wal => self.file.write_all_at(buf, offset),
            FileKind::Temporary => self.file.write_all_at(buf, offset),
        };
        written.map_err(|error| match error.kind() {
            ErrorKind::StorageFull | ErrorKind::WriteZero => SQLITE_FULL,
            _ => SQLITE_IOERR_WRITE,
        })
    }

    #[expect(clippy::match_same_arms, reason = "a source line for each kind of file")]
    pub(super) fn truncate(&self, len: u64) -> SqliteResult {
        let len = len.next_multiple_of(self.chunk_size.max(1));
        let truncated = retry_if_interrupted(|| match self.kind {
            FileKind::Database => self.file.set_len(len),
            FileKind::Journal => self.file.set_len(len),
            FileKind::Wal => self.file.set_len(len),
            FileKind::Temporary => self.file.set_len(len),
        });
        truncated.map_err(|_| SQLITE_IOERR_TRUNCATE)
    }

    #[expect(clippy::match_same_arms, reason = "a source line for each kind of file")]
    pub(super) fn sync(&mut self) -> SqliteResult {
        let synced = match self.kind {
            // Without this, a power loss can take pages whose journal or WAL frames are gone.
            FileKind::Database => self.file.sync_data(),
            // Without this, it can leave a half-written database and no journal to roll back.
            FileKind::Journal => self.file.sync_data(),
            // Without this, it can take a commit.
            FileKind::Wal => self.file.sync_data(),
            FileKind::Temporary => self.file.sync_data(),
        };
        synced.map_err(|_| SQLITE_IOERR_FSYNC)?;
        if std::mem::take(&mut self.name_unsynced) {
            // Without this, a power loss can take the whole of a new journal or WAL. SQLite ignores
            // a failure here, because some file systems cannot sync a directory.
            let _ = match self.kind {
                FileKind::Wal => self.state.fs.sync_parent(&self.path),
                _ => self.state.fs.sync_parent(&self.path),
            };
        }
        Ok(())
    }

    pub(super) fn len(&self) -> SqliteResult<u64> {
        // The Unix VFS hides a length of 1, which it gives to empty files on some systems.
        self.file.len().map(|len| if len == 1 { 0 } else { len }).map_err(|_| SQLITE_IOERR_FSTAT)
    }

    /// Grows a file that has a chunk size, ahead of writes that will take it to `len`.
    pub(super) fn grow_for_hint(&self, len: u64) -> SqliteResult {
        if self.chunk_size == 0 {
            return Ok(());
        }
        let (now, wanted) = (self.len()?, len.next_multiple_of(self.chunk_size));
        if wanted > now {
            retry_if_interrupted(|| self.file.allocate(now, wanted - now))
                .map_err(|_| SQLITE_IOERR_WRITE)?;
        }
        Ok(())
    }
}

fn temporary_name(state: &VfsState) -> PathBuf {
    let mut bytes = [0; 8];
    state.random(&mut bytes);
    format!("sqlite-temp-{:016x}", u64::from_le_bytes(bytes)).into()
}

fn retry_if_interrupted(call: impl Fn() -> io::Result<()>) -> io::Result<()> {
    loop {
        match call() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}
