//! Finds what a traced thread means by a path, a descriptor or an address.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::tracee::Tracee;
use crate::disk::geometry::overlap;
use crate::disk::model::state::DiskState;
use crate::supervisor::recording::NodeId;
use crate::supervisor::scratch::is_stored;

/// As many symbolic links as Linux follows in one path.
const LINKS_MAX: u32 = 40;

/// What a call is aimed at.
#[derive(Debug)]
pub(crate) enum CallTarget {
    Fd(i32),
    Path { dir: i32, path: PathBuf, follows: bool },
}

/// Something in the directory, or a place for it.
#[derive(Clone, Debug)]
pub(crate) struct TracedPath {
    /// Its path from the directory.
    pub(crate) name: PathBuf,
    /// A path by which the tracer can reach it, even if it has no name left.
    pub(crate) real: PathBuf,
    /// What is there, and its length.
    pub(crate) found: Option<(NodeId, Metadata)>,
}

/// The directory that stands for the disk, and the number of each thing in it.
#[derive(Debug)]
pub(crate) struct TracedDirectory {
    pub(crate) root: PathBuf,
    /// By inode number.
    nodes: HashMap<u64, NodeId>,
    count: usize,
    pub(crate) device: u64,
}

impl TracedDirectory {
    /// `root` holds a copy of `state`.
    pub(crate) fn new(root: &Path, state: &DiskState) -> io::Result<Self> {
        let device = root.metadata()?.dev();
        let mut directory = Self { root: root.to_owned(), nodes: HashMap::new(), count: 0, device };
        directory.add(&root.metadata()?);
        for (path, _) in state.tree() {
            directory.add(&root.join(path).symlink_metadata()?);
        }
        Ok(directory)
    }

    /// Gives the next number to something that was just created.
    pub(crate) fn add(&mut self, metadata: &Metadata) {
        self.nodes.insert(metadata.ino(), NodeId(self.count));
        self.count += 1;
    }

    fn name(&self, path: &Path) -> Option<PathBuf> {
        let name = path.strip_prefix(&self.root).ok()?;
        let last = name.file_name().unwrap_or_default().as_encoded_bytes();
        // The kernel calls an `O_TMPFILE` after its inode number, which differs from run to run.
        let unnamed = last.starts_with(b"#") && last.ends_with(b" (deleted)");
        let nameless = name.as_os_str().is_empty().then_some(".");
        Some(nameless.or(unnamed.then_some("(unnamed)")).map_or(name, Path::new).to_owned())
    }

    /// Where `target` is. `None` if it is outside, or is a pipe or a socket.
    pub(crate) fn locate(
        &self,
        tracee: Tracee,
        target: &CallTarget,
    ) -> io::Result<Option<TracedPath>> {
        self.locate_open(tracee, target, None)
    }

    /// As [`locate`](Self::locate), and quicker if the tracer has the target `open`.
    pub(crate) fn locate_open(
        &self,
        tracee: Tracee,
        target: &CallTarget,
        open: Option<&File>,
    ) -> io::Result<Option<TracedPath>> {
        let (path, link) = match target {
            CallTarget::Fd(fd) => through(tracee.proc(format_args!("fd/{fd}")))?,
            CallTarget::Path { dir, path, follows } => resolve(tracee, *dir, path, *follows)?,
        };
        let Some(name) = self.name(&path) else { return Ok(None) };
        let by_name = || link.as_ref().map_or_else(|| path.symlink_metadata(), fs::metadata);
        let metadata = open.map_or_else(by_name, File::metadata);
        let found = match metadata {
            Err(_) => None,
            Ok(metadata) if !is_stored(metadata.file_type()) => return Ok(None),
            Ok(metadata) => {
                let unseen = || format!("{} was made in a way that was not traced", name.display());
                let node = self.nodes.get(&metadata.ino());
                let node = node.ok_or_else(|| io::Error::new(ErrorKind::Unsupported, unseen()))?;
                Some((*node, metadata))
            }
        };
        Ok(Some(TracedPath { name, real: link.unwrap_or(path), found }))
    }

    /// The files of the directory that are mapped shared at `addresses`, and which of their bytes.
    pub(crate) fn mapped(
        &self,
        tracee: Tracee,
        addresses: &Range<u64>,
    ) -> io::Result<Vec<(PathBuf, NodeId, Range<u64>)>> {
        let maps = fs::read(tracee.proc("maps"))?;
        let maps = String::from_utf8_lossy(&maps);
        let root = self.root.to_string_lossy();
        let hex = |text| u64::from_str_radix(text, 16).ok();
        let mapping = |line| {
            let fields: Vec<_> = str::splitn(line, 6, ' ').collect();
            let [span, access, offset, _, inode, path] = fields[..] else { return None };
            let (start, end) = span.split_once('-')?;
            let (start, offset) = (hex(start)?, hex(offset)?);
            let part = overlap(&(start..hex(end)?), addresses);
            let inside = path.trim_start().strip_prefix(&*root)?.trim_start_matches('/');
            let (name, node) = (self.name(&self.root.join(inside))?, inode.parse().ok()?);
            let bytes = part.start - start + offset..part.end - start + offset;
            (access.ends_with('s') && !part.is_empty()).then_some((
                name,
                *self.nodes.get(&node)?,
                bytes,
            ))
        };
        Ok(maps.lines().filter_map(mapping).collect())
    }
}

/// The path that one of /proc's links shows, and that link.
fn through(link: PathBuf) -> io::Result<(PathBuf, Option<PathBuf>)> {
    Ok((fs::read_link(&link)?, Some(link)))
}

/// `path` without links or dots, as `tracee` would see it. Its last part need not exist.
fn resolve(
    tracee: Tracee,
    dir: i32,
    path: &Path,
    follows: bool,
) -> io::Result<(PathBuf, Option<PathBuf>)> {
    let base = if dir == libc::AT_FDCWD {
        tracee.proc("cwd")
    } else {
        tracee.proc(format_args!("fd/{dir}"))
    };
    if path.as_os_str().is_empty() {
        return through(base);
    }
    let mut at = if path.is_absolute() { PathBuf::new() } else { fs::read_link(base)? };
    let parts = |path: &Path| path.iter().rev().map(OsString::from).collect::<Vec<_>>();
    let (mut left, mut links) = (parts(path), 0);
    while let Some(part) = left.pop() {
        if part == ".." {
            at.pop();
        } else if part != "." {
            at.push(part);
        }
        if at == Path::new("/proc/self") || at == Path::new("/proc/thread-self") {
            at = format!("/proc/{}", tracee.0).into();
        } else if let Some(content) =
            fs::read_link(&at).ok().filter(|_| follows || !left.is_empty())
        {
            links += 1;
            if links > LINKS_MAX {
                return Err(nix::Error::ELOOP.into());
            } else if left.is_empty() && at.starts_with("/proc") {
                return Ok((content, Some(at)));
            }
            at.pop();
            left.extend(parts(&content));
        }
    }
    Ok((at, None))
}
