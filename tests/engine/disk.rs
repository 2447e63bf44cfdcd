//! A file system of a user's own, as the first release let one be written: real files, with a
//! limit on space, a bad block, mandatory locks and counters. Its syncs do nothing, since no test here cuts the power.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use wreckon::vfs::{File, Fs, Metadata, OpenOptions, OsVfs, Vfs};

#[derive(Clone, Debug, Default)]
pub(crate) struct Disk(pub(crate) Arc<Conditions>);

#[derive(Debug, Default)]
pub(crate) struct Conditions {
    pub(crate) bytes_read: AtomicU64,
    /// How long each write takes.
    pub(crate) write_delay: Duration,
    pub(crate) writes: AtomicU64,
    /// A directory, and how many bytes the files under it may take.
    pub(crate) quota: Mutex<Option<(PathBuf, u64)>>,
    /// A file, and the offset of a block of it that cannot be read.
    pub(crate) bad_block: Mutex<Option<(PathBuf, u64)>>,
    /// Whether no file can be read, as on Windows while another opener has locked it.
    pub(crate) locked_out: bool,
    /// A directory that may be searched, but neither read nor added to, as with the mode 0711.
    pub(crate) closed_dir: Mutex<Option<PathBuf>>,
}

impl Disk {
    pub(crate) fn fs(&self) -> Fs {
        Fs::new(self.clone())
    }

    pub(crate) fn limit(&self, dir: &Path, bytes: u64) {
        *self.0.quota.lock().unwrap() = Some((dir.into(), bytes));
    }

    fn check_open(&self, dir: Option<&Path>) -> io::Result<()> {
        let is_closed = self.0.closed_dir.lock().unwrap().as_deref() == dir;
        if is_closed { Err(ErrorKind::PermissionDenied.into()) } else { Ok(()) }
    }

    /// How many bytes `work` reads.
    pub(crate) fn bytes_read_by(&self, work: impl FnOnce()) -> u64 {
        self.0.bytes_read.store(0, Ordering::Relaxed);
        work();
        self.0.bytes_read.load(Ordering::Relaxed)
    }
}

/// The space that `path` takes, with all that is under it, in whole blocks.
pub(crate) fn space_used(path: &Path) -> u64 {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| space_used(&entry.unwrap().path())).sum(),
        Err(_) => path.metadata().unwrap().len().next_multiple_of(4096),
    }
}

impl Vfs for Disk {
    fn open(&self, path: &Path, options: OpenOptions) -> io::Result<Box<dyn File>> {
        if options.creates() && !path.exists() {
            self.check_open(path.parent())?;
        }
        let file = OsVfs.open(path, options)?;
        Ok(Box::new(DiskFile { file, path: path.into(), conditions: Arc::clone(&self.0) }))
    }
    fn remove_file(&self, path: &Path) -> io::Result<()> {
        OsVfs.remove_file(path)
    }
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        OsVfs.rename(from, to)
    }
    fn hard_link(&self, _: &Path, _: &Path) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        OsVfs.create_dir(path)
    }
    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        OsVfs.remove_dir(path)
    }
    fn list(&self, path: &Path) -> io::Result<Vec<OsString>> {
        OsVfs.list(path)
    }
    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        OsVfs.metadata(path)
    }
    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.check_open(Some(path))
    }
    fn random(&self, buf: &mut [u8]) -> io::Result<()> {
        OsVfs.random(buf)
    }
}

#[derive(Debug)]
struct DiskFile {
    file: Box<dyn File>,
    path: PathBuf,
    conditions: Arc<Conditions>,
}

impl File for DiskFile {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        if let Some((path, block)) = &*self.conditions.bad_block.lock().unwrap()
            && *path == self.path
            && offset < block + 4096
            && *block < offset + buf.len() as u64
        {
            return Err(io::Error::other("a bad block"));
        }
        if self.conditions.locked_out {
            return Err(io::Error::other("another process has locked a part of the file"));
        }
        let count = self.file.read_at(buf, offset)?;
        self.conditions.bytes_read.fetch_add(count as u64, Ordering::Relaxed);
        Ok(count)
    }
    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        self.conditions.writes.fetch_add(1, Ordering::Relaxed);
        std::thread::sleep(self.conditions.write_delay);
        let mut room = u64::MAX;
        if let Some((dir, quota)) = &*self.conditions.quota.lock().unwrap() {
            let own = self.file.len()?.next_multiple_of(4096);
            if offset + buf.len() as u64 > own {
                room = (own + quota.saturating_sub(space_used(dir))).saturating_sub(offset);
            }
        }
        match usize::try_from(room).unwrap_or(usize::MAX) {
            0 => Err(ErrorKind::StorageFull.into()),
            room => self.file.write_at(&buf[..room.min(buf.len())], offset),
        }
    }
    fn len(&self) -> io::Result<u64> {
        self.file.len()
    }
    fn set_len(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }
    fn allocate(&self, offset: u64, len: u64) -> io::Result<()> {
        let end = self.len()?;
        self.write_all_at(&vec![0; (offset + len).saturating_sub(end).try_into().unwrap()], end)
    }
    fn sync_data(&self) -> io::Result<()> {
        Ok(())
    }
    fn sync_all(&self) -> io::Result<()> {
        Ok(())
    }
    fn try_lock(&self) -> io::Result<()> {
        self.file.try_lock()
    }
    fn try_lock_shared(&self) -> io::Result<()> {
        self.file.try_lock_shared()
    }
    fn unlock(&self) -> io::Result<()> {
        self.file.unlock()
    }
}
