//! Makes the checksums of damaged files right again. It is written from docs/format.md.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;

use crc32c::crc32c_append as crc;

pub(super) type Files = BTreeMap<PathBuf, Vec<u8>>;

/// Headers, head markers and stamps each start a block.
pub(super) const BLOCK: usize = 4096;
const RECORD_HEADER: usize = 24;
const DATABASE: u64 = 3;
/// The flag of a head marker that says that links follow it.
const HAS_LINK: u8 = 4;

fn number(bytes: &[u8], field: Range<usize>) -> Option<u64> {
    Some(bytes.get(field)?.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

/// Stores the checksum of `covered` right after it.
fn seal(bytes: &mut [u8], seed: u32, covered: Range<usize>) -> Option<()> {
    let sum = crc(seed, bytes.get(covered.clone())?);
    bytes.get_mut(covered.end..covered.end + 4)?.copy_from_slice(&sum.to_le_bytes());
    Some(())
}

/// Seals fields whose checksum continues from the one just before them.
fn seal_extension(bytes: &mut [u8], covered: Range<usize>) -> Option<()> {
    let seed = number(bytes, covered.start - 4..covered.start)?;
    seal(bytes, seed.try_into().ok()?, covered)
}

pub(super) fn all(files: &mut Files) {
    let headed = files.keys().filter(|path| path.extension().is_none());
    for path in headed.cloned().collect::<Vec<_>>() {
        let mut file = files.remove(&path).expect("it was just listed");
        with_header(&mut file, files);
        files.insert(path, file);
    }
}

fn with_header(file: &mut [u8], others: &mut Files) -> Option<()> {
    seal(file, 0, 0..32)?;
    let (seed, size) = (crc(0, file.get(16..24)?), number(file, 24..32)?);
    if number(file, 12..16)? == DATABASE {
        seal(file, seed, BLOCK..BLOCK + 20)?;
        seal_extension(file, BLOCK + 24..BLOCK + 28);
        for intent in (BLOCK + BLOCK / 2..2 * BLOCK).step_by(512) {
            // An empty slot stays empty, or every database would have an intent.
            if number(file, intent + 8..intent + 16).is_some_and(|to| to != 0) {
                seal(file, seed, intent..intent + 20);
            }
        }
        let size = usize::try_from(size).ok().filter(|&size| size > 4)?;
        for (page, bytes) in (0_u32..).zip(file.get_mut(2 * BLOCK..)?.chunks_exact_mut(size)) {
            seal(bytes, crc(seed, &page.to_le_bytes()), 0..size - 4)?;
        }
        return Some(());
    }
    for at in [BLOCK, 2 * BLOCK] {
        // Resealing a damaged record changes its link, so the marker must do without one.
        *file.get_mut(at + 68)? &= !HAS_LINK;
        seal(file, seed, at..at + 72)?;
        let watermark = at + BLOCK / 2;
        seal(file, seed, watermark..watermark + 16);
    }
    let marker = [BLOCK, 2 * BLOCK].into_iter().max_by_key(|&at| number(file, at..at + 8))?;
    let (start, base) =
        (number(file, marker + 8..marker + 16)?, number(file, marker + 16..marker + 24)?);
    if size == 0 {
        let skipped = usize::try_from(start.saturating_sub(base)).ok()?;
        return records(file.get_mut(3 * BLOCK..)?.get_mut(skipped..)?, seed, start.max(base));
    }
    let first = format!("{:020}.wal", start / size);
    let later =
        |(path, _): &(&PathBuf, _)| path.file_name().is_some_and(|name| *name >= *first.as_str());
    let mut segments: Vec<_> = others.iter_mut().filter(later).map(|(_, bytes)| bytes).collect();
    let mut stream: Vec<_> = segments.iter().flat_map(|bytes| bytes.iter().copied()).collect();
    records(stream.get_mut(usize::try_from(start % size).ok()?..)?, seed, start);
    let mut stream = stream.into_iter();
    segments
        .iter_mut()
        .flat_map(|bytes| bytes.iter_mut())
        .for_each(|byte| *byte = stream.next().unwrap_or(0));
    Some(())
}

/// Seals each record of `stream`, which starts at `lsn`, until one has no salt or does not fit.
fn records(mut stream: &mut [u8], seed: u32, mut lsn: u64) -> Option<()> {
    let mut link = None;
    while number(stream, 0..4)? != 0 {
        let (header, rest) = stream.split_at_mut_checked(RECORD_HEADER)?;
        let len = usize::try_from(number(header, 4..8)? & 0x7fff_ffff).ok()?;
        header[16..20].copy_from_slice(&crc(0, &rest[..len.min(rest.len())]).to_le_bytes());
        if let Some(link) = link {
            header[12..16].copy_from_slice(&u32::to_le_bytes(link));
        }
        header[20..].fill(0);
        let check = *link.insert(crc(crc(seed, &lsn.to_le_bytes()), header));
        header[20..].copy_from_slice(&check.to_le_bytes());
        stream = rest.get_mut(len..)?;
        lsn = lsn.checked_add((RECORD_HEADER + len) as u64)?;
    }
    Some(())
}
