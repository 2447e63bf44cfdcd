//! Turns what a scan found into a log that can be served and built on.
//!
//! What a scan reads may be only in the page cache: dirty after a kill, or clean but never written
//! after a failed sync. A sync alone does not save the second kind. So whatever is not known to be
//! durable is written again and synced, and then a head marker with a new salt vouches for it and
//! disowns all that lies beyond.

use std::sync::Arc;

use super::Log;
use super::cursor::Flaw;
use super::files::Files;
use super::marker::{Marker, Patch};
use super::queue::Queue;
use super::record::{HEADER_SPAN, Record};
use super::scan::{ScannedLog, Tail};
use super::state::State;
use super::writer::Writer;
use crate::error::{Error, Result};
use crate::format::Lsn;

/// How often the tail may fail a second reading, and yet be no shorter, before we give up.
const REREADS_MAX: u32 = 2;

impl ScannedLog {
    /// Recovers the log, and passes `visit` the records that the scan did not: those of the tail.
    pub(crate) fn recover_and_replay<E: From<Error>>(
        self,
        mut visit: impl FnMut(Record<'_>) -> Result<(), E>,
    ) -> Result<Log, E> {
        let vouched = self.vouched;
        let log = self.recover()?;
        if log.recovery.records > vouched.records {
            let mut reader = log.read_from(Lsn(vouched.lsn))?;
            while let Some(record) = reader.next_record()? {
                visit(record)?;
            }
        }
        Ok(log)
    }

    /// Recovers the log.
    pub(crate) fn recover(mut self) -> Result<Log> {
        let options = self.log.options;
        let state = if options.read_only {
            State::new(self.log.pair.marker, self.tail.end.lsn, None)
        } else {
            let writer = self.repair()?;
            State::new(writer.marker, writer.progress.written, Some(writer))
        };
        let queue = Arc::new(Queue::new(state, options.buffer_size));
        Ok(Log { queue, recovery: self.log.report(&self.tail), space: self.log.space, options })
    }

    fn repair(&mut self) -> Result<Writer> {
        let (log, options) = (&self.log, self.log.options);
        let files = Files::new(Arc::clone(&log.space), options, log.segments.clone());
        let mut writer = Writer::new(files, log.pair);
        if options.syncs() {
            self.sync_inheritance(&mut writer)?;
        }
        writer.marker.unsynced = !options.syncs();
        if let Some(patch) = writer.marker.patch {
            // The marker that we read may not be durable, and a power cut must not bring back an
            // older one to which the bytes that we are about to overwrite still matter.
            writer.publish(writer.marker)?;
            writer.apply_patch(patch)?;
        }

        let patch = self.rewrite_tail(&mut writer)?;
        let cut = self.log.report(&self.tail).bytes_cut;
        if let Some(patch) = patch {
            writer.commit_patch(patch, cut)?;
        } else {
            // Without this, a power cut could take records that the new marker vouches for.
            writer.files.sync()?;
            // Without this, a power cut could bring back the old salt, and the tail that we cut.
            writer.publish(Marker { cut, ..writer.marker_ending_at(self.tail.end.lsn) })?;
            writer.align_if_room()?;
        }
        // The copy for a WAL's patch may have taken space that a power cut took from its main file.
        let gives_back = patch.is_some() && options.reserve > 0;
        writer.release(if gives_back { 0 } else { options.spare })?;
        writer.restore_reserve()?;
        Ok(writer)
    }

    /// Makes durable what earlier openers may have left unsynced, apart from the tail.
    fn sync_inheritance(&self, writer: &mut Writer) -> Result<()> {
        if self.log.space.segment_size().is_some() {
            // Without this, a power cut could take the log's whole directory.
            self.log.space.dir.sync_parent()?;
            writer.files.stats.syncs += 1;
        }
        if self.log.pair.marker.unsynced {
            writer.files.mark_all_dirty()?;
            // Without this, a power cut could take what was written at `Off` from under new records.
            writer.files.sync()?;
        }
        Ok(())
    }

    /// Writes the records that are not known to be durable again: in place, or as the copy of the
    /// patch that it gives. The writer's chain then continues from the end of what was written.
    fn rewrite_tail(&mut self, writer: &mut Writer) -> Result<Option<Patch>> {
        let (mut padded, mut rereads) = (self.log.options.padding().is_some(), 0);
        loop {
            writer.chain.link = self.tail.end.link.unwrap_or(0);
            let attempt = if padded && self.tail.durable < self.tail.end.lsn {
                let may_rewrite_in_place = !self.may_hold_a_durable_commit(writer)?;
                let (free, base) = (self.tail.torn_to, writer.marker.base);
                let allocated_end = free + writer.files.allocated_after(free, base)?;
                match self.write_as_patch(writer) {
                    // Emptying the log is how its owner frees a full disk, so it has to open.
                    Err(error) if error.is_out_of_space() && may_rewrite_in_place => {
                        // A power cut may have left holes in the tail, which need the copy's space.
                        writer.files.cut_at(allocated_end, base)?;
                        padded = false;
                        continue;
                    }
                    result => result?.map(Some),
                }
            } else {
                self.write_shifted(writer, 0)?.map(|()| None)
            };
            let flaw = match attempt {
                Ok(patch) => return Ok(patch),
                Err(flaw) => flaw,
            };
            // A page that a failed sync left unwritten has been evicted since the scan.
            self.cursor.forget();
            let again = self.log.scan_tail(&mut self.cursor, self.vouched)?;
            rereads += u32::from(again.end.lsn >= self.tail.end.lsn);
            if rereads > REREADS_MAX {
                return Err(self.cursor.corrupt(flaw));
            }
            self.tail = Tail { torn_to: again.torn_to.max(self.tail.torn_to), ..again };
        }
    }

    /// Whether the tail looks as a padded writer leaves it after a commit that returned.
    fn may_hold_a_durable_commit(&self, writer: &Writer) -> Result<bool> {
        let Tail { end, durable, torn_to } = self.tail;
        // Release 0.1.0, whose markers have no link, committed without leaving room for a patch.
        let is_of_first_release = self.log.pair.marker.link.is_none();
        Ok(writer.overhang(end.lsn) == 0
            && torn_to <= end.lsn + HEADER_SPAN
            && (is_of_first_release || writer.has_room_to_patch(durable, end.lsn)?))
    }

    fn write_as_patch(&mut self, writer: &mut Writer) -> Result<Result<Patch, Flaw>> {
        let patch = writer.begin_patch(self.tail.durable, self.tail.torn_to)?;
        match self.write_shifted(writer, patch.copy - patch.at)? {
            Ok(()) => writer.pad_patch(patch, self.tail.end.lsn).map(Ok),
            Err(flaw) => Ok(Err(flaw)),
        }
    }

    /// Writes the records that are not known to be durable `shift` bytes further on. The bytes that
    /// go out are the very ones that were just verified.
    fn write_shifted(&mut self, writer: &mut Writer, shift: u64) -> Result<Result<(), Flaw>> {
        let (cursor, end, mut run) = (&mut self.cursor, self.tail.end.lsn, Vec::new());
        cursor.seek(self.tail.durable, None);
        while cursor.lsn < end {
            match cursor.step(Some(writer.marker.salt))? {
                Ok(header) => run.extend_from_slice(cursor.raw(header)),
                Err(flaw) => return Ok(Err(flaw)),
            }
            if run.len() >= writer.files.options.buffer_size || cursor.lsn >= end {
                let lsn = cursor.lsn - run.len() as u64 + shift;
                writer.files.write(&run, lsn, writer.marker.base)?;
                run.clear();
            }
        }
        Ok(Ok(()))
    }
}
