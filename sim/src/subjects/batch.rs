//! The batch log under test.

use wreckon::vfs::Fs;
use wreckon::{BatchLog, Change, Lsn, SyncLevel, WriteBatch};

use super::settings;
use super::settings::{Settings, draw_len, draw_tag, payload, tag_of};
use crate::choice::dice::Dice;
use crate::disk::faults::kinds::Faults;
use crate::oracle::reached::reached;
use crate::oracle::subject::{Ack, Result, Subject, WrongData};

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
}

#[derive(Debug)]
pub(super) struct Store {
    log: BatchLog,
    /// What replay gave, and what has been done since. Only a recovery reads a batch log.
    batches: Vec<(Lsn, Vec<Edit>)>,
}

fn encode(edits: &[Edit]) -> WriteBatch {
    let mut batch = WriteBatch::new();
    for edit in edits {
        match *edit {
            Edit::Put(key, len) => batch.put([key], payload(key, len)),
            Edit::Delete(key) => batch.delete([key]),
        };
    }
    batch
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

impl Subject for BatchSubject {
    type Store = Store;
    type Op = Op;
    /// The batches that a recovery would replay.
    type Model = Vec<Vec<Edit>>;

    fn generate(&self, dice: &mut Dice<'_>, model: &Self::Model) -> Op {
        let edit = |dice: &mut Dice<'_>| match (dice.one_in(4), draw_tag(dice)) {
            (false, key) => Edit::Put(key, draw_len(dice) / 2),
            (true, key) => Edit::Delete(key),
        };
        match dice.weighted(&[14, 2, 1, 2]) {
            0 => Op::Commit((0..dice.pick(&[1, 1, 2, 2, 4, 0])).map(|_| edit(dice)).collect()),
            1 => Op::Checkpoint(dice.size(0..model.len())),
            2 => Op::Checkpoint(model.len().saturating_sub(1)),
            _ => Op::Sync,
        }
    }

    fn predict(&self, model: &mut Self::Model, op: &Op) {
        match op {
            Op::Commit(edits) => model.push(edits.clone()),
            Op::Checkpoint(index) if *index < model.len() => drop(model.drain(..=*index)),
            Op::Checkpoint(_) | Op::Sync => {}
        }
    }

    fn open(&self, fs: &Fs) -> Result<Store> {
        let (log, batches) = self.settings.open(fs, PATH, |read_only| {
            let options = self.settings.log(self.segment_size).read_only(read_only);
            let mut batches = Vec::new();
            let log = BatchLog::open(fs, PATH, options, |lsn, batch| {
                batch
                    .changes()
                    .map(decode)
                    .collect::<Result<_>>()
                    .map(|edits| batches.push((lsn, edits)))
            })?;
            Ok((log, batches))
        })?;
        settings::mark_recovery(log.recovery(), &log.stats());
        Ok(Store { log, batches })
    }

    fn apply(&self, store: &mut Store, op: &Op) -> Result<Ack> {
        let before = store.log.stats();
        let ack = match op {
            Op::Commit(edits) => {
                store.batches.push((store.log.commit(&encode(edits))?, edits.clone()));
                self.settings.committed()
            }
            Op::Checkpoint(index) => {
                let Some((lsn, _)) = store.batches.get(*index) else { return Ok(Ack::Buffered) };
                store.log.checkpoint(*lsn)?;
                store.batches.drain(..=*index);
                reached("checkpoint");
                self.settings.synced()
            }
            Op::Sync => store.log.sync().map(|()| self.settings.synced())?,
        };
        settings::mark_log(&before, &store.log.stats());
        Ok(ack)
    }

    fn read(&self, store: &mut Store) -> Result<Self::Model> {
        Ok(store.batches.iter().map(|(_, edits)| edits.clone()).collect())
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
