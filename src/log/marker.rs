//! The head marker: where the log starts, how far it is known to be durable, and the current salt.
//!
//! ```text
//! 0            8       16     24        32    40         48         56           64     68      72
//! | generation | start | base | vouched | cut | patch at | patch to | patch copy | salt | flags | crc
//! 76     80           84
//! | link | start link | crc      (only if the flags say so)
//! ```
//!
//! The *salt* is a number that every new record carries. Changing it disowns, at a stroke, whatever
//! the files hold past `vouched`: a torn tail, a suffix that was cut, or the old contents of reused
//! space. A *link* is the checksum of a record's header. Each covers the one before, so a link
//! stands for the whole history of the log up to that point.
//!
//! There are two copies, and an update writes and syncs one after the other. A crash can therefore
//! spoil only one, and damage to either of a finished pair loses nothing.

use super::watermark::Watermark;
use crate::codec::{BLOCK, Fields, seal, seal_extension, seed_of, unseal_extension};
use crate::error::{Damage, Error, Result};
use crate::handle::Handle;

pub(crate) const COPIES: [u64; 2] = [BLOCK, 2 * BLOCK];
/// No position reaches this, so sums of a few cannot overflow.
pub(crate) const LSN_MAX: u64 = 1 << 60;

pub(crate) const LEN: usize = 76;
const LEN_WITH_LINKS: usize = 88;

const CLOSED: u32 = 1;
const UNSYNCED: u32 = 2;
const HAS_LINK: u32 = 4;
const HAS_START_LINK: u32 = 8;

/// An odd step visits every salt before it repeats one, and changes many bits at a time.
const SALT_STEP: u32 = 0x9E37_79B9;
/// Multiplying by this undoes multiplying by [`SALT_STEP`].
const SALT_STEP_INVERSE: u32 = 0x144C_BC89;

/// How many times a log changes its salt on the way from `earlier` to `later`.
pub(crate) fn salt_steps(later: u32, earlier: u32) -> u32 {
    later.wrapping_sub(earlier).wrapping_mul(SALT_STEP_INVERSE)
}

/// Whether a log gets to the salt `later` some time after `earlier`.
pub(crate) fn is_later_salt(later: u32, earlier: u32) -> bool {
    (1..1 << 28).contains(&salt_steps(later, earlier))
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Marker {
    pub(crate) generation: u64,
    /// Everything before this was dropped.
    pub(crate) start: u64,
    /// The LSN of the first byte after the headers of a one-file log. It passes `start` when only
    /// fillers lay between them.
    pub(crate) base: u64,
    /// Everything before this was durable. Every record after it carries `salt`.
    pub(crate) vouched: u64,
    /// How many bytes the recovery that wrote this marker cut. It may have died before it could
    /// tell anyone.
    pub(crate) cut: u64,
    pub(crate) patch: Option<Patch>,
    pub(crate) salt: u32,
    /// Nothing was written after `vouched`.
    pub(crate) closed: bool,
    /// Written at [`SyncLevel::Off`](super::SyncLevel::Off), so "durable" meant only "written".
    pub(crate) unsynced: bool,
    /// The link of the record that ends at `vouched`. Release 0.1.0 did not write it.
    pub(crate) link: Option<u32>,
    /// The link of the record that ended at `start`, if the log was emptied there.
    pub(crate) start_link: Option<u32>,
}

/// The bytes of `at..to` are being rewritten. Until that is done, the true ones are at `copy`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Patch {
    pub(crate) at: u64,
    pub(crate) to: u64,
    pub(crate) copy: u64,
}

/// The newer valid copy, advanced to the highest watermark, and the state of the two copies.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MarkerPair {
    pub(crate) marker: Marker,
    /// The index of the copy to overwrite first: the invalid one, or else the newer, which may be
    /// only in the page cache. The other is certainly on the media.
    pub(crate) first: usize,
    pub(crate) both_valid: bool,
}

impl Marker {
    /// Where the first record is.
    pub(crate) fn first(&self) -> u64 {
        self.start.max(self.base)
    }

    /// A marker for a log that is durable up to `end`, where the last record has `link`. Under it,
    /// nothing already on the disk past `end` is a record.
    pub(crate) fn resalted(self, end: u64, link: u32) -> Self {
        Self { salt: self.salt_after(1), patch: None, closed: false, ..self.advanced(end, link) }
    }

    pub(crate) fn salt_after(&self, steps: u32) -> u32 {
        let salt = self.salt.wrapping_add(SALT_STEP.wrapping_mul(steps));
        if salt == 0 { SALT_STEP } else { salt }
    }

    /// This marker, once more records under the same salt are durable up to `end`.
    pub(crate) fn advanced(self, end: u64, link: u32) -> Self {
        Self { vouched: end, link: Some(link), cut: 0, ..self }
    }

    pub(crate) fn encode(&self, seed: u32) -> Vec<u8> {
        let Patch { at, to, copy } = self.patch.unwrap_or_default();
        let wide = [self.generation, self.start, self.base, self.vouched, self.cut, at, to, copy];
        let wide = wide.map(u64::to_le_bytes);
        let flags = [
            (self.closed, CLOSED),
            (self.unsynced, UNSYNCED),
            (self.link.is_some(), HAS_LINK),
            (self.start_link.is_some(), HAS_START_LINK),
        ];
        let flags: u32 = flags.iter().filter(|(set, _)| *set).map(|(_, flag)| flag).sum();
        let mut block =
            seal(seed, &[wide.as_flattened(), &self.salt.to_le_bytes(), &flags.to_le_bytes()]);
        let links = [self.link, self.start_link].map(|link| link.unwrap_or(0).to_le_bytes());
        seal_extension(&mut block, &[links.as_flattened()]);
        block
    }

    fn decode(block: &[u8; LEN_WITH_LINKS], seed: u32) -> Option<Self> {
        let mut fields = Fields::unseal(seed, &block[..LEN])?;
        let mut wide = [0; 8];
        for field in &mut wide {
            *field = fields.u64().filter(|value| *value < LSN_MAX)?;
        }
        let [generation, start, base, vouched, cut, at, to, copy] = wide;
        let (salt, flags) = (fields.u32()?, fields.u32()?);
        let has = |flag| flags & flag != 0;
        let (mut link, mut start_link) = (None, None);
        if has(HAS_LINK) {
            let mut links = unseal_extension(block, LEN)?;
            link = links.u32();
            start_link = links.u32().filter(|_| has(HAS_START_LINK));
        }
        let patch = (to != 0).then_some(Patch { at, to, copy });
        let patch_fits = to == 0 || (base <= at && at < to && to == vouched && to <= copy);
        let (closed, unsynced) = (has(CLOSED), has(UNSYNCED));
        (salt != 0 && start.max(base) <= vouched && patch_fits).then_some(Self {
            generation,
            start,
            base,
            vouched,
            cut,
            patch,
            salt,
            closed,
            unsynced,
            link,
            start_link,
        })
    }

    pub(crate) fn read(file: &Handle, seed: u32) -> Result<MarkerPair> {
        let copies = read_copies(file)?.map(|block| Self::decode(&block, seed));
        let (mut marker, first) = match copies {
            [Some(a), Some(b)] if b.generation > a.generation => (b, 1),
            [Some(marker), Some(_)] | [None, Some(marker)] => (marker, 0),
            [Some(marker), None] => (marker, 1),
            [None, None] => return Err(Error::corrupt(&file.path, COPIES[0], Damage::HeadMarker)),
        };
        if !marker.closed
            && marker.patch.is_none()
            && let Some(watermark) = Watermark::read_highest(file, seed, marker.salt)?
            && (marker.vouched..LSN_MAX).contains(&watermark.end)
        {
            marker = marker.advanced(watermark.end, watermark.link);
        }
        Ok(MarkerPair { marker, first, both_valid: copies.iter().all(Option::is_some) })
    }

    /// The seed of a file whose header is damaged, if its markers prove one: `likely` if either
    /// copy holds under that, or else the one under which both hold.
    pub(crate) fn prove_seed(file: &Handle, likely: u32) -> Result<Option<u32>> {
        let copies = read_copies(file)?;
        let valid = |seed| copies.iter().filter_map(|block| Self::decode(block, seed)).count();
        if valid(likely) > 0 {
            return Ok(Some(likely));
        }
        Ok(seed_of(&copies[0][..LEN]).filter(|seed| valid(*seed) == copies.len()))
    }
}

pub(crate) fn read_copies(file: &Handle) -> Result<[[u8; LEN_WITH_LINKS]; 2]> {
    let mut copies = [[0; LEN_WITH_LINKS]; 2];
    for (block, offset) in copies.iter_mut().zip(COPIES) {
        file.read(block, offset)?;
    }
    Ok(copies)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn salts_are_ordered_even_where_they_wrap_and_none_is_zero() {
        let first = Marker { salt: SALT_STEP.wrapping_neg(), ..Marker::default() };
        let second = first.resalted(0, 0);
        assert_ne!(second.salt, 0);
        assert!(is_later_salt(second.salt, first.salt));
        assert!(!is_later_salt(first.salt, second.salt) && !is_later_salt(first.salt, first.salt));
    }

    #[test]
    fn a_marker_whose_links_are_torn_is_invalid() {
        let marker = Marker { start_link: Some(3), ..Marker::default().resalted(100, 5) };
        let mut block = marker.encode(7).try_into().unwrap();
        assert_eq!(Marker::decode(&block, 7), Some(marker));
        block[LEN] ^= 1;
        assert_eq!(Marker::decode(&block, 7), None);
    }
}
