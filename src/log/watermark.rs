//! The watermark: a note, kept apart from the records, of how far the log is durable.
//!
//! ```text
//! 0      4     12     16
//! | salt | end | link | crc |
//! ```
//!
//! A record vouches for those before it, but nothing follows the last ones, and damage that takes
//! the end of a file takes the records that vouch along with the rest. The head marker could vouch
//! instead, but replacing it takes two syncs. A watermark takes one, because the log can do without
//! it: there are two slots that are written in turn, and a torn one leaves the other standing.

use crate::codec::{BLOCK, Fields, seal};
use crate::error::Result;
use crate::handle::Handle;

/// Each slot is in the second half of the block of a head marker.
pub(crate) const SLOTS: [u64; 2] = [BLOCK + BLOCK / 2, 2 * BLOCK + BLOCK / 2];

const LEN: usize = 20;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Watermark {
    /// A watermark counts only while the head marker has this salt.
    pub(crate) salt: u32,
    /// Everything before this LSN was durable.
    pub(crate) end: u64,
    /// The link of the record that ends there.
    pub(crate) link: u32,
}

impl Watermark {
    pub(crate) fn encode(self, seed: u32) -> Vec<u8> {
        seal(seed, &[&self.salt.to_le_bytes(), &self.end.to_le_bytes(), &self.link.to_le_bytes()])
    }

    fn decode(block: &[u8], seed: u32) -> Option<Self> {
        let mut fields = Fields::unseal(seed, block)?;
        Some(Self { salt: fields.u32()?, end: fields.u64()?, link: fields.u32()? })
    }

    /// The valid watermark with `salt` that reaches furthest.
    pub(crate) fn read_highest(file: &Handle, seed: u32, salt: u32) -> Result<Option<Self>> {
        let mut found = Vec::new();
        for offset in SLOTS {
            let mut block = [0; LEN];
            file.read(&mut block, offset)?;
            found.extend(Self::decode(&block, seed).filter(|watermark| watermark.salt == salt));
        }
        Ok(found.into_iter().max_by_key(|watermark| watermark.end))
    }
}
