//! The log under test.

use wreckon::vfs::Fs;
use wreckon::{Log, Lsn, SyncLevel};

use super::checks::{self, expect_eq, open_and_compare};
use super::log_store::{Entry, Store, entry_of, read_from};
use super::payload::{Payloads, draw_len, draw_tag, pattern};
use super::prelude;
use super::settings::{Settings, claimed_faults, longest_record};
use crate::choice::dice::Dice;
use crate::disk::faults::kinds::Faults;
use crate::oracle::reached::reached;
use crate::oracle::subject::{Ack, Error, Result, Subject};

const PATH: &str = "log";

/// [`wreckon::Log`]. Each seed draws its layout, sizes, padding and sync levels.
#[derive(Clone, Debug, Default)]
pub(super) struct LogSubject {
    settings: Settings,
    segment_size: Option<u64>,
    /// Whether it is opened lazily and then read, and not replayed.
    lazy: bool,
}

impl LogSubject {
    pub(super) fn at(level: Option<SyncLevel>) -> Self {
        Self { settings: Settings::at(level), ..Self::default() }
    }

    fn draw_entry(&self, dice: &mut Dice<'_>) -> Entry {
        match draw_len(dice, longest_record(self.segment_size)) {
            0 => (0, 0),
            len => (draw_tag(dice), len),
        }
    }
}

#[derive(Debug)]
pub(super) enum Op {
    AppendAndCommit(Entry),
    Append(Entry),
    /// Appends these as a unit, and commits them.
    CommitAll(Vec<Entry>),
    Commit,
    Flush,
    Sync,
    /// Cuts the suffix, leaving this many records.
    KeepFirst(usize),
    DropFirst(usize),
    /// These three start at the record with this index.
    ReadFrom(usize),
    Get(usize),
    Follow(usize),
    Backup,
}

impl Subject for LogSubject {
    type Store = Store;
    type Op = Op;
    type Model = Vec<Entry>;

    fn generate(&self, dice: &mut Dice<'_>, model: &Vec<Entry>) -> Op {
        type Draw<'a> = &'a dyn Fn(&mut Dice<'_>) -> Op;
        let index = |dice: &mut Dice<'_>| dice.size(0..model.len() + 1);
        let unit =
            |dice: &mut Dice<'_>| (0..dice.size(0..4)).map(|_| self.draw_entry(dice)).collect();
        let weighted: [(u32, Draw<'_>); 13] = [
            (22, &|dice| Op::AppendAndCommit(self.draw_entry(dice))),
            (12, &|dice| Op::Append(self.draw_entry(dice))),
            (4, &|dice| Op::CommitAll(unit(dice))),
            (2, &|_| Op::Commit),
            (2, &|_| Op::Flush),
            (4, &|_| Op::Sync),
            (4, &|dice| Op::KeepFirst(index(dice))),
            (4, &|dice| Op::DropFirst(index(dice))),
            (2, &|_| Op::DropFirst(model.len())),
            (2, &|dice| Op::ReadFrom(index(dice))),
            (3, &|dice| Op::Get(index(dice))),
            (5, &|dice| Op::Follow(index(dice))),
            (1, &|_| Op::Backup),
        ];
        weighted[dice.weighted(&weighted.map(|(weight, _)| weight))].1(dice)
    }

    fn predict(&self, model: &mut Vec<Entry>, op: &Op) {
        match op {
            Op::AppendAndCommit(entry) | Op::Append(entry) => model.push(*entry),
            Op::CommitAll(entries) => model.extend(entries),
            Op::KeepFirst(count) => model.truncate(*count),
            Op::DropFirst(count) => drop(model.drain(..model.len().min(*count))),
            _ => {}
        }
    }

    fn open(&self, fs: &Fs) -> Result<Store> {
        let options = self.settings.pick(fs)?;
        if self.settings.has_prelude {
            prelude::run(fs, options, |options, writes| {
                let log = Log::open(fs, PATH, options.log(self.segment_size))?;
                log.append_all(&[pattern(1, 700)][..usize::from(writes)])?;
                Ok(log.close()?)
            })?;
        }
        let (log, mut entries) = open_and_compare(&self.settings, fs, PATH, |read_only| {
            let options = options.log(self.segment_size).read_only(read_only).lazy(self.lazy);
            if self.lazy {
                let log = Log::open(fs, PATH, options)?;
                reached("lazy open");
                if log.recovery().closed_cleanly {
                    expect_eq("the count of records read", &log.recovery().records, &0)?;
                }
                return read_from(&log, log.start()).map(|entries| (log, entries));
            }
            let mut entries = Vec::new();
            let replay =
                |record: wreckon::log::Record<'_>| entry_of(record).map(|it| entries.push(it));
            let log = Log::open_and_replay(fs, PATH, options, replay)?;
            expect_eq("the count of records", &log.recovery().records, &(entries.len() as u64))?;
            Ok((log, entries))
        })?;
        if self.settings.has_prelude && log.start() == Lsn(0) {
            expect_eq("the count of the prelude's records", &entries.len(), &1)?;
            entries.clear();
            log.truncate_before(log.end())?;
        }
        expect_eq("the segment size", &log.segment_size(), &self.segment_size)?;
        checks::check_recovery(log.recovery(), &log.stats())?;
        let payloads = Payloads { fs: fs.clone(), path: PATH };
        Ok(Store { log, options, payloads, entries, fresh: true, following: None })
    }

    fn apply(&self, store: &mut Store, op: &Op) -> Result<Ack> {
        let (before, options) = (store.log.stats(), store.options);
        let ack = match *op {
            Op::AppendAndCommit((tag, len)) => {
                let lsn = store.log.append_and_commit(&store.payloads.make(tag, len)?)?;
                store.entries.push((lsn, (tag, len)));
                options.committed_record(self.segment_size, lsn, len)
            }
            Op::Append((tag, len)) => {
                store
                    .entries
                    .push((store.log.append(&store.payloads.make(tag, len)?)?, (tag, len)));
                Ack::Buffered
            }
            Op::CommitAll(ref entries) => {
                let records = entries.iter().map(|(tag, len)| store.payloads.make(*tag, *len));
                let lsns = store.log.append_all(&records.collect::<Result<Vec<_>>>()?)?;
                store.entries.extend(lsns.into_iter().zip(entries.iter().copied()));
                store.log.commit().map(|()| options.committed())?
            }
            Op::Commit => store.log.commit().map(|()| options.committed())?,
            Op::Flush => store.log.flush().map(|()| options.flushed())?,
            Op::Sync => store.log.sync().map(|()| options.synced())?,
            Op::KeepFirst(count) => store.cut_to(count).map(|()| options.synced())?,
            Op::DropFirst(count) => store.drop_first(count).map(|()| options.synced())?,
            Op::ReadFrom(index) => {
                let expected = store.entries.get(index..).unwrap_or_default();
                expect_eq(
                    "a read from an LSN",
                    &read_from(&store.log, store.lsn(index))?[..],
                    expected,
                )?;
                Ack::Buffered
            }
            Op::Get(index) => store.get(index).map(|()| Ack::Buffered)?,
            Op::Follow(index) => store.follow(index).map(|()| Ack::Buffered)?,
            Op::Backup => store.back_up().map(|()| options.synced().min(Ack::Durable))?,
        };
        checks::mark_log(&before, &store.log.stats());
        store.with_durable_end(ack)
    }

    fn read(&self, store: &mut Store) -> Result<Vec<Entry>> {
        let found = if std::mem::take(&mut store.fresh) {
            store.entries.clone()
        } else {
            read_from(&store.log, store.log.start())?
        };
        Ok(found.into_iter().map(|(_, entry)| entry).collect())
    }

    fn close(&self, store: Store) -> Result<Ack> {
        Ok(store.log.close().map(|()| store.options.synced())?)
    }

    fn faults(&self) -> Faults {
        claimed_faults()
    }

    fn vary(&mut self, dice: &mut Dice<'_>, faults: Faults) {
        self.settings.vary(dice, faults);
        self.segment_size = self.settings.draw_segment_size(dice);
        self.lazy = dice.one_in(4);
    }

    fn is_corruption(&self, error: &Error) -> bool {
        checks::reports_damage(error)
    }

    fn cut_unvouched_tail(&self, store: &Store) -> bool {
        store.log.recovery().cut_tail()
    }

    fn seals_on_open(&self) -> bool {
        self.settings.seals_on_open()
    }

    fn erase_may_take_unsealed(&self) -> bool {
        true
    }
}
