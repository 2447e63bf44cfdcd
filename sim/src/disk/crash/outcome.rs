//! How a process ends, and the disk that the next one finds.

use std::hash::Hasher;

use super::flip::{FlippedBit, WrittenRanges, maybe_flip};
use super::lost_data::{LostData, maybe_lose_data};
use super::power_loss::{Loss, LossEffect, lose_power};
use crate::choice::choices::Choices;
use crate::choice::key::Position;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::disk::model::state::DiskState;

/// How a process ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub(crate) enum ProcessEnding {
    /// The process finished its work. To the disk, that is the same as a kill.
    Exit,
    Kill,
    PowerLoss,
}

/// All that happened to a disk between two processes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Crash {
    pub(crate) ending: ProcessEnding,
    pub(crate) losses: Vec<Loss>,
    pub(crate) flipped: Option<FlippedBit>,
    pub(crate) lost_data: Option<LostData>,
}

/// The numbers that stand for each [`LossEffect`] in a fingerprint. Replay files store
/// fingerprints, so none of these may change.
mod effect_code {
    pub(super) const LOST: u64 = 0;
    pub(super) const LOST_WITH_EARLIER: u64 = 1;
    pub(super) const LENGTH_LOST: u64 = 2;
    pub(super) const TAIL_ZEROED: u64 = 3;
    pub(super) const GARBAGE: u64 = 4;
    pub(super) const ENDS_AT: u64 = 5;
    pub(super) const SHREDDED: u64 = 6;
    pub(super) const TORN: u64 = 7;
    pub(super) const OLD_NAME_KEPT: u64 = 8;
}

impl Crash {
    /// Changes `state` into what the next process finds, after the process of `round` ends in this
    /// way. `written` is called only if a bit flips.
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
            flips.then(|| maybe_flip(state, Position::at(round, 0), choices, written)).flatten();
        let may_lose_data = flipped.is_none() && faults.intersects(Faults::LOSSES);
        let lost_data = may_lose_data
            .then(|| maybe_lose_data(state, Position::at(round, 0), faults, choices))
            .flatten();
        Self { ending, losses, flipped, lost_data }
    }

    /// The losses, without the [`LossEffect::Zeros`] entries, which only describe the result of
    /// another loss.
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
                LossEffect::Lost | LossEffect::Zeros => word(effect_code::LOST),
                LossEffect::LostWithEarlier => word(effect_code::LOST_WITH_EARLIER),
                LossEffect::LengthLost => word(effect_code::LENGTH_LOST),
                LossEffect::TailZeroed => word(effect_code::TAIL_ZEROED),
                LossEffect::Garbage => word(effect_code::GARBAGE),
                LossEffect::OldNameKept => word(effect_code::OLD_NAME_KEPT),
                LossEffect::EndsAt(len) => {
                    [effect_code::ENDS_AT, *len].into_iter().for_each(&mut word);
                }
                LossEffect::Shredded(bytes) => {
                    [effect_code::SHREDDED, bytes.start].into_iter().for_each(&mut word);
                }
                LossEffect::Torn(lost) => {
                    lost.iter()
                        .flat_map(|bytes| [effect_code::TORN, bytes.start, bytes.end])
                        .for_each(&mut word);
                }
            }
        }
        if let Some(flipped) = &self.flipped {
            word(flipped.offset * 8 + u64::from(flipped.bit));
            hasher.write(flipped.path.as_os_str().as_encoded_bytes());
        }
        if let Some(lost) = &self.lost_data {
            hasher.write(lost.shape().map(u64::to_le_bytes).as_flattened());
            hasher.write(lost.path.as_os_str().as_encoded_bytes());
        }
    }

    /// Each fault that was injected, as often as it was.
    pub(crate) fn faults(&self) -> impl Iterator<Item = Fault> + '_ {
        (self.ending == ProcessEnding::Kill)
            .then_some(Fault::Kill)
            .into_iter()
            .chain(self.losses.iter().filter_map(|loss| loss.fault))
            .chain(self.flipped.iter().map(|_| Fault::Flip))
            .chain(self.lost_data.iter().map(LostData::fault))
    }
}
