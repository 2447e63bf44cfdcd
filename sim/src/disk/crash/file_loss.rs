//! What a power loss leaves of one file.
//!
//! A sector ends as the newest of its versions that landed, and a file's length as the newest
//! length that did. So a file's changes are decided newest first, and nothing is asked about a
//! change that a newer one hides. Then what landed is applied, oldest first.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::power_loss::{LossDecider, LossEffect};
use crate::choice::entropy::{Entropy, Odds, seeded_bytes};
use crate::choice::enumerator::Reduction;
use crate::choice::key::{DecisionKind, Position, length, tear};
use crate::disk::faults::kinds::Fault;
use crate::disk::geometry::overlap;
use crate::disk::model::file::FileEdit;
use crate::disk::model::media::Media;

/// An exhaustive search visits every subset of a write's sectors if it has at most this many.
const SUBSETS_MAX: usize = 8;
/// A write's sectors are numbered in decisions from the last multiple of this before the write.
/// A page with more sectors than this takes its place, so that no sector of the write is earlier.
const SECTOR_NUMBERING_ALIGN: u64 = 128;

/// The odds that a lost truncation still zeroes the rest of its last page.
const TAIL_ZEROED_ODDS: Odds = Odds::new(1, 4);
/// The odds that a file whose growth is torn ends at the edge of a sector.
const SECTOR_EDGE_ODDS: Odds = Odds::new(1, 3);
/// The odds that a write that is hit has one of its sectors shredded.
const SHRED_ODDS: Odds = Odds::new(1, 2);
/// The odds that a write that tears into a subset loses exactly one sector.
const SINGLE_SECTOR_ODDS: Odds = Odds::new(1, 2);
/// Otherwise, the odds that it loses each sector.
const EACH_SECTOR_ODDS: Odds = Odds::new(1, 2);
/// The odds that the sectors that a file grew over, but that did not land, hold garbage.
const GARBAGE_ODDS: Odds = Odds::new(1, 3);

/// What becomes of one edit. The lists hold sector numbers, in order.
#[derive(Clone, Debug, Default)]
struct EditOutcome {
    /// Whether it is a truncation that landed.
    truncates: bool,
    /// Whether it is a truncation that was lost, but still zeroed the rest of its last page.
    zeroes_tail: bool,
    landed: Vec<u64>,
    lost: Vec<u64>,
    shredded: Option<u64>,
}

impl LossDecider<'_> {
    /// Decides what lands of a file's pending `edits`, and returns its `media` with that applied.
    pub(super) fn decide_file(&mut self, mut media: Media, edits: &[Arc<FileEdit>]) -> Media {
        let mut outcomes = vec![EditOutcome::default(); edits.len()];
        let len = self.decide_length(edits, &mut outcomes).unwrap_or(media.len);

        // The sectors that a newer write has landed in, and the length that newer truncations left.
        let mut covered = BTreeSet::new();
        let mut visible = len;
        for (edit, outcome) in edits.iter().zip(&mut outcomes).rev() {
            let runs = edit.runs.iter().map(|run| overlap(&run.range(), &(0..visible)));
            let sectors = runs.flat_map(|bytes| self.geometry.sectors(&bytes));
            outcome.landed = sectors.filter(|sector| !covered.contains(sector)).collect();
            if !outcome.landed.is_empty() {
                self.decide_write(edit, outcome);
                covered.extend(outcome.landed.iter().copied());
            }
            if outcome.truncates {
                visible = visible.min(edit.len_after);
            }
        }

        // Sectors from this offset on have never held this file's data, so they may show garbage.
        let mut fresh = media.len;
        for (edit, outcome) in edits.iter().zip(&outcomes) {
            if outcome.truncates {
                media.cut(self.geometry, edit.len_after);
                fresh = fresh.min(edit.len_after);
            } else if outcome.zeroes_tail {
                media.zero_tail(self.geometry, edit.len_after);
            }
            self.land(&mut media, edit, outcome);
            let exposed = outcome.lost.iter().filter(|&sector| !covered.contains(sector));
            self.fill_unwritten(&mut media, edit, exposed.copied(), &(fresh..len));
        }
        media.cut(self.geometry, len);
        media.len = len;
        media
    }

    /// Decides which truncations land, and returns the newest length that does.
    fn decide_length(
        &mut self,
        edits: &[Arc<FileEdit>],
        outcomes: &mut [EditOutcome],
    ) -> Option<u64> {
        let mut len = None;
        for (edit, outcome) in edits.iter().zip(outcomes).rev() {
            if edit.shrinks() {
                outcome.truncates = !self.drops(edit.position);
                outcome.zeroes_tail = !outcome.truncates && self.zeroes_tail(edit);
                len = len.or(outcome.truncates.then_some(edit.len_after));
            } else if len.is_none() && edit.len_after > edit.len_before {
                len = if edit.range.is_empty() {
                    (!self.drops(edit.position)).then_some(edit.len_after)
                } else {
                    self.decide_growth(edit)
                };
            }
        }
        len
    }

    /// Decides whether a truncation that was lost still zeroed the rest of the page that it cut.
    fn zeroes_tail(&mut self, edit: &FileEdit) -> bool {
        let zeroes = self.faults.contains(Fault::Tear)
            && self.geometry.within_page(edit.len_after) > 0
            && self.choices.flag(edit.position.key(DecisionKind::Tear), |entropy| {
                entropy.chance(TAIL_ZEROED_ODDS)
            });
        if zeroes {
            self.note(edit.position, LossEffect::TailZeroed, Some(Fault::Tear));
        }
        zeroes
    }

    /// Decides the length that a growing write leaves. `None` means that the growth is lost.
    fn decide_growth(&mut self, edit: &FileEdit) -> Option<u64> {
        let (position, from, to) = (edit.position, edit.len_before, edit.len_after);
        let (pattern, sector) = (self.pattern, self.geometry.sector());
        let (drops, tears) = (self.faults.contains(Fault::Drop), self.faults.contains(Fault::Tear));
        // A tear may end the file at any byte. A drop only takes all of the growth or none.
        let bound = if tears { length::UNCHANGED + to - from } else { 1 + u64::from(drops) };
        let representatives = || {
            let edges = (edit.range.start.max(from).next_multiple_of(sector)..to)
                .step_by(1 << sector.ilog2());
            let ends =
                edges.chain([from, from + 1, to - 1]).map(|end| length::UNCHANGED + end - from);
            let values: BTreeSet<_> =
                ends.chain([length::FULL]).filter(|&value| value < bound).collect();
            Some((
                Reduction::Length.unless(values.len() as u64 == bound),
                values.into_iter().collect(),
            ))
        };
        let sample = |entropy: &mut Entropy| {
            if !pattern.hits(position, entropy) || !entropy.chance(pattern.length_odds) {
                length::FULL
            } else if tears && (!drops || entropy.chance(pattern.tear_odds)) {
                let end = from + entropy.below(to - from);
                let end = if entropy.chance(SECTOR_EDGE_ODDS) { end - end % sector } else { end };
                length::UNCHANGED + end.saturating_sub(from)
            } else {
                length::UNCHANGED
            }
        };
        match self.choices.ask_reduced(
            position.key(DecisionKind::Length),
            bound,
            representatives,
            sample,
        ) {
            length::FULL => Some(to),
            length::UNCHANGED => {
                let effect = if edit.range.start >= from {
                    LossEffect::Lost
                } else {
                    LossEffect::LengthLost
                };
                self.note(position, effect, Some(if drops { Fault::Drop } else { Fault::Tear }));
                None
            }
            partial => {
                let len = from + partial - length::UNCHANGED;
                self.note(position, LossEffect::EndsAt(len), Some(Fault::Tear));
                Some(len)
            }
        }
    }

    /// Decides whether a write is lost, torn or shredded, and moves the sectors that do not land
    /// from `outcome.landed` to `outcome.lost`.
    fn decide_write(&mut self, edit: &FileEdit, outcome: &mut EditOutcome) {
        let (position, pattern, count) = (edit.position, self.pattern, outcome.landed.len());
        let (drops, tears) = (self.faults.contains(Fault::Drop), self.faults.contains(Fault::Tear));
        let hit = pattern.hits(position, self.choices.entropy());
        let can_tear = tears && (count > 1 || !drops);
        let whole = |entropy: &mut Entropy| hit && !(can_tear && entropy.chance(pattern.tear_odds));
        if drops && self.choices.flag(position.key(DecisionKind::Lose), whole) {
            outcome.lost = std::mem::take(&mut outcome.landed);
            self.note(position, LossEffect::Lost, Some(Fault::Drop));
        } else if can_tear {
            self.decide_tear(edit, outcome, hit);
        }
        if self.faults.contains(Fault::Shred) {
            let own = self.geometry.sectors(&edit.range);
            let mut sectors: Vec<_> = outcome.landed.iter().chain(&outcome.lost).copied().collect();
            sectors.retain(|sector| own.contains(sector));
            sectors.sort_unstable();
            let count = sectors.len() as u64;
            let choice =
                self.choices.ask(position.key(DecisionKind::Shred), 1 + count, |entropy| {
                    if hit && entropy.chance(SHRED_ODDS) { 1 + entropy.below(count) } else { 0 }
                });
            outcome.shredded = (1..).zip(sectors).find(|&(n, _)| n == choice).map(|(_, it)| it);
            if let Some(sector) = outcome.shredded {
                let bytes = self.geometry.sector_bytes(sector);
                self.note(position, LossEffect::Shredded(bytes), Some(Fault::Shred));
            }
        }
    }

    /// Decides whether and how a write tears. `hit` says whether the loss pattern chose this write.
    fn decide_tear(&mut self, edit: &FileEdit, outcome: &mut EditOutcome, hit: bool) {
        let (position, count) = (edit.position, outcome.landed.len());
        // Every prefix is also a subset, so for a short write it is enough to visit the subsets.
        let representatives = || {
            Some(if count > SUBSETS_MAX {
                (Some(Reduction::LongWrite), vec![tear::NONE, tear::PREFIX])
            } else {
                (None, vec![tear::NONE, tear::SUBSET])
            })
        };
        let sample = |entropy: &mut Entropy| {
            if hit { entropy.one_of(&[tear::PREFIX, tear::SUBSET]) } else { tear::NONE }
        };
        let key = position.key(DecisionKind::Tear);
        match self.choices.ask_reduced(key, tear::BOUND, representatives, sample) {
            tear::NONE => {}
            tear::PREFIX => {
                let count = count as u64;
                let kept = self
                    .choices
                    .ask(position.key(DecisionKind::Prefix), count, |it| it.below(count));
                outcome.lost = outcome.landed.split_off(usize::try_from(kept).unwrap_or(0));
            }
            _ => {
                let first = self.geometry.sectors(&edit.range).start;
                let per_page = self.geometry.page() / self.geometry.sector();
                let base = first - first % SECTOR_NUMBERING_ALIGN.max(per_page);
                let entropy = self.choices.entropy();
                let only = entropy
                    .chance(SINGLE_SECTOR_ODDS)
                    .then(|| outcome.landed[entropy.index(count)]);
                (outcome.lost, outcome.landed) = outcome.landed.iter().partition(|&&sector| {
                    let key = position.part(DecisionKind::Sector, sector - base);
                    self.choices.flag(key, |entropy| match only {
                        Some(only) => only == sector,
                        None => entropy.chance(EACH_SECTOR_ODDS),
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

    /// Writes the sectors of `edit` that landed to the media.
    fn land(&self, media: &mut Media, edit: &FileEdit, outcome: &EditOutcome) {
        let geometry = self.geometry;
        for run in &edit.runs {
            let sectors = geometry.sectors(&run.range());
            let start = outcome.landed.partition_point(|&sector| sector < sectors.start);
            let landed =
                &outcome.landed[start..outcome.landed.partition_point(|&it| it < sectors.end)];
            for adjacent in landed.chunk_by(|a, b| a + 1 == *b) {
                let bytes = adjacent[0] * geometry.sector()
                    ..(adjacent[adjacent.len() - 1] + 1) * geometry.sector();
                media.put(geometry, run.offset, &run.bytes, &bytes);
            }
        }
        if let Some(sector) = outcome.shredded {
            self.write_garbage(media, edit.position, &geometry.sector_bytes(sector));
        }
    }

    /// Decides whether the `lost` sectors of a write read as zeros or as garbage, where they lie in
    /// the range that the file has `grown` over.
    fn fill_unwritten(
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
        let key = edit.position.key(DecisionKind::Garbage);
        let no_and_yes = || Some((Some(Reduction::Garbage), vec![0, 1]));
        let sample = |entropy: &mut Entropy| entropy.chance(GARBAGE_ODDS).into();
        if self.exposes_garbage
            && !exposed.is_empty()
            && self.choices.ask_reduced(key, 2, no_and_yes, sample) == 1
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
