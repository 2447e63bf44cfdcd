//! An open batch log beside a list of the batches that it should hold.

use wreckon::vfs::Fs;
use wreckon::{BatchLog, LogOptions, Lsn, WriteBatch};

use super::{Edit, decode};
use crate::disk::control::disk::Disk;
use crate::oracle::reached::reached;
use crate::oracle::subject::{Error, Result};
use crate::subjects::checks::{expect_eq, expect_stopped};
use crate::subjects::copies::{COPY, with_backup};

pub(super) type Batches = Vec<(Lsn, Vec<Edit>)>;

pub(super) fn replay(fs: &Fs, path: &str, options: LogOptions) -> Result<(BatchLog, Batches)> {
    let mut batches = Vec::new();
    let log = BatchLog::open(fs, path, options, |lsn, batch| {
        batches.push((lsn, batch.changes().map(decode).collect::<Result<_>>()?));
        Ok::<_, Error>(())
    })?;
    expect_eq("the count of batches", &log.recovery().records, &(batches.len() as u64))?;
    Ok((log, batches))
}

#[derive(Debug)]
pub(super) struct BareLog {
    pub(super) log: BatchLog,
    /// What replay gave, and what has been done since. Only a recovery reads a batch log.
    pub(super) batches: Batches,
}

impl BareLog {
    /// Checkpoints through the batch with this index, and says whether there is one.
    pub(super) fn checkpoint(&mut self, index: usize) -> Result<bool> {
        let Some(&(lsn, _)) = self.batches.get(index) else { return Ok(false) };
        self.log.checkpoint(lsn)?;
        self.batches.drain(..=index);
        reached("checkpoint");
        // A checkpoint that is behind the last one changes nothing.
        self.log.checkpoint(lsn)?;
        Ok(true)
    }

    pub(super) fn back_up(&self) -> Result {
        let read = |disk: &Disk| Ok(replay(&disk.fs(), COPY, LogOptions::new().read_only(true))?.1);
        let copy = with_backup(|fs| self.log.backup(fs, COPY).map(drop), read)?;
        expect_eq("a backup", &copy, &self.batches)
    }

    /// Checks that the log refuses every call.
    pub(super) fn check_stopped(&self) -> Result {
        expect_stopped([
            ("commit", self.log.commit(&WriteBatch::new()).map(drop)),
            ("sync", self.log.sync()),
            ("checkpoint", self.log.checkpoint(Lsn(0))),
        ])
    }
}
