//! Learns from inotify what a command has changed in an image directory.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, Reader, WatchFlags};

/// What has been touched, by paths from the directory.
#[derive(Debug, Default)]
pub(super) struct Touched {
    /// The names that were made, removed or moved.
    pub(super) names: BTreeSet<PathBuf>,
    /// The inodes that may have other contents or attributes, by each of their names.
    pub(super) inodes: BTreeSet<PathBuf>,
    /// Whether anything at all may have been.
    pub(super) everything: bool,
}

impl Touched {
    pub(super) fn includes(&self, path: &Path) -> bool {
        self.everything
            || self.inodes.contains(path)
            || path.ancestors().any(|it| self.names.contains(it))
    }
}

#[derive(Debug)]
pub(super) struct Watcher {
    inotify: OwnedFd,
    /// The names of each watched inode.
    watches: HashMap<i32, Vec<PathBuf>>,
    touched: Touched,
}

impl Watcher {
    pub(super) fn new() -> io::Result<Self> {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
        Ok(Self { inotify, watches: HashMap::new(), touched: Touched::default() })
    }

    /// Watches the inode at `real`. Each file has a watch of its own, which sees changes through any
    /// hard link. A store to a mapping has no event, but the closing of its descriptor has.
    pub(super) fn add(&mut self, real: &Path, path: &Path, is_dir: bool) -> io::Result<i32> {
        let events = if is_dir {
            WatchFlags::CREATE
                | WatchFlags::DELETE
                | WatchFlags::MOVE
                | WatchFlags::MOVE_SELF
                | WatchFlags::DELETE_SELF
        } else {
            WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE
        };
        let watch = inotify::add_watch(
            &self.inotify,
            real,
            events | WatchFlags::ATTRIB | WatchFlags::DONT_FOLLOW,
        )?;
        self.watches.entry(watch).or_default().push(path.to_owned());
        Ok(watch)
    }

    pub(super) fn remove(&mut self, watch: i32, path: &Path) {
        let paths = self.watches.entry(watch).or_default();
        paths.retain(|other| other != path);
        if paths.is_empty() {
            self.watches.remove(&watch);
            let _ = inotify::remove_watch(&self.inotify, watch);
        }
    }

    /// What has been touched since it was last taken.
    pub(super) fn touched(&mut self) -> &mut Touched {
        let mut buffer = [MaybeUninit::uninit(); 8 << 10];
        let mut events = Reader::new(&self.inotify, &mut buffer);
        while let Ok(event) = events.next() {
            let flags = event.events();
            self.touched.everything |= flags.contains(ReadFlags::QUEUE_OVERFLOW);
            for path in self.watches.get(&event.wd()).into_iter().flatten() {
                let moves_itself = flags.intersects(ReadFlags::MOVE_SELF | ReadFlags::DELETE_SELF);
                self.touched.everything |= moves_itself && path.as_os_str().is_empty();
                match event.file_name() {
                    // The entry's own watch reports that too.
                    Some(_) if flags.contains(ReadFlags::ATTRIB) => continue,
                    Some(name) => drop(
                        self.touched.names.insert(path.join(OsStr::from_bytes(name.to_bytes()))),
                    ),
                    None => {}
                }
                if !self.touched.inodes.contains(path) {
                    self.touched.inodes.insert(path.clone());
                }
            }
        }
        &mut self.touched
    }
}
