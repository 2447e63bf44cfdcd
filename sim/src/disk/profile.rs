//! Which outcomes a file system allows.

use std::fmt;
use std::str::FromStr;

use crate::unknown_name::UnknownName;

/// The file system whose crash behaviour the disk imitates.
///
/// Each real file system's profile allows a subset of what `posix` does, so code that passes under
/// `posix` passes under all.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    serde::Serialize,
    serde::Deserialize,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Profile {
    /// The weakest honest reading of the standard: only syncs order anything, a grown file may
    /// show zeros or garbage, and rename is atomic.
    #[default]
    Posix,
    /// ext4 with its default mount options.
    Ext4,
    /// XFS with its default mount options.
    Xfs,
    /// Btrfs with its default mount options.
    Btrfs,
}

impl Profile {
    /// Every profile.
    pub const ALL: &[Self] = &[Self::Posix, Self::Ext4, Self::Xfs, Self::Btrfs];

    /// The name used on the command line and in reports.
    #[must_use]
    pub const fn name(self) -> &'static str {
        match self {
            Self::Posix => "posix",
            Self::Ext4 => "ext4",
            Self::Xfs => "xfs",
            Self::Btrfs => "btrfs",
        }
    }

    /// Whether a file may grow over sectors that hold something other than its data or zeros.
    pub(crate) const fn exposes_garbage(self) -> bool {
        matches!(self, Self::Posix)
    }

    /// Whether directory changes land in the order in which they were made.
    pub(crate) const fn orders_names(self) -> bool {
        matches!(self, Self::Ext4)
    }

    /// Whether syncing a new file also makes the name that it was created under durable.
    pub(crate) const fn sync_keeps_name(self) -> bool {
        !matches!(self, Self::Posix)
    }

    /// Whether a file that is renamed into another directory may be left under both names.
    pub(crate) const fn splits_moves(self) -> bool {
        matches!(self, Self::Posix | Self::Btrfs)
    }

    /// Whether overwriting needs free space.
    pub(crate) const fn copies_on_write(self) -> bool {
        matches!(self, Self::Posix | Self::Btrfs)
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Profile {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        UnknownName::find("profile", name, Self::ALL.iter().copied())
    }
}
