//! What each call of a program did to its directory, in a form that needs no program to repeat.
//!
//! Replay files store these types, so a new field needs a default and an old one keeps its meaning.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::escaped::{BYTES_MAX, EscapedBytes};
use crate::disk::call::Call;
use crate::disk::faults::kinds::Fault;
use crate::disk::model::attributes::Attributes;
use crate::disk::model::state::SpecialFile;
use crate::supervisor::stack::location::CodeLocation;

/// The most calls and acknowledgements in one run.
pub(crate) const STEPS_MAX: usize = 400_000;

/// The error for a run that has written or called too much.
pub(crate) fn over_limit() -> io::Error {
    io::Error::other(format!(
        "the run went over the limit of {} MiB written, or of {STEPS_MAX} calls and \
         acknowledgements: give it less to do",
        BYTES_MAX >> 20
    ))
}

/// An inode. The directory itself is 0, the paths that the run found in it follow in sorted order,
/// and then comes what the run created.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct NodeId(pub(crate) usize);

/// What a step does. Those that make or remove a name do so at the step's path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum RecordedOp {
    Open(NodeId),
    Create {
        mode: u32,
    },
    CreateUnnamed {
        mode: u32,
    },
    CreateDir {
        mode: u32,
    },
    CreateSpecial(SpecialFile),
    Symlink(EscapedBytes),
    Link(NodeId),
    Rename(EscapedBytes),
    /// A rename that swaps the two.
    Exchange(EscapedBytes),
    Unlink,
    RemoveDir,
    Write {
        node: NodeId,
        offset: u64,
        synced: bool,
        data: EscapedBytes,
    },
    /// A change that was found in a mapping. The order within a series of these is not known.
    Store {
        node: NodeId,
        offset: u64,
        data: EscapedBytes,
    },
    /// `fallocate`, punching a hole or zeroing a range.
    Zero {
        node: NodeId,
        bytes: Range<u64>,
        #[serde(default, skip_serializing_if = "is_default")]
        frees: bool,
    },
    SetLen {
        node: NodeId,
        len: u64,
    },
    /// The file grows to `end`, and has its space up to there, or up to `reserved` if that is more.
    Allocate {
        node: NodeId,
        end: u64,
        #[serde(default, skip_serializing_if = "is_default")]
        reserved: u64,
    },
    /// Only in files of version 1.
    Chmod {
        node: NodeId,
        mode: u32,
    },
    /// A call that does no more than set the step's attributes.
    SetAttributes(Call),
    Sync {
        node: NodeId,
        bytes: Option<Range<u64>>,
    },
    /// A sync that works, but returns the error that an earlier one of the file met.
    SyncAfterFailure {
        node: NodeId,
        bytes: Option<Range<u64>>,
    },
    SyncAll,
    /// `sync_file_range`.
    StartWriteback(Range<u64>),
    ShortRead(Range<u64>),
    /// A call that an injected fault kept from being made.
    Refused(Call),
    Ack(EscapedBytes),
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Who made a call.
#[derive(Clone, Debug, Default)]
pub(crate) struct Caller {
    pub(crate) by: Arc<str>,
    pub(crate) code: Option<Arc<CodeLocation>>,
    pub(crate) thread: u32,
}

impl Caller {
    /// A hash of its stack, or 0 if that is not known.
    pub(crate) fn stack(&self) -> u64 {
        self.code.as_ref().map_or(0, |code| code.stack)
    }

    pub(crate) fn step(&self, path: &Path, op: RecordedOp) -> RecordedStep {
        let Self { by, code, thread } = self.clone();
        let (fault, overlapped, attributes) = (None, 0, Vec::new());
        RecordedStep { by, code, thread, path: path.into(), fault, overlapped, attributes, op }
    }
}

/// One call or acknowledgement.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RecordedStep {
    /// The program and its system call.
    #[serde(default, skip_serializing_if = "str::is_empty")]
    pub(crate) by: Arc<str>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) code: Option<Arc<CodeLocation>>,
    /// 0 for the first thread of a process. The others count from 1, in the order of their calls.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) thread: u32,
    #[serde(default, skip_serializing_if = "EscapedBytes::is_empty")]
    pub(crate) path: EscapedBytes,
    /// The fault that was injected into it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) fault: Option<Fault>,
    /// For a sync, how many of the steps just before it were made after it had begun.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) overlapped: usize,
    /// What the call left the nodes that it touched with. Its own node comes first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) attributes: Vec<(NodeId, Attributes)>,
    pub(crate) op: RecordedOp,
}

impl RecordedStep {
    pub(crate) fn new(path: &Path, op: RecordedOp) -> Self {
        Caller::default().step(path, op)
    }

    /// How many bytes it writes or prints.
    pub(crate) fn weight(&self) -> usize {
        match &self.op {
            RecordedOp::Write { data, .. }
            | RecordedOp::Store { data, .. }
            | RecordedOp::Ack(data) => data.0.len(),
            RecordedOp::Zero { bytes, .. } => {
                usize::try_from(bytes.end.saturating_sub(bytes.start)).unwrap_or(usize::MAX)
            }
            _ => 0,
        }
    }
}
