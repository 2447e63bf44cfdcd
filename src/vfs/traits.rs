//! What a file system must provide.

use std::ffi::OsString;
use std::fmt::Debug;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::options::OpenOptions;

/// A file system. Implement this; call it through [`Fs`](super::Fs).
///
/// Every method is `#[track_caller]`, so an implementation can learn the source line of each call
/// from [`std::panic::Location::caller`].
///
/// # Errors
///
/// Each method fails as the Linux system call that it names does, with the same
/// [`ErrorKind`].
#[expect(clippy::missing_errors_doc, reason = "stated once, for the trait")]
pub trait Vfs: Debug + Send + Sync {
    /// Opens a regular file: `open`. A directory is refused with [`ErrorKind::IsADirectory`].
    #[track_caller]
    fn open(&self, path: &Path, options: OpenOptions) -> io::Result<Box<dyn File>>;

    /// Removes a file's name: `unlink`. Open handles keep working.
    #[track_caller]
    fn remove_file(&self, path: &Path) -> io::Result<()>;

    /// Moves a name, atomically replacing `to`: `rename`.
    #[track_caller]
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    /// Gives the file at `original` the further name `link`: `link`.
    #[track_caller]
    fn hard_link(&self, original: &Path, link: &Path) -> io::Result<()>;

    /// Creates one directory: `mkdir`.
    #[track_caller]
    fn create_dir(&self, path: &Path) -> io::Result<()>;

    /// Removes an empty directory: `rmdir`.
    #[track_caller]
    fn remove_dir(&self, path: &Path) -> io::Result<()>;

    /// The names in a directory, sorted, without `.` and `..`.
    #[track_caller]
    fn list(&self, path: &Path) -> io::Result<Vec<OsString>>;

    /// What is at `path`: `stat`.
    #[track_caller]
    fn metadata(&self, path: &Path) -> io::Result<Metadata>;

    /// Makes the names in a directory durable: `fsync` of the directory.
    #[track_caller]
    fn sync_dir(&self, path: &Path) -> io::Result<()>;

    /// Fills `buf` with random bytes. Salts come from here so that a simulation can replay them.
    #[track_caller]
    fn random(&self, buf: &mut [u8]) -> io::Result<()>;

    /// Opens a directory, and gives a file system whose relative paths start there even after the
    /// directory is renamed or the process changes directory: `open`, and then `openat` and its kin.
    ///
    /// The default gives `None`, which means that this file system cannot. A store then goes on
    /// using the path that it was opened with.
    #[track_caller]
    fn open_dir(&self, path: &Path) -> io::Result<Option<Arc<dyn Vfs>>> {
        let _ = path;
        Ok(None)
    }

    /// Where the symbolic link at `path` points: `readlink`. It gives `None` if something else is
    /// there, or nothing is. The default always gives `None`, as for a file system without links.
    #[track_caller]
    fn read_link(&self, path: &Path) -> io::Result<Option<PathBuf>> {
        let _ = path;
        Ok(None)
    }

    /// Creates a new file to write, with the permissions of the file at `model` if there is one.
    /// The default knows of no permissions, so a wrapper of [`OsVfs`](super::OsVfs) should pass
    /// this call on.
    #[track_caller]
    fn create_like(&self, path: &Path, model: &Path) -> io::Result<Box<dyn File>> {
        let _ = model;
        self.open(path, OpenOptions::write_only().create_new(true))
    }
}

/// An open file. Dropping it closes it and releases its lock; it syncs nothing.
///
/// # Errors
///
/// Each method fails as the Linux system call that it names does, with the same
/// [`ErrorKind`].
#[expect(clippy::missing_errors_doc, reason = "stated once, for the trait")]
#[expect(clippy::len_without_is_empty, reason = "one method is one system call")]
pub trait File: Debug + Send + Sync {
    /// Reads at `offset`: `pread`. It may read less than asked; 0 means the end of the file.
    #[track_caller]
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize>;

    /// Writes at `offset`: `pwrite`. It may write less than asked.
    #[track_caller]
    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize>;

    /// The length in bytes: `fstat`.
    #[track_caller]
    fn len(&self) -> io::Result<u64>;

    /// Cuts the file, or extends it with zeros: `ftruncate`.
    #[track_caller]
    fn set_len(&self, len: u64) -> io::Result<()>;

    /// Reserves space for a range, extending the file with zeros if need be: `fallocate`.
    #[track_caller]
    fn allocate(&self, offset: u64, len: u64) -> io::Result<()>;

    /// Makes the contents and the length durable, but not the name: `fdatasync`.
    #[track_caller]
    fn sync_data(&self) -> io::Result<()>;

    /// [`sync_data`](Self::sync_data), and the file's other metadata too: `fsync`.
    #[track_caller]
    fn sync_all(&self) -> io::Result<()>;

    /// Asks for a range to be written out soon, so that a later sync finds less to do. It promises
    /// nothing, and any error is left for that sync to report. By default it does nothing.
    fn start_writeback(&self, offset: u64, len: u64) {
        let _ = (offset, len);
    }

    /// Takes the exclusive advisory lock: `flock`. Fails with [`ErrorKind::WouldBlock`] while
    /// another handle, in this process or another, holds either lock.
    #[track_caller]
    fn try_lock(&self) -> io::Result<()>;

    /// Takes the shared advisory lock: `flock`. Fails with [`ErrorKind::WouldBlock`] while another
    /// handle holds the exclusive one.
    #[track_caller]
    fn try_lock_shared(&self) -> io::Result<()>;

    /// Releases this handle's lock, if it has one: `flock`.
    #[track_caller]
    fn unlock(&self) -> io::Result<()>;

    /// Reads until `buf` is full or the file ends, and returns how much was read.
    #[track_caller]
    fn read_up_to(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut done = 0;
        while done < buf.len() {
            match self.read_at(&mut buf[done..], offset.saturating_add(done as u64)) {
                Ok(0) => break,
                Ok(count) => done += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(done)
    }

    /// Fills `buf`, or fails with [`ErrorKind::UnexpectedEof`].
    #[track_caller]
    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        if self.read_up_to(buf, offset)? == buf.len() {
            Ok(())
        } else {
            Err(ErrorKind::UnexpectedEof.into())
        }
    }

    /// Writes all of `buf`. After an error, any prefix of it may have been written.
    #[track_caller]
    fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        let mut done = 0;
        while done < buf.len() {
            match self.write_at(&buf[done..], offset.saturating_add(done as u64)) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(count) => done += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Reads the whole file, however long it is.
    #[track_caller]
    fn read_all(&self) -> io::Result<Vec<u8>> {
        let len = usize::try_from(self.len()?).map_err(|_| ErrorKind::OutOfMemory)?;
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(len)?;
        bytes.resize(len, 0);
        let count = self.read_up_to(&mut bytes, 0)?;
        bytes.truncate(count);
        Ok(bytes)
    }
}

/// What a path names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Metadata {
    is_dir: bool,
    len: u64,
}

#[expect(clippy::len_without_is_empty, reason = "as std::fs::Metadata")]
impl Metadata {
    /// A regular file of `len` bytes.
    #[must_use]
    pub const fn file(len: u64) -> Self {
        Self { is_dir: false, len }
    }

    /// A directory.
    #[must_use]
    pub const fn dir() -> Self {
        Self { is_dir: true, len: 0 }
    }

    /// Whether it is a directory.
    #[must_use]
    pub const fn is_dir(&self) -> bool {
        self.is_dir
    }

    /// A file's length in bytes; 0 for a directory.
    #[must_use]
    pub const fn len(&self) -> u64 {
        self.len
    }
}
