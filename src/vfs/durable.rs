//! Two changes that take several calls to make durable, and are easy to get wrong.

use std::io::{self, ErrorKind};
use std::path::Path;

use super::fs::Fs;

impl Fs {
    /// Creates a directory and any of its parents that are missing, and makes their names durable.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::AlreadyExists`] or [`ErrorKind::NotADirectory`] if a file is in the way, or
    /// the error of a call that failed. Some of the directories may then exist.
    pub fn create_dir_all(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let mut missing = Vec::new();
        for dir in path.as_ref().ancestors().take_while(|dir| !dir.as_os_str().is_empty()) {
            if !self.exists(dir)? {
                missing.push(dir);
                continue;
            }
            if !self.metadata(dir)?.is_dir() {
                return Err(ErrorKind::AlreadyExists.into());
            }
            // An earlier call may have been killed between making this directory and syncing its
            // name. It cannot have made one in a parent that we may not open.
            match self.sync_parent(dir) {
                Err(error) if error.kind() != ErrorKind::PermissionDenied => return Err(error),
                _ => break,
            }
        }
        for dir in missing.into_iter().rev() {
            match self.create_dir(dir) {
                Err(error)
                    if error.kind() == ErrorKind::AlreadyExists && self.metadata(dir)?.is_dir() => {
                }
                result => result?,
            }
            // Without this, a power cut could take the directory and all that is later put in it.
            self.sync_parent(dir)?;
        }
        Ok(())
    }

    /// Creates or replaces the file at `path`, atomically and durably. After a crash it has its
    /// old contents or `data`, and once this returns it has `data`.
    ///
    /// The file is a new one. On Unix it gets the permissions of the old one, and its owner and
    /// group if the process may give them. A symbolic link at `path` is followed. A crash may leave
    /// a file named `*.wreckon-tmp` beside it, which can be removed.
    ///
    /// # Errors
    ///
    /// The error of a call that failed. The file then has its old contents or `data`.
    pub fn replace(&self, path: impl AsRef<Path>, data: impl AsRef<[u8]>) -> io::Result<()> {
        let path = self.follow_links(path)?;
        // A name of its own keeps this call apart from any other that replaces the same file.
        let mut unique = [0; 8];
        self.random(&mut unique)?;
        let suffix = format!(".{:016x}.wreckon-tmp", u64::from_le_bytes(unique));
        let name = path.file_name().ok_or(ErrorKind::IsADirectory)?.to_string_lossy();
        // No name may be longer than 255 bytes.
        let name = &name[..name.floor_char_boundary(255 - suffix.len())];
        let temporary = path.with_file_name(format!("{name}{suffix}"));

        let file = self.create_like(&temporary, &path)?;
        let renamed = file.write_all_at(data.as_ref(), 0).and_then(|()| {
            // Without this, a power cut could keep the new name and lose the contents behind it.
            file.sync_data()?;
            self.rename(&temporary, &path)
        });
        if renamed.is_err() {
            let _ = self.remove_file(&temporary);
        }
        renamed?;
        // Without this, a power cut could bring back the old file.
        self.sync_parent(&path)
    }
}
