//! The bytes of one file as the device holds them.

use std::ops::Range;
use std::sync::OnceLock;

use rpds::RedBlackTreeMapSync;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::page::{Page, is_zeros};
use crate::disk::geometry::{Geometry, overlap, relative};

/// How many neighbouring pages share one leaf of the tree. Grouping them saves most searches.
const LEAF_PAGES: u64 = 16;

/// Neighbouring pages of a file. `None` is a hole.
#[expect(clippy::cast_possible_truncation, reason = "a small constant")]
type LeafPages = [Option<Page>; LEAF_PAGES as usize];

#[derive(Clone, Debug, Default)]
struct Leaf {
    pages: LeafPages,
    /// The sum of the digests of its pages, once that has been asked for.
    digest: OnceLock<u128>,
}

impl Leaf {
    #[inline]
    fn pages_mut(&mut self) -> &mut LeafPages {
        self.digest.take();
        &mut self.pages
    }

    fn digest(&self, number: u64) -> u128 {
        *self.digest.get_or_init(|| {
            let pages = (number * LEAF_PAGES..).zip(&self.pages);
            let digests =
                pages.filter_map(|(number, page)| Some(page_digest(number, page.as_ref()?)));
            digests.fold(0, u128::wrapping_add)
        })
    }
}

/// A hash of a whole page and its place, which is 0 for a page of zeros. The digest of a file is the
/// sum of these, so a change costs only the pages that it touches.
pub(super) fn page_digest(number: u64, bytes: &[u8]) -> u128 {
    if is_zeros(bytes) { 0 } else { xxh3_128_with_seed(bytes, number) }
}

/// The index of `page` within its leaf.
const fn slot(page: u64) -> usize {
    (page % LEAF_PAGES) as usize
}

/// A sparse file that costs nothing to copy. Bytes past its length are zero.
#[derive(Clone, Debug)]
pub(crate) struct Media {
    /// Every leaf holds at least one page.
    leaves: RedBlackTreeMapSync<u64, Leaf>,
    pub(crate) len: u64,
}

impl Media {
    pub(crate) fn new() -> Self {
        Self { leaves: RedBlackTreeMapSync::new_sync(), len: 0 }
    }

    pub(crate) fn page(&self, number: u64) -> Option<&Page> {
        self.cursor()(number)
    }

    /// A function like [`page`](Self::page) that is faster for neighbouring pages, because it
    /// remembers the last leaf that it found.
    pub(crate) fn cursor<'a>(&'a self) -> impl FnMut(u64) -> Option<&'a Page> {
        let (mut leaf_number, mut leaf) = (u64::MAX, None);
        move |number| {
            if leaf_number != number / LEAF_PAGES {
                leaf_number = number / LEAF_PAGES;
                leaf = self.leaves.get(&leaf_number);
            }
            leaf?.pages[slot(number)].as_ref()
        }
    }

    /// The pages among `numbers` that are not holes.
    pub(crate) fn pages(&self, numbers: Range<u64>) -> impl Iterator<Item = (u64, &Page)> {
        let leaves = self.leaves.range(numbers.start / LEAF_PAGES..=numbers.end / LEAF_PAGES);
        let slots = leaves.flat_map(|(number, leaf)| (number * LEAF_PAGES..).zip(&leaf.pages));
        slots
            .filter(move |(number, _)| numbers.contains(number))
            .filter_map(|(number, page)| Some((number, page.as_ref()?)))
    }

    /// The sum of the [digests](page_digest) of its pages.
    pub(super) fn digest(&self) -> u128 {
        self.leaves.iter().map(|(&number, leaf)| leaf.digest(number)).fold(0, u128::wrapping_add)
    }

    /// Pages of this media, among which are all of those that `other` lacks or holds differently.
    pub(super) fn pages_unlike<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = u64> + 'a {
        let unlike = self.leaves.iter().filter(|&(&number, leaf)| {
            leaf.digest(number) != other.leaves.get(&number).map_or(0, |it| it.digest(number))
        });
        let slots = unlike.flat_map(|(number, leaf)| (number * LEAF_PAGES..).zip(&leaf.pages));
        slots.filter_map(|(number, page)| page.as_ref().map(|_| number))
    }

    /// Whether both hold the same bytes.
    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        self.len == other.len && self.digest() == other.digest()
    }

    pub(crate) fn is_all_hole(&self) -> bool {
        self.leaves.is_empty()
    }

    #[inline]
    fn with_slot(&mut self, number: u64, change: impl FnOnce(&mut Option<Page>)) {
        if let Some(leaf) = self.leaves.get_mut(&(number / LEAF_PAGES)) {
            change(&mut leaf.pages_mut()[slot(number)]);
        } else {
            let mut leaf = Leaf::default();
            change(&mut leaf.pages_mut()[slot(number)]);
            self.leaves.insert_mut(number / LEAF_PAGES, leaf);
        }
    }

    /// Stores the part `wanted` of `bytes`, which start at `offset` and stay within one page.
    #[inline]
    pub(crate) fn put(
        &mut self,
        geometry: Geometry,
        offset: u64,
        bytes: &Page,
        wanted: &Range<u64>,
    ) {
        let wanted = overlap(wanted, &(offset..offset + bytes.len() as u64));
        if wanted.end - wanted.start == geometry.page() {
            self.with_slot(geometry.page_of(offset), |page| *page = Some(bytes.clone()));
        } else if !wanted.is_empty() {
            let source = &bytes[relative(&wanted, offset)];
            self.edit(geometry, &wanted, |target| target.copy_from_slice(source));
        }
    }

    /// Changes `bytes`, which stay within one page.
    pub(crate) fn edit(
        &mut self,
        geometry: Geometry,
        bytes: &Range<u64>,
        edit: impl FnOnce(&mut [u8]),
    ) {
        let number = geometry.page_of(bytes.start);
        let within = relative(bytes, geometry.page_bytes(number).start);
        self.with_slot(number, |page| {
            let zeros = || Page::filled(geometry.page_len(), |page| page.fill(0));
            edit(&mut page.get_or_insert_with(zeros).make_mut()[within]);
        });
    }

    /// Zeroes the rest of the page in which `offset` falls, unless it starts there.
    pub(crate) fn zero_tail(&mut self, geometry: Geometry, offset: u64) {
        let (number, within) = (geometry.page_of(offset), geometry.within_page(offset));
        let has_tail = |page: &Page| page[within..].iter().fold(0, |any, byte| any | byte) != 0;
        if within > 0 && self.page(number).is_some_and(has_tail) {
            self.edit(geometry, &(offset..geometry.page_bytes(number).end), |tail| tail.fill(0));
        }
    }

    /// Discards every byte from `offset` on. The caller must set the length.
    pub(crate) fn cut(&mut self, geometry: Geometry, offset: u64) {
        let first = offset.div_ceil(geometry.page());
        while let Some((&last, Leaf { pages, .. })) =
            self.leaves.last().filter(|&(&last, _)| last >= first / LEAF_PAGES)
        {
            let (kept, gone) =
                pages.split_at(if last == first / LEAF_PAGES { slot(first) } else { 0 });
            if kept.iter().all(Option::is_none) {
                self.leaves.remove_mut(&last);
                continue;
            }
            if gone.iter().any(Option::is_some)
                && let Some(leaf) = self.leaves.get_mut(&last)
            {
                leaf.pages_mut()[slot(first)..].fill(None);
            }
            break;
        }
        self.zero_tail(geometry, offset);
    }
}
