//! Keeps in memory, for snapshots, the old pages that a checkpoint is about to overwrite.
//!
//! If snapshots need more than a few, the checkpoint is deferred until the oldest of them is
//! dropped, which costs nothing if snapshots are rare. If by then newer ones need too many as well,
//! waiting might never end, so they may keep more.

use super::Pager;
use super::shared::Purpose;
use crate::error::Result;

/// How many bytes of old pages may be kept for snapshots that overlap, however small the cache is.
const OVERLAPPING_MAX: usize = 64 << 20;

impl Pager {
    /// Gives each snapshot its own copy of the pages that a checkpoint would take from it, and says
    /// whether it did.
    pub(super) fn pin_for_snapshots(&mut self) -> Result<bool> {
        let (shared, state) = (&self.shared, self.shared.lock());
        let mut limit = shared.allowance();
        if self.schedule.deferred_by.take().is_some_and(|it| !state.snapshots.contains_key(&it)) {
            limit = limit.max(OVERLAPPING_MAX / shared.main.layout.page_size);
        }
        let room =
            limit.saturating_sub(state.snapshots.values().map(|it| it.old_pages.len()).sum());
        let wanted = state.snapshots.range(..self.latest).flat_map(|(version, held)| {
            let changed = state.index.changed_since(*version);
            changed.filter(|page| !held.old_pages.contains_key(page)).map(|page| (*version, page))
        });
        let wanted: Vec<_> = wanted.take(room.saturating_add(1)).collect();
        if wanted.len() > room {
            self.schedule.deferred_by = state.snapshots.keys().next().copied();
            return Ok(false);
        }
        drop(state);
        for (version, page) in wanted {
            let contents = shared.read(page, version, Purpose::Copy)?;
            let mut state = shared.lock();
            state.moves += 1;
            state.stats.pages_pinned += 1;
            if let Some(held) = state.snapshots.get_mut(&version) {
                held.old_pages.insert(page, contents);
            }
        }
        Ok(true)
    }
}
