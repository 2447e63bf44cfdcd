//! Reading a log: in order, or one record at a time.

use super::Log;
use super::cursor::Cursor;
use super::options::LogOptions;
use super::position::Position;
use super::queue::{Guard, Queue};
use super::record::{HEADER_SPAN, Header, Record};
use super::space::Source;
use super::writer::Goal;
use crate::error::{Error, Result};
use crate::format::Lsn;

/// Reads, in order, the records that a log held when the reader was made. If another thread cuts
/// off some that it has not come to yet, it ends before them.
///
/// It is not an [`Iterator`], because each record borrows the one buffer that all are read into.
#[derive(Debug)]
pub struct Reader<'a> {
    queue: &'a Queue,
    position: Position,
}

impl Reader<'_> {
    /// The next record, verified.
    ///
    /// # Errors
    ///
    /// [`Error::Corrupt`] if it is damaged, [`Error::OutOfRange`] if another thread has dropped it,
    /// [`Error::SuffixCut`] if one has cut off records that were already read, or [`Error::Io`].
    /// The reader stays where it was.
    #[inline]
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>> {
        let header = self.position.next_record(self.queue)?;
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
        let state = self.written_up_to(0)?;
        Ok(Reader { queue: &self.queue, position: self.first_position(&state) })
    }

    /// Reads from the record at `lsn`. From the [`end`](Self::end), there is nothing to read.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfRange`] or [`Error::NotABoundary`] for a wrong `lsn`; otherwise as
    /// [`read`](Self::read) and [`Reader::next_record`].
    pub fn read_from(&self, lsn: Lsn) -> Result<Reader<'_>> {
        Ok(Reader { queue: &self.queue, position: self.seek(lsn)?.0 })
    }

    /// The record at `lsn`, verified. A small one takes a single small read.
    ///
    /// # Errors
    ///
    /// As [`read_from`](Self::read_from), and [`Error::OutOfRange`] at the end of the log.
    pub fn get(&self, lsn: Lsn) -> Result<Vec<u8>> {
        let state = self.queue.enter()?;
        let (written, cuts) = (state.progress.written, state.cuts.count());
        if (state.marker.first()..written).contains(&lsn.0) && !state.end_is_moving {
            let source = Source::for_one_record(&self.space, &state.marker);
            drop(state);
            let mut cursor = Cursor::new(source, lsn.0, written, &self.options);
            if let Ok(header) = cursor.step(None)?
                && !header.is_filler()
                && self.queue.cut_count() == cuts
            {
                return Ok(cursor.into_payload(header));
            }
        } else {
            drop(state);
        }
        // The record is still in the buffer, or something is wrong, and this finds out what.
        loop {
            let (mut position, header) = self.seek(lsn)?;
            if header.is_none() {
                return Err(self.queue.lock().out_of_range(&self.space, lsn.0));
            }
            match position.step(&self.queue)? {
                Some(header) if header.lsn == lsn.0 && !header.is_filler() => {
                    return Ok(position.cursor.into_payload(header));
                }
                Some(_) => return Err(self.not_a_boundary(lsn)),
                None => {}
            }
        }
    }

    /// A position at `lsn`, and the header there, unless that is the end.
    pub(super) fn seek(&self, lsn: Lsn) -> Result<(Position, Option<Header>)> {
        loop {
            let state = self.written_up_to(lsn.0)?;
            if !(state.marker.start..=state.progress.written).contains(&lsn.0) {
                return Err(state.out_of_range(&self.space, lsn.0));
            }
            let mut position = self.first_position(&state);
            // Between the start and the first record there were only fillers.
            let (at, first) = (lsn.0.max(state.marker.first()), state.marker.first());
            drop(state);
            let mut found = None;
            if at < position.cursor.limit {
                found = position.cursor.header_at(at)?;
                if found.is_none() {
                    found = match self.walk_to(&mut position, at) {
                        Ok(Some(header)) => Some(header),
                        // A truncation got in the way, so the answer may be different now.
                        _ if self.was_truncated(&position, first)? => continue,
                        Ok(None) => return Err(self.not_a_boundary(lsn)),
                        Err(error) => return Err(error),
                    };
                }
            }
            position.seek(at);
            return Ok((position, found));
        }
    }

    /// The header at `lsn`, if a walk from `position` meets one. A wrong LSN and a damaged header
    /// look alike, and only such a walk can tell them apart.
    fn walk_to(&self, position: &mut Position, lsn: u64) -> Result<Option<Header>> {
        position.cursor.forget();
        let mut last = None;
        while position.cursor.lsn <= lsn {
            self.queue.check()?;
            last = Some(position.cursor.expect()?);
        }
        Ok(last.filter(|header| header.lsn == lsn))
    }

    /// Whether the log was truncated after `position` was made, when its first record was at `first`.
    fn was_truncated(&self, position: &Position, first: u64) -> Result<bool> {
        let state = self.queue.after_turn()?;
        Ok(state.marker.first() != first || state.cuts.count() != position.cuts_seen)
    }

    /// The lock, once every record is written, and so is any padding before `lsn`.
    fn written_up_to(&self, lsn: u64) -> Result<Guard<'_>> {
        let state = self.queue.enter()?;
        // Another thread's sync may have moved the end past a filler that it is still writing.
        let target = state.data_end.max(lsn.min(state.end));
        self.queue.settle(self.queue.reach_up_to(state, Goal::Written, target)?)
    }

    fn first_position(&self, state: &Guard<'_>) -> Position {
        let source = Source::new(&self.space, &state.marker);
        let (first, end) = (state.marker.first(), state.progress.written);
        Position::new(
            Cursor::new(source, first, end, &self.options).leading_to(&state.marker),
            state,
        )
    }

    fn not_a_boundary(&self, lsn: Lsn) -> Error {
        Error::NotABoundary { path: self.space.path.clone(), lsn }
    }

    /// Where the fillers from `lsn` on end. With none there, that is `lsn`.
    pub(super) fn past_fillers(&self, lsn: Lsn) -> Result<u64> {
        let (Position { mut cursor, .. }, mut header) = self.seek(lsn)?;
        let mut end = cursor.lsn;
        while let Some(filler) = header.filter(|header| header.is_filler()) {
            end = filler.end();
            header = cursor.header_at(end)?;
        }
        Ok(end)
    }

    /// Where the record at `lsn` ends.
    pub(crate) fn end_of(&self, lsn: Lsn) -> Result<Lsn> {
        match self.seek(lsn)?.1 {
            Some(header) if header.lsn == lsn.0 && !header.is_filler() => Ok(Lsn(header.end())),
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
