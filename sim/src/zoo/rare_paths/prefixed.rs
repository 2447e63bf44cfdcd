//! A file system in which every name gets a prefix, which keeps two specimens' files apart.

use std::ffi::OsString;
use std::io;
use std::path::Path;

use wreckon::vfs::{File, Fs, Metadata, OpenOptions, Vfs};

#[derive(Debug)]
pub(super) struct Prefixed(pub(super) Fs, pub(super) &'static str);

impl Prefixed {
    fn name(&self, path: &Path) -> String {
        format!("{}{}", self.1, path.display())
    }
}

impl Vfs for Prefixed {
    fn open(&self, path: &Path, options: OpenOptions) -> io::Result<Box<dyn File>> {
        self.0.open(self.name(path), options)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.0.remove_file(self.name(path))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.0.rename(self.name(from), self.name(to))
    }

    fn hard_link(&self, original: &Path, link: &Path) -> io::Result<()> {
        self.0.hard_link(self.name(original), self.name(link))
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        self.0.metadata(self.name(path))
    }

    // The specimens keep all their files in the current directory, which needs no prefix.
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.0.create_dir(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.0.remove_dir(path)
    }

    fn list(&self, path: &Path) -> io::Result<Vec<OsString>> {
        self.0.list(path)
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.0.sync_dir(path)
    }

    fn random(&self, buf: &mut [u8]) -> io::Result<()> {
        self.0.random(buf)
    }
}
