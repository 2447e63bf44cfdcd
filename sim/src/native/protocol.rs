//! What a supervised process and its supervisor say to each other.
//!
//! A [`Notice`] needs no reply, and waits in the [mailbox](super::mailbox). For a [`Request`], the
//! process makes a system call that Linux does not have, at which it is stopped like at any other:
//!
//! ```text
//! syscall(SUPERVISOR_CALL, request, request_len, reply, reply_room)
//! ```
//!
//! The call returns the length of the reply. If that is more than there was room for, the process
//! asks again; only requests that change nothing have such replies.

use serde::{Deserialize, Serialize};

use crate::choice::key::DecisionKey;
use crate::choice::seed::Seed;
use crate::disk::calls::trace::EventKind;
use crate::disk::crash::outcome::ProcessEnding;
use crate::disk::faults::kinds::Faults;
use crate::oracle::invariant::BrokenInvariant;
use crate::oracle::process::ProcessRole;

/// What the started binary writes on its socket once it has come to the test.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Greeting {
    Ready(Addresses),
    /// It cannot serve the test, for this reason.
    Refused(String),
}

/// How a job's processes are supervised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Supervision {
    Plain = 1,
    /// Reading the processor's cycle counter stops them too. In a virtual machine that doubles the
    /// cost of every stop, so only a test that does read it gets this after its control run.
    WithCycleCounter = 2,
}

/// Places in the started binary, and so in all its forks, that the supervisor must know.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Addresses {
    /// A byte in which a new fork server waits to find its [`Supervision`].
    pub(super) traced_flag: u64,
    /// Two buffers for paths. A new fork server finds the path of its disk in the first.
    pub(super) path_buffers: u64,
    /// The descriptor that every fork has open on its disk.
    pub(super) disk_descriptor: i32,
    /// The functions by which the kernel answers without a system call, and that call's number.
    pub(super) vdso: Vec<(u64, i64)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Notice<'a> {
    /// A decision in `0..bound`, for which the process has sampled `value`.
    Decided {
        key: DecisionKey,
        bound: u64,
        value: u64,
    },
    BeginStep(u32),
    Reached(&'a str),
}

/// Each is answered by the method of [`ProcessRun`](crate::oracle::process::ProcessRun) that has
/// its name, unless it says otherwise.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Request<'a> {
    /// Answered with a [`Task`].
    Task,
    /// Only empties the mailbox of its notices, as every request does.
    Flush,
    /// As [`Notice::Decided`], when a script may know better. Answered with the value.
    Decide {
        key: DecisionKey,
        bound: u64,
        value: u64,
    },
    /// A line for the trace.
    Note {
        site: Option<(&'a str, u32)>,
        what: EventKind,
        text: &'a str,
    },
    NextStep(u32),
    /// Time may pass now. Other threads may run, as they do at no other request.
    Pause,
    /// The same, until a slow call that is under way has ended and its work is done.
    Settle,
    Struck,
    Witnesses,
    /// The reply also has the length of the trace.
    CallsSince(usize),
    FailedCall,
    FailedCallExplains(&'a str),
    /// A thread other than the first has panicked, with this message.
    Panicked(&'a str),
    /// The process is over. It goes on only if it is to be a fork server, and the reply then has
    /// its [`LeftMappings`].
    Finished(Finished),
}

/// The mappings that a process must remove before it can be a fork server.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct LeftMappings {
    /// Whether there may be any of the disk's files.
    pub(super) of_files: bool,
    /// Those at addresses that the next process may ask for too.
    pub(super) fixed: Vec<std::ops::Range<u64>>,
}

/// The index in the trace of each of a process's promises, or what it broke.
pub(super) type Finished = Result<Vec<usize>, BrokenInvariant>;

/// What a new process is to do.
#[derive(Debug, Serialize, Deserialize)]
#[expect(clippy::struct_excessive_bools, reason = "each is independent of the others")]
pub(super) struct Task {
    pub(super) promises: HistorySoFar,
    /// Whether it runs the test's check, and not its workload.
    pub(super) checks: bool,
    pub(super) round: u32,
    pub(super) role: ProcessRole,
    pub(super) after: Option<ProcessEnding>,
    pub(super) earlier: Faults,
    pub(super) steps: (u32, u32),
    pub(super) first_of_its_kind: bool,
    pub(super) is_control: bool,
    pub(super) seed: Seed,
    /// The seed of its samplers.
    pub(super) entropy: u64,
    /// Whether a script overrules what they sample.
    pub(super) scripted: bool,
}

/// Where a new process finds what has been promised so far.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum HistorySoFar {
    /// It is the first of its history, and begins with these faults and draws.
    Beginning { faults: Faults, draws: Vec<(DecisionKey, u64)> },
    /// At this index in the timeline that its fork server holds.
    Timeline(usize),
}
