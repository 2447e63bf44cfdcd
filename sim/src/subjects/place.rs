//! Where a store lives: under one name for good, in one backup after another, or in a directory
//! that belongs to someone else.
//!
//! A backup holds what its store does, so moving to it changes nothing in the model. The search can
//! then crash the backup at any call, and holds the copy to all that it asked of the original.

use wreckon::vfs::Fs;

use crate::oracle::reached::reached;
use crate::oracle::subject::Result;

/// What one seed does about the place of its store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Housing {
    #[default]
    Fixed,
    /// An operation may back up `log` to `log.1`, and so on. The newest copy is the store.
    Moving,
    /// The store was put in another user's directory, and is opened through a
    /// [`ForeignDir`](super::foreign_dir::ForeignDir).
    Foreign,
}

/// The path of a store, or of one of its backups.
#[derive(Clone, Debug)]
pub(super) struct Place {
    pub(super) fs: Fs,
    name: &'static str,
    /// How many backups lie between the first store and this one.
    moves: u32,
}

impl Place {
    /// Where the store is now that was first called `name`.
    pub(super) fn find(fs: &Fs, name: &'static str, housing: Housing) -> Result<Self> {
        let mut place = Self { fs: fs.clone(), name, moves: 0 };
        if housing == Housing::Moving {
            let names = fs.list(".")?;
            let names = || names.iter().filter_map(|it| it.to_str());
            let number = |it: &str| it.strip_prefix(name)?.strip_prefix('.')?.parse().ok();
            place.moves = names().filter_map(number).max().unwrap_or(0);
            if names().any(|it| it.starts_with(&place.next().path())) {
                reached("interrupted backup");
            }
        }
        Ok(place)
    }

    pub(super) fn path(&self) -> String {
        if self.moves == 0 { self.name.to_owned() } else { format!("{}.{}", self.name, self.moves) }
    }

    /// Where the next backup goes. As soon as it is there, it is the store.
    pub(super) fn next(&self) -> Self {
        Self { moves: self.moves + 1, ..self.clone() }
    }

    /// Renames what is here, so that it is never taken for the store again.
    pub(super) fn set_aside(&self) -> Result {
        let mut unique = [0; 4];
        self.fs.random(&mut unique)?;
        Ok(self.fs.rename(self.path(), format!("aside-{:08x}", u32::from_le_bytes(unique)))?)
    }

    /// Notes that the store here has taken a commit.
    pub(super) fn mark_commit(&self) {
        if self.moves > 0 {
            reached("commit to a backup");
        }
    }
}

/// What a process has left after a move has failed. It cannot tell which copy is the store.
pub(super) const NO_STORE: &str = "the store was given up when a move to a backup failed";
