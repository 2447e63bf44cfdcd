//! A place in a log that other threads may truncate. Readers and followers both keep one.

use std::sync::Arc;

use super::cursor::Cursor;
use super::queue::Queue;
use super::record::Header;
use super::space::Source;
use super::state::State;
use crate::error::{Error, Result};
use crate::format::Lsn;
use crate::sync::{AtomicU64, Ordering};

const NO_CUT: u64 = u64::MAX;

#[derive(Debug)]
pub(crate) struct Position {
    pub(crate) queue: Arc<Queue>,
    pub(crate) cursor: Cursor,
    /// Where the last record that was given out ends, or else where reading began. Only fillers
    /// lie between this and the cursor.
    pub(crate) given_up_to: u64,
    /// The lowest cut of a suffix that this position has yet to take into account.
    cut: Arc<AtomicU64>,
}

impl Position {
    pub(crate) fn new(queue: &Arc<Queue>, cursor: Cursor, state: &mut State) -> Self {
        let cut = Arc::new(AtomicU64::new(NO_CUT));
        state.readers.retain(|reader| reader.strong_count() > 0);
        state.readers.push(Arc::downgrade(&cut));
        Self { queue: Arc::clone(queue), given_up_to: cursor.lsn, cursor, cut }
    }

    pub(crate) fn pending_cut(&self) -> Option<u64> {
        Some(self.cut.load(Ordering::SeqCst)).filter(|lsn| *lsn != NO_CUT)
    }

    /// Moves past the next record before the cursor's limit, and gives its header.
    pub(crate) fn next_record(&mut self) -> Result<Option<Header>> {
        while !self.cursor.is_at_limit() {
            if let Some(header) = self.step()?.filter(|header| !header.is_filler()) {
                self.given_up_to = header.end();
                return Ok(Some(header));
            }
        }
        Ok(None)
    }

    /// Moves past a record or a filler. It gives `None` if it had to catch up with a truncation
    /// instead, which may have moved the cursor and its limit.
    pub(crate) fn step(&mut self) -> Result<Option<Header>> {
        let before = (self.cursor.lsn, self.cursor.link);
        match self.cursor.expect() {
            Ok(header) if self.pending_cut().is_none() => Ok(Some(header)),
            result => {
                self.cursor.seek(before.0, before.1);
                self.explain(result.err()).map(|()| None)
            }
        }
    }

    /// Passes on `error`, unless a truncation in another thread is its cause.
    fn explain(&mut self, error: Option<Error>) -> Result<()> {
        // A truncation frees its space before it tells us that the log starts later.
        let queue = Arc::clone(&self.queue);
        let state = queue.after_turn()?;
        let truncated = self.catch_up(&state)?;
        self.reread(&state);
        error.filter(|_| !truncated).map_or(Ok(()), Err)
    }

    /// Takes in the truncations since the last call, and says whether any touched this position.
    /// It fails if one took records that were given out, or that were still to be given.
    pub(crate) fn catch_up(&mut self, state: &State) -> Result<bool> {
        let mut truncated = false;
        if let Some(cut) = self.pending_cut() {
            if cut < self.given_up_to {
                let path = self.cursor.source.space.path.clone();
                return Err(Error::SuffixCut { path, lsn: Lsn(cut) });
            }
            if cut < self.cursor.lsn {
                self.cursor.seek(cut, None);
            }
            self.cursor.limit = self.cursor.limit.min(cut);
            self.cursor.known_link = None;
            self.cut.store(NO_CUT, Ordering::SeqCst);
            truncated = true;
        }
        if self.cursor.lsn < state.marker.start.min(state.dropped_data_end) {
            return Err(state.out_of_range(&self.cursor.source.space, self.cursor.lsn));
        }
        if self.cursor.lsn < state.marker.first() {
            // Only fillers were dropped from under the cursor.
            self.cursor.seek(state.marker.first(), None);
            truncated = true;
        }
        if truncated || !self.cursor.source.is_laid_out_as(&state.marker) {
            self.reread(state);
        }
        Ok(truncated)
    }

    /// Lets go of the bytes and the file that were read so far.
    fn reread(&mut self, state: &State) {
        self.cursor.source = Source::new(&self.cursor.source.space, &state.marker);
        self.cursor.forget();
    }
}
