//! The kinds of call that a program can make to the disk.

use std::fmt;

/// A kind of call to the disk.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Call {
    /// An `open` that created nothing.
    Open,
    /// An `open` that created its file.
    Create,
    /// `read_at`.
    Read,
    /// `write_at`.
    Write,
    /// `set_len`, or an `open` that emptied its file.
    SetLen,
    /// `allocate`.
    Allocate,
    /// `sync_data` or `sync_all`.
    Sync,
    /// `sync_dir`.
    SyncDir,
    /// `remove_file`.
    Unlink,
    /// `rename`.
    Rename,
    /// `hard_link`.
    Link,
    /// The creation of a symbolic link.
    Symlink,
    /// `create_dir`.
    CreateDir,
    /// `remove_dir`.
    RemoveDir,
    /// `list`.
    List,
    /// `metadata` or `len`.
    Stat,
    /// A change of permissions.
    Chmod,
    /// Taking or releasing a lock.
    Lock,
    /// A traced program's change of a file's owner.
    Chown,
    /// A traced program's change of a file's times.
    SetTimes,
    /// A traced program's `sync_file_range`, which makes nothing durable.
    SyncFileRange,
    /// `open_dir`.
    OpenDir,
}

impl Call {
    /// The name used in traces.
    #[must_use]
    pub const fn name(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Create => "create",
            Self::Read => "read",
            Self::Write => "write",
            Self::SetLen => "set_len",
            Self::Allocate => "allocate",
            Self::Sync => "sync",
            Self::SyncDir => "sync_dir",
            Self::Unlink => "unlink",
            Self::Rename => "rename",
            Self::Link => "link",
            Self::Symlink => "symlink",
            Self::CreateDir => "create_dir",
            Self::RemoveDir => "remove_dir",
            Self::List => "list",
            Self::Stat => "stat",
            Self::Chmod => "chmod",
            Self::Lock => "lock",
            Self::Chown => "chown",
            Self::SetTimes => "set_times",
            Self::SyncFileRange => "sync_file_range",
            Self::OpenDir => "open_dir",
        }
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
