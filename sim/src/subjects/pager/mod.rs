//! The pager under test.

mod steps;
mod store;

use wreckon::pager::PagerStats;
use wreckon::vfs::Fs;
use wreckon::{Pager, PagerOptions, SyncLevel};

use super::checks::{self, expect_eq, expect_stopped, open_and_compare};
use super::foreign_dir::{Access, ForeignDir};
use super::payload::{MEGABYTES, Payloads};
use super::place::{Housing, NO_STORE, Place};
use super::prelude;
use super::settings::{BULK_ONE_IN, Options, SECTOR, Settings, claimed_faults};
use crate::choice::dice::Dice;
use crate::disk::faults::kinds::Faults;
use crate::oracle::reached::reached;
use crate::oracle::subject::{Ack, Error, Result, Subject};
use steps::{Step, Tags, draw_statements, draw_steps};
use store::{Store, check_snapshots, tags_of};

const NAME: &str = "db";
/// Each is read in full again and again, so more would make a long workload's cost quadratic.
const SNAPSHOTS_MAX: usize = 8;
/// The lowest threshold, in pages, at which checkpoints are prepared in steps.
const STEPPED_THRESHOLD: u64 = 32;
/// The page size of a bulk workload, and how many such pages are megabytes.
const BULK_PAGE: usize = 16 << 10;
#[expect(clippy::cast_possible_truncation, reason = "it is small")]
const BULK_PAGES: u32 = (MEGABYTES / BULK_PAGE) as u32 + 1;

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
    /// Whether a transaction may write megabytes.
    is_bulk: bool,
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
    MoveToBackup,
    ShrinkSparseCopy,
}

impl PagerSubject {
    pub(super) fn at(level: Option<SyncLevel>) -> Self {
        Self { settings: Settings::at(level), ..Self::default() }
    }

    fn pager_options(&self, options: Options) -> PagerOptions {
        (options.pager().page_size(self.page_size))
            .cache_size(self.cache_pages * self.page_size)
            .checkpoint_after(self.checkpoint_after)
            .checkpoint_on_close(self.checkpoint_on_close)
    }

    fn open_at(&self, place: Place) -> Result<Store> {
        let (fs, path, options) = (&place.fs, place.path(), self.settings.pick(&place.fs)?);
        let create = |options: Options| -> Result {
            Ok(Pager::open(fs, &path, options.pager().page_size(self.page_size))?.close()?)
        };
        if self.settings.has_prelude {
            // A database is not all in its WAL even when it is empty, so nothing need be written.
            prelude::run(fs, options, |options, _| create(options))?;
        }
        let mut own_fs = fs.clone();
        if self.settings.housing == Housing::Foreign {
            if !fs.exists(&path)? {
                create(options)?;
            }
            own_fs = ForeignDir::over(fs, Access::Read);
        }
        let open = |read_only| {
            let options = self.pager_options(options).read_only(read_only);
            let pager = Pager::open(&own_fs, &path, options)?;
            tags_of(&pager).map(|tags| (pager, tags))
        };
        let (pager, tags) =
            open_and_compare(&self.settings, fs, &path, || Ok(open(true)?.1), || open(false))?;
        expect_eq("the page size", &pager.page_size(), &self.page_size)?;
        checks::check_recovery(pager.recovery().wal, &pager.stats().wal)?;
        let (payloads, snapshots) = (Payloads { fs: fs.clone(), path: path + "-wal" }, Vec::new());
        let (fresh, has_stopped) = (true, false);
        Ok(Store { pager, options, place, payloads, tags, snapshots, fresh, has_stopped })
    }

    fn move_to_backup(&self, old: &Store) -> Result<Store> {
        let next = old.place.next();
        old.pager.backup(&next.fs, next.path())?;
        let store = self.open_at(next)?;
        expect_eq("a backup that was restored", &store.tags, &old.tags)?;
        Ok(Store { fresh: false, ..store })
    }

    fn operate(&self, store: &mut Store, op: &Op) -> Result<Ack> {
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
        let options = store.options;
        Ok(match op {
            Op::Commit(steps) => store.transact(steps, true).map(|()| options.committed())?,
            Op::Rollback(steps) => store.transact(steps, false).map(|()| Ack::Buffered)?,
            Op::Checkpoint => store.checkpoint()?,
            Op::Sync => store.pager.sync().map(|()| options.synced())?,
            Op::TakeSnapshot if store.snapshots.len() < SNAPSHOTS_MAX => {
                store.take_snapshot();
                Ack::Buffered
            }
            Op::TakeSnapshot | Op::DropSnapshot => {
                store.drop_oldest_snapshot().map(|()| Ack::Buffered)?
            }
            Op::Backup => store.back_up().map(|()| Ack::Buffered)?,
            Op::ShrinkSparseCopy => {
                store.shrink_sparse_copy(self.pager_options(options)).map(|()| options.synced())?
            }
            Op::MoveToBackup => unreachable!("it replaces the store"),
        })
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
    /// `None` after a move to a backup has failed.
    type Store = Option<Store>;
    type Op = Op;
    type Model = Tags;

    fn generate(&self, dice: &mut Dice<'_>, model: &Tags) -> Op {
        type Draw<'a> = &'a dyn Fn(&mut Dice<'_>) -> Op;
        let steps = |dice: &mut Dice<'_>| draw_steps(dice, model.len(), self.pages_max, 0);
        // A checkpoint on demand would seldom let the WAL grow as far as its steps.
        let stepped = self.checkpoint_after == STEPPED_THRESHOLD * self.page_size as u64;
        let moving = u32::from(self.settings.housing == Housing::Moving);
        let bulk = u32::from(self.is_bulk && model.len() < BULK_PAGES as usize);
        // Replay files store an index into this list, so a new row goes last.
        let weighted: [(u32, Draw<'_>); 11] = [
            (28, &|dice| Op::Commit(steps(dice))),
            (4, &|dice| Op::Rollback(steps(dice))),
            (if stepped { 1 } else { 6 }, &|_| Op::Checkpoint),
            (2, &|_| Op::Sync),
            (4, &|_| Op::TakeSnapshot),
            (3, &|_| Op::DropSnapshot),
            (1, &|_| Op::Backup),
            (1, &|dice| Op::Commit(draw_statements(dice, self.pages_max))),
            (1, &|_| Op::ShrinkSparseCopy),
            (5 * moving, &|_| Op::MoveToBackup),
            (40 * bulk, &|_| Op::Commit(vec![Step::Fill(BULK_PAGES, 1)])),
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

    fn open(&self, fs: &Fs) -> Result<Option<Store>> {
        self.open_at(Place::find(fs, NAME, self.settings.housing)?).map(Some)
    }

    fn apply(&self, store: &mut Option<Store>, op: &Op) -> Result<Ack> {
        if let Op::MoveToBackup = op {
            let moved = self.move_to_backup(&store.take().ok_or(NO_STORE)?)?;
            return Ok(store.insert(moved).options.synced());
        }
        let store = store.as_mut().ok_or(NO_STORE)?;
        let before = store.pager.stats();
        let result = self.operate(store, op);
        store.has_stopped |= result.as_ref().is_err_and(checks::stops_a_database);
        if store.has_stopped {
            store.check_stopped()?;
        }
        result.inspect(|_| mark(&before, &store.pager.stats()))
    }

    fn read(&self, store: &mut Option<Store>) -> Result<Tags> {
        let store = store.as_mut().ok_or(NO_STORE)?;
        if std::mem::take(&mut store.fresh) {
            return Ok(store.tags.clone());
        }
        check_snapshots(&store.snapshots)?;
        tags_of(&store.pager)
    }

    fn close(&self, store: Option<Store>) -> Result<Ack> {
        let store = store.ok_or(NO_STORE)?;
        let closed = store.pager.close();
        if store.has_stopped {
            return expect_stopped([("close", closed)]).map(|()| Ack::Buffered);
        }
        closed?;
        check_snapshots(&store.snapshots).map(|()| store.options.synced())
    }

    fn faults(&self) -> Faults {
        claimed_faults()
    }

    fn vary(&mut self, dice: &mut Dice<'_>, faults: Faults) {
        // Replay files number these draws, so a new one goes last, with 0 for what was done before.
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
        self.is_bulk = dice.one_in(BULK_ONE_IN.into());
        if self.is_bulk {
            self.page_size = BULK_PAGE;
            self.checkpoint_after = BULK_PAGE as u64 * threshold;
            self.settings.enlarge_buffers();
        } else {
            self.settings.draw_housing(dice, faults, true);
        }
    }

    fn is_corruption(&self, error: &Error) -> bool {
        checks::reports_damage(error)
    }

    fn cut_unvouched_tail(&self, store: &Option<Store>) -> bool {
        store.as_ref().is_some_and(|store| store.pager.recovery().wal.cut_tail())
    }

    fn seals_on_open(&self) -> bool {
        self.settings.seals_on_open()
    }

    fn erase_may_take_unsealed(&self) -> bool {
        true
    }
}
