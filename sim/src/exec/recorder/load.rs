//! Describes a real directory as the steps that would build it.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::recording::Recording;
use crate::disk::call::Call;
use crate::disk::model::page::is_zeros;
use crate::supervisor::arch::PAGE;
use crate::supervisor::files::escaped::{BYTES_MAX, EscapedBytes};
use crate::supervisor::files::steps::{NodeId, RecordedOp, RecordedStep, STEPS_MAX};
use crate::supervisor::image::attributes::{attributes_of, make_readable};
use crate::supervisor::image::compare::{read_data, special_kind};

/// The unit in which `stat` counts the space that a file takes up.
const BLOCK: u64 = 512;

#[derive(Default)]
struct Loader {
    steps: Vec<RecordedStep>,
    bytes: usize,
    /// By inode number.
    nodes: BTreeMap<u64, NodeId>,
}

impl Loader {
    /// Adds what is at `real`, but not the entries of a directory.
    fn add(&mut self, real: &Path, path: &Path, metadata: &Metadata) -> io::Result<()> {
        let (node, attributes) = (NodeId(self.nodes.len()), attributes_of(metadata));
        if let Some(&first) = self.nodes.get(&metadata.ino()) {
            self.steps.push(RecordedStep::new(path, RecordedOp::Link(first)));
            return Ok(());
        }
        self.nodes.insert(metadata.ino(), node);
        let op = match special_kind(metadata) {
            _ if node == NodeId(0) => RecordedOp::SetAttributes(Call::Chmod),
            Some(kind) => RecordedOp::CreateSpecial(kind),
            None if metadata.is_dir() => RecordedOp::CreateDir { mode: attributes.mode },
            None if metadata.is_file() => RecordedOp::Create { mode: attributes.mode },
            None if metadata.is_symlink() => {
                RecordedOp::Symlink(fs::read_link(real)?.as_path().into())
            }
            None => return Err(io::Error::other("a device cannot be part of a crash image")),
        };
        self.steps.push(RecordedStep {
            attributes: vec![(node, attributes)],
            ..RecordedStep::new(path, op)
        });
        if metadata.is_dir() || metadata.is_file() {
            make_readable(real, metadata)?;
        }
        if metadata.is_file() {
            self.add_contents(&File::open(real)?, path, node, metadata)
        } else {
            Ok(())
        }
    }

    fn add_contents(
        &mut self,
        file: &File,
        path: &Path,
        node: NodeId,
        metadata: &Metadata,
    ) -> io::Result<()> {
        let (len, bytes_before) = (metadata.len(), self.bytes);
        self.steps.push(RecordedStep::new(path, RecordedOp::SetLen { node, len }));
        read_data(file, &(0..len), PAGE as u64, |mut offset, chunk| {
            let pages: Vec<_> = chunk.chunks(PAGE).map(|page| (is_zeros(page), page)).collect();
            for run in pages.chunk_by(|(a, _), (b, _)| a == b) {
                let run_len: usize = run.iter().map(|(_, page)| page.len()).sum();
                if !run[0].0 && self.bytes <= BYTES_MAX {
                    let data = EscapedBytes(
                        run.iter().map(|&(_, page)| page).collect::<Vec<_>>().concat(),
                    );
                    self.steps.push(RecordedStep::new(
                        path,
                        RecordedOp::Write { node, offset, synced: false, data },
                    ));
                    self.bytes += run_len;
                }
                offset += run_len as u64;
            }
        })?;
        // Pages of zeros are not kept. If they have their space, they must not pass for holes.
        if ((self.bytes - bytes_before) as u64) < len
            && metadata.blocks().saturating_mul(BLOCK) >= len
        {
            self.steps.push(RecordedStep::new(
                path,
                RecordedOp::Allocate { node, end: len, reserved: len },
            ));
        }
        Ok(())
    }
}

/// The steps that make a copy of `root` of an empty disk. It may change modes that forbid reading.
pub(crate) fn describe_directory(root: &Path) -> io::Result<Recording> {
    let (mut loader, mut unvisited) = (Loader::default(), vec![PathBuf::new()]);
    while let Some(path) = unvisited.pop() {
        let real = root.join(&path);
        let mut visit = || {
            let metadata = real.symlink_metadata()?;
            loader.add(&real, &path, &metadata)?;
            let entries = metadata.is_dir().then(|| fs::read_dir(&real)).transpose()?;
            let names =
                entries.into_iter().flatten().map(|entry| Ok(path.join(entry?.file_name())));
            names.collect::<io::Result<Vec<_>>>()
        };
        let mut inner =
            visit().map_err(|error| io::Error::other(format!("{}: {error}", path.display())))?;
        inner.sort();
        unvisited.extend(inner.into_iter().rev());
        if loader.bytes > BYTES_MAX {
            return Err(io::Error::other(format!("it is over {} MiB", BYTES_MAX >> 20)));
        } else if loader.steps.len() > STEPS_MAX {
            return Err(io::Error::other(format!("it takes over {STEPS_MAX} calls to make")));
        }
    }
    Ok(Recording { steps: loader.steps, ..Recording::default() })
}
