//! A subject that holds a database to the schedule and the cost of its checkpoints, as
//! docs/engine.md and docs/format.md state them.

use std::collections::BTreeSet;
use std::ops::Range;

use wreckon::pager::PagerStats;
use wreckon::vfs::Fs;
use wreckon::{PageNo, Pager, PagerOptions};
use wreckon_sim::{Ack, CrashTest, Dice, Fault, Faults, Result, Subject, reached};

use crate::metered::{Calls, Metered};
use crate::support::{len, number_at, page_bytes};

const PAGE: u64 = 512;
const PAGES_AT: u64 = 8192;
const INTENTS: [u64; 4] = [6144, 6656, 7168, 7680];
/// How many pages a step copies for each page of the commit before it.
const STEP_FACTOR: u64 = 16;
/// The lowest threshold, in pages, at which there are steps.
const STEPPED_THRESHOLD: u64 = 32;

#[derive(Clone, Debug, Default)]
struct PagerCosts {
    /// The threshold for a checkpoint, in pages.
    threshold: u64,
    /// How many bytes of each page are not zero.
    filled: usize,
}

/// What has happened since the last checkpoint.
#[derive(Debug, Default)]
struct Interval {
    /// The counters and the number of pages at its start.
    stats: PagerStats,
    page_count: u64,
    /// How many pages were committed: in all, and by the last commit.
    frames: u64,
    last_frames: u64,
    /// The pages that have changed since they were last copied.
    uncopied: BTreeSet<u64>,
    /// Once steps have begun, the pages that they have yet to copy.
    for_steps: Option<BTreeSet<u64>>,
}

struct Store {
    pager: Pager,
    metered: Metered,
    /// The same files, for looking at them without being counted.
    fs: Fs,
    interval: Interval,
}

impl Store {
    fn wal_bytes(&self) -> u64 {
        self.pager.stats().wal.bytes_written - self.interval.stats.wal.bytes_written
    }

    /// What is compared with the threshold.
    fn wal_size(&self) -> u64 {
        self.wal_bytes().max(self.interval.frames * PAGE)
    }

    fn checkpoints(&self) -> u64 {
        self.pager.stats().checkpoints - self.interval.stats.checkpoints
    }

    /// The main file has room for new pages, up to half as many bytes as the WAL holds.
    fn check_reserved_space(&self) {
        let wanted = self.interval.page_count + self.wal_bytes().div_ceil(2 * PAGE);
        let wanted = wanted.min(self.pager.page_count().into());
        let found = (len(&self.fs, "db") - PAGES_AT) / PAGE;
        assert!(found == wanted || (found > wanted && self.interval.for_steps.is_some()));
    }

    fn begin_interval(&mut self) {
        let (stats, page_count) = (self.pager.stats(), self.pager.page_count().into());
        self.interval = Interval { stats, page_count, ..Interval::default() };
    }

    /// Runs `work`, and checks that the counters tell what it did, that it allocated only new
    /// space, and that it left the newest intent standing.
    /// Gives the pages that it copied, and how often it synced the main file.
    fn measure(&mut self, work: impl FnOnce(&mut Pager) -> Result) -> Result<(Vec<u64>, u64)> {
        let intents = |fs: &Fs| INTENTS.map(|slot| number_at(fs, "db", slot + 8));
        let (before, newest) = (self.pager.stats(), intents(&self.fs).into_iter().max());
        let len_before = len(&self.fs, "db");
        self.metered.take_calls();
        work(&mut self.pager)?;
        let (Calls { syncs, writes, allocations, .. }, after) =
            (self.metered.take_calls(), self.pager.stats());
        let is_new_space = |bytes: &Range<u64>| bytes.end > bytes.start.max(len_before);
        assert!(self.interval.for_steps.is_some() || allocations.iter().all(is_new_space));
        let of_pages = writes
            .into_iter()
            .filter(|it| !it.0.to_string_lossy().contains("wal") && it.1.end > PAGES_AT);
        let numbers =
            |bytes: Range<u64>| (bytes.start - PAGES_AT) / PAGE..(bytes.end - PAGES_AT) / PAGE;
        let copied: Vec<_> = of_pages.flat_map(|(_, bytes)| numbers(bytes)).collect();
        let main_bytes = |stats: &PagerStats| stats.bytes_written - stats.wal.bytes_written;
        assert_eq!(after.syncs - before.syncs, syncs);
        assert_eq!(after.pages_checkpointed - before.pages_checkpointed, copied.len() as u64);
        assert_eq!(main_bytes(&after) - main_bytes(&before), copied.len() as u64 * PAGE);
        assert!(intents(&self.fs).into_iter().any(|intent| Some(intent) == newest));
        Ok((copied, syncs - (after.wal.syncs - before.wal.syncs)))
    }
}

impl PagerCosts {
    fn commit(&self, pager: &mut Pager, pages: Range<u32>) -> Result {
        let mut transaction = pager.begin()?;
        transaction.resize(transaction.page_count().max(pages.end))?;
        for page in pages.map(PageNo) {
            let byte = next_byte(transaction.read(page)?[0]);
            transaction.write(page, &vec![byte; self.filled])?;
        }
        Ok(transaction.commit()?)
    }
}

impl Interval {
    /// The first step syncs an intent. Each copies the next of the pages that were waiting then.
    fn check_step(&mut self, copied: &[u64], syncs: u64) {
        assert_eq!(syncs, u64::from(self.for_steps.is_none()));
        let left = self.for_steps.get_or_insert_with(|| self.uncopied.clone());
        let due: Vec<_> =
            (0..STEP_FACTOR * self.last_frames).map_while(|_| left.pop_first()).collect();
        assert_eq!(copied, due);
        self.uncopied.retain(|page| !due.contains(page));
        if syncs == 0 {
            reached(if due.is_empty() { "nothing left for steps" } else { "further step" });
        }
    }
}

/// What follows `byte` in a page. It is never 0.
fn next_byte(byte: u8) -> u8 {
    byte % u8::MAX + 1
}

impl Subject for PagerCosts {
    type Store = Store;
    /// The pages that one commit changes.
    type Op = Range<u32>;
    /// The first byte of each page.
    type Model = Vec<u8>;

    fn vary(&mut self, dice: &mut Dice<'_>, _: Faults) {
        self.threshold = dice.pick(&[10, 32, 100, 256]);
        self.filled = dice.pick(&[1, 500]);
    }

    fn generate(&self, dice: &mut Dice<'_>, model: &Vec<u8>) -> Range<u32> {
        let count = model.len() as u64;
        let first = if count < self.threshold { count } else { dice.below(count) };
        let len = 1 + if dice.one_in(4) { dice.below(self.threshold / 4) } else { dice.below(2) };
        u32::try_from(first).unwrap()..u32::try_from(first + len).unwrap()
    }

    fn predict(&self, model: &mut Vec<u8>, pages: &Range<u32>) {
        model.resize(model.len().max(pages.end as usize), 0);
        pages.clone().for_each(|page| model[page as usize] = next_byte(model[page as usize]));
    }

    fn open(&self, fs: &Fs) -> Result<Store> {
        let metered = Metered::new(fs);
        let options = PagerOptions::new().page_size(PAGE.try_into()?).zero_ahead(0);
        let options = options.checkpoint_after(self.threshold * PAGE);
        let pager = Pager::open(&metered.fs(), "db", options)?;
        let mut store = Store { pager, metered, fs: fs.clone(), interval: Interval::default() };
        store.measure(|pager| Ok(pager.checkpoint().map(drop)?))?;
        store.begin_interval();
        Ok(store)
    }

    fn apply(&self, store: &mut Store, pages: &Range<u32>) -> Result<Ack> {
        let (size, threshold) = (store.wal_size(), self.threshold * PAGE);
        if size >= threshold {
            // The transaction gets a `begin` of its own, so that the next interval starts between them.
            let (copied, syncs) = store.measure(|pager| Ok(pager.begin().map(drop)?))?;
            assert_eq!((store.checkpoints(), syncs), (1, 3));
            assert!(copied.iter().eq(&store.interval.uncopied));
            store.begin_interval();
            reached("checkpoint");
        }
        let (copied, syncs) = store.measure(|pager| self.commit(pager, pages.clone()))?;
        assert_eq!(store.checkpoints(), 0);
        if self.threshold >= STEPPED_THRESHOLD
            && (threshold - threshold / 8..threshold).contains(&size)
        {
            store.interval.check_step(&copied, syncs);
        } else {
            assert_eq!((copied.len(), syncs), (0, 0));
        }
        store.interval.last_frames = pages.len() as u64;
        store.interval.frames += pages.len() as u64;
        store.interval.uncopied.extend(pages.clone().map(u64::from));
        if let Some(left) = &mut store.interval.for_steps {
            left.retain(|page| !(pages.start.into()..pages.end.into()).contains(page));
        }
        store.check_reserved_space();
        Ok(Ack::Durable)
    }

    fn read(&self, store: &mut Store) -> Result<Vec<u8>> {
        Ok(page_bytes(&store.pager))
    }
}

#[test]
fn checkpoints_and_their_steps_come_when_the_manual_says_and_copy_no_page_twice() {
    let test = CrashTest::subject(PagerCosts::default()).faults([Fault::Kill, Fault::Drop]);
    let report = test.steps(150).images(2).seeds(80).run();
    report.assert();
    assert_eq!(report.reached.len(), 3, "{:?}", report.reached);
}
