//! How a padded log rewrites a sector that may hold the only durable copy of a record.
//!
//! Some disks destroy the sector that they are writing when the power fails. A log that is opened
//! with [`pad_to`](super::LogOptions::pad_to) therefore fills its last sector at each sync, and never
//! writes it again. But a recovery has to rewrite the tail, and a cut can leave the end of the log in
//! the middle of a sector. Both do so by way of a *patch*:
//!
//! 1. Copy the sectors to free space past the end of the log, and sync the copy.
//! 2. Publish a head marker that sends readers to the copy.
//! 3. Overwrite the original sectors from the copy, and sync them.
//! 4. Publish a head marker without the patch.

use super::marker::{Marker, Patch};
use super::record::{self, HEADER_SPAN};
use super::space::Source;
use super::writer::Writer;
use crate::codec::at_most;
use crate::error::Result;

impl Writer {
    /// How far `lsn` is past the start of its sector. Always 0 without padding.
    pub(crate) fn overhang(&self, lsn: u64) -> u64 {
        self.files.options.padding().map_or(0, |sector| (lsn - self.marker.base) % sector)
    }

    /// Where a filler at `lsn` would end.
    fn filler_end(&self, lsn: u64) -> u64 {
        let (base, sector) = (self.marker.base, self.files.options.padding().unwrap_or(1));
        base + (lsn + HEADER_SPAN - base).next_multiple_of(sector)
    }

    /// The span of the filler to put at `end` before a sync, if one is needed.
    pub(crate) fn filler_before_sync(&self, end: u64) -> Option<u64> {
        (end > self.progress.durable && self.overhang(end) != 0).then(|| self.filler_end(end) - end)
    }

    /// Whether the next record would go into a sector that holds durable ones.
    pub(crate) fn is_misaligned(&self) -> bool {
        self.overhang(self.progress.durable) != 0
    }

    /// Whether a recovery could patch the last records, `start..end`, even on a full disk.
    ///
    /// The writer vouches for a commit that leaves no such room, and a recovery does not rewrite
    /// what is vouched for. So a tail without room holds no commit that was promised durable.
    pub(crate) fn has_room_to_patch(&self, start: u64, end: u64) -> Result<bool> {
        if self.files.options.padding().is_none() {
            return Ok(true);
        }
        // The copy goes after the header that a torn write may have left.
        let copy_end = self.filler_end(end + HEADER_SPAN) + (end - start);
        Ok(end + self.files.allocated_after(end, self.marker.base)? >= copy_end)
    }

    /// Pads the log, which is vouched for to its end, to the edge of a sector. That takes space, so
    /// it waits for the first append after a recovery or a cut.
    pub(crate) fn align(&mut self) -> Result<()> {
        if !self.is_misaligned() {
            return Ok(());
        }
        let end = self.progress.written;
        let patch = self.begin_patch(end, end)?;
        let patch = self.pad_patch(patch, end)?;
        self.commit_patch(patch, self.marker.cut)
    }

    /// Starts a copy, somewhere past `free`, of the log from the sector that holds `lsn`. The copy
    /// reaches as far as `lsn`; the caller may add to it.
    pub(crate) fn begin_patch(&mut self, lsn: u64, free: u64) -> Result<Patch> {
        let patch = Patch { at: lsn - self.overhang(lsn), to: lsn, copy: self.filler_end(free) };
        // Bytes before the first record were dropped. Their loss is no damage, so they are not read.
        let dropped = self.marker.first().saturating_sub(patch.at);
        let zeros = vec![0; at_most(dropped, usize::MAX)];
        self.files.write(&zeros, patch.copy, self.marker.base)?;
        let from = patch.at + dropped;
        self.copy(from, patch.copy + dropped, lsn - from)?;
        Ok(patch)
    }

    /// Pads the copy, which reaches as far as `end`, to the edge of a sector.
    pub(crate) fn pad_patch(&mut self, patch: Patch, end: u64) -> Result<Patch> {
        let mut filler = Vec::new();
        if self.overhang(end) != 0 {
            record::push_filler(&mut filler, self.filler_end(end) - end);
            self.chain.finish(&mut filler, end, patch.at);
        }
        self.files.write(&filler, patch.copy + (end - patch.at), self.marker.base)?;
        Ok(Patch { to: end + filler.len() as u64, ..patch })
    }

    /// Makes a padded copy the end of the log. `cut` is what the new marker reports as cut.
    pub(crate) fn commit_patch(&mut self, patch: Patch, cut: u64) -> Result<()> {
        // Without this, a power cut could leave the marker pointing at a copy that never landed.
        self.files.sync()?;
        // Without this, a power cut could destroy the original while no marker points at the copy.
        self.publish(Marker { patch: Some(patch), cut, ..self.marker_ending_at(patch.to) })?;
        self.apply_patch(patch)
    }

    /// Moves the copy that a durable marker points at into its place.
    pub(crate) fn apply_patch(&mut self, patch: Patch) -> Result<()> {
        self.copy(patch.copy, patch.at, patch.to - patch.at)?;
        // Without this, a power cut could leave the original torn and the copy disowned.
        self.files.sync()?;
        // Without this, a power cut could bring back a marker whose copy has been overwritten.
        self.publish(Marker { patch: None, ..self.marker })?;
        self.files.stats.patches += 1;
        Ok(())
    }

    fn copy(&mut self, from: u64, to: u64, len: u64) -> Result<()> {
        let mut source = Source::new(&self.files.space, &Marker { patch: None, ..self.marker });
        let mut buf = vec![0; at_most(len, self.files.options.buffer_size)];
        let mut done = 0;
        while done < len {
            let count = at_most(len - done, buf.len());
            source.read_exact(&mut buf[..count], from + done)?;
            self.files.write(&buf[..count], to + done, self.marker.base)?;
            done += count as u64;
        }
        Ok(())
    }
}
