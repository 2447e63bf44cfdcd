//! The kinds of fault, and sets of them.

use std::fmt;
use std::ops::{BitAnd, BitOr, Sub};
use std::str::FromStr;

use crate::unknown_name::UnknownName;

/// A kind of fault.
// Replay files store each kind's index in this list, so add new ones at the end.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Fault {
    /// The process dies. The page cache stays, its dirty pages still unsynced.
    Kill,
    /// Power loss. Each unsynced write, length and directory change lands or not.
    Drop,
    /// Power loss. An unsynced write lands in part: any subset of its sectors, and a growing file
    /// ends at any byte.
    Tear,
    /// A sync fails. Some pages never land but count as clean, and a retry succeeds.
    Fsync,
    /// One bit flips, on the media or in a single read. A history has at most one of this, `erase`
    /// and `stale`.
    Flip,
    /// A call fails with `EIO`, once or until the process ends, perhaps after partial progress.
    Eio,
    /// The disk is full, perhaps in the middle of a write.
    Enospc,
    /// A read or write does part of its work and succeeds, or is interrupted.
    Short,
    /// Power loss. A sector being written ends as garbage, its synced bytes included.
    Shred,
    /// A write lands at another offset, or nowhere, and reports success.
    Misdirect,
    /// A sync reports success and persists nothing.
    Lie,
    /// Synced data goes missing between two processes: a block reads as zeros, a file loses its
    /// end, or one file of several is gone.
    Erase,
    /// Between two processes, one file of several is put back as it was at an earlier sync, as a
    /// careless backup or restore does.
    Stale,
    /// A thread of a native test is held before a call on the disk, for seconds or minutes.
    Stall,
}

impl Fault {
    pub(crate) const ALL: [Self; 14] = {
        use Fault::{Drop, Eio, Enospc, Flip, Fsync, Kill, Lie, Misdirect, Short, Shred, Tear};
        use Fault::{Erase, Stale, Stall};
        [
            Kill, Drop, Tear, Fsync, Flip, Eio, Enospc, Short, Shred, Misdirect, Lie, Erase, Stale,
            Stall,
        ]
    };

    /// The name used on the command line and in reports.
    #[must_use]
    pub const fn name(self) -> &'static str {
        match self {
            Self::Kill => "kill",
            Self::Drop => "drop",
            Self::Tear => "tear",
            Self::Fsync => "fsync",
            Self::Flip => "flip",
            Self::Eio => "eio",
            Self::Enospc => "enospc",
            Self::Short => "short",
            Self::Shred => "shred",
            Self::Misdirect => "misdirect",
            Self::Lie => "lie",
            Self::Erase => "erase",
            Self::Stale => "stale",
            Self::Stall => "stall",
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Fault {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        UnknownName::find("fault", name, Self::ALL)
    }
}

/// A set of [`Fault`]s. As text it is their names with commas between, or `none`.
///
/// ```
/// use wreckon_sim::{Fault, Faults};
///
/// let faults = Faults::CRASHES | Fault::Fsync;
/// assert_eq!(faults, "kill,drop,tear,fsync".parse()?);
/// assert!(!(faults - Fault::Tear).contains(Fault::Tear));
/// # Ok::<(), wreckon_sim::UnknownName>(())
/// ```
// There is no `Default`, because an empty set that was mistaken for the usual one would let any
// store pass.
#[derive(Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(into = "Vec<Fault>", from = "Vec<Fault>")]
pub struct Faults(u32);

impl Faults {
    /// No fault.
    pub const NONE: Self = Self(0);
    /// `kill`, `drop` and `tear`: what any store that claims to be durable must survive.
    pub const CRASHES: Self = Self::of(&[Fault::Kill, Fault::Drop, Fault::Tear]);
    /// [`CRASHES`](Self::CRASHES), `fsync`, `flip`, `eio`, `enospc` and `short`: what a healthy
    /// system may do too. Wreckon's own engine is searched under these, `erase` and `stale`.
    pub const STANDARD: Self = {
        use Fault::{Eio, Enospc, Flip, Fsync, Short};
        Self(Self::CRASHES.0 | Self::of(&[Fsync, Flip, Eio, Enospc, Short]).0)
    };
    /// The faults that come with a power loss.
    pub(crate) const POWER: Self = Self::of(&[Fault::Drop, Fault::Tear, Fault::Shred]);
    /// The faults that may make a call return an error.
    pub(crate) const ERRORS: Self =
        Self::of(&[Fault::Fsync, Fault::Eio, Fault::Enospc, Fault::Short]);
    /// The faults after which a store may say that it is corrupt.
    pub(crate) const DAMAGE: Self =
        Self::of(&[Fault::Flip, Fault::Misdirect, Fault::Erase, Fault::Stale]);
    /// The faults that take synced data away between two processes.
    pub(crate) const LOSSES: Self = Self::of(&[Fault::Erase, Fault::Stale]);

    /// This set, without the faults that may no longer strike a history that `struck` have. A
    /// history has at most one `flip`, `erase` or `stale` in all.
    pub(crate) fn remaining_after(self, struck: Self) -> Self {
        let once = Self::LOSSES | Fault::Flip;
        if struck.intersects(once) { self - once } else { self }
    }

    /// The set of `faults`.
    #[must_use]
    pub const fn of(faults: &[Fault]) -> Self {
        let (mut bits, mut index) = (0, 0);
        while index < faults.len() {
            bits |= 1 << faults[index] as u32;
            index += 1;
        }
        Self(bits)
    }

    /// Whether `fault` is in the set.
    #[must_use]
    pub const fn contains(self, fault: Fault) -> bool {
        self.0 & 1 << fault as u32 != 0
    }

    /// Whether any of `other` is in the set.
    #[must_use]
    pub fn intersects(self, other: impl Into<Self>) -> bool {
        !(self & other).is_empty()
    }

    /// Whether the set has no fault.
    #[must_use]
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The faults, in a fixed order.
    pub fn iter(self) -> impl Iterator<Item = Fault> {
        let mut bits = self.0;
        std::iter::from_fn(move || {
            let fault = Fault::ALL.get(bits.trailing_zeros() as usize)?;
            bits &= bits - 1;
            Some(*fault)
        })
    }
}

impl From<Fault> for Faults {
    fn from(fault: Fault) -> Self {
        Self::of(&[fault])
    }
}

impl<const N: usize> From<[Fault; N]> for Faults {
    fn from(faults: [Fault; N]) -> Self {
        Self::of(&faults)
    }
}

impl From<Vec<Fault>> for Faults {
    fn from(faults: Vec<Fault>) -> Self {
        Self::of(&faults)
    }
}

impl From<Faults> for Vec<Fault> {
    fn from(faults: Faults) -> Self {
        faults.iter().collect()
    }
}

impl FromIterator<Fault> for Faults {
    fn from_iter<I: IntoIterator<Item = Fault>>(faults: I) -> Self {
        faults.into_iter().fold(Self::NONE, BitOr::bitor)
    }
}

impl<T: Into<Faults>> BitOr<T> for Faults {
    type Output = Self;

    fn bitor(self, other: T) -> Self {
        Self(self.0 | other.into().0)
    }
}

impl<T: Into<Faults>> BitAnd<T> for Faults {
    type Output = Self;

    fn bitand(self, other: T) -> Self {
        Self(self.0 & other.into().0)
    }
}

impl<T: Into<Faults>> Sub<T> for Faults {
    type Output = Self;

    fn sub(self, other: T) -> Self {
        Self(self.0 & !other.into().0)
    }
}

impl FromStr for Faults {
    type Err = UnknownName;

    fn from_str(names: &str) -> Result<Self, Self::Err> {
        if names.trim() == "none" {
            return Ok(Self::NONE);
        }
        names.trim().trim_end_matches(',').split(',').map(str::parse::<Fault>).collect()
    }
}

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.iter().map(Fault::name).collect();
        f.pad(&if names.is_empty() { "none".to_owned() } else { names.join(",") })
    }
}

impl fmt::Debug for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}
