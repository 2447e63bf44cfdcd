//! Following a log as it grows.

use std::sync::Arc;
use std::time::Duration;

use super::Log;
use super::marker::{Marker, is_later_salt};
use super::position::Position;
use super::record::Record;
use super::state::State;
use super::writer::Goal;
use crate::error::{Error, Result};
use crate::format::Lsn;

/// Reads a log's records as they become durable, and waits for the next.
///
/// It never shows a record that a crash could take back. At [`SyncLevel::Normal`] it therefore
/// sees a commit only after the next [`sync`](Log::sync). At [`SyncLevel::Off`] nothing is ever
/// durable, and it shows what would survive the death of the process.
///
/// It does not borrow the log, so it can move to another thread, and it keeps no lock.
///
/// ```
/// use std::time::Duration;
/// use wreckon::{Error, Log, LogOptions, vfs::Fs};
///
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("events");
/// let log = Log::open(&Fs::os(), &path, LogOptions::new())?;
/// let mut follower = log.follow(log.end())?;
/// let consumer = std::thread::spawn(move || {
///     let record = follower.next_record(Duration::from_secs(60))?;
///     Ok::<_, Error>(record.map(|record| record.data.to_vec()))
/// });
/// log.append_and_commit(b"hello")?;
/// assert_eq!(consumer.join().unwrap()?.unwrap(), b"hello");
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// [`SyncLevel::Normal`]: super::SyncLevel::Normal
/// [`SyncLevel::Off`]: super::SyncLevel::Off
#[derive(Debug)]
pub struct Follower {
    position: Position,
    /// What a record must have reached before it is shown.
    goal: Goal,
}

impl Log {
    /// A follower that starts at `lsn`, which is a record or the [`end`](Self::end).
    ///
    /// # Errors
    ///
    /// As [`read_from`](Self::read_from).
    pub fn follow(&self, lsn: Lsn) -> Result<Follower> {
        let (mut position, _) = self.seek(lsn)?;
        position.given_up_to = position.cursor.before_fillers()?;
        // What is not durable yet must be read again once it is.
        position.cursor.forget();
        let goal = if self.options.syncs() { Goal::Durable } else { Goal::Written };
        Ok(Follower { position, goal })
    }
}

impl Follower {
    /// The next record, verified, or `None` if none has become durable within `timeout`.
    ///
    /// # Errors
    ///
    /// - [`Error::OutOfRange`] if a truncation has dropped the next record.
    /// - [`Error::SuffixCut`] if one has cut off a record that was already given out.
    /// - [`Error::Closed`] if the log is closed or dropped, once its last record has been given out
    ///   or a later opener has cut the rest.
    /// - [`Error::Poisoned`] if the log has stopped.
    /// - [`Error::Corrupt`] or [`Error::Io`] if the record cannot be read.
    ///
    /// The follower stays where it was.
    pub fn next_record(&mut self, timeout: Duration) -> Result<Option<Record<'_>>> {
        let header = loop {
            let Some(salt) = self.wait_for_more(timeout)? else { return Ok(None) };
            let next = self.position.next_record();
            // Once the log is closed, another opener may have changed its files.
            let is_closed = || self.position.queue.lock().closed;
            match next {
                Ok(Some(header)) if is_later_salt(header.salt, salt) && is_closed() => {
                    self.position.cursor.seek(self.position.cursor.limit, None);
                }
                Ok(Some(header)) => break header,
                Ok(None) => {}
                Err(error) if error.is_corruption() && is_closed() => {
                    return self.check_later_openers(salt).and(Err(error));
                }
                Err(error) => return Err(error),
            }
        };
        Ok(Some(self.position.cursor.record(header)))
    }

    /// Waits until there are bytes to read, and gives the log's salt at that moment.
    fn wait_for_more(&mut self, timeout: Duration) -> Result<Option<u32>> {
        let (goal, position) = (self.goal, &self.position);
        let has_news = |state: &State| {
            let changed =
                state.reached(goal) > position.cursor.lsn || position.pending_cut().is_some();
            state.failure.is_some() || state.closed || (changed && !state.end_is_moving)
        };
        let queue = Arc::clone(&self.position.queue);
        let mut state = queue.lock();
        if !timeout.is_zero() && !has_news(&state) {
            state = queue.wait_until(state, timeout, has_news);
        }
        state.check()?;
        if !has_news(&state) {
            return Ok(None);
        }
        self.position.catch_up(&state)?;
        self.position.cursor.limit = state.reached(goal);
        if state.closed && self.position.cursor.lsn >= state.reached(goal).min(state.data_end) {
            return Err(self.closed());
        }
        Ok(Some(state.marker.salt))
    }

    /// Fails if the next record is gone because the log, which had this `salt` when it was closed,
    /// has been opened again and truncated.
    fn check_later_openers(&mut self, salt: u32) -> Result<()> {
        let cursor = &mut self.position.cursor;
        let (space, lsn) = (&cursor.source.space, cursor.lsn);
        let marker = Marker::read(&space.head, space.seed)?.marker;
        if lsn < marker.first() {
            let (start, end) = (Lsn(marker.start), Lsn(marker.vouched));
            return Err(Error::OutOfRange { path: space.path.clone(), lsn: Lsn(lsn), start, end });
        }
        cursor.forget();
        let is_cut = marker.salt != salt
            && (lsn >= marker.vouched
                || cursor
                    .header_before(lsn + 1, u64::MAX)?
                    .is_some_and(|it| is_later_salt(it.salt, salt)));
        if is_cut { Err(self.closed()) } else { Ok(()) }
    }

    fn closed(&self) -> Error {
        Error::Closed { path: self.position.cursor.source.space.path.clone() }
    }
}
