//! Flips one bit on the media, between two processes.
//!
//! A bit picked evenly from a whole file would seldom hit anything that recovery reads. So the
//! sampler usually picks one of the file's writes first, and favours its start.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::PathBuf;

use crate::choice::choices::Choices;
use crate::choice::entropy::{Entropy, Odds};
use crate::choice::enumerator::Reduction;
use crate::choice::key::{DecisionKind, Position};
use crate::disk::geometry::overlap;
use crate::disk::model::names::Ino;
use crate::disk::model::state::DiskState;

/// The odds that a crash flips a bit, when flips are enabled.
const FLIP_ODDS: Odds = Odds::new(1, 3);
/// The odds that a flip is aimed at any stored page, instead of at one of the writes.
const ANY_PAGE_ODDS: Odds = Odds::new(1, 4);
/// The odds that a flip is aimed at the first [`HEADER_BYTES`] of its target. Headers are a small
/// part of a write, but a large part of what a flip can break.
const HEADER_ODDS: Odds = Odds::new(1, 3);
const HEADER_BYTES: u64 = 32;

/// A bit that flipped on the media.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct FlippedBit {
    pub(crate) path: PathBuf,
    pub(crate) ino: Ino,
    pub(crate) offset: u64,
    pub(crate) bit: u8,
}

/// The file and the bytes of each write so far, oldest first. Flips are aimed at these.
pub(crate) type WrittenRanges = Vec<(Ino, Range<u64>)>;

impl DiskState {
    /// Flips a bit on the media. If a dirty page covers that byte, reads do not see the flip, and
    /// writing the page back undoes it.
    pub(crate) fn flip(&mut self, ino: Ino, offset: u64, bit: u8) {
        let geometry = self.geometry();
        self.file_mut(ino).media.edit(geometry, &(offset..offset + 1), |byte| byte[0] ^= 1 << bit);
    }
}

/// The ranges of `ino` that are worth a flip: its writes, as far as the media holds them, or its
/// stored pages if there are no such writes.
fn targets(state: &DiskState, ino: Ino, written: &WrittenRanges) -> Vec<Range<u64>> {
    let (geometry, media) = (state.geometry(), &state.file(ino).media);
    let stored =
        |bytes: &Range<u64>| Some(overlap(bytes, &(0..media.len))).filter(|it| !it.is_empty());
    let writes = written.iter().filter(|(other, _)| *other == ino);
    let targets: Vec<_> = writes.filter_map(|(_, bytes)| stored(bytes)).collect();
    if !targets.is_empty() {
        return targets;
    }
    media.pages(0..u64::MAX).filter_map(|(page, _)| stored(&geometry.page_bytes(page))).collect()
}

/// Decides whether a bit flips, in which file and where, and flips it.
pub(super) fn maybe_flip(
    state: &mut DiskState,
    position: Position,
    choices: &mut Choices,
    written: impl Fn() -> WrittenRanges,
) -> Option<FlippedBit> {
    let mut files = state.files();
    files.retain(|&(_, ino)| !state.file(ino).media.is_all_hole());
    let count = files.len() as u64;
    let choice = choices.ask(position.key(DecisionKind::Flip), 1 + count, |entropy| {
        if entropy.chance(FLIP_ODDS) { 1 + entropy.below(count) } else { 0 }
    });
    let (path, ino) = files.swap_remove(usize::try_from(choice).ok()?.checked_sub(1)?);
    let media = &state.file(ino).media;
    let representatives = || {
        let targets = targets(state, ino, &written()).into_iter();
        let bytes = targets.flat_map(|it| [it.start, it.start.midpoint(it.end), it.end - 1]);
        let bits: BTreeSet<_> = bytes.map(|byte| byte * 8).collect();
        Some((Some(Reduction::Flip), bits.into_iter().collect()))
    };
    let sample = |entropy: &mut Entropy| {
        let writes = if entropy.chance(ANY_PAGE_ODDS) { Vec::new() } else { written() };
        let targets = targets(state, ino, &writes);
        let target = targets.get(entropy.index(targets.len())).cloned().unwrap_or(0..1);
        let reach = if entropy.chance(HEADER_ODDS) { HEADER_BYTES } else { u64::MAX };
        target.start * 8 + entropy.below(reach.min(target.end - target.start) * 8)
    };
    let key = position.key(DecisionKind::Bit);
    let bit = choices.ask_reduced(key, media.len * 8, representatives, sample);
    let (offset, bit) = (bit / 8, (bit % 8) as u8);
    state.flip(ino, offset, bit);
    Some(FlippedBit { path, ino, offset, bit })
}
