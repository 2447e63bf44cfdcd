//! The directories that a store lives in, and the names in them.
//!
//! A path can come to mean something else while a store is open: the process changes directory, or
//! someone renames a directory on the way. So a store resolves its path once, holds the directory
//! open, and from then on uses only names within it. Paths are kept for error messages, and for a
//! [`Vfs`](crate::vfs::Vfs) that cannot hold a directory.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::handle::{BadBlocks, Handle};
use crate::vfs::{Fs, Metadata, OpenOptions};

/// Added to the name of a file that is not complete yet.
const TEMPORARY: &str = ".wreckon-tmp";
/// The longest name that common file systems take, in bytes.
const NAME_MAX: usize = 255;

#[derive(Clone, Debug)]
pub(crate) struct Dir {
    fs: Fs,
    /// Whether the paths of `fs` start in this directory.
    held: bool,
    /// Empty for the current directory.
    pub(crate) path: PathBuf,
    /// If this is set, files opened here read an unreadable block as zeros, and list it.
    pub(crate) bad_blocks: Option<BadBlocks>,
}

/// A name in a directory. Nothing need exist under it.
#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) dir: Dir,
    pub(crate) name: OsString,
}

impl Dir {
    /// Opens the directory that `fs` calls `path`, if it exists and `fs` is able to.
    fn hold(fs: &Fs, path: &Path) -> Result<Option<Fs>> {
        match fs.open_dir(or_current(path)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            result => result.map_err(Error::io(or_current(path), "open")),
        }
    }

    /// Whether this is still the same directory after its path has come to mean another.
    pub(crate) fn is_held(&self) -> bool {
        self.held
    }

    pub(crate) fn entry(&self, name: impl Into<OsString>) -> Entry {
        Entry { dir: self.clone(), name: name.into() }
    }

    pub(crate) fn shown(&self) -> &Path {
        or_current(&self.path)
    }

    #[track_caller]
    pub(crate) fn list(&self) -> Result<Vec<OsString>> {
        self.fs.list(self.own_path()).map_err(Error::io(self.shown(), "list"))
    }

    /// Makes the names in this directory durable.
    #[track_caller]
    pub(crate) fn sync(&self) -> Result<()> {
        self.fs.sync_dir(self.own_path()).map_err(Error::io(self.shown(), "sync"))
    }

    /// Makes this directory's own name durable.
    #[track_caller]
    pub(crate) fn sync_parent(&self) -> Result<()> {
        let result =
            if self.held { self.fs.sync_dir("..") } else { self.fs.sync_parent(&self.path) };
        result.map_err(Error::io(self.shown(), "sync its directory"))
    }

    #[track_caller]
    pub(crate) fn random<const LEN: usize>(&self) -> Result<[u8; LEN]> {
        let mut bytes = [0; LEN];
        self.fs.random(&mut bytes).map_err(Error::io(self.shown(), "get random bytes"))?;
        Ok(bytes)
    }

    fn own_path(&self) -> &Path {
        if self.held { Path::new(".") } else { self.shown() }
    }
}

fn or_current(path: &Path) -> &Path {
    if path.as_os_str().is_empty() { Path::new(".") } else { path }
}

impl Entry {
    /// The last name of `path`, in the directory before it. That name may be a symbolic link.
    pub(crate) fn at(fs: &Fs, path: &Path) -> Result<Self> {
        let (parent, name) = match (path.parent(), path.file_name()) {
            (Some(parent), Some(name)) => (parent, name),
            _ => (Path::new(""), path.as_os_str()),
        };
        let held = Dir::hold(fs, parent)?;
        let (held, fs) = (held.is_some(), held.unwrap_or_else(|| fs.clone()));
        Ok(Dir { fs, held, path: parent.into(), bad_blocks: None }.entry(name))
    }

    /// What `path` leads to, after any symbolic links.
    pub(crate) fn resolve(fs: &Fs, path: &Path) -> Result<Self> {
        Self::at(fs, &fs.follow_links(path).map_err(Error::io(path, "look up"))?)
    }

    /// The path to show in errors.
    pub(crate) fn path(&self) -> PathBuf {
        self.dir.path.join(&self.name)
    }

    /// The entry beside this one whose name has `suffix` added.
    pub(crate) fn with_suffix(&self, suffix: &str) -> Self {
        let mut entry = self.clone();
        entry.name.push(suffix);
        entry
    }

    /// The entry under which this one is built.
    pub(crate) fn temporary(&self) -> Self {
        if self.name.len() + TEMPORARY.len() <= NAME_MAX {
            return self.with_suffix(TEMPORARY);
        }
        self.dir.entry(format!("{:08x}{TEMPORARY}", crc32c::crc32c(self.name.as_encoded_bytes())))
    }

    /// The directory that this entry names.
    pub(crate) fn open_dir(&self) -> Result<Dir> {
        let path = self.path();
        if !self.dir.held {
            return Ok(Dir { path, ..self.dir.clone() });
        }
        let held = self.dir.fs.open_dir(&self.name);
        let fs = held.and_then(|fs| fs.ok_or_else(|| ErrorKind::Unsupported.into()));
        Ok(Dir { fs: fs.map_err(Error::io(&path, "open"))?, path, ..self.dir.clone() })
    }

    /// What is here, if anything is.
    #[track_caller]
    pub(crate) fn metadata(&self) -> Result<Option<Metadata>> {
        match self.dir.fs.metadata(self.call_path()) {
            Ok(metadata) => Ok(Some(metadata)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(Error::io(&self.path(), "look up")(error)),
        }
    }

    #[track_caller]
    pub(crate) fn exists(&self) -> Result<bool> {
        Ok(self.metadata()?.is_some())
    }

    /// Fails if anything is here, since `action` would destroy it.
    pub(crate) fn expect_vacant(&self, action: &'static str) -> Result<()> {
        if self.exists()? {
            return Err(Error::io(&self.path(), action)(ErrorKind::AlreadyExists.into()));
        }
        Ok(())
    }

    /// Opens the file, or gives `None` if there is none.
    #[track_caller]
    pub(crate) fn open(&self, read_only: bool) -> Result<Option<Handle>> {
        let options = if read_only { OpenOptions::read_only() } else { OpenOptions::read_write() };
        let path = self.path();
        match self.dir.fs.open(self.call_path(), options) {
            Ok(file) => Ok(Some(Handle::new(file, path, self.dir.bad_blocks.clone()))),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) if error.kind() == ErrorKind::IsADirectory => {
                Err(Error::IsDirectory { path })
            }
            Err(error) => Err(Error::io(&path, "open")(error)),
        }
    }

    #[track_caller]
    pub(crate) fn open_or_create(&self) -> Result<Handle> {
        let path = self.path();
        let file = self.dir.fs.open(self.call_path(), OpenOptions::read_write().create(true));
        Ok(Handle::new(file.map_err(Error::io(&path, "create"))?, path, None))
    }

    /// Creates the directory, unless it exists.
    #[track_caller]
    pub(crate) fn create_dir(&self) -> Result<()> {
        match self.dir.fs.create_dir(self.call_path()) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            result => result.map_err(Error::io(&self.path(), "create")),
        }
    }

    #[track_caller]
    pub(crate) fn remove_file(&self) -> Result<()> {
        self.dir.fs.remove_file(self.call_path()).map_err(Error::io(&self.path(), "remove"))
    }

    #[track_caller]
    pub(crate) fn remove_dir(&self) -> Result<()> {
        self.dir.fs.remove_dir(self.call_path()).map_err(Error::io(&self.path(), "remove"))
    }

    /// Moves what is here to `to`, which is in the same directory.
    #[track_caller]
    pub(crate) fn rename(&self, to: &Self) -> Result<()> {
        let result = self.dir.fs.rename(self.call_path(), to.call_path());
        result.map_err(Error::io(&self.path(), "rename"))
    }

    /// Creates the file, locked and filled by `fill`, so that a crash leaves all of it or none. The
    /// caller makes the name durable.
    #[track_caller]
    pub(crate) fn create_atomically(
        &self,
        syncs: bool,
        fill: impl FnOnce(&Handle) -> Result<()>,
    ) -> Result<Handle> {
        let temporary = self.temporary();
        let mut file = temporary.open_or_create()?;
        // Whoever holds this lock is the only creator, so the rename below replaces nothing.
        file.lock(false)?;
        if self.exists()? {
            // Another creator won. The temporary name, if it is still there, is of no use.
            let _ = temporary.remove_file();
            return Err(Error::Locked { path: self.path() });
        }
        if let Err(error) = file.set_len(0).and_then(|()| fill(&file)) {
            // What was written may be large, and the error may well be a full disk.
            let _ = temporary.remove_file();
            return Err(error);
        }
        if syncs {
            // Without this, a power cut could keep the new name and lose the contents behind it.
            file.sync_data()?;
        }
        temporary.rename(self)?;
        file.path = self.path();
        Ok(file)
    }

    /// The path to give the file system.
    fn call_path(&self) -> PathBuf {
        if self.dir.held { self.name.clone().into() } else { self.path() }
    }
}
