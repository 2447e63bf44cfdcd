//! The pager under test.

use wreckon::pager::{Checkpoint, Page, PagerStats, Snapshot};
use wreckon::vfs::Fs;
use wreckon::{PageNo, Pager, SyncLevel};

use super::settings;
use super::settings::{SECTOR, Settings, draw_tag, payload, tag_of};
use crate::choice::dice::Dice;
use crate::disk::faults::kinds::Faults;
use crate::oracle::subject::{Ack, Result, Subject, WrongData};

const PATH: &str = "db";
const PAGES_MAX: u64 = 12;
/// Each is read in full again and again, so more would make a long workload's cost quadratic.
const SNAPSHOTS_MAX: usize = 8;

/// [`wreckon::Pager`]. Each seed draws its page size, cache, threshold, padding and sync level.
#[derive(Clone, Debug, Default)]
pub(super) struct PagerSubject {
    settings: Settings,
    page_size: usize,
    cache_pages: usize,
    checkpoint_after: u64,
    checkpoint_on_close: bool,
    /// Whether a snapshot is always open, so that checkpoints pin pages or are deferred.
    watched: bool,
}

impl PagerSubject {
    pub(super) fn at(level: Option<SyncLevel>) -> Self {
        Self { settings: Settings::at(level), ..Self::default() }
    }
}

/// The tag that each page's bytes follow from.
type Tags = Vec<u8>;

#[derive(Debug)]
pub(super) enum Op {
    Commit(Vec<Step>),
    Rollback(Vec<Step>),
    Checkpoint,
    Sync,
    TakeSnapshot,
    /// Checks the snapshots, and lets the oldest go.
    DropSnapshot,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Step {
    /// Gives a page a tag, first growing the database if it is too short.
    Write(u32, u8),
    Resize(u32),
    Read(u32),
}

impl Step {
    fn predict(self, tags: &mut Tags) {
        match self {
            Self::Write(page, tag) => {
                tags.resize(tags.len().max(page as usize + 1), 0);
                tags[page as usize] = tag;
            }
            Self::Resize(count) => tags.resize(count as usize, 0),
            Self::Read(_) => {}
        }
    }
}

#[derive(Debug)]
pub(super) struct Store {
    pager: Pager,
    /// What the database, and each snapshot, should hold.
    tags: Tags,
    snapshots: Vec<(Snapshot, Tags)>,
    /// Until the first read, `tags` is what was read on opening.
    fresh: bool,
}

impl Store {
    fn transact(&mut self, steps: &[Step], commit: bool) -> Result {
        let (capacity, mut tags) = (self.pager.page_capacity(), self.tags.clone());
        let mut transaction = self.pager.begin()?;
        for step in steps {
            step.predict(&mut tags);
            match *step {
                Step::Write(page, tag) => {
                    transaction.resize(transaction.page_count().max(page + 1))?;
                    transaction.write(PageNo(page), &payload(tag, used(tag, capacity)))?;
                }
                Step::Resize(count) => transaction.resize(count)?,
                Step::Read(page) => {
                    let Some(expected) = tags.get(page as usize) else { continue };
                    if page_tag(&transaction.read(PageNo(page))?)? != *expected {
                        return Err(WrongData::new("a transaction read the wrong page").into());
                    }
                }
            }
        }
        if commit {
            transaction.commit()?;
            self.tags = tags;
        }
        Ok(())
    }

    fn check_snapshots(&self) -> Result {
        for (snapshot, expected) in &self.snapshots {
            let found = read_tags(snapshot.page_count(), |page| snapshot.read(page))?;
            if found != *expected {
                return Err(
                    WrongData::new(format!("a snapshot of {expected:?} shows {found:?}")).into()
                );
            }
        }
        Ok(())
    }
}

/// How much of a page a tag fills. One in four leaves zeros at the end, which the WAL leaves out.
fn used(tag: u8, capacity: usize) -> usize {
    if tag % 4 == 3 { capacity * usize::from(tag) / 256 } else { capacity }
}

fn page_tag(page: &[u8]) -> Result<u8> {
    let (data, rest) = page.split_at(used(page[0], page.len()));
    if rest.iter().fold(0, |any, byte| any | byte) != 0 {
        return Err(WrongData::new("a page does not end in the zeros that were written").into());
    }
    tag_of(data)
}

fn read_tags(count: u32, read: impl Fn(PageNo) -> wreckon::Result<Page>) -> Result<Tags> {
    (0..count).map(|page| page_tag(&read(PageNo(page))?)).collect()
}

fn draw_steps(dice: &mut Dice<'_>, pages: usize) -> Vec<Step> {
    let page = |dice: &mut Dice<'_>| {
        u32::try_from(dice.below(PAGES_MAX.min(pages as u64 + 3))).expect("below PAGES_MAX")
    };
    let most = if dice.one_in(4) { 9 } else { 3 };
    (0..=dice.below(most))
        .map(|_| match dice.weighted(&[8, 1, 1]) {
            0 => Step::Write(page(dice), draw_tag(dice)),
            1 => Step::Resize(page(dice)),
            _ => Step::Read(page(dice)),
        })
        .collect()
}

fn mark(before: &PagerStats, after: &PagerStats) {
    settings::mark_log(&before.wal, &after.wal);
    settings::mark_growth(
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
}

impl Subject for PagerSubject {
    type Store = Store;
    type Op = Op;
    type Model = Tags;

    fn generate(&self, dice: &mut Dice<'_>, model: &Tags) -> Op {
        match dice.weighted(&[14, 2, 3, 1, 2, 1]) {
            0 => Op::Commit(draw_steps(dice, model.len())),
            1 => Op::Rollback(draw_steps(dice, model.len())),
            2 => Op::Checkpoint,
            3 => Op::Sync,
            4 => Op::TakeSnapshot,
            _ => Op::DropSnapshot,
        }
    }

    fn predict(&self, model: &mut Tags, op: &Op) {
        if let Op::Commit(steps) = op {
            for step in steps {
                step.predict(model);
            }
        }
    }

    fn open(&self, fs: &Fs) -> Result<Store> {
        let options = (self.settings.pager().page_size(self.page_size))
            .cache_size(self.cache_pages * self.page_size)
            .checkpoint_after(self.checkpoint_after)
            .checkpoint_on_close(self.checkpoint_on_close);
        let (pager, tags) = self.settings.open(fs, PATH, |read_only| {
            let pager = Pager::open(fs, PATH, options.read_only(read_only))?;
            let tags = read_tags(pager.page_count(), |page| pager.read(page))?;
            Ok((pager, tags))
        })?;
        settings::mark_recovery(pager.recovery().wal, &pager.stats().wal);
        Ok(Store { pager, tags, snapshots: Vec::new(), fresh: true })
    }

    fn apply(&self, store: &mut Store, op: &Op) -> Result<Ack> {
        let before = store.pager.stats();
        let ack = match op {
            Op::Commit(steps) => store.transact(steps, true).map(|()| self.settings.committed())?,
            Op::Rollback(steps) => store.transact(steps, false).map(|()| Ack::Buffered)?,
            Op::Checkpoint => match store.pager.checkpoint()? {
                Checkpoint::Done => self.settings.synced(),
                _ => Ack::Buffered,
            },
            Op::Sync => store.pager.sync().map(|()| self.settings.synced())?,
            Op::TakeSnapshot if store.snapshots.len() < SNAPSHOTS_MAX => Ack::Buffered,
            Op::TakeSnapshot | Op::DropSnapshot => {
                store.check_snapshots()?;
                store.snapshots.drain(..store.snapshots.len().min(1));
                Ack::Buffered
            }
        };
        if matches!(op, Op::TakeSnapshot) || (self.watched && store.snapshots.is_empty()) {
            store.snapshots.push((store.pager.snapshot(), store.tags.clone()));
        }
        mark(&before, &store.pager.stats());
        Ok(ack)
    }

    fn read(&self, store: &mut Store) -> Result<Tags> {
        if std::mem::take(&mut store.fresh) {
            return Ok(store.tags.clone());
        }
        store.check_snapshots()?;
        read_tags(store.pager.page_count(), |page| store.pager.read(page))
    }

    fn close(&self, store: Store) -> Result<Ack> {
        store.check_snapshots()?;
        Ok(store.pager.close().map(|()| self.settings.closed())?)
    }

    fn faults(&self) -> Faults {
        Faults::STANDARD
    }

    fn vary(&mut self, dice: &mut Dice<'_>, faults: Faults) {
        self.settings.vary(dice, faults);
        self.page_size = (SECTOR as usize) << [0, 1, 3, 4][dice.weighted(&[20, 8, 3, 1])];
        self.cache_pages = dice.pick(&[64, 12, 4, 4, 0]);
        self.checkpoint_after = self.page_size as u64 * dice.pick(&[1000, 1000, 12, 4, 0]);
        self.checkpoint_on_close = !dice.one_in(3);
        self.watched = dice.one_in(4);
    }

    fn cut_unvouched_tail(&self, store: &Store) -> bool {
        self.settings.excuses(store.pager.recovery().wal)
    }
}
