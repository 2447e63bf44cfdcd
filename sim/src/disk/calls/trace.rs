//! The record of what a process did.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::panic::Location;
use std::path::Path;
use std::sync::Arc;

use crate::choice::key::Position;
use crate::disk::call::Call;
use crate::disk::errno::Errno;
use crate::disk::faults::kinds::Fault;
use crate::disk::model::state::DiskChange;

/// Who made a call.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum CallSite {
    /// The harness or the disk itself.
    None,
    /// A line of Rust source.
    Code(&'static Location<'static>),
    /// Where the file was opened, for a call that the standard library made.
    Opened(&'static Location<'static>),
    /// A description, where there is no source line to give.
    Named(Arc<str>),
    /// A line that was found in the debug information of a traced program.
    Source(Arc<SourceSite>),
}

/// A line of source in any language.
#[derive(
    Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub(crate) struct SourceLine {
    pub(crate) file: Arc<str>,
    pub(crate) line: u32,
}

impl fmt::Display for SourceLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}

/// The line that made a call and, if that is in a dependency, the user's line that led to it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SourceSite {
    pub(crate) line: SourceLine,
    pub(crate) caller: Option<SourceLine>,
}

impl CallSite {
    #[track_caller]
    pub(crate) fn here() -> Self {
        Self::Code(Location::caller())
    }

    /// This site, unless it is inside the standard library, as it is for a write through a
    /// `BufWriter`. Such a line would not help the user, so the site becomes the line that `opened`
    /// the file.
    #[inline]
    pub(crate) fn or_opened(self, opened: &'static Location<'static>) -> Self {
        let is_std = |file: &str| {
            Path::new(file).has_root() && (file.starts_with("/rustc/") || file.contains("rustlib"))
        };
        match self {
            Self::Code(location) if is_std(location.file()) => Self::Opened(opened),
            site => site,
        }
    }
}

impl fmt::Display for CallSite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => Ok(()),
            Self::Code(location) => write!(f, "{}:{}", location.file(), location.line()),
            Self::Opened(location) => write!(f, "{} (its open)", Self::Code(location)),
            Self::Named(name) => f.write_str(name),
            Self::Source(site) => match &site.caller {
                Some(caller) => write!(f, "{} (from {caller})", site.line),
                None => site.line.fmt(f),
            },
        }
    }
}

/// What kind of thing happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub(crate) enum EventKind {
    Call(Call),
    /// The kernel dropped a clean but unwritten page.
    Evict,
    /// The process started.
    Start,
    /// An operation began.
    Begin,
    /// The program told its user that something is done.
    Ack,
    /// An operation returned an error.
    Failed,
    /// An operation returned, and promised nothing.
    Done,
    /// The program showed its whole state.
    Shown,
    /// Simulated time passed in a native process.
    Wait,
}

impl EventKind {
    /// The number that stands for this kind in a fingerprint. Replay files store fingerprints, so
    /// none of these may change. Numbers below 100 are left for calls.
    const fn code(self) -> u8 {
        match self {
            Self::Call(call) => call as u8,
            Self::Evict => 100,
            Self::Start => 101,
            Self::Begin => 102,
            Self::Ack => 103,
            Self::Failed => 104,
            Self::Shown => 105,
            Self::Done => 106,
            Self::Wait => 107,
        }
    }
}

/// The arguments of an event that a trace shows, besides its path.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum EventDetail {
    #[default]
    None,
    Range(Range<u64>),
    Len(u64),
    /// The second path of a rename or a link.
    To(Arc<Path>),
    /// A description for a report. It is filled in only when a report is wanted, so no digest may
    /// include it.
    Text(Arc<str>),
}

/// One line of a trace.
#[derive(Clone, Debug)]
pub(crate) struct Event {
    pub(crate) position: Position,
    pub(crate) site: CallSite,
    pub(crate) what: EventKind,
    pub(crate) path: Option<Arc<Path>>,
    pub(crate) detail: EventDetail,
    pub(crate) error: Option<Errno>,
    /// The fault that struck it.
    pub(crate) fault: Option<Fault>,
    pub(crate) change: Option<DiskChange>,
    /// Whether anything was unsynced after it.
    pub(crate) unsynced: bool,
    /// Whether it and the next event are one atomic step, so that no crash comes between them.
    pub(crate) joined: bool,
    /// The thread that it happened on. Threads are numbered in the order in which they started.
    pub(crate) thread: u32,
    /// For a traced call, a hash of its stack. It is 0 where there is none.
    pub(crate) stack: u64,
    /// Whether it is a write that Linux would abandon between two pages if the process were killed.
    pub(crate) interruptible: bool,
}

impl Event {
    /// Whether it only tells that time passed. It then has the position of the event before it, and
    /// is no part of a fingerprint, so that it moves nothing in a replay file.
    pub(crate) fn is_mere_wait(&self) -> bool {
        self.what == EventKind::Wait && self.fault.is_none()
    }

    /// Whether a crash just after it may differ from one just before.
    pub(crate) fn is_crash_point(&self) -> bool {
        match self.what {
            _ if self.joined => false,
            EventKind::Call(_) => self.change.is_some() || self.fault.is_some(),
            EventKind::Begin | EventKind::Evict | EventKind::Failed | EventKind::Wait => false,
            EventKind::Start | EventKind::Ack | EventKind::Done | EventKind::Shown => true,
        }
    }

    /// Hashes what was done and how it ended, but neither the source line nor the bytes written.
    pub(crate) fn hash_shape(&self, hasher: &mut impl Hasher) {
        let (first, second) = match &self.detail {
            EventDetail::Range(range) => (range.start, range.end),
            EventDetail::Len(len) => (*len, 0),
            _ => (0, 0),
        };
        // Replay files and digests go from machine to machine, so widths and byte order are fixed:
        // | kind: 1 | fault: 1 | failed: 1 | first: 8 | second: 8 |
        let mut fixed = [0; 19];
        fixed[0] = self.what.code();
        fixed[1] = self.fault.map_or(0, |fault| fault as u8 + 1);
        fixed[2] = self.error.is_some().into();
        fixed[3..11].copy_from_slice(&first.to_le_bytes());
        fixed[11..].copy_from_slice(&second.to_le_bytes());
        hasher.write(&fixed);
        let to = if let EventDetail::To(to) = &self.detail { Some(to) } else { None };
        for path in self.path.iter().chain(to) {
            hasher.write(path.as_os_str().as_encoded_bytes());
            0_u8.hash(hasher);
        }
    }

    /// Hashes the bytes written.
    pub(crate) fn hash_data(&self, hasher: &mut impl Hasher) {
        if let Some(DiskChange::Edit(_, edit)) = &self.change {
            edit.runs.iter().for_each(|run| hasher.write(&run.bytes));
        }
    }
}
