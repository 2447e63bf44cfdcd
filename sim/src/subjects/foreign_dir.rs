//! A file system whose top directory belongs to another user. The simulated disk has no owners.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use wreckon::vfs::{File, Fs, Metadata, OpenOptions, Vfs};

use crate::oracle::reached::reached;

/// What others may do with the top directory. They can never change the names in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Access {
    /// Mode 0755.
    Read,
    /// Mode 0711: it cannot be listed or synced either.
    Search,
}

/// The top directory, or one that is directly in it.
#[derive(Debug)]
pub(super) struct ForeignDir {
    fs: Fs,
    access: Access,
    is_top: bool,
}

fn deny_if(is_denied: bool) -> io::Result<()> {
    if is_denied { Err(ErrorKind::PermissionDenied.into()) } else { Ok(()) }
}

impl ForeignDir {
    pub(super) fn over(fs: &Fs, access: Access) -> Fs {
        reached(match access {
            Access::Read => "directory that takes no new file",
            Access::Search => "parent that cannot be read",
        });
        Fs::new(Self { fs: fs.clone(), access, is_top: true })
    }

    fn leads_to_top(&self, path: &Path) -> bool {
        path == Path::new(if self.is_top { "." } else { ".." })
    }

    fn is_in_top(&self, path: &Path) -> bool {
        self.is_top && path.parent().is_some_and(|it| it == "" || it == ".")
    }

    fn may_create(&self, path: &Path) -> io::Result<()> {
        deny_if(self.is_in_top(path) && !self.fs.exists(path)?)
    }

    fn may_remove(&self, path: &Path) -> io::Result<()> {
        deny_if(self.is_in_top(path) && self.fs.exists(path)?)
    }

    fn may_read(&self, dir: &Path) -> io::Result<()> {
        deny_if(self.access == Access::Search && self.leads_to_top(dir))
    }
}

// These use no closures, so that the trace shows the engine's line for each call.
impl Vfs for ForeignDir {
    fn open(&self, path: &Path, options: OpenOptions) -> io::Result<Box<dyn File>> {
        if options.creates() {
            self.may_create(path)?;
        }
        self.fs.open(path, options)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.may_remove(path)?;
        self.fs.remove_file(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        deny_if(self.is_in_top(from) || self.is_in_top(to))?;
        self.fs.rename(from, to)
    }

    fn hard_link(&self, original: &Path, link: &Path) -> io::Result<()> {
        self.may_create(link)?;
        self.fs.hard_link(original, link)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.may_create(path)?;
        self.fs.create_dir(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.may_remove(path)?;
        self.fs.remove_dir(path)
    }

    fn list(&self, path: &Path) -> io::Result<Vec<OsString>> {
        self.may_read(path)?;
        self.fs.list(path)
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        self.fs.metadata(path)
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.may_read(path)?;
        self.fs.sync_dir(path)
    }

    fn random(&self, buf: &mut [u8]) -> io::Result<()> {
        self.fs.random(buf)
    }

    fn open_dir(&self, path: &Path) -> io::Result<Option<Arc<dyn Vfs>>> {
        let (access, is_top) = (self.access, self.leads_to_top(path));
        Ok(self.fs.open_dir(path)?.map(|fs| Arc::new(Self { fs, access, is_top }) as _))
    }
}
