//! A log of records in one file. More specimens use this protocol than any other.

use wreckon::vfs::{File, Fs};

use super::frame::{CRC, Checksum, Frame, HEADER, Value, corrupt, open_or_create};
use super::variant::{Bug, Variant};
use crate::choice::dice::Dice;
use crate::crash_test::CrashTest;
use crate::oracle::subject::{Ack, Result, Subject};

const SECTOR: usize = 512;
const MAGIC: &[u8] = b"a log of the zoo";
/// How far ahead of its records a preallocated log is grown.
const PREALLOCATED_BYTES: u64 = 4096;

/// The lengths of values: well within a sector, a little over one, and about three.
const VALUE_LENGTHS: [usize; 3] = [100, 700, 1500];

/// A weak checksum, which cannot tell a sector of `0xFF` from one of zeros.
const ROTATE_AND_ADD: Checksum = |seed, header, payload| {
    let bytes = header.iter().chain(payload);
    bytes.fold(seed, |sum, &byte| sum.rotate_left(1).wrapping_add(byte.into()))
};

#[derive(Clone, Debug)]
pub(super) struct FlatLog(pub(super) Variant);

#[derive(Debug)]
pub(super) enum Op {
    /// Appends and syncs.
    Commit(Value),
    /// Appends without a sync.
    Append(Value),
}

/// An open log.
#[derive(Debug)]
pub(super) struct Store {
    file: Box<dyn File>,
    end: u64,
    /// Random for each opening of a chained log, so that its records differ from older ones.
    salt: u32,
    /// In a chained log, the checksum of the last record, which seeds that of the next.
    chain: u32,
    values: Vec<Value>,
    /// Whether recovery found bytes after the last sound record.
    cut_tail: bool,
    /// Whether the last operation failed.
    failed: bool,
}

impl FlatLog {
    pub(super) fn test(variant: Variant) -> CrashTest {
        CrashTest::subject(Self(variant))
    }

    fn checksum(&self) -> Checksum {
        if self.0.has_bug(Bug::WeakChecksum) { ROTATE_AND_ADD } else { CRC }
    }

    /// Whether the bytes after the last record are overwritten, instead of being cut off.
    fn reuses_space(&self) -> bool {
        self.0.bug == Bug::StaleRecords
    }

    /// Whether each record's checksum depends on the record before it.
    fn is_chained(&self) -> bool {
        self.reuses_space() && !self.0.has_bug(Bug::StaleRecords)
    }

    /// Whether the log claims to tell damage from a torn write. It then syncs each record before it
    /// writes the next, so a sound record proves that all earlier ones were once whole.
    fn detects_damage(&self) -> bool {
        matches!(self.0.bug, Bug::TearAsDamage | Bug::DamageAsTear)
    }

    /// The space that a record of `len` bytes takes.
    fn padded(&self, len: usize) -> usize {
        let pads = self.0.bug == Bug::SharedSector && !self.0.has_bug(Bug::SharedSector);
        len.next_multiple_of(if pads { SECTOR } else { 1 })
    }

    fn header(&self) -> &'static [u8] {
        if self.0.bug == Bug::TornCreate { MAGIC } else { &[] }
    }

    fn create(&self, fs: &Fs) -> Result {
        let in_place = self.0.has_bug(Bug::TornCreate);
        let file = fs.create(if in_place { "log" } else { "log.tmp" })?;
        file.write_all_at(self.header(), 0)?;
        file.sync_data()?;
        if !in_place {
            fs.rename("log.tmp", "log")?;
        }
        Ok(())
    }

    fn load(&self, file: &dyn File) -> Result<Vec<u8>> {
        let (mut bytes, mut chunk) = (Vec::new(), [0; 4096]);
        loop {
            match file.read_up_to(&mut chunk, bytes.len() as u64) {
                Ok(0) => return Ok(bytes),
                Ok(count) => bytes.extend(&chunk[..count]),
                Err(_) if self.0.has_bug(Bug::ReadErrorAsEnd) => return Ok(bytes),
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Whether `rest`, which follows the last sound record, is damage and not a tear.
    fn is_damage(&self, rest: &[u8]) -> bool {
        if self.0.has_bug(Bug::TearAsDamage) {
            Frame::claimed_len(rest).is_some_and(|len| len < rest.len())
        } else if self.detects_damage() && !self.0.has_bug(Bug::DamageAsTear) {
            (1..rest.len()).any(|start| Frame::decode_plain(&rest[start..]).is_some())
        } else {
            false
        }
    }

    /// Makes the recovered records durable, and gets rid of whatever follows them.
    fn finish_recovery(&self, store: &mut Store, bytes: &[u8], end: usize) -> Result {
        if self.0.has_bug(Bug::AppendAfterTear) {
            store.end = bytes.len() as u64;
        } else if store.cut_tail && !self.reuses_space() {
            // A log that detects damage leaves one byte of the tail, so that the next recovery
            // still reports the cut if this one crashes.
            store.file.set_len(store.end + u64::from(self.detects_damage()))?;
        }
        // After a failed sync, the cache can hold pages that no later sync will write.
        let doubts_cache = matches!(self.0.bug, Bug::FsyncRetry | Bug::TrustsCleanCache);
        if doubts_cache && !self.0.has_bug(Bug::TrustsCleanCache) {
            store.file.write_all_at(&bytes[..end], 0)?;
        }
        if store.cut_tail || !self.0.has_bug(Bug::TrustsDirtyCache) {
            store.file.sync_data()?;
        }
        Ok(())
    }

    fn append(&self, store: &mut Store, value: &Value) -> Result {
        let frame = Frame::new(self.checksum(), store.chain, store.salt, value);
        let mut bytes = frame.encode();
        bytes.resize(self.padded(bytes.len()), 0);
        let end = store.end + bytes.len() as u64;
        if self.0.bug == Bug::TearAsDamage && store.file.len()? < end {
            store.file.set_len(end + PREALLOCATED_BYTES)?;
        }
        store.file.write_all_at(&bytes, store.end)?;
        store.end = end;
        store.chain = if self.is_chained() { frame.checksum } else { 0 };
        store.values.push(frame.value);
        Ok(())
    }

    fn sync(&self, store: &Store) -> Result {
        match store.file.sync_data() {
            Err(_) if self.0.has_bug(Bug::FsyncRetry) => Ok(store.file.sync_data()?),
            result => Ok(result?),
        }
    }
}

impl Subject for FlatLog {
    type Store = Store;
    type Op = Op;
    type Model = Vec<Value>;

    fn generate(&self, dice: &mut Dice<'_>, _: &Vec<Value>) -> Op {
        let lengths: &[usize] =
            if self.reuses_space() { &[SECTOR - HEADER] } else { &VALUE_LENGTHS };
        let value = Value::draw(dice, lengths);
        if self.detects_damage() || dice.one_in(2) { Op::Commit(value) } else { Op::Append(value) }
    }

    fn predict(&self, values: &mut Vec<Value>, (Op::Commit(value) | Op::Append(value)): &Op) {
        values.push(value.clone());
    }

    fn open(&self, fs: &Fs) -> Result<Store> {
        if !self.header().is_empty() && (!fs.exists("log")? || fs.metadata("log")?.len() == 0) {
            self.create(fs)?;
        }
        let file = open_or_create(fs, "log")?;
        let bytes = self.load(&*file)?;
        if !bytes.starts_with(self.header()) {
            return Err(corrupt("this is not a log"));
        }
        let (mut end, mut chain, mut values) = (self.header().len(), 0, Vec::new());
        while let Some(frame) = Frame::decode(self.checksum(), chain, &bytes[end..]) {
            if end + self.padded(frame.len()) > bytes.len() {
                break;
            }
            end += self.padded(frame.len());
            chain = if self.is_chained() { frame.checksum } else { 0 };
            values.push(frame.value);
        }
        if self.is_damage(&bytes[end..]) {
            return Err(corrupt("a record is damaged"));
        }
        let mut salt = [0; 4];
        if self.is_chained() {
            fs.random(&mut salt)?;
        }
        let (salt, cut_tail) = (u32::from_le_bytes(salt), end < bytes.len());
        let mut store =
            Store { file, end: end as u64, salt, chain, values, cut_tail, failed: false };
        // This is needed even if the log is empty, since it may be empty only in the cache.
        self.finish_recovery(&mut store, &bytes, end)?;
        fs.sync_dir(".")?;
        Ok(store)
    }

    fn apply(&self, store: &mut Store, op: &Op) -> Result<Ack> {
        if store.failed && self.0.has_bug(Bug::FragmentThenAppend) {
            store.end = store.file.len()?;
        } else if store.failed {
            return Err("an earlier write or sync failed".into());
        }
        let result = match op {
            Op::Append(value) => self.append(store, value).map(|()| Ack::Written),
            Op::Commit(value) => {
                self.append(store, value).and_then(|()| self.sync(store)).map(|()| Ack::Durable)
            }
        };
        store.failed = result.is_err();
        result
    }

    fn read(&self, store: &mut Store) -> Result<Vec<Value>> {
        Ok(store.values.clone())
    }

    fn cut_unvouched_tail(&self, store: &Store) -> bool {
        store.cut_tail
    }
}
