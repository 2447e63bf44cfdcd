//! What a system call would do to the directory.

use std::ops::Range;
use std::path::PathBuf;

use super::arguments::{KernelCopy, MemoryCall, Transfer};
use super::open_files::SyncHandle;
use super::paths::{RealPath, TracedPath};
use super::steps::{NodeId, RecordedOp};
use crate::disk::call::Call;
use crate::disk::faults::kinds::Faults;
use crate::disk::model::state::NodeKind;

/// Where the bytes of a write come from.
#[derive(Debug)]
pub(crate) enum WriteSource {
    Memory(Transfer),
    /// They are read back from the file. The call `waits` if their pipe or socket is still empty.
    Kernel {
        copy: KernelCopy,
        waits: bool,
    },
}

/// What is to be recorded if a call succeeds.
#[derive(Debug)]
pub(crate) enum CallEffect {
    Nothing,
    /// Nothing, in a call that would be made just the same if it were not on the disk.
    OnlyLooks,
    /// Nothing, as long as the directory stays as it is until the call has been made.
    NothingAsThingsAre,
    /// This, which changes nothing.
    Looks(RecordedOp),
    Create(NodeKind),
    /// A file whose descriptor is the call's result.
    CreateUnnamed,
    Link(NodeId),
    Rename {
        node: NodeId,
        to: Box<TracedPath>,
        exchanges: bool,
    },
    Remove {
        node: NodeId,
        is_dir: bool,
    },
    /// `len` is how much there is to read.
    Read {
        node: NodeId,
        transfer: Transfer,
        offset: u64,
        len: u64,
    },
    /// `bytes` are those that the call asks to write.
    Write {
        node: NodeId,
        bytes: Range<u64>,
        /// The sync that it ends in, if it is made with `O_DSYNC` or its like.
        sync: Option<SyncHandle>,
        source: WriteSource,
    },
    Zero {
        node: NodeId,
        bytes: Range<u64>,
        frees: bool,
    },
    SetLen {
        node: NodeId,
        len: u64,
    },
    Allocate {
        node: NodeId,
        end: u64,
        reserved: u64,
    },
    SetAttributes(Call),
    /// A sync of one file or directory, or of everything. The real call is never made, since it is
    /// the model that decides what is durable.
    Sync(Option<SyncHandle>),
    /// A change of the process's mappings. `file` is what a new one maps, if that is ours.
    Memory {
        call: MemoryCall,
        file: Option<NodeId>,
    },
    /// The call is not made, and fails with `errno`. The report says so if there is a `note`.
    Decline {
        errno: i32,
        note: Option<String>,
    },
    Unmodelled(String),
}

#[derive(Debug)]
pub(crate) struct PendingEffect {
    pub(crate) name: PathBuf,
    pub(crate) real: RealPath,
    pub(crate) effect: CallEffect,
    /// What kind of call it is, and the faults that can strike it.
    pub(crate) fault_target: Option<(Call, Faults)>,
}

impl PendingEffect {
    pub(super) fn at(place: TracedPath, effect: CallEffect) -> Self {
        Self { name: place.name, real: place.real, effect, fault_target: None }
    }

    pub(crate) fn anywhere(effect: CallEffect) -> Self {
        Self { name: ".".into(), real: RealPath::Named(PathBuf::new()), effect, fault_target: None }
    }

    pub(super) fn declined(errno: i32, note: impl Into<Option<String>>) -> Self {
        Self::anywhere(CallEffect::Decline { errno, note: note.into() })
    }

    /// The directory stands for a disk of its own, wherever it happens to be.
    pub(super) fn across_devices(what: &str) -> Self {
        let note = format!(
            "{what} between the directory and a place outside it was refused with EXDEV, as it is \
             between two file systems"
        );
        Self::declined(libc::EXDEV, note)
    }

    pub(super) fn failing_as(self, call: Call, faults: impl Into<Faults>) -> Self {
        Self { fault_target: Some((call, faults.into())), ..self }
    }
}
