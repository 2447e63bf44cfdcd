//! What the tests share.

use std::ops::Range;
use std::path::{Path, PathBuf};

use wreckon::vfs::{Fs, OpenOptions};
use wreckon::{Damage, Error, Log, LogOptions, PageNo, Pager, Result};
use wreckon_sim::disk::Disk;

/// Where the records of a one-file log start.
pub(crate) const RECORDS_AT: u64 = 12288;
/// Where the two copies of a log's head marker are.
pub(crate) const MARKERS: [u64; 2] = [4096, 8192];
/// Where the stamp of a database's main file is.
pub(crate) const STAMP_AT: u64 = 4096;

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

/// The length of a file, or 0 if there is none.
pub(crate) fn len(fs: &Fs, path: impl AsRef<Path>) -> u64 {
    fs.metadata(path).map_or(0, |metadata| metadata.len())
}

/// The number of eight bytes at `offset`.
pub(crate) fn number_at(fs: &Fs, path: &str, offset: u64) -> u64 {
    let mut bytes = [0; 8];
    fs.open(path, OpenOptions::read_only()).unwrap().read_up_to(&mut bytes, offset).unwrap();
    u64::from_le_bytes(bytes)
}

/// Where the damage is that `result` reports, and what it is.
pub(crate) fn damage_of<T>(result: Result<T>) -> Option<(u64, Damage)> {
    let Error::Corrupt { offset, damage, .. } = result.err()? else { return None };
    Some((offset, damage))
}

/// The path of the segment with this `number`, in the log named `log`.
pub(crate) fn segment_path(number: u64) -> String {
    format!("log/{number:020}.wal")
}

/// The paths of all files.
pub(crate) fn file_paths(fs: &Fs) -> Vec<PathBuf> {
    let (mut files, mut unlisted) = (Vec::new(), vec![PathBuf::from(".")]);
    while let Some(dir) = unlisted.pop() {
        for path in fs.list(&dir).unwrap_or_default().into_iter().map(|name| dir.join(name)) {
            if fs.metadata(&path).unwrap().is_dir() { &mut unlisted } else { &mut files }
                .push(path);
        }
    }
    files
}

/// A disk of its own with the files of `fs`.
pub(crate) fn copy_of(fs: &Fs) -> Disk {
    let copy = Disk::new();
    for path in file_paths(fs) {
        copy.fs().create_dir_all(path.parent().unwrap()).unwrap();
        copy.fs().write(&path, fs.read(&path).unwrap()).unwrap();
    }
    copy
}
