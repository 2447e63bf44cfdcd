//! A scan that goes on past damage, for operators.

use super::cursor::{Cursor, Flaw, Salt};
use super::marker::is_later_salt;
use super::open::LockedLog;
use super::record::{Header, Record};
use super::scan::{Boundary, Tail};
use crate::error::{Damage, Error, Result};

#[derive(Debug)]
pub(crate) enum Item<'a> {
    Intact(Record<'a>),
    /// Damage, which hides everything up to the next intact record.
    Damaged(Error),
    /// Damage to the head marker, which hides no record.
    DamagedMarker(Error),
}

/// A log that is opened to be examined. Its header and its marker may have been reconstructed.
#[derive(Debug)]
pub(crate) struct ExaminedLog {
    pub(crate) log: LockedLog,
    /// Whether both markers are lost, so that only the records can tell where the log ends.
    pub(crate) markers_lost: bool,
}

impl ExaminedLog {
    /// Passes `visit` each intact record and each damaged stretch, in order.
    pub(crate) fn survey(&self, visit: impl FnMut(Item<'_>) -> Result<()>) -> Result<Tail> {
        let cursor = self.log.cursor().for_a_scan();
        let mut walk = Walk { log: &self.log, cursor, records: 0, visit };
        if self.markers_lost { walk.without_marker() } else { walk.with_marker() }
    }
}

struct Walk<'a, F> {
    log: &'a LockedLog,
    cursor: Cursor,
    records: u64,
    visit: F,
}

impl<F: FnMut(Item<'_>) -> Result<()>> Walk<'_, F> {
    fn with_marker(&mut self) -> Result<Tail> {
        let marker = self.log.pair.marker;
        self.walk_to(marker.vouched, None)?;
        let mut from = match self.log.vouched_end(&self.cursor, self.records) {
            Ok(boundary) => boundary,
            Err(error) => return self.despite(error),
        };
        loop {
            let scanned = self.log.scan_tail(&mut self.cursor, from);
            let stop = self.cursor.lsn;
            self.cursor.seek(from.lsn, from.link);
            match scanned {
                Ok(tail) => {
                    self.walk_to(tail.end.lsn, Some(marker.salt))?;
                    // What looks like a torn write may be the zeros of an unreadable block.
                    let dir = &self.log.space.dir;
                    let unreadable =
                        dir.bad_blocks.as_ref().is_some_and(|it| !it.lock().is_empty());
                    let torn = tail.torn_to > tail.end.lsn;
                    return if unreadable && torn { self.without_marker() } else { Ok(tail) };
                }
                Err(error @ Error::Corrupt { damage: Damage::Mismatched, .. }) => {
                    return self.despite(error);
                }
                // One byte more has the walk meet the flaw, and skip it.
                Err(error) if error.is_corruption() => self.walk_to(stop + 1, Some(marker.salt))?,
                Err(error) => return Err(error),
            }
            from = self.boundary();
        }
    }

    /// Reports that the marker does not belong with the records, and goes on without it.
    fn despite(&mut self, error: Error) -> Result<Tail> {
        (self.visit)(Item::DamagedMarker(error))?;
        self.without_marker()
    }

    /// Visits every intact record from the cursor on, except those that a later salt disowned.
    fn without_marker(&mut self) -> Result<Tail> {
        let (mut salt, mut end) = (self.log.pair.marker.salt, self.boundary());
        loop {
            let lsn = self.cursor.lsn;
            let flaw = match self.cursor.step(None)? {
                Ok(header) if !is_later_salt(salt, header.salt) => {
                    self.visit_record(header)?;
                    (salt, end) = (header.salt, self.boundary());
                    continue;
                }
                Ok(_) => Flaw { lsn, damage: Damage::RecordHeader },
                Err(flaw) => flaw,
            };
            let Some(next) = self.log.next_header(&mut self.cursor, lsn + 1, Salt::Since(salt))?
            else {
                return Ok(Tail { end, durable: end.lsn, torn_to: end.lsn });
            };
            (self.visit)(Item::Damaged(self.cursor.corrupt(flaw)))?;
            self.cursor.seek(next.lsn, None);
        }
    }

    /// Visits what lies between the cursor and `end`. Records must carry `salt`, if one is given.
    fn walk_to(&mut self, end: u64, salt: Option<u32>) -> Result<()> {
        while self.cursor.lsn < end {
            match self.cursor.step(salt)? {
                Ok(header) => self.visit_record(header)?,
                Err(flaw) => {
                    (self.visit)(Item::Damaged(self.cursor.corrupt(flaw)))?;
                    self.skip(flaw, salt)?;
                }
            }
        }
        Ok(())
    }

    fn visit_record(&mut self, header: Header) -> Result<()> {
        if header.is_filler() {
            return Ok(());
        }
        self.records += 1;
        (self.visit)(Item::Intact(self.cursor.record(header)))
    }

    /// Moves the cursor to the next header after a flaw.
    fn skip(&mut self, flaw: Flaw, salt: Option<u32>) -> Result<()> {
        let after = self.cursor.lsn + 1;
        let wanted = salt.map_or(Salt::Any, Salt::Exactly);
        let next = self.log.next_header(&mut self.cursor, flaw.lsn.max(after), wanted)?;
        // Past what the marker vouches for, a header with an old salt is not a record.
        let bound = if salt.is_none() { self.log.pair.marker.vouched } else { self.log.limit };
        self.cursor.seek(next.map_or(bound, |header| header.lsn.min(bound)).max(after), None);
        Ok(())
    }

    fn boundary(&self) -> Boundary {
        Boundary { lsn: self.cursor.lsn, link: self.cursor.link, records: self.records }
    }
}
