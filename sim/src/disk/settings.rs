//! What kind of disk is simulated.

use std::fmt;
use std::str::FromStr;

use super::geometry::Geometry;
use super::profile::Profile;
use crate::unknown_name::UnknownName;

const DEFAULT_GEOMETRY: Geometry =
    Geometry { sector_bits: 512_u32.ilog2(), page_bits: 4096_u32.ilog2() };
const PAGE_BYTES_MAX: u32 = 64 * 1024;

/// What kind of disk is simulated, and how much may be asked of it.
///
/// ```
/// use wreckon_sim::{DiskSettings, Profile};
///
/// let settings = DiskSettings::new().profile(Profile::Ext4).geometry(4096, 4096)?;
/// # Ok::<(), wreckon_sim::GeometryError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct DiskSettings {
    pub(crate) profile: Profile,
    pub(crate) geometry: Geometry,
    pub(crate) failed_sync: FailedSync,
    pub(crate) write_limit: u64,
    pub(crate) call_limit: u32,
}

impl Default for DiskSettings {
    fn default() -> Self {
        Self::new()
    }
}

impl DiskSettings {
    /// The `posix` profile, with sectors of 512 bytes and pages of 4 KiB.
    #[must_use]
    pub const fn new() -> Self {
        Self {
            profile: Profile::Posix,
            geometry: DEFAULT_GEOMETRY,
            failed_sync: FailedSync::KeepsCache,
            write_limit: 1 << 30,
            call_limit: 1_000_000,
        }
    }

    /// Which file system to imitate.
    #[must_use]
    pub const fn profile(mut self, profile: Profile) -> Self {
        self.profile = profile;
        self
    }

    /// The size in bytes of a sector, which lands whole or not at all, and of a page, which is
    /// dirty or clean as a whole.
    ///
    /// # Errors
    ///
    /// Unless both are powers of two up to 64 KiB, and a sector is no larger than a page.
    pub const fn geometry(mut self, sector: u32, page: u32) -> Result<Self, GeometryError> {
        let powers = sector.is_power_of_two() && page.is_power_of_two();
        if !powers || sector > page || page > PAGE_BYTES_MAX {
            return Err(GeometryError { sector, page });
        }
        self.geometry = Geometry { sector_bits: sector.ilog2(), page_bits: page.ilog2() };
        Ok(self)
    }

    /// The size in bytes of a sector, which lands whole or not at all. With 1, a write can tear at
    /// any byte. Pages grow to this size if they are smaller.
    ///
    /// # Errors
    ///
    /// Unless it is a power of two up to 64 KiB.
    pub const fn sector_size(self, bytes: u32) -> Result<Self, GeometryError> {
        let page = 1 << self.geometry.page_bits;
        self.geometry(bytes, if bytes > page { bytes } else { page })
    }

    /// What a failed sync does.
    #[must_use]
    pub const fn failed_sync(mut self, behaviour: FailedSync) -> Self {
        self.failed_sync = behaviour;
        self
    }

    /// How many bytes one process may write, counted in whole sectors: 1 GiB by default. The disk
    /// holds them all in memory. Further writes fail with an error that names this limit.
    #[must_use]
    pub const fn write_limit(mut self, bytes: u64) -> Self {
        self.write_limit = bytes;
        self
    }

    /// How many calls one operation, recovery or closure may make before a search calls it hung:
    /// 1,000,000 by default.
    #[must_use]
    pub const fn call_limit(mut self, calls: u32) -> Self {
        self.call_limit = calls;
        self
    }

    /// The sector size, the page size and what a failed sync does: the settings, besides the
    /// profile, that decide outcomes. Reports store this tuple's `Debug` form, so it must stay as
    /// it is.
    pub(crate) fn shape(self) -> (u64, u64, FailedSync) {
        (self.geometry.sector(), self.geometry.page(), self.failed_sync)
    }
}

/// A sector and page size that the disk cannot have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "no disk has sectors of {sector} and pages of {page} bytes: both must be powers of two up to \
     65536, and a sector is no larger than a page"
)]
pub struct GeometryError {
    sector: u32,
    page: u32,
}

/// What a sync does when the device fails it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FailedSync {
    /// As Linux does today: the failed pages count as clean and read as new until evicted.
    #[default]
    KeepsCache,
    /// As older Btrfs did: contents and length go back at once to what the media holds.
    Reverts,
    /// As ext4 with `data=journal` does: the sync succeeds and the next one gets the error. No
    /// engine can be durable under this.
    ReportsLate,
}

impl fmt::Display for FailedSync {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::KeepsCache => "keeps-cache",
            Self::Reverts => "reverts",
            Self::ReportsLate => "reports-late",
        })
    }
}

impl FromStr for FailedSync {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let all = [Self::KeepsCache, Self::Reverts, Self::ReportsLate];
        UnknownName::find("failed-sync behaviour", name, all)
    }
}
