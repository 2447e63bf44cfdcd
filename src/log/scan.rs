//! Finds where a log ends, and tells a torn tail from damage. Nothing here writes.
//!
//! Records are verified in order until one is not there. What that means depends on what else the
//! files say. The first row that applies decides:
//!
//! | What the files say | Verdict |
//! |---|---|
//! | The head marker or a watermark vouches for the missing record | Damage |
//! | A record that is newer than the marker is there | Damage: the marker is out of date |
//! | The marker says that the log was closed there | The end |
//! | A later header vouches for the missing record | Damage |
//! | There are traces of the current salt | A torn tail, which is cut |
//! | Nothing | The end |

use super::cursor::{Cursor, Flaw, Salt};
use super::marker::{COPIES, Marker, salt_steps};
use super::open::LockedLog;
use super::options::LogOptions;
use super::record::{FILLER_SPAN_MAX, HEADER_SPAN, Header, PAYLOAD_MAX, Record};
use super::report::Recovery;
use super::space::Source;
use crate::error::{Damage, Error, Result};
use crate::format::Lsn;

/// A place between two records.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Boundary {
    pub(crate) lsn: u64,
    /// The link of the record before, if that is known.
    pub(crate) link: Option<u32>,
    /// How many records were read before it, not counting fillers.
    pub(crate) records: u64,
}

/// What lies past the part of the log that is vouched for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tail {
    pub(crate) end: Boundary,
    /// Everything before this is known to be on the media.
    pub(crate) durable: u64,
    /// Where the last trace of a torn write ends, or else `end`.
    pub(crate) torn_to: u64,
}

/// A log whose records have been verified, and whose end is known. It has not been changed.
#[derive(Debug)]
pub(crate) struct ScannedLog {
    pub(crate) log: LockedLog,
    pub(super) cursor: Cursor,
    pub(super) vouched: Boundary,
    pub(crate) tail: Tail,
}

impl LockedLog {
    /// Verifies the log, and passes `visit` each record that is vouched for.
    pub(crate) fn scan<E: From<Error>>(
        self,
        mut visit: impl FnMut(Record<'_>) -> Result<(), E>,
    ) -> Result<ScannedLog, E> {
        let (mut cursor, mut records) = (self.cursor().for_a_scan(), 0);
        while cursor.lsn < self.pair.marker.vouched {
            let header = cursor.expect()?;
            if !header.is_filler() {
                records += 1;
                visit(cursor.record(header))?;
            }
        }
        let vouched = self.vouched_end(&cursor, records)?;
        let tail = self.scan_tail(&mut cursor, vouched)?;
        Ok(ScannedLog { log: self, cursor, vouched, tail })
    }

    /// Verifies the log, or only its tail if the opener is lazy.
    pub(crate) fn scan_unless_lazy(self) -> Result<ScannedLog> {
        let marker = &self.pair.marker;
        // Without a link in the marker, only the records can tell what the next one must link to.
        if !self.options.lazy || marker.link.is_none() || marker.patch.is_some() {
            return self.scan(|_| Ok(()));
        }
        self.check_files_reach(marker.vouched)?;
        let vouched = Boundary { lsn: marker.vouched, link: marker.link, records: 0 };
        let mut cursor = self.cursor();
        let tail = self.scan_tail(&mut cursor, vouched)?;
        Ok(ScannedLog { log: self, cursor, vouched, tail })
    }

    /// Fails if a segment before `end` is missing, or the file that should reach `end` does not.
    fn check_files_reach(&self, end: u64) -> Result<()> {
        let (first, mut source) = (self.pair.marker.first(), self.source());
        if first == end {
            return Ok(());
        }
        if let Some(size) = self.space.segment_size()
            && let Some(gap) = (first / size..end / size).find(|it| !self.segments.contains(it))
        {
            return Err(source.corrupt(first.max(gap * size), Damage::Truncated));
        }
        source.read_exact(&mut [0], end - 1)
    }

    /// The boundary after the records that are vouched for, which `cursor` has just passed.
    pub(super) fn vouched_end(&self, cursor: &Cursor, records: u64) -> Result<Boundary> {
        let marker = &self.pair.marker;
        let links_differ = cursor.link.zip(marker.link).is_some_and(|(found, own)| found != own);
        if cursor.lsn != marker.vouched || links_differ {
            // The records are sound, but they are not the ones that the marker vouched for.
            return Err(self.mismatched_head());
        }
        Ok(Boundary { lsn: cursor.lsn, link: cursor.link.or(marker.link), records })
    }

    /// Whether the log has never held a record.
    pub(crate) fn is_unused(&self) -> Result<bool> {
        let origin = Boundary { lsn: 0, link: None, records: 0 };
        Ok(self.pair.marker.vouched == 0
            && self.scan_tail(&mut self.cursor(), origin)?.torn_to == 0)
    }

    /// Verifies the records after `from`, where the vouched ones end. After an error, the cursor is
    /// at the record that could not be read.
    pub(super) fn scan_tail(&self, cursor: &mut Cursor, from: Boundary) -> Result<Tail> {
        let marker = &self.pair.marker;
        let mut tail = Tail { end: from, durable: from.lsn, torn_to: from.lsn };
        cursor.seek(from.lsn, from.link);
        if marker.closed || marker.patch.is_some() {
            return self.check_marker_is_current(from.lsn).map(|()| tail);
        }
        let flaw = self.walk_tail(cursor, &mut tail)?;
        let stop = cursor.lsn;
        self.check_marker_is_current(stop)?;
        tail.torn_to = if cursor.starts_like(marker.salt)? { stop + HEADER_SPAN } else { stop };

        // The flaw may be in a length, so later headers are searched for and not walked to.
        let mut next = stop;
        while let Some(header) = self.next_header(cursor, next, Salt::Exactly(marker.salt))? {
            if header.vouches() > stop {
                return Err(cursor.corrupt(flaw));
            }
            tail.durable = tail.durable.max(header.vouches().min(tail.end.lsn));
            next = header.end();
            tail.torn_to = next.min(self.limit);
        }
        Ok(tail)
    }

    /// Moves the end of `tail` past each intact record or whole unit, until a record is not there.
    fn walk_tail(&self, cursor: &mut Cursor, tail: &mut Tail) -> Result<Flaw> {
        let (mut records, mut unit_end) = (tail.end.records, 0);
        loop {
            let header = match cursor.step(Some(self.pair.marker.salt))? {
                Ok(header) => header,
                Err(flaw) => return Ok(flaw),
            };
            records += u64::from(!header.is_filler());
            tail.durable = tail.durable.max(header.vouches().min(tail.end.lsn));
            unit_end = header.unit_end(cursor.payload(header)).unwrap_or(unit_end);
            if cursor.lsn >= unit_end {
                tail.end = Boundary { lsn: cursor.lsn, link: cursor.link, records };
            }
        }
    }

    /// Fails if the files hold a record that was written after the marker had been replaced. Records
    /// are written only under a durable marker, so ours is then an old copy that was put back.
    fn check_marker_is_current(&self, end: u64) -> Result<()> {
        /// Among megabytes of dead space, a header's checksum can hold by chance. That it also has
        /// one of this many salts is too unlikely.
        const NEAR_SALTS: u32 = 256;
        let marker = self.pair.marker;
        // A patch hides the bytes that it replaces, and its own salt is used only once it is gone.
        let (from, oldest) =
            marker.patch.map_or((end, marker.salt_after(1)), |it| (it.at, marker.salt));
        let cursor_at = |lsn, limit| {
            let source = Source::new(&self.space, &Marker { patch: None, ..marker });
            Cursor::new(
                source,
                lsn,
                limit,
                &LogOptions { record_limit: PAYLOAD_MAX, ..self.options },
            )
        };
        // A later truncation may have removed or zeroed what came next, and a restored backup leaves
        // the later segments behind. So the log may go on in any segment. But a closed log goes on
        // right at its end, and a patch zeroes at most a sector there.
        let stretches = match self.space.segment_size() {
            None => [from..end + HEADER_SPAN, 0..0],
            Some(size) if marker.closed => {
                [from..end + 2 * FILLER_SPAN_MAX, (end / size + 1) * size..self.limit]
            }
            Some(_) => [from..self.limit, 0..0],
        };
        for mut stretch in stretches {
            let mut cursor = cursor_at(stretch.start, stretch.end);
            while let Some(header) =
                self.next_header(&mut cursor, stretch.start, Salt::Since(oldest))?
            {
                let is_near = header.lsn == end || salt_steps(header.salt, oldest) < NEAR_SALTS;
                if is_near || cursor_at(header.lsn, self.limit).step(None)?.is_ok() {
                    return Err(self.mismatched_head());
                }
                stretch.start = header.lsn + 1;
            }
        }
        Ok(())
    }

    fn mismatched_head(&self) -> Error {
        Error::corrupt(&self.space.head.path, COPIES[0], Damage::Mismatched)
    }

    /// The first valid header with such a `salt`, at or after `lsn` in any file.
    pub(super) fn next_header(
        &self,
        cursor: &mut Cursor,
        mut lsn: u64,
        salt: Salt,
    ) -> Result<Option<Header>> {
        loop {
            let gap = match cursor.search(lsn, salt)? {
                Ok(header) => return Ok(Some(header)),
                Err(gap) => gap,
            };
            let Some(size) = self.space.segment_size() else { return Ok(None) };
            let Some(next) = self.segments.range(gap / size + 1..).next() else { return Ok(None) };
            lsn = next * size;
        }
    }

    /// The link of the record that ends at `lsn`, if one does, in a log that ends at `end`.
    pub(crate) fn link_at(&self, end: Boundary, lsn: u64) -> Result<Option<u32>> {
        let (marker, mut cursor) = (&self.pair.marker, self.cursor());
        if !(marker.first()..end.lsn).contains(&lsn) {
            return Ok(end.link.filter(|_| lsn == end.lsn));
        }
        if marker.link.is_none() || lsn < marker.vouched {
            return Ok(cursor.header_at(lsn)?.map(|header| header.link));
        }
        // The link is taken from the record before. After a failed sync, the one that starts there
        // may have been only in the page cache, and have been evicted since the scan.
        cursor.seek(marker.vouched, marker.link);
        while cursor.lsn < lsn && cursor.step(None)?.is_ok() {}
        Ok(cursor.link.filter(|_| cursor.lsn == lsn))
    }

    pub(crate) fn report(&self, tail: &Tail) -> Recovery {
        let (marker, end) = (&self.pair.marker, tail.end.lsn);
        // Until something is written, nothing shows that the last recovery lived to report its cut.
        let unreported = if end == marker.vouched { marker.cut } else { 0 };
        Recovery {
            created: self.created,
            closed_cleanly: marker.closed,
            records: tail.end.records,
            start: Lsn(marker.start),
            end: Lsn(end),
            bytes_unvouched: end - tail.durable,
            bytes_cut: unreported.max(tail.torn_to.saturating_sub(end)),
        }
    }
}

impl ScannedLog {
    /// Whether `test` holds for any record of the tail.
    pub(crate) fn any_in_tail(&mut self, test: impl Fn(Record<'_>) -> bool) -> Result<bool> {
        self.cursor.seek(self.vouched.lsn, self.vouched.link);
        while self.cursor.lsn < self.tail.end.lsn {
            let header = self.cursor.expect()?;
            if !header.is_filler() && test(self.cursor.record(header)) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
