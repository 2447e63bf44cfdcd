//! Opens a database: pairs the main file with its WAL, and replays that into an index.

use std::path::Path;
use std::sync::Arc;

use super::Pager;
use super::checkpoint::Schedule;
use super::frame::Frame;
use super::index::{Index, Version};
use super::main_file::MainFile;
use super::options::PagerOptions;
use super::pairing::{check_reach, check_start};
use super::replay::Replay;
use super::report::PagerRecovery;
use super::shared::Shared;
use super::stamp::{Stamp, Stamps};
use crate::dir::Entry;
use crate::error::{Damage, Error, Result};
use crate::format::{Kind, Lsn};
use crate::handle::Handle;
use crate::identity::Identity;
use crate::log::open::LockedLog;
use crate::log::{Log, LogOptions, Record};
use crate::vfs::Fs;

pub(crate) const WAL_SUFFIX: &str = "-wal";

/// The names of a database's two files.
#[derive(Debug)]
pub(crate) struct Names {
    pub(crate) main: Entry,
    pub(crate) wal: Entry,
}

impl Names {
    /// The WAL is beside the file that `path` leads to, so that every link to it has the same one.
    pub(crate) fn resolve(fs: &Fs, path: &Path) -> Result<Self> {
        let main = Entry::resolve(fs, path)?;
        let wal = main.with_suffix(WAL_SUFFIX);
        if main.path() != path && main.exists()? && !wal.exists()? {
            // Release 0.1.0 looked beside the link, so that is where its users have their WAL.
            let beside_link = Entry::at(fs, path)?.with_suffix(WAL_SUFFIX);
            if beside_link.exists()? {
                return Ok(Self { main, wal: beside_link });
            }
        }
        Ok(Self { main, wal })
    }

    /// The id in the WAL's header, if there is a WAL and its header is sound.
    pub(crate) fn wal_id(&self) -> Option<u64> {
        let identity = Identity::read(&self.wal.open(true).ok()??).ok()?;
        (identity.kind == Kind::Wal).then_some(identity.id)
    }

    /// Opens and locks the main file, if there is one. The WAL's lock alone would let a second
    /// writer in by way of another name for the main file.
    fn open_main(&self, read_only: bool) -> Result<Option<MainFile>> {
        let Some(file) = self.main.open(read_only)? else { return Ok(None) };
        file.lock(read_only)?;
        let identity = self.identify(&file)?.expect(Kind::Database, &file)?;
        Ok(Some(MainFile::new(file, identity)))
    }

    /// Reads the header. If it is not ours but what lies behind it is, that is damage.
    fn identify(&self, file: &Handle) -> Result<Identity> {
        match Identity::read(file) {
            Err(Error::Foreign { path })
                if MainFile::reconstruct(file, self.wal_id())?.is_some() =>
            {
                Err(Error::corrupt(&path, 0, Damage::FileHeader))
            }
            result => result,
        }
    }
}

/// Readies the WAL of a database that has no main file yet, and gives the database's id.
pub(super) fn create_wal(wal: LockedLog) -> Result<(Log, u64)> {
    // An unused WAL is what a crash during creation leaves. Any other is all that is left of
    // somebody's data.
    if !wal.is_unused()? {
        return Err(Error::WrongWal { path: wal.space.path.clone() });
    }
    let id = wal.space.identity.id;
    Ok((wal.scan(|_| Ok::<_, Error>(()))?.recover()?, id))
}

/// A database's files, once they are recovered.
struct Opened {
    main: MainFile,
    stamps: Stamps,
    wal: Log,
    replay: Replay,
}

pub(super) fn open(fs: &Fs, path: &Path, options: PagerOptions) -> Result<Pager> {
    options.validate(0)?;
    let names = Names::resolve(fs, path)?;
    let Opened { main, stamps, wal, replay } = match names.open_main(options.wal.read_only)? {
        Some(main) => recover(&names, main, &options)?,
        None if options.wal.create && !options.wal.read_only => create(&names, &options)?,
        None => return Err(Error::NotFound { path: path.into() }),
    };
    let recovery = PagerRecovery {
        wal: wal.recovery(),
        commits: replay.commits,
        pages: replay.pages_committed,
        pages_discarded: replay.pages_seen - replay.pages_committed,
    };
    let index = replay.index.unwrap_or_default();
    // Space that an earlier opener reserved is still there, unless the file has lost its end.
    let reserved = main.whole_pages()?.min(index.main_count.max(index.latest.count));
    let (latest, schedule) = (index.latest, Schedule { reserved, ..Schedule::default() });
    let main_count = index.main_count;
    let shared = Arc::new(Shared::new(main, wal, index, options));
    let mut pager = Pager { shared, latest, stamps, schedule, recovery };
    if !options.wal.read_only {
        // A sparse copy has holes where that space was.
        let file = &pager.shared.main.file;
        let _ = file.allocate(0, file.len()?);
        // A power cut may have given that space back, and the WAL must not be the one to take it.
        pager.reserve_space(main_count);
    }
    Ok(pager)
}

/// The WAL comes first and the main file last, so a main file without a WAL is always damage.
fn create(names: &Names, options: &PagerOptions) -> Result<Opened> {
    let unit = options.page_size as u64;
    options.validate(unit)?;
    let wal = LockedLog::open(&names.wal, options.wal_for(unit), Kind::Wal)?;
    if let Some(main) = names.open_main(false)? {
        // Another creator came and went before we had the lock.
        drop(wal);
        return recover(names, main, options);
    }
    let (wal, id) = create_wal(wal)?;
    let (identity, syncs) = (Identity { kind: Kind::Database, id, unit }, options.wal.syncs());
    // This syncs the file. Without that, a power cut could keep its name and lose its header.
    let file =
        names.main.create_atomically(syncs, |file| MainFile::write_headers(file, identity, 0))?;
    if syncs {
        // Without this, a power cut could take the main file, and orphan the commits in its WAL.
        names.main.dir.sync()?;
    }
    let (main, stamps) = (MainFile::new(file, identity), Stamps::new(Stamp::default()));
    Ok(Opened { main, stamps, wal, replay: Replay::default() })
}

fn recover(names: &Names, main: MainFile, options: &PagerOptions) -> Result<Opened> {
    options.validate(main.identity.unit)?;
    let wal = lock_wal(names, &main, options.wal_for(main.identity.unit))?;
    let (stamps, marker) = (main.read_stamps()?, wal.pair.marker);
    let start = Lsn(marker.start);
    check_start(&stamps, &wal)?;

    let (mut replay, source) = (Replay::default(), wal.source());
    let feed = |replay: &mut Replay, record: Record<'_>| {
        replay.feed(record, main.capacity()).ok_or_else(|| source.malformed(record.lsn))
    };
    let mut scanned = wal.scan(|record| feed(&mut replay, record))?;
    check_reach(&stamps, &scanned.log, scanned.tail.end)?;
    let is_commit = |record: Record<'_>| Frame::is_commit(record.data);
    if stamps.stamp.is_none() && replay.index.is_none() && !scanned.any_in_tail(is_commit)? {
        return Err(main.bad_stamp());
    }

    // Nothing has been changed so far, and from here on nothing is refused for damage.
    if marker.unsynced && options.wal.syncs() && !options.wal.read_only {
        // Without this, a power cut could take what was checkpointed at `Off` from under new commits.
        main.file.sync_data()?;
    }
    let wal = scanned.recover_and_replay(|record| feed(&mut replay, record))?;
    if replay.index.is_none() {
        replay.index = Some(index_without_commits(&main, &stamps, start)?);
    }
    Ok(Opened { main, stamps, wal, replay })
}

fn lock_wal(names: &Names, main: &MainFile, options: LogOptions) -> Result<LockedLog> {
    let path = names.wal.path();
    match LockedLog::open(&names.wal, options.create(false), Kind::Wal) {
        Ok(wal) if wal.space.identity.id == main.identity.id => Ok(wal),
        Ok(_) => Err(Error::WrongWal { path }),
        Err(Error::NotFound { .. }) => Err(Error::corrupt(&path, 0, Damage::MissingFile)),
        // The main file says that a WAL was here, so one that is unrecognisable is damaged.
        Err(Error::Foreign { .. }) => Err(Error::corrupt(&path, 0, Damage::FileHeader)),
        Err(error) => Err(error),
    }
}

/// With no commit in the WAL, no checkpoint was under way, and the stamp must be whole.
pub(super) fn index_without_commits(main: &MainFile, stamps: &Stamps, start: Lsn) -> Result<Index> {
    let stamp = stamps.stamp.filter(|stamp| stamp.to == start).ok_or_else(|| main.bad_stamp())?;
    Ok(Index::new(Version { horizon: start, count: stamp.count }))
}
