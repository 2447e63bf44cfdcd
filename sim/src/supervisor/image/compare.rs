//! Compares real files with the model's.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{SeekFrom, seek};

use super::attributes::{attributes_of, make_readable};
use crate::disk::geometry::{Geometry, relative};
use crate::disk::model::file::FileState;
use crate::disk::model::names::Ino;
use crate::disk::model::state::{DiskState, Node, NodeContent, SpecialFile};

/// How much of a file is read at a time. A shorter range is read without looking for holes.
const CHUNK: u64 = 64 << 10;

/// Calls `visit` with the offset, the bytes and nothing of the holes of `bytes` in `file`, a chunk
/// at a time. Chunks start at multiples of `align`.
pub(crate) fn read_data(
    file: &File,
    bytes: &Range<u64>,
    align: u64,
    mut visit: impl FnMut(u64, &[u8]),
) -> io::Result<()> {
    let len = bytes.end.saturating_sub(bytes.start);
    let (mut chunk, mut offset) = (vec![0; relative(&(0..len.min(CHUNK)), 0).end], bytes.start);
    while offset < bytes.end {
        let mut end = bytes.end;
        if len > CHUNK {
            let Ok(data) = seek(file, SeekFrom::Data(offset)) else { break };
            offset = offset.max(data - data % align);
            end = end
                .min(seek(file, SeekFrom::Hole(data)).map_or(end, |it| it.next_multiple_of(align)));
        }
        while offset < end {
            let wanted = &mut chunk[relative(&(offset..end.min(offset + CHUNK)), offset)];
            let count = file.read_at(wanted, offset)?;
            visit(offset, &wanted[..count]);
            if count < wanted.len() {
                return Ok(());
            }
            offset += count as u64;
        }
    }
    Ok(())
}

/// Calls `visit` with the offset, the real bytes and the model's bytes of each page of `bytes` in
/// which the two differ. `bytes` starts at a page. What lies past the model's end is left out.
pub(crate) fn differing_pages(
    real: &File,
    model: &FileState,
    geometry: Geometry,
    bytes: &Range<u64>,
    mut visit: impl FnMut(u64, &[u8], &[u8]),
) -> io::Result<()> {
    let bytes = bytes.start..bytes.end.min(model.len());
    let (mut known, zeros) = (vec![0; geometry.page_len()], vec![0; geometry.page_len()]);
    let mut compare = |offset, page: &[u8]| {
        let len = model.read(geometry, &mut known, offset).min(page.len());
        if page[..len] != known[..len] {
            visit(offset, &page[..len], &known[..len]);
        }
    };
    let (mut holes, mut reached) = (Vec::new(), bytes.start);
    read_data(real, &bytes, geometry.page(), |start, chunk| {
        holes.extend((reached < start).then_some(reached..start));
        reached = start + chunk.len() as u64;
        let offsets = (start..).step_by(geometry.page_len());
        offsets
            .zip(chunk.chunks(geometry.page_len()))
            .for_each(|(offset, page)| compare(offset, page));
    })?;
    holes.push(reached.next_multiple_of(geometry.page())..bytes.end);
    for page in holes.iter().flat_map(|hole| model.held_pages(geometry.pages(hole))) {
        compare(geometry.page_bytes(page).start, &zeros);
    }
    Ok(())
}

pub(crate) fn special_kind(metadata: &Metadata) -> Option<SpecialFile> {
    let kind = metadata.file_type();
    kind.is_socket().then_some(SpecialFile::Socket).or(kind.is_fifo().then_some(SpecialFile::Fifo))
}

/// Compares a real directory with a disk.
pub(super) struct TreeComparison<'a, F> {
    pub(super) root: &'a Path,
    pub(super) state: &'a DiskState,
    /// Whether what is at a path is known to be this node, without a look at it.
    pub(super) is_known: F,
}

impl<F: Fn(&Path, &Node) -> bool> TreeComparison<'_, F> {
    /// The first path at which names, types, modes, owners, hard links or contents differ.
    pub(super) fn first_difference(&self) -> io::Result<Option<PathBuf>> {
        let mut inodes: BTreeMap<Ino, u64> = BTreeMap::new();
        for (path, ino) in std::iter::once((PathBuf::new(), Ino::ROOT)).chain(self.state.tree()) {
            let (node, real) = (self.state.node(ino), self.root.join(&path));
            if !node.is_dir() && (self.is_known)(&path, node) {
                continue;
            }
            let Ok(metadata) = real.symlink_metadata() else { return Ok(Some(path)) };
            // Another name of the file has been compared already, and that may have changed its mode.
            let same = match inodes.insert(ino, metadata.ino()) {
                Some(inode) => inode == metadata.ino(),
                None => self.is_same(&real, &metadata, node)?,
            };
            if !same {
                return Ok(Some(if ino == Ino::ROOT { ".".into() } else { path }));
            }
            if let Some(entries) = self.state.entries(ino) {
                for entry in fs::read_dir(&real)? {
                    let name = entry?.file_name();
                    if !entries.contains_key(&*name) {
                        return Ok(Some(path.join(name)));
                    }
                }
            }
        }
        Ok(None)
    }

    fn is_same(&self, real: &Path, metadata: &Metadata, node: &Node) -> io::Result<bool> {
        let (found, wanted) = (attributes_of(metadata), node.attributes);
        // A replay by another user cannot give files their owners.
        let owner_fits = found.owner == wanted.owner || found.owner.is_none();
        if found.mode != wanted.mode || !owner_fits {
            return Ok(false);
        }
        Ok(match &node.content {
            NodeContent::Dir(_) => metadata.is_dir() && make_readable(real, metadata).is_ok(),
            NodeContent::Symlink(target) => fs::read_link(real).is_ok_and(|it| it == **target),
            NodeContent::Special(kind) => special_kind(metadata) == Some(*kind),
            NodeContent::File(file) if metadata.is_file() && metadata.len() == file.len() => {
                make_readable(real, metadata)?;
                let (mut same, geometry) = (true, self.state.geometry());
                differing_pages(&File::open(real)?, file, geometry, &(0..u64::MAX), |_, _, _| {
                    same = false;
                })?;
                same
            }
            NodeContent::File(_) => false,
        })
    }
}
