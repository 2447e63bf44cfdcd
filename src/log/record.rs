//! The record codec.
//!
//! ```text
//! 0       4       8      12      16             20       24
//! | salt  | size  | lag  | link  | payload crc  | check  | payload ...
//! ```
//!
//! The header has a checksum of its own, bound to the log and to the record's position. So a length
//! is known to be right before it is used, and a header can be recognised after damage has broken
//! the trail that leads to it.
//!
//! A *filler* is a record of the log's own, which readers skip. Most are zeros that pad to the edge
//! of a sector. One of eight bytes that are not all zeros starts a *unit*: it gives the span
//! of the records after it that recovery must keep or drop together.

use crc32c::{crc32c, crc32c_append};

use crate::codec::{BLOCK, Fields, crc_before, number_between};
use crate::format::Lsn;

pub(crate) const HEADER_LEN: usize = 24;
pub(crate) const HEADER_SPAN: u64 = HEADER_LEN as u64;
/// The most that one filler takes, with its header.
pub(crate) const FILLER_SPAN_MAX: u64 = BLOCK + 2 * HEADER_SPAN;
pub(crate) const PAYLOAD_MAX: usize = (FILLER - 1) as usize;

const SIZE_AT: usize = 4;
const LAG_AT: usize = 8;
const LINK_AT: usize = 12;
const PAYLOAD_CRC_AT: usize = 16;
const CHECK_AT: usize = 20;

/// The bit of `size` that marks a record of the log's own, which readers skip.
const FILLER: u32 = 1 << 31;
/// The `lag` of a record too far past the durable end to say where that was.
const LAG_UNKNOWN: u32 = u32::MAX;

/// A record, borrowed from the buffer that it was read into.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record<'a> {
    /// Where it starts.
    pub lsn: Lsn,
    /// What was appended.
    pub data: &'a [u8],
}

impl Record<'_> {
    /// Where it ends: the LSN to read from, or to truncate before, to leave it behind.
    #[must_use]
    pub fn end(&self) -> Lsn {
        Lsn(self.lsn.0 + HEADER_SPAN + self.data.len() as u64)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub(crate) lsn: u64,
    pub(crate) salt: u32,
    size: u32,
    lag: u32,
    /// The `check` of the record before.
    pub(crate) link: u32,
    pub(crate) payload_crc: u32,
    pub(crate) check: u32,
}

impl Header {
    /// The header at the start of `bytes`, if it was written at `lsn` of the log with this `seed`.
    #[inline(always)]
    #[expect(clippy::inline_always, reason = "as `Cursor::step`")]
    pub(crate) fn decode(bytes: &[u8], seed: u32, lsn: u64) -> Option<Self> {
        let header = Self::parse(bytes, lsn)?;
        (header.check == check(bytes, seed, lsn)).then_some(header)
    }

    /// The fields at the start of `bytes`, which nothing has shown to be a header.
    pub(crate) fn parse(bytes: &[u8], lsn: u64) -> Option<Self> {
        let mut fields = Fields(bytes);
        Some(Self {
            lsn,
            // No salt is zero, so a run of zeros is never a record, whatever its position sums to.
            salt: fields.u32().filter(|salt| *salt != 0)?,
            size: fields.u32()?,
            lag: fields.u32()?,
            link: fields.u32()?,
            payload_crc: fields.u32()?,
            check: fields.u32()?,
        })
    }

    pub(crate) fn is_filler(self) -> bool {
        self.size & FILLER != 0
    }

    pub(crate) fn len(self) -> usize {
        (self.size & !FILLER) as usize
    }

    pub(crate) fn end(self) -> u64 {
        self.lsn + HEADER_SPAN + self.len() as u64
    }

    /// If this record, whose payload is `payload`, starts a unit, where that unit ends.
    pub(crate) fn unit_end(self, payload: &[u8]) -> Option<u64> {
        let span = u64::from_le_bytes(payload.try_into().ok().filter(|_| self.is_filler())?);
        Some(self.end().saturating_add(span))
    }

    /// How far the log was durable when this record was written.
    pub(crate) fn vouches(self) -> u64 {
        if self.lag == LAG_UNKNOWN { 0 } else { self.lsn.saturating_sub(self.lag.into()) }
    }
}

/// The seed under which the header at the start of `bytes` would be valid at `lsn`.
pub(crate) fn seed_for_header(bytes: &[u8], lsn: u64) -> Option<u32> {
    Some(crc_before(check_of_position(bytes)?, &lsn.to_le_bytes()))
}

/// The LSN, among those with these `high` bits, at which that header would be valid under `seed`.
pub(crate) fn lsn_for_header(bytes: &[u8], seed: u32, high: u32) -> Option<u64> {
    Some(number_between(seed, check_of_position(bytes)?, high))
}

/// What a header's checksum was when it had taken in only the seed and the LSN.
fn check_of_position(bytes: &[u8]) -> Option<u32> {
    let (covered, check) = bytes.get(..HEADER_LEN)?.split_at(CHECK_AT);
    Some(crc_before(crc_before(Fields(check).u32()?, &[0; 4]), covered))
}

fn check(header: &[u8], seed: u32, lsn: u64) -> u32 {
    let mut covered = [0; 32];
    covered[..8].copy_from_slice(&lsn.to_le_bytes());
    covered[8..][..CHECK_AT].copy_from_slice(&header[..CHECK_AT]);
    crc32c_append(seed, &covered)
}

fn put(header: &mut [u8], at: usize, value: u32) {
    header[at..at + 4].copy_from_slice(&value.to_le_bytes());
}

fn size(len: usize) -> u32 {
    assert!(len <= PAYLOAD_MAX, "the record limit bounds every payload");
    u32::try_from(len).expect("checked above")
}

/// The part of a header that depends on the payload alone. [`Chain::finish`] fills in the rest.
#[inline]
pub(crate) fn draft(parts: &[&[u8]]) -> [u8; HEADER_LEN] {
    let mut header = [0; HEADER_LEN];
    let crc = parts.iter().fold(0, |crc, part| crc32c_append(crc, part));
    put(&mut header, SIZE_AT, size(parts.iter().map(|part| part.len()).sum()));
    put(&mut header, PAYLOAD_CRC_AT, crc);
    header
}

/// Appends the draft of a filler that takes `span` bytes in all.
pub(crate) fn push_filler(buf: &mut Vec<u8>, span: u64) {
    let start = buf.len();
    buf.resize(start + usize::try_from(span).expect("at most a sector and a header"), 0);
    let (header, zeros) = buf[start..].split_at_mut(HEADER_LEN);
    put(header, SIZE_AT, size(zeros.len()) | FILLER);
    put(header, PAYLOAD_CRC_AT, crc32c(zeros));
}

/// Appends the draft of the filler that starts a unit, whose records take `span` bytes in all.
pub(crate) fn push_unit_start(buf: &mut Vec<u8>, span: u64) {
    let payload = span.to_le_bytes();
    let mut header = draft(&[&payload]);
    put(&mut header, SIZE_AT, size(payload.len()) | FILLER);
    buf.extend(header.iter().chain(&payload));
}

/// What binds records to their log and to each other.
#[derive(Debug)]
pub(crate) struct Chain {
    pub(crate) seed: u32,
    pub(crate) salt: u32,
    pub(crate) link: u32,
}

impl Chain {
    /// Completes the drafts in `records`, which go at `lsn`.
    ///
    /// This happens just before the write and not at the append. Otherwise a record appended during
    /// a sync could not vouch for what that sync made durable.
    pub(crate) fn finish(&mut self, mut records: &mut [u8], mut lsn: u64, durable: u64) {
        while let Some(size) = records.get(SIZE_AT..).and_then(|rest| Fields(rest).u32()) {
            put(records, 0, self.salt);
            put(records, LAG_AT, u32::try_from(lsn - durable).unwrap_or(LAG_UNKNOWN));
            put(records, LINK_AT, self.link);
            self.link = check(records, self.seed, lsn);
            put(records, CHECK_AT, self.link);
            let span = HEADER_LEN + (size & !FILLER) as usize;
            records = &mut records[span..];
            lsn += span as u64;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(lsn: u64, durable: u64) -> Vec<u8> {
        let mut bytes = [&draft(&[b"ab", b"c"])[..], b"abc"].concat();
        Chain { seed: 7, salt: 9, link: 5 }.finish(&mut bytes, lsn, durable);
        bytes
    }

    #[test]
    fn a_header_holds_only_at_its_own_position_in_its_own_log() {
        let bytes = record(100, 40);
        let header = Header::decode(&bytes, 7, 100).unwrap();
        assert_eq!((header.end(), header.vouches(), header.link), (127, 40, 5));
        assert!(Header::decode(&bytes, 7, 101).is_none());
        assert!(Header::decode(&bytes, 8, 100).is_none());
    }

    #[test]
    fn a_header_gives_away_its_seed_or_its_position_to_one_who_knows_the_other() {
        let lsn = (3 << 32) + 100;
        let bytes = record(lsn, lsn);
        assert_eq!(seed_for_header(&bytes, lsn), Some(7));
        assert_eq!(lsn_for_header(&bytes, 7, 3), Some(lsn));
    }

    #[test]
    fn a_record_far_past_the_durable_end_vouches_for_nothing() {
        let lsn = 5 << 30;
        assert_eq!(Header::decode(&record(lsn, 40), 7, lsn).unwrap().vouches(), 0);
    }
}
