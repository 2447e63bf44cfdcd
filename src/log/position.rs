//! A place in a log that other threads may truncate. Readers and followers both keep one.

use std::sync::Arc;

use super::cursor::Cursor;
use super::queue::Queue;
use super::record::Header;
use super::space::Source;
use super::state::State;
use crate::error::{Error, Result};
use crate::format::Lsn;

#[derive(Debug)]
pub(crate) struct Position {
    pub(crate) queue: Arc<Queue>,
    pub(crate) cursor: Cursor,
    /// Where the last record that was given out ends, or else where reading began. Only fillers
    /// lie between this and the cursor.
    pub(crate) given_up_to: u64,
    /// How many cuts of a suffix this position has taken into account.
    pub(crate) cuts_seen: u64,
}

impl Position {
    pub(crate) fn new(queue: &Arc<Queue>, cursor: Cursor, state: &State) -> Self {
        let (queue, cuts_seen) = (Arc::clone(queue), state.cuts.count());
        Self { queue, given_up_to: cursor.lsn, cursor, cuts_seen }
    }

    /// Moves past the next record before the cursor's limit, and gives its header.
    #[inline]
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
    #[inline]
    pub(crate) fn step(&mut self) -> Result<Option<Header>> {
        let before = (self.cursor.lsn, self.cursor.link);
        match self.cursor.expect() {
            Ok(header) if self.queue.cut_count() == self.cuts_seen => Ok(Some(header)),
            result => {
                self.cursor.seek(before.0, before.1);
                self.explain(result.err()).map(|()| None)
            }
        }
    }

    /// Passes on `error`, unless a truncation in another thread is its cause.
    #[cold]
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
        if let Some(cut) = state.cuts.lowest_since(self.cuts_seen) {
            if cut < self.given_up_to {
                let path = self.cursor.source.space.path.clone();
                return Err(Error::SuffixCut { path, lsn: Lsn(cut) });
            }
            if cut < self.cursor.lsn {
                self.cursor.seek(cut, None);
            }
            self.cursor.limit = self.cursor.limit.min(cut);
            self.cursor.known_link = None;
            self.cuts_seen = state.cuts.count();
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
