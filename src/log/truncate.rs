//! Dropping a prefix of a log, and cutting a suffix.

use std::sync::Arc;

use super::Log;
use super::cursor::Salt;
use super::queue::End;
use super::record::FILLER_SPAN_MAX;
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
        let next = self.past_fillers(lsn)?;
        let has_followers = Arc::strong_count(&self.queue) > 1;
        let dropped_to = if has_followers { self.end_of_record_before(lsn)? } else { Some(lsn.0) };
        if let Some(end) = dropped_to {
            self.queue.lock().dropped_data_end = end;
        }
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

    /// Where the last record before `lsn` ends, if the log holds one. A follower that has got that
    /// far misses nothing when the fillers from there to `lsn` are dropped.
    fn end_of_record_before(&self, lsn: Lsn) -> Result<Option<u64>> {
        let mut cursor = self.seek(self.start())?.0.cursor;
        // Fillers come a few at a time, so it is enough to look a little way back.
        let (first, from) = (cursor.lsn, lsn.0.saturating_sub(2 * FILLER_SPAN_MAX));
        let (mut at, mut end) = (from.max(first), None);
        cursor.limit = cursor.limit.min(lsn.0);
        while at < lsn.0 {
            let Ok(header) = cursor.search(at, Salt::Any)? else { return Ok(Some(lsn.0)) };
            if header.lsn > at || from > first && end.is_none() {
                end = Some(header.lsn);
            }
            at = header.end();
            if !header.is_filler() {
                end = Some(at);
            }
        }
        Ok(end)
    }

    fn cut_at(&self, lsn: Lsn) -> Result<()> {
        let Some(header) = self.seek(lsn)?.1 else { return self.sync() };
        let turn = self.queue.sync_then(End::IsCutAt(header.lsn), |writer, _| {
            writer.cut_suffix(header.lsn, header.link)
        });
        turn.map(drop)
    }
}
