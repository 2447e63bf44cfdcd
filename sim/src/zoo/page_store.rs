//! A few pages in a main file, changed through a write-ahead log of page and commit frames.

use wreckon::vfs::{File, Fs};

use super::frame::{CRC, Checksum, Frame, Value, corrupt, open_or_create};
use super::variant::{Bug, Variant};
use crate::choice::dice::Dice;
use crate::crash_test::CrashTest;
use crate::oracle::subject::{Ack, Result, Subject};

const PAGES: usize = 3;
/// A page is longer than a sector, so that it can tear.
const PAGE: usize = 600;
const CHECKSUM_SEED: u32 = 1;
/// About one operation in this many is a checkpoint.
const CHECKPOINT_ONE_IN: u64 = 4;

/// A checksum that leaves out the frame's header.
const PAGE_ONLY: Checksum = |seed, _, page| crc32c::crc32c_append(seed, page);

#[derive(Clone, Debug)]
pub(super) struct PageStore(pub(super) Variant);

/// The contents of every page.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Pages([Value; PAGES]);

impl Default for Pages {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Value(vec![0; PAGE])))
    }
}

#[derive(Debug)]
pub(super) enum Op {
    Commit { pages: Vec<(u8, Value)>, sync: bool },
    Checkpoint,
}

/// What a frame's tag holds.
#[derive(Clone, Copy, Debug)]
struct Tag {
    /// `None` in a commit frame.
    page: Option<u8>,
    transaction: u16,
}

impl From<Tag> for u32 {
    fn from(tag: Tag) -> Self {
        let [low, high] = tag.transaction.to_le_bytes();
        Self::from_le_bytes([tag.page.is_some().into(), tag.page.unwrap_or(0), low, high])
    }
}

impl From<u32> for Tag {
    fn from(tag: u32) -> Self {
        let [is_page, page, low, high] = tag.to_le_bytes();
        Self { page: (is_page != 0).then_some(page), transaction: u16::from_le_bytes([low, high]) }
    }
}

/// The open main file and WAL.
#[derive(Debug)]
pub(super) struct Store {
    main: Box<dyn File>,
    wal: Box<dyn File>,
    end: u64,
    /// The number of the next transaction.
    transaction: u16,
    /// The committed pages that the WAL holds.
    logged: [Option<Value>; PAGES],
    /// Whether recovery cut frames or bytes off the end of the WAL.
    cut_tail: bool,
}

fn offset(page: usize) -> u64 {
    (page * PAGE) as u64
}

impl PageStore {
    pub(super) fn test(variant: Variant) -> CrashTest {
        CrashTest::subject(Self(variant))
    }

    fn checksum(&self) -> Checksum {
        if self.0.has_bug(Bug::UncheckedHeader) { PAGE_ONLY } else { CRC }
    }

    /// Whether the store claims to notice damage. It then keeps every page in the WAL, where the
    /// checksums are. It also syncs each commit, so a frame of a later transaction proves that the
    /// earlier ones were once whole.
    fn detects_damage(&self) -> bool {
        self.0.bug == Bug::UncheckedHeader
    }

    fn log(&self, store: &mut Store, page: Option<u8>, value: &Value) -> Result {
        let tag = Tag { page, transaction: store.transaction };
        let frame = Frame::new(self.checksum(), CHECKSUM_SEED, tag.into(), value).encode();
        store.wal.write_all_at(&frame, store.end)?;
        store.end += frame.len() as u64;
        Ok(())
    }

    fn checkpoint(&self, store: &mut Store) -> Result {
        if !self.0.has_bug(Bug::CheckpointFirst) {
            store.wal.sync_data()?;
        }
        for (page, value) in std::mem::take(&mut store.logged).iter().enumerate() {
            if let Some(value) = value {
                store.main.write_all_at(&value.0, offset(page))?;
            }
        }
        if !self.0.has_bug(Bug::ResetFirst) {
            store.main.sync_data()?;
        }
        store.wal.set_len(0)?;
        store.wal.sync_data()?;
        if self.0.has_bug(Bug::ResetFirst) {
            store.main.sync_data()?;
        }
        store.end = 0;
        Ok(())
    }
}

impl Subject for PageStore {
    type Store = Store;
    type Op = Op;
    type Model = Pages;

    fn generate(&self, dice: &mut Dice<'_>, _: &Pages) -> Op {
        if !self.detects_damage() && dice.one_in(CHECKPOINT_ONE_IN) {
            return Op::Checkpoint;
        }
        let sync = self.detects_damage() || dice.one_in(2);
        let pages = (0..dice.size(1..PAGES + 1))
            .map(|_| (dice.pick(&[0, 1, 2]), Value::draw(dice, &[PAGE])));
        Op::Commit { pages: pages.collect(), sync }
    }

    fn predict(&self, model: &mut Pages, op: &Op) {
        if let Op::Commit { pages, .. } = op {
            for (page, value) in pages {
                model.0[usize::from(*page)].clone_from(value);
            }
        }
    }

    fn open(&self, fs: &Fs) -> Result<Store> {
        let main = open_or_create(fs, "db")?;
        let wal = open_or_create(fs, "wal")?;
        let bytes = wal.read_all()?;
        let decode = |start: usize| Frame::decode(self.checksum(), CHECKSUM_SEED, &bytes[start..]);
        let (mut logged, mut staged) = <([Option<Value>; PAGES], Vec<_>)>::default();
        let (mut sound, mut committed, mut transaction) = (0, 0, 0_u16);
        while let Some(frame) = decode(sound) {
            sound += frame.len();
            let tag = Tag::from(frame.tag);
            if let Some(page) = tag.page {
                staged.push((usize::from(page) % PAGES, frame.value));
            } else {
                staged.drain(..).for_each(|(page, value)| logged[page] = Some(value));
                (committed, transaction) = (sound, tag.transaction.wrapping_add(1));
            }
        }
        let is_later_transaction = |frame: Frame| Tag::from(frame.tag).transaction > transaction;
        if self.detects_damage()
            && (sound..bytes.len()).filter_map(decode).any(is_later_transaction)
        {
            return Err(corrupt("a committed frame is damaged"));
        }
        let end = if self.0.has_bug(Bug::AdoptedFrames) { sound } else { committed };
        let cut_tail = end < bytes.len();
        if cut_tail {
            // A store that detects damage leaves one byte of the tail, so that the next recovery
            // still reports the cut if this one crashes.
            wal.set_len(end as u64 + u64::from(self.detects_damage()))?;
        }
        // This is needed even if the WAL is empty, since it may be empty only in the cache.
        wal.sync_data()?;
        fs.sync_dir(".")?;
        Ok(Store { main, wal, end: end as u64, transaction, logged, cut_tail })
    }

    fn apply(&self, store: &mut Store, op: &Op) -> Result<Ack> {
        let Op::Commit { pages, sync } = op else {
            return self.checkpoint(store).map(|()| Ack::Durable);
        };
        for (page, value) in pages {
            self.log(store, Some(*page), value)?;
            if self.0.has_bug(Bug::WriteThrough) {
                store.main.write_all_at(&value.0, offset(usize::from(*page)))?;
            }
            store.logged[usize::from(*page)] = Some(value.clone());
        }
        self.log(store, None, &Value::default())?;
        store.transaction += 1;
        if !sync {
            return Ok(Ack::Written);
        }
        store.wal.sync_data()?;
        Ok(Ack::Durable)
    }

    fn read(&self, store: &mut Store) -> Result<Pages> {
        let mut pages = Pages::default();
        for (page, (value, logged)) in pages.0.iter_mut().zip(&store.logged).enumerate() {
            match logged {
                Some(logged) => value.clone_from(logged),
                None => drop(store.main.read_up_to(&mut value.0, offset(page))?),
            }
        }
        Ok(pages)
    }

    fn cut_unvouched_tail(&self, store: &Store) -> bool {
        store.cut_tail
    }
}
