//! An open log beside a list of what it should hold, and the checks of its answers.

use std::time::Duration;

use wreckon::log::{Follower, Record};
use wreckon::{Log, LogOptions, Lsn, SyncLevel};

use super::checks::{expect_eq, expect_refusal, read_backup};
use super::payload::{Payloads, tag_of};
use super::settings::Options;
use crate::oracle::reached::reached;
use crate::oracle::subject::{Ack, Result, WrongData};

/// The bytes of a record before its payload.
const RECORD_HEADER: u64 = 24;

/// A record: the tag that its bytes follow from, and how many there are.
pub(super) type Entry = (u8, usize);

pub(super) fn entry_of(record: Record<'_>) -> Result<(Lsn, Entry)> {
    Ok((record.lsn, (tag_of(record.data)?, record.data.len())))
}

pub(super) fn read_from(log: &Log, lsn: Lsn) -> Result<Vec<(Lsn, Entry)>> {
    let mut reader = if lsn == log.start() { log.read()? } else { log.read_from(lsn)? };
    let mut entries = Vec::new();
    while let Some(record) = reader.next_record()? {
        entries.push(entry_of(record)?);
    }
    Ok(entries)
}

#[derive(Debug)]
pub(super) struct Store {
    pub(super) log: Log,
    pub(super) options: Options,
    pub(super) payloads: Payloads,
    /// What the log should hold.
    pub(super) entries: Vec<(Lsn, Entry)>,
    /// Until the first read, `entries` is what was read on opening.
    pub(super) fresh: bool,
    pub(super) following: Option<Following>,
}

/// A follower, and what it should do next.
#[derive(Debug)]
pub(super) struct Following {
    follower: Follower,
    /// The index in `entries` of its next record.
    next: usize,
    /// Whether a truncation has passed it.
    overtaken: bool,
}

impl Store {
    /// Where record number `index` starts, or else the end.
    pub(super) fn lsn(&self, index: usize) -> Lsn {
        self.entries.get(index).map_or_else(|| self.log.end(), |(lsn, _)| *lsn)
    }

    /// Where the last record ends.
    fn data_end(&self) -> Lsn {
        let last = self.entries.last();
        last.map_or(Lsn(0), |(lsn, (_, len))| Lsn(lsn.0 + RECORD_HEADER + *len as u64))
    }

    pub(super) fn cut_to(&mut self, count: usize) -> Result {
        match count.checked_sub(1).and_then(|last| self.entries.get(last)) {
            Some((last, _)) if count.is_multiple_of(2) => self.log.truncate_after(*last)?,
            _ => self.log.truncate_from(self.lsn(count))?,
        }
        self.entries.truncate(count);
        // A follower that had only come as far as the cut may have begun past padding before it.
        if self.following.as_ref().is_some_and(|it| it.next == count && !it.overtaken) {
            self.following = self.following.take().filter(|_| !count.is_multiple_of(2));
        }
        if let Some(following) = &mut self.following {
            following.overtaken |= following.next > count;
        }
        Ok(())
    }

    pub(super) fn drop_first(&mut self, count: usize) -> Result {
        let (lsn, count) = (self.lsn(count), count.min(self.entries.len()));
        self.log.truncate_before(lsn)?;
        expect_eq("the start", &self.log.start(), &lsn)?;
        self.entries.drain(..count);
        if let Some(following) = &mut self.following {
            following.overtaken |= following.next < count;
            following.next = following.next.saturating_sub(count);
        }
        Ok(())
    }

    pub(super) fn get(&self, index: usize) -> Result {
        let Some(&(lsn, entry)) = self.entries.get(index) else { return self.misuse() };
        let data = self.log.get(lsn)?;
        expect_eq("a record that was fetched", &(tag_of(&data)?, data.len()), &entry)
    }

    /// Asks for LSNs that are not records, and checks that each is refused.
    fn misuse(&self) -> Result {
        use wreckon::Error::{NotABoundary, OutOfRange};
        let (log, outside) = (&self.log, |error: &_| matches!(error, OutOfRange { .. }));
        expect_refusal(
            "reading past the end",
            log.read_from(Lsn(log.end().0 + (1 << 20))),
            outside,
        )?;
        if let Some(before) = log.start().0.checked_sub(1) {
            expect_refusal("fetching before the start", log.get(Lsn(before)), outside)?;
        }
        let Some((last, _)) = self.entries.last() else { return Ok(()) };
        let inside = log.truncate_from(Lsn(last.0 + 1));
        expect_refusal("cutting inside a record", inside, |error| {
            matches!(error, NotABoundary { .. })
        })
    }

    /// Takes all that the follower has to give. If there is no follower, starts one at `index`.
    pub(super) fn follow(&mut self, index: usize) -> Result {
        use wreckon::Error::{OutOfRange, SuffixCut};
        let following = match self.following.take() {
            Some(following) => following,
            None => Following {
                follower: self.log.follow(self.lsn(index))?,
                next: index.min(self.entries.len()),
                overtaken: false,
            },
        };
        let Following { follower, next, overtaken } = self.following.insert(following);
        if *overtaken {
            let result = follower.next_record(Duration::ZERO).map(drop);
            self.following = None;
            reached("overtaken follower");
            let is_overtaken = |error: &_| matches!(error, OutOfRange { .. } | SuffixCut { .. });
            return expect_refusal("following past a truncation", result, is_overtaken);
        }
        while let Some(record) = follower.next_record(Duration::ZERO)? {
            expect_eq("what was followed", &Some(&entry_of(record)?), &self.entries.get(*next))?;
            *next += 1;
            reached("followed record");
            if self.options.level != SyncLevel::Off && record.end() > self.log.durable_end() {
                return Err(WrongData::new("a follower showed a record that is not durable").into());
            }
        }
        if self.entries.get(*next).is_some_and(|(lsn, _)| *lsn < self.log.durable_end()) {
            return Err(WrongData::new("a follower held back a durable record").into());
        }
        Ok(())
    }

    pub(super) fn back_up(&self) -> Result {
        let copy = read_backup(
            |fs| self.log.backup(fs, "copy").map(drop),
            |fs| {
                let copy = Log::open(fs, "copy", LogOptions::new().read_only(true))?;
                Ok((copy.start(), copy.segment_size(), read_from(&copy, copy.start())?))
            },
        )?;
        expect_eq(
            "a backup",
            &copy,
            &(self.log.start(), self.log.segment_size(), self.entries.clone()),
        )
    }

    /// Checks `durable_end` against the promise `ack`, and adds what `durable_end` itself promises.
    /// The oracle then holds the log to both.
    pub(super) fn with_durable_end(&self, ack: Ack) -> Result<Ack> {
        let (durable_end, data_end) = (self.log.durable_end(), self.data_end());
        if durable_end > self.log.end() || (ack >= Ack::Durable && durable_end < data_end) {
            let message = format!("after {ack:?} up to {data_end}, durable_end is {durable_end}");
            return Err(WrongData::new(message).into());
        }
        let is_durable = self.options.level != SyncLevel::Off && durable_end >= data_end;
        // An operation that promises nothing may have succeeded on a log that has stopped.
        Ok(if is_durable && ack > Ack::Buffered { ack.max(Ack::Durable) } else { ack })
    }
}
