//! A disk at one moment, and the images that a crash can make of it.

use std::collections::BTreeSet;
use std::hash::{Hash, Hasher};
use std::path::{Path, PathBuf};
use std::{fmt, io};

use super::host;
use crate::choice::choices::Choices;
use crate::choice::enumerator::Enumerator;
use crate::choice::seed::Seed;
use crate::disk::crash::outcome::{Crash, ProcessEnding};
use crate::disk::faults::kinds::Faults;
use crate::disk::model::state::DiskState;
use crate::disk::settings::DiskSettings;

/// A disk and its page cache, frozen. The cost of taking or copying one depends on what is
/// unsynced, not on how much is stored. Two images are equal if a program would find the same in
/// both.
#[derive(Clone)]
pub struct Image {
    pub(crate) state: DiskState,
    /// The round of the process that made it. A disk that boots from the image starts the next
    /// round, so that its changes sort after those that are still pending.
    pub(crate) round: u32,
}

impl Image {
    /// Copies a real directory, and takes all of it to be durable. Holes, hard links and
    /// permissions are kept. Symbolic links are kept, but the simulated disk does not follow them.
    ///
    /// # Errors
    ///
    /// If something in it cannot be read, is a device, pipe or socket, or the whole is larger than
    /// the [write limit](DiskSettings::write_limit). The error names the path.
    pub fn load(dir: impl AsRef<Path>, settings: DiskSettings) -> io::Result<Self> {
        Ok(Self { state: host::load(dir.as_ref(), settings)?, round: 0 })
    }

    /// Writes what a program would find to a real directory, which is created if it is missing.
    ///
    /// # Errors
    ///
    /// If the directory is not empty, or cannot be written. The error names the path.
    pub fn write_to(&self, dir: impl AsRef<Path>) -> io::Result<()> {
        host::store(&self.state, dir.as_ref())
    }

    /// The path of every file and directory, sorted.
    #[must_use]
    pub fn paths(&self) -> Vec<PathBuf> {
        self.state.tree().into_iter().map(|(path, _)| path).collect()
    }

    fn crashed(&self, faults: Faults, choices: &mut Choices) -> Self {
        let ending = if faults.intersects(Faults::POWER) {
            ProcessEnding::PowerLoss
        } else {
            ProcessEnding::Kill
        };
        let mut image = self.clone();
        Crash::apply(&mut image.state, ending, self.round, faults, choices, Vec::new);
        image
    }

    /// One image that a crash now could leave, picked by `seed`.
    ///
    /// With `drop`, `tear` or `shred` among the `faults` the power fails; otherwise the process is
    /// killed. With `flip`, a bit may flip as well, and with `erase` a file may lose synced data.
    /// `stale` needs the history that only a search keeps.
    #[must_use]
    pub fn crash(&self, faults: impl Into<Faults>, seed: impl Into<Seed>) -> Self {
        self.crashed(faults.into(), &mut Choices::seeded(seed.into()))
    }

    /// Every distinct image that [`crash`](Self::crash) could leave, the one where nothing is lost
    /// first. Their number grows exponentially with what is unsynced.
    ///
    /// Where there are too many to list, some stand for the rest: a torn file ends next to either
    /// end of a write or at a sector's edge, a write of more than 8 sectors tears into prefixes
    /// only, garbage has one pattern, and flips hit three bytes of each page.
    pub fn outcomes(&self, faults: impl Into<Faults>) -> impl Iterator<Item = Self> + '_ {
        let faults = faults.into();
        let mut choices = Choices::default().enumerating(Enumerator::new(u32::MAX));
        let mut fork = choices.fork(0, 1);
        let mut seen = BTreeSet::new();
        std::iter::from_fn(move || {
            choices.next_branch(&mut fork).map(|_| self.crashed(faults, &mut choices))
        })
        .fuse()
        .filter(move |image| seen.insert(image.state.visible_digest()))
    }
}

impl PartialEq for Image {
    fn eq(&self, other: &Self) -> bool {
        self.state.visible_digest() == other.state.visible_digest()
    }
}

impl Eq for Image {}

impl Hash for Image {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.state.visible_digest().hash(hasher);
    }
}

impl fmt::Debug for Image {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let files = self.state.files().into_iter();
        f.write_str("Image ")?;
        f.debug_map().entries(files.map(|(path, ino)| (path, self.state.file(ino).len()))).finish()
    }
}
