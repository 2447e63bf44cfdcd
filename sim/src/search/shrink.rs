//! Makes a failure small: fewer rounds, operations, faults and lost sectors, and the same
//! invariant broken.

use super::history::Failure;
use super::variants::{VariantRunner, crash_points, crashes};
use crate::choice::key::{DecisionKey, DecisionKind, DecisionLayer, Position};
use crate::choice::script::DecisionScript;
use crate::disk::crash::power_loss::LossEffect;
use crate::report::trace_table::HistorySize;

/// How many fresh crashes are tried on a smaller workload where the old one no longer hurts.
const RECRASHES: u32 = 24;

/// Smaller is better, in this order.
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
        Self {
            rounds: processes.len(),
            calls_and_faults: size.calls + size.faults,
            losses: processes
                .iter()
                .filter_map(|process| process.crash)
                .map(|crash| crash.harm().count())
                .sum(),
            events: processes.iter().map(|process| process.events.len()).sum(),
            decisions: failure.script.len(),
            magnitude: failure.script.iter().map(|(_, value)| u128::from(value)).sum(),
        }
    }
}

pub(super) fn shrink(mut runner: VariantRunner<'_>, failure: Failure) -> Failure {
    runner.redraws_calls = true;
    let mut shrinker = Shrinker { runner, score: FailureSize::of(&failure), best: failure };
    loop {
        let before = shrinker.score;
        shrinker.cut_after_crashes();
        shrinker.remove_rounds();
        shrinker.remove_steps();
        shrinker.zero(|key| {
            key.kind.layer() != DecisionLayer::Workload && key.kind != DecisionKind::Crash
        });
        shrinker.zero(|key| matches!(key.kind, DecisionKind::Close | DecisionKind::Switch));
        shrinker.lose_later();
        shrinker.crash_earlier();
        shrinker.lower();
        if shrinker.score == before {
            shrinker.turn_off_kinds();
        }
        if shrinker.score == before || shrinker.runner.is_spent() {
            return shrinker.best;
        }
    }
}

struct Shrinker<'a> {
    runner: VariantRunner<'a>,
    best: Failure,
    score: FailureSize,
}

impl Shrinker<'_> {
    fn keys(&self, wanted: impl Fn(DecisionKey) -> bool) -> Vec<DecisionKey> {
        self.best.script.iter().map(|(key, _)| key).filter(|&key| wanted(key)).collect()
    }

    fn accept(&mut self, failure: Option<Failure>) -> bool {
        let better =
            failure.map(|it| (FailureSize::of(&it), it)).filter(|(score, _)| *score < self.score);
        better.map(|better| (self.score, self.best) = better).is_some()
    }

    /// Takes `script` if it fails, as it is or crashed anew up to `recrashes` times, and is smaller.
    fn attempt(&mut self, script: &DecisionScript, recrashes: u32) -> bool {
        if *script == self.best.script {
            return false;
        }
        let failure = self.runner.exact(script).or_else(|| self.runner.recrash(script, recrashes));
        self.accept(failure)
    }

    /// Forgets what each process would have done had it not crashed.
    fn cut_after_crashes(&mut self) {
        let mut script = self.best.script.clone();
        for crash in crashes(&script) {
            script = script.without(|key| {
                key.position.round == crash.position.round && key.position > crash.position
            });
        }
        for steps in self.keys(|key| key.kind == DecisionKind::Steps) {
            let used = self.keys(|key| {
                key.kind == DecisionKind::Step && key.position.round == steps.position.round
            });
            if let Some(last) = used.iter().rfind(|&&key| script.get(key) != 0) {
                script = script.with(steps, last.position.step.into());
            }
        }
        self.attempt(&script, 0);
    }

    fn remove_rounds(&mut self) {
        for round in crashes(&self.best.script).into_iter().rev().map(|crash| crash.position.round)
        {
            // Either this round goes with its crash, or the next takes its workload from it.
            for (gone, tries) in [(round, 2 * RECRASHES), (round + 1, RECRASHES)] {
                let kept = self.best.script.iter().filter(|(key, _)| key.position.round != gone);
                let script = DecisionScript::new(
                    self.best.script.seed,
                    kept.map(|(mut key, value)| {
                        key.position = Position {
                            round: key.position.round - u32::from(key.position.round > gone),
                            ..key.position
                        };
                        (key, value)
                    }),
                );
                if self.attempt(&script, tries) {
                    break;
                }
            }
        }
    }

    /// Tries to do without ever smaller runs of the `wanted` decisions.
    fn in_chunks(
        &mut self,
        wanted: impl Fn(DecisionKey) -> bool,
        mut remove: impl FnMut(&mut Self, &[DecisionKey]),
    ) {
        let mut size = self.keys(&wanted).len();
        while size > 0 && !self.runner.is_spent() {
            for chunk in self.keys(&wanted).chunks(size).rev() {
                remove(self, chunk);
            }
            size /= 2;
        }
    }

    fn remove_steps(&mut self) {
        self.in_chunks(
            |key| key.kind == DecisionKind::Step,
            |shrinker, steps| {
                let script = shrinker.best.script.without(|key| steps.binary_search(&key).is_ok());
                shrinker.attempt(&script, RECRASHES);
            },
        );
    }

    fn zero(&mut self, wanted: impl Fn(DecisionKey) -> bool) {
        self.in_chunks(wanted, |shrinker, keys| {
            let script = shrinker.best.script.without(|key| keys.binary_search(&key).is_ok());
            shrinker.attempt(&script, 0);
        });
    }

    /// A lost directory change takes along those that rely on it, and one of them may be enough.
    fn lose_later(&mut self) {
        let processes = self.best.history.processes();
        let losses =
            processes.iter().filter_map(|process| process.crash).flat_map(|crash| &crash.losses);
        let implied = losses.filter(|loss| loss.effect == LossEffect::LostWithEarlier);
        for later in implied.map(|loss| loss.position).rev().take(8).collect::<Vec<_>>() {
            let script = self.best.script.with(later.key(DecisionKind::Lose), 1);
            let earlier = self.keys(|key| key.kind == DecisionKind::Lose && key.position < later);
            earlier.into_iter().any(|key| self.attempt(&script.with(key, 0), 0));
        }
    }

    fn crash_earlier(&mut self) {
        for crash in crashes(&self.best.script) {
            let points = crash_points(&self.best.history, crash.position.round);
            let earlier = &points[..points.partition_point(|&point| point < crash)];
            // A long trace is crossed in strides, and the next pass walks the rest.
            let far = earlier.iter().step_by(earlier.len() / 16 + 1);
            let near = &earlier[earlier.len().saturating_sub(32)..];
            let candidates: std::collections::BTreeSet<_> = far.chain(near).copied().collect();
            let script = self.best.script.with(crash, 0);
            candidates.into_iter().any(|point| self.attempt(&script.with(point, 1), 0));
        }
        // The same workload may well fail in a simpler way.
        for _ in 0..RECRASHES {
            let failure = self.runner.recrash(&self.best.script, 1);
            self.accept(failure);
        }
    }

    fn lower(&mut self) {
        let numeric = |key: DecisionKey| {
            use DecisionKind::{Amount, Draw, Eio, Enospc, Length, Prefix, Tear};
            matches!(key.kind, Draw | Amount | Eio | Enospc | Length | Prefix | Tear)
        };
        for key in self.keys(numeric) {
            let recrashes = if key.kind == DecisionKind::Draw { RECRASHES / 3 } else { 0 };
            loop {
                let value = self.best.script.get(key);
                let mut lower = vec![0, 1, value / 2, value - value / 4, value.saturating_sub(1)];
                lower.retain(|&lower| lower < value && (value < 16 || lower + 1 < value));
                lower.dedup();
                if !lower
                    .into_iter()
                    .any(|to| self.attempt(&self.best.script.with(key, to), recrashes))
                {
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
