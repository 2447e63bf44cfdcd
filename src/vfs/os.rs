//! The operating system's file system.

use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::options::OpenOptions;
use super::os_file::OsFile;
use super::traits::{File, Metadata, Vfs};

/// The operating system's file system.
///
/// On Windows, where a directory cannot be synced, [`sync_dir`](Vfs::sync_dir) only checks that
/// the directory exists.
#[derive(Clone, Copy, Debug, Default)]
pub struct OsVfs;

impl Vfs for OsVfs {
    fn open(&self, path: &Path, options: OpenOptions) -> io::Result<Box<dyn File>> {
        let file = fs::OpenOptions::new()
            .read(options.reads())
            .write(options.writes())
            .create(options.creates())
            .create_new(options.creates_new())
            .truncate(options.truncates())
            .open(path)?;
        OsFile::wrap(file, options)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn hard_link(&self, original: &Path, link: &Path) -> io::Result<()> {
        fs::hard_link(original, link)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        fs::create_dir(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir(path)
    }

    fn list(&self, path: &Path) -> io::Result<Vec<OsString>> {
        let mut names = fs::read_dir(path)?
            .map(|entry| Ok(entry?.file_name()))
            .collect::<io::Result<Vec<_>>>()?;
        names.sort();
        Ok(names)
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        let metadata = fs::metadata(path)?;
        Ok(if metadata.is_dir() { Metadata::dir() } else { Metadata::file(metadata.len()) })
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        if !self.metadata(path)?.is_dir() {
            return Err(ErrorKind::NotADirectory.into());
        }
        if cfg!(windows) { Ok(()) } else { fs::File::open(path)?.sync_all() }
    }

    fn random(&self, buf: &mut [u8]) -> io::Result<()> {
        Ok(getrandom::fill(buf)?)
    }

    #[cfg(target_os = "linux")]
    fn open_dir(&self, path: &Path) -> io::Result<Option<std::sync::Arc<dyn Vfs>>> {
        super::os_dir::OsDir::open(rustix::fs::CWD, path).map(Some)
    }

    #[cfg(unix)]
    fn create_like(&self, path: &Path, model: &Path) -> io::Result<Box<dyn File>> {
        use std::os::unix::fs::OpenOptionsExt;
        let create = |mode| fs::File::options().write(true).create_new(true).mode(mode).open(path);
        OsFile::create_like(fs::metadata(model), create)
    }

    fn read_link(&self, path: &Path) -> io::Result<Option<PathBuf>> {
        match fs::symlink_metadata(path) {
            Ok(metadata) if metadata.is_symlink() => fs::read_link(path).map(Some),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(None),
        }
    }
}
