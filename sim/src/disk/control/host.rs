//! Copies between the simulated disk and real directories.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use wreckon::vfs::OpenOptions;

use crate::choice::choices::Choices;
use crate::disk::calls::machine::Machine;
use crate::disk::calls::trace::CallSite;
use crate::disk::model::attributes::Attributes;
use crate::disk::model::state::{DiskState, NodeContent};
use crate::disk::settings::DiskSettings;

/// How many pages of a real file are read at once.
const CHUNK_PAGES: u64 = 16;

/// What identifies a real file, whichever of its hard links leads to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct FileId {
    device: u64,
    inode: u64,
}

/// Adds `path` to the message of an error.
fn with_path<T>(path: &Path, result: io::Result<T>) -> io::Result<T> {
    result.map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))
}

/// A simulated disk that holds a copy of the real directory `root`, all of it durable.
pub(crate) fn load(root: &Path, settings: DiskSettings) -> io::Result<DiskState> {
    let machine = Machine::new(DiskState::new(settings), Choices::default(), 0);
    let mut loader = DirLoader { machine, linked: BTreeMap::new() };
    let mut dirs = vec![PathBuf::new()];
    while let Some(dir) = dirs.pop() {
        let names = with_path(&root.join(&dir), wreckon::vfs::Fs::os().list(root.join(&dir)))?;
        for path in names.into_iter().map(|name| dir.join(name)) {
            let real = root.join(&path);
            if with_path(&real, loader.copy(&real, &path))? {
                dirs.push(path);
            }
        }
    }
    loader.machine.disk.state.sync_all();
    Ok(loader.machine.disk.state)
}

/// Copies the entries of a real directory onto a simulated disk.
struct DirLoader {
    machine: Machine,
    /// The first name of each file that has several.
    linked: BTreeMap<FileId, PathBuf>,
}

impl DirLoader {
    /// Copies one entry, and tells whether it is a directory.
    fn copy(&mut self, real: &Path, path: &Path) -> io::Result<bool> {
        let metadata = fs::symlink_metadata(real)?;
        let machine = &mut self.machine;
        if let Some(id) = platform::shared_identity(&metadata) {
            let first = self.linked.entry(id).or_insert_with(|| path.to_owned());
            if first != path {
                machine.hard_link(CallSite::None, &*first, path)?;
                return Ok(false);
            }
        }
        if metadata.is_symlink() {
            machine.symlink(CallSite::None, &fs::read_link(real)?, path)?;
            return Ok(false);
        } else if metadata.is_dir() {
            machine.create_dir(CallSite::None, path)?;
        } else if metadata.is_file() {
            Self::copy_file(machine, &mut fs::File::open(real)?, metadata.len(), path)?;
        } else {
            let reason = "the simulated disk holds only files, directories and symbolic links";
            return Err(io::Error::new(ErrorKind::Unsupported, reason));
        }
        if let Some(mode) = platform::mode(&metadata) {
            machine
                .disk
                .state
                .set_attributes(machine.disk.state.find(path)?, Attributes::with_mode(mode));
        }
        Ok(metadata.is_dir())
    }

    fn copy_file(
        machine: &mut Machine,
        real: &mut fs::File,
        len: u64,
        path: &Path,
    ) -> io::Result<()> {
        let fd = machine.open(CallSite::None, path, OpenOptions::write_only().create_new(true))?;
        machine.set_len(CallSite::None, fd, len)?;
        let page = machine.disk.state.geometry().page();
        let (mut offset, mut chunk) = (0, Vec::new());
        while let Some(data) = platform::next_data(real, offset).filter(|&data| data < len) {
            offset = real.seek(SeekFrom::Start(offset.max(data - data % page)))?;
            chunk.clear();
            if Read::take(&mut *real, CHUNK_PAGES * page).read_to_end(&mut chunk)? == 0 {
                break;
            }
            for bytes in chunk.chunks(machine.disk.state.geometry().page_len()) {
                if bytes.iter().any(|&byte| byte != 0) {
                    machine.write(CallSite::None, fd, bytes, offset)?;
                }
                offset += bytes.len() as u64;
            }
        }
        machine.close(fd);
        Ok(())
    }
}

/// Writes what programs see of `state` into the empty directory `root`.
pub(crate) fn store(state: &DiskState, root: &Path) -> io::Result<()> {
    with_path(root, fs::create_dir_all(root))?;
    if with_path(root, fs::read_dir(root))?.next().is_some() {
        return with_path(root, Err(ErrorKind::DirectoryNotEmpty.into()));
    }
    let tree = state.tree();
    let mut first_names = BTreeMap::new();
    for (path, ino) in &tree {
        let real = root.join(path);
        let first = *first_names.entry(ino).or_insert(path);
        let result = match &state.node(*ino).content {
            _ if first != path => fs::hard_link(root.join(first), &real),
            NodeContent::Dir(_) => fs::create_dir(&real),
            NodeContent::Symlink(target) => platform::symlink(target, &real),
            NodeContent::Special(_) => Err(ErrorKind::Unsupported.into()),
            NodeContent::File(file) => fs::File::create_new(&real).and_then(|mut out| {
                let mut result = out.set_len(file.len());
                file.visit(state.geometry(), |offset, bytes| {
                    if result.is_ok() {
                        result =
                            out.seek(SeekFrom::Start(offset)).and_then(|_| out.write_all(bytes));
                    }
                });
                result
            }),
        };
        with_path(&real, result)?;
    }
    // Permissions are set last, and on children before their parents, because they may forbid the
    // writes that would otherwise follow.
    for (path, ino) in tree.iter().rev() {
        let (node, real) = (state.node(*ino), root.join(path));
        if !matches!(node.content, NodeContent::Symlink(_)) {
            with_path(&real, platform::set_mode(&real, node.attributes.mode))?;
        }
    }
    Ok(())
}

#[cfg(unix)]
mod platform {
    pub(crate) use std::os::unix::fs::symlink;
    use std::os::unix::fs::{MetadataExt, PermissionsExt};
    use std::path::Path;
    use std::{fs, io};

    /// The identity of a file that has more than one name.
    pub(super) fn shared_identity(metadata: &fs::Metadata) -> Option<super::FileId> {
        (!metadata.is_dir() && metadata.nlink() > 1)
            .then(|| super::FileId { device: metadata.dev(), inode: metadata.ino() })
    }

    #[expect(clippy::unnecessary_wraps, reason = "other systems have no mode")]
    pub(crate) fn mode(metadata: &fs::Metadata) -> Option<u32> {
        Some(metadata.mode() & 0o7777)
    }

    pub(crate) fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
        fs::set_permissions(path, fs::Permissions::from_mode(mode))
    }

    /// The first byte from `offset` on that may be outside a hole.
    pub(crate) fn next_data(file: &fs::File, offset: u64) -> Option<u64> {
        #[cfg(target_os = "linux")]
        match rustix::fs::seek(file, rustix::fs::SeekFrom::Data(offset)) {
            Ok(data) => return Some(data),
            Err(rustix::io::Errno::NXIO) => return None,
            Err(_) => {}
        }
        let _ = file;
        Some(offset)
    }
}

#[cfg(not(unix))]
#[expect(clippy::unnecessary_wraps, reason = "the signatures are those of Unix")]
mod platform {
    use std::path::Path;
    use std::{fs, io};

    pub(crate) fn symlink(_: &Path, _: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub(super) fn shared_identity(_: &fs::Metadata) -> Option<super::FileId> {
        None
    }

    pub(crate) fn mode(_: &fs::Metadata) -> Option<u32> {
        None
    }

    pub(crate) fn set_mode(_: &Path, _: u32) -> io::Result<()> {
        Ok(())
    }

    pub(crate) fn next_data(_: &fs::File, offset: u64) -> Option<u64> {
        Some(offset)
    }
}
