//! Reduces a failure to the faults that it needs, in a form that other seeds of its bug share.
//!
//! A seed strikes with many faults at once, of which one or two matter. Only when the others are
//! gone does a failure's [`FailureCause`] say which bug it is. Nothing here draws a new crash, so
//! the result is always a part of the history that was found.

use std::collections::BTreeSet;

use super::variants::{VariantRunner, crash_points, crashes, enabling};
use crate::choice::key::{DecisionKey, DecisionKind, DecisionLayer, Position};
use crate::choice::script::DecisionScript;
use crate::disk::calls::trace::Event;
use crate::disk::crash::outcome::ProcessEnding;
use crate::disk::crash::power_loss::{Loss, LossEffect};
use crate::disk::faults::kinds::Fault;
use crate::disk::model::names::Ino;
use crate::disk::model::state::DiskChange;
use crate::search::walk::cause::{FailureCause, FaultPlace};
use crate::search::walk::history::{CrashedProcess, Failure};

/// How many other changes are tried in place of a lost one.
const REPLACEMENTS_MAX: usize = 8;

/// The decisions that make up one fault: a failed call, the loss of one change, or damage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct FaultDecisions {
    position: Position,
    layer: DecisionLayer,
}

impl FaultDecisions {
    fn holding(key: DecisionKey) -> Option<Self> {
        let (position, layer) = (key.position, key.kind.layer());
        matches!(layer, DecisionLayer::Call | DecisionLayer::Image)
            .then_some(Self { position, layer })
    }

    fn all_in(script: &DecisionScript) -> Vec<Self> {
        let faults = script.iter().filter_map(|(key, _)| Self::holding(key));
        faults.collect::<BTreeSet<_>>().into_iter().collect()
    }
}

/// `script` without the sorted `faults`.
fn without(script: &DecisionScript, faults: &[FaultDecisions]) -> DecisionScript {
    let unwanted = |fault: FaultDecisions| faults.binary_search(&fault).is_ok();
    script.without(|key| FaultDecisions::holding(key).is_some_and(unwanted))
}

/// The file that a change is to, or that it gives or takes a name of.
pub(super) fn changed_file(event: &Event) -> Option<Ino> {
    match event.change.as_ref()? {
        DiskChange::Edit(ino, _) | DiskChange::Reserve(ino, ..) => Some(*ino),
        DiskChange::Create(_, Some(name)) | DiskChange::Name(name) => Some(name.ino),
        _ => None,
    }
}

/// `script` without the decisions that a process made after the point of its crash.
pub(super) fn cut_at_crashes(script: &DecisionScript) -> DecisionScript {
    let crashes = crashes(script);
    let after_crash = |key: DecisionKey, crash: &DecisionKey| {
        key.position.round == crash.position.round && key.position > crash.position
    };
    script.without(|key| crashes.iter().any(|crash| after_crash(key, crash)))
}

impl VariantRunner<'_> {
    /// `failure` with only the faults that it needs, and its crashes as early as they can be.
    pub(crate) fn isolate(&mut self, failure: Failure) -> Failure {
        let failure = self.drop_needless_faults(failure);
        let failure = self.crash_earlier(failure);
        let failure = self.drop_needless_faults(failure);
        self.lose_latest(failure)
    }

    /// `failure` with only the faults that it needs, if it then shows the bug of `cause`.
    pub(super) fn as_bug_of(&mut self, cause: &FailureCause, failure: Failure) -> Option<Failure> {
        let is_foreign = |fault: &FaultDecisions| {
            let lost = failure.history.call_at(fault.position).map(FaultPlace::lost);
            let is_cut = |loss: &Loss| loss.position == fault.position && loss.is_cut_write();
            fault.layer == DecisionLayer::Image
                && !failure.history.losses().any(is_cut)
                && lost.is_some_and(|it| !cause.faults.contains(&it))
        };
        if !cause.faults.is_empty() && FailureCause::of(&failure).faults.is_disjoint(&cause.faults)
        {
            return None;
        }
        let mut foreign = FaultDecisions::all_in(&failure.script);
        foreign.retain(is_foreign);
        let failure = if foreign.is_empty() {
            failure
        } else {
            self.exact(&without(&failure.script, &foreign))?
        };
        let failure = self.drop_needless_faults(failure);
        // With the budget spent, a fault that is left has not been shown to be needed.
        (!self.is_spent() && FailureCause::of(&failure).is_bug_of(cause)).then_some(failure)
    }

    /// Tries to do without ever smaller runs of faults. Without one of them a store may break
    /// another invariant, as when garbage gives way to zeros, and that still counts as failing.
    fn drop_needless_faults(&mut self, mut failure: Failure) -> Failure {
        let mut size = FaultDecisions::all_in(&failure.script).len();
        while size > 0 && !self.is_spent() {
            let mut dropped = false;
            for faults in FaultDecisions::all_in(&failure.script).chunks(size) {
                if let Some(fewer) = self.without_faults(&failure, faults) {
                    (failure, dropped) = (fewer, true);
                }
            }
            let left = FaultDecisions::all_in(&failure.script).len();
            size = if size == 1 && dropped { 1 } else { size / 2 }.min(left);
        }
        let zeros = failure.script.without(|key| key.kind == DecisionKind::Garbage);
        if zeros == failure.script { failure } else { self.exact(&zeros).unwrap_or(failure) }
    }

    /// `failure` without the sorted `faults`, if it has any of them and fails without them too.
    fn without_faults(&mut self, failure: &Failure, faults: &[FaultDecisions]) -> Option<Failure> {
        let script = Some(without(&failure.script, faults)).filter(|it| *it != failure.script)?;
        self.exact(&script).or_else(|| {
            let [FaultDecisions { position, layer: DecisionLayer::Call }] = *faults else {
                return None;
            };
            let realigned = self.realign(&script, &failure.history, position.round)?;
            self.exact(&Some(realigned).filter(|it| *it != script)?)
        })
    }

    /// Moves each crash back for as long as every moment on the way fails too. It then stands at
    /// the call that made the store vulnerable.
    fn crash_earlier(&mut self, mut failure: Failure) -> Failure {
        for round in crashes(&failure.script).into_iter().map(|crash| crash.position.round) {
            let rounds = CrashedProcess::rounds(failure.history.past.as_deref());
            // Ending a process sooner would take a kill that the failure does not have.
            if rounds
                .get(round as usize - 1)
                .is_none_or(|it| it.crash.ending == ProcessEnding::Exit)
            {
                continue;
            }
            let points = crash_points(&failure.history, round);
            let is_crash =
                |key: DecisionKey| key.kind == DecisionKind::Crash && key.position.round == round;
            let Some(crash) = crashes(&failure.script).into_iter().find(|&it| is_crash(it)) else {
                continue;
            };
            let earlier = &points[..points.partition_point(|&point| point < crash)];
            let script = failure.script.without(is_crash);
            // A lost change stays lost to the end of a run, so long stretches are crossed in strides.
            let has_faults = !FaultDecisions::all_in(&script).is_empty();
            let (mut left, mut stride) = (earlier.len(), 1);
            while left > 0 {
                let point = left.saturating_sub(stride);
                let moved = self.exact(&script.with(earlier[point], 1));
                let faults = |it: &Failure| FaultDecisions::all_in(&it.script).len();
                match moved.filter(|moved| stride == 1 || faults(moved) == faults(&failure)) {
                    Some(moved) => {
                        (failure, left) = (moved, point);
                        stride *= if has_faults { 2 } else { 1 };
                    }
                    None if stride > 1 => stride = 1,
                    None => break,
                }
            }
        }
        failure
    }

    /// Where one missing sync leaves several changes to a file unsynced, loses the last of them
    /// that does harm. The sync belongs after that one.
    fn lose_latest(&mut self, failure: Failure) -> Failure {
        let (history, faults) = (&failure.history, FaultDecisions::all_in(&failure.script));
        let [only] = faults[..] else { return failure };
        let Some(lost) = history.call_at(only.position) else { return failure };
        let is_name = |event: &Event| !matches!(event.change, Some(DiskChange::Edit(..)));
        let taken_along = |event: &Event| {
            history
                .losses()
                .any(|it| it.position == event.position && it.effect == LossEffect::LostWithEarlier)
        };
        let is_sibling = |event: &Event| {
            changed_file(event) == changed_file(lost) && is_name(event) == is_name(lost)
        };
        let fault = history.losses().find(|loss| loss.position == lost.position);
        let Some(fault) = fault.and_then(|loss| loss.fault) else { return failure };
        let later = history.events().rev().take_while(|event| event.position > lost.position);
        let mut later = later.filter(|it| is_sibling(it) || taken_along(it)).take(REPLACEMENTS_MAX);
        let replaced = later.find_map(|event| self.lose_instead(&failure.script, event, fault));
        drop(later);
        replaced.unwrap_or(failure)
    }

    /// The failure, if there is one, of `script` with `fault` taking only the change of `event`.
    pub(super) fn lose_instead(
        &mut self,
        script: &DecisionScript,
        event: &Event,
        fault: Fault,
    ) -> Option<Failure> {
        let script = without(script, &FaultDecisions::all_in(script));
        let (script, data) = match fault {
            Fault::Drop => (script.with(enabling(Fault::Drop), 1), DecisionKind::Lose),
            Fault::Tear => (script.with(enabling(Fault::Drop), 0), DecisionKind::Tear),
            _ => return None,
        };
        [DecisionKind::Length, data].into_iter().find_map(|kind| {
            let failure = self.exact(&script.with(event.position.key(kind), 1))?;
            (!FaultDecisions::all_in(&failure.script).is_empty()).then_some(failure)
        })
    }
}
