//! What makes two failures the same bug.
//!
//! One bug fails in many ways: in other seeds, on other numbered files, with zeros or with garbage.
//! What stays the same is where its faults strike. Shrinking and experiments keep to one cause, so
//! that they never drift to another bug, and a violation's id is a hash of it.

use std::collections::BTreeSet;

use super::history::{Failure, History};
use crate::disk::call::Call;
use crate::disk::calls::trace::{CallSite, Event, EventKind};
use crate::disk::crash::outcome::Crash;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::oracle::invariant::{BrokenInvariant, Invariant};
use crate::report::events::last_action;
use crate::report::trace_table::ProcessRecord;
use crate::search::plan::kinds::{folded, folded_path};

/// How much of an error's text tells it from other errors, in characters.
const SYMPTOM_LEN_MAX: usize = 60;

/// Where a call came from, and the file that it was for.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CallPlace {
    pub(crate) site: CallSite,
    /// With its numbers folded.
    path: String,
}

impl CallPlace {
    fn of(event: &Event) -> Self {
        let path = event.path.as_deref().map(folded_path).unwrap_or_default();
        Self { site: event.site.clone(), path }
    }
}

/// One fault of a failure, without the details in which one bug's failures differ.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FaultPlace {
    /// `None` for a change that a power loss dropped or tore.
    fault: Option<Fault>,
    /// `None` for damage to stored data.
    call: Option<Call>,
    place: CallPlace,
}

impl FaultPlace {
    fn on(event: &Event, fault: Option<Fault>) -> Self {
        let call = if let EventKind::Call(call) = event.what { Some(call) } else { None };
        Self { fault, call, place: CallPlace::of(event) }
    }

    pub(crate) fn lost(event: &Event) -> Self {
        Self::on(event, None)
    }
}

/// The kind of bug that a failure shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum BugClass {
    /// A crash in the middle of a change is enough. At most the very last call is lost or torn.
    Interrupted,
    /// A power loss took a change that the program had gone on from.
    Unsynced,
    /// A call failed, or stored data was damaged.
    Mishandled,
}

/// Where the faults of a failure strike, and what then goes wrong.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FailureCause {
    pub(crate) class: BugClass,
    /// Kills are left out, since they are only the way from one process to the next.
    pub(crate) faults: BTreeSet<FaultPlace>,
    /// If there are no such faults, the calls that the crashes came just after.
    interrupted: BTreeSet<CallPlace>,
    symptom: String,
    /// Whether the first crash came while the store was being created.
    in_creation: bool,
    /// Going on after a failed sync is one bug. Trusting its remains after a restart is another.
    ignores_failed_sync: bool,
}

impl FailureCause {
    pub(crate) fn of(failure: &Failure) -> Self {
        let processes = failure.history.processes();
        let (mut class, mut faults) = (BugClass::Interrupted, BTreeSet::new());
        for process in &processes {
            // A lasting fault strikes many calls, and the first of them stands for it.
            let mut struck = Faults::NONE;
            for (event, fault) in process.events.iter().filter_map(|it| Some((it, it.fault?))) {
                if !struck.contains(fault) {
                    faults.insert(FaultPlace::on(event, Some(fault)));
                    (struck, class) = (struck | fault, BugClass::Mishandled);
                }
            }
            let Some(crash) = process.crash else { continue };
            let last = last_action(process).map(|event| event.position);
            for loss in crash.losses.iter().filter(|loss| loss.fault.is_some()) {
                faults.extend(failure.history.call_at(loss.position).map(FaultPlace::lost));
                if Some(loss.position) != last {
                    class = class.max(BugClass::Unsynced);
                }
            }
            for fault in (crash.faults().collect::<Faults>() - Faults::POWER - Fault::Kill).iter() {
                let flipped = crash.flipped.as_ref().map(|it| &it.path);
                let damaged = flipped.or(crash.lost_data.as_ref().map(|it| &it.path));
                let path = damaged.map(|path| folded_path(path));
                let place = CallPlace { site: CallSite::None, path: path.unwrap_or_default() };
                faults.insert(FaultPlace { fault: Some(fault), call: None, place });
                class = BugClass::Mishandled;
            }
        }
        let crashed = processes.iter().filter(|it| it.crash.is_some() && faults.is_empty());
        let calls = crashed.filter_map(last_action).filter(|event| event.path.is_some());
        let interrupted = calls.map(CallPlace::of).collect();
        let (symptom, in_creation) = (symptom(&failure.broken), in_creation(&processes));
        let ignores_failed_sync =
            processes.iter().any(ProcessRecord::acknowledges_after_a_failed_sync);
        Self { class, faults, interrupted, symptom, in_creation, ignores_failed_sync }
    }

    /// Whether a failure with this cause, in which every fault is needed, shows the bug of
    /// `original`. It may take fewer faults.
    pub(crate) fn is_bug_of(&self, original: &Self) -> bool {
        // What a lost change does to a store depends on the bytes that are left in its place.
        let same_symptom = self.class == BugClass::Unsynced || self.symptom == original.symptom;
        self.class == original.class
            && same_symptom
            && self.ignores_failed_sync == original.ignores_failed_sync
            && self.faults.is_empty() == original.faults.is_empty()
            && self.faults.is_subset(&original.faults)
            && self.interrupted.is_subset(&original.interrupted)
    }

    /// The source lines that tell this bug from another with the same [`id`](Self::id).
    pub(crate) fn sites(&self) -> BTreeSet<CallSite> {
        let faults = self.faults.iter().filter(|_| self.class == BugClass::Unsynced);
        faults.map(|fault| fault.place.site.clone()).collect()
    }

    /// A short hash that leaves out the source lines, since those move.
    pub(crate) fn id(&self) -> String {
        let describe = |it: &FaultPlace| {
            let (fault, call) = (it.fault.map_or("lost", Fault::name), it.call.map(Call::name));
            format!("{fault} {} {}", call.unwrap_or_default(), it.place.path)
        };
        let faults = self.faults.iter();
        let (heading, places): (String, BTreeSet<_>) = match self.class {
            BugClass::Unsynced => ("unsynced".to_owned(), faults.map(describe).collect()),
            BugClass::Mishandled => {
                // Which changes are lost afterwards varies from one failure to the next.
                let places = faults.filter(|it| it.fault.is_some()).map(describe).collect();
                let how = if self.ignores_failed_sync { "ignored" } else { "mishandled" };
                (format!("{how} {}", self.symptom), places)
            }
            BugClass::Interrupted => {
                let places = faults.map(|it| &it.place).chain(&self.interrupted);
                let when = if self.in_creation { "creation" } else { "work" };
                let paths = places.map(|place| place.path.clone()).collect();
                (format!("interrupted {when} {}", self.symptom), paths)
            }
        };
        let text = places.into_iter().fold(heading, |text, place| text + "\n" + &place);
        format!("{:08x}", crc32c::crc32c(text.as_bytes()))
    }
}

/// Whether the first process crashed before it had opened a subject's store. Closures and programs
/// have no such moment, so for them it is the first acknowledgement.
fn in_creation(processes: &[ProcessRecord<'_>]) -> bool {
    let is_promise = |event: &Event| matches!(event.what, EventKind::Shown | EventKind::Ack);
    processes.first().is_some_and(|first| !first.events.iter().any(is_promise))
}

/// What went wrong, without the numbers, data and source lines that vary.
fn symptom(broken: &BrokenInvariant) -> String {
    use Invariant::{Atomic, Durable, Honest, Stable};
    if matches!(broken.invariant, Durable | Atomic | Stable | Honest) {
        return "wrong state".to_owned();
    }
    // A command's own words are on the lines after the first, behind a bar.
    let mut lines = broken.message.lines().skip(1).map_while(|line| line.strip_prefix("  | "));
    // Every Python traceback starts alike, and ends with its exception.
    let output = lines
        .next()
        .and_then(|first| if first.starts_with("Traceback") { lines.last() } else { Some(first) });
    let first = broken.message.split(['\n', '"']).next().unwrap_or_default();
    let words = output.unwrap_or_else(|| first.split_once(": ").map_or(first, |(_, rest)| rest));
    let words = words.split([',', '[', '{', '(', '"', '\'']).next().unwrap_or_default();
    let words: String = folded(words.trim()).chars().take(SYMPTOM_LEN_MAX).collect();
    format!("{} {words}", broken.invariant)
}

/// The faults that struck in `history`, each as often as it did.
pub(crate) fn all_faults(history: &History) -> Vec<Fault> {
    let mut faults = Vec::new();
    for process in history.processes() {
        faults.extend(process.events.iter().filter_map(|event| event.fault));
        faults.extend(process.crash.into_iter().flat_map(Crash::faults));
    }
    faults
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_symptom_keeps_the_error_and_drops_what_varies() {
        let of = |invariant, message| symptom(&BrokenInvariant::new(invariant, message));
        for (message, expected) in [
            ("the check failed: record 17 is gone", "check record # is gone"),
            ("the check panicked at src/a.rs:9: wrong: [1, 2]", "check wrong:"),
            ("--check exited with status 1, up to \"a: b\"", "check --check exited with status #"),
            ("--check exited with status 1\n  | no such table 't'", "check no such table"),
            (
                "--check exited\n  | Traceback (most\n  |   File\n  | KeyError: 7",
                "check KeyError: #",
            ),
        ] {
            assert_eq!(of(Invariant::Check, message), expected);
        }
        assert_eq!(of(Invariant::Durable, "operation 3"), of(Invariant::Atomic, "no prefix"));
    }
}
