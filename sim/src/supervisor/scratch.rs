//! The real directories that stand for the disk.

use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use rustix::fs::{StatVfsMountFlags, statfs, statvfs};

/// Memory that looks like a disk, where the syncs of checks cost nothing.
const MEMORY: &str = "/dev/shm";
const MEMORY_FREE_MIN: u64 = 2 << 30;
const PREFIX: &str = "wreckon-";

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

    /// Under `TMPDIR` if that is set, and otherwise on a real file system if there is one. Some
    /// programs notice that they are in memory, and then do not sync as they would on a disk.
    pub(crate) fn on_disk() -> io::Result<Self> {
        let is_disk = |dir: &&str| {
            statfs(*dir).is_ok_and(|it| it.f_type != libc::TMPFS_MAGIC)
                && statvfs(*dir).is_ok_and(|it| !it.f_flag.contains(StatVfsMountFlags::NOEXEC))
        };
        let usual = ["/tmp", "/var/tmp"].into_iter().filter(|_| env::var_os("TMPDIR").is_none());
        let found = usual.filter(is_disk).find_map(|dir| Self::within(dir).ok());
        found.map_or_else(|| Self::within(env::temp_dir()), Ok)
    }

    /// At the very `path` that an earlier one had, if that is free.
    pub(crate) fn again(path: &Path) -> Option<Self> {
        let is_ours = path.file_name()?.as_encoded_bytes().starts_with(PREFIX.as_bytes());
        let is_plain = path.parent()?.canonicalize().ok()? == path.parent()?;
        let make = || fs::DirBuilder::new().mode(0o700).create(path).is_ok();
        (is_ours && is_plain && make()).then(|| Self(path.to_owned()))
    }

    pub(crate) fn within(parent: impl AsRef<Path>) -> io::Result<Self> {
        let parent = parent.as_ref();
        // The kernel reports a traced program's paths with their links resolved.
        let make = || tempfile::Builder::new().prefix(PREFIX).tempdir_in(parent.canonicalize()?);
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
        let _ = remove_all(&self.0);
    }
}

/// Removes whatever is at `path`, with all that is in it, whatever its modes. It follows no link.
pub(crate) fn remove_all(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        Err(error) if error.kind() == io::ErrorKind::IsADirectory => {}
        Err(_) if path.symlink_metadata().is_ok_and(|it| it.is_dir()) => {}
        result => return result,
    }
    if fs::remove_dir_all(path).is_ok() {
        return Ok(());
    }
    let mut dirs = vec![path.to_owned()];
    while let Some(dir) = dirs.pop() {
        let _ = fs::set_permissions(&dir, fs::Permissions::from_mode(0o700));
        let entries = fs::read_dir(dir).into_iter().flatten().flatten();
        let inner = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
        dirs.extend(inner.map(|entry| entry.path()));
    }
    fs::remove_dir_all(path)
}

/// Copies the files, directories and links in `from` to a new directory.
pub(crate) fn copy_all(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let (source, target) = entry.map(|it| (it.path(), to.join(it.file_name())))?;
        match source.symlink_metadata()?.file_type() {
            kind if kind.is_dir() => copy_all(&source, &target)?,
            kind if kind.is_file() => _ = fs::copy(source, target)?,
            kind if kind.is_symlink() => std::os::unix::fs::symlink(source.read_link()?, target)?,
            _ => {}
        }
    }
    Ok(())
}
