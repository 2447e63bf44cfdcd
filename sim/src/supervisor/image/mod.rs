//! Real directories that show one image of the disk after another.
//!
//! Two crash images of a run differ in little, and a check changes little. So a directory is not
//! written anew for each image. It remembers what it shows, inotify tells what the last command
//! touched, and only what differs is written.
//!
//! ```text
//!  what it showed ── `watcher`: minus what the command touched ── `update` ──► the next image
//! ```
//!
//! A small image is quicker to write anew than to watch, and so is written anew. `compare` finds
//! where a real directory differs from the disk.

pub(crate) mod attributes;
pub(crate) mod compare;

mod update;
mod watcher;

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::scratch::remove_all;
use crate::disk::model::state::{DiskState, Node};
use compare::TreeComparison;
use update::{Entry, Update};
use watcher::Watcher;

/// A directory is watched once it has shown an image with more entries or bytes than these.
const UNWATCHED_ENTRIES_MAX: usize = 12;
const UNWATCHED_BYTES_MAX: u64 = 256 << 10;

/// Whether what a command changes is found out, or everything is taken to have changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Watching {
    NotYet,
    Wanted,
    /// The system has run out of inotify's instances or watches.
    Impossible,
}

/// A real directory that shows an image of the disk. Its root keeps its inode.
#[derive(Debug)]
pub(crate) struct ImageDir {
    root: PathBuf,
    watching: Watching,
    /// What it shows, and what has been touched since.
    watched: Option<(Entry, Watcher)>,
}

impl ImageDir {
    /// Whatever is in `root` will be removed. It is made if it does not exist.
    pub(crate) fn new(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into(), watching: Watching::NotYet, watched: None }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.root
    }

    /// Makes the directory hold just what programs see of `state`. Nothing may be running in it.
    pub(crate) fn show(&mut self, state: &DiskState) -> io::Result<()> {
        // A command can leave anything behind, so any failure is met by starting afresh.
        if self.update(state).is_ok_and(|done| done) {
            return Ok(());
        }
        self.watched = None;
        if self.watching == Watching::Wanted {
            if Watcher::new().and_then(|watcher| self.rebuild(state, Some(watcher))).is_ok() {
                return Ok(());
            }
            self.watching = Watching::Impossible;
        }
        let root = self.root.display().to_string();
        self.rebuild(state, None)
            .map_err(|error| io::Error::other(format!("cannot write an image to {root}: {error}")))
    }

    /// Changes only what differs, and tells whether that was possible.
    fn update(&mut self, state: &DiskState) -> io::Result<bool> {
        let Some((shown, watcher)) = &mut self.watched else { return Ok(false) };
        let touched = std::mem::take(watcher.touched());
        if touched.everything {
            return Ok(false);
        }
        for path in &touched.inodes {
            shown.find_mut(path).into_iter().for_each(|entry| entry.is_touched = true);
        }
        let mut update = Update::new(&self.root, state, Some(watcher));
        touched.names.iter().try_for_each(|path| update.discard(shown, path))?;
        update.apply(shown)?;
        // These events are our own.
        *watcher.touched() = watcher::Touched::default();
        Ok(true)
    }

    fn rebuild(&mut self, state: &DiskState, mut watcher: Option<Watcher>) -> io::Result<()> {
        if self.root.symlink_metadata().is_ok_and(|it| it.is_dir()) {
            fs::set_permissions(&self.root, fs::Permissions::from_mode(0o700))?;
            fs::read_dir(&self.root)?.try_for_each(|entry| remove_all(&entry?.path()))?;
        } else {
            remove_all(&self.root)?;
            fs::create_dir_all(&self.root)?;
        }
        let watch =
            watcher.as_mut().map(|it| it.add(&self.root, Path::new(""), true)).transpose()?;
        let mut shown = Entry::root(state, watch);
        let mut update = Update::new(&self.root, state, watcher.as_mut());
        update.apply(&mut shown)?;
        let is_large = update.entries_made > UNWATCHED_ENTRIES_MAX
            || update.bytes_written > UNWATCHED_BYTES_MAX;
        if is_large && self.watching == Watching::NotYet {
            self.watching = Watching::Wanted;
        }
        if let Some(mut watcher) = watcher {
            *watcher.touched() = watcher::Touched::default();
            self.watched = Some((shown, watcher));
        }
        Ok(())
    }

    /// A path at which the directory, as a command has left it, differs from `state`.
    pub(crate) fn find_difference(&mut self, state: &DiskState) -> io::Result<Option<PathBuf>> {
        let watched = self.watched.as_mut().map(|(shown, watcher)| (&*shown, &*watcher.touched()));
        let geometry = state.geometry();
        let is_known = |path: &Path, node: &Node| {
            let untouched = watched.filter(|(_, touched)| !touched.includes(path));
            untouched.and_then(|(shown, _)| shown.find(path)).is_some_and(|entry| {
                entry.node.attributes == node.attributes
                    && entry.node.content_digest(geometry) == node.content_digest(geometry)
            })
        };
        TreeComparison { root: &self.root, state, is_known }.first_difference()
    }
}
