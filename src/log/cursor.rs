//! Walks records through a buffer, verifying each. Recovery and every reader share this.

use crc32c::crc32c;
use memchr::memmem;

use super::marker::{Marker, is_later_salt};
use super::options::LogOptions;
use super::record::{FILLER_SPAN_MAX, HEADER_LEN, Header, Record};
use super::space::Source;
use crate::codec::{Fields, at_most};
use crate::error::{Damage, Error, Result};
use crate::format::Lsn;

/// A cursor's first read is this long, and each later one four times as long as the last, up to
/// the buffer size. So fetching one record reads little, and a scan soon reads a buffer at a time.
const FIRST_READ: usize = 512;

/// Which headers a search is for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Salt {
    Any,
    Exactly(u32),
    /// Those written under this salt or a later one.
    Since(u32),
}

/// Why there is no record at the cursor. Whether that matters is for the caller to say.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Flaw {
    pub(crate) lsn: u64,
    pub(crate) damage: Damage,
}

#[derive(Debug)]
pub(crate) struct Cursor {
    pub(crate) source: Source,
    /// Where the next record should be.
    pub(crate) lsn: u64,
    /// The `check` of the record before it, if that was read.
    pub(crate) link: Option<u32>,
    /// Nothing is read from here on.
    pub(crate) limit: u64,
    /// An LSN, and the link that the record which ends there must have.
    pub(crate) known_link: Option<(u64, u32)>,
    record_limit: usize,
    read_size: usize,
    buffer_size: usize,
    /// `buf[..filled]` holds the bytes from `buf_lsn`.
    buf: Vec<u8>,
    buf_lsn: u64,
    filled: usize,
}

impl Cursor {
    pub(crate) fn new(source: Source, lsn: u64, limit: u64, options: &LogOptions) -> Self {
        Self {
            source,
            lsn,
            link: None,
            limit,
            known_link: None,
            record_limit: options.record_limit,
            read_size: options.buffer_size.min(FIRST_READ),
            buffer_size: options.buffer_size,
            buf: Vec::new(),
            buf_lsn: lsn,
            filled: 0,
        }
    }

    pub(crate) fn seek(&mut self, lsn: u64, link: Option<u32>) {
        (self.lsn, self.link) = (lsn, link);
    }

    pub(crate) fn is_at_limit(&self) -> bool {
        self.lsn >= self.limit
    }

    /// Also checks that the records lead up to the one that `marker` vouches for. After a lazy open,
    /// nothing else would notice a last segment that is sound but from another history.
    pub(crate) fn leading_to(self, marker: &Marker) -> Self {
        Self { known_link: marker.link.map(|link| (marker.vouched, link)), ..self }
    }

    /// Makes even the first read a long one, for a caller that is going to read everything.
    pub(crate) fn for_a_scan(self) -> Self {
        Self { read_size: self.buffer_size, ..self }
    }

    /// Makes the next step read the disk again.
    pub(crate) fn forget(&mut self) {
        self.filled = 0;
    }

    /// Verifies the record at the cursor and moves past it. It must carry `salt`, if one is given.
    #[inline(always)]
    #[expect(clippy::inline_always, reason = "returning a header through memory slows a scan")]
    pub(crate) fn step(&mut self, salt: Option<u32>) -> Result<Result<Header, Flaw>> {
        let (lsn, seed) = (self.lsn, self.source.space.seed);
        let flaw = |damage| Ok(Err(Flaw { lsn, damage }));
        let ends = |len| Ok(Err(Flaw { lsn: lsn + len as u64, damage: Damage::Truncated }));

        let bytes = self.bytes(lsn, HEADER_LEN)?;
        if bytes.len() < HEADER_LEN {
            return ends(bytes.len());
        }
        let header = match Header::decode(bytes, seed, lsn) {
            Some(header) if salt.is_none_or(|salt| salt == header.salt) => header,
            _ => return flaw(Damage::RecordHeader),
        };
        if self.link.is_some_and(|link| link != header.link) {
            return flaw(Damage::BrokenChain);
        }
        if self.known_link.is_some_and(|(end, link)| header.end() == end && header.check != link) {
            return flaw(Damage::Mismatched);
        }
        if header.len() > self.record_limit && !header.is_filler() {
            let path = self.source.space.path.clone();
            return Err(Error::TooLarge { path, len: header.len(), limit: self.record_limit });
        }
        if header.is_filler() && header.end() - lsn > FILLER_SPAN_MAX {
            return flaw(Damage::MalformedRecord);
        }
        let bytes = self.bytes(lsn, HEADER_LEN + header.len())?;
        let Some(payload) = bytes.get(HEADER_LEN..HEADER_LEN + header.len()) else {
            return ends(bytes.len());
        };
        if crc32c(payload) != header.payload_crc {
            return flaw(Damage::RecordPayload);
        }
        self.seek(header.end(), Some(header.check));
        Ok(Ok(header))
    }

    /// [`step`](Self::step), where a record is known to have been written.
    #[inline(always)]
    #[expect(clippy::inline_always, reason = "as `Cursor::step`")]
    pub(crate) fn expect(&mut self) -> Result<Header> {
        match self.step(None)? {
            Ok(header) => Ok(header),
            Err(flaw) => Err(self.corrupt(flaw)),
        }
    }

    pub(crate) fn corrupt(&self, flaw: Flaw) -> Error {
        self.source.corrupt(flaw.lsn, flaw.damage)
    }

    /// Steps up to `end`, and passes `write` runs of the very bytes that it verified, with their LSN.
    pub(crate) fn copy_records(
        &mut self,
        end: u64,
        salt: Option<u32>,
        mut write: impl FnMut(&[u8], u64) -> Result<()>,
    ) -> Result<Result<(), Flaw>> {
        let mut run = Vec::new();
        while self.lsn < end {
            match self.step(salt)? {
                Ok(it) => run.extend_from_slice(&self.buffered(it.lsn)[..HEADER_LEN + it.len()]),
                Err(flaw) => return Ok(Err(flaw)),
            }
            if run.len() >= self.buffer_size || self.lsn >= end {
                write(&run, self.lsn - run.len() as u64)?;
                run.clear();
            }
        }
        Ok(Ok(()))
    }

    /// The payload of the record just stepped over.
    #[inline]
    pub(crate) fn payload(&self, header: Header) -> &[u8] {
        &self.buffered(header.lsn)[HEADER_LEN..][..header.len()]
    }

    /// The record just stepped over.
    #[inline]
    pub(crate) fn record(&self, header: Header) -> Record<'_> {
        Record { lsn: Lsn(header.lsn), data: self.payload(header) }
    }

    /// Its payload, in the memory that it was read into.
    pub(crate) fn into_payload(mut self, header: Header) -> Vec<u8> {
        let start = self.filled - self.buffered(header.lsn).len() + HEADER_LEN;
        self.buf.truncate(start + header.len());
        self.buf.drain(..start);
        self.buf
    }

    /// The header at `lsn`, if a valid one is there.
    pub(crate) fn header_at(&mut self, lsn: u64) -> Result<Option<Header>> {
        let seed = self.source.space.seed;
        Ok(Header::decode(self.bytes(lsn, HEADER_LEN)?, seed, lsn))
    }

    /// The last valid header that starts before `lsn`, and at most `reach` bytes before it.
    pub(crate) fn header_before(&mut self, mut lsn: u64, reach: u64) -> Result<Option<Header>> {
        let (seed, floor) =
            (self.source.space.seed, self.source.first.max(lsn.saturating_sub(reach)));
        while lsn > floor {
            let len = at_most(lsn - floor, self.read_size);
            lsn -= len as u64;
            let bytes = self.bytes(lsn, len + HEADER_LEN - 1)?;
            let decode = |at: usize| Header::decode(bytes.get(at..)?, seed, lsn + at as u64);
            if let Some(header) = (0..len).rev().find_map(decode) {
                return Ok(Some(header));
            }
        }
        Ok(None)
    }

    /// Where the fillers just before the cursor begin. With none there, that is the cursor.
    pub(crate) fn before_fillers(&mut self) -> Result<u64> {
        let mut lsn = self.lsn;
        loop {
            let mut before = self.header_before(lsn, FILLER_SPAN_MAX)?;
            if before.is_none_or(|header| header.end() != lsn) {
                // The record is long, or this one read of its header went wrong.
                self.forget();
                before = self.header_before(lsn, FILLER_SPAN_MAX)?;
            }
            match before.filter(|header| header.is_filler() && header.end() == lsn) {
                Some(filler) => lsn = filler.lsn,
                None => return Ok(lsn),
            }
        }
    }

    /// Whether the bytes at the cursor start with `salt`, give or take a flipped bit.
    pub(crate) fn starts_like(&mut self, salt: u32) -> Result<bool> {
        let found = Fields(self.bytes(self.lsn, HEADER_LEN)?).u32();
        Ok(found.is_some_and(|found| found != 0 && (found ^ salt).count_ones() <= 1))
    }

    /// The first valid header at or after `lsn` with such a `salt`. If a file is missing or ends
    /// first, the error is the LSN at which it does.
    pub(crate) fn search(&mut self, mut lsn: u64, salt: Salt) -> Result<Result<Header, u64>> {
        let seed = self.source.space.seed;
        loop {
            let bytes = self.bytes(lsn, HEADER_LEN)?;
            let Some(last) = bytes.len().checked_sub(HEADER_LEN) else {
                return Ok(Err(lsn + bytes.len() as u64));
            };
            let decode = |at: usize| Header::decode(&bytes[at..], seed, lsn + at as u64);
            let found = match salt {
                Salt::Any => (0..=last).find_map(decode),
                Salt::Exactly(salt) => {
                    let salt = salt.to_le_bytes();
                    // Matches may overlap, so each search starts one byte after the last match.
                    std::iter::successors(memmem::find(bytes, &salt), |at| {
                        Some(at + 1 + memmem::find(&bytes[at + 1..], &salt)?)
                    })
                    .find_map(decode)
                }
                Salt::Since(oldest) => (0..)
                    .zip(bytes.array_windows().map(|salt| u32::from_le_bytes(*salt)))
                    .filter(|&(_, salt)| salt == oldest || is_later_salt(salt, oldest))
                    .find_map(|(at, _)| decode(at)),
            };
            match found {
                Some(header) => return Ok(Ok(header)),
                None => lsn += last as u64 + 1,
            }
        }
    }

    /// At least `need` bytes from `lsn`, or all that there are.
    #[inline(always)]
    #[expect(clippy::inline_always, reason = "as `Cursor::step`")]
    fn bytes(&mut self, lsn: u64, need: usize) -> Result<&[u8]> {
        if self.buffered(lsn).len() < need {
            self.fill(lsn, need)?;
        }
        Ok(self.buffered(lsn))
    }

    #[inline]
    fn buffered(&self, lsn: u64) -> &[u8] {
        let skip = at_most(lsn.wrapping_sub(self.buf_lsn), self.filled);
        &self.buf[skip..self.filled]
    }

    #[cold]
    fn fill(&mut self, lsn: u64, need: usize) -> Result<()> {
        let left = self.limit.saturating_sub(lsn);
        let kept = self.buffered(lsn).len();
        if kept as u64 >= left {
            return Ok(());
        }
        self.buf.copy_within(self.filled - kept..self.filled, 0);
        (self.buf_lsn, self.filled) = (lsn, kept);
        let want = at_most(left, need.max(self.read_size));
        self.read_size = self.read_size.saturating_mul(4).min(self.buffer_size);
        while self.filled < want {
            // The buffer grows only as bytes arrive, so a length that lies costs no memory.
            let end = want.min(self.filled + self.filled.max(self.buffer_size).max(HEADER_LEN));
            if self.buf.len() < end {
                self.buf.resize(end, 0);
            }
            let at = lsn + self.filled as u64;
            self.filled += self.source.read(&mut self.buf[self.filled..end], at)?;
            if self.filled < end {
                break;
            }
        }
        Ok(())
    }
}
