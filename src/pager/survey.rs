//! Reads what it can of a database that may be damaged, for operators.

use super::frame::{Frame, read_page};
use super::index::{Index, Location, Version};
use super::main_file::MainFile;
use super::open::{Names, index_without_commits};
use super::page::Page;
use super::pairing::{check_reach, check_start};
use super::replay::Replay;
use super::stamp::Stamps;
use crate::error::{Damage, Error, Result};
use crate::format::{Kind, Lsn, PageNo};
use crate::identity::Identity;
use crate::log::Recovery;
use crate::log::open::HeadFile;
use crate::log::survey::{ExaminedLog, Item};

/// Is told of each piece of damage. It passes any other error on.
type Note<'a> = &'a mut dyn FnMut(Error) -> Result<()>;

/// A database as of the last commit before any damage to its WAL.
#[derive(Debug)]
pub(crate) struct Survey {
    main: MainFile,
    /// How many pages the main file is long enough for.
    whole_pages: u32,
    index: Index,
    pub(crate) wal: Option<(ExaminedLog, Recovery)>,
    pub(crate) commits: u64,
    /// Commit records that are intact, but come after damage.
    pub(crate) commits_stranded: u64,
}

/// What replaying a WAL that may be damaged gave.
#[derive(Default)]
struct Replayed {
    replay: Replay,
    commits_stranded: u64,
}

impl Survey {
    pub(crate) fn new(names: &Names, main: MainFile, note: Note<'_>) -> Result<Self> {
        let wal = open_wal(names, main.identity, note)?;
        let stamps = main.read_stamps()?;
        let mut replayed = Replayed::default();
        let wal = wal.map(|wal| Ok::<_, Error>((replayed.fill(&main, &stamps, &wal, note)?, wal)));
        let wal = wal.transpose()?.map(|(recovery, wal)| (wal, recovery));

        let whole_pages = main.whole_pages()?;
        let count = stamps.stamp.map_or(whole_pages, |stamp| stamp.count);
        let Replayed { replay, commits_stranded } = replayed;
        let index = replay.index.unwrap_or_else(|| Index::new(Version { horizon: Lsn(0), count }));
        Ok(Self { main, whole_pages, index, wal, commits: replay.commits, commits_stranded })
    }

    pub(crate) fn page_size(&self) -> usize {
        self.main.layout.page_size
    }

    pub(crate) fn page_count(&self) -> u32 {
        self.index.latest.count
    }

    /// How many pages from `first` on read just as it does: more than one where they are all zeros
    /// or all missing. A few bytes can claim billions of those.
    pub(crate) fn run_from(&self, first: PageNo) -> u32 {
        let end = match self.index.locate(first, self.index.latest) {
            Location::Zeros => PageNo(self.page_count()),
            Location::Main if first.0 >= self.whole_pages => self.index.main_end(),
            _ => return 1,
        };
        let logged = self.index.logged_from(first).next().map_or(end, |(page, _)| page);
        logged.min(end).0.min(self.page_count()) - first.0
    }

    /// The contents of a page, or `None` for one that is stored nowhere and reads as zeros.
    pub(crate) fn read(&self, page: PageNo) -> Result<Option<Page>> {
        match (self.index.locate(page, self.index.latest), &self.wal) {
            (Location::Main, _) => self.main.read_page(page).map(Some),
            (Location::Wal(lsn), Some((wal, _))) => {
                read_page(wal.log.source(), page, lsn, self.main.capacity()).map(Some)
            }
            _ => Ok(None),
        }
    }
}

impl Replayed {
    fn fill(
        &mut self,
        main: &MainFile,
        stamps: &Stamps,
        wal: &ExaminedLog,
        note: Note<'_>,
    ) -> Result<Recovery> {
        let start = Lsn(wal.log.pair.marker.start);
        // Without its markers, a WAL that seems to start elsewhere is only too damaged to use.
        let mut broken = match check_start(stamps, &wal.log) {
            Err(_) if wal.markers_lost => true,
            result => result.map(|()| false)?,
        };
        let tail = wal.survey(|item| {
            let error = match item {
                Item::Intact(record) if broken => {
                    self.commits_stranded += u64::from(Frame::is_commit(record.data));
                    return Ok(());
                }
                Item::Intact(record) => match self.replay.feed(record, main.capacity()) {
                    Some(()) => return Ok(()),
                    None => wal.log.malformed(record.lsn),
                },
                Item::Damaged(error) => error,
                Item::DamagedMarker(error) => return note(error),
            };
            broken = true;
            note(error)
        })?;
        if !broken && let Err(error) = check_reach(stamps, &wal.log, tail.end) {
            note(error)?;
            broken = true;
        }
        // A stamp that is ahead of the last commit that we could replay means that the main file
        // is newer than the WAL, and whole without it.
        let replayed_to = self.replay.index.as_ref().map_or(start, |index| index.latest.horizon);
        let is_overtaken = stamps.stamp.is_some_and(|stamp| stamp.to > replayed_to);
        if broken && is_overtaken {
            self.replay = Replay::default();
        } else if self.replay.index.is_none() && !broken {
            index_without_commits(main, stamps, start).map(drop).or_else(note)?;
        }
        Ok(wal.log.report(&tail))
    }
}

fn open_wal(names: &Names, main: Identity, note: Note<'_>) -> Result<Option<ExaminedLog>> {
    let path = names.wal.path();
    let Some(file) = names.wal.open(true)? else {
        return note(Error::corrupt(&path, 0, Damage::MissingFile)).map(|()| None);
    };
    let identity = match Identity::read_mending(&file) {
        Ok((identity, flaw)) => {
            if identity.expect(Kind::Wal, &file)?.id != main.id {
                return Err(Error::WrongWal { path });
            }
            flaw.map_or(Ok(()), &mut *note)?;
            identity
        }
        // The main file says what the header was, and each checksum will bear that out or not.
        Err(Error::Foreign { .. } | Error::Corrupt { .. }) => {
            note(Error::corrupt(&path, 0, Damage::FileHeader))?;
            Identity { kind: Kind::Wal, id: main.id, unit: 0 }
        }
        Err(error) => return Err(error),
    };
    let head = HeadFile { file, dir: names.wal.dir.clone(), is_inside: false };
    ExaminedLog::open(head, identity, note).map(Some)
}
