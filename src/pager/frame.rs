//! The records of a database's WAL.
//!
//! ```text
//! page:    | 1 | page number | contents, without the zeros at their end
//! shrink:  | 2 | page count  |
//! commit:  | 3 | page count  | floor | first LSN |
//! ```

use super::page::Page;
use crate::codec::Fields;
use crate::error::Result;
use crate::format::{Lsn, PageNo};
use crate::log::Log;
use crate::log::space::Source;

pub(crate) const PAGE_PREFIX_LEN: usize = 5;

const PAGE: u8 = 1;
const SHRINK: u8 = 2;
const COMMIT: u8 = 3;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Frame<'a> {
    Page(PageNo, &'a [u8]),
    /// Voids the pages from this number on that the transaction has logged so far.
    Shrink(u32),
    Commit(Commit),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Commit {
    pub(crate) count: u32,
    /// The fewest pages that there were during the transaction. Older contents past it are void.
    pub(crate) floor: u32,
    /// Where the transaction's frames start. Uncommitted ones before that were abandoned.
    pub(crate) first: Lsn,
}

impl<'a> Frame<'a> {
    pub(crate) fn decode(record: &'a [u8], capacity: usize) -> Option<Self> {
        let (&tag, rest) = record.split_first()?;
        let mut fields = Fields(rest);
        let frame = match (tag, fields.u32()?) {
            (PAGE, page) => Self::Page(PageNo(page), fields.bytes(fields.0.len().min(capacity))?),
            (SHRINK, count) => Self::Shrink(count),
            (COMMIT, count) => {
                let floor = fields.u32().filter(|floor| *floor <= count)?;
                Self::Commit(Commit { count, floor, first: Lsn(fields.u64()?) })
            }
            _ => return None,
        };
        fields.0.is_empty().then_some(frame)
    }

    pub(crate) fn is_commit(record: &'a [u8]) -> bool {
        matches!(Self::decode(record, 0), Some(Self::Commit(_)))
    }

    pub(crate) fn append_to(self, wal: &Log) -> Result<Lsn> {
        let prefix = |tag: u8, number: u32| {
            let mut prefix = [tag; PAGE_PREFIX_LEN];
            prefix[1..].copy_from_slice(&number.to_le_bytes());
            prefix
        };
        match self {
            Self::Page(page, contents) => {
                wal.append_parts(&[&prefix(PAGE, page.0), trim_zeros(contents)])
            }
            Self::Shrink(count) => wal.append(&prefix(SHRINK, count)),
            Self::Commit(Commit { count, floor, first }) => {
                let (floor, first) = (floor.to_le_bytes(), first.0.to_le_bytes());
                wal.append_parts(&[&prefix(COMMIT, count), &floor, &first])
            }
        }
    }
}

fn trim_zeros(mut bytes: &[u8]) -> &[u8] {
    while let Some(rest) = bytes.strip_suffix(&[0; 32]) {
        bytes = rest;
    }
    &bytes[..bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}

/// Reads the frame at `lsn`, which is known to hold `page`.
pub(crate) fn read_page(wal: Source, page: PageNo, lsn: Lsn, capacity: usize) -> Result<Page> {
    wal.read_record(lsn, PAGE_PREFIX_LEN + capacity, |record| {
        match Frame::decode(record, capacity)? {
            Frame::Page(found, contents) if found == page => Some(Page::padded(contents, capacity)),
            _ => None,
        }
    })
}
