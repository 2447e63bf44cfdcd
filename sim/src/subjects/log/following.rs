//! A follower beside what it should give.

use std::time::Duration;

use wreckon::log::Follower;
use wreckon::{Log, Lsn, SyncLevel};

use super::store::{Entries, entry_of};
use crate::oracle::reached::reached;
use crate::oracle::subject::{Error, Result, WrongData};
use crate::subjects::checks::{expect_eq, expect_refusal};

#[derive(Debug)]
pub(super) struct Following {
    pub(super) follower: Follower,
    /// The index in the log's entries of its next record.
    pub(super) next: usize,
    /// Whether a truncation has passed it.
    pub(super) overtaken: bool,
}

impl Following {
    /// A follower that starts at the entry with this `index`, or else at the end.
    pub(super) fn start(log: &Log, entries: &Entries, index: usize) -> Result<Self> {
        let lsn = entries.get(index).map_or_else(|| log.end(), |(lsn, _)| *lsn);
        Ok(Self { follower: log.follow(lsn)?, next: index.min(entries.len()), overtaken: false })
    }

    /// Takes at most `most` records. It must be offered exactly those before `durable_end`, except
    /// that at `Off` it may be offered more.
    pub(super) fn take(
        &mut self,
        entries: &Entries,
        most: usize,
        durable_end: Lsn,
        level: SyncLevel,
    ) -> Result {
        if self.overtaken {
            return self.expect_overtaken();
        }
        let has_more = |next: usize| entries.get(next).is_some_and(|(lsn, _)| *lsn < durable_end);
        for _ in 0..most {
            let Some(record) = self.follower.next_record(Duration::ZERO)? else {
                return expect_eq("a follower's lack of news", &!has_more(self.next), &true);
            };
            expect_eq("what was followed", &Some(&entry_of(record)?), &entries.get(self.next))?;
            self.next += 1;
            reached("followed record");
            if level != SyncLevel::Off && record.end() > durable_end {
                return Err(WrongData::new("a follower showed a record that is not durable").into());
            }
        }
        if has_more(self.next) {
            reached("lagging follower");
        }
        Ok(())
    }

    /// Takes all that is left of a log that is no longer open, as [`take`](Self::take) does. The
    /// follower may say that the log is closed only when it has given all that is durable.
    pub(super) fn finish(
        &mut self,
        entries: &Entries,
        durable_end: Lsn,
        level: SyncLevel,
    ) -> Result {
        let is_closed =
            |error: &Error| matches!(error.downcast_ref(), Some(wreckon::Error::Closed { .. }));
        match self.take(entries, usize::MAX, durable_end, level) {
            Err(error) if is_closed(&error) => {
                let missed = entries.get(self.next).filter(|(lsn, _)| *lsn < durable_end);
                expect_eq("the record that a follower missed when it ended", &missed, &None)
            }
            Ok(()) if !self.overtaken => {
                Err(WrongData::new("a follower waits for a log that is closed").into())
            }
            result => result,
        }
    }

    fn expect_overtaken(&mut self) -> Result {
        use wreckon::Error::{OutOfRange, SuffixCut};
        reached("overtaken follower");
        let is_overtaken = |error: &_| matches!(error, OutOfRange { .. } | SuffixCut { .. });
        let result = self.follower.next_record(Duration::ZERO);
        expect_refusal("following past a truncation", result, is_overtaken)
    }
}

/// Closes a read-only `log`, and checks that a follower gives all that is known to be durable.
pub(super) fn follow_read_only(log: Log, entries: &Entries, level: SyncLevel) -> Result {
    let mut following = Following::start(&log, entries, 0)?;
    let durable_end = Lsn(log.recovery().end.0 - log.recovery().bytes_unvouched);
    drop(log);
    reached("follower of a read-only log");
    following.finish(entries, durable_end, level)
}
