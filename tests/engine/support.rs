//! What the tests share.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tempfile::TempDir;
use wreckon::log::Follower;
use wreckon::vfs::Fs;
use wreckon::{
    BatchLog, Change, Error, Log, LogOptions, PageNo, Pager, PagerOptions, Result, SyncLevel,
    WriteBatch,
};

use crate::disk::Disk;

/// Where the first record of a one-file log is, and how long a record's header is.
pub(crate) const RECORDS_AT: u64 = 12288;
pub(crate) const HEADER: u64 = 24;

pub(crate) const ONE_FILE: LogOptions = LogOptions::new().zero_ahead(256);
pub(crate) const SEGMENTS: LogOptions = ONE_FILE.segment_size(128);
pub(crate) const SMALL_PAGES: PagerOptions = PagerOptions::new().page_size(512).zero_ahead(256);

/// A temporary directory for one log or database, named `store`.
pub(crate) struct Dir(TempDir);

impl Dir {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn store(&self) -> PathBuf {
        self.join("store")
    }

    pub(crate) fn log(&self, options: LogOptions) -> Result<Log> {
        Log::open(&Fs::os(), self.store(), options)
    }

    pub(crate) fn pager(&self, options: PagerOptions) -> Result<Pager> {
        Pager::open(&Fs::os(), self.store(), options)
    }

    /// The log, and the batches that it replayed.
    pub(crate) fn batch_log(&self, options: LogOptions) -> (BatchLog, Vec<WriteBatch>) {
        let mut replayed = Vec::new();
        let log = BatchLog::open(&Fs::os(), self.store(), options, |_, batch| {
            replayed.push(batch.clone());
            Result::<()>::Ok(())
        });
        (log.unwrap(), replayed)
    }

    pub(crate) fn files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        files_under(self.0.path())
    }

    /// What a kill at this moment would leave.
    pub(crate) fn killed(&self) -> Self {
        Self::holding(&self.files())
    }

    pub(crate) fn holding(files: &BTreeMap<PathBuf, Vec<u8>>) -> Self {
        let dir = Self::new();
        dir.overlay(files);
        dir
    }

    /// Writes `files`, and leaves any others as they are.
    pub(crate) fn overlay(&self, files: &BTreeMap<PathBuf, Vec<u8>>) {
        for (name, bytes) in files {
            let path = self.join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
    }

    pub(crate) fn edit(&self, name: impl AsRef<Path>, edit: impl FnOnce(&mut Vec<u8>)) {
        let path = self.join(name);
        let mut bytes = fs::read(&path).unwrap();
        edit(&mut bytes);
        fs::write(path, bytes).unwrap();
    }

    pub(crate) fn flip(&self, name: impl AsRef<Path>, offset: u64) {
        self.edit(name, |bytes| bytes[usize::try_from(offset).unwrap()] ^= 1 << (offset % 8));
    }
}

/// Every file under `root`, by its path from there.
pub(crate) fn files_under(root: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(root).unwrap().map(Result::unwrap) {
        let name = PathBuf::from(entry.file_name());
        if entry.path().is_dir() {
            files.extend(files_under(&entry.path()).into_iter().map(|(n, b)| (name.join(n), b)));
        } else {
            files.insert(name, fs::read(entry.path()).unwrap());
        }
    }
    files
}

pub(crate) fn records(log: &Log) -> Result<Vec<Vec<u8>>> {
    let (mut reader, mut all) = (log.read()?, Vec::new());
    while let Some(record) = reader.next_record()? {
        all.push(record.data.to_vec());
    }
    Ok(all)
}

/// What `follower` gives without waiting, and the error that stops it, if one does.
pub(crate) fn drain(follower: &mut Follower) -> (Vec<Vec<u8>>, Option<Error>) {
    let mut given = Vec::new();
    loop {
        match follower.next_record(Duration::ZERO) {
            Ok(Some(record)) => given.push(record.data.to_vec()),
            result => return (given, result.err()),
        }
    }
}

/// The byte that fills each page.
pub(crate) fn fills(pager: &Pager) -> Result<Vec<u8>> {
    (0..pager.page_count()).map(|page| Ok(fill_of(&pager.read(PageNo(page))?))).collect()
}

pub(crate) fn fill_of(page: &[u8]) -> u8 {
    assert!(page.iter().all(|byte| *byte == page[0]), "a page of mixed bytes");
    page[0]
}

/// Commits a database of one page filled with each of `fills`.
pub(crate) fn commit_fills(pager: &mut Pager, fills: &[u8]) {
    let capacity = pager.page_capacity();
    let mut transaction = pager.begin().unwrap();
    transaction.resize(fills.len().try_into().unwrap()).unwrap();
    for (page, fill) in (0..).zip(fills) {
        transaction.write(PageNo(page), &vec![*fill; capacity]).unwrap();
    }
    transaction.commit().unwrap();
}

/// `len` bytes that say which record or page they are. None of them is zero.
pub(crate) fn numbered(number: usize, len: usize) -> Vec<u8> {
    format!("[{number}]").bytes().cycle().take(len).collect()
}

pub(crate) fn many(count: usize, len: usize) -> Vec<Vec<u8>> {
    (0..count).map(|number| numbered(number, len)).collect()
}

/// The three kinds of store behind one interface: a list of items that only grows.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Store {
    Log(LogOptions),
    Batch(LogOptions),
    Pager(PagerOptions),
}

pub(crate) enum Open {
    Log(Log),
    Batch(BatchLog),
    Pager(Box<Pager>),
}

impl Store {
    /// One of each kind and layout, with pages of 512 bytes and segments of 8 KiB.
    pub(crate) fn each(level: SyncLevel) -> [Self; 5] {
        let (file, pages) = (LogOptions::new().sync(level), SMALL_PAGES.sync(level));
        let (file, segments) = (file.zero_ahead(0), file.segment_size(8192));
        [
            Self::Log(file),
            Self::Log(segments),
            Self::Batch(file),
            Self::Batch(segments),
            Self::Pager(pages),
        ]
    }

    /// Opens the store, and reads all that it holds.
    pub(crate) fn open(self, fs: &Fs, path: &Path) -> Result<(Open, Vec<Vec<u8>>)> {
        let mut items = Vec::new();
        let open = match self {
            Self::Log(options) => {
                let log = Log::open(fs, path, options)?;
                items = records(&log)?;
                Open::Log(log)
            }
            Self::Batch(options) => Open::Batch(BatchLog::open(fs, path, options, |_, batch| {
                let Some(Change::Put { value, .. }) = batch.changes().next() else {
                    panic!("no put")
                };
                items.push(value.to_vec());
                Result::<()>::Ok(())
            })?),
            Self::Pager(options) => {
                let pager = Pager::open(fs, path, options)?;
                for page in (0..pager.page_count()).map(PageNo) {
                    items.push(
                        pager.read(page)?.iter().copied().take_while(|it| *it != 0).collect(),
                    );
                }
                Open::Pager(Box::new(pager))
            }
        };
        Ok((open, items))
    }

    /// Opens the store in `dir`, and commits each of `items`.
    pub(crate) fn filled(self, dir: &Dir, items: &[Vec<u8>]) -> Open {
        let (mut open, _) = self.open(&Disk::default().fs(), &dir.store()).unwrap();
        items.iter().try_for_each(|item| open.commit(item)).unwrap();
        open
    }

    pub(crate) fn items(self, dir: &Dir) -> Result<Vec<Vec<u8>>> {
        Ok(self.open(&Disk::default().fs(), &dir.store())?.1)
    }

    /// Asserts that the store in `dir` holds `items`, or is refused as damaged and left as it was.
    #[track_caller]
    pub(crate) fn assert_whole_or_refused(self, dir: &Dir, items: &[Vec<u8>], what: &str) {
        let before = dir.files();
        match self.items(dir) {
            Ok(found) => assert!(found == items, "{what}: {} items left in {self:?}", found.len()),
            Err(Error::Corrupt { .. } | Error::WrongWal { .. }) => {
                // A damaged page is found only after opening has recovered the WAL.
                let opens = matches!(self, Self::Pager(options) if dir.pager(options).is_ok());
                assert!(opens || dir.files() == before, "{what}: {self:?} was changed");
            }
            Err(error) => panic!("{what}: {error}"),
        }
    }
}

impl Open {
    pub(crate) fn commit(&mut self, item: &[u8]) -> Result<()> {
        match self {
            Self::Log(log) => log.append_and_commit(item).map(drop),
            Self::Batch(log) => log.commit(WriteBatch::new().put("", item)).map(drop),
            Self::Pager(pager) => {
                let mut transaction = pager.begin()?;
                transaction.push(item)?;
                transaction.commit()
            }
        }
    }

    pub(crate) fn sync(&self) -> Result<()> {
        match self {
            Self::Log(log) => log.sync(),
            Self::Batch(log) => log.sync(),
            Self::Pager(pager) => pager.sync(),
        }
    }

    pub(crate) fn close(self) -> Result<()> {
        match self {
            Self::Log(log) => log.close(),
            Self::Batch(log) => log.close(),
            Self::Pager(pager) => pager.close(),
        }
    }
}
