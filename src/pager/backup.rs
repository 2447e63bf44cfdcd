//! Copies a database as of one commit, while later commits go on.

use std::path::Path;

use super::frame::{Commit, Frame};
use super::main_file::{Layout, MainFile, PageWriter};
use super::open::{WAL_SUFFIX, create_wal};
use super::shared::Purpose;
use super::snapshot::Snapshot;
use crate::dir::Entry;
use crate::error::Result;
use crate::format::{Kind, PageNo};
use crate::identity::Identity;
use crate::log::open::LockedLog;
use crate::log::{LogOptions, SyncLevel};
use crate::vfs::Fs;

impl Snapshot {
    /// Copies the database, as this snapshot shows it, to a new database at `out` on `fs`.
    ///
    /// The writer may go on meanwhile. After a crash `out` is complete or absent, and when this
    /// returns it is durable. An attempt that fails may leave an empty `out-wal`, which the next
    /// attempt takes over.
    ///
    /// # Errors
    ///
    /// [`Error::Io`](crate::Error::Io) if `out` exists or cannot be written,
    /// [`Error::WrongWal`](crate::Error::WrongWal) if `out-wal` is another database's, or as
    /// [`read`](Self::read). An error in writing the copy does not stop the database.
    pub fn backup(&self, fs: &Fs, out: impl AsRef<Path>) -> Result<()> {
        let out = Entry::resolve(fs, out.as_ref())?;
        out.expect_vacant("back up into it")?;
        let (shared, count) = (&self.shared, self.version.count);
        let options = LogOptions { sync: SyncLevel::Full, ..shared.options.wal };
        let options = options.read_only(false).create(true).zero_ahead(0);
        // As in any new database, the WAL comes first, and renaming the main file completes it.
        let (wal, id) =
            create_wal(LockedLog::open(&out.with_suffix(WAL_SUFFIX), options, Kind::Wal)?)?;
        let identity = Identity { id, ..shared.main.identity };
        let _main = out.create_atomically(true, |file| {
            MainFile::write_headers(file, identity, count)?;
            let mut writer = PageWriter::new(file, Layout::of(identity), &options);
            for page in (0..count).map(PageNo) {
                writer.write(page, &shared.read(page, self.version, Purpose::Copy)?)?;
            }
            writer.finish()
        })?;
        // Without this, a power cut could take the copy after we have said that it is durable.
        out.dir.sync()?;
        // If the main file were lost beside an unused WAL, opening would make an empty database.
        Frame::Commit(Commit { count, floor: count, first: wal.end() }).append_to(&wal)?;
        wal.close()
    }
}
