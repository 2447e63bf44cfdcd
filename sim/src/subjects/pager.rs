//! The pager under test.

use wreckon::pager::{Checkpoint, PagerStats, Snapshot};
use wreckon::vfs::Fs;
use wreckon::{Pager, PagerOptions, SyncLevel};

use super::checks::{self, expect_eq, open_and_compare, read_backup};
use super::pager_steps::{Step, StepRunner, Tags, draw_steps, read_tags};
use super::payload::Payloads;
use super::prelude;
use super::settings::{Options, SECTOR, Settings, claimed_faults};
use crate::choice::dice::Dice;
use crate::disk::faults::kinds::Faults;
use crate::oracle::reached::reached;
use crate::oracle::subject::{Ack, Error, Result, Subject, WrongData};

const PATH: &str = "db";
const WAL_PATH: &str = "db-wal";
/// Each is read in full again and again, so more would make a long workload's cost quadratic.
const SNAPSHOTS_MAX: usize = 8;
/// The lowest threshold, in pages, at which checkpoints are prepared in steps.
const STEPPED_THRESHOLD: u64 = 32;

/// [`wreckon::Pager`]. Each seed draws its page size, cache, threshold, padding and sync levels.
#[derive(Clone, Debug, Default)]
pub(super) struct PagerSubject {
    settings: Settings,
    page_size: usize,
    pages_max: u32,
    cache_pages: usize,
    checkpoint_after: u64,
    checkpoint_on_close: bool,
    readers: Readers,
}

/// Which snapshots are taken besides those that operations ask for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Readers {
    #[default]
    None,
    /// One is always open, so that checkpoints keep pages for it or are deferred.
    Lasting,
    /// Each lasts for two operations, so that there is never a moment without one.
    Overlapping,
}

impl PagerSubject {
    pub(super) fn at(level: Option<SyncLevel>) -> Self {
        Self { settings: Settings::at(level), ..Self::default() }
    }
}

#[derive(Debug)]
pub(super) enum Op {
    Commit(Vec<Step>),
    Rollback(Vec<Step>),
    Checkpoint,
    Sync,
    TakeSnapshot,
    /// Checks the oldest snapshot, and lets it go.
    DropSnapshot,
    /// Copies the oldest snapshot, or else the database.
    Backup,
}

#[derive(Debug)]
pub(super) struct Store {
    pager: Pager,
    options: Options,
    payloads: Payloads,
    /// What the database, and each snapshot, should hold.
    tags: Tags,
    snapshots: Vec<(Snapshot, Tags)>,
    /// Until the first read, `tags` is what was read on opening.
    fresh: bool,
}

fn check_snapshots(snapshots: &[(Snapshot, Tags)]) -> Result {
    snapshots.iter().try_for_each(|(snapshot, expected)| {
        let found = read_tags(snapshot.page_count(), |page| snapshot.read(page))?;
        expect_eq("a snapshot", &found, expected)
    })
}

impl Store {
    fn transact(&mut self, steps: &[Step], commit: bool) -> Result {
        let runner = StepRunner { payloads: &self.payloads, capacity: self.pager.page_capacity() };
        let (mut transaction, mut tags) = (self.pager.begin()?, self.tags.clone());
        runner.run(&mut transaction, steps, &mut tags)?;
        if commit {
            transaction.commit()?;
            self.tags = tags;
        } else {
            transaction.rollback();
        }
        Ok(())
    }

    fn checkpoint(&mut self) -> Result<Ack> {
        if self.pager.checkpoint()? == Checkpoint::Done {
            return Ok(self.options.synced());
        }
        if self.snapshots.is_empty() {
            return Err(WrongData::new("a checkpoint was deferred with no snapshot open").into());
        }
        Ok(Ack::Buffered)
    }

    fn take_snapshot(&mut self) {
        self.snapshots.push((self.pager.snapshots().latest(), self.tags.clone()));
    }

    fn drop_oldest_snapshot(&mut self) -> Result {
        let oldest = ..self.snapshots.len().min(1);
        check_snapshots(&self.snapshots.drain(oldest).collect::<Vec<_>>())
    }

    fn back_up(&self) -> Result {
        let oldest = self.snapshots.first();
        let copy = read_backup(
            |fs| {
                oldest
                    .map_or_else(|| self.pager.backup(fs, "copy"), |(it, _)| it.backup(fs, "copy"))
            },
            |fs| {
                let copy = Pager::open(fs, "copy", PagerOptions::new().read_only(true))?;
                read_tags(copy.page_count(), |page| copy.read(page))
            },
        )?;
        expect_eq("a backup", &copy, oldest.map_or(&self.tags, |(_, tags)| tags))
    }
}

fn mark(before: &PagerStats, after: &PagerStats) {
    checks::mark_log(&before.wal, &after.wal);
    checks::mark_growth(
        before,
        after,
        &[
            ("spill", |stats| stats.spills),
            ("checkpoint", |stats| stats.checkpoints),
            ("deferred checkpoint", |stats| stats.checkpoints_deferred),
            ("snapshot", |stats| stats.snapshots),
            ("pinned page", |stats| stats.pages_pinned),
        ],
    );
    if after.pages_checkpointed > before.pages_checkpointed
        && after.checkpoints == before.checkpoints
    {
        reached("checkpoint step");
    }
}

impl Subject for PagerSubject {
    type Store = Store;
    type Op = Op;
    type Model = Tags;

    fn generate(&self, dice: &mut Dice<'_>, model: &Tags) -> Op {
        type Draw<'a> = &'a dyn Fn(&mut Dice<'_>) -> Op;
        let steps = |dice: &mut Dice<'_>| draw_steps(dice, model.len(), self.pages_max, 0);
        // A checkpoint on demand would seldom let the WAL grow as far as its steps.
        let stepped = self.checkpoint_after == STEPPED_THRESHOLD * self.page_size as u64;
        let weighted: [(u32, Draw<'_>); 7] = [
            (28, &|dice| Op::Commit(steps(dice))),
            (4, &|dice| Op::Rollback(steps(dice))),
            (if stepped { 1 } else { 6 }, &|_| Op::Checkpoint),
            (2, &|_| Op::Sync),
            (4, &|_| Op::TakeSnapshot),
            (3, &|_| Op::DropSnapshot),
            (1, &|_| Op::Backup),
        ];
        weighted[dice.weighted(&weighted.map(|(weight, _)| weight))].1(dice)
    }

    fn predict(&self, model: &mut Tags, op: &Op) {
        if let Op::Commit(steps) = op {
            for step in steps {
                step.predict(model);
            }
        }
    }

    fn open(&self, fs: &Fs) -> Result<Store> {
        let options = self.settings.pick(fs)?;
        if self.settings.has_prelude {
            // A database is not all in its WAL even when it is empty, so nothing need be written.
            prelude::run(fs, options, |options, _| {
                Ok(Pager::open(fs, PATH, options.pager().page_size(self.page_size))?.close()?)
            })?;
        }
        let pager_options = (options.pager().page_size(self.page_size))
            .cache_size(self.cache_pages * self.page_size)
            .checkpoint_after(self.checkpoint_after)
            .checkpoint_on_close(self.checkpoint_on_close);
        let (pager, tags) = open_and_compare(&self.settings, fs, PATH, |read_only| {
            let pager = Pager::open(fs, PATH, pager_options.read_only(read_only))?;
            let tags = read_tags(pager.page_count(), |page| pager.read(page))?;
            Ok((pager, tags))
        })?;
        expect_eq("the page size", &pager.page_size(), &self.page_size)?;
        checks::check_recovery(pager.recovery().wal, &pager.stats().wal)?;
        let payloads = Payloads { fs: fs.clone(), path: WAL_PATH };
        Ok(Store { pager, options, payloads, tags, snapshots: Vec::new(), fresh: true })
    }

    fn apply(&self, store: &mut Store, op: &Op) -> Result<Ack> {
        let before = store.pager.stats();
        match self.readers {
            Readers::Lasting if store.snapshots.is_empty() => store.take_snapshot(),
            Readers::Overlapping => {
                store.take_snapshot();
                while store.snapshots.len() > 2 {
                    store.drop_oldest_snapshot()?;
                }
            }
            _ => {}
        }
        let ack = match op {
            Op::Commit(steps) => store.transact(steps, true).map(|()| store.options.committed())?,
            Op::Rollback(steps) => store.transact(steps, false).map(|()| Ack::Buffered)?,
            Op::Checkpoint => store.checkpoint()?,
            Op::Sync => store.pager.sync().map(|()| store.options.synced())?,
            Op::TakeSnapshot if store.snapshots.len() < SNAPSHOTS_MAX => {
                store.take_snapshot();
                Ack::Buffered
            }
            Op::TakeSnapshot | Op::DropSnapshot => {
                store.drop_oldest_snapshot().map(|()| Ack::Buffered)?
            }
            Op::Backup => store.back_up().map(|()| Ack::Buffered)?,
        };
        mark(&before, &store.pager.stats());
        Ok(ack)
    }

    fn read(&self, store: &mut Store) -> Result<Tags> {
        if std::mem::take(&mut store.fresh) {
            return Ok(store.tags.clone());
        }
        check_snapshots(&store.snapshots)?;
        read_tags(store.pager.page_count(), |page| store.pager.read(page))
    }

    fn close(&self, store: Store) -> Result<Ack> {
        store.pager.close()?;
        check_snapshots(&store.snapshots).map(|()| store.options.synced())
    }

    fn faults(&self) -> Faults {
        claimed_faults()
    }

    fn vary(&mut self, dice: &mut Dice<'_>, faults: Faults) {
        self.settings.vary(dice, faults);
        self.page_size = (SECTOR as usize) << [0, 1, 3, 4][dice.weighted(&[20, 8, 3, 1])];
        self.cache_pages = dice.pick(&[64, 12, 4, 4, 0]);
        let threshold = dice.pick(&[1000, STEPPED_THRESHOLD, STEPPED_THRESHOLD, 12, 4, 0]);
        self.checkpoint_after = self.page_size as u64 * threshold;
        // Only with many pages is a step too short to copy them all.
        self.pages_max = if threshold == STEPPED_THRESHOLD { dice.pick(&[12, 32]) } else { 12 };
        self.checkpoint_on_close = !dice.one_in(3);
        self.readers =
            [Readers::None, Readers::Lasting, Readers::Overlapping][dice.weighted(&[4, 1, 1])];
    }

    fn is_corruption(&self, error: &Error) -> bool {
        checks::reports_damage(error)
    }

    fn cut_unvouched_tail(&self, store: &Store) -> bool {
        store.pager.recovery().wal.cut_tail()
    }

    fn seals_on_open(&self) -> bool {
        self.settings.seals_on_open()
    }

    fn erase_may_take_unsealed(&self) -> bool {
        true
    }
}
