//! An open file whose errors name it.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::{Arc, PoisonError};

use crate::codec::{BLOCK, at_most};
use crate::error::{Error, Result};
use crate::sync::{Mutex, MutexGuard};
use crate::vfs::File;

#[derive(Debug)]
pub(crate) struct Handle {
    file: Box<dyn File>,
    pub(crate) path: PathBuf,
    bad_blocks: Option<BadBlocks>,
}

/// The blocks that could not be read while a store was examined, each by its file and offset.
#[derive(Clone, Debug, Default)]
pub(crate) struct BadBlocks(Arc<Mutex<BTreeSet<(PathBuf, u64)>>>);

impl BadBlocks {
    pub(crate) fn lock(&self) -> MutexGuard<'_, BTreeSet<(PathBuf, u64)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Handle {
    pub(crate) fn new(file: Box<dyn File>, path: PathBuf, bad_blocks: Option<BadBlocks>) -> Self {
        Self { file, path, bad_blocks }
    }

    /// Reads until `buf` is full or the file ends.
    #[track_caller]
    pub(crate) fn read(&self, buf: &mut [u8], offset: u64) -> Result<usize> {
        match (self.file.read_up_to(buf, offset), &self.bad_blocks) {
            (Err(_), Some(bad_blocks)) => self.read_around(bad_blocks, buf, offset),
            (result, _) => result.map_err(self.failed_at("read", offset)),
        }
    }

    /// Reads a block at a time. One that cannot be read is added to `bad_blocks`, and gives zeros.
    fn read_around(&self, bad_blocks: &BadBlocks, buf: &mut [u8], offset: u64) -> Result<usize> {
        let len = at_most(self.len()?.saturating_sub(offset), buf.len());
        let mut done = 0;
        while done < len {
            let at = offset + done as u64;
            let count = at_most(BLOCK - at % BLOCK, len - done);
            let piece = &mut buf[done..done + count];
            if self.file.read_exact_at(piece, at).is_err() {
                piece.fill(0);
                bad_blocks.lock().insert((self.path.clone(), at - at % BLOCK));
            }
            done += count;
        }
        Ok(len)
    }

    #[track_caller]
    pub(crate) fn write(&self, buf: &[u8], offset: u64) -> Result<()> {
        self.file.write_all_at(buf, offset).map_err(self.failed_at("write", offset))
    }

    pub(crate) fn len(&self) -> Result<u64> {
        self.file.len().map_err(Error::io(&self.path, "get the length"))
    }

    #[track_caller]
    pub(crate) fn set_len(&self, len: u64) -> Result<()> {
        self.file.set_len(len).map_err(self.failed_at("set the end", len))
    }

    #[track_caller]
    pub(crate) fn allocate(&self, offset: u64, len: u64) -> Result<()> {
        self.file.allocate(offset, len).map_err(self.failed_at("reserve space", offset))
    }

    #[track_caller]
    pub(crate) fn sync_data(&self) -> Result<()> {
        self.file.sync_data().map_err(Error::io(&self.path, "sync"))
    }

    #[track_caller]
    pub(crate) fn sync_all(&self) -> Result<()> {
        self.file.sync_all().map_err(Error::io(&self.path, "sync"))
    }

    #[track_caller]
    pub(crate) fn lock(&self, shared: bool) -> Result<()> {
        let result = if shared { self.file.try_lock_shared() } else { self.file.try_lock() };
        result.map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => Error::Locked { path: self.path.clone() },
            _ => Error::io(&self.path, "lock")(error),
        })
    }

    /// Releases the lock now, although the file stays open.
    pub(crate) fn unlock(&self) -> Result<()> {
        self.file.unlock().map_err(Error::io(&self.path, "unlock"))
    }

    fn failed_at(&self, action: &'static str, offset: u64) -> impl FnOnce(io::Error) -> Error {
        move |source| Error::Io { path: self.path.clone(), action, offset: Some(offset), source }
    }
}

/// Asks the system to start writing out a run of ascending writes, each time that `BYTES_MAX` of
/// them have gathered. The device then works while we do, and the sync at the end has little left.
#[derive(Debug, Default)]
pub(crate) struct Writeback<const BYTES_MAX: u64> {
    start: Option<u64>,
    bytes: u64,
}

impl<const BYTES_MAX: u64> Writeback<BYTES_MAX> {
    /// Notes that `len` bytes were written to `file` at `offset`.
    pub(crate) fn add(&mut self, file: &Handle, offset: u64, len: usize) {
        let start = *self.start.get_or_insert(offset);
        self.bytes += len as u64;
        // The next write may go on in the last block.
        let end = (offset + len as u64) / BLOCK * BLOCK;
        if self.bytes >= BYTES_MAX && end > start {
            file.file.start_writeback(start, end - start);
            *self = Self { start: Some(end), bytes: 0 };
        }
    }

    /// Starts writing out all that has gathered, which ends at `end`.
    pub(crate) fn finish(self, file: &Handle, end: u64) {
        if let Some(start) = self.start {
            file.file.start_writeback(start, end.saturating_sub(start));
        }
    }
}
