//! Reads a large replay file a line at a time, so that rubbish is refused where it starts.

use std::fmt;
use std::io::{self, BufRead, BufReader, Read};
use std::path::PathBuf;

use crate::oracle::invariant::brief;
use crate::report::text::{grouped, printable};
use crate::search::lines::ReplayError;

/// So many bytes of blank lines and comments may stand in a row.
const SKIPPED_MAX: usize = 1 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Makes a unit of UTF-16 of its two bytes.
type ByteOrder = fn([u8; 2]) -> u16;

/// Turns UTF-16 into UTF-8.
struct Utf16Reader<R> {
    source: R,
    unit: ByteOrder,
    decoded: io::Cursor<Vec<u8>>,
}

impl<R: Read> Read for Utf16Reader<R> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        const CHUNK: u64 = 16 << 10;
        if self.decoded.fill_buf()?.is_empty() {
            let mut bytes = Vec::new();
            (&mut self.source).take(CHUNK).read_to_end(&mut bytes)?;
            // The second half of a surrogate pair must be decoded with the first.
            if bytes.last_chunk().is_some_and(|&last| (0xd800..0xdc00).contains(&(self.unit)(last)))
            {
                (&mut self.source).take(2).read_to_end(&mut bytes)?;
            }
            let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(self.unit).collect();
            self.decoded = io::Cursor::new(String::from_utf16_lossy(&units).into_bytes());
        }
        self.decoded.read(buf)
    }
}

/// The lines of a file, without those that are blank or comments.
pub(super) struct StreamedLines<'a> {
    source: Box<dyn BufRead + 'a>,
    path: PathBuf,
    /// The number of the line that is being read, from 1.
    line: usize,
    /// Whether the last byte was a carriage return, after which a line feed ends no further line.
    after_return: bool,
}

impl<'a> StreamedLines<'a> {
    /// `source` is UTF-8, or UTF-16 with a byte-order mark.
    pub(super) fn new(mut source: impl Read + 'a, path: PathBuf) -> Result<Self, ReplayError> {
        let mut mark = Vec::new();
        let read = (&mut source).take(BYTE_ORDER_MARK.len() as u64).read_to_end(&mut mark);
        read.map_err(|source| ReplayError::Read { path: path.clone(), source })?;
        let (skipped, unit): (_, Option<ByteOrder>) = match mark[..] {
            [0xff, 0xfe, ..] => (2, Some(u16::from_le_bytes)),
            [0xfe, 0xff, ..] => (2, Some(u16::from_be_bytes)),
            _ if mark == BYTE_ORDER_MARK => (mark.len(), None),
            _ => (0, None),
        };
        let source = io::Cursor::new(mark.split_off(skipped)).chain(source);
        let source: Box<dyn BufRead> = match unit {
            Some(unit) => Box::new(BufReader::new(Utf16Reader {
                source,
                unit,
                decoded: io::Cursor::default(),
            })),
            None => Box::new(BufReader::new(source)),
        };
        Ok(Self { source, path, line: 1, after_return: false })
    }

    pub(super) fn damaged(&self, reason: impl fmt::Display) -> ReplayError {
        ReplayError::Damaged { line: self.line, reason: printable(&brief(reason, 300)) }
    }

    fn buffered(&mut self) -> Result<&[u8], ReplayError> {
        self.source
            .fill_buf()
            .map_err(|source| ReplayError::Read { path: self.path.clone(), source })
    }

    /// Moves to the first letter of the next line that counts.
    pub(super) fn advance(&mut self) -> Result<(), ReplayError> {
        let mut in_comment = false;
        for _ in 0..SKIPPED_MAX {
            let Some(&byte) = self.buffered()?.first() else {
                return Err(self.damaged("the file ends too soon"));
            };
            if !in_comment && byte != b'#' && !byte.is_ascii_whitespace() {
                self.after_return = false;
                return Ok(());
            }
            self.line += usize::from(byte == b'\r' || byte == b'\n' && !self.after_return);
            self.after_return = byte == b'\r';
            in_comment = byte == b'#' || in_comment && byte != b'\r' && byte != b'\n';
            self.source.consume(1);
        }
        Err(self.damaged("there is nothing here but blank lines and comments"))
    }

    /// Up to `limit` more bytes of the current line. A control character ends it too.
    pub(super) fn take(&mut self, limit: usize) -> Result<Vec<u8>, ReplayError> {
        let mut taken = Vec::new();
        loop {
            let buffered = self.buffered()?;
            let buffered = &buffered[..buffered.len().min(limit - taken.len())];
            let len = buffered.iter().take_while(|&&byte| byte >= b' ' || byte == b'\t').count();
            taken.extend_from_slice(&buffered[..len]);
            self.source.consume(len);
            if len == 0 {
                return Ok(taken);
            }
        }
    }

    /// The rest of the current line, which may have `limit` bytes.
    pub(super) fn rest_of_line(&mut self, limit: usize) -> Result<Vec<u8>, ReplayError> {
        let mut line = self.take(limit)?;
        match self.buffered()?.first() {
            None | Some(b'\r' | b'\n') => {
                line.truncate(line.trim_ascii_end().len());
                Ok(line)
            }
            Some(_) if line.len() < limit => Err(self.damaged("this is not text")),
            Some(_) => Err(self
                .damaged(format_args!("this line is over {} bytes long", grouped(limit as u64)))),
        }
    }

    /// Parses all that is left, which may have `limit` bytes.
    pub(super) fn parse_rest<T: std::str::FromStr<Err = ReplayError>>(
        mut self,
        limit: u64,
    ) -> Result<T, ReplayError> {
        let mut bytes = Vec::new();
        let read = (&mut self.source).take(limit + 1).read_to_end(&mut bytes);
        if read.map_err(|source| ReplayError::Read { path: self.path.clone(), source })? as u64
            > limit
        {
            return Err(
                self.damaged(format_args!("over {} MiB follow the recordings", limit >> 20))
            );
        }
        String::from_utf8_lossy(&bytes).parse().map_err(|error| match error {
            ReplayError::Damaged { line, reason } => {
                ReplayError::Damaged { line: self.line + line - 1, reason }
            }
            error => error,
        })
    }
}
