//! What checkpoints leave in the main file, so that opening can tell whether a WAL belongs with it.
//!
//! ```text
//! stamp:   | from | to | page count | crc | link | crc |
//! intent:  | from | to | link | crc |
//! ```
//!
//! A checkpoint writes an *intent* before it touches any page, and a *stamp* when it has copied
//! them all. A link stands for the whole history of the WAL up to `to`, so it tells two copies of a
//! database apart once they have taken different commits.

use crate::codec::{BLOCK, Fields, seal, seal_extension, unseal_extension};
use crate::error::Result;
use crate::format::Lsn;
use crate::handle::Handle;

pub(crate) const STAMP_AT: u64 = BLOCK;
pub(crate) const STAMP_LEN: usize = 24;
const STAMP_LEN_WITH_LINK: usize = 32;

/// Intents go into these slots in turn, so that a torn one leaves the last few standing.
const INTENT_SLOTS: [usize; 4] = [2048, 2560, 3072, 3584];
const INTENT_LEN: usize = 24;

/// Which stretch of the WAL the last checkpoint copied, and how many pages that left.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stamp {
    pub(crate) from: Lsn,
    pub(crate) to: Lsn,
    pub(crate) count: u32,
    /// The WAL's link at `to`. Release 0.1.0 did not write it.
    pub(crate) link: Option<u32>,
}

/// Says that the main file may hold pages from the stretch `from..to` of the WAL.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Intent {
    pub(crate) from: Lsn,
    pub(crate) to: Lsn,
    pub(crate) link: u32,
}

/// The stamp if it is valid, and the newest valid intent.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stamps {
    pub(crate) stamp: Option<Stamp>,
    pub(crate) intent: Option<Intent>,
    next_slot: usize,
}

impl Stamp {
    pub(crate) fn encode(self, seed: u32) -> Vec<u8> {
        let (from, to) = (self.from.0.to_le_bytes(), self.to.0.to_le_bytes());
        let mut block = seal(seed, &[&from, &to, &self.count.to_le_bytes()]);
        if let Some(link) = self.link {
            seal_extension(&mut block, &[&link.to_le_bytes()]);
        }
        block
    }

    fn decode(block: &[u8], seed: u32) -> Option<Self> {
        let mut fields = Fields::unseal(seed, &block[..STAMP_LEN])?;
        let link = unseal_extension(&block[..STAMP_LEN_WITH_LINK], STAMP_LEN);
        let link = link.and_then(|mut fields| fields.u32());
        Some(Self { from: Lsn(fields.u64()?), to: Lsn(fields.u64()?), count: fields.u32()?, link })
    }
}

impl Intent {
    fn encode(self, seed: u32) -> Vec<u8> {
        seal(
            seed,
            &[&self.from.0.to_le_bytes(), &self.to.0.to_le_bytes(), &self.link.to_le_bytes()],
        )
    }

    fn decode(block: &[u8], seed: u32) -> Option<Self> {
        let mut fields = Fields::unseal(seed, &block[..INTENT_LEN])?;
        Some(Self { from: Lsn(fields.u64()?), to: Lsn(fields.u64()?), link: fields.u32()? })
    }
}

impl Stamps {
    /// Those of a file that has just been made with `stamp`.
    pub(crate) fn new(stamp: Stamp) -> Self {
        Self { stamp: Some(stamp), ..Self::default() }
    }

    pub(crate) fn read(file: &Handle, seed: u32) -> Result<Self> {
        let mut block = [0; 4096];
        file.read(&mut block, STAMP_AT)?;
        let intents = INTENT_SLOTS.iter().enumerate();
        let intents =
            intents.filter_map(|(slot, at)| Some((slot, Intent::decode(&block[*at..], seed)?)));
        let newest = intents.max_by_key(|(_, intent)| intent.to);
        Ok(Self {
            stamp: Stamp::decode(&block, seed),
            intent: newest.map(|(_, intent)| intent),
            next_slot: newest.map_or(0, |(slot, _)| (slot + 1) % INTENT_SLOTS.len()),
        })
    }

    #[track_caller]
    pub(crate) fn write_stamp(&mut self, file: &Handle, seed: u32, stamp: Stamp) -> Result<()> {
        self.stamp = None;
        file.write(&stamp.encode(seed), STAMP_AT)?;
        self.stamp = Some(stamp);
        Ok(())
    }

    #[track_caller]
    pub(crate) fn write_intent(&mut self, file: &Handle, seed: u32, intent: Intent) -> Result<()> {
        file.write(&intent.encode(seed), STAMP_AT + INTENT_SLOTS[self.next_slot] as u64)?;
        self.intent = Some(intent);
        self.next_slot = (self.next_slot + 1) % INTENT_SLOTS.len();
        Ok(())
    }
}
