//! The real directories that stand for the disk.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use rustix::fs::{StatVfsMountFlags, statvfs};

use crate::disk::control::host;
use crate::disk::model::state::DiskState;
use crate::disk::settings::DiskSettings;

/// Memory that looks like a disk, where the syncs of checks cost nothing.
const MEMORY: &str = "/dev/shm";
const MEMORY_FREE_MIN: u64 = 2 << 30;

/// A directory that is removed with all that is in it, whatever its modes.
#[derive(Debug)]
pub(crate) struct ScratchDir(PathBuf);

impl ScratchDir {
    /// Under `TMPDIR` if that is set, and otherwise in memory if there is room.
    pub(crate) fn new() -> io::Result<Self> {
        let roomy = statvfs(MEMORY).is_ok_and(|it| {
            it.f_bavail.saturating_mul(it.f_frsize) >= MEMORY_FREE_MIN
                && !it.f_flag.contains(StatVfsMountFlags::NOEXEC)
        });
        let memory = (roomy && env::var_os("TMPDIR").is_none()).then(|| Self::within(MEMORY));
        memory.and_then(Result::ok).map_or_else(|| Self::within(env::temp_dir()), Ok)
    }

    pub(crate) fn within(parent: impl AsRef<Path>) -> io::Result<Self> {
        let parent = parent.as_ref();
        // The kernel reports a traced program's paths with their links resolved.
        let make =
            || tempfile::Builder::new().prefix("wreckon-").tempdir_in(parent.canonicalize()?);
        make().map(|dir| Self(dir.keep())).map_err(|error| {
            let parent = parent.display();
            io::Error::other(format!("cannot make a scratch directory in {parent}: {error}"))
        })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for ScratchDir {
    fn drop(&mut self) {
        if fs::remove_dir_all(&self.0).is_err() {
            let _ = fs::set_permissions(&self.0, fs::Permissions::from_mode(0o700));
            visit(&self.0, |path, kind| {
                if kind.is_dir() {
                    let _ = fs::set_permissions(path, fs::Permissions::from_mode(0o700));
                }
            });
            let _ = fs::remove_dir_all(&self.0);
        }
    }
}

/// Shows `visitor` all that can be reached below `root`, a directory before it is entered.
fn visit(root: &Path, mut visitor: impl FnMut(&Path, fs::FileType)) {
    let mut dirs = vec![root.to_owned()];
    while let Some(dir) = dirs.pop() {
        for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
            let Ok(kind) = entry.file_type() else { continue };
            visitor(&entry.path(), kind);
            dirs.extend(kind.is_dir().then(|| entry.path()));
        }
    }
}

/// Whether the simulated disk can hold such a thing. Sockets and pipes store nothing.
pub(crate) fn is_stored(kind: fs::FileType) -> bool {
    kind.is_file() || kind.is_dir() || kind.is_symlink()
}

/// What a command has left in `root`, whose sockets and pipes are removed.
pub(crate) fn load_directory(root: &Path, settings: DiskSettings) -> io::Result<DiskState> {
    visit(root, |path, kind| {
        if !is_stored(kind) {
            let _ = fs::remove_file(path);
        }
    });
    host::load(root, settings)
}
