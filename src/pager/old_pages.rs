//! Keeps, for snapshots, the old pages that a checkpoint is about to overwrite.
//!
//! A few are kept in memory. If snapshots need more, the checkpoint is deferred until the oldest of
//! them is dropped, which costs nothing if snapshots are rare. If by then newer ones need too many
//! as well, waiting might never end, so their pages go to a temporary file instead.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Pager;
use super::index::{Location, Version};
use super::shared::{OldPage, Purpose};
use crate::dir::{Entry, TEMPORARY};
use crate::error::Result;
use crate::format::PageNo;
use crate::handle::Handle;

/// The most old pages that one checkpoint keeps in a file. Each takes an index entry in memory.
const IN_FILE_MAX: usize = 1 << 22;

/// The name of the temporary file, which it has only for a moment.
pub(super) fn old_pages_entry(main: &Entry) -> Entry {
    main.with_suffix("-old").with_suffix(TEMPORARY)
}

impl Pager {
    /// Gives each snapshot its own copy of the pages that a checkpoint would take from it, and says
    /// whether it did.
    pub(super) fn pin_for_snapshots(&mut self) -> Result<bool> {
        let state = self.shared.lock();
        let oldest = state.snapshots.keys().next().copied();
        let has_waited =
            self.schedule.deferred_by.is_some_and(|it| !state.snapshots.contains_key(&it));
        let in_memory: usize = state.snapshots.values().map(|held| held.pages_in_memory).sum();
        let room = self.shared.allowance().saturating_sub(in_memory);
        let limit = if has_waited { IN_FILE_MAX.max(room) } else { room };
        let wanted = state.snapshots.range(..self.latest).flat_map(|(version, held)| {
            let changed = state.index.changed_since(*version);
            changed.filter(|page| !held.old_pages.contains_key(page)).map(|page| (*version, page))
        });
        let wanted: Vec<_> = wanted.take(limit.saturating_add(1)).collect();
        drop(state);

        let pinned = if wanted.len() <= room {
            self.pin(&wanted, None).map(|()| true)?
        } else if wanted.len() <= limit {
            match self.create_old_pages_file().and_then(|file| self.pin(&wanted, Some(&file))) {
                Err(error) if error.is_out_of_space() => false,
                result => result.map(|()| true)?,
            }
        } else {
            false
        };
        self.schedule.deferred_by = oldest.filter(|_| !pinned);
        Ok(pinned)
    }

    /// A file without a name, whose space is freed when the last snapshot that uses it is dropped.
    fn create_old_pages_file(&self) -> Result<Arc<Handle>> {
        let entry = old_pages_entry(&self.entry);
        let file = entry.open_or_create()?;
        entry.remove_file()?;
        Ok(Arc::new(file))
    }

    /// Keeps each of the `wanted` pages of a version: in `file` if there is one, or else in memory.
    fn pin(&self, wanted: &[(Version, PageNo)], file: Option<&Arc<Handle>>) -> Result<()> {
        let (shared, main) = (&self.shared, &self.shared.main);
        // Snapshots of different versions mostly need the same pages, and share them.
        let mut kept = BTreeMap::<(PageNo, Location), OldPage>::new();
        for &(version, page) in wanted {
            let location = shared.lock().index.locate(page, version);
            let old = if let Some(old) = kept.get(&(page, location)) {
                old.clone()
            } else {
                let contents = shared.read(page, version, Purpose::Copy)?;
                let old = if let Some(file) = file {
                    let (offset, mut stored) = (kept.len() as u64 * main.identity.unit, Vec::new());
                    main.layout.encode_page(page, &contents, &mut stored);
                    file.write(&stored, offset)?;
                    OldPage::InFile(Arc::clone(file), offset)
                } else {
                    OldPage::InMemory(contents)
                };
                kept.entry((page, location)).or_insert(old).clone()
            };
            let mut state = shared.lock();
            state.moves += 1;
            state.stats.pages_pinned += 1;
            state.stats.pages_pinned_on_disk += u64::from(file.is_some());
            if let Some(held) = state.snapshots.get_mut(&version) {
                held.pages_in_memory += usize::from(file.is_none());
                held.old_pages.insert(page, old);
            }
        }
        Ok(())
    }
}
