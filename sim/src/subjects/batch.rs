//! The batch log under test.

use wreckon::vfs::Fs;
use wreckon::{BatchLog, Change, LogOptions, Lsn, SyncLevel, WriteBatch};

use super::checks::{self, expect_eq, open_and_compare, read_backup};
use super::payload::{Payloads, draw_len, draw_tag, pattern, tag_of};
use super::prelude;
use super::settings::{Options, Settings, claimed_faults, longest_record};
use crate::choice::dice::Dice;
use crate::disk::faults::kinds::Faults;
use crate::oracle::reached::reached;
use crate::oracle::subject::{Ack, Error, Result, Subject, WrongData};

const PATH: &str = "redo";

/// [`wreckon::BatchLog`]. Each seed draws its layout, sizes, padding and sync level.
#[derive(Clone, Debug, Default)]
pub(super) struct BatchSubject {
    settings: Settings,
    segment_size: Option<u64>,
}

impl BatchSubject {
    pub(super) fn at(level: Option<SyncLevel>) -> Self {
        Self { settings: Settings::at(level), segment_size: None }
    }
}

/// A change to a key of one byte. A value's bytes follow from the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Edit {
    Put(u8, usize),
    Delete(u8),
}

#[derive(Debug)]
pub(super) enum Op {
    Commit(Vec<Edit>),
    /// Checkpoints through the batch with this index, if there is one.
    Checkpoint(usize),
    Sync,
    Backup,
}

type Batches = Vec<(Lsn, Vec<Edit>)>;

#[derive(Debug)]
pub(super) struct Store {
    log: BatchLog,
    options: Options,
    payloads: Payloads,
    /// What replay gave, and what has been done since. Only a recovery reads a batch log.
    batches: Batches,
}

fn encode(edits: &[Edit], payloads: &Payloads) -> Result<WriteBatch> {
    let mut batch = WriteBatch::new();
    for edit in edits {
        match *edit {
            Edit::Put(key, len) => batch.put([key], payloads.make(key, len)?),
            Edit::Delete(key) => batch.delete([key]),
        };
    }
    Ok(batch)
}

fn decode(change: Change<'_>) -> Result<Edit> {
    match change {
        Change::Put { key: &[key], value } if value.is_empty() || tag_of(value)? == key => {
            Ok(Edit::Put(key, value.len()))
        }
        Change::Delete { key: &[key] } => Ok(Edit::Delete(key)),
        _ => Err(WrongData::new("replay gave a change that was never made").into()),
    }
}

fn replay(fs: &Fs, path: &str, options: LogOptions) -> Result<(BatchLog, Batches)> {
    let mut batches = Vec::new();
    let log = BatchLog::open(fs, path, options, |lsn, batch| {
        batches.push((lsn, batch.changes().map(decode).collect::<Result<_>>()?));
        Ok::<_, Error>(())
    })?;
    expect_eq("the count of batches", &log.recovery().records, &(batches.len() as u64))?;
    Ok((log, batches))
}

impl Subject for BatchSubject {
    type Store = Store;
    type Op = Op;
    /// The batches that a recovery would replay.
    type Model = Vec<Vec<Edit>>;

    fn generate(&self, dice: &mut Dice<'_>, model: &Self::Model) -> Op {
        let edit = |dice: &mut Dice<'_>| match (dice.one_in(4), draw_tag(dice)) {
            (false, key) => Edit::Put(key, draw_len(dice, longest_record(self.segment_size) / 2)),
            (true, key) => Edit::Delete(key),
        };
        match dice.weighted(&[28, 4, 2, 4, 1]) {
            0 => Op::Commit((0..dice.pick(&[1, 1, 2, 2, 4, 0])).map(|_| edit(dice)).collect()),
            1 => Op::Checkpoint(dice.size(0..model.len())),
            2 => Op::Checkpoint(model.len().saturating_sub(1)),
            3 => Op::Sync,
            _ => Op::Backup,
        }
    }

    fn predict(&self, model: &mut Self::Model, op: &Op) {
        match op {
            Op::Commit(edits) => model.push(edits.clone()),
            Op::Checkpoint(index) if *index < model.len() => drop(model.drain(..=*index)),
            Op::Checkpoint(_) | Op::Sync | Op::Backup => {}
        }
    }

    fn open(&self, fs: &Fs) -> Result<Store> {
        let options = self.settings.pick(fs)?;
        if self.settings.has_prelude {
            prelude::run(fs, options, |options, writes| {
                let (log, _) = replay(fs, PATH, options.log(self.segment_size))?;
                if writes {
                    log.commit(WriteBatch::new().put([1], pattern(1, 700)))?;
                }
                Ok(log.close()?)
            })?;
        }
        let (log, mut batches) = open_and_compare(&self.settings, fs, PATH, |read_only| {
            replay(fs, PATH, options.log(self.segment_size).read_only(read_only))
        })?;
        if self.settings.has_prelude && log.recovery().start == Lsn(0) {
            expect_eq("the count of the prelude's batches", &batches.len(), &1)?;
            log.checkpoint(batches.remove(0).0)?;
        }
        checks::check_recovery(log.recovery(), &log.stats())?;
        Ok(Store { log, options, payloads: Payloads { fs: fs.clone(), path: PATH }, batches })
    }

    fn apply(&self, store: &mut Store, op: &Op) -> Result<Ack> {
        let (before, options) = (store.log.stats(), store.options);
        let ack = match op {
            Op::Commit(edits) => {
                let batch = encode(edits, &store.payloads)?;
                let lsn = store.log.commit(&batch)?;
                store.batches.push((lsn, edits.clone()));
                options.committed_record(self.segment_size, lsn, batch.encode().len())
            }
            Op::Checkpoint(index) => {
                let Some(&(lsn, _)) = store.batches.get(*index) else { return Ok(Ack::Buffered) };
                store.log.checkpoint(lsn)?;
                store.batches.drain(..=*index);
                reached("checkpoint");
                // A checkpoint that is behind the last one changes nothing.
                store.log.checkpoint(lsn).map(|()| options.synced())?
            }
            Op::Sync => store.log.sync().map(|()| options.synced())?,
            Op::Backup => {
                let copy = read_backup(
                    |fs| store.log.backup(fs, "copy").map(drop),
                    |fs| Ok(replay(fs, "copy", LogOptions::new().read_only(true))?.1),
                )?;
                expect_eq("a backup", &copy, &store.batches).map(|()| Ack::Buffered)?
            }
        };
        checks::mark_log(&before, &store.log.stats());
        Ok(ack)
    }

    fn read(&self, store: &mut Store) -> Result<Self::Model> {
        Ok(store.batches.iter().map(|(_, edits)| edits.clone()).collect())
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
