//! A file of empty pages, whose header says how many there are.

use wreckon::vfs::{File, Fs};

use super::frame::{Frame, Value, corrupt, open_or_create};
use super::variant::{Bug, Variant};
use crate::choice::dice::Dice;
use crate::crash_test::CrashTest;
use crate::oracle::subject::{Ack, Result, Subject};

const PAGE: u64 = 512;

#[derive(Clone, Debug)]
pub(super) struct GrowingFile(pub(super) Variant);

impl GrowingFile {
    pub(super) fn test(variant: Variant) -> CrashTest {
        CrashTest::subject(Self(variant))
    }
}

#[derive(Debug)]
pub(super) struct AddPages(u32);

/// The open file, and how many pages it has after its header.
#[derive(Debug)]
pub(super) struct Store {
    file: Box<dyn File>,
    pages: u32,
}

fn length_for(pages: u32) -> u64 {
    (1 + u64::from(pages)) * PAGE
}

impl Subject for GrowingFile {
    type Store = Store;
    type Op = AddPages;
    type Model = u32;

    fn generate(&self, dice: &mut Dice<'_>, _: &u32) -> AddPages {
        AddPages(dice.pick(&[1, 2, 3]))
    }

    fn predict(&self, pages: &mut u32, op: &AddPages) {
        *pages += op.0;
    }

    fn open(&self, fs: &Fs) -> Result<Store> {
        let file = open_or_create(fs, "db")?;
        let bytes = file.read_all()?;
        let pages = Frame::decode_plain(&bytes).map_or(0, |header| header.tag);
        if pages > 0 && (bytes.len() as u64) < length_for(pages) {
            return Err(corrupt("the file is shorter than its header says"));
        }
        file.sync_data()?;
        fs.sync_dir(".")?;
        Ok(Store { file, pages })
    }

    fn apply(&self, Store { file, pages }: &mut Store, op: &AddPages) -> Result<Ack> {
        *pages += op.0;
        file.set_len(length_for(*pages))?;
        if !self.0.has_bug(Bug::LengthLags) {
            file.sync_data()?;
        }
        file.write_all_at(&Frame::plain(*pages, &Value::default()), 0)?;
        file.sync_data()?;
        Ok(Ack::Durable)
    }

    fn read(&self, Store { pages, .. }: &mut Store) -> Result<u32> {
        Ok(*pages)
    }
}
