//! Dropping a prefix of a log, and cutting a suffix.

use std::sync::Arc;

use super::Log;
use super::position::Position;
use super::queue::End;
use crate::error::Result;
use crate::format::Lsn;

impl Log {
    /// Drops the records before `lsn`, atomically, and syncs the rest.
    ///
    /// Segments that fall empty are reused or removed. A one-file log gets its space back only when
    /// no record is left.
    ///
    /// # Errors
    ///
    /// As [`read_from`](Self::read_from) and [`sync`](Self::sync).
    pub fn truncate_before(&self, lsn: Lsn) -> Result<()> {
        self.writable()?;
        let _ticket = self.queue.exclude_truncations();
        let has_readers = Arc::strong_count(&self.queue) > 1;
        let (Position { mut cursor, .. }, mut header) = self.seek(lsn)?;
        // A reader that has passed the last record to be dropped misses nothing, whatever fillers follow.
        let dropped_to = if has_readers { cursor.before_fillers()? } else { lsn.0 };
        let mut next = cursor.lsn;
        while let Some(filler) = header.filter(|header| header.is_filler()) {
            (next, header) = (filler.end(), cursor.header_at(filler.end())?);
        }
        if dropped_to > cursor.source.first {
            self.queue.lock().dropped_data_end = dropped_to;
        }
        // Its open segment may be about to be removed.
        drop(cursor);
        let turn = self
            .queue
            .sync_then(End::Stays, |writer, data_end| writer.drop_prefix(lsn.0, next >= data_end));
        turn.map(drop)
    }

    /// Drops the records after the one at `lsn`, as [`truncate_from`](Self::truncate_from) does.
    ///
    /// # Errors
    ///
    /// As [`read_from`](Self::read_from) and [`sync`](Self::sync).
    pub fn truncate_after(&self, lsn: Lsn) -> Result<()> {
        self.writable()?;
        let _ticket = self.queue.exclude_truncations();
        self.cut_at(self.end_of(lsn)?)
    }

    /// Drops the record at `lsn` and those after it, atomically, and syncs the rest. Later records
    /// reuse their LSNs.
    ///
    /// Other threads may use the log meanwhile. A record that one appends is either cut with the
    /// rest or comes after the cut. A reader that has gone past `lsn` gets
    /// [`Error::SuffixCut`](crate::Error::SuffixCut).
    ///
    /// # Errors
    ///
    /// As [`read_from`](Self::read_from) and [`sync`](Self::sync).
    pub fn truncate_from(&self, lsn: Lsn) -> Result<()> {
        self.writable()?;
        let _ticket = self.queue.exclude_truncations();
        self.cut_at(lsn)
    }

    fn cut_at(&self, lsn: Lsn) -> Result<()> {
        let (Position { cursor, .. }, header) = self.seek(lsn)?;
        if cursor.is_at_limit() {
            return self.sync();
        }
        // The first record may have any link.
        let (lsn, link) = (cursor.lsn, header.map(|it| it.link).or(cursor.link).unwrap_or(0));
        drop(cursor);
        self.queue.sync_then(End::IsCutAt(lsn), |writer, _| writer.cut_suffix(lsn, link)).map(drop)
    }
}
