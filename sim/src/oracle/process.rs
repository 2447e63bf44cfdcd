//! One process, as the search hands it to the oracle.

use std::io;
use std::sync::Arc;

use wreckon::vfs::Fs;

use super::invariant::{BrokenInvariant, Invariant};
use super::panics::guard;
use super::subject::{Error, Result};
use crate::choice::entropy::Entropy;
use crate::choice::key::{DecisionKind, Position};
use crate::disk::calls::machine::LimitExceeded;
use crate::disk::calls::trace::{CallSite, EventKind};
use crate::disk::calls::vfs::{RunHooks, SharedMachine};
use crate::disk::crash::outcome::ProcessEnding;
use crate::disk::faults::kinds::Faults;

/// The step in which a store is closed: after any other, however many a shrinker removes.
pub(crate) const CLOSE_STEP: u32 = 1_000_000;

/// What a sampler should make of a life. A script ignores it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ProcessRole {
    /// A full workload under faults, with this many more to follow.
    Workload { more: u32 },
    /// Recovery and a little work with no fault, to see that the store is stable and alive.
    Probe,
    /// Recovery alone.
    RecoveryOnly,
}

#[derive(Clone, Debug)]
pub(crate) struct ProcessRun {
    pub(crate) machine: SharedMachine,
    pub(crate) round: u32,
    pub(crate) role: ProcessRole,
    /// How the process before it ended.
    pub(crate) after: Option<ProcessEnding>,
    /// The faults that struck before it started.
    pub(crate) earlier: Faults,
    /// The fewest and the most steps in a main life.
    pub(crate) steps: (u32, u32),
    /// Whether the trace is for a person to read.
    pub(crate) verbose: bool,
}

impl ProcessRun {
    pub(crate) fn fs(&self) -> Fs {
        self.machine.fs(RunHooks { stops_hangs: true, switch: None })
    }

    /// The faults that have struck this process so far.
    pub(crate) fn struck(&self) -> Faults {
        self.machine.lock().struck
    }

    /// `error` in words. A bare errno names no file, so it gets the call that has just failed.
    pub(crate) fn describe(&self, error: &Error) -> String {
        let machine = self.machine.lock();
        let failed =
            machine.trace.last().filter(|it| it.error.is_some() && error.is::<io::Error>());
        match failed.map(|event| (event.what, &event.path, &event.site)) {
            Some((EventKind::Call(call), Some(path), site)) => {
                format!("{error}, from the {call} of {} at {site}", path.display())
            }
            _ => error.to_string(),
        }
    }

    pub(crate) fn is_damaged(&self) -> bool {
        (self.earlier | self.struck()).intersects(Faults::DAMAGE)
    }

    /// A decision about `step` as a whole.
    pub(crate) fn ask(
        &self,
        step: u32,
        kind: DecisionKind,
        bound: u32,
        sample: impl FnOnce(&mut Entropy) -> u64,
    ) -> u32 {
        let key = Position::at(self.round, step).key(kind);
        u32::try_from(self.machine.lock().choices.ask(key, bound.into(), sample)).unwrap_or(0)
    }

    /// Adds a line to the trace, and returns its index.
    pub(crate) fn note(
        &self,
        site: CallSite,
        what: EventKind,
        text: impl FnOnce() -> String,
    ) -> usize {
        let text = self.verbose.then(|| Arc::from(text()));
        let mut machine = self.machine.lock();
        machine.note(site, what, text);
        machine.trace.len().saturating_sub(1)
    }

    /// Runs code under test, of which a panic or a hang breaks `invariant`.
    pub(crate) fn guard<T>(
        &self,
        invariant: Invariant,
        name: &str,
        body: impl FnOnce() -> T,
    ) -> Result<T, BrokenInvariant> {
        let result = guard(body);
        // Asked of the machine, because code under test may catch the unwinding itself.
        if let Some(LimitExceeded::Calls(limit)) = self.machine.lock().exceeded {
            let message = format!("{name} hung: it made more than {limit} calls, the call limit");
            return Err(BrokenInvariant::new(invariant, message));
        }
        result.map_err(|what| BrokenInvariant::new(invariant, format_args!("{name} {what}")))
    }
}

pub(crate) type ProcessBody = Box<dyn FnOnce(Fs) -> Result + Send>;
pub(crate) type Launcher = fn(&ProcessRun, ProcessBody) -> Result;
