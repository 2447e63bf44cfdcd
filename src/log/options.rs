//! How a log is opened.

use super::record::PAYLOAD_MAX;
use crate::codec::BLOCK;
use crate::error::{Error, Result};
use crate::format::SEGMENT_SIZES;

/// What a commit promises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum SyncLevel {
    /// Never syncs. Commits survive the death of the process; power loss may corrupt the files.
    Off,
    /// Syncs at checkpoints and when asked. Power loss may take the newest commits, never
    /// consistency.
    Normal,
    /// A commit that returned is durable, for one `fdatasync` a commit group.
    #[default]
    Full,
    /// `Full`, with an `fsync` when a file grows, and a second sync that vouches for each commit
    /// before it returns. Damage to a commit that returned is then always reported.
    Extra,
}

/// How to open a [`Log`](super::Log) or a [`BatchLog`](crate::batch::BatchLog).
///
/// ```
/// use wreckon::{LogOptions, SyncLevel};
///
/// let options = LogOptions::new().segment_size(16 << 20).sync(SyncLevel::Extra);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct LogOptions {
    pub(crate) sync: SyncLevel,
    pub(crate) read_only: bool,
    pub(crate) create: bool,
    pub(crate) segment_size: Option<u64>,
    pub(crate) sector: Option<u32>,
    pub(crate) record_limit: usize,
    pub(crate) buffer_size: usize,
    pub(crate) zero_ahead: u64,
    pub(crate) spare: u64,
    pub(crate) lazy: bool,
    /// How many bytes a one-file log keeps allocated past its end, for use when the disk is full.
    pub(crate) reserve: u64,
}

impl Default for LogOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl LogOptions {
    /// Reads any log.
    pub(crate) const EXAMINE: Self = Self::new().read_only(true).record_limit(PAYLOAD_MAX);

    /// One file, created if it is missing, at [`SyncLevel::Full`].
    pub const fn new() -> Self {
        Self {
            sync: SyncLevel::Full,
            read_only: false,
            create: true,
            segment_size: None,
            sector: None,
            record_limit: 64 << 20,
            buffer_size: 256 << 10,
            zero_ahead: 256 << 10,
            spare: 32 << 20,
            lazy: false,
            reserve: 0,
        }
    }

    /// What a commit promises.
    pub const fn sync(mut self, level: SyncLevel) -> Self {
        self.sync = level;
        self
    }

    /// Takes a shared lock and writes nothing, even after a crash.
    pub const fn read_only(mut self, read_only: bool) -> Self {
        self.read_only = read_only;
        self
    }

    /// Whether a missing log is created. It is by default, unless the opener is read-only.
    pub const fn create(mut self, create: bool) -> Self {
        self.create = create;
        self
    }

    /// Makes a new log a directory of segments of this many bytes, from 64 to 1 TiB. A log that
    /// exists keeps the layout that it was made with.
    pub const fn segment_size(mut self, bytes: u64) -> Self {
        self.segment_size = Some(bytes);
        self
    }

    /// Pads each sync to a multiple of `sector` bytes, so that no sector with durable records in it
    /// is written again. Use it on a disk that may destroy the sector that it is writing when power
    /// fails. `sector` is a power of two, at most 4096, that divides the segment size.
    pub const fn pad_to(mut self, sector: u32) -> Self {
        self.sector = Some(sector);
        self
    }

    /// The longest record that may be written or read: 64 MiB by default, and less than 2 GiB.
    pub const fn record_limit(mut self, bytes: usize) -> Self {
        self.record_limit = bytes;
        self
    }

    /// How many bytes are gathered for one write, or fetched by one read: 256 KiB by default.
    pub const fn buffer_size(mut self, bytes: usize) -> Self {
        self.buffer_size = bytes;
        self
    }

    /// How many zeros are written ahead when a small commit grows a file, so that the next commits
    /// overwrite, which is faster: 256 KiB by default.
    pub const fn zero_ahead(mut self, bytes: u64) -> Self {
        self.zero_ahead = bytes;
        self
    }

    /// How much freed space is kept for reuse after a truncation: 32 MiB by default. Opening and
    /// closing give it back.
    pub const fn spare(mut self, bytes: u64) -> Self {
        self.spare = bytes;
        self
    }

    /// Makes [`Log::open`](super::Log::open) verify only the records that are not yet known to be
    /// durable, so that it takes about as long for a long log as for a short one. Damage to an
    /// older record is then reported when that record is read. An opener that replays the log
    /// reads every record anyway, and ignores this.
    pub const fn lazy(mut self, lazy: bool) -> Self {
        self.lazy = lazy;
        self
    }

    pub(crate) fn syncs(&self) -> bool {
        self.sync != SyncLevel::Off
    }

    /// The sector to pad to. An opener that never syncs has no durable sector to protect.
    pub(crate) fn padding(&self) -> Option<u64> {
        self.sector.filter(|_| self.syncs() && !self.read_only).map(u64::from)
    }

    /// Refuses options that are out of range, or whose sector does not divide `unit`.
    pub(crate) fn validate(&self, unit: u64) -> Result<()> {
        let sector = u64::from(self.sector.unwrap_or(1));
        let problem = if self.segment_size.is_some_and(|size| !SEGMENT_SIZES.contains(&size)) {
            "the segment size must be from 64 bytes to 1 TiB"
        } else if !sector.is_power_of_two() || sector > BLOCK {
            "the sector to pad to must be a power of two, at most 4096"
        } else if !unit.is_multiple_of(sector) {
            "the sector to pad to must divide the segment or page size"
        } else if self.record_limit > PAYLOAD_MAX {
            "the record limit must be less than 2 GiB"
        } else if !(1..=1 << 30).contains(&self.buffer_size) {
            "the buffer size must be from 1 byte to 1 GiB"
        } else {
            return Ok(());
        };
        Err(Error::InvalidOption { reason: problem })
    }
}
