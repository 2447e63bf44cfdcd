//! Changes a real directory from the image that it shows to another.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{
    DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, symlink,
};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{CWD, FileType, mknodat};

use super::attributes::{set_attributes, set_time};
use super::compare::differing_pages;
use super::watcher::Watcher;
use crate::disk::model::file::FileState;
use crate::disk::model::names::Ino;
use crate::disk::model::state::{DiskState, Node, NodeContent, SpecialFile};
use crate::supervisor::locks::STARTING;
use crate::supervisor::scratch::remove_all;

/// A shorter file that a command may have changed is written anew, and not compared.
const COMPARED_LEN_MIN: u64 = 256 << 10;
/// Neighbouring pages are written together, up to this many bytes.
const WRITE_LEN_MAX: usize = 256 << 10;

/// Something that has been written to the real directory.
#[derive(Debug)]
pub(super) struct Entry {
    name: Arc<OsStr>,
    ino: Ino,
    /// What it was written from.
    pub(super) node: Node,
    /// In order of name.
    #[expect(clippy::vec_box, reason = "entries are large, and each update moves them")]
    children: Vec<Box<Entry>>,
    watch: Option<i32>,
    /// Whether a command may have changed its contents or attributes since.
    pub(super) is_touched: bool,
}

impl Entry {
    /// An empty root directory, whose attributes are yet to be set.
    pub(super) fn root(state: &DiskState, watch: Option<i32>) -> Self {
        let (name, node) = (OsStr::new("").into(), state.node(Ino::ROOT).clone());
        Self { name, ino: Ino::ROOT, node, children: Vec::new(), watch, is_touched: true }
    }

    fn index_of(&self, name: &OsStr) -> Option<usize> {
        self.children.binary_search_by(|child| (*child.name).cmp(name)).ok()
    }

    pub(super) fn find(&self, path: &Path) -> Option<&Self> {
        path.iter().try_fold(self, |dir, name| Some(&*dir.children[dir.index_of(name)?]))
    }

    pub(super) fn find_mut(&mut self, path: &Path) -> Option<&mut Self> {
        path.iter().try_fold(self, |dir, name| {
            let index = dir.index_of(name)?;
            Some(&mut *dir.children[index])
        })
    }

    fn unwatch(&self, path: &Path, watcher: &mut Watcher) {
        self.watch.into_iter().for_each(|watch| watcher.remove(watch, path));
        for child in &self.children {
            child.unwatch(&path.join(&*child.name), watcher);
        }
    }
}

/// Writes pages to a file, and joins those that follow each other into one call.
struct PageWriter<'a> {
    file: &'a File,
    offset: u64,
    bytes: Vec<u8>,
    result: io::Result<()>,
}

impl PageWriter<'_> {
    fn push(&mut self, offset: u64, page: &[u8]) {
        if offset != self.offset + self.bytes.len() as u64 || self.bytes.len() >= WRITE_LEN_MAX {
            self.flush();
            self.offset = offset;
        }
        self.bytes.extend_from_slice(page);
    }

    fn flush(&mut self) {
        if self.result.is_ok() {
            self.result = self.file.write_all_at(&self.bytes, self.offset);
        }
        self.bytes.clear();
    }
}

/// One change of a real directory.
pub(super) struct Update<'a> {
    root: &'a Path,
    state: &'a DiskState,
    watcher: Option<&'a mut Watcher>,
    /// A real path of each file with several names that is in place.
    linked: BTreeMap<Ino, PathBuf>,
    /// The further names of files. They are made last, when it is known which files were kept.
    unlinked: Vec<(PathBuf, Ino)>,
    /// The directories whose attributes are to be set at the end, each after those inside it.
    unfinished: Vec<(PathBuf, Ino)>,
    /// How many entries and bytes have been written.
    pub(super) entries_made: usize,
    pub(super) bytes_written: u64,
}

impl<'a> Update<'a> {
    pub(super) fn new(
        root: &'a Path,
        state: &'a DiskState,
        watcher: Option<&'a mut Watcher>,
    ) -> Self {
        let (linked, unlinked, unfinished, entries_made, bytes_written) = Default::default();
        Self { root, state, watcher, linked, unlinked, unfinished, entries_made, bytes_written }
    }

    /// Removes whatever a command has left at `path`, and forgets what was written there.
    pub(super) fn discard(&mut self, shown: &mut Entry, path: &Path) -> io::Result<()> {
        let Some((parent, name)) = path.parent().zip(path.file_name()) else { return Ok(()) };
        // If the parent is not known it has been discarded, and its path may now be a link.
        let Some(dir) = shown.find_mut(parent) else { return Ok(()) };
        let old = dir.index_of(name).map(|index| dir.children.remove(index));
        self.open_for_changes(dir, parent)?;
        self.remove(old.as_deref(), path)
    }

    /// Makes `shown`, and the directory with it, equal to the disk.
    pub(super) fn apply(&mut self, shown: &mut Entry) -> io::Result<()> {
        self.update_dir(shown, &mut PathBuf::new())?;
        for (path, ino) in std::mem::take(&mut self.unlinked) {
            let real = self.root.join(&path);
            match self.linked.get(&ino) {
                Some(first) => fs::hard_link(first, &real)?,
                None => self.create(&real, self.state.node(ino))?,
            }
            let watch = self.watcher.as_mut().map(|it| it.add(&real, &path, false)).transpose()?;
            shown.find_mut(&path).into_iter().for_each(|entry| entry.watch = watch);
            self.linked.entry(ino).or_insert(real);
        }
        let finish = |(path, ino): &(PathBuf, Ino)| {
            set_attributes(&self.root.join(path), self.state.node(*ino).attributes, false)
        };
        self.unfinished.iter().try_for_each(finish)
    }

    /// Prepares for changes to a directory's entries, which its mode may forbid, and which will
    /// change its time.
    fn open_for_changes(&self, dir: &mut Entry, path: &Path) -> io::Result<()> {
        const ALL: u32 = 0o700;
        if std::mem::replace(&mut dir.is_touched, true) || dir.node.attributes.mode & ALL != ALL {
            fs::set_permissions(self.root.join(path), fs::Permissions::from_mode(ALL))?;
        }
        Ok(())
    }

    fn remove(&mut self, entry: Option<&Entry>, path: &Path) -> io::Result<()> {
        if let Some((entry, watcher)) = entry.zip(self.watcher.as_deref_mut()) {
            entry.unwatch(path, watcher);
        }
        remove_all(&self.root.join(path))
    }

    fn update_dir(&mut self, dir: &mut Entry, path: &mut PathBuf) -> io::Result<()> {
        let (state, mut is_open) = (self.state, false);
        let mut old = std::mem::take(&mut dir.children).into_iter().peekable();
        let mut new = state.entries(dir.ino).into_iter().flatten().peekable();
        dir.children.reserve(old.len());
        loop {
            let name = match (old.peek(), new.peek()) {
                (Some(entry), Some(&(name, _))) => name.min(&entry.name).clone(),
                (Some(entry), None) => entry.name.clone(),
                (None, Some(&(name, _))) => name.clone(),
                (None, None) => break,
            };
            let mut entry = old.next_if(|entry| entry.name == name);
            let wanted = new.next_if(|&(other, _)| *other == name).map(|(_, &ino)| ino);
            path.push(&*name);
            let is_kept = match entry.as_mut().zip(wanted) {
                Some((entry, ino)) => self.update_in_place(entry, ino, path)?,
                None => false,
            };
            if !is_kept {
                if !std::mem::replace(&mut is_open, true) {
                    self.open_for_changes(dir, path.parent().unwrap_or(path))?;
                }
                entry.iter().try_for_each(|entry| self.remove(Some(entry), path))?;
                entry = wanted.map(|ino| self.make(name, ino, path)).transpose()?;
            }
            dir.children.extend(entry);
            path.pop();
        }
        let node = state.node(dir.ino);
        if std::mem::take(&mut dir.is_touched) || dir.node.attributes != node.attributes {
            dir.node = node.clone();
            self.unfinished.push((path.clone(), dir.ino));
        }
        Ok(())
    }

    /// Makes `entry` show the node `ino`, and tells whether that could be done without replacing it.
    fn update_in_place(
        &mut self,
        entry: &mut Entry,
        ino: Ino,
        path: &mut PathBuf,
    ) -> io::Result<bool> {
        let (node, geometry) = (self.state.node(ino), self.state.geometry());
        if entry.node.is_dir() && node.is_dir() {
            entry.ino = ino;
            return self.update_dir(entry, path).map(|()| true);
        }
        let is_same = !entry.is_touched
            && entry.node.attributes == node.attributes
            && entry.node.content_digest(geometry) == node.content_digest(geometry);
        if entry.node.links.live > 1 || node.links.live > 1 {
            let is_kept = is_same && entry.ino == ino && entry.node.links.live == node.links.live;
            if is_kept {
                self.linked.insert(ino, self.root.join(&*path));
            }
            return Ok(is_kept);
        } else if is_same {
            return Ok(true);
        }
        let (NodeContent::File(old), NodeContent::File(new)) = (&entry.node.content, &node.content)
        else {
            return Ok(false);
        };
        if entry.is_touched && new.len() < COMPARED_LEN_MIN {
            return Ok(false);
        }
        let real = self.root.join(&*path);
        let _alone = is_executable(node).then(|| STARTING.write());
        let file = File::options().read(true).write(true).open(&real);
        let Some(file) = file.ok().filter(|it| it.metadata().is_ok_and(|it| it.nlink() == 1))
        else {
            return Ok(false);
        };
        self.write(&file, new, |writer| {
            if entry.is_touched {
                return differing_pages(&file, new, geometry, &(0..u64::MAX), |offset, _, page| {
                    writer.push(offset, page);
                });
            }
            new.visit_changes(geometry, old, |offset, page| writer.push(offset, page));
            Ok(())
        })?;
        // A write clears the bits for setting the user and the group.
        let keeps_mode = !entry.is_touched && node.attributes.mode & !0o777 == 0;
        let (old, new) = (entry.node.attributes, node.attributes);
        if keeps_mode && (old.mode, old.owner) == (new.mode, new.owner) {
            set_time(&real, new)?;
        } else {
            set_attributes(&real, new, false)?;
        }
        (entry.ino, entry.node, entry.is_touched) = (ino, node.clone(), false);
        Ok(true)
    }

    /// Gives `file` the length of `model`, and writes the pages that `pages` pushes.
    fn write(
        &mut self,
        file: &File,
        model: &FileState,
        pages: impl FnOnce(&mut PageWriter<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        file.set_len(model.len())?;
        let mut writer = PageWriter { file, offset: 0, bytes: Vec::new(), result: Ok(()) };
        pages(&mut writer)?;
        writer.flush();
        self.bytes_written = self.bytes_written.saturating_add(model.len());
        writer.result
    }

    /// Makes the node `ino` at `path`, with all that is in it.
    fn make(&mut self, name: Arc<OsStr>, ino: Ino, path: &mut PathBuf) -> io::Result<Box<Entry>> {
        let (node, real) = (self.state.node(ino), self.root.join(&*path));
        let (children, is_touched) = (Vec::new(), node.is_dir());
        let mut entry =
            Box::new(Entry { name, ino, node: node.clone(), children, watch: None, is_touched });
        self.entries_made += 1;
        if node.links.live > 1 && !node.is_dir() {
            self.unlinked.push((path.clone(), ino));
            return Ok(entry);
        }
        self.create(&real, node)?;
        entry.watch =
            self.watcher.as_mut().map(|it| it.add(&real, path, node.is_dir())).transpose()?;
        if node.is_dir() {
            self.update_dir(&mut entry, path)?;
        }
        Ok(entry)
    }

    fn create(&mut self, real: &Path, node: &Node) -> io::Result<()> {
        match &node.content {
            NodeContent::Dir(_) => return fs::DirBuilder::new().mode(0o700).create(real),
            NodeContent::Symlink(target) => symlink(target, real)?,
            NodeContent::Special(kind) => {
                let kind =
                    if *kind == SpecialFile::Fifo { FileType::Fifo } else { FileType::Socket };
                mknodat(CWD, real, kind, 0o600.into(), 0)?;
            }
            NodeContent::File(model) => {
                let _alone = is_executable(node).then(|| STARTING.write());
                let file = File::options().write(true).create_new(true).mode(0o600).open(real)?;
                let geometry = self.state.geometry();
                self.write(&file, model, |writer| {
                    model.visit(geometry, |offset, page| writer.push(offset, page));
                    Ok(())
                })?;
            }
        }
        set_attributes(real, node.attributes, matches!(node.content, NodeContent::Symlink(_)))
    }
}

fn is_executable(node: &Node) -> bool {
    node.attributes.mode & 0o111 != 0
}
