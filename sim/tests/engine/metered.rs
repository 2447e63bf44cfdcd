//! A file system that tells what the engine asked of another, and that can run out of space.

use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use wreckon::vfs::{File, Fs, Metadata, OpenOptions, Vfs};
use wreckon_sim::disk::Call;

use crate::support::{file_paths, len};

/// Space is given out in blocks of this many bytes.
const BLOCK: u64 = 4096;

/// What the engine has asked for.
#[derive(Debug, Default)]
pub(crate) struct Calls {
    pub(crate) syncs: u64,
    pub(crate) bytes_read: u64,
    pub(crate) writes: Vec<(PathBuf, Range<u64>)>,
    pub(crate) allocations: Vec<Range<u64>>,
    /// The last read, write or sync that the file system below has failed.
    pub(crate) failed: Option<Call>,
}

/// Is asked whether the files may grow to take so many bytes in all.
type SpaceLimit = Arc<dyn Fn(u64) -> bool + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Metered {
    below: Fs,
    calls: Arc<Mutex<Calls>>,
    limit: Option<SpaceLimit>,
}

impl std::fmt::Debug for Metered {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Metered").finish_non_exhaustive()
    }
}

/// The space that the files of `fs` take. A hole takes as much as data does.
pub(crate) fn space_used(fs: &Fs) -> u64 {
    file_paths(fs).iter().map(|path| len(fs, path).next_multiple_of(BLOCK)).sum()
}

impl Metered {
    pub(crate) fn new(below: &Fs) -> Self {
        Self { below: below.clone(), calls: Arc::default(), limit: None }
    }

    /// A file grows only if `fits` says so of the space that all files would then take.
    pub(crate) fn limited(self, fits: impl Fn(u64) -> bool + Send + Sync + 'static) -> Self {
        Self { limit: Some(Arc::new(fits)), ..self }
    }

    pub(crate) fn fs(&self) -> Fs {
        Fs::new(self.clone())
    }

    /// The calls since this was last asked.
    pub(crate) fn take_calls(&self) -> Calls {
        std::mem::take(&mut self.calls())
    }

    fn calls(&self) -> MutexGuard<'_, Calls> {
        self.calls.lock().unwrap()
    }

    fn note<T>(&self, call: Call, result: io::Result<T>) -> io::Result<T> {
        self.calls().syncs += u64::from(call == Call::Sync);
        result.inspect_err(|_| self.calls().failed = Some(call))
    }
}

impl Vfs for Metered {
    fn open(&self, path: &Path, options: OpenOptions) -> io::Result<Box<dyn File>> {
        let below = self.below.open(path, options)?;
        Ok(Box::new(MeteredFile { below, path: path.into(), fs: self.clone() }))
    }
    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.below.remove_file(path)
    }
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.below.rename(from, to)
    }
    fn hard_link(&self, original: &Path, link: &Path) -> io::Result<()> {
        self.below.hard_link(original, link)
    }
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.below.create_dir(path)
    }
    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.below.remove_dir(path)
    }
    fn list(&self, path: &Path) -> io::Result<Vec<OsString>> {
        self.below.list(path)
    }
    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        self.below.metadata(path)
    }
    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.note(Call::Sync, self.below.sync_dir(path))
    }
    fn random(&self, buf: &mut [u8]) -> io::Result<()> {
        self.below.random(buf)
    }
}

#[derive(Debug)]
struct MeteredFile {
    below: Box<dyn File>,
    path: PathBuf,
    fs: Metered,
}

impl MeteredFile {
    fn make_room(&self, end: u64) -> io::Result<()> {
        let Some(fits) = &self.fs.limit else { return Ok(()) };
        let taken = self.below.len()?.next_multiple_of(BLOCK);
        if end <= taken || fits(space_used(&self.fs.below) + end.next_multiple_of(BLOCK) - taken) {
            return Ok(());
        }
        Err(io::ErrorKind::StorageFull.into())
    }
}

impl File for MeteredFile {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        let count = self.fs.note(Call::Read, self.below.read_at(buf, offset))?;
        self.fs.calls().bytes_read += count as u64;
        Ok(count)
    }
    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        self.make_room(offset + buf.len() as u64)?;
        let count = self.fs.note(Call::Write, self.below.write_at(buf, offset))?;
        self.fs.calls().writes.push((self.path.clone(), offset..offset + count as u64));
        Ok(count)
    }
    fn len(&self) -> io::Result<u64> {
        self.below.len()
    }
    fn set_len(&self, len: u64) -> io::Result<()> {
        self.make_room(len)?;
        self.below.set_len(len)
    }
    fn allocate(&self, offset: u64, len: u64) -> io::Result<()> {
        self.fs.calls().allocations.push(offset..offset + len);
        self.make_room(offset + len)?;
        self.below.allocate(offset, len)
    }
    fn sync_data(&self) -> io::Result<()> {
        self.fs.note(Call::Sync, self.below.sync_data())
    }
    fn sync_all(&self) -> io::Result<()> {
        self.fs.note(Call::Sync, self.below.sync_all())
    }
    fn try_lock(&self) -> io::Result<()> {
        self.below.try_lock()
    }
    fn try_lock_shared(&self) -> io::Result<()> {
        self.below.try_lock_shared()
    }
    fn unlock(&self) -> io::Result<()> {
        self.below.unlock()
    }
}
