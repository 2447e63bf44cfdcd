//! The log under test.

use wreckon::vfs::Fs;
use wreckon::{Log, Lsn, SyncLevel};

use super::settings;
use super::settings::{Settings, draw_len, draw_tag, payload, tag_of};
use crate::choice::dice::Dice;
use crate::disk::faults::kinds::Faults;
use crate::oracle::subject::{Ack, Error, Result, Subject, WrongData};

const PATH: &str = "log";

/// [`wreckon::Log`]. Each seed draws its layout, sizes, padding and sync level.
#[derive(Clone, Debug, Default)]
pub(super) struct LogSubject {
    settings: Settings,
    segment_size: Option<u64>,
}

impl LogSubject {
    pub(super) fn at(level: Option<SyncLevel>) -> Self {
        Self { settings: Settings::at(level), segment_size: None }
    }
}

/// A record: the tag that its bytes follow from, and how many there are.
type Entry = (u8, usize);

#[derive(Debug)]
pub(super) enum Op {
    Commit(Entry),
    Append(Entry),
    Flush,
    Sync,
    /// Cuts the suffix, leaving this many records.
    KeepFirst(usize),
    DropFirst(usize),
    /// Reads from this record on.
    ReadFrom(usize),
}

#[derive(Debug)]
pub(super) struct Store {
    log: Log,
    /// What the log should hold.
    entries: Vec<(Lsn, Entry)>,
    /// Until the first read, `entries` is what recovery replayed.
    fresh: bool,
}

impl Store {
    /// Where record number `index` starts, or else the end.
    fn lsn(&self, index: usize) -> Lsn {
        self.entries.get(index).map_or_else(|| self.log.end(), |(lsn, _)| *lsn)
    }

    fn read_from(&self, lsn: Lsn) -> Result<Vec<(Lsn, Entry)>> {
        let (mut reader, mut entries) = (self.log.read_from(lsn)?, Vec::new());
        while let Some(record) = reader.next_record()? {
            entries.push((record.lsn, (tag_of(record.data)?, record.data.len())));
        }
        Ok(entries)
    }
}

impl Subject for LogSubject {
    type Store = Store;
    type Op = Op;
    type Model = Vec<Entry>;

    fn generate(&self, dice: &mut Dice<'_>, model: &Vec<Entry>) -> Op {
        let entry = |dice: &mut Dice<'_>| match draw_len(dice) {
            0 => (0, 0),
            len => (draw_tag(dice), len),
        };
        let index = |dice: &mut Dice<'_>| dice.size(0..model.len() + 1);
        match dice.weighted(&[12, 6, 1, 2, 2, 2, 1, 1]) {
            0 => Op::Commit(entry(dice)),
            1 => Op::Append(entry(dice)),
            2 => Op::Flush,
            3 => Op::Sync,
            4 => Op::KeepFirst(index(dice)),
            5 => Op::DropFirst(index(dice)),
            6 => Op::DropFirst(model.len()),
            _ => Op::ReadFrom(index(dice)),
        }
    }

    fn predict(&self, model: &mut Vec<Entry>, op: &Op) {
        match *op {
            Op::Commit(entry) | Op::Append(entry) => model.push(entry),
            Op::KeepFirst(count) => model.truncate(count),
            Op::DropFirst(count) => drop(model.drain(..count.min(model.len()))),
            Op::Flush | Op::Sync | Op::ReadFrom(_) => {}
        }
    }

    fn open(&self, fs: &Fs) -> Result<Store> {
        let (log, entries) = self.settings.open(fs, PATH, |read_only| {
            let options = self.settings.log(self.segment_size).read_only(read_only);
            let mut entries = Vec::new();
            let log = Log::open_and_replay(fs, PATH, options, |record| {
                entries.push((record.lsn, (tag_of(record.data)?, record.data.len())));
                Ok::<_, Error>(())
            })?;
            Ok((log, entries))
        })?;
        settings::mark_recovery(log.recovery(), &log.stats());
        Ok(Store { log, entries, fresh: true })
    }

    fn apply(&self, store: &mut Store, op: &Op) -> Result<Ack> {
        let before = store.log.stats();
        let ack = match *op {
            Op::Commit((tag, len)) => {
                store.entries.push((store.log.append_and_commit(&payload(tag, len))?, (tag, len)));
                self.settings.committed()
            }
            Op::Append((tag, len)) => {
                store.entries.push((store.log.append(&payload(tag, len))?, (tag, len)));
                Ack::Buffered
            }
            Op::Flush => store.log.flush().map(|()| Ack::Written)?,
            Op::Sync => store.log.sync().map(|()| self.settings.synced())?,
            Op::KeepFirst(count) => {
                match count.checked_sub(1).and_then(|last| store.entries.get(last)) {
                    Some((last, _)) => store.log.truncate_after(*last)?,
                    None => store.log.truncate_from(store.lsn(count))?,
                }
                store.entries.truncate(count);
                self.settings.synced()
            }
            Op::DropFirst(count) => {
                store.log.truncate_before(store.lsn(count))?;
                store.entries.drain(..count.min(store.entries.len()));
                self.settings.synced()
            }
            Op::ReadFrom(index) => {
                let expected = store.entries.get(index..).unwrap_or_default();
                if store.read_from(store.lsn(index))? != expected {
                    return Err(WrongData::new("reading from an LSN gave other records").into());
                }
                Ack::Buffered
            }
        };
        settings::mark_log(&before, &store.log.stats());
        Ok(ack)
    }

    fn read(&self, store: &mut Store) -> Result<Vec<Entry>> {
        if std::mem::take(&mut store.fresh) {
            return Ok(store.entries.iter().map(|(_, entry)| *entry).collect());
        }
        Ok(store.read_from(store.log.start())?.into_iter().map(|(_, entry)| entry).collect())
    }

    fn close(&self, store: Store) -> Result<Ack> {
        Ok(store.log.close().map(|()| self.settings.closed())?)
    }

    fn faults(&self) -> Faults {
        Faults::STANDARD
    }

    fn vary(&mut self, dice: &mut Dice<'_>, faults: Faults) {
        self.settings.vary(dice, faults);
        self.segment_size = self.settings.draw_segment_size(dice);
    }

    fn cut_unvouched_tail(&self, store: &Store) -> bool {
        self.settings.excuses(store.log.recovery())
    }
}
