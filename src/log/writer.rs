//! The order of writes and syncs behind each change to a log. One thread at a time runs these.
//!
//! A record passes through three stages. It is *written* once the operating system has it, and
//! *durable* once it has been synced. It is *vouched for* once the head marker or a watermark says
//! that it was durable; from then on, recovery cannot mistake its loss for an unfinished write.

use super::files::Files;
use super::marker::{COPIES, Marker, MarkerPair};
use super::record::Chain;
use super::watermark::{SLOTS, Watermark};
use crate::error::Result;

/// A sync of this many bytes is slow enough that one more, to vouch for them, is hardly noticed.
const LARGE_GROUP: u64 = 256 << 10;
/// No sync leaves this many durable bytes unvouched. That bounds what can go missing without an
/// error, and what a lazy opener has to read.
const UNVOUCHED_MAX: u64 = 1 << 20;

/// How safe a caller needs records to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Goal {
    Written,
    Durable,
    Vouched,
}

/// How far the log has got. How far it is vouched for is in the marker.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Progress {
    pub(crate) written: u64,
    pub(crate) durable: u64,
}

impl Progress {
    pub(crate) fn at(lsn: u64) -> Self {
        Self { written: lsn, durable: lsn }
    }
}

#[derive(Debug)]
pub(crate) struct Writer {
    pub(crate) files: Files,
    /// The head marker, advanced to the last watermark.
    pub(crate) marker: Marker,
    pub(crate) progress: Progress,
    pub(crate) chain: Chain,
    first_copy: usize,
    next_watermark: usize,
}

impl Writer {
    pub(crate) fn new(files: Files, pair: MarkerPair) -> Self {
        let MarkerPair { marker, first, .. } = pair;
        let chain = Chain { seed: files.space.seed, salt: marker.salt, link: 0 };
        let progress = Progress::at(marker.vouched);
        Self { files, marker, progress, chain, first_copy: first, next_watermark: 0 }
    }

    /// Whether a log that ends at `end` reaches into a segment that nothing vouches for. Such a
    /// write is synced and vouched for at every level but `Off`, since otherwise the loss of a
    /// whole segment would look like the end of the log.
    pub(crate) fn enters_segment(&self, end: u64) -> bool {
        let enters = |size| end.div_ceil(size) > self.marker.vouched.div_ceil(size);
        self.files.options.syncs() && self.files.space.segment_size().is_some_and(enters)
    }

    /// Writes drafted records at the end of the log, and takes the whole log to `goal`. It first
    /// makes room for the reserve after them, and does without that only if `may_use_reserve`.
    pub(crate) fn append(
        &mut self,
        records: &mut [u8],
        goal: Goal,
        may_use_reserve: bool,
    ) -> Result<()> {
        let (Progress { written: start, durable }, base) = (self.progress, self.marker.base);
        let end = start + records.len() as u64;
        if self.files.options.reserve > 0
            && end > start
            && let Err(error) = self.files.keep_reserve(end, base)
        {
            let fits = self.files.allocated_after(start, base)? >= end - start;
            if !(may_use_reserve && fits && error.is_out_of_space()) {
                return Err(error);
            }
        }
        self.chain.finish(records, start, durable);
        self.files.write(records, start, base)?;
        self.progress.written = end;
        if goal == Goal::Written || !self.files.options.syncs() {
            return Ok(());
        }
        let group = end - durable;
        if group > 0 {
            // Zeroing pays only if many more commits of this size will fit in the zeros.
            if group <= self.files.options.zero_ahead / 8 {
                self.files.zero_ahead(end, base)?;
            }
            // Without this, a power cut could take a commit that has returned.
            self.files.sync()?;
            self.progress.durable = end;
        }
        if group > 0 && !self.has_room_to_patch(durable, end)? {
            // A recovery may rewrite such a tail in place, so no single piece of damage may make it
            // look unvouched. The marker has two copies, where a watermark has one.
            return self.publish(self.marker.advanced(end, self.chain.link));
        }
        let unvouched = end - self.marker.vouched;
        let vouches = goal == Goal::Vouched
            || group >= LARGE_GROUP
            || unvouched >= UNVOUCHED_MAX
            || self.enters_segment(end);
        if vouches && unvouched > 0 { self.vouch() } else { Ok(()) }
    }

    /// Writes a watermark at the end of the log, which is durable.
    fn vouch(&mut self) -> Result<()> {
        let Chain { seed, salt, link } = self.chain;
        let (head, end) = (&self.files.space.head, self.progress.durable);
        head.write(&Watermark { salt, end, link }.encode(seed), SLOTS[self.next_watermark])?;
        // Without this, a power cut could take the watermark, and later damage would go unnoticed.
        head.sync_data()?;
        self.files.stats.syncs += 1;
        self.next_watermark = 1 - self.next_watermark;
        self.marker = self.marker.advanced(end, link);
        Ok(())
    }

    /// Replaces the head marker. What it vouches for must be durable already.
    #[track_caller]
    pub(crate) fn publish(&mut self, mut marker: Marker) -> Result<()> {
        let space = &self.files.space;
        marker.generation = self.marker.generation;
        for copy in [self.first_copy, 1 - self.first_copy] {
            marker.generation += 1;
            space.head.write(&marker.encode(space.seed), COPIES[copy])?;
            if self.files.options.syncs() {
                // One copy must be whole on the media while the other is written, and both before
                // anything relies on them, or damage to one would bring back the old marker.
                space.head.sync_data()?;
                self.files.stats.syncs += 1;
            }
        }
        self.marker = marker;
        self.chain.salt = marker.salt;
        self.progress = Progress::at(marker.vouched);
        // A file that loses its end keeps the first slot longest, so that one is filled first.
        self.next_watermark = 0;
        Ok(())
    }

    /// A marker with a new salt, for a log that ends at `end` with the last record of the chain.
    pub(crate) fn marker_ending_at(&self, end: u64) -> Marker {
        self.marker.resalted(end, self.chain.link)
    }

    /// Drops everything before `start`. The log is synced. `empties` says that no record is left.
    pub(crate) fn drop_prefix(&mut self, start: u64, empties: bool) -> Result<()> {
        let end = self.progress.written;
        let start_link = (start == end).then_some(self.chain.link);
        let mut marker = Marker { start, start_link, ..self.marker_ending_at(end) };
        if empties && self.files.space.segment_size().is_none() && marker.base != end {
            marker.base = end;
            self.files.stats.reuses += 1;
        }
        // Without this, a power cut could bring back a marker whose records are gone.
        self.publish(marker)?;
        self.files.stats.prefix_drops += 1;
        self.release(self.files.options.spare)
    }

    /// Drops everything from `lsn` on. The log is synced, and the record at `lsn` carries `link`.
    pub(crate) fn cut_suffix(&mut self, lsn: u64, link: u32) -> Result<()> {
        self.chain.link = link;
        // Without this, a power cut could bring back the old salt, and the records that were cut.
        self.publish(self.marker_ending_at(lsn))?;
        self.files.stats.suffix_cuts += 1;
        self.release(self.files.options.spare)
    }

    /// Records that the log, which is synced, ends here.
    pub(crate) fn close(&mut self) -> Result<()> {
        // Without this, damage to the last commit would pass for a torn write after a power cut.
        self.publish(Marker { closed: true, ..self.marker_ending_at(self.progress.written) })?;
        self.release(0)
    }

    pub(crate) fn release(&mut self, spare: u64) -> Result<()> {
        self.files.release(self.marker.first(), self.progress.written, self.marker.base, spare)
    }
}
