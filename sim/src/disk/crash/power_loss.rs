//! Decides which of the pending changes land when the power fails.
//!
//! Directory changes are decided here, oldest first, because a change cannot land without the
//! ones that it relies on. Each file's contents are then decided in [`super::file_loss`].

use std::collections::BTreeSet;
use std::ops::Range;

use super::loss_pattern::LossPattern;
use crate::choice::choices::Choices;
use crate::choice::entropy::{Entropy, Odds};
use crate::choice::key::{DecisionKey, DecisionKind, Position};
use crate::disk::faults::kinds::{Fault, Faults};
use crate::disk::geometry::Geometry;
use crate::disk::model::file::FileState;
use crate::disk::model::media::Media;
use crate::disk::model::names;
use crate::disk::model::state::DiskState;

/// The `part` of the decision about the second half of a rename, which removes the old name.
const SECOND_HALF: u64 = 1;
/// The odds that the second half of a rename is lost after the first has landed. The loss pattern
/// is not asked, because it would spare the second half whenever it had spared the first.
const OLD_NAME_KEPT_ODDS: Odds = Odds::new(1, 3);

/// What a power loss did to one change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum LossEffect {
    /// None of the change landed.
    Lost,
    /// The change was lost because a directory change that it relies on was lost.
    LostWithEarlier,
    /// A rename gave the file its new name, but did not remove the old one.
    OldNameKept,
    /// These bytes of a write did not land.
    Torn(Vec<Range<u64>>),
    /// The file did not grow with the write.
    LengthLost,
    /// The file grew only to this length.
    EndsAt(u64),
    /// A lost truncation still zeroed the rest of the page that it cut.
    TailZeroed,
    /// The file grew over what did not land, which reads as zeros.
    Zeros,
    /// What did not land reads as garbage.
    Garbage,
    /// This sector ended as garbage, including the bytes in it that were already durable.
    Shredded(Range<u64>),
}

/// One change that a power loss harmed, known by the position of the call that made it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Loss {
    pub(crate) position: Position,
    pub(crate) effect: LossEffect,
    /// The fault to count, unless it only follows from another loss.
    pub(crate) fault: Option<Fault>,
}

/// Turns `state` into what the media holds after a power loss, and tells what did not land.
pub(crate) fn lose_power(
    state: &mut DiskState,
    faults: Faults,
    choices: &mut Choices,
) -> Vec<Loss> {
    if !state.has_unsynced() {
        return Vec::new();
    }
    let pattern = LossPattern::draw(state, choices.entropy());
    let (geometry, profile) = (state.geometry(), state.settings.profile);
    let exposes_garbage = profile.exposes_garbage();
    let mut decider =
        LossDecider { geometry, exposes_garbage, faults, pattern, choices, losses: Vec::new() };

    let lands = names::survivors(&state.names, profile, |change| {
        if change.is_second_half {
            decider.keeps_old_name(change.position)
        } else {
            decider.drops(change.position)
        }
    });
    let decided: BTreeSet<_> = decider.losses.iter().map(|loss| loss.position).collect();
    for (change, lands) in state.names.iter().zip(&lands) {
        if !lands && !decided.contains(&change.position) {
            decider.note(change.position, LossEffect::LostWithEarlier, None);
        }
    }
    state.land_names(&lands);

    for ino in std::mem::take(&mut state.unsettled) {
        let named = state.node(ino).links.durable > 0;
        let (file, earlier) = (state.file_mut(ino), decider.losses.len());
        let media = std::mem::replace(&mut file.media, Media::new());
        *file = FileState::new(if named {
            decider.decide_file(media, &file.pending)
        } else {
            Media::new()
        });
        for loss in &decider.losses[earlier..] {
            if let LossEffect::Shredded(bytes) = &loss.effect {
                state.note_shredded(ino, bytes, loss.position);
            }
        }
    }
    decider.losses
}

/// Asks the decisions of one power loss, and collects what was lost.
pub(super) struct LossDecider<'a> {
    pub(super) geometry: Geometry,
    /// Whether the profile lets a grown file show garbage.
    pub(super) exposes_garbage: bool,
    pub(super) faults: Faults,
    pub(super) pattern: LossPattern,
    pub(super) choices: &'a mut Choices,
    losses: Vec<Loss>,
}

impl LossDecider<'_> {
    pub(super) fn note(&mut self, position: Position, effect: LossEffect, fault: Option<Fault>) {
        self.losses.push(Loss { position, effect, fault });
    }

    /// Decides whether a change that cannot tear is lost.
    pub(super) fn drops(&mut self, position: Position) -> bool {
        let (pattern, key) = (self.pattern, position.key(DecisionKind::Lose));
        self.loses(key, LossEffect::Lost, |entropy| pattern.hits(position, entropy))
    }

    /// Decides whether a rename that gave its file the new name also left it the old one.
    fn keeps_old_name(&mut self, position: Position) -> bool {
        let key = position.part(DecisionKind::Lose, SECOND_HALF);
        self.loses(key, LossEffect::OldNameKept, |entropy| entropy.chance(OLD_NAME_KEPT_ODDS))
    }

    fn loses(
        &mut self,
        key: DecisionKey,
        effect: LossEffect,
        sample: impl FnOnce(&mut Entropy) -> bool,
    ) -> bool {
        let lost = self.faults.contains(Fault::Drop) && self.choices.flag(key, sample);
        if lost {
            self.note(key.position, effect, Some(Fault::Drop));
        }
        lost
    }
}
