//! What the engine's subjects share: their settings, their payloads and their marks.

use wreckon::log::{LogStats, Recovery};
use wreckon::vfs::Fs;
use wreckon::{LogOptions, PagerOptions, SyncLevel, examine};

use crate::choice::dice::Dice;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::oracle::reached::reached;
use crate::oracle::subject::{Ack, Result, WrongData};

/// The simulated disk's default sector.
pub(super) const SECTOR: u32 = 512;

/// The settings that all three parts have. Sizes are tiny, so that a few operations reach the paths
/// that production reaches in gigabytes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Settings {
    /// Set by the user, and then not varied.
    fixed_level: Option<SyncLevel>,
    level: SyncLevel,
    padded: bool,
    buffer: usize,
    zero_ahead: u64,
    spare: u64,
    /// Whether a read-only opener and `verify` look at the files before each recovery.
    peeks: bool,
}

impl Settings {
    pub(super) fn at(fixed_level: Option<SyncLevel>) -> Self {
        Self { fixed_level, ..Self::default() }
    }

    pub(super) fn vary(&mut self, dice: &mut Dice<'_>, faults: Faults) {
        use Fault::{Drop, Flip, Fsync, Shred, Tear};
        use SyncLevel::{Extra, Full, Normal, Off};
        let off = u32::from(!faults.intersects([Drop, Tear, Shred, Fsync, Flip]));
        let drawn = [Full, Normal, Extra, Off][dice.weighted(&[3, 2, 2, 2 * off])];
        self.level = self.fixed_level.unwrap_or(drawn);
        self.padded = faults.contains(Shred);
        self.buffer = dice.pick(&[16_384, 2048, 300]);
        self.zero_ahead = dice.pick(&[0, 1500, 6000]);
        self.spare = dice.pick(&[0, 3000, 1 << 20]);
        // An opener that cannot write cannot keep a flip or an eviction from changing what it saw.
        self.peeks = dice.one_in(8) && !faults.intersects([Fsync, Flip]);
    }

    pub(super) fn draw_segment_size(&self, dice: &mut Dice<'_>) -> Option<u64> {
        let smallest = if self.padded { SECTOR.into() } else { 200 };
        dice.pick(&[None, None, Some(16_384), Some(4096), Some(1536), Some(smallest)])
    }

    pub(super) fn log(&self, segment_size: Option<u64>) -> LogOptions {
        let options = LogOptions::new().sync(self.level).buffer_size(self.buffer);
        let options = options.zero_ahead(self.zero_ahead).spare(self.spare);
        let options = segment_size.map_or(options, |size| options.segment_size(size));
        if self.padded { options.pad_to(SECTOR) } else { options }
    }

    pub(super) fn pager(&self) -> PagerOptions {
        let options = PagerOptions::new().sync(self.level).buffer_size(self.buffer);
        let options = options.zero_ahead(self.zero_ahead).spare(self.spare);
        if self.padded { options.pad_to(SECTOR) } else { options }
    }

    /// What a commit promises.
    pub(super) fn committed(&self) -> Ack {
        if self.level >= SyncLevel::Full { Ack::Durable } else { Ack::Written }
    }

    /// What a sync, a truncation or a checkpoint promises.
    pub(super) fn synced(&self) -> Ack {
        if self.level == SyncLevel::Off { Ack::Written } else { Ack::Durable }
    }

    /// What a close promises.
    pub(super) fn closed(&self) -> Ack {
        if self.level == SyncLevel::Off { Ack::Written } else { Ack::Sealed }
    }

    /// Whether the oracle may forgive the loss of the last commit group. At `Extra` it never may.
    pub(super) fn excuses(&self, recovery: Recovery) -> bool {
        self.level < SyncLevel::Extra && recovery.cut_tail()
    }

    /// Opens a store with `open`, which takes whether to be read-only and gives the contents too.
    pub(super) fn open<S, M: PartialEq>(
        &self,
        fs: &Fs,
        path: &str,
        open: impl Fn(bool) -> Result<(S, M)>,
    ) -> Result<(S, M)> {
        let seen = if self.peeks { peek(fs, path, || Ok(open(true)?.1))? } else { None };
        let (store, contents) = open(false)?;
        if seen.is_some_and(|seen| seen != contents) {
            return Err(WrongData::new("a read-only opener saw other contents").into());
        }
        Ok((store, contents))
    }
}

fn peek<M>(fs: &Fs, path: &str, read: impl Fn() -> Result<M>) -> Result<Option<M>> {
    match examine::verify(fs, path) {
        Err(wreckon::Error::NotFound { .. } | wreckon::Error::IsDirectory { .. }) => Ok(None),
        Err(error) => Err(error.into()),
        Ok(report) if report.damage.is_empty() => {
            reached("read-only open");
            read().map(Some)
        }
        Ok(report) => Err(WrongData::new(format!("verify found {:?}", report.damage)).into()),
    }
}

/// Bytes that follow from `tag`, which is the first of them. Those of 0 are zeros.
pub(super) fn payload(tag: u8, len: usize) -> Vec<u8> {
    (0..len).map(|at| byte(tag, at)).collect()
}

/// The tag of a [`payload`].
pub(super) fn tag_of(bytes: &[u8]) -> Result<u8> {
    let tag = bytes.first().copied().unwrap_or(0);
    if bytes.iter().enumerate().fold(0, |diff, (at, found)| diff | (found ^ byte(tag, at))) != 0 {
        return Err(WrongData::new(format!("{} bytes that were never written", bytes.len())).into());
    }
    Ok(tag)
}

#[inline]
fn byte(tag: u8, at: usize) -> u8 {
    tag.wrapping_mul((at ^ (at >> 8)).to_le_bytes()[0] | 1)
}

/// Now and then one of a few, so that a new record can equal a dead one.
pub(super) fn draw_tag(dice: &mut Dice<'_>) -> u8 {
    let bound = if dice.one_in(4) { 2 } else { 256 };
    (dice.below(bound) + 1).to_le_bytes()[0]
}

/// Within a sector, across sectors, across pages, or empty.
pub(super) fn draw_len(dice: &mut Dice<'_>) -> usize {
    let range = [40..41, 1..200, 200..1200, 1200..6000, 0..1];
    let class = dice.weighted(&[3, 4, 4, 2, 1]);
    dice.size(range[class].clone())
}

/// Sets each mark whose counter has gone up.
pub(super) fn mark_growth<T>(before: &T, after: &T, counters: &[(&'static str, Counter<T>)]) {
    for (mark, counter) in counters {
        if counter(after) > counter(before) {
            reached(mark);
        }
    }
}

type Counter<T> = fn(&T) -> u64;

pub(super) fn mark_log(before: &LogStats, after: &LogStats) {
    mark_growth(
        before,
        after,
        &[
            ("rollover", |stats| stats.rollovers),
            ("reuse", |stats| stats.reuses),
            ("segment removal", |stats| stats.segments_removed),
            ("prefix drop", |stats| stats.prefix_drops),
            ("suffix cut", |stats| stats.suffix_cuts),
            ("zeroing ahead", |stats| stats.bytes_zeroed),
            ("patch", |stats| stats.patches),
        ],
    );
}

pub(super) fn mark_recovery(recovery: Recovery, stats: &LogStats) {
    mark_log(&LogStats::default(), stats);
    for (mark, happened) in [
        ("torn tail", recovery.cut_tail()),
        ("tail rewrite", recovery.bytes_unvouched > 0),
        ("clean reopen", recovery.closed_cleanly && !recovery.created),
    ] {
        if happened {
            reached(mark);
        }
    }
}
