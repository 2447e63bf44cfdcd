//! One process of the code under test, as the search hands it to the oracle.
//!
//! All that the oracle learns about a process, and all that it decides for it, goes through
//! [`ProcessRun`]. In a real process, its methods turn to the [supervisor](super::supervised).

use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;

use wreckon::vfs::Fs;

use super::excuses::{CallSummary, failed_call_explains, slow_call_explains};
use super::invariant::{BrokenInvariant, Invariant};
use super::panics::guard;
use super::subject::{Error, Result};
use super::supervised::supervisor;
use crate::choice::dice::Dice;
use crate::choice::entropy::Entropy;
use crate::choice::key::{DecisionKind, Position};
use crate::disk::calls::machine::LimitExceeded;
use crate::disk::calls::trace::{CallSite, EventKind};
use crate::disk::calls::vfs::{RunHooks, SharedMachine};
use crate::disk::crash::outcome::ProcessEnding;
use crate::disk::faults::kinds::Faults;

/// The step in which a store is closed: after any other, however many a shrinker removes.
pub(crate) const CLOSE_STEP: u32 = 1_000_000;

/// What a seed is to make a process do. A script of saved decisions ignores it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) enum ProcessRole {
    /// A full workload under faults, with this many more rounds of workload to follow.
    Workload { more: u32 },
    /// Recovery and a little work with no fault, to see that the store is stable and alive.
    Probe,
    /// Recovery alone.
    RecoveryOnly,
}

/// A process that is about to run or is running: its machine, and its place in the history.
#[derive(Clone, Debug)]
pub(crate) struct ProcessRun {
    pub(crate) machine: SharedMachine,
    pub(crate) round: u32,
    pub(crate) role: ProcessRole,
    /// How the process before it ended.
    pub(crate) after: Option<ProcessEnding>,
    /// The faults that struck before it started.
    pub(crate) earlier: Faults,
    /// How many steps a full workload may have.
    pub(crate) steps: RangeInclusive<u32>,
    /// Whether it starts on the first crash image from a kind of crash point. A budget that the
    /// user did not set stretches for such an image.
    pub(crate) first_of_its_kind: bool,
    /// Whether it belongs to a control run, in which nothing is to go wrong.
    pub(crate) is_control: bool,
    /// Whether the trace is for a person to read.
    pub(crate) verbose: bool,
}

impl ProcessRun {
    pub(crate) fn fs(&self) -> Fs {
        match supervisor() {
            Some(_) => Fs::os(),
            None => self.machine.fs(RunHooks { stops_hangs: true, switch: None }),
        }
    }

    /// The faults that have struck this process so far.
    pub(crate) fn struck(&self) -> Faults {
        if let Some(supervisor) = supervisor() {
            return supervisor.struck();
        }
        self.machine.lock().run.struck
    }

    /// `error` in words. A bare errno names no file, so the call that has just failed is added.
    pub(crate) fn describe(&self, error: &Error) -> String {
        match error.is::<io::Error>().then(|| self.failed_call()).flatten() {
            Some(call) => format!("{error}, from the {call}"),
            None => error.to_string(),
        }
    }

    /// The process's last call in words, if it failed.
    pub(crate) fn failed_call(&self) -> Option<String> {
        if let Some(supervisor) = supervisor() {
            return supervisor.failed_call();
        }
        let machine = self.machine.lock();
        let event = machine
            .run
            .trace
            .iter()
            .rfind(|event| !event.is_mere_wait())
            .filter(|event| event.error.is_some())?;
        let EventKind::Call(call) = event.what else { return None };
        Some(format!("{call} of {} at {}", event.path.as_ref()?.display(), event.site))
    }

    /// How many events the process has had.
    pub(crate) fn trace_len(&self) -> usize {
        if let Some(supervisor) = supervisor() {
            return supervisor.trace_len();
        }
        self.machine.lock().run.trace.len()
    }

    /// What became of the calls from the event `first` on.
    pub(crate) fn calls_since(&self, first: usize) -> CallSummary {
        if let Some(supervisor) = supervisor() {
            return supervisor.calls_since(first);
        }
        let machine = self.machine.lock();
        let mut calls =
            CallSummary::of(&machine.run.trace, first, machine.disk.state.settings.failed_sync);
        calls.slow = machine.run.slow_at >= Some(first);
        calls
    }

    /// Whether a slow call, or one that a fault made fail, explains the `error` that a workload ended with.
    pub(crate) fn failed_call_explains(&self, error: &Error) -> bool {
        if let Some(supervisor) = supervisor() {
            return supervisor.failed_call_explains(error);
        }
        let run = &self.machine.lock().run;
        failed_call_explains(&run.trace, error)
            || run.slow_at.is_some_and(|at| slow_call_explains(&run.trace, at, error))
    }

    /// Starts a step of the workload. Decisions are filed under it from now on.
    pub(crate) fn begin_step(&self, step: u32) {
        self.machine.lock().run.begin_step(step);
        if let Some(supervisor) = supervisor() {
            supervisor.begin_step(step);
        }
    }

    /// The first step after `step` that may do something.
    pub(crate) fn next_step(&self, step: u32) -> Option<u32> {
        if let Some(supervisor) = supervisor() {
            return supervisor.next_step(step);
        }
        self.machine.lock().run.choices.next_step(self.round, step)
    }

    /// Lets `draw` make random draws for the current step.
    pub(crate) fn with_dice<R>(&self, draw: impl FnOnce(&mut Dice<'_>) -> R) -> R {
        draw(&mut self.machine.lock().run.dice())
    }

    /// Ends the process: its files fail from now on.
    pub(crate) fn end(&self) {
        self.machine.lock().end_process();
    }

    /// Ends the process, and disposes of the `store` that it leaves open.
    pub(crate) fn end_with<T>(&self, store: T) {
        self.end();
        if supervisor().is_some() {
            // Its files are real and still work, and a crash runs no destructor.
            std::mem::forget(store);
        } else {
            let _ = guard(|| drop(store));
        }
    }

    /// If a whole file has been put back or removed, when the other files had been synced.
    pub(crate) fn witnesses(&self) -> Option<Vec<Position>> {
        if let Some(supervisor) = supervisor() {
            return supervisor.witnesses();
        }
        self.machine.lock().disk.state.witnesses.as_deref().map(Vec::from)
    }

    /// Whether stored data has been damaged in this history, as by a flipped bit.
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
        u32::try_from(self.machine.lock().run.choices.ask(key, bound.into(), sample)).unwrap_or(0)
    }

    /// Adds a line to the trace, and returns its index.
    pub(crate) fn note(
        &self,
        site: CallSite,
        what: EventKind,
        text: impl FnOnce() -> String,
    ) -> usize {
        if let Some(supervisor) = supervisor() {
            return supervisor.note(&site, what, &text());
        }
        let text = self.verbose.then(|| Arc::from(text()));
        let mut machine = self.machine.lock();
        machine.note(site, what, text);
        machine.run.trace.len().saturating_sub(1)
    }

    /// Runs code under test. If it panics or hangs, it breaks `invariant`.
    pub(crate) fn guard<T>(
        &self,
        invariant: Invariant,
        name: &str,
        body: impl FnOnce() -> T,
    ) -> Result<T, BrokenInvariant> {
        let result = guard(body);
        // Asked of the machine, because code under test may catch the unwinding itself.
        if let Some(LimitExceeded::Calls(limit)) = self.machine.lock().run.exceeded {
            let message = format!("{name} hung: it made more than {limit} calls, the call limit");
            return Err(BrokenInvariant::new(invariant, message));
        }
        result.map_err(|what| BrokenInvariant::new(invariant, format_args!("{name} {what}")))
    }
}

/// Marks a moment between two operations. In a real process, time may pass there.
pub(crate) fn pause() {
    if let Some(supervisor) = supervisor() {
        supervisor.pause();
    }
}

/// One of a test's closures, ready to run on a file system.
pub(crate) type ProcessBody = Box<dyn FnOnce(Fs) -> Result + Send>;
/// Runs a closure as a process: directly, or under a thread scheduler.
pub(crate) type Launcher = fn(&ProcessRun, ProcessBody) -> Result;
