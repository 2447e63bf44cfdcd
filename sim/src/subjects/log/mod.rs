//! The log under test.

mod damage;
mod following;
mod restore;
mod rewriting;
mod store;

use wreckon::vfs::Fs;
use wreckon::{Log, LogOptions, Lsn, SyncLevel};

use super::checks::{self, expect_eq, open_and_compare};
use super::copies::{COPY, copy_files};
use super::foreign_dir::{Access, ForeignDir};
use super::payload::{LARGE_COMMIT, MEGABYTES, Payloads, draw_len, draw_tag, pattern};
use super::place::{Housing, NO_STORE, Place};
use super::prelude;
use super::settings::{BULK_ONE_IN, Options, Settings, claimed_faults, longest_record};
use crate::choice::dice::Dice;
use crate::disk::control::disk::Disk;
use crate::disk::faults::kinds::Faults;
use crate::oracle::reached::reached;
use crate::oracle::subject::{Ack, Error, Result, Subject};
use damage::Damage;
use following::follow_read_only;
use restore::Restore;
use store::{Store, entry_of, read_from};

const NAME: &str = "log";

/// A record: the tag that its bytes follow from, and how many there are.
type Entry = (u8, usize);

/// [`wreckon::Log`]. Each seed draws its layout, sizes, padding and sync levels.
#[derive(Clone, Debug, Default)]
pub(super) struct LogSubject {
    settings: Settings,
    segment_size: Option<u64>,
    opening: Opening,
    /// Whether a read-only opener, if the settings have one, is also followed.
    follows_peek: bool,
    workload: Workload,
}

/// How the subject learns what a log holds when it opens it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Opening {
    #[default]
    Replay,
    LazyThenRead,
    /// It reads a copy of the files, so that the log starts its work with nothing read.
    Lazy,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Workload {
    #[default]
    Mixed,
    /// As a replica's: it cuts often, and fetches what it commits. Every record has this length, so
    /// that a new one starts just where a cut one did.
    Replica(usize),
    /// It appends megabytes at once.
    Bulk,
}

#[derive(Debug)]
#[expect(private_interfaces, reason = "only the driver sees an operation, and it only prints it")]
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
    /// Cuts after the last record, under a follower that has caught up.
    KeepAll,
    DropFirst(usize),
    /// These four start at the record with this index.
    ReadFrom(usize),
    Get(usize),
    Follow(usize),
    FollowOne(usize),
    GetCut,
    Backup,
    Restore(Restore),
    /// These three work on a copy of the log.
    Damage(Damage),
    RewriteOnAFullDisk(usize),
    RewriteBesideAnOldHead(usize, u64),
}

impl LogSubject {
    pub(super) fn at(level: Option<SyncLevel>) -> Self {
        Self { settings: Settings::at(level), ..Self::default() }
    }

    fn draw_entry(&self, dice: &mut Dice<'_>) -> Entry {
        let len = match self.workload {
            Workload::Replica(len) => len,
            _ => draw_len(dice, longest_record(self.segment_size)),
        };
        if len == 0 { (0, 0) } else { (draw_tag(dice), len) }
    }

    fn open_at(&self, place: &Place) -> Result<Store> {
        let (fs, path, options) = (&place.fs, place.path(), self.settings.pick(&place.fs)?);
        if self.settings.has_prelude {
            prelude::run(fs, options, |options, writes| {
                let log = Log::open(fs, &path, options.log(self.segment_size))?;
                log.append_all(&[pattern(1, 700)][..usize::from(writes)])?;
                Ok(log.close()?)
            })?;
        }
        let mut own_fs = fs.clone();
        if self.settings.housing == Housing::Foreign {
            fs.create_dir_all(&path)?;
            own_fs = ForeignDir::over(fs, Access::Search);
        }
        let peek = || {
            let (log, entries) = self.open_and_list(&own_fs, &path, options, true)?;
            if self.follows_peek {
                follow_read_only(log, &entries, options.level)?;
            }
            Ok(entries)
        };
        let open = || self.open_and_list(&own_fs, &path, options, false);
        let (log, mut entries) = open_and_compare(&self.settings, fs, &path, peek, open)?;
        if self.settings.has_prelude && log.start() == Lsn(0) {
            expect_eq("the count of the prelude's records", &entries.len(), &1)?;
            entries.clear();
            log.truncate_before(log.end())?;
        }
        expect_eq("the segment size", &log.segment_size(), &self.segment_size)?;
        checks::check_recovery(log.recovery(), &log.stats())?;
        Ok(Store {
            log,
            options,
            place: place.clone(),
            payloads: Payloads { fs: fs.clone(), path },
            entries,
            fresh: true,
            following: None,
            cut: Vec::new(),
            has_stopped: false,
        })
    }

    fn open_and_list(
        &self,
        fs: &Fs,
        path: &str,
        options: Options,
        read_only: bool,
    ) -> Result<(Log, Vec<(Lsn, Entry)>)> {
        let options = options.log(self.segment_size).read_only(read_only);
        if self.opening == Opening::Replay {
            let mut entries = Vec::new();
            let replay =
                |record: wreckon::log::Record<'_>| entry_of(record).map(|it| entries.push(it));
            let log = Log::open_and_replay(fs, path, options, replay)?;
            expect_eq("the count of records", &log.recovery().records, &(entries.len() as u64))?;
            return Ok((log, entries));
        }
        let log = Log::open(fs, path, options.lazy(true))?;
        reached("lazy open");
        if log.recovery().closed_cleanly {
            expect_eq("the count of records read", &log.recovery().records, &0)?;
        }
        if self.opening == Opening::LazyThenRead || read_only {
            return read_from(&log, log.start()).map(|entries| (log, entries));
        }
        let spare = Disk::new().fs();
        copy_files((fs, path), (&spare, COPY))?;
        let copy = Log::open(&spare, COPY, LogOptions::new().read_only(true).lazy(true))?;
        reached("lazy open with nothing read");
        read_from(&copy, copy.start()).map(|entries| (log, entries))
    }

    fn operate(&self, store: &mut Store, op: &Op) -> Result<Ack> {
        let (options, nothing) = (store.options, |()| Ack::Buffered);
        Ok(match *op {
            Op::AppendAndCommit(entry) => {
                let ack = store.append_and_commit(entry)?;
                if matches!(self.workload, Workload::Replica(_)) {
                    store.get(store.entries.len() - 1)?;
                }
                ack
            }
            Op::Append(entry) => store.append(entry).map(nothing)?,
            Op::CommitAll(ref entries) => {
                store.append_all(entries)?;
                store.log.commit().map(|()| options.committed())?
            }
            Op::Commit => store.log.commit().map(|()| options.committed())?,
            Op::Flush => store.log.flush().map(|()| options.flushed())?,
            Op::Sync => store.log.sync().map(|()| options.synced())?,
            Op::KeepFirst(count) => store.cut_to(count).map(|()| options.synced())?,
            Op::KeepAll => store.cut_nothing().map(|()| options.synced())?,
            Op::DropFirst(count) => store.drop_first(count).map(|()| options.synced())?,
            Op::ReadFrom(index) => store.check_read_from(index).map(nothing)?,
            Op::Get(index) => store.get(index).map(nothing)?,
            Op::Follow(index) => store.follow(index, usize::MAX).map(nothing)?,
            Op::FollowOne(index) => store.follow(index, 1).map(nothing)?,
            Op::GetCut => store.get_cut().map(nothing)?,
            Op::Backup => store.back_up().map(|()| options.synced().min(Ack::Durable))?,
            Op::Damage(damage) => damage.rehearse(store).map(nothing)?,
            Op::RewriteOnAFullDisk(index) => store.rewrite_on_a_full_disk(index).map(nothing)?,
            Op::RewriteBesideAnOldHead(count, writes) => {
                store.rewrite_beside_an_old_head(count, writes).map(|()| options.flushed())?
            }
            Op::Restore(_) => unreachable!("it replaces the store"),
        })
    }
}

impl Subject for LogSubject {
    /// `None` after a move to a backup has failed.
    type Store = Option<Store>;
    type Op = Op;
    type Model = Vec<Entry>;

    fn generate(&self, dice: &mut Dice<'_>, model: &Vec<Entry>) -> Op {
        type Draw<'a> = &'a dyn Fn(&mut Dice<'_>) -> Op;
        let index = |dice: &mut Dice<'_>| dice.size(0..model.len() + 1);
        let unit =
            |dice: &mut Dice<'_>| (0..dice.size(0..4)).map(|_| self.draw_entry(dice)).collect();
        let is_small = model.iter().map(|(_, len)| len).sum::<usize>() < MEGABYTES;
        let bulk = u32::from(self.workload == Workload::Bulk && is_small);
        let replica = u32::from(matches!(self.workload, Workload::Replica(_)) && !model.is_empty());
        let moving = u32::from(self.settings.housing == Housing::Moving);
        // Replay files store an index into this list, so a new row goes last.
        let weighted: [(u32, Draw<'_>); 25] = [
            (22 + 20 * replica, &|dice| Op::AppendAndCommit(self.draw_entry(dice))),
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
            (4, &|dice| Op::Follow(index(dice))),
            (1, &|_| Op::Backup),
            (3, &|dice| Op::FollowOne(index(dice))),
            (1, &|_| Op::KeepAll),
            (40 * replica, &|_| Op::KeepFirst(model.len() - 1)),
            (1, &|_| Op::GetCut),
            (1, &|dice| Op::Damage(Damage::draw(dice, model.len()))),
            (1 + 2 * replica, &|dice| Op::RewriteOnAFullDisk(dice.size(0..model.len()))),
            (1 + 6 * replica, &|dice| {
                let writes = dice.pick(&[0, 1, 1, 2, 2, 3, 4, 5, 6, 8]);
                Op::RewriteBesideAnOldHead(model.len().saturating_sub(dice.size(0..3)), writes)
            }),
            (4 * moving, &|_| Op::Restore(Restore::Beside)),
            (2 * moving, &|_| Op::Restore(Restore::ByRenaming)),
            (6 * moving, &|dice| Op::Restore(Restore::ByCopying(dice.pick(&[0, 1, 1, 2])))),
            (20 * bulk, &|dice| Op::Append((draw_tag(dice), MEGABYTES))),
            (20 * bulk, &|dice| {
                Op::CommitAll(vec![(draw_tag(dice), LARGE_COMMIT); MEGABYTES / LARGE_COMMIT])
            }),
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

    fn open(&self, fs: &Fs) -> Result<Option<Store>> {
        self.open_at(&Place::find(fs, NAME, self.settings.housing)?).map(Some)
    }

    fn apply(&self, store: &mut Option<Store>, op: &Op) -> Result<Ack> {
        if let Op::Restore(how) = *op {
            let restored = self.restore(store.take().ok_or(NO_STORE)?, how)?;
            return Ok(store.insert(Store { fresh: false, ..restored }).options.synced());
        }
        let store = store.as_mut().ok_or(NO_STORE)?;
        let before = store.log.stats();
        let result = self.operate(store, op);
        store.has_stopped |= result.as_ref().is_err_and(checks::stops_a_log);
        if store.has_stopped {
            store.check_stopped()?;
        }
        let ack = result?;
        checks::mark_log(&before, &store.log.stats());
        store.with_durable_end(ack)
    }

    fn read(&self, store: &mut Option<Store>) -> Result<Vec<Entry>> {
        let store = store.as_mut().ok_or(NO_STORE)?;
        let found = if std::mem::take(&mut store.fresh) {
            store.entries.clone()
        } else {
            read_from(&store.log, store.log.start())?
        };
        Ok(found.into_iter().map(|(_, entry)| entry).collect())
    }

    fn close(&self, store: Option<Store>) -> Result<Ack> {
        store.ok_or(NO_STORE)?.close()
    }

    fn faults(&self) -> Faults {
        claimed_faults()
    }

    fn vary(&mut self, dice: &mut Dice<'_>, faults: Faults) {
        use Opening::{Lazy, LazyThenRead, Replay};
        // Replay files number these draws, so a new one goes last, with 0 for what was done before.
        self.settings.vary(dice, faults);
        self.segment_size = self.settings.draw_segment_size(dice);
        self.opening = [Replay, LazyThenRead, Lazy][dice.weighted(&[4, 1, 1])];
        self.follows_peek = dice.below(4) > 0;
        self.workload = match dice.weighted(&[BULK_ONE_IN * 3 / 4, BULK_ONE_IN / 4, 1]) {
            0 => Workload::Mixed,
            1 => Workload::Replica(dice.pick(&[40, 40, 176, 488])),
            _ => Workload::Bulk,
        };
        if self.workload == Workload::Bulk {
            // Each new segment begins with a sync.
            self.segment_size = self.segment_size.map(|_| 3 << 20);
            self.settings.enlarge_buffers();
        } else {
            self.settings.draw_housing(dice, faults, self.segment_size.is_some());
        }
    }

    fn is_corruption(&self, error: &Error) -> bool {
        checks::reports_damage(error)
    }

    fn cut_unvouched_tail(&self, store: &Option<Store>) -> bool {
        store.as_ref().is_some_and(|store| store.log.recovery().cut_tail())
    }

    fn seals_on_open(&self) -> bool {
        self.settings.seals_on_open()
    }

    fn erase_may_take_unsealed(&self) -> bool {
        true
    }
}
