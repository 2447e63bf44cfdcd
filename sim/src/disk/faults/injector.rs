//! Decides which calls a fault strikes.
//!
//! Every call that a fault could strike is a decision. A seed answers those with a countdown for
//! each kind of fault, and the search can also aim a fault at one call. A test written by hand
//! places its faults with an [`Injection`] instead.

use std::path::Path;

use super::call_fault::CallFault;
use super::injection::Injection;
use super::kinds::{Fault, Faults};
use crate::choice::choices::Choices;
use crate::choice::entropy::{Entropy, Odds};
use crate::choice::key::{DecisionKind, Position};
use crate::disk::call::Call;

/// A countdown that does not run out.
const NEVER: u32 = u32::MAX;
/// Most countdowns are below 2 to the power of a number up to this.
const SHORT_WAIT_BITS: u64 = 6;
/// How often one is long instead, and the same limit for that.
const LONG_WAIT: Odds = Odds::new(1, 6);
const LONG_WAIT_BITS: u64 = 18;
/// How often a disk that was full when one process ended still is when the next starts.
const STILL_FULL: Odds = Odds::new(1, 2);

// The answers to a decision about a call. Replay files store them.
const HEALTHY: u64 = 0;
const FAILS_ONCE: u64 = 1;
const FAILS_LASTINGLY: u64 = 2;

/// When a fault strikes again, after it has struck.
#[derive(Clone, Copy, Debug)]
enum Recurrence {
    Never,
    Later,
    AtOnce,
}

/// A call, and a fault that can strike it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FaultTarget {
    pub(crate) position: Position,
    pub(crate) fault: Fault,
}

/// Which faults may strike a process's calls, and which are still in force.
#[derive(Clone, Debug)]
pub(crate) struct FaultInjector {
    enabled: Faults,
    /// By kind of fault, how many more calls a seed lets pass.
    countdown: [u32; Fault::ALL.len()],
    /// A call that a seed strikes whatever the countdown says.
    target: Option<FaultTarget>,
    /// The calls that a seed has let pass.
    candidates: Vec<FaultTarget>,
    /// Kinds of call that fail until the process ends.
    failing: Vec<Call>,
    full: bool,
    /// A write that stopped part-way reports its count. The next one reports this fault.
    pub(crate) owed: Option<Fault>,
    pub(crate) injections: Vec<Injection>,
    /// Whether the call that is asked about only looks, in a way that version 1 never asked about.
    pub(crate) only_looks: bool,
    /// The last position at which a decision was made, and the next part there: for `eio`, for
    /// `eio` on such a call, and for `stall`.
    parts: (Option<Position>, [u64; 3]),
    /// Whether the last stall was one of minutes.
    pub(crate) stalls_long: bool,
}

/// A countdown that suits a process of any length: short ones often, long ones sometimes.
fn wait(entropy: &mut Entropy) -> u32 {
    let bits = if entropy.chance(LONG_WAIT) {
        entropy.below(LONG_WAIT_BITS)
    } else {
        1 + entropy.below(SHORT_WAIT_BITS)
    };
    u32::try_from(entropy.below(1 << bits)).unwrap_or(NEVER)
}

/// The countdown to the next time that `fault` strikes, after it has struck.
fn wait_again(fault: Fault, entropy: &mut Entropy) -> u32 {
    use Recurrence::{AtOnce, Later, Never};
    // These let a call succeed, so a process lives to meet them again. They must leave one call
    // healthy in between, or a loop that retries would never end.
    let harmless = matches!(fault, Fault::Short | Fault::Lie);
    match entropy.one_of(&[Never, if harmless { Later } else { Never }, Later, AtOnce]) {
        Never => NEVER,
        Later => wait(entropy),
        AtOnce => harmless.into(),
    }
}

/// The decision whether `fault` strikes a call, and its worst answer. `None` if it strikes none.
const fn decision(fault: Fault) -> Option<(DecisionKind, u64)> {
    Some(match fault {
        Fault::Eio => (DecisionKind::Eio, FAILS_LASTINGLY),
        Fault::Enospc => (DecisionKind::Enospc, FAILS_LASTINGLY),
        Fault::Fsync => (DecisionKind::Fsync, FAILS_ONCE),
        Fault::Short => (DecisionKind::Short, FAILS_ONCE),
        Fault::Flip => (DecisionKind::ReadFlip, FAILS_ONCE),
        Fault::Misdirect => (DecisionKind::Misdirect, FAILS_ONCE),
        Fault::Lie => (DecisionKind::Lie, FAILS_ONCE),
        Fault::Stall => (DecisionKind::Stall, FAILS_LASTINGLY),
        _ => return None,
    })
}

impl FaultInjector {
    pub(crate) const NONE: Self = Self {
        enabled: Faults::NONE,
        countdown: [NEVER; Fault::ALL.len()],
        target: None,
        candidates: Vec::new(),
        failing: Vec::new(),
        full: false,
        owed: None,
        injections: Vec::new(),
        only_looks: false,
        parts: (None, [0; 3]),
        stalls_long: false,
    };

    /// Lets `faults` strike. `was_full` says that the disk was full when the last process ended.
    pub(crate) fn new(faults: Faults, was_full: bool, entropy: &mut Entropy) -> Self {
        let enabled: Faults = faults.iter().filter(|&fault| decision(fault).is_some()).collect();
        let mut countdown = [NEVER; Fault::ALL.len()];
        // An engine that stops at its first error must still get some work done, so the more kinds
        // of error are on, the less often each has a countdown at all.
        let rivals = (enabled & (Faults::ERRORS - Fault::Short)).iter().count() as u64;
        for fault in enabled.iter() {
            let share = if fault == Fault::Flip { 1 } else { 2 };
            if fault == Fault::Enospc && was_full && entropy.chance(STILL_FULL) {
                countdown[fault as usize] = 0;
            } else if entropy.odds(share, 2 + rivals.max(1)) {
                countdown[fault as usize] = wait(entropy);
            }
        }
        Self { enabled, countdown, ..Self::NONE }
    }

    /// Makes a seed strike `target` as well.
    pub(crate) fn aimed_at(self, target: FaultTarget) -> Self {
        Self { target: Some(target), ..self }
    }

    /// The calls that a seed could have struck and did not, in order.
    pub(crate) fn candidates(&self) -> &[FaultTarget] {
        &self.candidates
    }

    /// False only if none of `faults` can strike.
    #[inline]
    pub(crate) fn may_bring(&self, faults: impl Into<Faults>) -> bool {
        self.enabled.intersects(faults) || !self.injections.is_empty()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.full
    }

    /// The fault, of the `eligible` kinds, that strikes the `call` on `path` at `position`.
    pub(crate) fn choose(
        &mut self,
        call: Call,
        path: Option<&Path>,
        eligible: Faults,
        position: Position,
        choices: &mut Choices,
    ) -> Option<CallFault> {
        let mut injected = None;
        for injection in &mut self.injections {
            injected = injected.or(injection.offer(call, path, eligible));
        }
        injected.or_else(|| {
            let in_force = self.in_force(call, eligible);
            let fault = in_force.or_else(|| self.decide(call, eligible, position, choices))?;
            Some(CallFault { fault, aim: None })
        })
    }

    /// The lasting fault that strikes `call`, if there is one.
    fn in_force(&self, call: Call, eligible: Faults) -> Option<Fault> {
        if eligible.contains(Fault::Eio) && self.failing.contains(&call) {
            Some(Fault::Eio)
        } else {
            (eligible.contains(Fault::Enospc) && self.full).then_some(Fault::Enospc)
        }
    }

    /// Some calls of a real process leave no event unless they fail, and so share their position with
    /// the next call. Each has a decision of its own all the same.
    fn next_part(&mut self, fault: Fault, position: Position) -> u64 {
        const FIRST_PARTS: [u64; 3] = [0, 1_000_000, 0];
        let class = match fault {
            Fault::Eio => usize::from(self.only_looks),
            Fault::Stall => 2,
            _ => return 0,
        };
        let (last, counts) = &mut self.parts;
        if last.replace(position) != Some(position) {
            *counts = FIRST_PARTS;
        }
        counts[class] += 1;
        counts[class] - 1
    }

    fn decide(
        &mut self,
        call: Call,
        eligible: Faults,
        position: Position,
        choices: &mut Choices,
    ) -> Option<Fault> {
        for fault in (self.enabled & eligible).iter() {
            let Some((kind, worst)) = decision(fault) else { continue };
            let part = self.next_part(fault, position);
            let answer = choices.ask(position.part(kind, part), worst + 1, |entropy| {
                let (here, countdown) =
                    (FaultTarget { position, fault }, &mut self.countdown[fault as usize]);
                if *countdown > 0 && self.target != Some(here) {
                    *countdown -= 1;
                    self.candidates.push(here);
                    return HEALTHY;
                }
                *countdown = wait_again(fault, entropy);
                FAILS_ONCE + entropy.below(worst)
            });
            match (fault, answer) {
                (_, HEALTHY) => continue,
                (Fault::Eio, FAILS_LASTINGLY) => self.failing.push(call),
                (Fault::Enospc, FAILS_LASTINGLY) => self.full = true,
                (Fault::Stall, _) => self.stalls_long = answer == FAILS_LASTINGLY,
                (Fault::Flip, _) => self.enabled = self.enabled - Fault::Flip,
                _ => {}
            }
            return Some(fault);
        }
        None
    }
}
