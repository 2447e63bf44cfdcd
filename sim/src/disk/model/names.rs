//! Directory changes, and which of them cannot land without which.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::sync::Arc;

use super::attributes::Attributes;
use crate::choice::key::Position;
use crate::disk::profile::Profile;

/// An inode number. It identifies a file, directory or symbolic link, whatever its names are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Ino(pub(crate) u32);

impl Ino {
    pub(crate) const ROOT: Self = Self(0);
}

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct DirEntry {
    pub(crate) dir: Ino,
    pub(crate) name: Arc<OsStr>,
}

/// One atomic change to directories: a creation or link (`to`), a removal (`from`) or a rename.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent facts")]
pub(crate) struct NameChange {
    pub(crate) position: Position,
    pub(crate) ino: Ino,
    pub(crate) is_dir: bool,
    /// Whether the change brings `ino` into being.
    pub(crate) creates: bool,
    pub(crate) from: Option<DirEntry>,
    pub(crate) to: Option<DirEntry>,
    /// What `to` named before.
    pub(crate) replaced: Option<Ino>,
    /// Whether that gets the name `from` in return. `is_dir` then tells of either of the two.
    pub(crate) exchanges: bool,
    /// For a rename, the directories on the way to `to`.
    pub(crate) ancestors: Vec<Ino>,
    /// Whether it is the removal of the old name, in a rename that lands [in two
    /// halves](Self::halves).
    pub(crate) is_second_half: bool,
    /// What a traced call left the directories with, and the node that it made.
    pub(crate) attributes: Vec<(Ino, Attributes)>,
}

/// Something that one change provides and a later one requires. The later change cannot land unless
/// the earlier one does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum NameDependency<'a> {
    /// Changes to one name land in order.
    DirEntry(&'a DirEntry),
    /// A rename into a directory that does not exist would lose the file, and rename is atomic.
    Reachable(Ino),
    /// A directory's removal lands only after the removal of its entries.
    Within(Ino),
    /// Directory moves land in order, or the tree could close into a loop.
    DirMove,
    /// A renamed file loses its old name only once it has the new one.
    NewName(Position),
    /// The profile keeps all changes in order.
    Everything,
}

impl NameChange {
    pub(crate) fn entries(&self) -> impl Iterator<Item = &DirEntry> {
        self.from.iter().chain(&self.to)
    }

    pub(crate) fn crosses_directories(&self) -> bool {
        self.from.as_ref().zip(self.to.as_ref()).is_some_and(|(from, to)| from.dir != to.dir)
    }

    /// Splits a rename into the creation of the new name and the removal of the old one, if the
    /// profile lets those land separately.
    pub(crate) fn halves(&self, profile: Profile) -> Option<[Self; 2]> {
        let is_move_of_file = self.crosses_directories() && !self.is_dir && !self.exchanges;
        (profile.splits_moves() && is_move_of_file).then(|| {
            let removal = Self { to: None, replaced: None, is_second_half: true, ..self.clone() };
            [Self { from: None, ..self.clone() }, removal]
        })
    }

    /// The dependencies that a change both requires of earlier changes and provides to later ones.
    fn shared_dependencies(&self, profile: Profile) -> impl Iterator<Item = NameDependency<'_>> {
        let moves_dir = self.is_dir && self.from.is_some() && self.to.is_some();
        self.entries()
            .map(NameDependency::DirEntry)
            .chain(moves_dir.then_some(NameDependency::DirMove))
            .chain([NameDependency::NewName(self.position)])
            .chain(profile.orders_names().then_some(NameDependency::Everything))
    }

    fn provides(&self, profile: Profile) -> impl Iterator<Item = NameDependency<'_>> {
        self.shared_dependencies(profile)
            .chain(self.entries().map(|entry| NameDependency::Within(entry.dir)))
            .chain((self.is_dir && self.creates).then_some(NameDependency::Reachable(self.ino)))
    }

    fn requires(&self, profile: Profile) -> impl Iterator<Item = NameDependency<'_>> {
        let removed = if self.to.is_none() { Some(self.ino) } else { self.replaced };
        self.shared_dependencies(profile)
            .chain(removed.filter(|_| self.is_dir && !self.exchanges).map(NameDependency::Within))
            .chain(self.ancestors.iter().copied().map(NameDependency::Reachable))
    }
}

/// Marks the `changes` that `wanted` picks, and all that those cannot land without.
pub(crate) fn with_prerequisites(
    changes: &[Arc<NameChange>],
    profile: Profile,
    wanted: impl Fn(&NameChange) -> bool,
) -> Vec<bool> {
    let mut needed = BTreeSet::new();
    let mut marks = vec![false; changes.len()];
    for (change, mark) in changes.iter().zip(&mut marks).rev() {
        if wanted(change) || change.provides(profile).any(|dependency| needed.contains(&dependency))
        {
            *mark = true;
            needed.extend(change.requires(profile));
        }
    }
    marks
}

/// Marks the `changes` that land, asking `loses` about each whose prerequisites all did.
pub(crate) fn survivors(
    changes: &[Arc<NameChange>],
    profile: Profile,
    mut loses: impl FnMut(&NameChange) -> bool,
) -> Vec<bool> {
    let mut missing = BTreeSet::new();
    let lands = changes.iter().map(|change| {
        let lost = change.requires(profile).any(|dependency| missing.contains(&dependency))
            || loses(change);
        if lost {
            missing.extend(change.provides(profile));
        }
        !lost
    });
    lands.collect()
}
