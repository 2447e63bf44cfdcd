//! What belongs to an open file, which all the descriptors that `dup` or `fork` have copied share.
//!
//! The kernel keeps its position and its flags. For the rest a tracer has no name to go by, and
//! holding on to an open file would keep its `flock` alive. So a [`Mark`] is left on the open file
//! itself, in the signal number that `F_SETSIG` stores there, which has no effect without a lease.
//! It then follows every copy and ends with the last, and neither `dup` nor `close` is traced.

use std::collections::BTreeSet;
use std::fs::Metadata;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

use super::steps::NodeId;
use crate::supervisor::tracee::Tracee;

const F_SETSIG: i32 = 10;
const F_GETSIG: i32 = 11;
/// A signal number that no program is likely to use, to which the marks are added.
const MARKED: i32 = 56;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Mark {
    /// Its next sync fails.
    OwedError = 1,
    /// A mapping was made through it, so `msync` goes through it too.
    Mapped = 2,
    /// It was opened with `O_DIRECT`, of which the real directory was not told.
    Direct = 4,
    /// It is no file, but an event descriptor that stands for a timer.
    Timer = 7,
}

/// The open files of a process, as a front can reach them.
pub(crate) trait OpenFiles {
    fn tracee(&self) -> Tracee;

    /// Makes an `fcntl` that takes a number, as the process would.
    fn fcntl(&mut self, fd: i32, command: i32, argument: i32) -> Option<i32>;

    fn has_mark(&mut self, fd: i32, mark: Mark) -> bool {
        let wanted = MARKED | mark as i32;
        self.fcntl(fd, F_GETSIG, 0).is_some_and(|signal| signal & wanted == wanted)
    }

    /// Sets or clears a mark, and tells whether it was there.
    fn set_mark(&mut self, fd: i32, mark: Mark, is_set: bool) -> bool {
        let signal = self.fcntl(fd, F_GETSIG, 0).filter(|signal| signal & MARKED == MARKED);
        let old = signal.map_or(0, |signal| signal - MARKED);
        let new = if is_set { old | mark as i32 } else { old & !(mark as i32) };
        if new != old {
            self.fcntl(fd, F_SETSIG, if new == 0 { 0 } else { MARKED | new });
        }
        old & mark as i32 != 0
    }
}

impl OpenFiles for Tracee {
    fn tracee(&self) -> Tracee {
        *self
    }

    #[expect(unsafe_code, reason = "no crate wraps F_SETSIG")]
    fn fcntl(&mut self, fd: i32, command: i32, argument: i32) -> Option<i32> {
        let file = self.borrow(fd)?;
        // SAFETY: the command takes a number.
        Some(unsafe { libc::fcntl(file.as_raw_fd(), command, argument) }).filter(|&it| it >= 0)
    }
}

/// A file, and what a sync of it is made through.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SyncHandle {
    pub(crate) node: NodeId,
    /// The real file's device and inode.
    identity: (u64, u64),
    /// `None` for a mapping.
    descriptor: Option<i32>,
    is_dir: bool,
}

impl SyncHandle {
    pub(crate) fn new(node: NodeId, real: &Metadata, descriptor: Option<i32>) -> Self {
        Self { node, identity: (real.dev(), real.ino()), descriptor, is_dir: real.is_dir() }
    }

    fn is_open_as(self, process: Tracee, fd: i32) -> bool {
        process.metadata(fd).is_ok_and(|it| (it.dev(), it.ino()) == self.identity)
    }

    /// Calls `visit` with each descriptor that one of `processes` has open on the file.
    fn visit<P: OpenFiles>(self, processes: &mut [P], visit: impl Fn(&mut P, i32)) {
        for process in processes {
            let tracee = process.tracee();
            let same = tracee.descriptors().filter(|&fd| self.is_open_as(tracee, fd));
            same.for_each(|fd| visit(process, fd));
        }
    }
}

/// Reports a failed sync once through each open of its file, as Linux does.
#[derive(Debug, Default)]
pub(crate) struct SyncErrors {
    /// The files of which a sync has failed.
    failed: BTreeSet<NodeId>,
    /// Those whose next `msync` fails.
    owed_to_mappings: BTreeSet<NodeId>,
}

impl SyncErrors {
    /// Owes the error of a sync that has just failed to every open of its file. A directory
    /// keeps no error, since its names stay pending and the next sync covers them.
    pub(crate) fn owe(
        &mut self,
        sync: SyncHandle,
        is_mapped: bool,
        processes: &mut [impl OpenFiles],
    ) {
        if sync.is_dir {
            return;
        }
        sync.visit(processes, |process, fd| _ = process.set_mark(fd, Mark::OwedError, true));
        self.failed.insert(sync.node);
        self.owed_to_mappings.extend(is_mapped.then_some(sync.node));
    }

    /// Owes an error that no open has reported yet to `fd`, which has just been opened on `node`.
    pub(crate) fn owe_to_new(&mut self, node: NodeId, process: &mut impl OpenFiles, fd: i32) {
        process.set_mark(fd, Mark::OwedError, true);
        self.failed.insert(node);
    }

    /// Whether a sync has a failure to report, which its open file then has no more. The first of
    /// `processes` is the one that makes it.
    pub(crate) fn take(&mut self, sync: SyncHandle, processes: &mut [impl OpenFiles]) -> bool {
        let Some(own) = processes.first_mut().filter(|_| self.failed.contains(&sync.node)) else {
            return false;
        };
        if let Some(fd) = sync.descriptor {
            // Another thread may have closed it during the sync.
            let is_open = sync.is_open_as(own.tracee(), fd);
            if is_open && own.has_mark(fd, Mark::Mapped) {
                self.owed_to_mappings.remove(&sync.node);
            }
            return is_open && own.set_mark(fd, Mark::OwedError, false);
        }
        let is_owed = self.owed_to_mappings.remove(&sync.node);
        sync.visit(processes, |process, fd| {
            if is_owed && process.has_mark(fd, Mark::Mapped) {
                process.set_mark(fd, Mark::OwedError, false);
            }
        });
        is_owed
    }
}
