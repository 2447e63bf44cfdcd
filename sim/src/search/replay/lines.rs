//! Reads replay files line by line, and says on which line one is damaged.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::{fmt, io};

use crate::oracle::invariant::brief;
use crate::report::text::{printable, read_text};

/// Why a replay file could not be loaded.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReplayError {
    /// The file could not be read.
    #[error("cannot read {}: {source}", path.display())]
    #[non_exhaustive]
    Read {
        /// The file.
        path: PathBuf,
        /// The cause.
        source: io::Error,
    },
    /// The text is not that of a replay file.
    #[error("line {line}: {reason}")]
    #[non_exhaustive]
    Damaged {
        /// The line, counted from 1.
        line: usize,
        /// What is wrong there.
        reason: String,
    },
}

/// The text of a replay file of at most `limit` bytes.
pub(crate) fn load(path: &Path, limit: u64) -> Result<String, ReplayError> {
    let text = read_text(path, "such a replay file", limit);
    text.map_err(|source| ReplayError::Read { path: path.into(), source })
}

/// The lines of a file, without those that are blank or comments.
#[derive(Debug)]
pub(crate) struct LineReader<'a> {
    rest: &'a str,
    /// The number of the last one taken.
    line: usize,
}

impl<'a> LineReader<'a> {
    pub(crate) fn new(text: &'a str) -> Self {
        Self { rest: text.trim_start_matches('\u{feff}'), line: 0 }
    }

    pub(crate) fn damaged(&self, reason: impl fmt::Display) -> ReplayError {
        ReplayError::Damaged { line: self.line, reason: printable(&brief(reason, 300)) }
    }

    pub(crate) fn next(&mut self) -> Result<&'a str, ReplayError> {
        loop {
            self.line += 1;
            if self.rest.is_empty() {
                return Err(self.damaged("the file ends too soon"));
            }
            let end = self.rest.find(['\r', '\n']).unwrap_or(self.rest.len());
            let (line, rest) = self.rest.split_at(end);
            self.rest = rest.strip_prefix("\r\n").or(rest.get(1..)).unwrap_or_default();
            let line = line.trim();
            if !line.is_empty() && !line.starts_with('#') {
                return Ok(line);
            }
        }
    }

    /// Reads the first line, which is `magic` and then a version up to `version` in the file of `what`.
    pub(crate) fn header(
        &mut self,
        magic: &str,
        version: u32,
        what: &str,
    ) -> Result<(), ReplayError> {
        let found =
            self.field(magic).map_err(|_| self.damaged(format_args!("this is not {what}")))?;
        if (1..=version).contains(&self.parse(found)?) {
            return Ok(());
        }
        Err(self.damaged(format_args!(
            "version {found} of the format needs another release of wreckon"
        )))
    }

    /// What follows `name` on the next line.
    pub(crate) fn field(&mut self, name: &str) -> Result<&'a str, ReplayError> {
        let line = self.next()?;
        let value = line.strip_prefix(name).filter(|rest| rest.starts_with([' ', '\t']));
        value
            .map(str::trim)
            .ok_or_else(|| self.damaged(format_args!("expected `{name} ...`, not {line:?}")))
    }

    pub(super) fn parse<T: FromStr<Err: fmt::Display>>(
        &self,
        text: &str,
    ) -> Result<T, ReplayError> {
        text.parse().map_err(|error| self.damaged(format_args!("in {text:?}: {error}")))
    }

    pub(crate) fn value<T: FromStr<Err: fmt::Display>>(
        &mut self,
        name: &str,
    ) -> Result<T, ReplayError> {
        let text = self.field(name)?;
        self.parse(text)
    }

    pub(crate) fn words<const N: usize>(
        &self,
        text: &'a str,
        form: &str,
    ) -> Result<[&'a str; N], ReplayError> {
        let words: Vec<_> = text.split_whitespace().take(N + 1).collect();
        words.try_into().map_err(|_| self.damaged(format_args!("expected `{form}`, not {text:?}")))
    }
}
