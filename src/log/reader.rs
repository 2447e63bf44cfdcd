//! Reading a log: in order, or one record at a time.

use std::marker::PhantomData;

use super::Log;
use super::cursor::Cursor;
use super::options::LogOptions;
use super::position::Position;
use super::queue::Guard;
use super::record::{HEADER_SPAN, Header, Record};
use super::space::Source;
use super::writer::Goal;
use crate::error::{Damage, Error, Result};
use crate::format::Lsn;

/// Reads, in order, the records that a log held when the reader was made. If another thread cuts
/// off some that it has not come to yet, it ends before them.
///
/// It is not an [`Iterator`], because each record borrows the one buffer that all are read into.
#[derive(Debug)]
pub struct Reader<'a> {
    position: Position,
    log: PhantomData<&'a Log>,
}

impl Reader<'_> {
    /// The next record, verified.
    ///
    /// # Errors
    ///
    /// [`Error::Corrupt`] if it is damaged, [`Error::OutOfRange`] if another thread has dropped it,
    /// [`Error::SuffixCut`] if one has cut off records that were already read, or [`Error::Io`].
    /// The reader stays where it was.
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>> {
        let header = self.position.next_record()?;
        Ok(header.map(|header| self.position.cursor.record(header)))
    }
}

impl Log {
    /// Reads every record, those not yet committed included.
    ///
    /// # Errors
    ///
    /// Buffered records are written first, so this fails as [`flush`](Self::flush) does.
    pub fn read(&self) -> Result<Reader<'_>> {
        Ok(Reader { position: self.position_at(self.written_up_to(0)?, 0), log: PhantomData })
    }

    /// Reads from the record at `lsn`. From the [`end`](Self::end), there is nothing to read.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfRange`] or [`Error::NotABoundary`] for a wrong `lsn`; otherwise as
    /// [`read`](Self::read) and [`Reader::next_record`].
    pub fn read_from(&self, lsn: Lsn) -> Result<Reader<'_>> {
        Ok(Reader { position: self.seek(lsn)?.0, log: PhantomData })
    }

    /// The record at `lsn`, verified. A small one takes a single small read.
    ///
    /// # Errors
    ///
    /// As [`read_from`](Self::read_from), and [`Error::OutOfRange`] at the end of the log.
    pub fn get(&self, lsn: Lsn) -> Result<Vec<u8>> {
        let state = self.queue.enter()?;
        let written = state.progress.written;
        if (state.marker.first()..written).contains(&lsn.0) && !state.end_is_moving {
            let source = Source::for_one_record(&self.space, &state.marker);
            drop(state);
            let mut cursor = Cursor::new(source, lsn.0, written, &self.options);
            if let Ok(header) = cursor.step(None)?
                && !header.is_filler()
            {
                return Ok(cursor.into_payload(header));
            }
        } else {
            drop(state);
        }
        // The record is still in the buffer, or something is wrong, and this finds out what.
        loop {
            let (mut position, _) = self.seek(lsn)?;
            if position.cursor.is_at_limit() {
                return Err(self.queue.lock().out_of_range(&self.space, lsn.0));
            }
            match position.step()? {
                Some(header) if header.lsn == lsn.0 && !header.is_filler() => {
                    return Ok(position.cursor.into_payload(header));
                }
                Some(_) => return Err(self.not_a_boundary(lsn)),
                None => {}
            }
        }
    }

    /// A position at `lsn`, and the header there, unless that is the end or is damaged.
    pub(super) fn seek(&self, lsn: Lsn) -> Result<(Position, Option<Header>)> {
        loop {
            let state = self.written_up_to(lsn.0)?;
            if !(state.marker.start..=state.progress.written).contains(&lsn.0) {
                return Err(state.out_of_range(&self.space, lsn.0));
            }
            let mut position = self.position_at(state, lsn.0);
            let cursor = &mut position.cursor;
            let header = cursor.header_at(cursor.lsn)?;
            if header.is_some() || cursor.is_at_limit() {
                return Ok((position, header));
            }
            let checked = self.check_boundary(cursor);
            // If a truncation got in the way, the answer may be different now.
            let state = self.queue.after_turn()?;
            if state.marker.first() == cursor.source.first && position.pending_cut().is_none() {
                return checked.map(|()| (position, None));
            }
        }
    }

    /// Fails unless a record ends at the cursor, and gives the cursor its link. A wrong LSN and a
    /// damaged header look alike, and only the record before can tell them apart.
    fn check_boundary(&self, cursor: &mut Cursor) -> Result<()> {
        let lsn = cursor.lsn;
        let before = cursor.header_before(lsn, u64::MAX)?;
        cursor.seek(before.map_or(cursor.source.first, Header::end), before.map(|it| it.check));
        cursor.forget();
        while cursor.lsn < lsn {
            cursor.expect()?;
        }
        if cursor.lsn == lsn { Ok(()) } else { Err(self.not_a_boundary(Lsn(lsn))) }
    }

    /// The lock, once every record is written, and so is any padding before `lsn`.
    fn written_up_to(&self, lsn: u64) -> Result<Guard<'_>> {
        let state = self.queue.enter()?;
        // Another thread's sync may have moved the end past a filler that it is still writing.
        let target = state.data_end.max(lsn.min(state.end));
        self.queue.settle(self.queue.reach_up_to(state, Goal::Written, target)?)
    }

    fn position_at(&self, mut state: Guard<'_>, lsn: u64) -> Position {
        let source = Source::new(&self.space, &state.marker);
        // Between the start and the first record there were only fillers.
        let (lsn, end) = (lsn.max(source.first), state.progress.written);
        let cursor = Cursor::new(source, lsn, end, &self.options).leading_to(&state.marker);
        Position::new(&self.queue, cursor, &mut state)
    }

    fn not_a_boundary(&self, lsn: Lsn) -> Error {
        Error::NotABoundary { path: self.space.path.clone(), lsn }
    }

    /// Where the record at `lsn` ends.
    pub(crate) fn end_of(&self, lsn: Lsn) -> Result<Lsn> {
        let (Position { cursor, .. }, header) = self.seek(lsn)?;
        match header {
            Some(header) if header.lsn == lsn.0 && !header.is_filler() => Ok(Lsn(header.end())),
            None if !cursor.is_at_limit() => {
                Err(cursor.source.corrupt(cursor.lsn, Damage::RecordHeader))
            }
            _ => Err(self.not_a_boundary(lsn)),
        }
    }

    /// What reads the record at `lsn`. If that has been written, this never waits for the writer.
    pub(crate) fn source_for(&self, lsn: Lsn) -> Result<Source> {
        let mut state = self.queue.enter()?;
        if lsn.0 >= state.progress.written {
            state = self.queue.reach(state, Goal::Written)?;
        }
        if lsn.0 < state.marker.first() {
            return Err(state.out_of_range(&self.space, lsn.0));
        }
        Ok(Source::new(&self.space, &state.marker))
    }
}

impl Source {
    /// Passes `parse` the record of at most `len` bytes that is known to be at `lsn`.
    pub(crate) fn read_record<T>(
        self,
        lsn: Lsn,
        len: usize,
        parse: impl FnOnce(&[u8]) -> Option<T>,
    ) -> Result<T> {
        let end = lsn.0 + HEADER_SPAN + len as u64;
        let mut cursor = Cursor::new(self, lsn.0, end, &LogOptions::EXAMINE).for_a_scan();
        let header = cursor.expect()?;
        parse(cursor.payload(header)).ok_or_else(|| cursor.source.malformed(lsn))
    }
}
