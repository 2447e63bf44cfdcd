//! Which errors a fault can explain.
//!
//! A fault that makes a call fail explains an error from the operation that made the call. It also
//! explains later errors from a store that has stopped because of it. A store that works again has
//! not stopped, and needs a new fault for its next error. docs/testing.md has the whole table.

use std::io;
use std::mem::Discriminant;

use super::subject::{Ack, Error, error_chain};
use crate::disk::call::Call;
use crate::disk::calls::trace::{Event, EventKind};
use crate::disk::errno::Errno;
use crate::disk::faults::kinds::Fault;
use crate::disk::model::state::DiskChange;
use crate::disk::settings::FailedSync;

/// Words by which an error says that data is damaged. Closures have no other way to declare the
/// corruption error of a library that they call.
const CORRUPTION_WORDS: [&str; 4] = ["corrupt", "checksum", "damage", "malformed"];

/// Whether `error` is `errno`, was caused by it, or quotes it.
fn carries(error: &Error, errno: Errno) -> bool {
    let text = io::Error::from(errno).to_string();
    error_chain(error).any(|error| error.to_string().contains(&text))
}

/// Whether `error` says in words that data is damaged.
pub(super) fn mentions_corruption(error: &Error) -> bool {
    let mentions = |text: String| CORRUPTION_WORDS.iter().any(|word| text.contains(word));
    error_chain(error).any(|error| mentions(error.to_string().to_lowercase()))
}

/// The error with which a fault made this call fail, or stop part-way.
fn injected_error(event: &Event) -> Option<Errno> {
    match (event.error, event.fault) {
        // No call on a healthy disk gives these.
        (Some(errno @ (Errno::Io | Errno::NoSpace | Errno::Interrupted)), _) => Some(errno),
        (None, Some(Fault::Eio)) => Some(Errno::Io),
        (None, Some(Fault::Enospc)) => Some(Errno::NoSpace),
        _ => None,
    }
}

/// The error of the last call in `events` that failed, if that was none of a fault's doing.
fn own_error(events: &[Event]) -> Option<Errno> {
    let failed = events.iter().rfind(|event| event.error.is_some())?;
    failed.error.filter(|_| injected_error(failed).is_none())
}

/// What became of the calls that one of a subject's methods made.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent facts")]
pub(crate) struct CallSummary {
    /// The last `EIO` or `ENOSPC` that a fault caused.
    injected: Option<Errno>,
    interrupted: bool,
    /// Whether a slow call was under way on any thread, so that a sound store may have timed out.
    pub(super) slow: bool,
    /// The error of the last call that failed, if no fault caused it.
    own_error: Option<Errno>,
    pub(super) changed_disk: bool,
    synced: bool,
    sync_failed: bool,
    /// Whether pages that a failed sync never wrote left the cache.
    pub(super) lost_pages: bool,
    /// The place in the trace of the first failed sync or loss of pages.
    pub(super) cache_in_doubt_from: Option<usize>,
}

impl CallSummary {
    /// Sums up the events of `trace` from `first` on.
    pub(crate) fn of(trace: &[Event], first: usize, failed_sync: FailedSync) -> Self {
        let events = trace.get(first..).unwrap_or_default();
        let mut calls = Self { own_error: own_error(events), ..Self::default() };
        for (index, event) in (first..).zip(events) {
            match injected_error(event) {
                Some(Errno::Interrupted) => calls.interrupted = true,
                errno => calls.injected = errno.or(calls.injected),
            }
            let is_sync = matches!(event.what, EventKind::Call(Call::Sync | Call::SyncDir));
            let sync_failed =
                event.fault == Some(Fault::Fsync) || (is_sync && event.error == Some(Errno::Io));
            let reverted = failed_sync == FailedSync::Reverts
                && matches!(event.change, Some(DiskChange::FailSync(..)));
            let lost_pages = reverted || event.what == EventKind::Evict;
            if sync_failed || lost_pages {
                calls.cache_in_doubt_from.get_or_insert(index);
            }
            calls.changed_disk |= event.change.is_some();
            calls.synced |= is_sync && event.error.is_none();
            calls.sync_failed |= sync_failed;
            calls.lost_pages |= lost_pages;
        }
        calls
    }
}

/// One of a subject's methods. Operations are told apart by their enum variant.
#[derive(Debug)]
pub(super) enum Method<Op> {
    Open,
    Read,
    Close,
    Apply(Discriminant<Op>),
}

/// What the faults that have struck one process of a subject can still explain.
#[derive(Debug)]
pub(super) struct Excuses<Op> {
    /// Whether the store has met a fault, and has not stored a change since.
    may_have_stopped: bool,
    /// Whether a sync has failed and none has succeeded since. A store may then go on writing and
    /// refuse only to sync.
    may_refuse_syncs: bool,
    /// The kinds of operation that have failed and not worked since. A store may give up on those
    /// alone, as when commits go on after a failed checkpoint.
    failing: Vec<Discriminant<Op>>,
    /// The error of a call whose method succeeded. A later method may report it, once.
    unreported: Option<Errno>,
    /// Whether a slow call has been under way since the last method.
    was_slow: bool,
    /// The operation that the store has just refused, with no fault in it, and the error.
    refused: Option<(Discriminant<Op>, String)>,
}

impl<Op> Excuses<Op> {
    pub(super) fn new() -> Self {
        Self {
            may_have_stopped: false,
            may_refuse_syncs: false,
            failing: Vec::new(),
            unreported: None,
            was_slow: false,
            refused: None,
        }
    }

    /// Whether a fault has struck that the store may not have got over.
    pub(super) fn are_open(&self) -> bool {
        self.may_have_stopped || !self.failing.is_empty()
    }

    /// Notes calls whose faults no method has failed by: those of a method that succeeded, or those
    /// that a background thread made between two methods. Tells whether a fault struck one.
    fn note_unreported(&mut self, calls: &CallSummary) -> bool {
        if calls.injected.is_some() {
            (self.may_have_stopped, self.unreported) = (true, calls.injected);
            self.may_refuse_syncs |= calls.sync_failed;
        }
        calls.injected.is_some()
    }

    /// Notes the calls that background threads have made between two methods.
    pub(super) fn note_background(&mut self, calls: &CallSummary) {
        self.was_slow |= calls.slow;
        self.note_unreported(calls);
    }

    /// Whether `error` from `method` is excused. `explained` says that it is a corruption error
    /// after damage, which counts as a fault in this very method.
    pub(super) fn excuse(
        &mut self,
        method: &Method<Op>,
        calls: &CallSummary,
        error: &Error,
        explained: bool,
    ) -> bool {
        // A store that passes on the error of a healthy call has not stopped: it is confused.
        let confused = calls.own_error.is_some_and(|errno| carries(error, errno));
        let was_slow = std::mem::take(&mut self.was_slow) || calls.slow;
        let struck = explained
            || was_slow && !confused
            || calls.injected.is_some()
            || calls.interrupted
            || self.unreported.is_some_and(|errno| carries(error, errno));
        let stopped = self.may_have_stopped
            || match method {
                Method::Apply(kind) => self.failing.contains(kind),
                Method::Close => !self.failing.is_empty(),
                Method::Open | Method::Read => false,
            };
        if !struck && (!stopped || confused) {
            return false;
        }
        self.may_have_stopped |= struck;
        self.may_refuse_syncs |= calls.sync_failed;
        (self.unreported, self.refused) = (None, None);
        if let Method::Apply(kind) = *method {
            self.refused = (!struck).then(|| (kind, error.to_string()));
            if !self.failing.contains(&kind) {
                self.failing.push(kind);
            }
        }
        true
    }

    /// Notes that `method` succeeded. `stored` is what it promised, if it changed the model.
    ///
    /// The error is that of the operation before, which this success shows to have had no excuse.
    pub(super) fn succeeded(
        &mut self,
        method: &Method<Op>,
        calls: &CallSummary,
        stored: Option<Ack>,
    ) -> Result<(), String> {
        // Any success in between, such as a reopening, may have repaired a store that had stopped.
        let refused = self.refused.take();
        self.was_slow = false;
        if self.note_unreported(calls) {
            return Ok(());
        }
        let works = calls.changed_disk
            && stored >= Some(Ack::Written)
            && (calls.synced || !self.may_refuse_syncs);
        let (Method::Apply(kind), true) = (method, works) else { return Ok(()) };
        (self.may_have_stopped, self.may_refuse_syncs) = (false, false);
        self.failing.retain(|other| other != kind);
        refused.filter(|(other, _)| other == kind).map_or(Ok(()), |(_, error)| Err(error))
    }
}

/// Whether a slow call explains the `error` that a workload closure ended with. The last one was
/// under way when the trace had the length `slow_at`.
pub(crate) fn slow_call_explains(trace: &[Event], slow_at: usize, error: &Error) -> bool {
    let (before, later) = trace.split_at(slow_at.min(trace.len()));
    // Other threads may well go on while one keeps its error for the end.
    let mut ackers =
        before.iter().chain(later).filter(|it| it.what == EventKind::Ack).map(|it| it.thread);
    let has_one_client = ackers.next().is_none_or(|first| ackers.all(|other| other == first));
    let later_acks = later.iter().filter(|event| event.what == EventKind::Ack).count();
    let confused = own_error(later).is_some_and(|errno| carries(error, errno));
    !(confused || has_one_client && later_acks > 1)
}

/// Whether a failed call in `trace` explains the `error` that a workload closure ended with. A
/// closure has no operations, so its acknowledgements stand in for their ends.
pub(crate) fn failed_call_explains(trace: &[Event], error: &Error) -> bool {
    let mut injected = trace.iter().filter_map(injected_error);
    let Some(last) = trace.iter().rposition(|event| injected_error(event).is_some()) else {
        return false;
    };
    let is_ack = |event: &Event| event.what == EventKind::Ack;
    let Some(ack) = trace[last..].iter().position(is_ack) else { return true };
    if injected.any(|errno| carries(error, errno)) {
        return true;
    }
    // The operation that met the fault was acknowledged. The store may have stopped right after.
    let later = &trace[last + ack..];
    let confused = own_error(later).is_some_and(|errno| carries(error, errno));
    let mut from_next_change = later.iter().skip_while(|event| event.change.is_none());
    // Other threads may well go on while one keeps its error for the end.
    let one_thread = trace.iter().all(|event| event.thread == trace[last].thread);
    !(confused || (one_thread && from_next_change.any(is_ack)))
}
