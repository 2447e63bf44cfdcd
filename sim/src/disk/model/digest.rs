//! Hashes of a disk, by which a search recognises an image that it has seen before.
//!
//! Each inode and each group of pages remembers its hash until it is changed, and copies of a disk
//! share what they remember. So hashing an image reads only the data that is new in it.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::Hash;

use xxhash_rust::xxh3::Xxh3Default;

use super::file::FileState;
use super::media::page_digest;
use super::names::Ino;
use super::state::{DiskState, Node, NodeContent};
use crate::disk::geometry::Geometry;

impl FileState {
    /// The pages at which reads may see something other than the media.
    fn overridden_pages(&self, geometry: Geometry) -> BTreeSet<u64> {
        let hidden = self.media.pages(geometry.page_of(self.hidden_from)..u64::MAX);
        hidden.map(|(number, _)| number).chain(self.cache.keys().copied()).collect()
    }

    /// Reads a page as a program sees it, with zeros past the end of the file.
    fn read_page(&self, geometry: Geometry, number: u64, page: &mut [u8]) {
        let len = self.read(geometry, page, geometry.page_bytes(number).start);
        page[len..].fill(0);
    }

    fn digest(&self, geometry: Geometry) -> u128 {
        let (mut sum, mut page) = (self.media.digest(), vec![0; geometry.page_len()]);
        for number in self.overridden_pages(geometry) {
            self.read_page(geometry, number, &mut page);
            let stored = self.media.page(number).map_or(0, |stored| page_digest(number, stored));
            sum = sum.wrapping_sub(stored).wrapping_add(page_digest(number, &page));
        }
        sum
    }

    /// Calls `visit` with the offset and bytes of each page that reads differently in `old`.
    pub(crate) fn visit_changes(
        &self,
        geometry: Geometry,
        old: &Self,
        mut visit: impl FnMut(u64, &[u8]),
    ) {
        let mut numbers = self.overridden_pages(geometry);
        numbers.extend(old.overridden_pages(geometry));
        numbers
            .extend(self.media.pages_unlike(&old.media).chain(old.media.pages_unlike(&self.media)));
        let (mut now, mut before) = (vec![0; geometry.page_len()], vec![0; geometry.page_len()]);
        for number in numbers {
            let offset = geometry.page_bytes(number).start;
            let len = self.read(geometry, &mut now, offset);
            old.read_page(geometry, number, &mut before);
            if now[..len] != before[..len] {
                visit(offset, &now[..len]);
            }
        }
    }
}

impl Node {
    /// A hash of its type and content. It leaves out a directory's entries.
    pub(crate) fn content_digest(&self, geometry: Geometry) -> u128 {
        *self.digest.get_or_init(|| {
            let mut hasher = Xxh3Default::new();
            std::mem::discriminant(&self.content).hash(&mut hasher);
            match &self.content {
                NodeContent::File(file) => (file.len(), file.digest(geometry)).hash(&mut hasher),
                NodeContent::Symlink(target) => target.as_os_str().hash(&mut hasher),
                NodeContent::Special(kind) => kind.hash(&mut hasher),
                NodeContent::Dir(_) => {}
            }
            hasher.digest128()
        })
    }
}

impl DiskState {
    /// A hash of all that programs can see: names, links between them, attributes and contents.
    pub(crate) fn visible_digest(&self) -> u128 {
        let mut hasher = Xxh3Default::new();
        // Numbers the files that have several names, in the order in which they are met.
        let mut linked = BTreeMap::new();
        let mut unvisited = vec![Ino::ROOT];
        while let Some(ino) = unvisited.pop() {
            let node = self.node(ino);
            let (attributes, next) = (node.attributes, linked.len());
            let time = attributes.modified.filter(|_| attributes.time_was_set);
            let link = (node.links.live > 1).then(|| *linked.entry(ino).or_insert(next));
            let content = node.content_digest(self.geometry());
            (content, attributes.mode, attributes.owner, time, link).hash(&mut hasher);
            if attributes.time_was_set && attributes.other_times.born != 0 {
                attributes.other_times.accessed.hash(&mut hasher);
            }
            if let NodeContent::Dir(entries) = &node.content {
                entries.live.size().hash(&mut hasher);
                for (name, &child) in &entries.live {
                    name.hash(&mut hasher);
                    unvisited.push(child);
                }
            }
        }
        hasher.digest128()
    }

    /// A hash of what a later crash or eviction could still take away, or 0 if nothing is unsynced.
    pub(crate) fn pending_digest(&self) -> u128 {
        if !self.has_unsynced() {
            return 0;
        }
        let mut hasher = Xxh3Default::new();
        for change in &self.names {
            (change.position, change.ino, &change.from, &change.to).hash(&mut hasher);
        }
        for &ino in &self.unsettled {
            let file = self.file(ino);
            (ino, file.media.len, file.error_unreported).hash(&mut hasher);
            file.media.digest().hash(&mut hasher);
            file.unwritten(0..u64::MAX).for_each(|page| page.hash(&mut hasher));
            for edit in &file.pending {
                (edit.position, &edit.range, edit.len_after).hash(&mut hasher);
                edit.runs.iter().for_each(|run| (run.offset, &run.bytes).hash(&mut hasher));
            }
        }
        hasher.digest128()
    }
}
