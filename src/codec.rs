//! Little-endian fields, and small blocks that end in their checksum.

use crc32c::crc32c_append;

/// Headers stand this far apart, so that no sector or cache page holds two of them.
pub(crate) const BLOCK: u64 = 4096;

/// The length of a CRC32C.
pub(crate) const CRC_LEN: usize = 4;

/// Reads fields off the front of a slice. Each gives `None` if too few bytes are left.
pub(crate) struct Fields<'a>(pub(crate) &'a [u8]);

impl<'a> Fields<'a> {
    /// The fields of a block made by [`seal`], if its checksum holds.
    pub(crate) fn unseal(seed: u32, block: &'a [u8]) -> Option<Self> {
        let (body, crc) = block.split_last_chunk()?;
        (crc32c_append(seed, body) == u32::from_le_bytes(*crc)).then_some(Self(body))
    }

    pub(crate) fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    pub(crate) fn u32(&mut self) -> Option<u32> {
        Some(u32::from_le_bytes(self.bytes(4)?.try_into().ok()?))
    }

    pub(crate) fn u64(&mut self) -> Option<u64> {
        Some(u64::from_le_bytes(self.bytes(8)?.try_into().ok()?))
    }
}

/// Joins `fields` and appends their checksum, continued from `seed`.
pub(crate) fn seal(seed: u32, fields: &[&[u8]]) -> Vec<u8> {
    let mut block = Vec::with_capacity(fields.iter().map(|f| f.len()).sum::<usize>() + CRC_LEN);
    for field in fields {
        block.extend_from_slice(field);
    }
    block.extend(crc32c_append(seed, &block).to_le_bytes());
    block
}

/// Adds more `fields` to a sealed `block`. Their checksum continues from the block's own, so they
/// are valid only after that very block.
pub(crate) fn seal_extension(block: &mut Vec<u8>, fields: &[&[u8]]) {
    let seed = block.last_chunk().map_or(0, |crc| u32::from_le_bytes(*crc));
    block.extend(seal(seed, fields));
}

/// The fields that [`seal_extension`] put after the first `len` bytes of `block`.
pub(crate) fn unseal_extension(block: &[u8], len: usize) -> Option<Fields<'_>> {
    let (sealed, extension) = block.split_at_checked(len)?;
    Fields::unseal(u32::from_le_bytes(*sealed.last_chunk()?), extension)
}

/// Runs CRC32C backwards: gives the checksum that becomes `crc` when `bytes` are appended. Salvage
/// uses this to work out the seed of a file whose header is lost.
pub(crate) fn crc_before(crc: u32, bytes: &[u8]) -> u32 {
    const POLYNOMIAL: u32 = 0x82F6_3B78;
    let mut state = !crc;
    for byte in bytes.iter().rev() {
        for _ in 0..u8::BITS {
            state = if state >> 31 == 1 { (state ^ POLYNOMIAL) << 1 | 1 } else { state << 1 };
        }
        state ^= u32::from(*byte);
    }
    !state
}

/// The seed under which the checksum of a sealed `block` holds. There always is exactly one.
pub(crate) fn seed_of(block: &[u8]) -> Option<u32> {
    let (body, crc) = block.split_last_chunk()?;
    Some(crc_before(u32::from_le_bytes(*crc), body))
}

/// The number below 2³² that, with `high` above it, takes a checksum from `before` to `after`.
pub(crate) fn number_between(before: u32, after: u32, high: u32) -> u64 {
    let low = before ^ crc_before(crc_before(after, &high.to_le_bytes()), &[0; 4]);
    u64::from(high) << 32 | u64::from(low)
}

/// `len`, or `limit` if that is less.
pub(crate) fn at_most(len: u64, limit: usize) -> usize {
    usize::try_from(len).map_or(limit, |len| len.min(limit))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_checksum_gives_back_its_seed_or_the_number_that_it_covered() {
        assert_eq!(seed_of(&seal(0xDEAD_BEEF, &[b"some", b" fields"])), Some(0xDEAD_BEEF));
        let number = 0x0000_0007_1234_5678_u64;
        let after = crc32c_append(99, &number.to_le_bytes());
        assert_eq!(number_between(99, after, 7), number);
    }

    #[test]
    fn an_extension_is_valid_only_after_its_own_block() {
        let (mut first, mut second) = (seal(1, &[b"one"]), seal(1, &[b"two"]));
        seal_extension(&mut first, &[b"more"]);
        assert_eq!(unseal_extension(&first, 7).unwrap().0, b"more");
        second.extend(&first[7..]);
        assert!(unseal_extension(&second, 7).is_none());
    }
}
