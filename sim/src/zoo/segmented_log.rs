//! A log in numbered segments, with a marker that names the first.

use wreckon::vfs::{File, Fs};

use super::frame::{Frame, Value, open_or_create};
use super::variant::{Bug, Variant};
use crate::choice::dice::Dice;
use crate::crash_test::CrashTest;
use crate::disk::faults::kinds::Faults;
use crate::oracle::subject::{Ack, Result, Subject};

/// The lengths of values: within one sector, and across two.
const VALUE_LENGTHS: [usize; 2] = [100, 700];

/// An [`Op`] before its value is drawn.
#[derive(Clone, Copy, Debug)]
enum OpKind {
    Append,
    Commit,
    Trim,
}

/// Each kind of operation with its weight. Replay files store an index into this list.
const OP_WEIGHTS: [(OpKind, u32); 3] =
    [(OpKind::Append, 2), (OpKind::Commit, 2), (OpKind::Trim, 1)];

#[derive(Clone, Debug)]
pub(super) struct SegmentedLog {
    variant: Variant,
    /// How many records fill a segment.
    per_segment: usize,
}

#[derive(Debug)]
pub(super) enum Op {
    /// Appends and syncs.
    Commit(Value),
    /// Appends without a sync.
    Append(Value),
    /// Drops the oldest segment, unless it is the only one with records.
    Trim,
}

/// An open log.
#[derive(Debug)]
pub(super) struct Store {
    fs: Fs,
    /// The number of the first segment.
    head: u32,
    /// The number that the next new segment gets.
    next: u32,
    tail: Option<LastSegment>,
    values: Vec<Value>,
}

/// The segment that is being appended to.
#[derive(Debug)]
struct LastSegment {
    file: Box<dyn File>,
    records: usize,
    end: u64,
}

fn segment(number: u32) -> String {
    format!("{number}.log")
}

impl SegmentedLog {
    pub(super) fn new(variant: Variant) -> Self {
        Self { variant, per_segment: 1 }
    }

    pub(super) fn test(variant: Variant) -> CrashTest {
        CrashTest::subject(Self::new(variant))
    }

    fn append(&self, store: &mut Store, value: &Value) -> Result {
        let LastSegment { file, records, end } = match store.tail.take() {
            Some(tail) if tail.records < self.per_segment => tail,
            full => {
                if let Some(old) = full.filter(|_| !self.variant.has_bug(Bug::RolloverHole)) {
                    old.file.sync_data()?;
                }
                let file = store.fs.create(segment(store.next))?;
                store.next += 1;
                if !self.variant.has_bug(Bug::NoDirSync) {
                    store.fs.sync_dir(".")?;
                }
                LastSegment { file, records: 0, end: 0 }
            }
        };
        let frame = Frame::plain(0, value);
        file.write_all_at(&frame, end)?;
        store.tail =
            Some(LastSegment { file, records: records + 1, end: end + frame.len() as u64 });
        store.values.push(value.clone());
        Ok(())
    }

    fn trim(&self, store: &mut Store) -> Result {
        let (fs, in_place) = (&store.fs, self.variant.has_bug(Bug::HeadInPlace));
        let marker = fs.create(if in_place { "head" } else { "head.tmp" })?;
        marker.write_all_at(&Frame::plain(store.head + 1, &Value::default()), 0)?;
        marker.sync_data()?;
        if !in_place {
            fs.rename("head.tmp", "head")?;
        }
        // The old segment may be removed only once no crash can bring back the marker that names
        // it.
        fs.sync_dir(".")?;
        fs.remove_file(segment(store.head))?;
        store.head += 1;
        store.values.drain(..self.per_segment);
        Ok(())
    }
}

impl Subject for SegmentedLog {
    type Store = Store;
    type Op = Op;
    type Model = Vec<Value>;

    fn vary(&mut self, dice: &mut Dice<'_>, _: Faults) {
        self.per_segment = dice.size(1..4);
    }

    fn generate(&self, dice: &mut Dice<'_>, _: &Vec<Value>) -> Op {
        let (kind, _) = OP_WEIGHTS[dice.weighted(&OP_WEIGHTS.map(|(_, weight)| weight))];
        match kind {
            OpKind::Append => Op::Append(Value::draw(dice, &VALUE_LENGTHS)),
            OpKind::Commit => Op::Commit(Value::draw(dice, &VALUE_LENGTHS)),
            OpKind::Trim => Op::Trim,
        }
    }

    fn predict(&self, values: &mut Vec<Value>, op: &Op) {
        match op {
            Op::Commit(value) | Op::Append(value) => values.push(value.clone()),
            Op::Trim if values.len() > self.per_segment => drop(values.drain(..self.per_segment)),
            Op::Trim => {}
        }
    }

    fn open(&self, fs: &Fs) -> Result<Store> {
        let mut head = 0;
        if fs.exists("head")? {
            let marker = open_or_create(fs, "head")?;
            head = Frame::decode_plain(&marker.read_all()?).map_or(0, |marker| marker.tag);
            marker.sync_data()?;
        }
        let mut store = Store { fs: fs.clone(), head, next: head, tail: None, values: Vec::new() };
        while fs.exists(segment(store.next))? {
            let file = open_or_create(fs, &segment(store.next))?;
            let (bytes, mut count, mut end) = (file.read_all()?, 0, 0);
            while let Some(frame) = Frame::decode_plain(&bytes[end..]) {
                (count, end) = (count + 1, end + frame.len());
                store.values.push(frame.value);
            }
            store.tail = Some(LastSegment { file, records: count, end: end as u64 });
            store.next += 1;
        }
        if let Some(LastSegment { file, end, .. }) = &store.tail {
            if file.len()? > *end {
                file.set_len(*end)?;
            }
            file.sync_data()?;
            fs.sync_dir(".")?;
        }
        Ok(store)
    }

    fn apply(&self, store: &mut Store, op: &Op) -> Result<Ack> {
        if let Op::Commit(value) | Op::Append(value) = op {
            self.append(store, value)?;
        }
        match (op, &store.tail) {
            (Op::Commit(_) | Op::Trim, Some(LastSegment { file, .. })) => file.sync_data()?,
            _ => return Ok(Ack::Written),
        }
        if matches!(op, Op::Trim) && store.values.len() > self.per_segment {
            self.trim(store)?;
        }
        Ok(Ack::Durable)
    }

    fn read(&self, store: &mut Store) -> Result<Vec<Value>> {
        Ok(store.values.clone())
    }
}
