//! Where each page is, as of each commit since the last checkpoint.

use std::collections::BTreeMap;

use super::frame::Commit;
use crate::format::{Lsn, PageNo};

/// The database as one commit left it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Version {
    /// Commits before this LSN, and their frames, are part of it.
    pub(crate) horizon: Lsn,
    pub(crate) count: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Location {
    Wal(Lsn),
    Main,
    /// Nowhere: the database has grown over it, and nothing has been written to it since.
    Zeros,
}

/// A commit that shrank the database: its LSN, and the fewest pages that it left.
type Shrink = (Lsn, u32);

#[derive(Debug, Default)]
pub(crate) struct Index {
    pub(crate) latest: Version,
    /// How many pages the main file held for us before the first commit.
    pub(crate) main_count: u32,
    /// The frame that holds each page of the latest version that is in the WAL.
    current: BTreeMap<PageNo, Lsn>,
    /// Older frames, by their page and the commit that replaced or removed them.
    replaced: BTreeMap<(PageNo, Lsn), Lsn>,
    /// The shrinks that went below all earlier ones and `main_count`. Their floors descend.
    lowest_so_far: Vec<Shrink>,
    /// The shrinks that no later one went as low as. Their floors ascend.
    lowest_since: Vec<Shrink>,
}

impl Index {
    /// The index of an empty WAL, beside a main file that holds `latest`.
    pub(crate) fn new(latest: Version) -> Self {
        Self { latest, main_count: latest.count, ..Self::default() }
    }

    /// Adds the commit at `lsn`, which logged `frames`.
    pub(crate) fn commit(&mut self, lsn: Lsn, commit: Commit, frames: BTreeMap<PageNo, Lsn>) {
        if commit.floor < self.latest.count {
            let removed = self.current.split_off(&PageNo(commit.floor));
            self.replaced.extend(removed.into_iter().map(|(page, frame)| ((page, lsn), frame)));
            if commit.floor < self.main_end().0 {
                self.lowest_so_far.push((lsn, commit.floor));
            }
            while self.lowest_since.pop_if(|(_, floor)| *floor >= commit.floor).is_some() {}
            self.lowest_since.push((lsn, commit.floor));
        }
        for (page, frame) in frames {
            if let Some(older) = self.current.insert(page, frame) {
                self.replaced.insert((page, lsn), older);
            }
        }
        self.latest = Version { horizon: Lsn(lsn.0 + 1), count: commit.count };
    }

    /// How many committed pages the WAL holds, older versions included.
    pub(crate) fn frame_count(&self) -> u64 {
        (self.current.len() + self.replaced.len()) as u64
    }

    pub(crate) fn locate(&self, page: PageNo, version: Version) -> Location {
        let is_committed = |frame: &&Lsn| **frame < version.horizon;
        let frame = self.current.get(&page).filter(is_committed).or_else(|| {
            let mut replaced_later =
                self.replaced.range((page, version.horizon)..=(page, Lsn(u64::MAX)));
            replaced_later.next().map(|(_, frame)| frame).filter(is_committed)
        });
        match frame {
            Some(frame) => Location::Wal(*frame),
            None if page < self.main_end_at(version) => Location::Main,
            None => Location::Zeros,
        }
    }

    /// The pages from `from` on that the WAL holds, each with its frame.
    pub(crate) fn logged_from(&self, from: PageNo) -> impl Iterator<Item = (PageNo, Lsn)> {
        self.current.range(from..).map(|(page, frame)| (*page, *frame))
    }

    /// The pages before this are in the main file, unless the WAL holds them.
    pub(crate) fn main_end(&self) -> PageNo {
        self.main_end_at(self.latest)
    }

    fn main_end_at(&self, version: Version) -> PageNo {
        let earlier = self.lowest_so_far.partition_point(|(lsn, _)| *lsn < version.horizon);
        PageNo(self.lowest_so_far[..earlier].last().map_or(self.main_count, |(_, floor)| *floor))
    }

    /// The first page from `from` on whose latest contents are not in the main file. `is_copied`
    /// says which frames are.
    pub(crate) fn next_to_copy(
        &self,
        mut from: PageNo,
        is_copied: impl Fn(PageNo, Lsn) -> bool,
    ) -> Option<PageNo> {
        let main_end = self.main_end();
        for (page, frame) in self.logged_from(from) {
            // Past the main file's pages, one that is not logged must be written as zeros.
            if main_end.max(from) < page {
                break;
            }
            if !is_copied(page, frame) {
                return Some(page);
            }
            from = PageNo(page.0 + 1);
        }
        Some(main_end.max(from)).filter(|page| page.0 < self.latest.count)
    }

    /// The pages of `version` that later commits changed or removed, in order.
    pub(crate) fn changed_since(&self, version: Version) -> impl Iterator<Item = PageNo> {
        let later = self.lowest_since.partition_point(|(lsn, _)| *lsn < version.horizon);
        let floor = self.lowest_since.get(later).map_or(u32::MAX, |(_, floor)| *floor);
        let floor = floor.min(version.count);
        (self.current.range(..PageNo(floor)))
            .filter_map(move |(page, frame)| (*frame >= version.horizon).then_some(*page))
            .chain((floor..version.count).map(PageNo))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn every_version_is_located_as_a_plain_list_of_its_pages_says(
            commits in prop::collection::vec((0..9_u32, 0..4_u32, prop::collection::vec(0..9_u32, 0..4)), 1..12),
        ) {
            let mut index = Index::new(Version { horizon: Lsn(0), count: 5 });
            let mut versions = vec![(index.latest, vec![Location::Main; 5])];
            for (first, (floor, growth, written)) in (10..).step_by(100).zip(commits) {
                let mut pages = versions.last().unwrap().1.clone();
                let floor = floor.min(index.latest.count);
                pages.truncate(floor as usize);
                pages.resize((floor + growth) as usize, Location::Zeros);
                let written = written.into_iter().filter(|page| *page < floor + growth);
                let frames: BTreeMap<_, _> =
                    written.map(|page| (PageNo(page), Lsn(first + u64::from(page)))).collect();
                for (page, frame) in &frames {
                    pages[page.0 as usize] = Location::Wal(*frame);
                }
                let commit = Commit { count: floor + growth, floor, first: Lsn(first) };
                index.commit(Lsn(first + 50), commit, frames);
                versions.push((index.latest, pages));
            }
            let latest = &versions.last().unwrap().1;
            for (version, pages) in &versions {
                let changed: Vec<_> = index.changed_since(*version).collect();
                for (page, location) in (0..).map(PageNo).zip(pages) {
                    prop_assert_eq!(index.locate(page, *version), *location);
                    prop_assert!(latest.get(page.0 as usize) == Some(location) || changed.contains(&page));
                }
            }
            let copied = |_, frame| frame < Lsn(300);
            let next = |page: &PageNo| index.next_to_copy(PageNo(page.0 + 1), copied);
            let to_copy: Vec<_> = std::iter::successors(index.next_to_copy(PageNo(0), copied), next).collect();
            let lacking = (0..).map(PageNo).zip(latest).filter(|(_, location)| match location {
                Location::Wal(frame) => *frame >= Lsn(300),
                other => **other == Location::Zeros,
            });
            prop_assert_eq!(to_copy, lacking.map(|(page, _)| page).collect::<Vec<_>>());
        }
    }
}
