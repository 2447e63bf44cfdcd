//! Everything on a disk and in its cache, and the changes that calls make to it.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use rpds::{ListSync, RedBlackTreeMapSync};

use super::attributes::Attributes;
use super::file::{FileEdit, FileState};
use super::media::Media;
use super::names;
use super::names::{DirEntry, Ino, NameChange};

use super::page::is_zeros;
use crate::choice::key::Position;
use crate::disk::geometry::Geometry;
use crate::disk::settings::{DiskSettings, FailedSync};

type DirEntries = RedBlackTreeMapSync<Arc<OsStr>, Ino>;

/// Something kept twice: as programs see it, and as the media holds it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LiveAndDurable<T> {
    pub(crate) live: T,
    pub(crate) durable: T,
}

/// Selects one half of a [`LiveAndDurable`].
#[derive(Clone, Copy, Debug)]
enum NameView {
    Live,
    Durable,
}

impl<T> LiveAndDurable<T> {
    fn of(&mut self, view: NameView) -> &mut T {
        match view {
            NameView::Live => &mut self.live,
            NameView::Durable => &mut self.durable,
        }
    }
}

/// Something that has a name and holds no data. Only traced programs make these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SpecialFile {
    Socket,
    Fifo,
}

/// What an inode holds.
#[derive(Clone, Debug)]
pub(crate) enum NodeContent {
    File(FileState),
    Dir(LiveAndDurable<DirEntries>),
    Symlink(Arc<Path>),
    Special(SpecialFile),
}

/// What a new node is.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum NodeKind {
    File,
    Dir,
    Symlink(Arc<Path>),
    Special(SpecialFile),
}

/// An inode.
#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub(crate) content: NodeContent,
    pub(crate) attributes: Attributes,
    /// How many directory entries name it.
    pub(crate) links: LiveAndDurable<u32>,
    /// For a directory other than the root, the entry that names it or last did.
    pub(super) entry: LiveAndDurable<Option<Arc<DirEntry>>>,
    /// A hash of its content, once that has been asked for.
    pub(super) digest: OnceLock<u128>,
}

impl Node {
    fn new(kind: &NodeKind) -> Self {
        let (content, mode) = match kind {
            NodeKind::File => (NodeContent::File(FileState::new(Media::new())), 0o644),
            NodeKind::Dir => {
                let empty = DirEntries::new_sync();
                (NodeContent::Dir(LiveAndDurable { live: empty.clone(), durable: empty }), 0o755)
            }
            NodeKind::Symlink(target) => (NodeContent::Symlink(target.clone()), 0o777),
            NodeKind::Special(kind) => (NodeContent::Special(*kind), 0o644),
        };
        let attributes = Attributes::with_mode(mode);
        let (links, entry) = Default::default();
        Self { content, attributes, links, entry, digest: OnceLock::new() }
    }

    pub(crate) fn is_dir(&self) -> bool {
        matches!(self.content, NodeContent::Dir(_))
    }
}

/// The effect of one call. Applying a trace's changes in order rebuilds the disk at any moment.
#[derive(Clone, Debug)]
pub(crate) enum DiskChange {
    /// Makes the node [`DiskState::next_ino`], with a name or without.
    Create(NodeKind, Option<Arc<NameChange>>),
    /// Links, unlinks or renames.
    Name(Arc<NameChange>),
    /// Writes to a file or resizes it.
    Edit(Ino, Arc<FileEdit>),
    /// Reserves space up to an offset, perhaps growing the file.
    Reserve(Ino, u64, Option<Arc<FileEdit>>),
    /// Sets the mode, the owner and the times.
    Attributes(Ino, Box<Attributes>),
    /// Makes durable what a file or directory had pending at the position where the sync began.
    Sync(Ino, Position),
    /// Makes these pages of a file durable, as `msync` and a write with `O_DSYNC` do.
    SyncPages(Ino, std::ops::Range<u64>, Position),
    /// Fails a file's sync, leaving these pages unwritten.
    FailSync(Ino, Arc<[u64]>),
    /// Drops a clean but unwritten page from the cache.
    Evict(Ino, u64),
}

/// A disk and its page cache. The cost of copying it depends on what is pending, and not on how
/// much is stored.
#[derive(Clone, Debug)]
pub(crate) struct DiskState {
    pub(crate) settings: DiskSettings,
    nodes: RedBlackTreeMapSync<Ino, Node>,
    pub(crate) next_ino: Ino,
    /// Unsynced directory changes, oldest first.
    pub(crate) names: Vec<Arc<NameChange>>,
    /// The files whose cache differs from the media.
    pub(crate) unsettled: BTreeSet<Ino>,
    /// Each sync that made something durable, newest first. Only `erase` and `stale` need these, so
    /// they are kept only [on request](Self::remember_syncs).
    past_syncs: Option<ListSync<PastSync>>,
    /// Each write that was shredded over synced data, and its file. They are kept with `past_syncs`.
    pub(crate) shredded: Vec<(Ino, Position)>,
    /// Once a whole file has been put back or removed, when the other files had been synced.
    pub(crate) witnesses: Option<Arc<[Position]>>,
}

/// A sync of the file or directory `ino`, and the disk just after it. `stale` takes the old
/// version of a file from there.
#[derive(Debug)]
pub(crate) struct PastSync {
    pub(crate) position: Position,
    pub(crate) ino: Ino,
    /// Whether it found only what earlier processes had left unsynced.
    pub(crate) is_inherited: bool,
    pub(crate) disk: DiskState,
}

impl DiskState {
    pub(crate) fn new(settings: DiskSettings) -> Self {
        let mut nodes = RedBlackTreeMapSync::new_sync();
        nodes.insert_mut(Ino::ROOT, Node::new(&NodeKind::Dir));
        Self {
            settings,
            nodes,
            next_ino: Ino(1),
            names: Vec::new(),
            unsettled: BTreeSet::new(),
            past_syncs: None,
            shredded: Vec::new(),
            witnesses: None,
        }
    }

    /// Takes the name `path` away, as if it had never been made. No name may be pending.
    pub(crate) fn remove_durably(&mut self, path: &Path) -> Option<()> {
        let entry = self.resolve(path).ok()?.entry()?;
        self.set_entry(NameView::Live, &entry, None);
        self.set_entry(NameView::Durable, &entry, None);
        Some(())
    }

    pub(crate) fn geometry(&self) -> Geometry {
        self.settings.geometry
    }

    #[inline]
    pub(crate) fn node(&self, ino: Ino) -> &Node {
        &self.nodes[&ino]
    }

    #[inline]
    fn node_mut(&mut self, ino: Ino) -> &mut Node {
        let node = self.nodes.get_mut(&ino).expect("nodes are never removed");
        node.digest.take();
        node
    }

    #[inline]
    pub(crate) fn file(&self, ino: Ino) -> &FileState {
        match &self.node(ino).content {
            NodeContent::File(file) => file,
            _ => unreachable!("{ino:?} is no file"),
        }
    }

    #[inline]
    pub(crate) fn file_mut(&mut self, ino: Ino) -> &mut FileState {
        match &mut self.node_mut(ino).content {
            NodeContent::File(file) => file,
            _ => unreachable!("{ino:?} is no file"),
        }
    }

    /// Whether `page` of a file has its space, so that a write to it needs no more.
    pub(crate) fn has_page(&self, ino: Ino, page: u64) -> bool {
        let (geometry, file) = (self.geometry(), self.file(ino));
        let is_hole = || {
            let mut bytes = vec![0; geometry.page_len()];
            file.read(geometry, &mut bytes, geometry.page_bytes(page).start);
            is_zeros(&bytes)
        };
        file.has_page(geometry, page) && !(self.node(ino).attributes.has_holes && is_hole())
    }

    /// The entries that programs see in `ino`, if it is a directory.
    pub(crate) fn entries(&self, ino: Ino) -> Option<&DirEntries> {
        match &self.node(ino).content {
            NodeContent::Dir(entries) => Some(&entries.live),
            _ => None,
        }
    }

    /// Every path that programs see, a directory before what is in it, in order of name.
    pub(crate) fn tree(&self) -> Vec<(PathBuf, Ino)> {
        let mut tree = Vec::new();
        let mut stack = vec![(PathBuf::new(), Ino::ROOT)];
        while let Some((path, ino)) = stack.pop() {
            let entries = self.entries(ino).into_iter().flat_map(|entries| entries.iter().rev());
            stack.extend(entries.map(|(name, &child)| (path.join(&**name), child)));
            if ino != Ino::ROOT {
                tree.push((path, ino));
            }
        }
        tree
    }

    /// The regular files in [`tree`](Self::tree).
    pub(crate) fn files(&self) -> Vec<(PathBuf, Ino)> {
        let mut tree = self.tree();
        tree.retain(|&(_, ino)| matches!(self.node(ino).content, NodeContent::File(_)));
        tree
    }

    #[inline]
    pub(crate) fn has_unsynced(&self) -> bool {
        !self.names.is_empty() || !self.unsettled.is_empty()
    }

    /// How many changes are unsynced.
    pub(crate) fn pending_changes(&self) -> usize {
        self.names.len()
            + self.unsettled.iter().map(|&ino| self.file(ino).pending.len()).sum::<usize>()
    }

    pub(crate) fn apply(&mut self, change: &DiskChange) {
        let geometry = self.geometry();
        match change {
            DiskChange::Create(kind, name) => {
                self.nodes.insert_mut(self.next_ino, Node::new(kind));
                self.next_ino.0 += 1;
                if let Some(name) = name {
                    self.apply(&DiskChange::Name(name.clone()));
                }
            }
            DiskChange::Name(change) => {
                self.apply_name_change(NameView::Live, change);
                for &(ino, attributes) in &change.attributes {
                    self.set_attributes(ino, attributes);
                }
                match change.halves(self.settings.profile) {
                    Some(halves) => self.names.extend(halves.map(Arc::new)),
                    None => self.names.push(change.clone()),
                }
            }
            DiskChange::Edit(ino, edit) => {
                self.change_file(*ino, |file| file.apply(geometry, edit));
                if let Some(attributes) = &edit.attributes {
                    self.set_attributes(*ino, **attributes);
                }
            }
            DiskChange::Reserve(ino, end, growth) => {
                self.change_file(*ino, |file| file.reserved = file.reserved.max(*end));
                if let Some(edit) = growth {
                    self.apply(&DiskChange::Edit(*ino, edit.clone()));
                }
            }
            DiskChange::Attributes(ino, attributes) => self.set_attributes(*ino, **attributes),
            DiskChange::Sync(ino, began) => self.sync_and_remember(*ino, *began),
            DiskChange::SyncPages(ino, pages, began) => {
                self.change_file(*ino, |file| file.sync_pages(geometry, pages, *began));
                self.sync_names(*ino, *began);
                self.remember_sync(*ino, *began, false);
            }
            DiskChange::FailSync(ino, pages) => {
                let behaviour = self.settings.failed_sync;
                self.change_file(*ino, |file| {
                    match behaviour {
                        FailedSync::Reverts => file.revert(),
                        _ => file.mark_clean_unwritten(geometry, pages),
                    }
                    file.errors += 1;
                    file.error_unreported = behaviour == FailedSync::ReportsLate;
                });
            }
            DiskChange::Evict(ino, page) => self.change_file(*ino, |file| file.evict(*page)),
        }
    }

    pub(crate) fn set_attributes(&mut self, ino: Ino, attributes: Attributes) {
        self.node_mut(ino).attributes.update(attributes);
    }

    /// Changes a file, and keeps the set of unsettled files up to date.
    fn change_file(&mut self, ino: Ino, change: impl FnOnce(&mut FileState)) {
        let file = self.file_mut(ino);
        let was_settled = file.is_settled();
        change(file);
        match (was_settled, file.is_settled()) {
            (false, true) => self.unsettled.remove(&ino),
            (true, false) => self.unsettled.insert(ino),
            _ => false,
        };
    }

    fn sync(&mut self, ino: Ino, began: Position) {
        let geometry = self.geometry();
        if !self.node(ino).is_dir() {
            self.change_file(ino, |file| file.sync(geometry, began));
        }
        self.sync_names(ino, began);
    }

    /// Lands the directory changes that a sync of `ino` covers.
    fn sync_names(&mut self, ino: Ino, began: Position) {
        let (is_dir, profile) = (self.node(ino).is_dir(), self.settings.profile);
        if self.names.is_empty() || !(is_dir || profile.sync_keeps_name()) {
            return;
        }
        let covered = names::with_prerequisites(&self.names, profile, |change| {
            let inside = change.entries().any(|entry| entry.dir == ino);
            change.position <= began && (inside || (!is_dir && change.creates && change.ino == ino))
        });
        for (change, covered) in std::mem::take(&mut self.names).into_iter().zip(covered) {
            if covered {
                self.apply_name_change(NameView::Durable, &change);
            } else {
                self.names.push(change);
            }
        }
    }

    /// Makes everything durable, as `sync` or an unmount does.
    pub(crate) fn sync_all(&mut self) {
        let end = Position { round: u32::MAX, ..Position::default() };
        for ino in self.unsettled.clone() {
            self.sync(ino, end);
        }
        self.land_names(&vec![true; self.names.len()]);
    }

    /// Lands the pending directory changes that are marked in `lands`, and undoes the others.
    pub(crate) fn land_names(&mut self, lands: &[bool]) {
        let changes = std::mem::take(&mut self.names);
        for (change, _) in changes.iter().zip(lands).filter(|&(_, &lands)| lands) {
            self.apply_name_change(NameView::Durable, change);
        }
        for (change, _) in changes.iter().zip(lands).filter(|&(_, &lands)| !lands) {
            let dirs = change.entries().map(|entry| entry.dir);
            for ino in dirs.chain([change.ino]).chain(change.replaced) {
                let node = self.node_mut(ino);
                node.links.live = node.links.durable;
                node.entry.live.clone_from(&node.entry.durable);
                if let NodeContent::Dir(entries) = &mut node.content {
                    entries.live = entries.durable.clone();
                }
            }
        }
    }

    fn apply_name_change(&mut self, view: NameView, change: &NameChange) {
        if let Some(entry) = &change.from {
            self.set_entry(view, entry, change.replaced.filter(|_| change.exchanges));
        }
        if let Some(entry) = &change.to {
            self.set_entry(view, entry, Some(change.ino));
        }
    }

    fn set_entry(&mut self, view: NameView, entry: &DirEntry, ino: Option<Ino>) {
        let NodeContent::Dir(entries) = &mut self.node_mut(entry.dir).content else {
            unreachable!("{entry:?} is in no directory")
        };
        let entries = entries.of(view);
        let old = entries.get(&entry.name).copied();
        if let Some(ino) = ino {
            entries.insert_mut(entry.name.clone(), ino);
            let node = self.node_mut(ino);
            *node.links.of(view) += 1;
            *node.entry.of(view) = node.is_dir().then(|| Arc::new(entry.clone()));
        } else {
            entries.remove_mut(&entry.name);
        }
        if let Some(old) = old {
            *self.node_mut(old).links.of(view) -= 1;
        }
    }

    /// Keeps the disk as it is now, and as each later sync leaves it.
    pub(crate) fn remember_syncs(&mut self) {
        self.past_syncs = Some(ListSync::new_sync());
        self.remember_sync(Ino::ROOT, Position::default(), false);
    }

    fn remember_sync(&mut self, ino: Ino, position: Position, is_inherited: bool) {
        if let Some(past) = self.past_syncs.take() {
            let disk = self.clone();
            self.past_syncs = Some(past.push_front(PastSync { position, ino, is_inherited, disk }));
        }
    }

    /// The syncs that were remembered, newest first.
    pub(crate) fn past_syncs(&self) -> impl Iterator<Item = &PastSync> {
        self.past_syncs.iter().flat_map(ListSync::iter)
    }

    /// Syncs a file or directory, and remembers that unless the file had nothing to sync.
    #[inline]
    fn sync_and_remember(&mut self, ino: Ino, began: Position) {
        let is_news = self.past_syncs.is_some()
            && (self.node(ino).is_dir() || !self.file(ino).pending.is_empty());
        let is_inherited = is_news
            && !self.node(ino).is_dir()
            && self.file(ino).pending.iter().all(|edit| edit.position.round < began.round);
        self.sync(ino, began);
        if is_news {
            self.remember_sync(ino, began, is_inherited);
        }
    }
}
