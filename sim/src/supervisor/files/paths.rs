//! Finds what a traced thread means by a path or a descriptor.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::steps::NodeId;
use crate::disk::model::state::DiskState;
use crate::supervisor::tracee::Tracee;

/// As many symbolic links as Linux follows in one path.
const LINKS_MAX: u32 = 40;

/// What a call is aimed at.
#[derive(Clone, Debug)]
pub(crate) enum CallTarget {
    Fd(i32),
    Path {
        dir: i32,
        path: PathBuf,
        /// Whether a symbolic link in the last place is followed.
        follows: bool,
        /// Whether `dir` stands for the root, as with `RESOLVE_IN_ROOT`.
        in_root: bool,
    },
}

impl CallTarget {
    pub(crate) fn path(dir: i32, path: PathBuf, follows: bool) -> Self {
        Self::Path { dir, path, follows, in_root: false }
    }
}

/// A way for the tracer to reach something in the directory.
#[derive(Clone, Debug)]
pub(crate) enum RealPath {
    /// A path without symbolic links, but perhaps in its last place.
    Named(PathBuf),
    /// One of /proc's links to an open file, which may have no name left.
    Linked(PathBuf),
    /// A descriptor that shares its position and flags with the tracee's, and outlives it.
    Borrowed(Arc<File>),
}

impl RealPath {
    pub(crate) fn metadata(&self) -> io::Result<Metadata> {
        match self {
            Self::Named(path) => path.symlink_metadata(),
            Self::Linked(link) => link.metadata(),
            Self::Borrowed(file) => file.metadata(),
        }
    }

    /// Opens the file anew, to read it.
    pub(crate) fn open(&self) -> io::Result<File> {
        match self {
            Self::Named(path) | Self::Linked(path) => File::open(path),
            Self::Borrowed(file) => File::open(own_link(file)),
        }
    }

    /// The directory that holds its name.
    pub(crate) fn parent(&self) -> Option<Self> {
        let Self::Named(path) = self else { return None };
        Some(Self::Named(path.parent()?.to_owned()))
    }

    pub(crate) fn borrowed(&self) -> Option<&File> {
        if let Self::Borrowed(file) = self { Some(file) } else { None }
    }
}

fn own_link(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Something in the directory, or a place for it.
#[derive(Clone, Debug)]
pub(crate) struct TracedPath {
    /// Its path from the directory.
    pub(crate) name: PathBuf,
    pub(crate) real: RealPath,
    /// What is there.
    pub(crate) found: Option<(NodeId, Metadata)>,
}

/// The directory that stands for the disk, and the number of each thing in it.
#[derive(Debug)]
pub(crate) struct TracedDirectory {
    pub(crate) root: PathBuf,
    pub(crate) device: u64,
    /// By inode number.
    nodes: HashMap<u64, NodeId>,
    count: usize,
    /// Whether a symbolic link has ever been in it. Most paths need not be searched for one.
    has_links: bool,
    /// The names of open files, by inode number. Asking /proc at each write would be slow.
    names: RefCell<HashMap<u64, PathBuf>>,
}

impl TracedDirectory {
    /// `root` holds a copy of `state`.
    pub(crate) fn new(root: &Path, state: &DiskState) -> io::Result<Self> {
        let metadata = root.metadata()?;
        let mut directory = Self {
            root: root.to_owned(),
            device: metadata.dev(),
            nodes: HashMap::new(),
            count: 0,
            has_links: false,
            names: RefCell::default(),
        };
        directory.add(&metadata);
        for (path, _) in state.tree() {
            match root.join(&path).symlink_metadata() {
                Ok(metadata) => {
                    directory.add(&metadata);
                    if metadata.nlink() == 1 {
                        directory.names.get_mut().insert(metadata.ino(), path);
                    }
                }
                // It is in a directory whose mode shuts us out. It still takes up its number.
                Err(error) if error.kind() == ErrorKind::PermissionDenied => directory.count += 1,
                Err(error) => return Err(error),
            }
        }
        Ok(directory)
    }

    /// Gives the next number to something that was just created.
    pub(crate) fn add(&mut self, metadata: &Metadata) -> NodeId {
        let node = NodeId(self.count);
        self.nodes.insert(metadata.ino(), node);
        self.count += 1;
        self.has_links |= metadata.is_symlink();
        node
    }

    /// The number of something that is known to be in the directory.
    pub(crate) fn node(&self, metadata: &Metadata) -> Option<NodeId> {
        self.node_by_inode(metadata.ino())
    }

    pub(crate) fn node_by_inode(&self, inode: u64) -> Option<NodeId> {
        self.nodes.get(&inode).copied()
    }

    /// Must be called before a name is removed or changed.
    pub(crate) fn forget_names(&self) {
        self.names.borrow_mut().clear();
    }

    fn name(&self, path: &Path) -> Option<PathBuf> {
        let name = path.strip_prefix(&self.root).ok()?;
        let last = name.file_name().unwrap_or_default().as_encoded_bytes();
        // The kernel calls an `O_TMPFILE` after its inode number, which differs from run to run.
        let unnamed = last.starts_with(b"#") && last.ends_with(b" (deleted)");
        let nameless = name.as_os_str().is_empty().then_some(".");
        Some(nameless.or(unnamed.then_some("(unnamed)")).map_or(name, Path::new).to_owned())
    }

    /// Where `target` is. `None` if it is outside the directory.
    pub(crate) fn locate(
        &self,
        tracee: Tracee,
        target: &CallTarget,
    ) -> io::Result<Option<TracedPath>> {
        let (path, real) = match *target {
            CallTarget::Fd(fd) => match tracee.borrow(fd) {
                Some(file) => return self.locate_open(file),
                None => through(tracee.link(fd))?,
            },
            CallTarget::Path { dir, ref path, follows, in_root } => {
                if dir != libc::AT_FDCWD && path.as_os_str().is_empty() {
                    return self.locate(tracee, &CallTarget::Fd(dir));
                }
                let base = tracee.link(dir);
                let may_be_link = |path: &Path| {
                    !self.root.starts_with(path)
                        && (self.has_links || !path.starts_with(&self.root))
                };
                let root = if in_root { base.clone() } else { tracee.proc("root") };
                resolve(tracee, &fs::read_link(root)?, base, path, follows, may_be_link)?
            }
        };
        let metadata = || real.metadata().ok();
        self.name(&path).map(|name| self.place(name, real.clone(), metadata())).transpose()
    }

    fn locate_open(&self, file: File) -> io::Result<Option<TracedPath>> {
        let metadata = file.metadata()?;
        // Under overlayfs a file may report another device than its directory does.
        if !metadata.is_file() && !metadata.is_dir() && metadata.dev() != self.device {
            return Ok(None);
        }
        let is_cacheable = metadata.nlink() == 1 && metadata.dev() == self.device;
        let known = self.names.borrow().get(&metadata.ino()).filter(|_| is_cacheable).cloned();
        let name = if let Some(name) = known {
            name
        } else {
            let Some(name) = self.name(&fs::read_link(own_link(&file))?) else { return Ok(None) };
            if is_cacheable {
                self.names.borrow_mut().insert(metadata.ino(), name.clone());
            }
            name
        };
        self.place(name, RealPath::Borrowed(Arc::new(file)), Some(metadata)).map(Some)
    }

    fn place(
        &self,
        name: PathBuf,
        real: RealPath,
        metadata: Option<Metadata>,
    ) -> io::Result<TracedPath> {
        let unseen = || {
            let reason = format!("{} was made in a way that was not traced", name.display());
            io::Error::new(ErrorKind::Unsupported, reason)
        };
        let found = metadata.map(|it| self.node(&it).map(|node| (node, it)).ok_or_else(unseen));
        Ok(TracedPath { found: found.transpose()?, name, real })
    }
}

/// The path that one of /proc's links shows, and that link.
fn through(link: PathBuf) -> io::Result<(PathBuf, RealPath)> {
    Ok((fs::read_link(&link)?, RealPath::Linked(link)))
}

/// `path` without links or dots, as `tracee` would find it from the link `base` with `root` as its
/// root directory. Its last part need not exist.
fn resolve(
    tracee: Tracee,
    root: &Path,
    base: PathBuf,
    path: &Path,
    follows: bool,
    may_be_link: impl Fn(&Path) -> bool,
) -> io::Result<(PathBuf, RealPath)> {
    if path.as_os_str().is_empty() {
        return through(base);
    }
    // A slash at the end makes the kernel follow a link even in a call that otherwise would not.
    let follows = follows || path.as_os_str().as_encoded_bytes().ends_with(b"/");
    let mut at = if path.is_absolute() { PathBuf::new() } else { fs::read_link(base)? };
    let parts = |path: &Path| path.iter().rev().map(OsString::from).collect::<Vec<_>>();
    let (mut left, mut links) = (parts(path), 0);
    while let Some(part) = left.pop() {
        match part.as_encoded_bytes() {
            b"/" => root.clone_into(&mut at),
            b".." if at != root => drop(at.pop()),
            b"." | b".." => {}
            _ => at.push(part),
        }
        if at == Path::new("/proc/self") || at == Path::new("/proc/thread-self") {
            at = format!("/proc/{}", tracee.0).into();
        } else if let Some(content) = ((follows || !left.is_empty()) && may_be_link(&at))
            .then(|| fs::read_link(&at).ok())
            .flatten()
        {
            links += 1;
            if links > LINKS_MAX {
                return Err(nix::Error::ELOOP.into());
            } else if !at.starts_with("/proc") || content.is_relative() && !left.is_empty() {
                at.pop();
                left.extend(parts(&content));
            } else if left.is_empty() {
                return Ok((content, RealPath::Linked(at)));
            } else {
                // Such a link leads straight to its file, and shows the path from our own root.
                at = content;
            }
        }
    }
    Ok((at.clone(), RealPath::Named(at)))
}
