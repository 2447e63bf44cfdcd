//! Arithmetic on sectors, pages and byte ranges.

use std::ops::Range;

/// The sizes of a sector and of a page, as powers of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Geometry {
    pub(super) sector_bits: u32,
    pub(super) page_bits: u32,
}

impl Geometry {
    /// The size of a sector in bytes.
    pub(crate) const fn sector(self) -> u64 {
        1 << self.sector_bits
    }

    /// The size of a page in bytes.
    pub(crate) const fn page(self) -> u64 {
        1 << self.page_bits
    }

    /// The size of a page, as the length of a buffer.
    pub(crate) const fn page_len(self) -> usize {
        1 << self.page_bits
    }

    pub(crate) const fn page_of(self, offset: u64) -> u64 {
        offset >> self.page_bits
    }

    /// Where `offset` falls within its page.
    #[expect(clippy::cast_possible_truncation, reason = "a page is at most 64 KiB")]
    pub(crate) const fn within_page(self, offset: u64) -> usize {
        (offset & (self.page() - 1)) as usize
    }

    pub(crate) const fn page_bytes(self, page: u64) -> Range<u64> {
        page << self.page_bits..(page + 1) << self.page_bits
    }

    pub(crate) const fn sector_bytes(self, sector: u64) -> Range<u64> {
        sector << self.sector_bits..(sector + 1) << self.sector_bits
    }

    /// The numbers of the pages that `bytes` touches.
    pub(crate) const fn pages(self, bytes: &Range<u64>) -> Range<u64> {
        Self::units(bytes, self.page_bits)
    }

    /// The numbers of the sectors that `bytes` touches.
    pub(crate) const fn sectors(self, bytes: &Range<u64>) -> Range<u64> {
        Self::units(bytes, self.sector_bits)
    }

    const fn units(bytes: &Range<u64>, bits: u32) -> Range<u64> {
        if bytes.start >= bytes.end {
            0..0
        } else {
            bytes.start >> bits..((bytes.end - 1) >> bits) + 1
        }
    }
}

/// The part that two ranges share.
pub(crate) fn overlap(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    let start = a.start.max(b.start);
    start..a.end.min(b.end).max(start)
}

/// `bytes` as indices into a buffer that starts at `base`.
#[expect(clippy::cast_possible_truncation, reason = "they index a buffer in memory")]
pub(crate) fn relative(bytes: &Range<u64>, base: u64) -> Range<usize> {
    (bytes.start - base) as usize..(bytes.end - base) as usize
}
