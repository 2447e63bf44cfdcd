//! What the tests share.

use std::ops::Range;

use wreckon::vfs::{Fs, OpenOptions};
use wreckon::{Error, Log, LogOptions, PageNo, Pager, Result};

/// Where the records of a one-file log start.
pub(crate) const RECORDS_AT: u64 = 12288;

/// Opens the log named `log`, and gives the first byte of each record.
pub(crate) fn try_first_bytes(fs: &Fs, options: LogOptions) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    Log::open_and_replay(fs, "log", options, |record| {
        bytes.push(record.data[0]);
        Ok::<_, Error>(())
    })?;
    Ok(bytes)
}

pub(crate) fn first_bytes(fs: &Fs, options: LogOptions) -> Vec<u8> {
    try_first_bytes(fs, options).unwrap()
}

/// Commits `byte` all over these pages, and adds those that are missing.
pub(crate) fn fill_pages(pager: &mut Pager, pages: Range<u32>, byte: u8) -> Result<()> {
    let contents = vec![byte; pager.page_capacity()];
    let mut transaction = pager.begin()?;
    transaction.resize(transaction.page_count().max(pages.end))?;
    pages.into_iter().try_for_each(|page| transaction.write(PageNo(page), &contents))?;
    transaction.commit()
}

/// The first byte of each page.
pub(crate) fn page_bytes(pager: &Pager) -> Vec<u8> {
    (0..pager.page_count()).map(|page| pager.read(PageNo(page)).unwrap()[0]).collect()
}

pub(crate) fn overwrite(fs: &Fs, path: &str, offset: u64, bytes: &[u8]) {
    fs.open(path, OpenOptions::read_write()).unwrap().write_all_at(bytes, offset).unwrap();
}

pub(crate) fn len(fs: &Fs, path: &str) -> u64 {
    fs.metadata(path).unwrap().len()
}

/// The number of eight bytes at `offset`.
pub(crate) fn number_at(fs: &Fs, path: &str, offset: usize) -> u64 {
    u64::from_le_bytes(*fs.read(path).unwrap()[offset..].first_chunk().unwrap())
}
