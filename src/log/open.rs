//! Finds or creates a log's files, locks them and reads their headers.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::cursor::Cursor;
use super::marker::{self, COPIES, LSN_MAX, Marker, MarkerPair};
use super::options::LogOptions;
use super::space::{HEAD_NAME, RECORDS_AT, Source, Space, segment_number};
use crate::dir::{Dir, Entry};
use crate::error::{Damage, Error, Result};
use crate::format::{Kind, Lsn};
use crate::handle::Handle;
use crate::identity::{DamagedHeader, Identity, seed_for};

/// The file with a store's header: the file that was named, or the `head` in the directory that was.
#[derive(Debug)]
pub(crate) struct HeadFile {
    pub(crate) file: Handle,
    /// The directory that holds the file.
    pub(crate) dir: Dir,
    /// Whether it is the `head` of a directory that was named.
    pub(crate) is_inside: bool,
}

impl HeadFile {
    pub(crate) fn find(entry: &Entry, read_only: bool) -> Result<Option<Self>> {
        let Some(metadata) = entry.metadata()? else { return Ok(None) };
        if !metadata.is_dir() {
            let dir = entry.dir.clone();
            return Ok(entry.open(read_only)?.map(|file| Self { file, dir, is_inside: false }));
        }
        let dir = entry.open_dir()?;
        let head = dir.entry(HEAD_NAME);
        if let Some(file) = head.open(read_only)? {
            return Ok(Some(Self { file, dir, is_inside: true }));
        }
        let names = dir.list()?;
        if names.iter().any(|name| name == HEAD_NAME) {
            // It has appeared since we looked, so its creator has it.
            Err(Error::Locked { path: entry.path() })
        } else if names.iter().any(|name| segment_number(name).is_some()) {
            Err(Error::corrupt(&head.path(), 0, Damage::MissingFile))
        } else {
            Err(Error::IsDirectory { path: entry.path() })
        }
    }

    /// Reads the header. If it is not ours but what lies around it is, that is damage.
    fn identity(&self) -> Result<Identity> {
        match Identity::read(&self.file) {
            Err(Error::Foreign { path }) if self.is_a_log_after_all()? => {
                Err(Error::corrupt(&path, 0, Damage::FileHeader))
            }
            result => result,
        }
    }

    fn is_a_log_after_all(&self) -> Result<bool> {
        let likely = seed_for(DamagedHeader::read(&self.file)?.id);
        Ok(Marker::prove_seed(&self.file, likely)?.is_some()
            || (self.is_inside && !list_segments(&self.dir)?.is_empty()))
    }
}

/// A log that is locked, but not yet scanned. Nothing in a log that existed has been changed.
#[derive(Debug)]
pub(crate) struct LockedLog {
    pub(crate) space: Arc<Space>,
    pub(crate) options: LogOptions,
    pub(crate) pair: MarkerPair,
    pub(crate) segments: BTreeSet<u64>,
    pub(crate) created: bool,
    /// No file holds a byte from this LSN on.
    pub(crate) limit: u64,
}

impl LockedLog {
    pub(crate) fn open(entry: &Entry, options: LogOptions, kind: Kind) -> Result<Self> {
        options.validate(0)?;
        let may_create = options.create && !options.read_only;
        let (head, created) = match HeadFile::find(entry, options.read_only) {
            Ok(Some(head)) => (head, false),
            Ok(None) if may_create => (create(entry, &options, kind)?, true),
            Ok(None) => return Err(Error::NotFound { path: entry.path() }),
            Err(Error::IsDirectory { .. }) if may_create && options.segment_size.is_some() => {
                (create(entry, &options, kind)?, true)
            }
            Err(error) => return Err(error),
        };
        // The lock comes first: on Windows, a file that another has locked cannot even be read.
        if !created {
            head.file.lock(options.read_only)?;
        }
        let identity = head.identity()?.expect(kind, &head.file)?;
        options.validate(identity.unit)?;
        let pair = Marker::read(&head.file, identity.seed())?;
        let log = Self::new(Space::new(head.dir, head.file, identity), pair, options)?;
        log.check_length()?;
        log.check_segments_are_its_own()?;
        Ok(Self { created, ..log })
    }

    /// Goes on from a locked log and the markers that were read from it.
    pub(crate) fn new(space: Space, pair: MarkerPair, options: LogOptions) -> Result<Self> {
        let mut segments = BTreeSet::new();
        let limit = if let Some(size) = space.segment_size() {
            segments = list_segments(&space.dir)?;
            segments.split_off(&(LSN_MAX / size));
            segments.last().map_or(0, |last| (last + 1) * size)
        } else {
            pair.marker.base + space.head.len()?.saturating_sub(RECORDS_AT)
        };
        Ok(Self { space: Arc::new(space), options, pair, segments, created: false, limit })
    }

    /// Fails if a one-file log ends before its second marker. It was made longer than that, so it
    /// has lost its end, and with that any record and perhaps the watermarks that would tell.
    pub(crate) fn check_length(&self) -> Result<()> {
        if self.pair.both_valid || self.space.segment_size().is_some() {
            return Ok(());
        }
        let len = self.space.head.len()?;
        if len < COPIES[1] + marker::LEN as u64 {
            return Err(Error::corrupt(&self.space.path, len, Damage::Truncated));
        }
        Ok(())
    }

    /// A cursor at the first record.
    pub(crate) fn cursor(&self) -> Cursor {
        Cursor::new(self.source(), self.pair.marker.first(), self.limit, &self.options)
    }

    pub(crate) fn source(&self) -> Source {
        Source::new(&self.space, &self.pair.marker)
    }

    /// The error for an intact record at `lsn` that makes no sense.
    pub(crate) fn malformed(&self, lsn: Lsn) -> Error {
        self.source().malformed(lsn)
    }
}

pub(crate) fn list_segments(dir: &Dir) -> Result<BTreeSet<u64>> {
    Ok(dir.list()?.iter().filter_map(|name| segment_number(name)).collect())
}

/// Makes an empty log. Recovery, which follows, makes its names durable.
fn create(entry: &Entry, options: &LogOptions, kind: Kind) -> Result<HeadFile> {
    let unit = options.segment_size.unwrap_or(0);
    options.validate(unit)?;
    let identity = Identity { kind, id: u64::from_le_bytes(entry.dir.random()?), unit };
    let salt = u32::from_le_bytes(entry.dir.random()?);
    let marker = Marker { salt, ..Marker::default() }.resalted(0, 0);
    let marker = Marker { closed: true, unsynced: !options.syncs(), ..marker };
    let marker = marker.encode(identity.seed());

    let is_inside = unit != 0;
    let head = if is_inside {
        entry.create_dir()?;
        entry.open_dir()?.entry(HEAD_NAME)
    } else {
        entry.clone()
    };
    // This syncs the file. Without that, a power cut could keep its name and lose its headers.
    let file = head.create_atomically(options.syncs(), |file| {
        file.write(&identity.encode(), 0)?;
        COPIES.iter().try_for_each(|offset| file.write(&marker, *offset))
    })?;
    Ok(HeadFile { file, dir: head.dir, is_inside })
}
