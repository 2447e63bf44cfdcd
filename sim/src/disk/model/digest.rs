//! Hashes of a disk, by which a search recognises an image that it has seen before.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};

use xxhash_rust::xxh3::Xxh3Default;

use super::state::{DiskState, NodeContent};

impl DiskState {
    /// A hash of all that programs can see: names, links between them, modes and contents.
    pub(crate) fn visible_digest(&self) -> u128 {
        let mut hasher = Xxh3Default::new();
        let mut first_names = BTreeMap::new();
        for (index, (path, ino)) in self.tree().into_iter().enumerate() {
            let node = self.node(ino);
            (path.as_os_str(), node.mode, *first_names.entry(ino).or_insert(index))
                .hash(&mut hasher);
            std::mem::discriminant(&node.content).hash(&mut hasher);
            match &node.content {
                NodeContent::File(file) => {
                    file.len().hash(&mut hasher);
                    file.visit(self.geometry(), |offset, bytes| (offset, bytes).hash(&mut hasher));
                    hasher.write_u64(u64::MAX);
                }
                NodeContent::Symlink(target) => target.hash(&mut hasher),
                NodeContent::Dir(_) => {}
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
        self.names.hash(&mut hasher);
        for &ino in &self.unsettled {
            let file = self.file(ino);
            (ino, file.media.len, file.error_unreported).hash(&mut hasher);
            file.media.pages(0..u64::MAX).for_each(|page| page.hash(&mut hasher));
            file.unwritten(0..u64::MAX).for_each(|page| page.hash(&mut hasher));
            for edit in &file.pending {
                (edit.position, &edit.range, edit.len_after).hash(&mut hasher);
                edit.runs.iter().for_each(|run| (run.offset, &run.bytes).hash(&mut hasher));
            }
        }
        hasher.digest128()
    }
}
