//! Copies a log, with its LSNs, while other threads append to it.
//!
//! A record's checksum covers its LSN and the log's id, so the copy keeps both, and takes each
//! record byte for byte once it has been verified. It is built under a temporary name and renamed.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use super::Log;
use super::cursor::Cursor;
use super::files::Files;
use super::marker::{COPIES, Marker};
use super::options::LogOptions;
use super::space::{HEAD_NAME, RECORDS_AT, Source, Space, segment_number};
use super::writer::Goal;
use crate::dir::{Dir, Entry};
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
        let mut copy = Backup { cursor, marker };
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
        let temporary = out.temporary();
        temporary.create_dir()?;
        let dir = temporary.open_dir()?;
        let head = dir.entry(HEAD_NAME).open_or_create()?;
        // Whoever holds this lock is the only one to build a copy under this name.
        head.lock(false)?;
        let space = Arc::new(Space::new(dir.clone(), head, self.cursor.source.space.identity));
        let built = out.expect_vacant("back up into it").and_then(|()| self.fill(&space, size));
        if built.is_err() && !out.exists().unwrap_or(true) {
            // What was written may be large, and the error may well be a full disk.
            let _ = remove_segments(&dir)
                .and_then(|()| dir.entry(HEAD_NAME).remove_file())
                .and_then(|()| temporary.remove_dir());
        }
        built?;
        temporary.rename(out)
    }

    fn fill(&mut self, space: &Arc<Space>, size: u64) -> Result<()> {
        // A copy that was interrupted may have left some.
        remove_segments(&space.dir)?;
        space.head.set_len(0)?;
        let mut files = Files::new(Arc::clone(space), LogOptions::new(), BTreeSet::new());
        if self.cursor.is_at_limit() && !self.cursor.lsn.is_multiple_of(size) {
            // With `pad_to`, the first release reads the last sector even of a log that is empty.
            files.write(&[0], self.cursor.lsn - 1, 0)?;
        }
        self.copy_records(|bytes, lsn| files.write(bytes, lsn, 0))?;
        self.write_headers(&space.head, 0)?;
        // Without these, a power cut could keep the copy's name and lose what is in it.
        files.sync_current()?;
        space.head.sync_data()?;
        space.dir.sync()
    }

    fn copy_records(&mut self, write: impl FnMut(&[u8], u64) -> Result<()>) -> Result<()> {
        let copied = self.cursor.copy_records(self.cursor.limit, None, write)?;
        copied.map_err(|flaw| self.cursor.corrupt(flaw))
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
