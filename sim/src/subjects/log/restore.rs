//! The ways in which a log is given up for its backup.
//!
//! Once the backup is complete it is the store, whatever happens to the old log. So the old log can
//! take commits that the model never hears of, as one does between a backup and a restore.

use wreckon::Log;

use super::LogSubject;
use super::store::Store;
use crate::oracle::reached::reached;
use crate::oracle::subject::Result;
use crate::subjects::checks::{expect_eq, reports_damage};
use crate::subjects::copies::{copy_files, files_at};
use crate::subjects::payload::pattern;
use crate::subjects::place::Place;

#[derive(Clone, Copy, Debug)]
pub(super) enum Restore {
    /// The backup is opened where it was made.
    Beside,
    /// It is renamed to the old log's path, while the old log is open and goes on committing.
    ByRenaming,
    /// It is copied over the old log's files, after that was reopened so many times and has grown.
    ByCopying(usize),
}

impl LogSubject {
    /// Backs up the log in `old`, and opens the backup.
    pub(super) fn restore(&self, old: Store, how: Restore) -> Result<Store> {
        let Store { mut log, options, place, entries, .. } = old;
        let (fs, backup) = (&place.fs, place.next());
        log.backup(fs, backup.path())?;
        let store = match how {
            Restore::Beside => self.open_at(&backup)?,
            Restore::ByRenaming => {
                place.set_aside()?;
                fs.rename(backup.path(), place.path())?;
                let before = lengths(&place)?;
                // It may go on where it now is, or stop.
                let _ = self.commit_in_vain(&log);
                drop(log);
                expect_eq("a backup in the place of an open log", &lengths(&place)?, &before)?;
                reached("backup in the place of an open log");
                self.open_at(&place)?
            }
            Restore::ByCopying(reopenings) => {
                for _ in 0..reopenings {
                    log.close()?;
                    log = Log::open(fs, place.path(), options.log(self.segment_size))?;
                }
                self.commit_in_vain(&log).and_then(|()| log.close())?;
                self.copy_over(&backup, &place)?
            }
        };
        expect_eq("a backup that was restored", &store.entries, &entries)?;
        Ok(store)
    }

    /// Commits enough to start several new segments.
    fn commit_in_vain(&self, log: &Log) -> wreckon::Result<()> {
        let size = self.segment_size.and_then(|size| usize::try_from(size).ok());
        let record = pattern(1, size.unwrap_or(200) / 2);
        (0..6).try_for_each(|_| log.append_and_commit(&record).map(drop))
    }

    /// Copies `backup` over the files at `old`, which leaves the later segments there, and opens
    /// the mixture. If that is refused, it opens the backup.
    fn copy_over(&self, backup: &Place, old: &Place) -> Result<Store> {
        copy_files((&backup.fs, &backup.path()), (&old.fs, &old.path()))?;
        reached("backup over the old files");
        let store = match self.open_at(old) {
            Err(error) if reports_damage(&error) => return self.open_at(backup),
            store => store?,
        };
        backup.set_aside()?;
        // Without this, a power cut could make the backup the store again.
        old.fs.sync_dir(".")?;
        Ok(store)
    }
}

/// The length of each file of the log at `place`.
fn lengths(place: &Place) -> Result<Vec<u64>> {
    let files = files_at(&place.fs, &place.path())?;
    files.iter().map(|path| Ok(place.fs.metadata(path)?.len())).collect()
}
