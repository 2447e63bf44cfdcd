//! A replica's step, to cut a suffix and commit other records in its place, tried on a spare disk.
//!
//! There it can meet the one fault at the one moment that a search would seldom hit.

use std::io::ErrorKind::StorageFull;

use wreckon::{Log, LogOptions};

use super::store::{Store, read_from};
use crate::disk::control::disk::Disk;
use crate::disk::faults::kinds::Fault;
use crate::disk::{Call, Injection};
use crate::oracle::reached::reached;
use crate::oracle::subject::{Result, WrongData};
use crate::subjects::checks::{expect_eq, reports_damage};
use crate::subjects::copies::{COPY, copy_files, with_backup};
use crate::subjects::payload::pattern;

impl Store {
    /// In a backup, fetches the records from `index` on and replaces them by others of their
    /// lengths. The disk is full for a moment, so the segments that were cut give way.
    pub(super) fn rewrite_on_a_full_disk(&self, index: usize) -> Result {
        let (Some(size), Some(old @ [(first, _), ..])) =
            (self.log.segment_size(), self.entries.get(index..))
        else {
            return Ok(());
        };
        let work = |disk: &Disk| {
            let log = Log::open(&disk.fs(), COPY, self.options.log(Some(size)).spare(1 << 20))?;
            old.iter().try_for_each(|(lsn, _)| log.get(*lsn).map(drop))?;
            log.truncate_from(*first)?;
            disk.inject(Injection::new(Fault::Enospc).call(Call::Write));
            for &(_, (tag, len)) in old {
                let record = pattern(if tag == 1 { 2 } else { 1 }, len);
                let lsn = match log.append_and_commit(&record) {
                    // There was no segment to spare.
                    Err(wreckon::Error::Io { source, .. }) if source.kind() == StorageFull => break,
                    lsn => lsn?,
                };
                expect_eq("the new record being fetched", &(log.get(lsn)? == record), &true)?;
            }
            if log.stats().segments_removed > 0 {
                reached("spare segments removed for room");
            }
            Ok(())
        };
        with_backup(|fs| self.log.backup(fs, COPY).map(drop), work)
    }

    /// Recovers a copy of the files, keeps `count` records and commits another. Then it puts `head`
    /// back as it was after so many of the `writes` that this made to it, which must be noticed.
    pub(super) fn rewrite_beside_an_old_head(&self, count: usize, writes: u64) -> Result {
        self.log.flush()?;
        let Some(size) = self.log.segment_size() else { return Ok(()) };
        let (disk, head) = (Disk::new(), format!("{COPY}/head"));
        copy_files((&self.place.fs, &self.place.path()), (&disk.fs(), COPY))?;
        let rewrite = |disk: &Disk| -> Result<_> {
            let log = Log::open(&disk.fs(), COPY, self.options.log(Some(size)))?;
            let entries = read_from(&log, log.start())?;
            log.truncate_from(entries.get(count).map_or(log.end(), |(lsn, _)| *lsn))?;
            log.append_and_commit(&pattern(2, 40))?;
            let entries = read_from(&log, log.start());
            disk.kill();
            entries
        };
        let stopped_early = Disk::boot(&disk.snapshot());
        stopped_early
            .inject(Injection::new(Fault::Eio).call(Call::Write).path(&head).nth(writes + 1));
        let _ = rewrite(&stopped_early);

        let expected = rewrite(&disk)?;
        disk.fs().write(&head, stopped_early.fs().read(&head)?)?;
        reached("old head");
        let found = Log::open(&disk.fs(), COPY, LogOptions::new()).map_err(Into::into);
        match found.and_then(|log| read_from(&log, log.start())) {
            Err(error) if reports_damage(&error) => Ok(()),
            Err(error) => Err(WrongData::new(format!("beside an old head: {error}")).into()),
            Ok(found) => expect_eq("what an old head shows", &found, &expected),
        }
    }
}
