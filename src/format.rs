//! The terms of the file format, which errors and every part of the engine share.

use std::fmt;
use std::ops::RangeInclusive;

/// The version of the file format that this build reads and writes.
pub const FORMAT_VERSION: u32 = 1;

pub(crate) const SEGMENT_SIZES: RangeInclusive<u64> = 64..=1 << 40;

pub(crate) const PAGE_SIZES: [u64; 8] = [512, 1024, 2048, 4096, 8192, 16384, 32768, 65536];

pub(crate) fn is_page_size(bytes: u64) -> bool {
    PAGE_SIZES.contains(&bytes)
}

/// What a file holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// A [`Log`](crate::log::Log) of opaque records.
    Log = 1,
    /// A [`BatchLog`](crate::batch::BatchLog).
    Batch = 2,
    /// The main file of a [`Pager`](crate::pager::Pager).
    Database = 3,
    /// The WAL of a [`Pager`](crate::pager::Pager).
    Wal = 4,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Log => "log",
            Self::Batch => "batch log",
            Self::Database => "database",
            Self::Wal => "database's WAL",
        })
    }
}

/// A log sequence number: the offset of a record among all the bytes that its log has ever held.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lsn(pub u64);

impl fmt::Display for Lsn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The number of a page. The first is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageNo(pub u32);

impl fmt::Display for PageNo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
