//! One file: what reads see, what the media holds, and the changes between the two.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::attributes::Attributes;
use super::media::Media;
use super::page::{Page, copy};
use crate::choice::key::Position;
use crate::disk::geometry::{Geometry, overlap, relative};

/// Whole sectors of one page, as they stood just after a write.
#[derive(Clone, Debug)]
pub(crate) struct SectorRun {
    pub(crate) offset: u64,
    pub(crate) bytes: Page,
}

impl SectorRun {
    pub(crate) fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.bytes.len() as u64
    }
}

/// A change to a file's contents or length. It is a write, or a resize if it has no `runs`.
#[derive(Clone, Debug)]
pub(crate) struct FileEdit {
    pub(crate) position: Position,
    /// The bytes that the caller wrote.
    pub(crate) range: Range<u64>,
    /// The sectors that the write changed, one run for each page.
    pub(crate) runs: SmallVec<[SectorRun; 1]>,
    pub(crate) len_before: u64,
    pub(crate) len_after: u64,
    /// What a traced call left the file with.
    pub(crate) attributes: Option<Box<Attributes>>,
}

impl FileEdit {
    pub(crate) fn shrinks(&self) -> bool {
        self.len_after < self.len_before
    }

    /// What is left of a write if its process is killed after it has copied `pages` of its pages.
    pub(crate) fn first_pages(&self, geometry: Geometry, pages: u64) -> Self {
        let end = geometry.page_bytes(geometry.page_of(self.range.start) + pages).start;
        let range = overlap(&self.range, &(0..end));
        let runs = self.runs.iter().filter(|run| run.offset < end).cloned().collect();
        Self { len_after: self.len_before.max(range.end), range, runs, ..self.clone() }
    }
}

/// A page in the cache that differs from the media.
#[derive(Clone, Debug)]
pub(super) struct CachedPage {
    page: Page,
    /// When it was last written. `None` for a page that a failed sync left clean but unwritten.
    pub(super) dirtied: Option<Position>,
}

/// A regular file. Its cache holds only the pages that differ from the media, so the cost of
/// copying it depends on what is pending and not on its size.
#[derive(Clone, Debug)]
pub(crate) struct FileState {
    pub(crate) media: Media,
    /// The edits that have not landed, oldest first.
    pub(crate) pending: Vec<Arc<FileEdit>>,
    pub(super) cache: BTreeMap<u64, CachedPage>,
    /// The length that programs see.
    len: u64,
    /// An unsynced truncation hides the media's bytes from this offset on.
    pub(super) hidden_from: u64,
    /// Space up to here was reserved by `allocate`.
    pub(crate) reserved: u64,
    /// How many syncs have failed. A handle to which fewer have been reported gets an error from
    /// its next sync.
    pub(crate) errors: u32,
    /// Whether the last failed sync has yet to be reported to any handle.
    pub(crate) error_unreported: bool,
}

impl FileState {
    /// A file that holds `media` and nothing else.
    pub(crate) fn new(media: Media) -> Self {
        Self {
            len: media.len,
            media,
            pending: Vec::new(),
            cache: BTreeMap::new(),
            hidden_from: u64::MAX,
            reserved: 0,
            errors: 0,
            error_unreported: false,
        }
    }

    pub(crate) fn len(&self) -> u64 {
        self.len
    }

    /// Whether the media holds all that reads see.
    #[inline]
    pub(crate) fn is_settled(&self) -> bool {
        self.pending.is_empty() && self.cache.is_empty()
    }

    /// Reads as a program does, and returns the count.
    pub(crate) fn read(&self, geometry: Geometry, buf: &mut [u8], offset: u64) -> usize {
        let bytes = overlap(&(offset..offset.saturating_add(buf.len() as u64)), &(0..self.len));
        let buf = &mut buf[relative(&bytes, offset)];
        self.fill(geometry, buf, offset);
        buf.len()
    }

    fn fill(&self, geometry: Geometry, buf: &mut [u8], offset: u64) {
        let bytes = offset..offset + buf.len() as u64;
        let mut stored = self.media.cursor();
        for number in geometry.pages(&bytes) {
            let page = geometry.page_bytes(number);
            let wanted = overlap(&bytes, &page);
            let (source, visible) = match self.cache.get(&number) {
                Some(cached) => (Some(&cached.page), wanted.clone()),
                None => (stored(number), overlap(&wanted, &(0..self.hidden_from))),
            };
            let source = source.map_or(&[][..], |source| &source[relative(&visible, page.start)]);
            let (shown, rest) = buf[relative(&wanted, offset)].split_at_mut(source.len());
            copy(shown, source);
            if !rest.is_empty() {
                rest.fill(0);
            }
        }
    }

    fn copy_of(&self, geometry: Geometry, bytes: &Range<u64>) -> Page {
        Page::filled(relative(bytes, bytes.start).len(), |page| {
            self.fill(geometry, page, bytes.start);
        })
    }

    /// Calls `visit` with the offset and bytes of each page that is not all zeros, in order.
    pub(crate) fn visit(&self, geometry: Geometry, mut visit: impl FnMut(u64, &[u8])) {
        let stored = self.media.pages(geometry.pages(&(0..self.len.min(self.hidden_from))));
        let mut numbers: Vec<_> = stored.map(|(number, _)| number).collect();
        numbers.extend(self.cache.keys());
        numbers.sort_unstable();
        numbers.dedup();
        let mut buf = vec![0; geometry.page_len()];
        for offset in numbers.into_iter().map(|number| geometry.page_bytes(number).start) {
            let count = self.read(geometry, &mut buf, offset);
            if buf[..count].iter().any(|&byte| byte != 0) {
                visit(offset, &buf[..count]);
            }
        }
    }

    /// Describes a write without making it.
    #[inline]
    pub(crate) fn write(
        &self,
        geometry: Geometry,
        position: Position,
        data: &[u8],
        offset: u64,
    ) -> FileEdit {
        let range = offset..offset + data.len() as u64;
        let run = |number| {
            let page = geometry.page_bytes(number);
            let written = overlap(&range, &page);
            let sectors = geometry.sectors(&written);
            // A page is dirty or clean as a whole, so this write also makes pending the bytes of
            // the page that a failed sync left unwritten.
            let span = if self.is_unwritten(number) {
                page
            } else {
                sectors.start * geometry.sector()..sectors.end * geometry.sector()
            };
            let data = &data[relative(&written, offset)];
            if span == written {
                return SectorRun { offset: span.start, bytes: Page::copy_of(data) };
            }
            let mut bytes = self.copy_of(geometry, &span);
            bytes.make_mut()[relative(&written, span.start)].copy_from_slice(data);
            SectorRun { offset: span.start, bytes }
        };
        let pages = geometry.pages(&range);
        let runs = if pages.end - pages.start == 1 {
            SmallVec::from_buf([run(pages.start)])
        } else {
            pages.map(run).collect()
        };
        let len_after = self.len.max(range.end);
        FileEdit { position, runs, len_before: self.len, len_after, range, attributes: None }
    }

    /// Describes a change of length without making it.
    pub(crate) fn resize(&self, position: Position, len: u64) -> FileEdit {
        FileEdit {
            position,
            range: len..len,
            runs: SmallVec::new(),
            len_before: self.len,
            len_after: len,
            attributes: None,
        }
    }

    /// Puts `edit` in the cache, and adds it to the pending edits.
    #[inline]
    pub(crate) fn apply(&mut self, geometry: Geometry, edit: &Arc<FileEdit>) {
        for run in &edit.runs {
            let number = geometry.page_of(run.offset);
            let page = if run.bytes.len() == geometry.page_len() {
                run.bytes.clone()
            } else {
                let mut page = match self.cache.remove(&number) {
                    Some(cached) => cached.page,
                    None => self.copy_of(geometry, &geometry.page_bytes(number)),
                };
                let within = relative(&run.range(), geometry.page_bytes(number).start);
                page.make_mut()[within].copy_from_slice(&run.bytes);
                page
            };
            self.cache.insert(number, CachedPage { page, dirtied: Some(edit.position) });
        }
        self.len = edit.len_after;
        if edit.shrinks() {
            self.hidden_from = self.hidden_from.min(self.len);
            self.reserved = self.reserved.min(self.len);
            self.cache.split_off(&self.len.div_ceil(geometry.page()));
            if let Some(last) = self.cache.get_mut(&geometry.page_of(self.len)) {
                last.page.make_mut()[geometry.within_page(self.len)..].fill(0);
            }
        }
        self.pending.push(edit.clone());
    }

    /// Makes durable what was changed before the sync began, at `began`.
    pub(crate) fn sync(&mut self, geometry: Geometry, began: Position) {
        let count = self.pending.partition_point(|edit| edit.position <= began);
        for edit in self.pending.drain(..count) {
            if edit.shrinks() {
                self.media.cut(geometry, edit.len_after);
            }
            for run in &edit.runs {
                self.media.put(geometry, run.offset, &run.bytes, &run.range());
            }
            self.media.len = edit.len_after;
        }
        if self.pending.is_empty() && self.errors == 0 {
            self.cache.clear();
        } else {
            self.cache.retain(|_, cached| cached.dirtied.is_none_or(|position| position > began));
        }
        let cuts = self.pending.iter().filter(|edit| edit.shrinks());
        self.hidden_from = cuts.map(|edit| edit.len_after).min().unwrap_or(u64::MAX);
        self.error_unreported = false;
    }

    /// The dirty pages that a sync begun at `began` has to write, and no later write has touched.
    pub(crate) fn dirty_pages(&self, began: Position) -> impl Iterator<Item = u64> + '_ {
        let due =
            move |cached: &CachedPage| cached.dirtied.is_some_and(|position| position <= began);
        self.cache.iter().filter(move |(_, cached)| due(cached)).map(|(&number, _)| number)
    }

    /// Marks the sorted `pages` clean without writing them.
    pub(crate) fn mark_clean_unwritten(&mut self, geometry: Geometry, pages: &[u64]) {
        let failed = |run: &SectorRun| pages.binary_search(&geometry.page_of(run.offset)).is_ok();
        for edit in self.pending.iter_mut().filter(|edit| edit.runs.iter().any(failed)) {
            Arc::make_mut(edit).runs.retain(|run| !failed(run));
        }
        for number in pages {
            self.cache.entry(*number).and_modify(|cached| cached.dirtied = None);
        }
    }

    /// Forgets everything that the media does not hold.
    pub(crate) fn revert(&mut self) {
        *self = Self { errors: self.errors, ..Self::new(self.media.clone()) };
    }

    /// Whether a failed sync marked `page` clean without writing it.
    #[inline]
    fn is_unwritten(&self, page: u64) -> bool {
        self.errors > 0 && self.cache.get(&page).is_some_and(|cached| cached.dirtied.is_none())
    }

    /// The clean but unwritten pages among `pages`.
    pub(crate) fn unwritten(&self, pages: Range<u64>) -> impl Iterator<Item = u64> + '_ {
        let clean = self.cache.range(pages).filter(|(_, cached)| cached.dirtied.is_none());
        clean.map(|(&number, _)| number)
    }

    /// Drops `page` from the cache if it is clean but unwritten, so that reads see the media again.
    pub(crate) fn evict(&mut self, page: u64) {
        if self.is_unwritten(page) {
            self.cache.remove(&page);
        }
    }

    /// Whether the media holds `page`, and no unsynced truncation hides it.
    fn is_stored(&self, geometry: Geometry, page: u64) -> bool {
        geometry.page_bytes(page).start < self.hidden_from && self.media.page(page).is_some()
    }

    /// The pages among `numbers` that may hold something other than zeros, in no order.
    pub(crate) fn held_pages(&self, numbers: Range<u64>) -> impl Iterator<Item = u64> + '_ {
        let cached = self.cache.range(numbers.clone()).map(|(&number, _)| number);
        let stored = self.media.pages(numbers).map(|(number, _)| number);
        cached.chain(stored.filter(|number| !self.cache.contains_key(number)))
    }

    /// Whether writing to `page` takes up no more space.
    pub(crate) fn has_page(&self, geometry: Geometry, page: u64) -> bool {
        geometry.page_bytes(page).start < self.reserved
            || self.cache.contains_key(&page)
            || self.is_stored(geometry, page)
    }

    /// How many pages of space the file takes up.
    pub(crate) fn pages_used(&self, geometry: Geometry) -> u64 {
        let reserved = self.reserved.div_ceil(geometry.page());
        let visible = self.hidden_from.div_ceil(geometry.page()).max(reserved);
        let cached =
            self.cache.range(reserved..).filter(|(page, _)| !self.is_stored(geometry, **page));
        reserved + (self.media.pages(reserved..visible).count() + cached.count()) as u64
    }
}
