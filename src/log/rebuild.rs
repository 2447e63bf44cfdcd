//! Works out what a log's lost header and markers must have said, so that it can be salvaged.
//!
//! Every checksum in a log starts from one seed, and a record's covers its LSN too. CRC32C can be
//! run backwards, so one marker or record header gives the seed, or the LSN if the seed is known.
//! That proves nothing, since any bytes give some answer. It is believed only if the checksums that
//! follow then hold as well.

use crc32c::crc32c;

use super::cursor::Salt;
use super::marker::{LSN_MAX, Marker, MarkerPair};
use super::open::{HeadFile, LockedLog, list_segments};
use super::options::LogOptions;
use super::record::{HEADER_LEN, Header, lsn_for_header, seed_for_header};
use super::space::{RECORDS_AT, Space, segment_name};
use super::survey::ExaminedLog;
use crate::codec::at_most;
use crate::dir::{Dir, Entry};
use crate::error::{Damage, Error, Result};
use crate::format::{Kind, SEGMENT_SIZES};
use crate::handle::Handle;
use crate::identity::{DamagedHeader, Identity, seed_for};

/// How much of a file is searched for two records that agree.
const SAMPLE_LEN: usize = 1 << 20;
/// A lost LSN is looked for below this many times 2³², which is 256 TiB.
const LSN_HIGH_MAX: u32 = 1 << 16;

impl HeadFile {
    /// For a directory that has lost its `head`: its first segment, to take the lock on.
    pub(crate) fn stand_in(entry: &Entry) -> Result<Option<Self>> {
        let dir = entry.open_dir()?;
        let Some(first) = list_segments(&dir)?.pop_first() else { return Ok(None) };
        let file = dir.entry(segment_name(first)).open(true)?;
        Ok(file.map(|file| Self { file, dir, is_inside: true }))
    }

    /// What the damaged `header` of this log must have said, if the rest of the log proves it.
    pub(crate) fn reconstruct(&self, header: DamagedHeader) -> Result<Option<Identity>> {
        let unit = if self.is_inside { segment_size(&self.dir, header.unit)? } else { 0 };
        let likely = seed_for(header.id);
        let seed = match Marker::prove_seed(&self.file, likely)? {
            Some(seed) => Some(seed),
            None => self.prove_seed_by_records(unit, likely)?,
        };
        let fits = |kind: &Kind| *kind == Kind::Batch || (*kind == Kind::Wal && unit == 0);
        let kind = header.kind.filter(fits).unwrap_or(Kind::Log);
        Ok(seed.map(|seed| Identity { kind, id: header.id_for(seed), unit }))
    }

    fn prove_seed_by_records(&self, unit: u64, likely: u32) -> Result<Option<u32>> {
        if self.is_inside {
            return seed_of_segments(&self.dir, unit);
        }
        let sample = read_sample(&self.file, RECORDS_AT)?;
        // A file that was emptied and reused does not start at LSN 0.
        Ok(seed_of_records(&sample, 0).or_else(|| find_base(&sample, likely).map(|_| likely)))
    }
}

impl LockedLog {
    /// Fails if the head is that of a log without records, and the segments are another log's. No
    /// record is vouched for then, so nothing else would keep them from being taken for dead space.
    pub(crate) fn check_segments_are_its_own(&self) -> Result<()> {
        let (space, marker) = (&self.space, &self.pair.marker);
        if marker.vouched > 0 || self.segments.is_empty() {
            return Ok(());
        }
        // A writer replaces the marker that the log was made with before it makes any segment.
        let is_foreign = marker.generation == 0 || self.first_segment_has_another_seed()?;
        if is_foreign {
            Err(Error::corrupt(&space.head.path, 0, Damage::Mismatched))
        } else {
            Ok(())
        }
    }

    fn first_segment_has_another_seed(&self) -> Result<bool> {
        let Some(file) = self.space.segment(0).open(true)? else { return Ok(false) };
        let sample = read_sample(&file, 0)?;
        // Only a record at the very start counts. Any other could be part of a payload.
        Ok(first_record(&sample) == Some(0)
            && seed_of_records(&sample, 0).is_some_and(|seed| seed != self.space.seed))
    }
}

/// The seed that the records in the first segment of `dir` prove, if segments have this `size`.
fn seed_of_segments(dir: &Dir, size: u64) -> Result<Option<u32>> {
    let Some(first) = list_segments(dir)?.pop_first() else { return Ok(None) };
    let lsn = first.checked_mul(size).filter(|lsn| *lsn < LSN_MAX);
    let Some((file, lsn)) = dir.entry(segment_name(first)).open(true)?.zip(lsn) else {
        return Ok(None);
    };
    Ok(seed_of_records(&read_sample(&file, 0)?, lsn))
}

/// The seed that the records in `sample` prove, if it starts at `lsn`.
fn seed_of_records(sample: &[u8], lsn: u64) -> Option<u32> {
    let at = first_record(sample)?;
    let (bytes, lsn) = (&sample[at..], lsn + at as u64);
    seed_for_header(bytes, lsn).filter(|seed| chain_holds(bytes, *seed, lsn))
}

impl ExaminedLog {
    /// Takes the shared lock on a log whose header says `identity`, and reads its markers. If
    /// neither is valid it tells `note`, and goes by the records.
    pub(crate) fn open(
        head: HeadFile,
        identity: Identity,
        note: &mut dyn FnMut(Error) -> Result<()>,
    ) -> Result<Self> {
        head.file.lock(true)?;
        let pair = Marker::read(&head.file, identity.seed());
        let space = Space::new(head.dir, head.file, identity);
        match pair {
            Ok(pair) => {
                let log = LockedLog::new(space, pair, LogOptions::EXAMINE)?;
                log.check_length().and_then(|()| log.check_segments_are_its_own()).or_else(note)?;
                Ok(Self { log, markers_lost: false })
            }
            Err(error) => {
                note(error)?;
                Ok(Self { log: without_markers(space)?, markers_lost: true })
            }
        }
    }
}

/// The log as it would be under a marker that starts at the first record and vouches for none.
fn without_markers(space: Space) -> Result<LockedLog> {
    let base = match space.segment_size() {
        Some(_) => 0,
        None => find_base(&read_sample(&space.head, RECORDS_AT)?, space.seed).unwrap_or(0),
    };
    let marker = Marker { base, start: base, vouched: base, ..Marker::default() };
    let pair = MarkerPair { marker, first: 0, both_valid: false };
    let mut log = LockedLog::new(space, pair, LogOptions::EXAMINE)?;
    if let Some(first) = log.next_header(&mut log.cursor(), base, Salt::Any)? {
        // A segment may begin with the end of a record that was dropped. One file never does, so
        // there the survey has to report what comes before the first intact record.
        let start = if log.space.segment_size().is_some() { first.lsn } else { base };
        log.pair.marker = Marker { start, vouched: start, salt: first.salt, ..marker };
    }
    Ok(log)
}

/// The size of the segments in `dir`. All but the last are full. `likely` decides if there is one.
fn segment_size(dir: &Dir, likely: u64) -> Result<u64> {
    let (segments, mut longest) = (list_segments(dir)?, 0);
    for segment in &segments {
        let file = dir.entry(segment_name(*segment)).metadata()?;
        longest = longest.max(file.map_or(0, |file| file.len()));
    }
    if segments.len() < 2 && likely >= longest && SEGMENT_SIZES.contains(&likely) {
        return Ok(likely);
    }
    Ok(longest.clamp(*SEGMENT_SIZES.start(), *SEGMENT_SIZES.end()))
}

fn read_sample(file: &Handle, offset: u64) -> Result<Vec<u8>> {
    let mut sample = vec![0; at_most(file.len()?.saturating_sub(offset), SAMPLE_LEN)];
    let len = file.read(&mut sample, offset)?;
    sample.truncate(len);
    Ok(sample)
}

/// The header at the start of `bytes`, and the bytes after its record, if those link back to it.
/// This takes no seed, and so proves only that they look like records.
fn linked_record(bytes: &[u8]) -> Option<(Header, &[u8])> {
    let header = Header::parse(bytes, 0).filter(|header| header.check != 0)?;
    let rest = bytes.get(HEADER_LEN + header.len()..)?;
    (Header::parse(rest, 0)?.link == header.check).then_some((header, rest))
}

/// The first offset in `sample` at which an intact record with a successor seems to start.
fn first_record(sample: &[u8]) -> Option<usize> {
    /// Bytes that repeat can look linked at every offset, and each look costs a checksum.
    const CANDIDATES_MAX: usize = 1000;
    let linked = (0..sample.len()).filter_map(|at| Some((at, linked_record(&sample[at..])?.0)));
    let mut intact = linked.take(CANDIDATES_MAX).filter(|(at, header)| {
        crc32c(&sample[at + HEADER_LEN..][..header.len()]) == header.payload_crc
    });
    intact.next().map(|(at, _)| at)
}

/// Whether the linked records at the start of `bytes` are valid from `lsn` on. A wrong seed and a
/// wrong LSN can make up for each other over a few records, so all of them are tried.
fn chain_holds(mut bytes: &[u8], seed: u32, mut lsn: u64) -> bool {
    let mut count = 0;
    loop {
        let valid = Header::decode(bytes, seed, lsn);
        match (valid, linked_record(bytes)) {
            (Some(header), Some((_, rest))) => {
                (bytes, lsn, count) = (rest, header.end(), count + 1);
            }
            (None, Some(_)) => return false,
            // The last header may itself be the damaged one.
            (valid, None) => return count + usize::from(valid.is_some()) >= 2,
        }
    }
}

/// The LSN of the first byte of `sample`, which is the start of a one-file log's records.
fn find_base(sample: &[u8], seed: u32) -> Option<u64> {
    let at = first_record(sample)?;
    let bytes = &sample[at..];
    let mut lsns = (0..LSN_HIGH_MAX).filter_map(|high| lsn_for_header(bytes, seed, high));
    lsns.find(|lsn| chain_holds(bytes, seed, *lsn))?.checked_sub(at as u64)
}
