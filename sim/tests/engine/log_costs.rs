//! A subject that holds each operation of a log to its cost in syncs, bytes and space, as
//! docs/engine.md and docs/format.md state it. No crash shows an engine that is merely wasteful.

use wreckon::SyncLevel::{self, Extra, Full, Normal, Off};
use wreckon::vfs::Fs;
use wreckon::{Log, LogOptions};
use wreckon_sim::{Ack, CrashTest, Dice, Fault, Faults, Result, Subject, reached};

use crate::metered::Metered;
use crate::support::{MARKERS, RECORDS_AT, file_paths, len, number_at, segment_path};

const HEADER: u64 = 24;
const SECTOR: u32 = 512;
const WATERMARKS: [u64; 2] = [6144, 10240];
/// A lazy opener of a closed log reads no more than this, however long the log and its zeros are.
const LAZY_READ_MAX: u64 = 48 << 10;

#[derive(Clone, Debug, Default)]
struct LogCosts {
    level: SyncLevel,
    segment_size: Option<u64>,
    padded: bool,
    zero_ahead: u64,
    spare: u64,
    longest_record: u64,
}

#[derive(Debug)]
enum Op {
    /// Commits a record of this length.
    Commit(u64),
    Sync,
    Empty,
}

struct Store {
    log: Log,
    metered: Metered,
    /// The same files, for looking at them without being counted.
    fs: Fs,
}

/// How far a log has got, and what that has cost since it was opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Progress {
    end: u64,
    vouched: u64,
    /// The length of the file that holds the end.
    file_len: u64,
    syncs: u64,
    bytes_zeroed: u64,
}

impl LogCosts {
    fn options(&self) -> LogOptions {
        let options = LogOptions::new().sync(self.level).zero_ahead(self.zero_ahead);
        let options = options.spare(self.spare);
        let options = self.segment_size.map_or(options, |size| options.segment_size(size));
        if self.padded { options.pad_to(SECTOR) } else { options }
    }

    fn head(&self) -> &'static str {
        if self.segment_size.is_some() { "log/head" } else { "log" }
    }

    /// The file that holds `lsn`, and the offset in it.
    fn place(&self, fs: &Fs, lsn: u64) -> (String, u64) {
        match self.segment_size {
            Some(size) => (segment_path(lsn / size), lsn % size),
            None => ("log".into(), RECORDS_AT + lsn - number_at(fs, "log", MARKERS[0] + 16)),
        }
    }

    /// How far the head marker, and then each current watermark, vouches for the log.
    fn vouchers(&self, fs: &Fs) -> Vec<u64> {
        let number = |offset| number_at(fs, self.head(), offset);
        let salt = |offset| number(offset) & u64::from(u32::MAX);
        let current = WATERMARKS.into_iter().filter(|&slot| salt(slot) == salt(MARKERS[0] + 64));
        [MARKERS[0] + 24].into_iter().chain(current.map(|slot| slot + 4)).map(number).collect()
    }

    fn progress(&self, Store { log, fs, .. }: &Store) -> Progress {
        let vouched = self.vouchers(fs).into_iter().max().unwrap_or(0);
        let (end, stats) = (log.end().0, log.stats());
        let file_len = len(fs, self.place(fs, end).0);
        Progress { end, vouched, file_len, syncs: stats.syncs, bytes_zeroed: stats.bytes_zeroed }
    }

    /// Where adding `span` bytes and taking the log to `goal` should leave it, within one file.
    fn expected(&self, store: &Store, span: u64, goal: Ack) -> Progress {
        let (mut next, durable) = (self.progress(store), store.log.durable_end().0);
        let offset = self.place(&store.fs, next.end).1 + span;
        next.end += span;
        let syncs = goal >= Ack::Durable && next.end > durable;
        let sector = u64::from(SECTOR);
        let padding = if syncs && self.padded && !offset.is_multiple_of(sector) {
            (offset + HEADER).next_multiple_of(sector) - offset
        } else {
            0
        };
        next.end += padding;
        let (offset, group) = (offset + padding, next.end - durable);
        if span > 0 && offset > next.file_len && syncs && group <= self.zero_ahead / 8 {
            reached("zeroing ahead");
            next.file_len = (offset + self.zero_ahead).min(self.segment_size.unwrap_or(u64::MAX));
            next.bytes_zeroed += next.file_len.saturating_sub(offset);
        }
        if span + padding > 0 {
            next.file_len = next.file_len.max(offset);
        }
        let unvouched = next.end - next.vouched;
        let vouching_syncs = if syncs && self.padded && next.file_len - offset < sector + group {
            reached("no room for a patch");
            2
        } else if syncs && group < 256 << 10 && unvouched >= 1 << 20 {
            reached("a mebibyte unvouched");
            1
        } else {
            u64::from((goal == Ack::Sealed && unvouched > 0) || (syncs && group >= 256 << 10))
        };
        next.syncs += u64::from(syncs) + vouching_syncs;
        Progress { vouched: if vouching_syncs > 0 { next.end } else { next.vouched }, ..next }
    }

    /// Commits a record of `len` bytes, or syncs if there is none.
    fn write(&self, store: &Store, len: Option<u64>) -> Result<Ack> {
        let goal = match (self.level, len) {
            (Off, _) | (Normal, Some(_)) => Ack::Written,
            (Full, Some(_)) => Ack::Durable,
            _ => Ack::Sealed,
        };
        let before = self.progress(store);
        let expected = self.expected(store, len.map_or(0, |len| HEADER + len), goal);
        match len {
            Some(len) => store.log.append_and_commit(&vec![1; len.try_into()?]).map(drop)?,
            None => store.log.sync()?,
        }
        let (found, vouchers) = (self.progress(store), self.vouchers(&store.fs));
        // A new watermark leaves the one before it standing. A large commit may write several.
        let is_small = len.is_none_or(|len| len < 20_000);
        assert!(!is_small || vouchers[0] == found.vouched || vouchers.contains(&before.vouched));
        let segments = |lsn: u64| self.segment_size.map(|size| lsn.div_ceil(size));
        if self.level != Off && segments(found.end) > segments(before.vouched) {
            reached("a new segment");
            assert_eq!(found.vouched, found.end);
        } else if self.level == Normal && len.is_none() {
            // Zeros may follow, if any commit since the last sync has grown the file.
            assert_eq!((found.end, found.vouched), (expected.end, expected.vouched));
        } else if segments(found.end + 1) == segments(before.end) {
            assert_eq!(found, expected, "from {before:?}");
        }
        Ok(goal)
    }

    fn empty(&self, store: &Store) -> Result<Ack> {
        let Store { log, fs, .. } = store;
        let ack = self.write(store, None)?;
        let (before, offset) = (log.stats(), self.place(fs, log.end().0).1);
        log.truncate_before(log.end())?;
        assert_eq!(log.stats().syncs - before.syncs, if self.level == Off { 0 } else { 2 });
        if self.segment_size.is_some() {
            assert!(file_paths(fs).len() <= 2);
        } else {
            assert_eq!(log.stats().reuses - before.reuses, u64::from(offset > RECORDS_AT));
            assert!(len(fs, "log") <= RECORDS_AT + self.spare);
        }
        Ok(ack)
    }
}

impl Subject for LogCosts {
    type Store = Store;
    type Op = Op;
    /// The length of each record.
    type Model = Vec<u64>;

    fn vary(&mut self, dice: &mut Dice<'_>, faults: Faults) {
        let loses_power = faults.intersects([Fault::Drop, Fault::Tear]);
        self.level = dice.pick(&[Full, Full, Extra, Normal, if loses_power { Full } else { Off }]);
        self.segment_size = dice.pick(&[None, None, Some(64 << 10), Some(8 << 20)]);
        self.padded = dice.one_in(3);
        self.zero_ahead = dice.pick(&[0, 6000, 20_000, 200_000]);
        self.spare = if self.segment_size.is_some() { 0 } else { dice.pick(&[0, 30_000]) };
        self.longest_record = dice.pick(&[700, 700, 5000, 5000, 20_000, 300_000]);
    }

    fn generate(&self, dice: &mut Dice<'_>, _: &Vec<u64>) -> Op {
        match dice.weighted(&[20, 2, 1]) {
            0 => Op::Commit(dice.below(self.longest_record)),
            1 => Op::Sync,
            _ => Op::Empty,
        }
    }

    fn predict(&self, model: &mut Vec<u64>, op: &Op) {
        match op {
            Op::Commit(len) => model.push(*len),
            Op::Sync => {}
            Op::Empty => model.clear(),
        }
    }

    fn open(&self, fs: &Fs) -> Result<Store> {
        let metered = Metered::new(fs);
        let log = Log::open(&metered.fs(), "log", self.options())?;
        let syncs = metered.take_calls().syncs;
        assert!(log.recovery().created || log.stats().syncs == syncs);
        Ok(Store { log, metered, fs: fs.clone() })
    }

    fn apply(&self, store: &mut Store, op: &Op) -> Result<Ack> {
        let before = store.log.stats().syncs;
        let ack = match *op {
            Op::Commit(len) => self.write(store, Some(len))?,
            Op::Sync => self.write(store, None)?,
            Op::Empty => self.empty(store)?,
        };
        assert_eq!(store.log.stats().syncs - before, store.metered.take_calls().syncs);
        Ok(ack)
    }

    fn read(&self, store: &mut Store) -> Result<Vec<u64>> {
        let (mut reader, mut lens) = (store.log.read()?, Vec::new());
        while let Some(record) = reader.next_record()? {
            lens.push(record.data.len() as u64);
        }
        Ok(lens)
    }

    fn close(&self, mut store: Store) -> Result<Ack> {
        let records = self.read(&mut store)?.len() as u64;
        store.log.close()?;
        for lazy in [false, true] {
            store.metered.take_calls();
            let options = self.options().read_only(true).buffer_size(4096).lazy(lazy);
            let recovery = Log::open(&store.metered.fs(), "log", options)?.recovery();
            assert!(recovery.closed_cleanly);
            assert_eq!(recovery.records, if lazy { 0 } else { records });
        }
        assert!(store.metered.take_calls().bytes_read <= LAZY_READ_MAX);
        Ok(if self.level == Off { Ack::Written } else { Ack::Sealed })
    }
}

#[test]
fn each_operation_of_a_log_costs_what_the_manual_says() {
    let report = CrashTest::subject(LogCosts::default()).steps(60).images(2).seeds(400).run();
    report.assert();
    assert_eq!(report.reached.len(), 4, "{:?}", report.reached);
}
