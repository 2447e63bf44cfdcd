//! The address space: which file and offset hold an LSN, and how to read across files.

use std::ffi::OsStr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::{Arc, PoisonError};

use lru::LruCache;

use super::marker::{LSN_MAX, Marker, Patch, read_copies};
use crate::codec::{BLOCK, at_most};
use crate::dir::{Dir, Entry};
use crate::error::{Damage, Error, Result};
use crate::format::Lsn;
use crate::handle::Handle;
use crate::identity::Identity;
use crate::sync::{Mutex, MutexGuard};

/// Where records begin in a one-file log: after the file header and the two head markers.
pub(crate) const RECORDS_AT: u64 = 3 * BLOCK;
/// The file of a segmented log that holds its header and head markers.
pub(crate) const HEAD_NAME: &str = "head";

/// How many segments are kept open for reads of single records.
const OPEN_SEGMENTS_MAX: NonZeroUsize = NonZeroUsize::new(64).unwrap();

/// Segments by the marker's salt and their number. Within one salt, a segment that holds records is
/// never renamed or removed, so a file that was opened before a truncation is not found after it.
type OpenSegments = LruCache<(u32, u64), Arc<Handle>>;

/// The files of one log, as its writer and all of its readers share them.
#[derive(Debug)]
pub(crate) struct Space {
    /// The directory that holds `head`, and the segments if there are any.
    pub(crate) dir: Dir,
    /// The file or the directory that is the log, for errors.
    pub(crate) path: PathBuf,
    /// The file with the headers, and the lock.
    pub(crate) head: Arc<Handle>,
    pub(crate) identity: Identity,
    pub(crate) seed: u32,
    open_segments: Mutex<OpenSegments>,
}

/// Where an LSN is. A one-file log is its own segment 0.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    pub(crate) segment: u64,
    pub(crate) offset: u64,
    /// How many bytes fit between here and the end of the segment.
    pub(crate) room: u64,
}

impl Space {
    pub(crate) fn new(dir: Dir, head: Handle, identity: Identity) -> Self {
        let path = if identity.unit == 0 { head.path.clone() } else { dir.shown().into() };
        let (head, seed) = (Arc::new(head), identity.seed());
        let open_segments = Mutex::new(LruCache::new(OPEN_SEGMENTS_MAX));
        Self { dir, path, head, identity, seed, open_segments }
    }

    pub(crate) fn segment_size(&self) -> Option<u64> {
        Some(self.identity.unit).filter(|size| *size != 0)
    }

    pub(crate) fn place(&self, lsn: u64, base: u64) -> Place {
        match self.segment_size() {
            Some(size) => {
                Place { segment: lsn / size, offset: lsn % size, room: size - lsn % size }
            }
            None => Place { segment: 0, offset: RECORDS_AT + (lsn - base), room: LSN_MAX },
        }
    }

    pub(crate) fn segment(&self, segment: u64) -> Entry {
        self.dir.entry(segment_name(segment))
    }

    /// Fails if the log's path now leads to another log. Call it before changing a file by name.
    /// It costs nothing where the file system holds the directory for us.
    pub(crate) fn check_not_moved(&self) -> Result<()> {
        if self.dir.is_held() || self.path_leads_to_own_head()? {
            return Ok(());
        }
        let cause = std::io::Error::other("its path has come to mean another directory");
        Err(Error::io(&self.path, "find the open log")(cause))
    }

    /// A copy of the log has our id, and may have our markers. Only our own head also has our lock.
    fn path_leads_to_own_head(&self) -> Result<bool> {
        let open = || self.dir.entry(HEAD_NAME).open(true);
        let Some(head) = open()? else { return Ok(false) };
        // The second lock shows that the file system has locks at all.
        if head.lock(false).is_ok() && open()?.is_some_and(|again| again.lock(false).is_err()) {
            return Ok(false);
        }
        // On Windows, our lock keeps any other handle from reading.
        if cfg!(windows) {
            return Ok(true);
        }
        let (own, found) = (read_copies(&self.head)?, read_copies(&head)?);
        Ok(own[0] == found[0] || own[1] == found[1])
    }

    pub(crate) fn open_segments(&self) -> MutexGuard<'_, OpenSegments> {
        self.open_segments.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) fn segment_name(segment: u64) -> String {
    format!("{segment:020}.wal")
}

/// The number in a segment's name, or `None` for any other name.
pub(crate) fn segment_number(name: &OsStr) -> Option<u64> {
    let digits = name.to_str()?.strip_suffix(".wal")?;
    (digits.len() == 20 && digits.bytes().all(|b| b.is_ascii_digit()))
        .then(|| digits.parse().ok())?
}

/// Reads the address space as one head marker lays it out.
#[derive(Debug)]
pub(crate) struct Source {
    pub(crate) space: Arc<Space>,
    /// Where the first record is.
    pub(crate) first: u64,
    base: u64,
    patch: Option<Patch>,
    /// The segment last asked for, and its file if it has one.
    segment: Option<(u64, Option<Arc<Handle>>)>,
    /// The salt under which it keeps segments open for later sources, if it does.
    keeps_open: Option<u32>,
}

impl Source {
    pub(crate) fn new(space: &Arc<Space>, marker: &Marker) -> Self {
        let (space, base, patch) = (Arc::clone(space), marker.base, marker.patch);
        Self { space, first: marker.first(), base, patch, segment: None, keeps_open: None }
    }

    /// A source for one small read, which would otherwise spend most of its time opening a file.
    pub(crate) fn for_one_record(space: &Arc<Space>, marker: &Marker) -> Self {
        Self { keeps_open: Some(marker.salt), ..Self::new(space, marker) }
    }

    /// Whether LSNs are where they were when this source was made.
    pub(crate) fn is_laid_out_as(&self, marker: &Marker) -> bool {
        self.base == marker.base
    }

    /// Reads until `buf` is full, or a file is missing or ends too soon.
    pub(crate) fn read(&mut self, buf: &mut [u8], lsn: u64) -> Result<usize> {
        let mut done = 0;
        while done < buf.len() {
            let place = self.place(lsn + done as u64);
            let len = at_most(place.room, buf.len() - done);
            let Some(file) = self.file(place.segment)? else { break };
            let count = file.read(&mut buf[done..done + len], place.offset)?;
            done += count;
            if count < len {
                break;
            }
        }
        Ok(done)
    }

    /// Fills `buf` with bytes that were durable.
    pub(crate) fn read_exact(&mut self, buf: &mut [u8], lsn: u64) -> Result<()> {
        match self.read(buf, lsn)? {
            count if count == buf.len() => Ok(()),
            count => Err(self.corrupt(lsn + count as u64, Damage::Truncated)),
        }
    }

    /// The error for `damage` at `lsn`, in terms of files.
    pub(crate) fn corrupt(&self, lsn: u64, damage: Damage) -> Error {
        let Place { segment, offset, .. } = self.place(lsn);
        if self.space.segment_size().is_none() {
            return Error::corrupt(&self.space.path, offset, damage);
        }
        let entry = self.space.segment(segment);
        let missing = damage == Damage::Truncated && entry.exists().is_ok_and(|exists| !exists);
        Error::corrupt(&entry.path(), offset, if missing { Damage::MissingFile } else { damage })
    }

    /// The error for an intact record at `lsn` that makes no sense.
    pub(crate) fn malformed(&self, lsn: Lsn) -> Error {
        self.corrupt(lsn.0, Damage::MalformedRecord)
    }

    fn place(&self, lsn: u64) -> Place {
        let (lsn, run) = match self.patch {
            Some(patch) if lsn < patch.at => (lsn, patch.at - lsn),
            Some(patch) if lsn < patch.to => (patch.copy + (lsn - patch.at), patch.to - lsn),
            _ => (lsn, LSN_MAX),
        };
        let place = self.space.place(lsn, self.base);
        Place { room: place.room.min(run), ..place }
    }

    fn file(&mut self, segment: u64) -> Result<Option<&Handle>> {
        if self.space.segment_size().is_none() {
            return Ok(Some(&self.space.head));
        }
        if self.segment.as_ref().is_none_or(|(open, _)| *open != segment) {
            self.segment = Some((segment, self.open(segment)?));
        }
        Ok(self.segment.as_ref().and_then(|(_, file)| file.as_deref()))
    }

    fn open(&self, segment: u64) -> Result<Option<Arc<Handle>>> {
        let open = || Ok(self.space.segment(segment).open(true)?.map(Arc::new));
        let Some(salt) = self.keeps_open else { return open() };
        let mut kept = self.space.open_segments();
        if let Some(file) = kept.get(&(salt, segment)) {
            return Ok(Some(Arc::clone(file)));
        }
        Ok(open()?.inspect(|file| drop(kept.put((salt, segment), Arc::clone(file)))))
    }
}
