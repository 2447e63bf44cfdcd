//! The bytes that the engine's subjects store. Each payload starts with a tag that stands for it in
//! the model, and the rest can be checked against that tag.

use std::io::ErrorKind;

use wreckon::vfs::{Fs, OpenOptions};

use crate::choice::dice::Dice;
use crate::oracle::subject::{Result, WrongData};

/// Where the records of a one-file log start.
pub(super) const RECORDS_AT: u64 = 12_288;
/// The bytes of a record before its payload.
pub(super) const RECORD_HEADER: u64 = 24;
/// In a sparse payload, only one byte in so many is not zero. That is more than a sector.
const SPARSE_STRIDE: usize = 700;
/// An echo starts with its tag and a checksum of what follows.
const ECHO_PREFIX: usize = 5;

/// Longer than any buffer or stretch of zeros that the subjects configure.
const LONG: std::ops::Range<usize> = 17_000..25_000;
/// A commit of this many bytes is promised to be vouched for at once.
pub(super) const LARGE_COMMIT: usize = 256 << 10;
/// More than the engine leaves unvouched, or writes before it asks the kernel to start writing back.
pub(super) const MEGABYTES: usize = 9 * LARGE_COMMIT;

/// What the bytes after a tag look like.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Style {
    /// No two neighbours are alike. For the tag 0, they are all zeros.
    Dense,
    /// Long runs of zeros, which look like space that was never written.
    Sparse,
    /// A copy of the store's own first records, which look like records because they are.
    Echo,
}

fn style(tag: u8, len: usize) -> Style {
    match tag % 8 {
        5 if len > ECHO_PREFIX => Style::Echo,
        6 => Style::Sparse,
        _ => Style::Dense,
    }
}

/// Makes payloads for the log at one path.
#[derive(Clone, Debug)]
pub(super) struct Payloads {
    pub(super) fs: Fs,
    pub(super) path: String,
}

impl Payloads {
    pub(super) fn make(&self, tag: u8, len: usize) -> Result<Vec<u8>> {
        if style(tag, len) != Style::Echo {
            return Ok(pattern(tag, len));
        }
        let mut bytes = vec![tag; len];
        self.read_own_records(&mut bytes[ECHO_PREFIX..])?;
        let checksum = crc32c::crc32c_append(tag.into(), &bytes[ECHO_PREFIX..]);
        bytes[1..ECHO_PREFIX].copy_from_slice(&checksum.to_le_bytes());
        Ok(bytes)
    }

    fn read_own_records(&self, buf: &mut [u8]) -> Result {
        let (file, offset) = match self.fs.open(&self.path, OpenOptions::read_only()) {
            Err(error) if error.kind() == ErrorKind::IsADirectory => {
                // The names of segments sort before `head`.
                let first = self.fs.list(&self.path)?.into_iter().next().unwrap_or_default();
                let path = std::path::Path::new(&self.path).join(first);
                (self.fs.open(path, OpenOptions::read_only())?, 0)
            }
            file => (file?, RECORDS_AT),
        };
        Ok(file.read_up_to(buf, offset).map(drop)?)
    }
}

/// The payload of a tag that is not an echo.
pub(super) fn pattern(tag: u8, len: usize) -> Vec<u8> {
    if style(tag, len) == Style::Sparse {
        let mut bytes = vec![0; len];
        bytes.iter_mut().step_by(SPARSE_STRIDE).for_each(|byte| *byte = tag);
        return bytes;
    }
    (0..len).map(|at| tag.wrapping_mul((at ^ (at >> 8)).to_le_bytes()[0] | 1)).collect()
}

/// The tag of a payload, if it is one that [`Payloads::make`] could have made.
pub(super) fn tag_of(bytes: &[u8]) -> Result<u8> {
    let tag = bytes.first().copied().unwrap_or(0);
    let is_whole = if style(tag, bytes.len()) == Style::Echo {
        let checksum = crc32c::crc32c_append(tag.into(), &bytes[ECHO_PREFIX..]);
        bytes[1..ECHO_PREFIX] == checksum.to_le_bytes()
    } else {
        bytes == pattern(tag, bytes.len())
    };
    if !is_whole {
        return Err(WrongData::new(format!("{} bytes that were never written", bytes.len())).into());
    }
    Ok(tag)
}

/// Now and then one of a few, so that a new record can equal a dead one.
pub(super) fn draw_tag(dice: &mut Dice<'_>) -> u8 {
    let bound = if dice.one_in(4) { 2 } else { 256 };
    (dice.below(bound) + 1).to_le_bytes()[0]
}

/// A length of at most `most`: within a sector, across sectors, across pages, empty, longer than
/// every buffer, or a large commit.
pub(super) fn draw_len(dice: &mut Dice<'_>, most: usize) -> usize {
    let classes = [
        (120, 40..41),
        (160, 1..200),
        (160, 200..1200),
        (80, 1200..6000),
        (40, 0..1),
        (10, LONG),
        (1, LARGE_COMMIT..LARGE_COMMIT + 1),
    ];
    let class = dice.weighted(&classes.clone().map(|(weight, _)| weight));
    dice.size(classes[class].1.clone()).min(most)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::control::disk::Disk;

    #[test]
    fn every_payload_gives_its_tag_and_none_does_with_a_byte_changed() {
        let payloads = Payloads { fs: Disk::new().fs(), path: "log".into() };
        payloads.fs.write("log", [9; 13_000]).unwrap();
        for tag in 0..=u8::MAX {
            let mut bytes = payloads.make(tag, 1000).unwrap();
            assert_eq!(tag_of(&bytes).unwrap(), tag);
            bytes[900] ^= 1;
            assert!(tag_of(&bytes).is_err());
        }
    }
}
