//! Copies a log, with its LSNs, while other threads append to it.
//!
//! A record's checksum covers its LSN and the log's id, so the copy keeps both, and takes each
//! record byte for byte once it has been verified. It is built under a temporary name and renamed.

use std::path::Path;

use super::Log;
use super::cursor::Cursor;
use super::marker::{COPIES, Marker};
use super::space::{HEAD_NAME, RECORDS_AT, Source, segment_name, segment_number};
use super::writer::Goal;
use crate::codec::at_most;
use crate::dir::{Dir, Entry, TEMPORARY};
use crate::error::Result;
use crate::format::Lsn;
use crate::handle::Handle;
use crate::vfs::Fs;

impl Log {
    /// Syncs the log, copies it to `out` on `fs`, and gives the LSN at which the copy ends.
    ///
    /// The copy has every record that was appended before the call, under the same LSN. Other
    /// threads may append and commit meanwhile; a truncation waits until the copy is done. After a
    /// crash the copy is complete or absent, and when this returns it is durable.
    ///
    /// # Errors
    ///
    /// [`Error::Io`](crate::Error::Io) if `out` exists or cannot be written, or as
    /// [`sync`](Self::sync) and [`Reader::next_record`](super::Reader::next_record). An error in
    /// writing the copy does not stop the log.
    pub fn backup(&self, fs: &Fs, out: impl AsRef<Path>) -> Result<Lsn> {
        let out = Entry::resolve(fs, out.as_ref())?;
        out.expect_vacant("back up into it")?;
        let _ticket = self.queue.exclude_truncations();
        let syncs = self.options.syncs() && !self.options.read_only;
        let goal = if syncs { Goal::Durable } else { Goal::Written };
        let state = self.queue.reach(self.queue.enter()?, goal)?;
        let (marker, end) = (state.marker, state.reached(goal));
        drop(state);

        let source = Source::new(&self.space, &marker);
        let cursor = Cursor::new(source, marker.first(), end, &self.options);
        let cursor = cursor.for_a_scan().leading_to(&marker);
        let mut copy = Backup { cursor, marker, buffer_size: self.options.buffer_size };
        match self.segment_size() {
            Some(size) => copy.create_segments(&out, size)?,
            None => copy.create_file(&out)?,
        }
        // Without this, a power cut could take the copy after we have said that it is durable.
        out.dir.sync()?;
        Ok(Lsn(end))
    }
}

struct Backup {
    /// At the first record, with its limit at the end of the last.
    cursor: Cursor,
    /// The marker of the original.
    marker: Marker,
    buffer_size: usize,
}

impl Backup {
    fn create_file(&mut self, out: &Entry) -> Result<()> {
        let base = self.marker.first();
        let file = out.create_atomically(true, |file| {
            self.copy_records(|bytes, lsn| file.write(bytes, RECORDS_AT + (lsn - base)))?;
            self.write_headers(file, base)
        });
        file.map(drop)
    }

    fn create_segments(&mut self, out: &Entry, size: u64) -> Result<()> {
        let temporary = out.with_suffix(TEMPORARY);
        temporary.create_dir()?;
        let dir = temporary.open_dir()?;
        let head = dir.entry(HEAD_NAME).open_or_create()?;
        // Whoever holds this lock is the only one to build a copy under this name.
        head.lock(false)?;
        let built =
            out.expect_vacant("back up into it").and_then(|()| self.fill(&dir, &head, size));
        if built.is_err() && !out.exists().unwrap_or(true) {
            // What was written may be large, and the error may well be a full disk.
            let _ = remove_segments(&dir)
                .and_then(|()| dir.entry(HEAD_NAME).remove_file())
                .and_then(|()| temporary.remove_dir());
        }
        built?;
        temporary.rename(out)
    }

    fn fill(&mut self, dir: &Dir, head: &Handle, size: u64) -> Result<()> {
        // A copy that was interrupted may have left some.
        remove_segments(dir)?;
        head.set_len(0)?;
        let (mut current, end) = (None::<Handle>, self.cursor.limit);
        self.copy_records(|mut bytes, mut lsn| {
            while !bytes.is_empty() {
                let (piece, rest) = bytes.split_at(at_most(size - lsn % size, bytes.len()));
                let file = match current.take() {
                    Some(file) => file,
                    None => dir.entry(segment_name(lsn / size)).open_or_create()?,
                };
                file.write(piece, lsn % size)?;
                (bytes, lsn) = (rest, lsn + piece.len() as u64);
                if lsn % size == 0 || lsn == end {
                    // Without this, a power cut could keep the copy's name and lose its records.
                    file.sync_data()?;
                } else {
                    current = Some(file);
                }
            }
            Ok(())
        })?;
        self.write_headers(head, 0)?;
        // Without these, a power cut could keep the copy's name and lose its head or its files.
        head.sync_data()?;
        dir.sync()
    }

    /// Verifies each record, and passes `write` runs of them with the LSN of each run.
    fn copy_records(&mut self, mut write: impl FnMut(&[u8], u64) -> Result<()>) -> Result<()> {
        let (cursor, mut run) = (&mut self.cursor, Vec::new());
        while cursor.lsn < cursor.limit {
            let header = cursor.expect()?;
            run.extend_from_slice(cursor.raw(header));
            if run.len() >= self.buffer_size || cursor.lsn >= cursor.limit {
                write(&run, cursor.lsn - run.len() as u64)?;
                run.clear();
            }
        }
        Ok(())
    }

    /// Writes the file header, and the markers of a closed log that ends where the cursor is.
    fn write_headers(&self, file: &Handle, base: u64) -> Result<()> {
        let space = &self.cursor.source.space;
        let link = self.cursor.link.or(self.marker.link).unwrap_or(0);
        let marker = self.marker.resalted(self.cursor.lsn, link);
        let marker = Marker { base, closed: true, unsynced: false, ..marker }.encode(space.seed);
        file.write(&space.identity.encode(), 0)?;
        COPIES.iter().try_for_each(|offset| file.write(&marker, *offset))
    }
}

fn remove_segments(dir: &Dir) -> Result<()> {
    let mut segments = dir.list()?.into_iter().filter(|name| segment_number(name).is_some());
    segments.try_for_each(|name| dir.entry(name).remove_file())
}
