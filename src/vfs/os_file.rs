//! An open file of the operating system.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicU32, Ordering};

use super::options::OpenOptions;
use super::traits::File;

#[derive(Debug)]
pub(super) struct OsFile {
    file: std::fs::File,
    /// The id of the process that locked the file through this handle, or 0 if none has.
    locked_by: AtomicU32,
}

impl OsFile {
    /// Takes over `file`, which was opened with `options`, unless it is a directory.
    pub(super) fn wrap(file: std::fs::File, options: OpenOptions) -> io::Result<Box<dyn File>> {
        // The kernel refuses a directory only to a writer.
        if !options.writes() && file.metadata()?.is_dir() {
            return Err(ErrorKind::IsADirectory.into());
        }
        Ok(Box::new(Self { file, locked_by: AtomicU32::new(0) }))
    }

    /// Makes a file with `create`, which takes a mode. It gets the permissions of `model`, and its
    /// owner and group as far as this process may give them.
    #[cfg(unix)]
    pub(super) fn create_like(
        model: io::Result<std::fs::Metadata>,
        create: impl FnOnce(u32) -> io::Result<std::fs::File>,
    ) -> io::Result<Box<dyn File>> {
        use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
        if model.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            return Self::wrap(create(0o666)?, OpenOptions::write_only());
        }
        // Nobody else may open it meanwhile. It stays so where permissions cannot be set.
        let (model, file) = (model?, create(0o600)?);
        let _ = fchown(&file, Some(model.uid()), None);
        let has_group = fchown(&file, None, Some(model.gid())).is_ok();
        let mode = model.mode() & if has_group { 0o777 } else { 0o707 };
        let _ = file.set_permissions(PermissionsExt::from_mode(mode));
        Self::wrap(file, OpenOptions::write_only())
    }
}

impl Drop for OsFile {
    fn drop(&mut self) {
        // A child shares our descriptors from its fork until its exec, so closing ours might not
        // release the lock. A child that drops its copy must leave the parent's lock alone.
        let locked_by = *self.locked_by.get_mut();
        if locked_by != 0 && locked_by == std::process::id() {
            let _ = self.file.unlock();
        }
    }
}

impl File for OsFile {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        #[cfg(unix)]
        return std::os::unix::fs::FileExt::read_at(&self.file, buf, offset);
        #[cfg(windows)]
        return std::os::windows::fs::FileExt::seek_read(&self.file, buf, offset);
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        #[cfg(unix)]
        return std::os::unix::fs::FileExt::write_at(&self.file, buf, offset);
        #[cfg(windows)]
        return std::os::windows::fs::FileExt::seek_write(&self.file, buf, offset);
    }

    fn len(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    fn allocate(&self, offset: u64, len: u64) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        match rustix::fs::fallocate(&self.file, rustix::fs::FallocateFlags::empty(), offset, len) {
            Err(rustix::io::Errno::OPNOTSUPP) => {}
            result => return Ok(result?),
        }
        // Where space cannot be reserved, the length is still honoured.
        let end = offset.checked_add(len).filter(|_| len > 0).ok_or(ErrorKind::InvalidInput)?;
        if end > self.len()? { self.set_len(end) } else { Ok(()) }
    }

    fn sync_data(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn sync_all(&self) -> io::Result<()> {
        self.file.sync_all()
    }

    #[cfg(target_os = "linux")]
    #[expect(unsafe_code, reason = "neither std nor rustix has this call")]
    fn start_writeback(&self, offset: u64, len: u64) {
        let file = std::os::fd::AsRawFd::as_raw_fd(&self.file);
        // A length of 0 would mean the rest of the file. With a flag that waits, the call would
        // take an error away from the sync that must report it.
        if let (Ok(offset), Ok(len @ 1..)) = (offset.try_into(), len.try_into()) {
            // SAFETY: the call takes no pointer, and `self` keeps the descriptor open.
            unsafe { libc::sync_file_range(file, offset, len, libc::SYNC_FILE_RANGE_WRITE) };
        }
    }

    fn try_lock(&self) -> io::Result<()> {
        self.file.try_lock()?;
        self.locked_by.store(std::process::id(), Ordering::Relaxed);
        Ok(())
    }

    fn try_lock_shared(&self) -> io::Result<()> {
        self.file.try_lock_shared()?;
        self.locked_by.store(std::process::id(), Ordering::Relaxed);
        Ok(())
    }

    fn unlock(&self) -> io::Result<()> {
        self.file.unlock()
    }
}
