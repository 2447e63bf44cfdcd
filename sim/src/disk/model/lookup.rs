//! Path resolution, with the errors that Linux gives.
//!
//! The disk's root is also the current directory, so `/db`, `./db` and `db` are one file. A
//! [`PathAt`] may start in another directory. Symbolic links are stored but not followed.

use std::ffi::OsStr;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use smallvec::SmallVec;

use super::names::{DirEntry, Ino};
use super::state::{DiskState, NodeContent};
use crate::disk::errno::Errno;

const NAME_MAX: usize = 255;
const PATH_MAX: usize = 4096;

/// The bytes of `path`. A path that contains a nul is refused, as it cannot be passed to a kernel.
pub(crate) fn without_nul(path: &Path) -> Result<&[u8], Errno> {
    Some(path.as_os_str().as_encoded_bytes()).filter(|it| !it.contains(&0)).ok_or(Errno::Invalid)
}

/// A path, and the directory in which it starts if it is relative, as `openat` takes them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PathAt<'a> {
    pub(crate) dir: Ino,
    pub(crate) path: &'a Path,
}

impl<'a, P: AsRef<Path> + ?Sized> From<&'a P> for PathAt<'a> {
    fn from(path: &'a P) -> Self {
        Self { dir: Ino::ROOT, path: path.as_ref() }
    }
}

impl PathAt<'_> {
    fn start(self) -> Ino {
        if self.path.has_root() { Ino::ROOT } else { self.dir }
    }
}

/// A path whose directories have been looked up. Its last component may or may not exist.
#[derive(Debug)]
pub(crate) struct ResolvedPath<'a> {
    /// The directories from the root to the one that holds `name`.
    pub(crate) dirs: SmallVec<[Ino; 4]>,
    /// The last component. `None` if that is `.`, `..` or the root.
    pub(crate) name: Option<&'a OsStr>,
    /// What the path names, if that exists.
    pub(crate) ino: Option<Ino>,
    /// Whether the path ends with a slash.
    pub(crate) wants_dir: bool,
}

impl ResolvedPath<'_> {
    fn dir(&self) -> Ino {
        self.dirs[self.dirs.len() - 1]
    }

    pub(crate) fn entry(&self) -> Option<DirEntry> {
        Some(DirEntry { dir: self.dir(), name: self.name?.into() })
    }

    /// What the last component names. Linux checks that name's length only at this point, after it
    /// has resolved the rest of the path.
    pub(crate) fn look_up(&self) -> Result<Option<Ino>, Errno> {
        let too_long = self.name.is_some_and(|name| name.len() > NAME_MAX);
        if too_long { Err(Errno::NameTooLong) } else { Ok(self.ino) }
    }

    /// Goes into the last component.
    fn enter(&mut self, state: &DiskState) -> Result<(), Errno> {
        let found = self.look_up()?;
        if self.name.take().is_some() {
            let ino = found.ok_or(Errno::NotFound)?;
            state.entries(ino).ok_or(Errno::NotDir)?;
            self.dirs.push(ino);
        }
        Ok(())
    }
}

impl DiskState {
    /// The entries that lead up from `dir` to the root. A removed directory keeps its last one.
    fn entries_above(&self, dir: Ino) -> impl Iterator<Item = &DirEntry> {
        let entry_of = |dir| self.node(dir).entry.live.as_deref();
        let first = if dir == Ino::ROOT { None } else { entry_of(dir) };
        std::iter::successors(first, move |entry| entry_of(entry.dir))
    }

    /// The path to show for `at`: one that starts at the root.
    pub(crate) fn shown(&self, at: PathAt<'_>) -> Arc<Path> {
        if at.start() == Ino::ROOT {
            return at.path.into();
        }
        let above: SmallVec<[_; 4]> = self.entries_above(at.dir).collect();
        let mut shown: PathBuf = above.iter().rev().map(|entry| &*entry.name).collect();
        for component in at.path.components() {
            match component {
                Component::Normal(name) => shown.push(name),
                Component::ParentDir => _ = shown.pop(),
                _ => {}
            }
        }
        if shown.as_os_str().is_empty() { Path::new(".").into() } else { shown.into() }
    }

    /// Resolves all of a path but its last component, which may be missing.
    pub(crate) fn resolve<'a>(&self, at: impl Into<PathAt<'a>>) -> Result<ResolvedPath<'a>, Errno> {
        let at = at.into();
        let (start, path) = (at.start(), at.path);
        let bytes = without_nul(path)?;
        match bytes.len() {
            0 => return Err(Errno::NotFound),
            PATH_MAX.. => return Err(Errno::NameTooLong),
            _ => {}
        }
        let wants_dir = bytes.ends_with(b"/");
        let mut dirs: SmallVec<_> = self.entries_above(start).map(|entry| entry.dir).collect();
        dirs.reverse();
        dirs.push(start);
        let mut resolved = ResolvedPath { dirs, name: None, ino: Some(start), wants_dir };
        for component in path.components() {
            resolved.enter(self)?;
            match component {
                // No name can be found in a removed directory, or made there.
                Component::Normal(_) if self.is_removed(resolved.dir()) => {
                    return Err(Errno::NotFound);
                }
                Component::Normal(name) => {
                    resolved.name = Some(name);
                    resolved.ino =
                        self.entries(resolved.dir()).and_then(|dir| dir.get(name)).copied();
                }
                Component::ParentDir if resolved.dirs.len() > 1 => {
                    resolved.dirs.pop();
                    resolved.ino = Some(resolved.dir());
                }
                _ => {}
            }
        }
        // `components` drops a final `.`, but it matters: the name before it must be a directory.
        if bytes.rsplit(|&byte| byte == b'/').find(|part| !part.is_empty()) == Some(b".") {
            resolved.enter(self)?;
        }
        Ok(resolved)
    }

    fn is_removed(&self, dir: Ino) -> bool {
        dir != Ino::ROOT && self.node(dir).links.live == 0
    }

    /// What `resolved` names, which must exist.
    pub(crate) fn existing(&self, resolved: &ResolvedPath<'_>) -> Result<Ino, Errno> {
        let ino = resolved.look_up()?.ok_or(Errno::NotFound)?;
        if resolved.wants_dir && !self.node(ino).is_dir() { Err(Errno::NotDir) } else { Ok(ino) }
    }

    pub(crate) fn find<'a>(&self, at: impl Into<PathAt<'a>>) -> Result<Ino, Errno> {
        self.existing(&self.resolve(at)?)
    }

    /// The regular file at `path`.
    pub(crate) fn find_file(&self, path: &Path) -> Result<Ino, Errno> {
        self.regular(self.find(path)?)
    }

    /// `ino` if it is a regular file, and otherwise the error for opening it as one.
    pub(crate) fn regular(&self, ino: Ino) -> Result<Ino, Errno> {
        match self.node(ino).content {
            NodeContent::File(_) => Ok(ino),
            NodeContent::Dir(_) => Err(Errno::IsDir),
            NodeContent::Symlink(_) => Err(Errno::Loop),
            NodeContent::Special(_) => Err(Errno::Invalid),
        }
    }
}
