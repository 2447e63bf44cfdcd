//! The options that the engine's subjects open it with, and what each sync level promises.

use wreckon::vfs::Fs;
use wreckon::{LogOptions, Lsn, PagerOptions, SyncLevel};

use super::payload::{LARGE_COMMIT, RECORD_HEADER};
use super::place::Housing;
use crate::choice::dice::Dice;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::oracle::subject::{Ack, Result};

/// The simulated disk's default sector.
pub(super) const SECTOR: u32 = 512;
/// One seed in so many writes megabytes. It costs as much as fifty others.
pub(super) const BULK_ONE_IN: u32 = 400;
/// No record spans more segments than this, or a search would do little but open files.
const SEGMENTS_PER_RECORD_MAX: u64 = 30;

/// The faults that the engine claims to survive. It claims `shred` if it pads, so the seeds that
/// have that fault do.
pub(super) fn claimed_faults() -> Faults {
    Faults::STANDARD | Faults::LOSSES | Fault::Shred
}

/// The options of one opening. Sizes are tiny, so that a few operations reach the paths that
/// production reaches in gigabytes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Options {
    pub(super) level: SyncLevel,
    padded: bool,
    buffer: usize,
    zero_ahead: u64,
    spare: u64,
}

/// What one seed draws for any of the three parts.
#[derive(Clone, Debug, Default)]
pub(super) struct Settings {
    /// Set by the user, and then not varied.
    fixed_level: Option<SyncLevel>,
    /// Each opening uses one of these.
    options: Vec<Options>,
    /// Whether `verify` and a read-only opener look at the files before each recovery.
    pub(super) peeks: bool,
    /// Whether the store is first made and written to at `Off`.
    pub(super) has_prelude: bool,
    pub(super) housing: Housing,
}

impl Settings {
    pub(super) fn at(fixed_level: Option<SyncLevel>) -> Self {
        Self { fixed_level, ..Self::default() }
    }

    pub(super) fn vary(&mut self, dice: &mut Dice<'_>, faults: Faults) {
        use SyncLevel::{Extra, Full, Normal, Off};
        // `Off` promises nothing once the power or a sync has failed, and vouches for nothing.
        let off = u32::from(!faults.intersects(Faults::POWER | Faults::DAMAGE | Fault::Fsync));
        let count = dice.pick(&[1, 2]);
        let mut draw = || {
            let level = [Full, Normal, Extra, Off][dice.weighted(&[3, 2, 2, 8 * off])];
            Options {
                level: self.fixed_level.unwrap_or(level),
                padded: dice.one_in(4) || faults.contains(Fault::Shred),
                buffer: dice.pick(&[16_384, 2048, 300]),
                zero_ahead: dice.pick(&[0, 1500, 6000]),
                spare: dice.pick(&[0, 3000, 1 << 20]),
            }
        };
        self.options = (0..count).map(|_| draw()).collect();
        // An opener that cannot write cannot keep a flip or an eviction from changing what it saw.
        self.peeks = dice.one_in(3) && !faults.intersects([Fault::Fsync, Fault::Flip]);
        self.has_prelude = dice.one_in(12) && self.seals_on_open();
    }

    /// Whether the disk may hold files that are not the store's own. After `erase` or `stale` the
    /// oracle counts on every other file to tell of the loss, and a prelude removes them all.
    pub(super) fn allows_other_files(&self, faults: Faults) -> bool {
        !faults.intersects(Faults::LOSSES) && !self.has_prelude
    }

    pub(super) fn draw_housing(
        &mut self,
        dice: &mut Dice<'_>,
        faults: Faults,
        may_be_foreign: bool,
    ) {
        let moving = if self.allows_other_files(faults) { 12 } else { 0 };
        let foreign = u32::from(may_be_foreign && !self.has_prelude);
        let housings = [Housing::Fixed, Housing::Moving, Housing::Foreign];
        self.housing = housings[dice.weighted(&[7, moving, foreign])];
    }

    /// Megabytes would take thousands of calls with the usual buffers.
    pub(super) fn enlarge_buffers(&mut self) {
        self.options.iter_mut().for_each(|options| options.buffer *= 64);
    }

    pub(super) fn draw_segment_size(&self, dice: &mut Dice<'_>) -> Option<u64> {
        let smallest = if self.options.iter().any(|it| it.padded) { SECTOR.into() } else { 200 };
        let sizes = [16_384, 4096, 1536, smallest, 32_768].map(Some);
        dice.pick(&[&[None, None][..], &sizes].concat())
    }

    /// The options for the opening that is about to happen.
    pub(super) fn pick(&self, fs: &Fs) -> Result<Options> {
        let mut random = [0];
        if self.options.len() > 1 {
            fs.random(&mut random)?;
        }
        Ok(self.options[usize::from(random[0]) % self.options.len()])
    }

    /// Whether every opening vouches for what it shows.
    pub(super) fn seals_on_open(&self) -> bool {
        self.options.iter().all(|options| options.level != SyncLevel::Off)
    }
}

/// The longest record to draw for a log with such segments.
pub(super) fn longest_record(segment_size: Option<u64>) -> usize {
    let longest = segment_size.map_or(u64::MAX, |size| size * SEGMENTS_PER_RECORD_MAX);
    usize::try_from(longest).unwrap_or(usize::MAX)
}

impl Options {
    pub(super) fn at(self, level: SyncLevel) -> Self {
        Self { level, ..self }
    }

    pub(super) fn log(self, segment_size: Option<u64>) -> LogOptions {
        let options = LogOptions::new().sync(self.level).buffer_size(self.buffer);
        let options = options.zero_ahead(self.zero_ahead).spare(self.spare);
        let options = segment_size.map_or(options, |size| options.segment_size(size));
        if self.padded { options.pad_to(SECTOR) } else { options }
    }

    pub(super) fn pager(self) -> PagerOptions {
        let options = PagerOptions::new().sync(self.level).buffer_size(self.buffer);
        let options = options.zero_ahead(self.zero_ahead).spare(self.spare);
        if self.padded { options.pad_to(SECTOR) } else { options }
    }

    // These follow docs/engine.md, and not what the engine did. So an engine that forgets to sync
    // or to vouch is not forgiven for it.

    /// What a commit promises.
    pub(super) fn committed(self) -> Ack {
        match self.level {
            SyncLevel::Full => Ack::Durable,
            SyncLevel::Extra => Ack::Sealed,
            _ => Ack::Written,
        }
    }

    /// What the commit of a record of `len` bytes at `lsn` promises. That is more than another
    /// commit does if the record starts a segment or is large.
    pub(super) fn committed_record(self, segment_size: Option<u64>, lsn: Lsn, len: usize) -> Ack {
        let end = lsn.0 + RECORD_HEADER + len as u64;
        let starts_segment =
            segment_size.is_some_and(|size| end.div_ceil(size) > lsn.0.div_ceil(size));
        let is_large = len >= LARGE_COMMIT && self.level == SyncLevel::Full;
        if starts_segment || is_large { self.synced() } else { self.committed() }
    }

    /// What a flush promises.
    pub(super) fn flushed(self) -> Ack {
        if self.level == SyncLevel::Extra { Ack::Sealed } else { Ack::Written }
    }

    /// What a sync, a truncation, a checkpoint or a close promises.
    pub(super) fn synced(self) -> Ack {
        if self.level == SyncLevel::Off { Ack::Written } else { Ack::Sealed }
    }
}
