//! Real files for `shuttle`'s threads, which a supervisor cannot see since they share one real one.
//!
//! Another of them may run before each call and, as if it had run in the middle, after each sync.

use std::ffi::OsString;
use std::io;
use std::path::Path;

use wreckon::vfs::{File, Metadata, OpenOptions, OsVfs, Vfs};

/// A file system or a file, and the function that lets another thread run.
#[derive(Debug)]
pub(super) struct Switching<T>(pub(super) T, pub(super) fn());

macro_rules! switch_before {
    ($($method:ident($($argument:ident: $kind:ty),*) -> $result:ty;)*) => {$(
        fn $method(&self, $($argument: $kind),*) -> io::Result<$result> {
            self.1();
            self.0.$method($($argument),*)
        }
    )*};
}

impl<T> Switching<T> {
    fn switch_around(&self, sync: impl FnOnce(&T) -> io::Result<()>) -> io::Result<()> {
        self.1();
        let result = sync(&self.0);
        self.1();
        result
    }
}

impl Vfs for Switching<OsVfs> {
    fn open(&self, path: &Path, options: OpenOptions) -> io::Result<Box<dyn File>> {
        self.1();
        Ok(Box::new(Switching(self.0.open(path, options)?, self.1)))
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.switch_around(|files| files.sync_dir(path))
    }

    switch_before! {
        remove_file(path: &Path) -> ();
        rename(from: &Path, to: &Path) -> ();
        hard_link(original: &Path, link: &Path) -> ();
        create_dir(path: &Path) -> ();
        remove_dir(path: &Path) -> ();
        list(path: &Path) -> Vec<OsString>;
        metadata(path: &Path) -> Metadata;
        random(buf: &mut [u8]) -> ();
    }
}

impl File for Switching<Box<dyn File>> {
    fn sync_data(&self) -> io::Result<()> {
        self.switch_around(|file| file.sync_data())
    }

    fn sync_all(&self) -> io::Result<()> {
        self.switch_around(|file| file.sync_all())
    }

    switch_before! {
        read_at(buf: &mut [u8], offset: u64) -> usize;
        write_at(buf: &[u8], offset: u64) -> usize;
        len() -> u64;
        set_len(len: u64) -> ();
        allocate(offset: u64, len: u64) -> ();
        try_lock() -> ();
        try_lock_shared() -> ();
        unlock() -> ();
    }
}
