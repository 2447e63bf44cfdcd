//! The sync of some pages of a file, as by `msync` or a write with `O_DSYNC`.
//!
//! It writes those pages, and what is needed to read them back: the length up to their end, and any
//! truncation, since that has freed blocks. Changes to other pages stay pending.

use std::ops::Range;
use std::sync::Arc;

use super::file::{FileState, SectorRun};
use crate::choice::key::Position;
use crate::disk::geometry::{Geometry, overlap, relative};

impl FileState {
    /// Makes durable what was written to `pages` before the sync began, at `began`.
    pub(crate) fn sync_pages(&mut self, geometry: Geometry, pages: &Range<u64>, began: Position) {
        let covered = self.pending.partition_point(|edit| edit.position <= began);
        self.land_truncations(geometry, covered);
        let len_then = self.pending[..covered].last().map_or(self.media.len, |edit| edit.len_after);
        let len = len_then.min(pages.end.saturating_mul(geometry.page()));
        let due = |run: &SectorRun| pages.contains(&geometry.page_of(run.offset));
        for edit in &mut self.pending[..covered] {
            if edit.len_before < len || edit.runs.iter().any(due) {
                for run in edit.runs.iter().filter(|run| due(run)) {
                    self.media.put(geometry, run.offset, &run.bytes, &run.range());
                }
                let edit = Arc::make_mut(edit);
                edit.runs.retain(|run| !due(run));
                edit.len_before = edit.len_before.max(len);
                edit.len_after = edit.len_after.max(len);
            }
        }
        self.pending.retain(|edit| !edit.runs.is_empty() || edit.len_after != edit.len_before);
        self.media.len = self.media.len.max(len);
        self.cache.retain(|number, cached| {
            !pages.contains(number) || cached.dirtied.is_none_or(|position| position > began)
        });
    }

    /// Lands the truncations among the first `covered` pending edits. The writes before them stay
    /// pending, without the bytes that were cut off.
    fn land_truncations(&mut self, geometry: Geometry, covered: usize) {
        let Some(last) = self.pending[..covered].iter().rposition(|edit| edit.shrinks()) else {
            return;
        };
        let len = self.pending[last].len_after;
        let mut kept = len;
        for edit in self.pending[..=last].iter_mut().rev() {
            if edit.shrinks() {
                kept = kept.min(edit.len_after);
            }
            let edit = Arc::make_mut(edit);
            (edit.len_before, edit.len_after) = (len, len);
            edit.range = overlap(&edit.range, &(0..kept));
            edit.runs.retain(|run| run.offset < kept);
            if let Some(run) = edit.runs.last_mut().filter(|run| run.range().end > kept) {
                let tail = relative(&(kept..run.range().end), run.offset);
                run.bytes.make_mut()[tail].fill(0);
            }
        }
        self.media.cut(geometry, kept);
        self.media.len = len;
        let cuts = self.pending.iter().filter(|edit| edit.shrinks());
        self.hidden_from = cuts.map(|edit| edit.len_after).min().unwrap_or(u64::MAX);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::disk::model::media::Media;
    use crate::disk::settings::DiskSettings;

    const PAGE: u64 = 16;
    const LEN_MAX: usize = 200;

    #[derive(Clone, Debug)]
    enum Step {
        Write(u64, usize),
        Resize(u64),
        SyncPages(u64, u64),
    }

    fn contents(file: &FileState, geometry: Geometry) -> Vec<u8> {
        let mut bytes = vec![0; LEN_MAX];
        let len = file.read(geometry, &mut bytes, 0);
        bytes[..len].to_vec()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn it_lands_its_pages_and_no_others_and_reads_do_not_change(
            steps in prop::collection::vec(prop_oneof![
                (0..100_u64, 1..40_usize).prop_map(|(offset, len)| Step::Write(offset, len)),
                (0..140_u64).prop_map(Step::Resize),
                (0..8_u64, 1..3_u64).prop_map(|(first, count)| Step::SyncPages(first, first + count)),
            ], 1..16),
        ) {
            let geometry = DiskSettings::new().geometry(4, 16).unwrap().geometry;
            let mut file = FileState::new(Media::new());
            let durable = |file: &FileState| contents(&FileState::new(file.media.clone()), geometry);
            for (number, step) in (1_u8..).zip(steps) {
                let position = Position::at(1, number.into());
                let edit = match step {
                    Step::Write(offset, len) => file.write(geometry, position, &vec![number; len], offset),
                    Step::Resize(len) => file.resize(position, len),
                    Step::SyncPages(first, end) => {
                        let (seen, before) = (contents(&file, geometry), durable(&file));
                        file.sync_pages(geometry, &(first..end), position);
                        prop_assert_eq!(&contents(&file, geometry), &seen);
                        let after = durable(&file);
                        for (offset, index) in (0..).zip(0..seen.len()) {
                            if (first..end).contains(&(offset / PAGE)) {
                                prop_assert_eq!(after.get(index), Some(&seen[index]));
                            } else if let Some(byte @ 1..) = after.get(index) {
                                prop_assert_eq!(before.get(index), Some(byte));
                            }
                        }
                        continue;
                    }
                };
                file.apply(geometry, &Arc::new(edit));
            }
            let seen = contents(&file, geometry);
            file.sync(geometry, Position::at(2, 0));
            prop_assert_eq!(durable(&file), seen);
        }
    }
}
