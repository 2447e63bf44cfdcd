//! The handle through which storage code calls a file system.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::options::OpenOptions;
use super::os::OsVfs;
use super::traits::{File, Metadata, Vfs};

/// A shared handle to any [`Vfs`], with methods that take paths as [`std::fs`] does.
///
/// # Errors
///
/// Each method passes on the error of the [`Vfs`] method behind it.
#[derive(Clone, Debug)]
pub struct Fs(Arc<dyn Vfs>);

#[expect(clippy::missing_errors_doc, reason = "stated once, for the type")]
impl Fs {
    /// A handle to `vfs`.
    pub fn new(vfs: impl Vfs + 'static) -> Self {
        Self(Arc::new(vfs))
    }

    /// The operating system's files.
    #[must_use]
    pub fn os() -> Self {
        Self::new(OsVfs)
    }

    /// See [`Vfs::open`].
    #[track_caller]
    pub fn open(&self, path: impl AsRef<Path>, options: OpenOptions) -> io::Result<Box<dyn File>> {
        self.0.open(path.as_ref(), options)
    }

    /// Opens a file to read and write, creating it if it is missing and emptying it if not.
    #[track_caller]
    pub fn create(&self, path: impl AsRef<Path>) -> io::Result<Box<dyn File>> {
        self.open(path, OpenOptions::read_write().create(true).truncate(true))
    }

    /// See [`Vfs::create_like`].
    #[track_caller]
    pub fn create_like(
        &self,
        path: impl AsRef<Path>,
        model: impl AsRef<Path>,
    ) -> io::Result<Box<dyn File>> {
        self.0.create_like(path.as_ref(), model.as_ref())
    }

    /// Opens a file and reads all of it.
    #[track_caller]
    pub fn read(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        self.open(path, OpenOptions::read_only())?.read_all()
    }

    /// Creates or empties a file and writes `data`. Like [`std::fs::write`], it syncs nothing.
    #[track_caller]
    pub fn write(&self, path: impl AsRef<Path>, data: impl AsRef<[u8]>) -> io::Result<()> {
        self.create(path)?.write_all_at(data.as_ref(), 0)
    }

    /// Whether anything is at `path`. An error other than "not found" is passed on.
    #[track_caller]
    pub fn exists(&self, path: impl AsRef<Path>) -> io::Result<bool> {
        match self.metadata(path) {
            Ok(_) => Ok(true),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// See [`Vfs::remove_file`].
    #[track_caller]
    pub fn remove_file(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.0.remove_file(path.as_ref())
    }

    /// See [`Vfs::rename`].
    #[track_caller]
    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
        self.0.rename(from.as_ref(), to.as_ref())
    }

    /// See [`Vfs::hard_link`].
    #[track_caller]
    pub fn hard_link(&self, original: impl AsRef<Path>, link: impl AsRef<Path>) -> io::Result<()> {
        self.0.hard_link(original.as_ref(), link.as_ref())
    }

    /// See [`Vfs::create_dir`].
    #[track_caller]
    pub fn create_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.0.create_dir(path.as_ref())
    }

    /// See [`Vfs::remove_dir`].
    #[track_caller]
    pub fn remove_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.0.remove_dir(path.as_ref())
    }

    /// See [`Vfs::list`].
    #[track_caller]
    pub fn list(&self, path: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        self.0.list(path.as_ref())
    }

    /// See [`Vfs::metadata`].
    #[track_caller]
    pub fn metadata(&self, path: impl AsRef<Path>) -> io::Result<Metadata> {
        self.0.metadata(path.as_ref())
    }

    /// See [`Vfs::sync_dir`].
    #[track_caller]
    pub fn sync_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.0.sync_dir(path.as_ref())
    }

    /// Syncs the directory that holds `path`: the current one, for a bare file name.
    #[track_caller]
    pub fn sync_parent(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let parent = path.as_ref().parent().filter(|parent| !parent.as_os_str().is_empty());
        self.sync_dir(parent.unwrap_or(Path::new(".")))
    }

    /// See [`Vfs::random`].
    #[track_caller]
    pub fn random(&self, buf: &mut [u8]) -> io::Result<()> {
        self.0.random(buf)
    }

    /// See [`Vfs::open_dir`].
    #[track_caller]
    pub fn open_dir(&self, path: impl AsRef<Path>) -> io::Result<Option<Self>> {
        Ok(self.0.open_dir(path.as_ref())?.map(Self))
    }

    /// See [`Vfs::read_link`].
    #[track_caller]
    pub fn read_link(&self, path: impl AsRef<Path>) -> io::Result<Option<PathBuf>> {
        self.0.read_link(path.as_ref())
    }

    /// Follows the last name of `path` for as long as it is a symbolic link. What the result names
    /// need not exist.
    #[track_caller]
    pub fn follow_links(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        /// As many as Linux follows.
        const LINKS_MAX: usize = 40;
        // Joining the components drops a final slash, which would hide a link.
        let mut path: PathBuf = path.as_ref().components().collect();
        for _ in 0..=LINKS_MAX {
            let Some(target) = self.read_link(&path)? else { return Ok(path) };
            path.pop();
            path.extend(target.components());
        }
        Err(io::Error::new(ErrorKind::InvalidInput, "too many levels of symbolic links"))
    }
}

impl From<Arc<dyn Vfs>> for Fs {
    fn from(vfs: Arc<dyn Vfs>) -> Self {
        Self(vfs)
    }
}
