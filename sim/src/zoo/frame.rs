//! The values that specimens store, and the frame that they store them in.
//!
//! ```text
//! | mark: 1 | length: 2 | tag: 4 | checksum: 4 | payload |
//! ```

use std::{fmt, io};

use wreckon::vfs::{File, Fs, OpenOptions};

use crate::choice::dice::Dice;
use crate::oracle::subject::Error;

/// The bytes of a frame before its payload.
pub(super) const HEADER: usize = 11;
/// The first byte of every frame.
const MARK: u8 = 0x7e;
const CHECKSUM_BYTES: usize = 4;
/// The bytes that values are made of.
const FILL_BYTES: [u8; 6] = [0xaa, 0xbb, 0xcc, 0xdd, 0xee, 0xff];
/// How many runs of equal bytes a value prints.
const RUNS_SHOWN: usize = 4;

/// Some bytes. They print as runs of equal bytes, so a hundred bytes of `0xAA` are `AA*100`.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Value(pub(super) Vec<u8>);

impl Value {
    /// One byte repeated for one of `lengths`.
    pub(super) fn draw(dice: &mut Dice<'_>, lengths: &[usize]) -> Self {
        Self(vec![dice.pick(&FILL_BYTES); dice.pick(lengths)])
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let runs = self.0.chunk_by(u8::eq).map(|run| format!("{:02X}*{}", run[0], run.len()));
        let runs: Vec<_> = runs.take(RUNS_SHOWN + 1).collect();
        match runs.len() {
            0 => f.write_str("empty"),
            count if count > RUNS_SHOWN => write!(f, "{} and more", runs[..RUNS_SHOWN].join(" ")),
            _ => f.write_str(&runs.join(" ")),
        }
    }
}

/// A checksum of a frame's header and payload.
pub(super) type Checksum = fn(seed: u32, header: &[u8], payload: &[u8]) -> u32;

pub(super) const CRC: Checksum =
    |seed, header, payload| crc32c::crc32c_append(crc32c::crc32c_append(seed, header), payload);

/// A value with a checksum, and a tag whose meaning is up to the protocol.
#[derive(Debug)]
pub(super) struct Frame {
    pub(super) tag: u32,
    pub(super) checksum: u32,
    pub(super) value: Value,
}

impl Frame {
    pub(super) fn new(checksum: Checksum, seed: u32, tag: u32, value: &Value) -> Self {
        let mut frame = Self { tag, checksum: 0, value: value.clone() };
        frame.checksum = checksum(seed, &frame.header(), &value.0);
        frame
    }

    fn header(&self) -> [u8; HEADER - CHECKSUM_BYTES] {
        let [low, high, ..] = self.value.0.len().to_le_bytes();
        let [a, b, c, d] = self.tag.to_le_bytes();
        [MARK, low, high, a, b, c, d]
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        [&self.header()[..], &self.checksum.to_le_bytes(), &self.value.0].concat()
    }

    pub(super) fn len(&self) -> usize {
        HEADER + self.value.0.len()
    }

    /// How long the frame at the start of `bytes` says it is.
    pub(super) fn claimed_len(bytes: &[u8]) -> Option<usize> {
        let &[MARK, low, high] = bytes.first_chunk()? else { return None };
        Some(HEADER + usize::from(u16::from_le_bytes([low, high])))
    }

    /// The frame at the start of `bytes`, if it is whole.
    pub(super) fn decode(checksum: Checksum, seed: u32, bytes: &[u8]) -> Option<Self> {
        let (header, payload) = bytes.get(..Self::claimed_len(bytes)?)?.split_at(HEADER);
        let (fields, stored) = header.split_last_chunk()?;
        let (tag, stored) =
            (u32::from_le_bytes(*fields.last_chunk()?), u32::from_le_bytes(*stored));
        let sound = checksum(seed, fields, payload) == stored;
        sound.then(|| Self { tag, checksum: stored, value: Value(payload.to_vec()) })
    }

    /// The bytes of a frame whose checksum is an unseeded CRC.
    pub(super) fn plain(tag: u32, value: &Value) -> Vec<u8> {
        Self::new(CRC, 0, tag, value).encode()
    }

    /// Decodes what [`plain`](Self::plain) encodes.
    pub(super) fn decode_plain(bytes: &[u8]) -> Option<Self> {
        Self::decode(CRC, 0, bytes)
    }
}

#[track_caller]
pub(super) fn open_or_create(fs: &Fs, path: &str) -> io::Result<Box<dyn File>> {
    fs.open(path, OpenOptions::read_write().create(true))
}

/// The contents of a file, or no bytes if it is missing.
#[track_caller]
pub(super) fn read_if_there(fs: &Fs, path: &str) -> io::Result<Vec<u8>> {
    if fs.exists(path)? { fs.read(path) } else { Ok(Vec::new()) }
}

pub(super) fn corrupt(what: &str) -> Error {
    io::Error::new(io::ErrorKind::InvalidData, what).into()
}
