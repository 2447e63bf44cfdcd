//! How a process ends, and the disk that the next one finds.

use std::collections::BTreeSet;
use std::hash::Hasher;
use std::ops::Range;
use std::path::PathBuf;

use super::power_loss::{Loss, LossEffect, lose_power};
use crate::choice::choices::Choices;
use crate::choice::entropy::Entropy;
use crate::choice::enumerator::Reduction;
use crate::choice::key::{DecisionKind, Position};
use crate::disk::faults::kinds::{Fault, Faults};
use crate::disk::geometry::overlap;
use crate::disk::model::names::Ino;
use crate::disk::model::state::DiskState;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum ProcessEnding {
    /// The process did all that it meant to. To the disk that is the same as a kill.
    Exit,
    Kill,
    PowerLoss,
}

/// A bit that flipped on the media.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct FlippedBit {
    pub(crate) path: PathBuf,
    pub(crate) ino: Ino,
    pub(crate) offset: u64,
    pub(crate) bit: u8,
}

/// All that happened to a disk between two processes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Crash {
    pub(crate) ending: ProcessEnding,
    pub(crate) losses: Vec<Loss>,
    pub(crate) flipped: Option<FlippedBit>,
}

/// The byte ranges that were written, oldest first: what flips are aimed at.
pub(crate) type WrittenRanges = Vec<(Ino, Range<u64>)>;

impl Crash {
    /// Does to `state` what the end of `round` does under `faults`.
    pub(crate) fn apply(
        state: &mut DiskState,
        ending: ProcessEnding,
        round: u32,
        faults: Faults,
        choices: &mut Choices,
        written: impl Fn() -> WrittenRanges,
    ) -> Self {
        let losses = match ending {
            ProcessEnding::PowerLoss => lose_power(state, faults, choices),
            ProcessEnding::Exit | ProcessEnding::Kill => Vec::new(),
        };
        let flips = faults.contains(Fault::Flip);
        let flipped =
            flips.then(|| flip(state, Position::at(round, 0), choices, written)).flatten();
        Self { ending, losses, flipped }
    }

    /// The losses, without the remarks on what one left behind anyway.
    pub(crate) fn harm(&self) -> impl Iterator<Item = &Loss> {
        self.losses.iter().filter(|loss| loss.effect != LossEffect::Zeros)
    }

    /// Hashes what happened, in a form that is the same on every machine.
    pub(crate) fn hash_shape(&self, hasher: &mut impl Hasher) {
        let mut word = |word: u64| hasher.write(&word.to_le_bytes());
        word(u64::from(self.ending == ProcessEnding::PowerLoss));
        for Loss { position, effect, .. } in self.harm() {
            [position.round, position.step, position.call]
                .map(u64::from)
                .into_iter()
                .for_each(&mut word);
            match effect {
                LossEffect::Lost | LossEffect::Zeros => word(0),
                LossEffect::LostWithEarlier => word(1),
                LossEffect::LengthLost => word(2),
                LossEffect::TailZeroed => word(3),
                LossEffect::Garbage => word(4),
                LossEffect::OldNameKept => word(8),
                LossEffect::EndsAt(len) => [5, *len].into_iter().for_each(&mut word),
                LossEffect::Shredded(bytes) => [6, bytes.start].into_iter().for_each(&mut word),
                LossEffect::Torn(lost) => {
                    lost.iter().flat_map(|bytes| [7, bytes.start, bytes.end]).for_each(&mut word);
                }
            }
        }
        if let Some(flipped) = &self.flipped {
            word(flipped.offset * 8 + u64::from(flipped.bit));
            hasher.write(flipped.path.as_os_str().as_encoded_bytes());
        }
    }

    /// Each fault that was injected, as often as it was.
    pub(crate) fn faults(&self) -> impl Iterator<Item = Fault> + '_ {
        (self.ending == ProcessEnding::Kill)
            .then_some(Fault::Kill)
            .into_iter()
            .chain(self.losses.iter().filter_map(|loss| loss.fault))
            .chain(self.flipped.iter().map(|_| Fault::Flip))
    }
}

impl DiskState {
    /// Flips a bit on the media. A dirty page that covers it hides it, and in time mends it.
    pub(crate) fn flip(&mut self, ino: Ino, offset: u64, bit: u8) {
        let geometry = self.geometry();
        self.file_mut(ino).media.edit(geometry, &(offset..offset + 1), |byte| byte[0] ^= 1 << bit);
    }
}

/// The parts of `ino`'s media that hold something: its writes, or else its pages.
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

fn flip(
    state: &mut DiskState,
    position: Position,
    choices: &mut Choices,
    written: impl Fn() -> WrittenRanges,
) -> Option<FlippedBit> {
    let mut files = state.files();
    files.retain(|&(_, ino)| !state.file(ino).media.is_all_hole());
    let count = files.len() as u64;
    let choice = choices.ask(position.key(DecisionKind::Flip), 1 + count, |entropy| {
        if entropy.odds(1, 3) { 1 + entropy.below(count) } else { 0 }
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
        let writes = if entropy.odds(1, 4) { Vec::new() } else { written() };
        let targets = targets(state, ino, &writes);
        let target = targets.get(entropy.index(targets.len())).cloned().unwrap_or(0..1);
        // Headers are a small part of a write and a large part of what a flip can break.
        let len = if entropy.odds(1, 3) { 32 } else { u64::MAX }.min(target.end - target.start);
        target.start * 8 + entropy.below(len * 8)
    };
    let bit = choices.ask_reduced(
        position.key(DecisionKind::Bit),
        media.len * 8,
        representatives,
        sample,
    );
    let (offset, bit) = (bit / 8, (bit % 8) as u8);
    state.flip(ino, offset, bit);
    Some(FlippedBit { path, ino, offset, bit })
}
