//! Power loss: decides what lands of everything that is pending.
//!
//! A sector ends as the newest of its versions that landed, and a file's length as the newest
//! length that did. So a file's changes are decided newest first, and nothing is asked about a
//! change that a newer one hides. Then what landed is applied, oldest first.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::loss_pattern::LossPattern;
use crate::choice::choices::Choices;
use crate::choice::entropy::{Entropy, seeded_bytes};
use crate::choice::enumerator::Reduction;
use crate::choice::key::{DecisionKind, Position};
use crate::disk::faults::kinds::{Fault, Faults};
use crate::disk::geometry::{Geometry, overlap};
use crate::disk::model::file::{FileEdit, FileState};
use crate::disk::model::media::Media;
use crate::disk::model::names;
use crate::disk::model::state::DiskState;

/// The longest write whose every subset of sectors an exhaustive search visits.
const SUBSETS_MAX: usize = 8;

/// What a power loss did to one change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum LossEffect {
    Lost,
    /// Lost, because a directory change that it relies on was.
    LostWithEarlier,
    /// A rename gave the file its new name, and did not take the old one.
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
    Shredded(Range<u64>),
}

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
    let garbage = profile.exposes_garbage();
    let mut cut = LossDecider { geometry, garbage, faults, pattern, choices, losses: Vec::new() };

    let lands = names::survivors(&state.names, profile, |change| {
        if change.trails {
            cut.loses(change.position, 1, LossEffect::OldNameKept)
        } else {
            cut.drops(change.position)
        }
    });
    let decided: BTreeSet<_> = cut.losses.iter().map(|loss| loss.position).collect();
    for (change, lands) in state.names.iter().zip(&lands) {
        if !lands && !decided.contains(&change.position) {
            cut.note(change.position, LossEffect::LostWithEarlier, None);
        }
    }
    state.settle_names(&lands);

    for ino in std::mem::take(&mut state.unsettled) {
        let named = state.node(ino).links.durable > 0;
        let file = state.file_mut(ino);
        let media = std::mem::replace(&mut file.media, Media::new());
        *file = FileState::new(if named { cut.settle(media, &file.pending) } else { Media::new() });
    }
    cut.losses
}

struct LossDecider<'a> {
    geometry: Geometry,
    garbage: bool,
    faults: Faults,
    pattern: LossPattern,
    choices: &'a mut Choices,
    losses: Vec<Loss>,
}

/// What becomes of one edit. The lists hold sector numbers.
#[derive(Clone, Debug, Default)]
struct EditOutcome {
    cuts: bool,
    zeroes_tail: bool,
    landed: Vec<u64>,
    lost: Vec<u64>,
    shredded: Option<u64>,
}

impl LossDecider<'_> {
    fn note(&mut self, position: Position, effect: LossEffect, fault: Option<Fault>) {
        self.losses.push(Loss { position, effect, fault });
    }

    /// Decides whether a change that cannot tear is lost.
    fn drops(&mut self, position: Position) -> bool {
        self.loses(position, 0, LossEffect::Lost)
    }

    fn loses(&mut self, position: Position, part: u64, effect: LossEffect) -> bool {
        let (pattern, key) = (self.pattern, position.part(DecisionKind::Lose, part));
        // A second part is asked about only if the first was spared, which a mood would do to both.
        let hits = |entropy: &mut Entropy| {
            if part == 0 { pattern.hits(position, entropy) } else { entropy.odds(1, 3) }
        };
        let lost = self.faults.contains(Fault::Drop) && self.choices.flag(key, hits);
        if lost {
            self.note(position, effect, Some(Fault::Drop));
        }
        lost
    }

    fn settle(&mut self, mut media: Media, edits: &[Arc<FileEdit>]) -> Media {
        let mut outcomes = vec![EditOutcome::default(); edits.len()];
        let len = self.settle_length(edits, &mut outcomes).unwrap_or(media.len);

        let mut covered = BTreeSet::new();
        let mut visible = len;
        for (edit, outcome) in edits.iter().zip(&mut outcomes).rev() {
            let pieces = edit.pieces.iter().map(|piece| overlap(&piece.range(), &(0..visible)));
            let sectors = pieces.flat_map(|bytes| self.geometry.sectors(&bytes));
            outcome.landed = sectors.filter(|sector| !covered.contains(sector)).collect();
            if !outcome.landed.is_empty() {
                self.settle_write(edit, outcome);
                covered.extend(outcome.landed.iter().copied());
            }
            if outcome.cuts {
                visible = visible.min(edit.len_after);
            }
        }

        // Sectors from here on have held nothing of this file.
        let mut fresh = media.len;
        for (edit, outcome) in edits.iter().zip(&outcomes) {
            if outcome.cuts {
                media.cut(self.geometry, edit.len_after);
                fresh = fresh.min(edit.len_after);
            } else if outcome.zeroes_tail {
                media.zero_tail(self.geometry, edit.len_after);
            }
            self.land(&mut media, edit, outcome);
            let exposed = outcome.lost.iter().filter(|&sector| !covered.contains(sector));
            self.expose(&mut media, edit, exposed.copied(), &(fresh..len));
        }
        media.cut(self.geometry, len);
        media.len = len;
        media
    }

    /// Decides which truncations land, and returns the newest length that does.
    fn settle_length(
        &mut self,
        edits: &[Arc<FileEdit>],
        outcomes: &mut [EditOutcome],
    ) -> Option<u64> {
        let mut len = None;
        for (edit, outcome) in edits.iter().zip(outcomes).rev() {
            if edit.shrinks() {
                outcome.cuts = !self.drops(edit.position);
                outcome.zeroes_tail = !outcome.cuts && self.zeroes_tail(edit);
                len = len.or(outcome.cuts.then_some(edit.len_after));
            } else if len.is_none() && edit.len_after > edit.len_before {
                len = if edit.range.is_empty() {
                    (!self.drops(edit.position)).then_some(edit.len_after)
                } else {
                    self.growth(edit)
                };
            }
        }
        len
    }

    fn zeroes_tail(&mut self, edit: &FileEdit) -> bool {
        let zeroes = self.faults.contains(Fault::Tear)
            && self.geometry.within_page(edit.len_after) > 0
            && self
                .choices
                .flag(edit.position.key(DecisionKind::Tear), |entropy| entropy.odds(1, 4));
        if zeroes {
            self.note(edit.position, LossEffect::TailZeroed, Some(Fault::Tear));
        }
        zeroes
    }

    /// The length that a growing write leaves, unless its growth is lost.
    fn growth(&mut self, edit: &FileEdit) -> Option<u64> {
        let (position, from, to) = (edit.position, edit.len_before, edit.len_after);
        let (pattern, sector) = (self.pattern, self.geometry.sector());
        let (drops, tears) = (self.faults.contains(Fault::Drop), self.faults.contains(Fault::Tear));
        let bound = if tears { to - from + 1 } else { 1 + u64::from(drops) };
        let representatives = || {
            let edges = (edit.range.start.max(from).next_multiple_of(sector)..to)
                .step_by(1 << sector.ilog2());
            let ends = edges.chain([from, from + 1, to - 1]).map(|end| 1 + end - from);
            let values: BTreeSet<_> = ends.chain([0]).filter(|&value| value < bound).collect();
            Some((
                Reduction::Length.unless(values.len() as u64 == bound),
                values.into_iter().collect(),
            ))
        };
        let sample = |entropy: &mut Entropy| {
            if !pattern.hits(position, entropy) || !entropy.odds(pattern.length_odds, 4) {
                0
            } else if tears && (!drops || entropy.odds(pattern.tear_odds, 4)) {
                let end = from + entropy.below(to - from);
                1 + if entropy.odds(1, 3) { end - end % sector } else { end }.saturating_sub(from)
            } else {
                1
            }
        };
        match self.choices.ask_reduced(
            position.key(DecisionKind::Length),
            bound,
            representatives,
            sample,
        ) {
            0 => Some(to),
            1 => {
                let effect = if edit.range.start >= from {
                    LossEffect::Lost
                } else {
                    LossEffect::LengthLost
                };
                self.note(position, effect, Some(if drops { Fault::Drop } else { Fault::Tear }));
                None
            }
            grown => {
                self.note(position, LossEffect::EndsAt(from + grown - 1), Some(Fault::Tear));
                Some(from + grown - 1)
            }
        }
    }

    /// Moves the sectors that are lost out of `fate.landed`.
    fn settle_write(&mut self, edit: &FileEdit, outcome: &mut EditOutcome) {
        let (position, pattern, count) = (edit.position, self.pattern, outcome.landed.len());
        let (drops, tears) = (self.faults.contains(Fault::Drop), self.faults.contains(Fault::Tear));
        let hit = pattern.hits(position, self.choices.entropy());
        let can_tear = tears && (count > 1 || !drops);
        let whole =
            |entropy: &mut Entropy| hit && !(can_tear && entropy.odds(pattern.tear_odds, 4));
        if drops && self.choices.flag(position.key(DecisionKind::Lose), whole) {
            outcome.lost = std::mem::take(&mut outcome.landed);
            self.note(position, LossEffect::Lost, Some(Fault::Drop));
        } else if can_tear {
            self.tear(edit, outcome, hit);
        }
        if self.faults.contains(Fault::Shred) {
            let own = self.geometry.sectors(&edit.range);
            let mut sectors: Vec<_> = outcome.landed.iter().chain(&outcome.lost).copied().collect();
            sectors.retain(|sector| own.contains(sector));
            sectors.sort_unstable();
            let count = sectors.len() as u64;
            let choice =
                self.choices.ask(position.key(DecisionKind::Shred), 1 + count, |entropy| {
                    if hit && entropy.odds(1, 2) { 1 + entropy.below(count) } else { 0 }
                });
            outcome.shredded = (1..).zip(sectors).find(|&(n, _)| n == choice).map(|(_, it)| it);
            if let Some(sector) = outcome.shredded {
                let bytes = self.geometry.sector_bytes(sector);
                self.note(position, LossEffect::Shredded(bytes), Some(Fault::Shred));
            }
        }
    }

    fn tear(&mut self, edit: &FileEdit, outcome: &mut EditOutcome, hit: bool) {
        let (position, count) = (edit.position, outcome.landed.len());
        // The subsets include the prefixes, so a short write loses nothing by counting only those.
        let representatives = || {
            let long = count > SUBSETS_MAX;
            Some(if long { (Some(Reduction::LongWrite), vec![0, 1]) } else { (None, vec![0, 2]) })
        };
        let sample = |entropy: &mut Entropy| if hit { 1 + entropy.below(2) } else { 0 };
        match self.choices.ask_reduced(position.key(DecisionKind::Tear), 3, representatives, sample)
        {
            0 => {}
            1 => {
                let count = count as u64;
                let kept = self
                    .choices
                    .ask(position.key(DecisionKind::Prefix), count, |it| it.below(count));
                outcome.lost = outcome.landed.split_off(usize::try_from(kept).unwrap_or(0));
            }
            _ => {
                let first = self.geometry.sectors(&edit.range).start / 128 * 128;
                let entropy = self.choices.entropy();
                let only = entropy.odds(1, 2).then(|| outcome.landed[entropy.index(count)]);
                (outcome.lost, outcome.landed) = outcome.landed.iter().partition(|&&sector| {
                    self.choices
                        .flag(position.part(DecisionKind::Sector, sector - first), |entropy| {
                            only.map_or_else(|| entropy.odds(1, 2), |only| only == sector)
                        })
                });
            }
        }
        if outcome.lost.is_empty() {
            return;
        }
        let mut lost: Vec<Range<u64>> = Vec::new();
        for bytes in outcome.lost.iter().map(|&sector| self.geometry.sector_bytes(sector)) {
            match lost.last_mut() {
                Some(last) if last.end == bytes.start => last.end = bytes.end,
                _ => lost.push(bytes),
            }
        }
        let effect =
            if outcome.landed.is_empty() { LossEffect::Lost } else { LossEffect::Torn(lost) };
        self.note(position, effect, Some(Fault::Tear));
    }

    fn land(&self, media: &mut Media, edit: &FileEdit, outcome: &EditOutcome) {
        let geometry = self.geometry;
        for piece in &edit.pieces {
            let sectors = geometry.sectors(&piece.range());
            let start = outcome.landed.partition_point(|&sector| sector < sectors.start);
            let landed =
                &outcome.landed[start..outcome.landed.partition_point(|&it| it < sectors.end)];
            for run in landed.chunk_by(|a, b| a + 1 == *b) {
                let bytes =
                    run[0] * geometry.sector()..(run[run.len() - 1] + 1) * geometry.sector();
                media.put(geometry, piece.offset, &piece.bytes, &bytes);
            }
        }
        if let Some(sector) = outcome.shredded {
            self.write_garbage(media, edit.position, &geometry.sector_bytes(sector));
        }
    }

    /// Lets the sectors that a file grew over, and that no write reached, show zeros or garbage.
    fn expose(
        &mut self,
        media: &mut Media,
        edit: &FileEdit,
        lost: impl Iterator<Item = u64>,
        grown: &Range<u64>,
    ) {
        let lost: Vec<_> = lost.map(|sector| self.geometry.sector_bytes(sector)).collect();
        let fresh = lost.iter().filter(|bytes| bytes.start >= grown.start);
        let exposed = fresh.map(|it| overlap(it, &edit.range));
        let exposed: Vec<_> = exposed.filter(|bytes| !bytes.is_empty()).collect();
        let (key, both) = (edit.position.key(DecisionKind::Garbage), || {
            Some((Some(Reduction::Garbage), vec![0, 1]))
        });
        if self.garbage
            && !exposed.is_empty()
            && self.choices.ask_reduced(key, 2, both, |entropy| entropy.odds(1, 3).into()) == 1
        {
            self.note(edit.position, LossEffect::Garbage, None);
            for bytes in &exposed {
                self.write_garbage(media, edit.position, bytes);
            }
        } else if lost.iter().any(|it| !overlap(&overlap(it, &edit.range), grown).is_empty()) {
            self.note(edit.position, LossEffect::Zeros, None);
        }
    }

    fn write_garbage(&self, media: &mut Media, position: Position, bytes: &Range<u64>) {
        media.edit(self.geometry, bytes, |buf| {
            seeded_bytes(self.choices.seed(), position, bytes.start, buf);
        });
    }
}
