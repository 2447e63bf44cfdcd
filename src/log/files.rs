//! Writes the address space: opens, grows, syncs, reuses and removes its files.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::options::{LogOptions, SyncLevel};
use super::report::LogStats;
use super::space::{Place, RECORDS_AT, Space};
use crate::codec::{BLOCK, at_most};
use crate::error::Result;
use crate::handle::{Handle, Writeback};

/// The file that was written last. No other holds unsynced bytes.
#[derive(Debug)]
struct Current {
    segment: u64,
    file: Arc<Handle>,
    len: u64,
    /// Whether it has been written, and whether it has grown, since its last sync.
    dirty: bool,
    grown: bool,
    writeback: Writeback<{ 2 << 20 }>,
}

#[derive(Debug)]
pub(crate) struct Files {
    pub(crate) space: Arc<Space>,
    pub(crate) options: LogOptions,
    pub(crate) stats: LogStats,
    segments: BTreeSet<u64>,
    /// The segments from this one on hold nothing that is needed.
    first_spare: u64,
    current: Option<Current>,
    names_dirty: bool,
}

impl Files {
    pub(crate) fn new(space: Arc<Space>, options: LogOptions, segments: BTreeSet<u64>) -> Self {
        let (stats, first_spare) = (LogStats::default(), u64::MAX);
        Self { space, options, stats, segments, first_spare, current: None, names_dirty: false }
    }

    /// Writes `bytes` at `lsn`. If the disk is full, it removes the spare segments to make room.
    pub(crate) fn write(&mut self, mut bytes: &[u8], mut lsn: u64, base: u64) -> Result<()> {
        let syncs = self.options.syncs();
        while !bytes.is_empty() {
            let Place { segment, offset, room } = self.space.place(lsn, base);
            let (piece, rest) = bytes.split_at(at_most(room, bytes.len()));
            self.first_spare = self.first_spare.max(segment + 1);
            let written = self.select(segment).and_then(|current| {
                current.write(piece, offset)?;
                if syncs {
                    current.writeback.add(&current.file, offset, piece.len());
                }
                Ok(())
            });
            match written {
                Err(error) if error.is_out_of_space() && self.remove_spares()? => {}
                Err(error) => return Err(error),
                Ok(()) => {
                    self.stats.bytes_written += piece.len() as u64;
                    (bytes, lsn) = (rest, lsn + piece.len() as u64);
                }
            }
        }
        Ok(())
    }

    /// Notes that the files hold nothing that is needed past `lsn`.
    pub(crate) fn spare_after(&mut self, lsn: u64, base: u64) {
        self.first_spare = self.space.place(lsn, base).segment + 1;
    }

    /// Removes the spare segments, and says whether there were any.
    fn remove_spares(&mut self) -> Result<bool> {
        let spares: Vec<u64> = self.segments.range(self.first_spare..).copied().collect();
        if spares.is_empty() {
            return Ok(false);
        }
        self.space.check_not_moved()?;
        spares.into_iter().try_for_each(|segment| self.remove(segment)).map(|()| true)
    }

    fn remove(&mut self, segment: u64) -> Result<()> {
        self.space.segment(segment).remove_file()?;
        self.segments.remove(&segment);
        self.stats.segments_removed += 1;
        Ok(())
    }

    /// Grows a one-file log with zeros until it has its reserve of space past `lsn`.
    pub(crate) fn keep_reserve(&mut self, lsn: u64, base: u64) -> Result<()> {
        let len = self.space.place(lsn, base).offset + self.options.reserve;
        let current = self.select(0)?;
        // A new log ends in the sector of its second marker, which a write could destroy.
        current.len = current.len.max(RECORDS_AT);
        self.stats.bytes_zeroed += current.grow_to(len)?;
        Ok(())
    }

    /// Takes that reserve if there is room, and writes nothing. A power cut may have shortened the
    /// file, and a sparse copy has holes.
    pub(crate) fn restore_reserve(&mut self, lsn: u64, base: u64) -> Result<()> {
        let len = self.space.place(lsn, base).offset + self.options.reserve;
        let current = self.select(0)?;
        let _ = current.file.allocate(0, len);
        current.len = current.file.len()?;
        Ok(())
    }

    /// If the write that ended at `lsn` grew its file, grows it further with zeros. The sync of a
    /// later write into them has no length or block map to commit, and so is faster.
    pub(crate) fn zero_ahead(&mut self, lsn: u64, base: u64) -> Result<()> {
        let Place { segment, offset, room } = self.space.place(lsn, base);
        let grown = |file: &&mut Current| file.segment == segment && file.grown;
        let Some(current) = self.current.as_mut().filter(grown) else { return Ok(()) };
        let len = current.len;
        match current.grow_to(offset + room.min(self.options.zero_ahead)) {
            Ok(zeroed) => self.stats.bytes_zeroed += zeroed,
            // The zeros are only for speed, and the little space that is left has better uses.
            Err(error) if error.is_out_of_space() => current.cut_to(len)?,
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// How many bytes from `lsn` on can be written without growing or creating a file, as far as
    /// the file that holds `lsn` goes.
    pub(crate) fn allocated_after(&self, lsn: u64, base: u64) -> Result<u64> {
        let Place { segment, offset, .. } = self.space.place(lsn, base);
        let len = match &self.current {
            Some(current) if current.segment == segment => current.len,
            _ if self.space.segment_size().is_none() => self.space.head.len()?,
            _ => self.space.segment(segment).metadata()?.map_or(0, |file| file.len()),
        };
        Ok(len.saturating_sub(offset))
    }

    /// Makes everything written durable, with the names that lead to it.
    #[track_caller]
    pub(crate) fn sync(&mut self) -> Result<()> {
        self.sync_current()?;
        self.sync_names()
    }

    /// Has every segment synced by the time that the next [`sync`](Self::sync) returns.
    pub(crate) fn mark_all_dirty(&mut self) -> Result<()> {
        for segment in self.segments.clone() {
            self.select(segment)?.dirty = true;
        }
        Ok(())
    }

    /// Has the segment that holds `lsn` synced by then too, if it has any bytes from there on.
    pub(crate) fn mark_dirty_after(&mut self, lsn: u64) -> Result<()> {
        if self.allocated_after(lsn, 0)? > 0 {
            self.select(self.space.place(lsn, 0).segment)?.dirty = true;
        }
        Ok(())
    }

    /// Frees the space outside `start..end`, keeping up to `spare` bytes ahead for reuse. A durable
    /// head marker must already disown it; then it does not matter which of these calls last.
    pub(crate) fn release(&mut self, start: u64, end: u64, base: u64, spare: u64) -> Result<()> {
        let Some(size) = self.space.segment_size() else {
            let end = self.space.place(end, base).offset;
            let len = end.saturating_add(spare.max(self.options.reserve));
            let current = self.select(0)?;
            return if current.len > len { current.cut_to(len) } else { Ok(()) };
        };
        self.spare_after(end, base);
        // An open file would keep its space after it is removed.
        self.space.open_segments().clear();
        let kept = start / size..(end / size + 1).saturating_add(spare / size);
        let unwanted = self.segments.range(..kept.start).chain(self.segments.range(kept.end..));
        let unwanted: Vec<u64> = unwanted.copied().collect();
        if unwanted.is_empty() {
            return Ok(());
        }
        self.current.take_if(|current| !kept.contains(&current.segment));
        self.space.check_not_moved()?;
        let after_last = self.segments.range(kept.clone()).next_back().map_or(0, |last| last + 1);
        let mut vacant = after_last.max(end.div_ceil(size))..kept.end;
        for segment in unwanted {
            // A segment never gets a lower number. Its dead records could be back at their own LSNs
            // then, or pass for the first records of another log.
            let Some(next) = vacant.next().filter(|next| *next > segment) else {
                self.remove(segment)?;
                continue;
            };
            match self.space.segment(segment).rename(&self.space.segment(next)) {
                // Even a new name may take space, and freeing some is the point of a truncation.
                Err(error) if error.is_out_of_space() => self.remove(segment)?,
                Err(error) => return Err(error),
                Ok(()) => {
                    self.segments.remove(&segment);
                    self.segments.insert(next);
                    self.names_dirty = true;
                    self.stats.reuses += 1;
                }
            }
        }
        Ok(())
    }

    /// Gives back all space from `lsn` on, where the files must hold nothing that is needed.
    pub(crate) fn cut_at(&mut self, lsn: u64, base: u64) -> Result<()> {
        let Place { segment, offset, .. } = self.space.place(lsn, base);
        self.current.take_if(|current| current.segment > segment);
        self.spare_after(lsn, base);
        self.remove_spares()?;
        if self.space.segment_size().is_some() && !self.segments.contains(&segment) {
            return Ok(());
        }
        // A write that failed may have grown the file by more than we know of.
        let current = self.select(segment)?;
        if current.file.len()? > offset { current.cut_to(offset) } else { Ok(()) }
    }

    fn select(&mut self, segment: u64) -> Result<&mut Current> {
        if self.current.as_ref().is_some_and(|current| current.segment != segment) {
            // Later syncs reach only the new segment, and would vouch for a hole in this one.
            self.sync_current()?;
            self.current = None;
            self.stats.rollovers += 1;
        }
        let current = match self.current.take() {
            Some(current) => current,
            None => self.open(segment)?,
        };
        Ok(self.current.insert(current))
    }

    fn open(&mut self, segment: u64) -> Result<Current> {
        let file = if self.space.segment_size().is_some() {
            self.space.check_not_moved()?;
            let file = self.space.segment(segment).open_or_create()?;
            self.names_dirty |= self.segments.insert(segment);
            Arc::new(file)
        } else {
            Arc::clone(&self.space.head)
        };
        let (len, writeback) = (file.len()?, Writeback::default());
        Ok(Current { segment, file, len, dirty: false, grown: false, writeback })
    }

    #[track_caller]
    pub(crate) fn sync_current(&mut self) -> Result<()> {
        let Some(current) = self.current.as_mut().filter(|file| file.dirty) else { return Ok(()) };
        match self.options.sync {
            SyncLevel::Off => return Ok(()),
            SyncLevel::Extra if current.grown => current.file.sync_all()?,
            _ => current.file.sync_data()?,
        }
        (current.dirty, current.grown, current.writeback) = (false, false, Writeback::default());
        self.stats.syncs += 1;
        Ok(())
    }

    fn sync_names(&mut self) -> Result<()> {
        if self.names_dirty && self.options.syncs() {
            // Without this, a power cut could take a new or renamed file, and the records in it.
            self.space.dir.sync()?;
            self.names_dirty = false;
            self.stats.syncs += 1;
        }
        Ok(())
    }
}

impl Current {
    #[track_caller]
    fn write(&mut self, bytes: &[u8], offset: u64) -> Result<()> {
        self.dirty = true;
        self.file.write(bytes, offset)?;
        let end = offset + bytes.len() as u64;
        self.grown |= end > self.len;
        self.len = self.len.max(end);
        Ok(())
    }

    /// Appends zeros until the file is `len` bytes long, and says how many.
    fn grow_to(&mut self, len: u64) -> Result<u64> {
        static ZEROS: [u8; 4096] = [0; 4096];
        let before = self.len;
        while self.len < len {
            // A page at a time: a larger write makes a large folio, which every commit then dirties.
            let count = at_most((BLOCK - self.len % BLOCK).min(len - self.len), ZEROS.len());
            self.write(&ZEROS[..count], self.len)?;
        }
        Ok(self.len - before)
    }

    #[track_caller]
    fn cut_to(&mut self, len: u64) -> Result<()> {
        self.file.set_len(len)?;
        self.len = len;
        Ok(())
    }
}
