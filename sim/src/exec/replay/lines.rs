//! Reads a large replay file a line at a time, so that rubbish is refused where it starts.

use std::fmt;
use std::io::{BufRead, Read};
use std::path::PathBuf;

use crate::oracle::invariant::brief;
use crate::report::text::{decoding, grouped, printable};
use crate::search::replay::lines::ReplayError;

/// So many bytes of blank lines and comments may stand in a row.
const SKIPPED_MAX: usize = 1 << 20;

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
    pub(crate) fn new(source: impl Read + 'a, path: PathBuf) -> Result<Self, ReplayError> {
        let source =
            decoding(source).map_err(|source| ReplayError::Read { path: path.clone(), source })?;
        Ok(Self { source, path, line: 1, after_return: false })
    }

    pub(crate) fn damaged(&self, reason: impl fmt::Display) -> ReplayError {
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
    pub(crate) fn take(&mut self, limit: usize) -> Result<Vec<u8>, ReplayError> {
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
