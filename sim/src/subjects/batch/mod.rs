//! The batch log under test: bare, or inside a [`LoggedState`](wreckon::batch::LoggedState).

mod bare;
mod logged_state;

use wreckon::log::{LogStats, Recovery};
use wreckon::vfs::Fs;
use wreckon::{Change, Lsn, SyncLevel, WriteBatch};

use super::checks::{self, expect_eq, expect_stopped, open_and_compare};
use super::payload::{Payloads, draw_len, draw_tag, pattern, tag_of};
use super::place::{Housing, NO_STORE, Place};
use super::prelude;
use super::settings::{Options, Settings, claimed_faults, longest_record};
use crate::choice::dice::Dice;
use crate::disk::faults::kinds::Faults;
use crate::oracle::subject::{Ack, Error, Result, Subject, WrongData};
use bare::{BareLog, replay};
use logged_state::{LoggedTable, Table, edit_table};

const NAME: &str = "redo";
/// A table has so few keys that most batches overwrite what an earlier one did.
const TABLE_KEYS: u8 = 7;

/// [`wreckon::BatchLog`]. Each seed draws its layout, sizes, padding and sync level.
#[derive(Clone, Debug, Default)]
pub(super) struct BatchSubject {
    settings: Settings,
    segment_size: Option<u64>,
    /// Whether the log belongs to a `LoggedState`.
    has_table: bool,
    /// Whether that is poisoned by a panic where it would be closed.
    ends_in_panic: bool,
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
    /// Checkpoints a bare log through the batch with this index, if there is one.
    Checkpoint(usize),
    Sync,
    Backup,
    MoveToBackup,
    /// Saves the table, and checkpoints all that it holds.
    SaveTable,
}

/// One of these is always empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Model {
    /// What a recovery of a bare log would replay.
    batches: Vec<Vec<Edit>>,
    table: Table,
}

#[derive(Debug)]
enum Contents {
    Bare(BareLog),
    Table(LoggedTable),
}

impl Contents {
    fn recovery(&self) -> Recovery {
        match self {
            Self::Bare(bare) => bare.log.recovery(),
            Self::Table(table) => table.logged().recovery(),
        }
    }

    fn stats(&self) -> LogStats {
        match self {
            Self::Bare(bare) => bare.log.stats(),
            Self::Table(table) => table.logged().stats(),
        }
    }
}

#[derive(Debug)]
pub(super) struct Store {
    contents: Contents,
    options: Options,
    place: Place,
    payloads: Payloads,
    /// Whether a write or a sync has failed.
    has_stopped: bool,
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

impl BatchSubject {
    pub(super) fn at(level: Option<SyncLevel>) -> Self {
        Self { settings: Settings::at(level), ..Self::default() }
    }

    fn open_at(&self, place: Place) -> Result<Store> {
        let (fs, path, options) = (&place.fs, place.path(), self.settings.pick(&place.fs)?);
        let contents = if self.has_table {
            Contents::Table(LoggedTable::open(fs, &path, options.log(self.segment_size))?)
        } else {
            Contents::Bare(self.open_bare(fs, &path, options)?)
        };
        checks::check_recovery(contents.recovery(), &contents.stats())?;
        let payloads = Payloads { fs: fs.clone(), path };
        Ok(Store { contents, options, place, payloads, has_stopped: false })
    }

    fn open_bare(&self, fs: &Fs, path: &str, options: Options) -> Result<BareLog> {
        if self.settings.has_prelude {
            prelude::run(fs, options, |options, writes| {
                let (log, _) = replay(fs, path, options.log(self.segment_size))?;
                if writes {
                    log.commit(WriteBatch::new().put([1], pattern(1, 700)))?;
                }
                Ok(log.close()?)
            })?;
        }
        let options = options.log(self.segment_size);
        let peek = || Ok(replay(fs, path, options.read_only(true))?.1);
        let open = || replay(fs, path, options);
        let (log, mut batches) = open_and_compare(&self.settings, fs, path, peek, open)?;
        if self.settings.has_prelude && log.recovery().start == Lsn(0) {
            expect_eq("the count of the prelude's batches", &batches.len(), &1)?;
            log.checkpoint(batches.remove(0).0)?;
        }
        Ok(BareLog { log, batches })
    }

    fn operate(&self, store: &mut Store, op: &Op) -> Result<Ack> {
        let options = store.options;
        Ok(match (op, &mut store.contents) {
            (Op::Commit(edits), contents) => {
                let batch = encode(edits, &store.payloads)?;
                let lsn = match contents {
                    Contents::Bare(bare) => {
                        let lsn = bare.log.commit(&batch)?;
                        bare.batches.push((lsn, edits.clone()));
                        lsn
                    }
                    Contents::Table(table) => table.logged().commit(&batch)?,
                };
                store.place.mark_commit();
                options.committed_record(self.segment_size, lsn, batch.encode().len())
            }
            (Op::Checkpoint(index), Contents::Bare(bare)) => {
                if bare.checkpoint(*index)? {
                    options.synced()
                } else {
                    Ack::Buffered
                }
            }
            (Op::Sync, Contents::Bare(bare)) => bare.log.sync().map(|()| options.synced())?,
            (Op::Backup, Contents::Bare(bare)) => bare.back_up().map(|()| Ack::Buffered)?,
            (Op::SaveTable, Contents::Table(table)) => {
                table.checkpoint().map(|()| options.synced())?
            }
            _ => unreachable!("{op:?} is not drawn for this store"),
        })
    }
}

impl Subject for BatchSubject {
    /// `None` after a move to a backup has failed.
    type Store = Option<Store>;
    type Op = Op;
    type Model = Model;

    fn generate(&self, dice: &mut Dice<'_>, model: &Model) -> Op {
        let edit = |dice: &mut Dice<'_>| {
            let (deletes, tag) = (dice.one_in(4), draw_tag(dice));
            let key = if self.has_table { tag % TABLE_KEYS } else { tag };
            if deletes {
                return Edit::Delete(key);
            }
            Edit::Put(key, draw_len(dice, longest_record(self.segment_size) / 2))
        };
        let (table, bare) = (u32::from(self.has_table), u32::from(!self.has_table));
        let moving = u32::from(self.settings.housing == Housing::Moving);
        match dice.weighted(&[28, 4 * bare, 2 * bare, 4 * bare, bare, 4 * moving, 8 * table]) {
            0 => Op::Commit((0..dice.pick(&[1, 1, 2, 2, 4, 0])).map(|_| edit(dice)).collect()),
            1 => Op::Checkpoint(dice.size(0..model.batches.len())),
            2 => Op::Checkpoint(model.batches.len().saturating_sub(1)),
            3 => Op::Sync,
            4 => Op::Backup,
            5 => Op::MoveToBackup,
            _ => Op::SaveTable,
        }
    }

    fn predict(&self, Model { batches, table }: &mut Model, op: &Op) {
        match op {
            Op::Commit(edits) if self.has_table => {
                for edit in edits {
                    edit_table(table, *edit);
                }
            }
            Op::Commit(edits) => batches.push(edits.clone()),
            Op::Checkpoint(index) if *index < batches.len() => drop(batches.drain(..=*index)),
            _ => {}
        }
    }

    fn open(&self, fs: &Fs) -> Result<Option<Store>> {
        self.open_at(Place::find(fs, NAME, self.settings.housing)?).map(Some)
    }

    fn apply(&self, store: &mut Option<Store>, op: &Op) -> Result<Ack> {
        if let Op::MoveToBackup = op {
            let old = store.take().ok_or(NO_STORE)?;
            let (Contents::Bare(bare), next) = (&old.contents, old.place.next()) else {
                unreachable!("a table is never moved")
            };
            bare.log.backup(&next.fs, next.path())?;
            return Ok(store.insert(self.open_at(next)?).options.synced());
        }
        let store = store.as_mut().ok_or(NO_STORE)?;
        let before = store.contents.stats();
        let result = self.operate(store, op);
        store.has_stopped |= result.as_ref().is_err_and(checks::stops_a_log);
        match &store.contents {
            Contents::Bare(bare) if store.has_stopped => bare.check_stopped()?,
            Contents::Table(table) if store.has_stopped => table.check_stopped()?,
            contents => checks::mark_log(&before, &contents.stats()),
        }
        result
    }

    fn read(&self, store: &mut Option<Store>) -> Result<Model> {
        Ok(match &store.as_ref().ok_or(NO_STORE)?.contents {
            Contents::Bare(bare) => {
                let batches = bare.batches.iter().map(|(_, edits)| edits.clone()).collect();
                Model { batches, ..Model::default() }
            }
            Contents::Table(table) => Model { table: table.read()?, ..Model::default() },
        })
    }

    fn close(&self, store: Option<Store>) -> Result<Ack> {
        let store = store.ok_or(NO_STORE)?;
        let closed = match store.contents {
            Contents::Bare(bare) => bare.log.close(),
            Contents::Table(table) if self.ends_in_panic => {
                return table.poison().map(|()| Ack::Buffered);
            }
            Contents::Table(table) => table.close(),
        };
        if store.has_stopped {
            return expect_stopped([("close", closed)]).map(|()| Ack::Buffered);
        }
        Ok(closed.map(|()| store.options.synced())?)
    }

    fn faults(&self) -> Faults {
        claimed_faults()
    }

    fn vary(&mut self, dice: &mut Dice<'_>, faults: Faults) {
        // Replay files number these draws, so a new one goes last, with 0 for what was done before.
        self.settings.vary(dice, faults);
        self.segment_size = self.settings.draw_segment_size(dice);
        self.has_table = dice.one_in(2) && self.settings.allows_other_files(faults);
        if self.has_table {
            self.ends_in_panic = dice.one_in(3);
        } else {
            self.settings.draw_housing(dice, faults, false);
        }
    }

    fn is_corruption(&self, error: &Error) -> bool {
        checks::reports_damage(error)
    }

    fn cut_unvouched_tail(&self, store: &Option<Store>) -> bool {
        store.as_ref().is_some_and(|store| store.contents.recovery().cut_tail())
    }

    fn seals_on_open(&self) -> bool {
        self.settings.seals_on_open()
    }

    fn erase_may_take_unsealed(&self) -> bool {
        true
    }
}
