//! An open log beside a list of what it should hold, and the checks of its answers.

use std::time::Duration;

use wreckon::Error::{NotABoundary, OutOfRange};
use wreckon::log::Record;
use wreckon::{Log, LogOptions, Lsn, SyncLevel};

use super::Entry;
use super::following::Following;
use crate::disk::control::disk::Disk;
use crate::oracle::reached::reached;
use crate::oracle::subject::{Ack, Result, WrongData};
use crate::subjects::checks::{expect_eq, expect_refusal, expect_stopped};
use crate::subjects::copies::{COPY, with_backup};
use crate::subjects::payload::{MEGABYTES, Payloads, RECORD_HEADER, tag_of};
use crate::subjects::place::Place;
use crate::subjects::settings::Options;

pub(super) type Entries = [(Lsn, Entry)];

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
pub(in crate::subjects) struct Store {
    pub(super) log: Log,
    pub(super) options: Options,
    pub(super) place: Place,
    pub(super) payloads: Payloads,
    /// What the log should hold.
    pub(super) entries: Vec<(Lsn, Entry)>,
    /// Until the first read, `entries` is what was read on opening.
    pub(super) fresh: bool,
    pub(super) following: Option<Following>,
    /// The LSNs of the records that this opening has cut.
    pub(super) cut: Vec<Lsn>,
    /// Whether a write or a sync has failed.
    pub(super) has_stopped: bool,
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

    pub(super) fn append(&mut self, (tag, len): Entry) -> Result {
        let lsn = self.log.append(&self.payloads.make(tag, len)?)?;
        self.entries.push((lsn, (tag, len)));
        self.mark_unsynced();
        Ok(())
    }

    pub(super) fn append_all(&mut self, entries: &[Entry]) -> Result {
        let records = entries.iter().map(|(tag, len)| self.payloads.make(*tag, *len));
        let lsns = self.log.append_all(&records.collect::<Result<Vec<_>>>()?)?;
        self.entries.extend(lsns.into_iter().zip(entries.iter().copied()));
        self.mark_unsynced();
        Ok(())
    }

    fn mark_unsynced(&self) {
        if self.log.end().0.saturating_sub(self.log.durable_end().0) >= MEGABYTES as u64 {
            reached("megabytes unsynced");
        }
    }

    pub(super) fn append_and_commit(&mut self, (tag, len): Entry) -> Result<Ack> {
        let lsn = self.log.append_and_commit(&self.payloads.make(tag, len)?)?;
        self.entries.push((lsn, (tag, len)));
        self.place.mark_commit();
        Ok(self.options.committed_record(self.log.segment_size(), lsn, len))
    }

    pub(super) fn cut_to(&mut self, count: usize) -> Result {
        match count.checked_sub(1).and_then(|last| self.entries.get(last)) {
            Some((last, _)) if count.is_multiple_of(2) => self.log.truncate_after(*last)?,
            _ => self.log.truncate_from(self.lsn(count))?,
        }
        self.cut.extend(self.entries.drain(count.min(self.entries.len())..).map(|(lsn, _)| lsn));
        if let Some(following) = &mut self.following {
            following.overtaken |= following.next > count;
        }
        Ok(())
    }

    pub(super) fn cut_nothing(&mut self) -> Result {
        let count = self.entries.len();
        self.follow(count, usize::MAX)?;
        if count > 0 && self.log.end() > self.data_end() {
            reached("padding cut under a follower");
        }
        match self.entries.last() {
            Some((last, _)) => self.log.truncate_after(*last)?,
            None => self.log.sync()?,
        }
        self.follow(count, usize::MAX)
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

    pub(super) fn check_read_from(&self, index: usize) -> Result {
        let expected = self.entries.get(index..).unwrap_or_default();
        expect_eq("a read from an LSN", &read_from(&self.log, self.lsn(index))?[..], expected)
    }

    pub(super) fn get(&self, index: usize) -> Result {
        let Some(&(lsn, entry)) = self.entries.get(index) else { return self.misuse() };
        let data = self.log.get(lsn)?;
        if self.cut.contains(&lsn) {
            reached("fetch where a record was cut");
        }
        expect_eq("a record that was fetched", &(tag_of(&data)?, data.len()), &entry)
    }

    /// Asks for each record that was cut, unless a new one has its LSN, and checks that it is refused.
    pub(super) fn get_cut(&self) -> Result {
        let is_stale = |lsn: &&Lsn| self.entries.iter().all(|(live, _)| live != *lsn);
        self.cut.iter().filter(is_stale).try_for_each(|&lsn| {
            if (self.log.start()..self.data_end()).contains(&lsn) {
                reached("stale LSN");
            }
            expect_refusal("fetching a record that was cut", self.log.get(lsn), |error| {
                matches!(error, NotABoundary { .. } | OutOfRange { .. })
            })
        })
    }

    /// Asks for LSNs that are not records, and checks that each is refused.
    fn misuse(&self) -> Result {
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

    /// Takes at most `most` records from the follower. If there is none, starts one at `index`.
    pub(super) fn follow(&mut self, index: usize, most: usize) -> Result {
        let following = match self.following.take() {
            Some(following) => following,
            None => Following::start(&self.log, &self.entries, index)?,
        };
        let following = self.following.insert(following);
        let result =
            following.take(&self.entries, most, self.log.durable_end(), self.options.level);
        self.following.take_if(|following| following.overtaken);
        result
    }

    pub(super) fn back_up(&self) -> Result {
        let read = |disk: &Disk| {
            let copy = Log::open(&disk.fs(), COPY, LogOptions::new().read_only(true))?;
            Ok((copy.start(), copy.segment_size(), read_from(&copy, copy.start())?))
        };
        let copy = with_backup(|fs| self.log.backup(fs, COPY).map(drop), read)?;
        if self.entries.is_empty() && self.log.start() > Lsn(0) {
            reached("backup of an emptied log");
        }
        let original = (self.log.start(), self.log.segment_size(), self.entries.clone());
        expect_eq("a backup", &copy, &original)
    }

    /// Checks that the log refuses every call.
    pub(super) fn check_stopped(&mut self) -> Result {
        let (log, start) = (&self.log, self.log.start());
        let followed = self.following.as_mut().map(|it| it.follower.next_record(Duration::ZERO));
        let calls = [
            ("append", log.append(&[]).map(drop)),
            ("append_all", log.append_all(&[[0; 0]; 2]).map(drop)),
            ("commit", log.commit()),
            ("flush", log.flush()),
            ("sync", log.sync()),
            ("read", log.read().map(drop)),
            ("get", log.get(start).map(drop)),
            ("follow", log.follow(start).map(drop)),
            ("truncate_before", log.truncate_before(start)),
            ("truncate_from", log.truncate_from(start)),
        ];
        expect_stopped(calls.into_iter().chain(followed.map(|it| ("a follower", it.map(drop)))))
    }

    /// Closes the log, and lets its follower catch up.
    pub(super) fn close(self) -> Result<Ack> {
        let (end, closed) = (self.data_end(), self.log.close());
        if self.has_stopped {
            return expect_stopped([("close", closed)]).map(|()| Ack::Buffered);
        }
        closed?;
        if let Some(mut following) = self.following {
            reached("follower of a closed log");
            following.finish(&self.entries, end, self.options.level)?;
        }
        Ok(self.options.synced())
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
