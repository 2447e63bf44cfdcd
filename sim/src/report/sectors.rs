//! What a crash did to each sector of each file.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::disk::crash::outcome::{Crash, ProcessEnding};
use crate::disk::crash::power_loss::LossEffect;
use crate::disk::geometry::overlap;
use crate::disk::model::file::FileEdit;
use crate::disk::model::names::Ino;
use crate::disk::model::state::DiskState;

/// The most files that one crash shows, those with something at stake first.
const FILES_MAX: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum SectorStatus {
    Durable,
    /// Unsynced, and still in the cache after a kill.
    Cached,
    Landed,
    Lost,
    Torn,
    Flipped,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct SectorMap {
    pub(super) path: String,
    pub(super) sector: u64,
    /// From the start of the file: so many sectors, all with this status.
    pub(super) runs: Vec<(u64, SectorStatus)>,
}

/// The bytes of `edit` that `effect` harmed, and how.
fn harm(edit: &FileEdit, effect: &LossEffect) -> Vec<(Range<u64>, SectorStatus)> {
    let resized = edit.len_before.min(edit.len_after)..edit.len_before.max(edit.len_after);
    match effect {
        LossEffect::Lost if edit.range.is_empty() => vec![(resized, SectorStatus::Lost)],
        LossEffect::Lost => vec![(edit.range.clone(), SectorStatus::Lost)],
        LossEffect::LengthLost => vec![(resized, SectorStatus::Lost)],
        LossEffect::Torn(lost) => {
            lost.iter().map(|bytes| (bytes.clone(), SectorStatus::Torn)).collect()
        }
        LossEffect::EndsAt(len) => vec![(*len..edit.len_after, SectorStatus::Torn)],
        LossEffect::Shredded(bytes) => vec![(bytes.clone(), SectorStatus::Torn)],
        LossEffect::LostWithEarlier
        | LossEffect::OldNameKept
        | LossEffect::TailZeroed
        | LossEffect::Zeros
        | LossEffect::Garbage => Vec::new(),
    }
}

impl SectorMap {
    pub(super) fn of_crash((before, crash): (&DiskState, &Crash)) -> Vec<Self> {
        let mut files = before.files();
        let flipped = |ino| crash.flipped.as_ref().is_some_and(|flipped| flipped.ino == ino);
        files.sort_by_key(|&(_, ino)| !(before.unsettled.contains(&ino) || flipped(ino)));
        let map = |(path, ino): (std::path::PathBuf, Ino)| Self {
            path: path.display().to_string(),
            sector: before.geometry().sector(),
            runs: runs(before, crash, ino),
        };
        files.into_iter().take(FILES_MAX).map(map).collect()
    }
}

fn runs(before: &DiskState, crash: &Crash, ino: Ino) -> Vec<(u64, SectorStatus)> {
    let (geometry, file) = (before.geometry(), before.file(ino));
    let all = geometry.sectors(&(0..file.len().max(file.media.len)));
    // Each key starts a run that lasts until the next.
    let mut starts = BTreeMap::from([(0, SectorStatus::Durable)]);
    let mut paint = |bytes: &Range<u64>, status| {
        let sectors = overlap(&geometry.sectors(bytes), &all);
        if let Some((_, &after)) =
            starts.range(..=sectors.end).next_back().filter(|_| !sectors.is_empty())
        {
            starts.retain(|start, _| !sectors.contains(start));
            starts.extend([(sectors.start, status), (sectors.end, after)]);
        }
    };
    let power = crash.ending == ProcessEnding::PowerLoss;
    let unsynced = if power { SectorStatus::Landed } else { SectorStatus::Cached };

    for page in file.unwritten(0..u64::MAX) {
        paint(
            &geometry.page_bytes(page),
            if power { SectorStatus::Lost } else { SectorStatus::Cached },
        );
    }
    for edit in &file.pending {
        paint(&edit.range, unsynced);
        let losses = crash.losses.iter().filter(|loss| loss.position == edit.position);
        losses.flat_map(|loss| harm(edit, &loss.effect)).for_each(|(bytes, it)| paint(&bytes, it));
    }
    if let Some(flipped) = crash.flipped.as_ref().filter(|flipped| flipped.ino == ino) {
        paint(&(flipped.offset..flipped.offset + 1), SectorStatus::Flipped);
    }
    let ends = starts.keys().skip(1).chain([&all.end]);
    let runs = starts.iter().zip(ends).map(|((start, &status), end)| (end - start, status));
    runs.filter(|&(sectors, _)| sectors > 0).collect()
}
