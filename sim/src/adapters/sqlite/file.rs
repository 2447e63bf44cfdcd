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
use super::vfs_state::{SqliteResult, VfsState};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum FileRole {
    SharedDatabase,
    Journal,
    Wal,
    Temporary,
}

impl FileRole {
    fn of(flags: c_int) -> Self {
        if flags & SQLITE_OPEN_MAIN_DB != 0 {
            Self::SharedDatabase
        } else if flags & (SQLITE_OPEN_MAIN_JOURNAL | SQLITE_OPEN_SUPER_JOURNAL) != 0 {
            Self::Journal
        } else if flags & SQLITE_OPEN_WAL != 0 {
            Self::Wal
        } else {
            Self::Temporary
        }
    }

    #[expect(clippy::match_same_arms, reason = "a source line for each role")]
    fn open(self, fs: &Fs, path: &Path, flags: c_int) -> io::Result<Box<dyn File>> {
        let has = |flag| flags & flag != 0;
        let options = if has(SQLITE_OPEN_READWRITE) {
            let options = OpenOptions::read_write().create(has(SQLITE_OPEN_CREATE));
            options.create_new(has(SQLITE_OPEN_EXCLUSIVE))
        } else {
            OpenOptions::read_only()
        };
        match self {
            Self::SharedDatabase => fs.open(path, options),
            Self::Journal => fs.open(path, options),
            Self::Wal => fs.open(path, options),
            Self::Temporary => fs.open(path, options),
        }
    }
}

#[derive(Debug)]
pub(super) struct OpenFile {
    /// Only a database has locks.
    pub(super) locks: Option<ConnectionLocks>,
    file: Arc<dyn File>,
    path: PathBuf,
    role: FileRole,
    /// Whether the next sync is to be followed by one of the directory.
    name_unsynced: bool,
    /// The flags that it was opened with in the end.
    pub(super) flags: c_int,
    /// If not 0, the file's length is kept a multiple of this.
    pub(super) chunk: u64,
    pub(super) persists_wal: bool,
    pub(super) powersafe_overwrite: bool,
    pub(super) process: Arc<VfsState>,
}

impl OpenFile {
    pub(super) fn open(
        process: &Arc<VfsState>,
        path: Option<&Path>,
        asked: c_int,
    ) -> SqliteResult<Self> {
        let (fs, role, mut flags) = (&process.fs, FileRole::of(asked), asked);
        let path = path.map_or_else(|| temporary_name(process), Path::to_owned);
        let mut opened = role.open(fs, &path, flags);
        let refused = opened.as_ref().is_err_and(|error| error.kind() != ErrorKind::IsADirectory);
        if refused && flags & SQLITE_OPEN_READWRITE != 0 {
            flags = flags & !(SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE) | SQLITE_OPEN_READONLY;
            opened = role.open(fs, &path, flags);
        }
        let file: Arc<dyn File> = opened.map_err(|_| SQLITE_CANTOPEN)?.into();
        if flags & SQLITE_OPEN_DELETEONCLOSE != 0 {
            let _ = fs.remove_file(&path);
        }
        Ok(Self {
            locks: (role == FileRole::SharedDatabase)
                .then(|| ConnectionLocks::new(process.database(&path, &file))),
            file,
            path,
            role,
            // A database's own name is made durable only along with its first journal's.
            name_unsynced: asked & SQLITE_OPEN_CREATE != 0
                && matches!(role, FileRole::Journal | FileRole::Wal),
            flags,
            chunk: 0,
            persists_wal: false,
            powersafe_overwrite: true,
            process: process.clone(),
        })
    }

    #[expect(clippy::match_same_arms, reason = "a source line for each role")]
    pub(super) fn read(&self, buf: &mut [u8], offset: u64) -> SqliteResult {
        let read = match self.role {
            FileRole::SharedDatabase => self.file.read_up_to(buf, offset),
            FileRole::Journal => self.file.read_up_to(buf, offset),
            FileRole::Wal => self.file.read_up_to(buf, offset),
            FileRole::Temporary => self.file.read_up_to(buf, offset),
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

    #[expect(clippy::match_same_arms, reason = "a source line for each role")]
    pub(super) fn write(&self, buf: &[u8], offset: u64) -> SqliteResult {
        let written = match self.role {
            FileRole::SharedDatabase => self.file.write_all_at(buf, offset),
            FileRole::Journal => self.file.write_all_at(buf, offset),
            FileRole::Wal => self.file.write_all_at(buf, offset),
            FileRole::Temporary => self.file.write_all_at(buf, offset),
        };
        written.map_err(|error| match error.kind() {
            ErrorKind::StorageFull | ErrorKind::WriteZero => SQLITE_FULL,
            _ => SQLITE_IOERR_WRITE,
        })
    }

    #[expect(clippy::match_same_arms, reason = "a source line for each role")]
    pub(super) fn truncate(&self, len: u64) -> SqliteResult {
        let len = len.next_multiple_of(self.chunk.max(1));
        let truncated = uninterrupted(|| match self.role {
            FileRole::SharedDatabase => self.file.set_len(len),
            FileRole::Journal => self.file.set_len(len),
            FileRole::Wal => self.file.set_len(len),
            FileRole::Temporary => self.file.set_len(len),
        });
        truncated.map_err(|_| SQLITE_IOERR_TRUNCATE)
    }

    #[expect(clippy::match_same_arms, reason = "a source line for each role")]
    pub(super) fn sync(&mut self) -> SqliteResult {
        let synced = match self.role {
            // Or a power loss takes pages whose journal is gone, or whose WAL is reused.
            FileRole::SharedDatabase => self.file.sync_data(),
            // Or it leaves a half-written database with nothing to roll back from.
            FileRole::Journal => self.file.sync_data(),
            // Or it takes a commit.
            FileRole::Wal => self.file.sync_data(),
            FileRole::Temporary => self.file.sync_data(),
        };
        synced.map_err(|_| SQLITE_IOERR_FSYNC)?;
        if std::mem::take(&mut self.name_unsynced) {
            // Or it takes the whole of a new journal or WAL. SQLite ignores a failure here,
            // because some file systems cannot sync a directory.
            let _ = match self.role {
                FileRole::Wal => self.process.fs.sync_parent(&self.path),
                _ => self.process.fs.sync_parent(&self.path),
            };
        }
        Ok(())
    }

    pub(super) fn len(&self) -> SqliteResult<u64> {
        // The Unix VFS hides a length of 1, which it gives to empty files on some systems.
        self.file.len().map(|len| if len == 1 { 0 } else { len }).map_err(|_| SQLITE_IOERR_FSTAT)
    }

    /// Grows a file that has a chunk size, ahead of writes that will take it to `len`.
    pub(super) fn expect_len(&self, len: u64) -> SqliteResult {
        if self.chunk == 0 {
            return Ok(());
        }
        let (now, wanted) = (self.len()?, len.next_multiple_of(self.chunk));
        if wanted > now {
            uninterrupted(|| self.file.allocate(now, wanted - now))
                .map_err(|_| SQLITE_IOERR_WRITE)?;
        }
        Ok(())
    }
}

fn temporary_name(process: &VfsState) -> PathBuf {
    let mut bytes = [0; 8];
    process.random(&mut bytes);
    format!("sqlite-temp-{:016x}", u64::from_le_bytes(bytes)).into()
}

fn uninterrupted(call: impl Fn() -> io::Result<()>) -> io::Result<()> {
    loop {
        match call() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}
