//! Makes a failure small: fewer rounds, operations and lost sectors, and still the same bug.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::isolate::cut_at_crashes;
use super::variants::{VariantRunner, crash_points, crashes};
use crate::choice::key::{DecisionKey, DecisionKind, DecisionLayer};
use crate::choice::script::DecisionScript;
use crate::disk::crash::outcome::ProcessEnding;
use crate::disk::faults::kinds::Fault;
use crate::report::trace_table::HistorySize;
use crate::search::walk::cause::{FailureCause, all_faults};
use crate::search::walk::history::Failure;

/// How many fresh crashes are tried on a smaller workload where the old one no longer hurts.
const RECRASHES: u32 = 24;
/// When a crash is moved to an earlier point, all of this many points before it are tried.
const NEAR_POINTS: usize = 32;
/// And this many more, spread over the rest of the process.
const FAR_POINTS: usize = 16;
/// A number below this is also tried less one. Larger ones only shrink by a fraction.
const SMALL_NUMBER: u64 = 16;

/// How large a failure is. Smaller is better, in the order of the fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct FailureSize {
    rounds: usize,
    calls_and_faults: u64,
    /// With those that only follow from others.
    losses: usize,
    events: usize,
    decisions: usize,
    magnitude: u128,
}

impl FailureSize {
    fn of(failure: &Failure) -> Self {
        let processes = failure.history.processes();
        let size = HistorySize::of(&processes);
        let crashes = processes.iter().filter_map(|process| process.crash);
        Self {
            rounds: processes.len(),
            calls_and_faults: size.calls + size.faults,
            losses: crashes.map(|crash| crash.harm().count()).sum(),
            events: processes.iter().map(|process| process.events.len()).sum(),
            decisions: failure.script.len(),
            magnitude: failure.script.iter().map(|(_, value)| u128::from(value)).sum(),
        }
    }
}

fn power_losses(failure: &Failure) -> usize {
    let crashes = failure.history.processes().into_iter().filter_map(|process| process.crash);
    crashes.filter(|crash| crash.ending == ProcessEnding::PowerLoss).count()
}

/// Shrinks `isolated`, which is what is left of `found` without its needless faults.
pub(crate) fn shrink(runner: VariantRunner<'_>, found: &Failure, isolated: Failure) -> Failure {
    let mut shrinker = Shrinker {
        runner,
        cause: FailureCause::of(&isolated),
        faults_found: all_faults(&found.history),
        power_losses_found: power_losses(found),
        size: FailureSize::of(&isolated),
        best: isolated,
    };
    loop {
        let before = shrinker.size;
        shrinker.cut_after_crashes();
        shrinker.remove_rounds();
        shrinker.remove_steps();
        shrinker.zero(|key| {
            key.kind.layer() != DecisionLayer::Workload && key.kind != DecisionKind::Crash
        });
        shrinker.zero(|key| key.kind == DecisionKind::Close);
        shrinker.remove_switches();
        shrinker.crash_earlier();
        shrinker.lower();
        if shrinker.size == before {
            shrinker.turn_off_kinds();
        }
        if shrinker.size == before || shrinker.runner.is_spent() {
            return shrinker.runner.isolate(shrinker.best);
        }
    }
}

struct Shrinker<'a> {
    runner: VariantRunner<'a>,
    cause: FailureCause,
    /// A smaller failure may have no more faults than these, and none of another kind.
    faults_found: Vec<Fault>,
    /// A power loss that loses nothing counts as no fault, but it must not replace a mere kill.
    power_losses_found: usize,
    best: Failure,
    size: FailureSize,
}

impl Shrinker<'_> {
    fn keys(&self, wanted: impl Fn(DecisionKey) -> bool) -> Vec<DecisionKey> {
        self.best.script.iter().map(|(key, _)| key).filter(|&key| wanted(key)).collect()
    }

    /// Takes `failure` if it shows the same bug, and is smaller.
    fn accept(&mut self, failure: Option<Failure>) -> bool {
        // Its needless faults are about to go, so they do not count against it yet.
        let promising = |failure: &Failure| {
            let faults = all_faults(&failure.history).len().saturating_sub(1) as u64;
            let mut size = FailureSize::of(failure);
            size.calls_and_faults -= faults;
            size < self.size
        };
        let same_bug =
            failure.filter(promising).and_then(|it| self.runner.as_bug_of(&self.cause, it));
        let Some(failure) = same_bug else { return false };
        let (size, faults) = (FailureSize::of(&failure), all_faults(&failure.history));
        let adds_none = faults.len() <= self.faults_found.len()
            && faults.iter().all(|fault| self.faults_found.contains(fault))
            && power_losses(&failure) <= self.power_losses_found;
        let better = size < self.size && adds_none;
        if better {
            (self.size, self.cause, self.best) = (size, FailureCause::of(&failure), failure);
        }
        better
    }

    /// Takes `script` if it is a smaller failure, as it is or crashed anew up to `recrashes` times.
    fn attempt(&mut self, script: &DecisionScript, recrashes: u32) -> bool {
        if *script == self.best.script {
            return false;
        }
        let failure = self.runner.exact(script);
        self.accept(failure) || self.recrash(script, recrashes)
    }

    /// Crashes the workload of `script` anew, until that gives a smaller failure.
    fn recrash(&mut self, script: &DecisionScript, tries: u32) -> bool {
        let fails_calls = script.iter().any(|(key, _)| key.kind.layer() == DecisionLayer::Call);
        let script = Arc::new(script.clone());
        (0..tries).any(|attempt| {
            // Every other try draws the failed calls anew too, which may find an earlier one.
            let redraws_calls = fails_calls && attempt % 2 == 1;
            let kept = if redraws_calls { DecisionLayer::Workload } else { DecisionLayer::Call };
            let failure = self.runner.redraw(&script, kept);
            self.accept(failure)
        })
    }

    /// Forgets what each process would have done had it not crashed.
    fn cut_after_crashes(&mut self) {
        let mut script = cut_at_crashes(&self.best.script);
        for length in self.keys(|key| key.kind == DecisionKind::Steps) {
            let round = length.position.round;
            let steps =
                self.keys(|key| key.kind == DecisionKind::Step && key.position.round == round);
            if let Some(last) = steps.iter().rfind(|&&key| script.get(key) != 0) {
                script = script.with(length, last.position.step.into());
            }
        }
        self.attempt(&script, 0);
    }

    fn remove_rounds(&mut self) {
        for round in crashes(&self.best.script).into_iter().rev().map(|it| it.position.round) {
            // Either this round goes with its crash, or the next one's workload does.
            for (gone, tries) in [(round, 2 * RECRASHES), (round + 1, RECRASHES)] {
                let kept = self.best.script.iter().filter(|(key, _)| key.position.round != gone);
                let renumbered = kept.map(|(mut key, value)| {
                    key.position.round -= u32::from(key.position.round > gone);
                    (key, value)
                });
                if self.attempt(&DecisionScript::new(self.best.script.seed, renumbered), tries) {
                    break;
                }
            }
        }
    }

    /// Tries to do without ever smaller runs of the `wanted` decisions.
    fn remove_in_chunks(&mut self, wanted: impl Fn(DecisionKey) -> bool, recrashes: u32) {
        let mut size = self.keys(&wanted).len();
        while size > 0 && !self.runner.is_spent() {
            for chunk in self.keys(&wanted).chunks(size).rev() {
                let script = self.best.script.without(|key| chunk.binary_search(&key).is_ok());
                self.attempt(&script, recrashes);
            }
            size /= 2;
        }
    }

    fn remove_steps(&mut self) {
        self.remove_in_chunks(|key| key.kind == DecisionKind::Step, RECRASHES);
    }

    /// Another order of threads numbers the calls otherwise, so the crash may have to be found anew.
    fn remove_switches(&mut self) {
        let orders = |key: DecisionKey| key.kind.is_schedule() || key.kind == DecisionKind::Restart;
        self.remove_in_chunks(orders, RECRASHES / 3);
    }

    fn zero(&mut self, wanted: impl Fn(DecisionKey) -> bool) {
        self.remove_in_chunks(wanted, 0);
    }

    fn crash_earlier(&mut self) {
        for crash in crashes(&self.best.script) {
            let points = crash_points(&self.best.history, crash.position.round);
            let earlier = &points[..points.partition_point(|&point| point < crash)];
            let far = earlier.iter().step_by(earlier.len() / FAR_POINTS + 1);
            let near = &earlier[earlier.len().saturating_sub(NEAR_POINTS)..];
            let candidates: BTreeSet<_> = far.chain(near).copied().collect();
            let script = self.best.script.with(crash, 0);
            candidates.into_iter().any(|point| self.attempt(&script.with(point, 1), 0));
        }
        // The same workload may well fail sooner, at another change from the same line.
        while self.recrash(&self.best.script.clone(), RECRASHES) {}
    }

    /// Makes the workload's draws, and the amounts of faults, smaller.
    fn lower(&mut self) {
        use DecisionKind::{Amount, Draw, Eio, Enospc, Length, Prefix, Tear};
        let numeric = |key: DecisionKey| {
            matches!(key.kind, Draw | Amount | Eio | Enospc | Length | Prefix | Tear)
        };
        for key in self.keys(numeric) {
            let recrashes = if key.kind == Draw { RECRASHES / 3 } else { 0 };
            loop {
                let value = self.best.script.get(key);
                let mut lower = vec![0, 1, value / 2, value - value / 4, value.saturating_sub(1)];
                lower.retain(|&lower| lower < value && (value < SMALL_NUMBER || lower + 1 < value));
                lower.dedup();
                let lowered = |to| self.attempt(&self.best.script.with(key, to), recrashes);
                if !lower.into_iter().any(lowered) {
                    break;
                }
            }
        }
    }

    /// Leaves on only the kinds of fault that are needed, trying the more exotic ones first.
    fn turn_off_kinds(&mut self) {
        for key in self.keys(|key| key.kind == DecisionKind::FaultEnabled).into_iter().rev() {
            self.attempt(&self.best.script.with(key, 0), RECRASHES);
        }
    }
}
