//! What can go wrong, and where.

use std::io;
use std::path::{Path, PathBuf};

use crate::format::{FORMAT_VERSION, Kind, Lsn, PageNo};

/// The result of an engine call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an engine call failed. It converts to an [`io::Error`], whose kind is `InvalidData` only for
/// [`Corrupt`](Self::Corrupt).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The file system refused a call.
    #[error("{}: cannot {action}{}: {source}", path.display(), at(*offset))]
    #[non_exhaustive]
    Io {
        /// The file or directory.
        path: PathBuf,
        /// What was tried, such as `"write"`.
        action: &'static str,
        /// Where in the file, for a read or a write.
        offset: Option<u64>,
        /// The file system's error.
        source: io::Error,
    },
    /// Data that was once durable is not what was written.
    #[error("{}: damaged at byte {offset}: {damage}", path.display())]
    #[non_exhaustive]
    Corrupt {
        /// The damaged file.
        path: PathBuf,
        /// Where the damaged header, record or page starts.
        offset: u64,
        /// What is wrong with it.
        damage: Damage,
    },
    /// The file was not made by this crate.
    #[error("{}: not a Wreckon file", path.display())]
    #[non_exhaustive]
    Foreign {
        /// The file.
        path: PathBuf,
    },
    /// The file is in a format that this version cannot read.
    #[error(
        "{}: format version {version} is newer than this build reads ({FORMAT_VERSION})",
        path.display()
    )]
    #[non_exhaustive]
    NewerVersion {
        /// The file.
        path: PathBuf,
        /// The version that it declares.
        version: u32,
    },
    /// The file is one of ours, but not the kind that was asked for.
    #[error("{}: this is a {found}, not a {expected}", path.display())]
    #[non_exhaustive]
    WrongKind {
        /// The file.
        path: PathBuf,
        /// What it is.
        found: Kind,
        /// What it was opened as.
        expected: Kind,
    },
    /// The WAL beside a database was not written with it.
    #[error(
        "{}: this WAL belongs to another database, or to an older or newer copy of this one",
        path.display()
    )]
    #[non_exhaustive]
    WrongWal {
        /// The WAL.
        path: PathBuf,
    },
    /// A directory that holds no log was given where a file is needed.
    #[error("{}: is a directory, where a file is expected", path.display())]
    #[non_exhaustive]
    IsDirectory {
        /// The directory.
        path: PathBuf,
    },
    /// Nothing is there, and the options forbid creating it.
    #[error("{}: no such log or database", path.display())]
    #[non_exhaustive]
    NotFound {
        /// The path that was opened.
        path: PathBuf,
    },
    /// Another opener, in this process or another, holds a lock that excludes this one.
    #[error("{}: locked by another opener", path.display())]
    #[non_exhaustive]
    Locked {
        /// The locked file.
        path: PathBuf,
    },
    /// A change was asked of a read-only opener.
    #[error("{}: opened read-only", path.display())]
    #[non_exhaustive]
    ReadOnly {
        /// The log or database.
        path: PathBuf,
    },
    /// An earlier write or sync failed, so what the disk holds is unknown. Drop this opener and
    /// open again.
    #[error("stopped until reopened, after an earlier failure: {cause}")]
    #[non_exhaustive]
    Poisoned {
        /// The message of the first failure.
        cause: String,
    },
    /// A record, or the data for a page, is longer than allowed.
    #[error("{}: {len} bytes exceed the limit of {limit}", path.display())]
    #[non_exhaustive]
    TooLarge {
        /// The log or database.
        path: PathBuf,
        /// The length that was given or found.
        len: usize,
        /// The greatest length allowed.
        limit: usize,
    },
    /// No record starts at this LSN.
    #[error("{}: no record starts at LSN {lsn}", path.display())]
    #[non_exhaustive]
    NotABoundary {
        /// The log.
        path: PathBuf,
        /// The LSN that was given.
        lsn: Lsn,
    },
    /// The LSN was dropped, or has not been reached.
    #[error("{}: LSN {lsn} is outside the log, which runs from {start} to {end}", path.display())]
    #[non_exhaustive]
    OutOfRange {
        /// The log.
        path: PathBuf,
        /// The LSN that was given.
        lsn: Lsn,
        /// Where the log starts.
        start: Lsn,
        /// Where it ends.
        end: Lsn,
    },
    /// The page is past the end of the database.
    #[error("{}: no page {page} among {count}", path.display())]
    #[non_exhaustive]
    NoSuchPage {
        /// The database.
        path: PathBuf,
        /// The page that was asked for.
        page: PageNo,
        /// How many pages there are.
        count: u32,
    },
    /// The bytes are not an encoded [`WriteBatch`](crate::batch::WriteBatch).
    #[error("malformed batch at byte {offset}")]
    #[non_exhaustive]
    MalformedBatch {
        /// Where the operation that cannot be read starts.
        offset: usize,
    },
    /// An option is out of range, or does not fit the files.
    #[error("invalid option: {reason}")]
    #[non_exhaustive]
    InvalidOption {
        /// What the option must be.
        reason: &'static str,
    },
    /// Another thread cut a suffix off the log, and with it records that this reader had given out.
    #[error("{}: the records from LSN {lsn} on were cut while they were read", path.display())]
    #[non_exhaustive]
    SuffixCut {
        /// The log.
        path: PathBuf,
        /// Where the log was cut. What was read before this still stands.
        lsn: Lsn,
    },
    /// The log that was being followed is closed, and has no more records to give.
    #[error("{}: the log is closed", path.display())]
    #[non_exhaustive]
    Closed {
        /// The log.
        path: PathBuf,
    },
    /// A callback of a [`LoggedState`](crate::batch::LoggedState) called back into it.
    #[error("a callback cannot use the `LoggedState` that called it")]
    #[non_exhaustive]
    Reentered,
}

/// What is wrong with damaged data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Damage {
    /// The file's header fails its checksum.
    #[error("the file header fails its checksum")]
    FileHeader,
    /// Neither copy of a log's head marker is valid.
    #[error("neither copy of the head marker is valid")]
    HeadMarker,
    /// A file that must exist does not: a segment, a log's `head` or a database's WAL.
    #[error("the file is missing")]
    MissingFile,
    /// A file ends before data that was durable.
    #[error("the file ends too soon")]
    Truncated,
    /// A record's header fails its checksum.
    #[error("a record's header fails its checksum")]
    RecordHeader,
    /// A record's payload fails its checksum.
    #[error("a record's payload fails its checksum")]
    RecordPayload,
    /// A record was not written after the one that precedes it.
    #[error("a record does not follow its predecessor")]
    BrokenChain,
    /// A record is intact, but is not what this kind of log holds.
    #[error("a record is malformed")]
    MalformedRecord,
    /// A database's checkpoint stamp is invalid, and its WAL cannot stand in for it.
    #[error("the checkpoint stamp is invalid")]
    Stamp,
    /// A page fails its checksum.
    #[error("page {0} fails its checksum")]
    Page(PageNo),
    /// The file is older than the store's other files, or is from a copy that has since diverged.
    #[error("the file is older than the store's other files, or from another copy of the store")]
    Mismatched,
    /// The file system fails every read of a block. Only [`examine`](crate::examine) reports this;
    /// elsewhere it is an [`Error::Io`].
    #[error("the block cannot be read")]
    Unreadable,
}

impl Error {
    /// Whether stored data is damaged. Trying again will seldom help; salvage or a backup will.
    #[must_use]
    pub fn is_corruption(&self) -> bool {
        matches!(self, Self::Corrupt { .. })
    }

    /// Whether a call failed only for lack of space. That does no harm to what the disk held, so
    /// the engine may try another way. A sync that fails never counts, whatever its reason.
    pub(crate) fn is_out_of_space(&self) -> bool {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        let Self::Io { action, source, .. } = self else { return false };
        !action.starts_with("sync")
            && matches!(source.kind(), StorageFull | QuotaExceeded | FileTooLarge)
    }

    pub(crate) fn is_permission_denied(&self) -> bool {
        matches!(self, Self::Io { source, .. } if source.kind() == io::ErrorKind::PermissionDenied)
    }

    pub(crate) fn corrupt(path: &Path, offset: u64, damage: Damage) -> Self {
        Self::Corrupt { path: path.into(), offset, damage }
    }

    /// For `map_err` on a call that has no offset.
    pub(crate) fn io(path: &Path, action: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io { path: path.into(), action, offset: None, source }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match &error {
            Error::Io { source, .. } => source.kind(),
            Error::Corrupt { .. } => io::ErrorKind::InvalidData,
            Error::NotFound { .. } => io::ErrorKind::NotFound,
            Error::Locked { .. } => io::ErrorKind::WouldBlock,
            Error::IsDirectory { .. } => io::ErrorKind::IsADirectory,
            Error::Closed { .. } => io::ErrorKind::BrokenPipe,
            Error::ReadOnly { .. } => io::ErrorKind::PermissionDenied,
            Error::TooLarge { .. }
            | Error::NotABoundary { .. }
            | Error::OutOfRange { .. }
            | Error::NoSuchPage { .. }
            | Error::InvalidOption { .. } => io::ErrorKind::InvalidInput,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

fn at(offset: Option<u64>) -> String {
    offset.map(|offset| format!(" at byte {offset}")).unwrap_or_default()
}
