//! An open directory on Linux, as a file system whose paths start there.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{AtFlags, FileType, Mode, OFlags, openat};
use rustix::io::{Errno, retry_on_intr};

use super::options::OpenOptions;
use super::os_file::OsFile;
use super::traits::{File, Metadata, Vfs};

#[derive(Debug)]
pub(super) struct OsDir(OwnedFd);

impl OsDir {
    /// Opens the directory at `path`, which may be relative to `start`.
    pub(super) fn open(start: impl AsFd, path: &Path) -> io::Result<Arc<dyn Vfs>> {
        // `O_PATH` needs no permission to list the directory, just as a path through it needs none.
        Ok(Arc::new(Self(open_at(start, path, OFlags::PATH | OFlags::DIRECTORY)?)))
    }
}

fn open_at(start: impl AsFd, path: &Path, flags: OFlags) -> io::Result<OwnedFd> {
    let (flags, mode) = (flags | OFlags::CLOEXEC, Mode::from_raw_mode(0o666));
    Ok(retry_on_intr(|| openat(&start, path, flags, mode))?)
}

impl Vfs for OsDir {
    fn open(&self, path: &Path, options: OpenOptions) -> io::Result<Box<dyn File>> {
        let mut flags = match (options.reads(), options.writes()) {
            (true, true) => OFlags::RDWR,
            (false, true) => OFlags::WRONLY,
            _ if options.creates() || options.truncates() => return Err(Errno::INVAL.into()),
            _ => OFlags::RDONLY,
        };
        flags.set(OFlags::CREATE, options.creates());
        flags.set(OFlags::EXCL, options.creates_new());
        flags.set(OFlags::TRUNC, options.truncates());
        OsFile::wrap(open_at(&self.0, path, flags)?.into(), options)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(&self.0, path, AtFlags::empty())?)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        Ok(rustix::fs::renameat(&self.0, from, &self.0, to)?)
    }

    fn hard_link(&self, original: &Path, link: &Path) -> io::Result<()> {
        Ok(rustix::fs::linkat(&self.0, original, &self.0, link, AtFlags::empty())?)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        Ok(rustix::fs::mkdirat(&self.0, path, Mode::from_raw_mode(0o777))?)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(&self.0, path, AtFlags::REMOVEDIR)?)
    }

    fn list(&self, path: &Path) -> io::Result<Vec<OsString>> {
        let mut names = Vec::new();
        for entry in rustix::fs::Dir::new(open_at(&self.0, path, OFlags::DIRECTORY)?)? {
            match entry?.file_name().to_bytes() {
                b"." | b".." => {}
                name => names.push(OsStr::from_bytes(name).to_owned()),
            }
        }
        names.sort();
        Ok(names)
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        let stat = rustix::fs::statat(&self.0, path, AtFlags::empty())?;
        if FileType::from_raw_mode(stat.st_mode) == FileType::Directory {
            return Ok(Metadata::dir());
        }
        Ok(Metadata::file(stat.st_size.try_into().map_err(|_| ErrorKind::InvalidData)?))
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        std::fs::File::from(open_at(&self.0, path, OFlags::DIRECTORY)?).sync_all()
    }

    fn random(&self, buf: &mut [u8]) -> io::Result<()> {
        Ok(getrandom::fill(buf)?)
    }

    fn open_dir(&self, path: &Path) -> io::Result<Option<Arc<dyn Vfs>>> {
        Self::open(&self.0, path).map(Some)
    }

    fn create_like(&self, path: &Path, model: &Path) -> io::Result<Box<dyn File>> {
        let model = open_at(&self.0, model, OFlags::PATH).map(std::fs::File::from);
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let create = |mode| Ok(openat(&self.0, path, flags, Mode::from_raw_mode(mode))?.into());
        OsFile::create_like(model.and_then(|model| model.metadata()), create)
    }

    fn read_link(&self, path: &Path) -> io::Result<Option<PathBuf>> {
        match rustix::fs::readlinkat(&self.0, path, Vec::new()) {
            Ok(target) => Ok(Some(OsStr::from_bytes(target.as_bytes()).into())),
            Err(Errno::INVAL | Errno::NOENT) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}
