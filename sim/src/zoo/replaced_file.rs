//! One value in a file that is replaced whole.

use wreckon::vfs::Fs;

use super::frame::{Value, read_if_there};
use super::variant::{Bug, Variant};
use crate::choice::dice::Dice;
use crate::crash_test::CrashTest;
use crate::oracle::subject::{Ack, Result, Subject};

/// The lengths of values: within one sector, and across two pages.
const VALUE_LENGTHS: [usize; 2] = [100, 5000];

#[derive(Clone, Debug)]
pub(super) struct ReplacedFile(pub(super) Variant);

impl ReplacedFile {
    pub(super) fn test(variant: Variant) -> CrashTest {
        CrashTest::subject(Self(variant))
    }
}

impl Subject for ReplacedFile {
    type Store = Fs;
    type Op = Value;
    type Model = Value;

    fn generate(&self, dice: &mut Dice<'_>, _: &Value) -> Value {
        Value::draw(dice, &VALUE_LENGTHS)
    }

    fn predict(&self, model: &mut Value, op: &Value) {
        model.clone_from(op);
    }

    fn open(&self, fs: &Fs) -> Result<Fs> {
        if fs.exists("db")? {
            // A killed process may have left its rename unsynced.
            fs.sync_dir(".")?;
        }
        Ok(fs.clone())
    }

    fn apply(&self, fs: &mut Fs, value: &Value) -> Result<Ack> {
        let file = fs.create("db.tmp")?;
        file.write_all_at(&value.0, 0)?;
        if !self.0.has_bug(Bug::RenameUnsynced) {
            file.sync_data()?;
        }
        fs.rename("db.tmp", "db")?;
        fs.sync_dir(".")?;
        Ok(Ack::Durable)
    }

    fn read(&self, fs: &mut Fs) -> Result<Value> {
        Ok(Value(read_if_there(fs, "db")?))
    }
}
