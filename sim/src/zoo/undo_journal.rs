//! One value that is overwritten in place, after a journal has saved the old one.

use wreckon::vfs::{File, Fs};

use super::frame::{Frame, Value, open_or_create, read_if_there};
use super::variant::{Bug, Variant};
use crate::choice::dice::Dice;
use crate::crash_test::CrashTest;
use crate::oracle::subject::{Ack, Result, Subject};

/// The lengths of values: within one sector, and across several.
const VALUE_LENGTHS: [usize; 2] = [100, 1500];

#[derive(Clone, Debug)]
pub(super) struct UndoJournal(pub(super) Variant);

impl UndoJournal {
    pub(super) fn test(variant: Variant) -> CrashTest {
        CrashTest::subject(Self(variant))
    }
}

/// The open file of the value, and the file system in which to make journals.
#[derive(Debug)]
pub(super) struct Store {
    fs: Fs,
    db: Box<dyn File>,
}

fn overwrite(db: &dyn File, value: &Value) -> Result {
    db.write_all_at(&value.0, 0)?;
    if db.len()? > value.0.len() as u64 {
        db.set_len(value.0.len() as u64)?;
    }
    // Without this sync, the journal could be gone while the value is half written.
    Ok(db.sync_data()?)
}

impl Subject for UndoJournal {
    type Store = Store;
    type Op = Value;
    type Model = Value;

    fn generate(&self, dice: &mut Dice<'_>, _: &Value) -> Value {
        Value::draw(dice, &VALUE_LENGTHS)
    }

    fn predict(&self, model: &mut Value, op: &Value) {
        model.clone_from(op);
    }

    fn open(&self, fs: &Fs) -> Result<Store> {
        let db = open_or_create(fs, "db")?;
        if let Some(old) = Frame::decode_plain(&read_if_there(fs, "journal")?) {
            overwrite(&*db, &old.value)?;
            fs.remove_file("journal")?;
        }
        fs.sync_dir(".")?;
        Ok(Store { fs: fs.clone(), db })
    }

    fn apply(&self, Store { fs, db }: &mut Store, value: &Value) -> Result<Ack> {
        let journal = fs.create("journal")?;
        journal.write_all_at(&Frame::plain(0, &Value(db.read_all()?)), 0)?;
        journal.sync_data()?;
        fs.sync_dir(".")?;
        overwrite(&**db, value)?;
        fs.remove_file("journal")?;
        if !self.0.has_bug(Bug::UnlinkAsCommit) {
            fs.sync_dir(".")?;
        }
        Ok(Ack::Durable)
    }

    fn read(&self, Store { db, .. }: &mut Store) -> Result<Value> {
        Ok(Value(db.read_all()?))
    }
}
