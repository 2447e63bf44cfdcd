//! Reports a failed sync once through each open of its file, as Linux does.
//!
//! Descriptors that `dup` or `fork` have copied share one open file, and so share that one report.
//! The tracer has no name for an open file, and holding on to one would keep its `flock` alive. So
//! the mark is left on the open file itself, in the signal number that `F_SETSIG` stores there,
//! which has no effect on a regular file without a lease.

#![expect(unsafe_code, reason = "no crate wraps F_SETSIG")]

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

use crate::supervisor::recording::NodeId;
use crate::supervisor::tracee::Tracee;

const F_SETSIG: i32 = 10;
const F_GETSIG: i32 = 11;

/// A signal number that no program is likely to use, to which the flags below are added.
const MARKED: i32 = 60;
/// Its next sync fails.
const OWED_ERROR: i32 = 1;
/// A mapping was made through it, so `msync` goes through it too.
const MAPPED: i32 = 2;

fn flags(file: &File) -> i32 {
    // SAFETY: this command takes no argument.
    let signal = unsafe { libc::fcntl(file.as_raw_fd(), F_GETSIG) };
    if signal & MARKED == MARKED { signal - MARKED } else { 0 }
}

fn set_flags(file: &File, flags: i32) {
    // SAFETY: this command takes a number.
    unsafe { libc::fcntl(file.as_raw_fd(), F_SETSIG, if flags == 0 { 0 } else { MARKED | flags }) };
}

/// Each descriptor that one of `processes` has open on the same file as `file`.
fn descriptors_of(file: &File, processes: &[Tracee]) -> Vec<File> {
    let identity = |metadata: fs::Metadata| (metadata.dev(), metadata.ino());
    let wanted = file.metadata().map(identity).ok();
    let of_process = |&process: &Tracee| {
        let entries = fs::read_dir(process.proc("fd")).into_iter().flatten().flatten();
        let same =
            entries.filter(move |entry| entry.path().metadata().map(identity).ok() == wanted);
        same.filter_map(move |entry| process.borrow(entry.file_name().to_str()?.parse().ok()?))
    };
    processes.iter().flat_map(of_process).collect()
}

/// What a sync is made through.
#[derive(Clone, Copy, Debug)]
pub(crate) enum SyncHandle<'a> {
    /// The tracee's own open file.
    Descriptor(&'a File),
    /// A mapping of this file.
    Mapping(&'a File),
}

#[derive(Debug, Default)]
pub(crate) struct SyncErrors {
    /// The files of which a sync has failed.
    failed: BTreeSet<NodeId>,
    /// Those whose next `msync` fails.
    owed_to_mappings: BTreeSet<NodeId>,
}

impl SyncErrors {
    /// Notes that a mapping is being made through the open file `file`.
    pub(crate) fn note_mapping(file: &File) {
        set_flags(file, flags(file) | MAPPED);
    }

    /// Owes the error of a sync that has just failed to every other open of its file.
    pub(crate) fn fail(
        &mut self,
        node: NodeId,
        handle: SyncHandle<'_>,
        is_mapped: bool,
        processes: &[Tracee],
    ) {
        let (SyncHandle::Descriptor(file) | SyncHandle::Mapping(file)) = handle;
        for other in descriptors_of(file, processes) {
            set_flags(&other, flags(&other) | OWED_ERROR);
        }
        self.failed.insert(node);
        self.owed_to_mappings.extend(is_mapped.then_some(node));
        self.take(node, handle, processes);
    }

    /// Whether a sync through `handle` has an earlier failure to report, which it then has no more.
    pub(crate) fn take(
        &mut self,
        node: NodeId,
        handle: SyncHandle<'_>,
        processes: &[Tracee],
    ) -> bool {
        if !self.failed.contains(&node) {
            return false;
        }
        match handle {
            SyncHandle::Descriptor(file) => {
                let flags = flags(file);
                set_flags(file, flags & !OWED_ERROR);
                if flags & MAPPED != 0 {
                    self.owed_to_mappings.remove(&node);
                }
                flags & OWED_ERROR != 0
            }
            SyncHandle::Mapping(file) => {
                let is_owed = self.owed_to_mappings.remove(&node);
                let others = if is_owed { descriptors_of(file, processes) } else { Vec::new() };
                for mapped in others.iter().filter(|other| flags(other) & MAPPED != 0) {
                    set_flags(mapped, MAPPED);
                }
                is_owed
            }
        }
    }
}
