//! A list of bytes in two files: a base, and a journal of what has been added since.
//!
//! Compaction moves the journal into the base, and gives both the next generation number.

use wreckon::vfs::Fs;

use super::frame::{Frame, Value, corrupt};
use super::variant::{Bug, Variant};
use crate::choice::dice::Dice;
use crate::crash_test::CrashTest;
use crate::oracle::subject::{Ack, Result, Subject};

const COMPACT_ONE_IN: u64 = 3;

#[derive(Clone, Debug)]
pub(super) struct PairedFiles(Variant);

#[derive(Debug)]
pub(super) enum Op {
    Add(u8),
    Compact,
}

#[derive(Debug)]
pub(super) struct Store {
    fs: Fs,
    generation: u32,
    base: Vec<u8>,
    journal: Vec<u8>,
}

impl PairedFiles {
    pub(super) fn test(variant: Variant) -> CrashTest {
        CrashTest::subject(Self(variant))
    }
}

/// The generation and the bytes of a file. One that is missing is empty, and of generation 0.
fn load(fs: &Fs, path: &str) -> Result<(u32, Vec<u8>)> {
    if !fs.exists(path)? {
        return Ok((0, Vec::new()));
    }
    let frame = Frame::decode_plain(&fs.read(path)?).ok_or_else(|| corrupt("a bad checksum"))?;
    Ok((frame.tag, frame.value.0))
}

impl Store {
    fn save(&self, path: &str, bytes: &[u8]) -> Result {
        Ok(self.fs.replace(path, Frame::plain(self.generation, &Value(bytes.into())))?)
    }
}

impl Subject for PairedFiles {
    type Store = Store;
    type Op = Op;
    type Model = Vec<u8>;

    fn generate(&self, dice: &mut Dice<'_>, _: &Vec<u8>) -> Op {
        if dice.one_in(COMPACT_ONE_IN) { Op::Compact } else { Op::Add(dice.pick(&[1, 2, 3, 4])) }
    }

    fn predict(&self, model: &mut Vec<u8>, op: &Op) {
        if let Op::Add(byte) = op {
            model.push(*byte);
        }
    }

    fn open(&self, fs: &Fs) -> Result<Store> {
        // A killed process may have left its rename unsynced.
        fs.sync_dir(".")?;
        let ((generation, base), (written_for, journal)) =
            (load(fs, "base")?, load(fs, "journal")?);
        let mut store = Store { fs: fs.clone(), generation, base, journal };
        if written_for + 1 == generation {
            // A compaction was interrupted, and the base already holds the journal.
            store.journal.clear();
            store.save("journal", &[])?;
        } else if written_for != generation && !self.0.has_bug(Bug::UnpairedFiles) {
            return Err(corrupt("the base and the journal are from different times"));
        }
        Ok(store)
    }

    fn apply(&self, store: &mut Store, op: &Op) -> Result<Ack> {
        match op {
            Op::Add(byte) => store.journal.push(*byte),
            Op::Compact => {
                store.generation += 1;
                store.base.append(&mut store.journal);
                store.save("base", &store.base)?;
            }
        }
        store.save("journal", &store.journal)?;
        Ok(Ack::Durable)
    }

    fn read(&self, store: &mut Store) -> Result<Vec<u8>> {
        Ok([&store.base[..], &store.journal].concat())
    }
}
