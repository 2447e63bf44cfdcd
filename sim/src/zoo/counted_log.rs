//! A log of values, and a second file that says how many of them are committed.

use wreckon::vfs::{File, Fs};

use super::frame::{Frame, Value, corrupt, open_or_create};
use super::variant::{Bug, Variant};
use crate::choice::dice::Dice;
use crate::crash_test::CrashTest;
use crate::oracle::subject::{Ack, Result, Subject};

/// The lengths of values: within one sector, and most of a page.
const VALUE_LENGTHS: [usize; 2] = [100, 3000];

#[derive(Clone, Debug)]
pub(super) struct CountedLog(Variant);

#[derive(Debug)]
pub(super) struct Store {
    fs: Fs,
    log: Box<dyn File>,
    values: Vec<Value>,
    end: u64,
}

impl CountedLog {
    pub(super) fn test(variant: Variant) -> CrashTest {
        CrashTest::subject(Self(variant))
    }
}

#[track_caller]
fn save_count(fs: &Fs, count: usize) -> Result {
    Ok(fs.replace("count", Frame::plain(count.try_into()?, &Value::default()))?)
}

impl Subject for CountedLog {
    type Store = Store;
    type Op = Value;
    type Model = Vec<Value>;

    fn generate(&self, dice: &mut Dice<'_>, _: &Vec<Value>) -> Value {
        Value::draw(dice, &VALUE_LENGTHS)
    }

    fn predict(&self, model: &mut Vec<Value>, op: &Value) {
        model.push(op.clone());
    }

    fn open(&self, fs: &Fs) -> Result<Store> {
        // The count comes first, so a log without one has lost it.
        if !fs.exists("count")? && !fs.exists("log")? {
            save_count(fs, 0)?;
        }
        // A killed process may have left its rename unsynced.
        fs.sync_dir(".")?;
        let count = fs.read("count").ok().and_then(|bytes| Frame::decode_plain(&bytes));
        let count = count.ok_or_else(|| corrupt("the count is damaged or missing"))?.tag;

        let log = open_or_create(fs, "log")?;
        fs.sync_dir(".")?;
        let (bytes, mut values, mut end) = (log.read_all()?, Vec::new(), 0);
        for _ in 0..count {
            let rest = &bytes[end..];
            let Some(frame) = Frame::decode_plain(rest) else {
                let is_blank = rest.iter().all(|byte| *byte == 0);
                if is_blank && self.0.has_bug(Bug::ZerosAsEnd) {
                    break;
                }
                return Err(corrupt("a committed value is damaged or missing"));
            };
            end += frame.len();
            values.push(frame.value);
        }
        Ok(Store { fs: fs.clone(), log, values, end: end as u64 })
    }

    fn apply(&self, store: &mut Store, value: &Value) -> Result<Ack> {
        let frame = Frame::plain(0, value);
        store.log.write_all_at(&frame, store.end)?;
        store.log.sync_data()?;
        save_count(&store.fs, store.values.len() + 1)?;
        store.end += frame.len() as u64;
        store.values.push(value.clone());
        Ok(Ack::Durable)
    }

    fn read(&self, store: &mut Store) -> Result<Vec<Value>> {
        Ok(store.values.clone())
    }
}
