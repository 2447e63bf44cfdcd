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
use super::writer::{Progress, Writer};
use crate::error::{Error, Result};
use crate::format::Lsn;

/// How often the tail may fail a second reading, and yet be no shorter, before we give up.
const REREADS_MAX: u32 = 2;
/// A lost copy of the marker was one salt ahead at most, and one more for each recovery that crashed.
const SALTS_LOST_MAX: u32 = 64;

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
            let progress = Progress { written: self.tail.end.lsn, durable: self.tail.durable };
            State::read_only(self.log.pair.marker, progress)
        } else {
            State::with_writer(self.repair()?)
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
        if !self.log.pair.both_valid {
            // If that copy's salt were used again, an old head that has it would pass for current.
            writer.marker.salt = writer.marker.salt_after(SALTS_LOST_MAX);
        }
        let cut = self.log.report(&self.tail).bytes_cut;
        if let Some(patch) = patch {
            writer.commit_patch(patch, cut)?;
        } else {
            // Without this, a power cut could take records that the new marker vouches for.
            writer.files.sync()?;
            // Without this, a power cut could bring back the old salt, and the tail that we cut.
            writer.publish(Marker { cut, ..writer.marker_ending_at(self.tail.end.lsn) })?;
        }
        // A patch may have taken space that a power cut took from a database's main file.
        writer.release(0)?;
        if options.reserve > 0 {
            writer.files.restore_reserve(writer.progress.written, writer.marker.base)?;
        }
        Ok(writer)
    }

    /// Makes durable what earlier openers may have left unsynced, apart from the tail.
    fn sync_inheritance(&self, writer: &mut Writer) -> Result<()> {
        // A directory that we may not read cannot be synced. Its names are its owner's to sync.
        let dir = &self.log.space.dir;
        if self.log.space.segment_size().is_some() {
            // Without this, a power cut could take the log's whole directory.
            match dir.sync_parent() {
                Err(error) if error.is_permission_denied() => {}
                result => writer.files.stats.syncs += result.map(|()| 1)?,
            }
            // If the head is an old copy, an unfinished write at the end may hide a record with the
            // salt that we are about to use. Without this, a power cut could bring that record back.
            writer.files.mark_dirty_after(self.tail.end.lsn)?;
        }
        // Without this, a power cut could take a file that we made, or an opener that was killed.
        match dir.sync() {
            Err(error) if error.is_permission_denied() && !self.log.created => {}
            result => writer.files.stats.syncs += result.map(|()| 1)?,
        }
        if self.log.pair.marker.unsynced {
            // What was written at `Off` is synced with the tail.
            writer.files.mark_all_dirty()?;
        }
        Ok(())
    }

    /// Writes the records that are not known to be durable again: in place, or as the copy of the
    /// patch that it gives. The writer's chain then continues from the end of what was written.
    fn rewrite_tail(&mut self, writer: &mut Writer) -> Result<Option<Patch>> {
        let (mut padded, mut rereads) = (self.log.options.padding().is_some(), 0);
        writer.files.spare_after(self.tail.torn_to, writer.marker.base);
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

    /// Writes the records that are not known to be durable `shift` bytes further on.
    fn write_shifted(&mut self, writer: &mut Writer, shift: u64) -> Result<Result<(), Flaw>> {
        let Marker { salt, base, .. } = writer.marker;
        self.cursor.seek(self.tail.durable, None);
        let write = |run: &[u8], lsn| writer.files.write(run, lsn + shift, base);
        self.cursor.copy_records(self.tail.end.lsn, Some(salt), write)
    }
}
