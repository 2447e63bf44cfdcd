//! The disk as each earlier sync left it, from which `stale` takes the old version of a file.

use rpds::ListSync;

use super::names::Ino;
use super::state::DiskState;
use crate::choice::key::Position;

/// A sync of the file or directory `ino`, and the disk just after it.
#[derive(Debug)]
pub(crate) struct PastSync {
    pub(crate) position: Position,
    pub(crate) ino: Ino,
    pub(crate) disk: DiskState,
}

impl DiskState {
    /// Keeps the disk as it is now, and as each later sync leaves it.
    pub(crate) fn remember_syncs(&mut self) {
        self.past_syncs = Some(ListSync::new_sync());
        self.remember_sync(Ino::ROOT, Position::default());
    }

    pub(super) fn remember_sync(&mut self, ino: Ino, position: Position) {
        if let Some(past) = self.past_syncs.take() {
            let disk = self.clone();
            self.past_syncs = Some(past.push_front(PastSync { position, ino, disk }));
        }
    }

    /// The syncs that were remembered, newest first.
    pub(crate) fn past_syncs(&self) -> impl Iterator<Item = &PastSync> {
        self.past_syncs.iter().flat_map(ListSync::iter)
    }

    /// Syncs a file or directory, and remembers that unless the file had nothing to sync.
    #[inline]
    pub(super) fn sync_and_remember(&mut self, ino: Ino, began: Position) {
        let is_news = self.past_syncs.is_some()
            && (self.node(ino).is_dir() || !self.file(ino).pending.is_empty());
        self.sync(ino, began);
        if is_news {
            self.remember_sync(ino, began);
        }
    }
}
