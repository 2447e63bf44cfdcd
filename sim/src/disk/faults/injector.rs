//! Decides which calls a fault strikes.

use std::path::Path;

use super::call_fault::CallFault;
use super::injection::Injection;
use super::kinds::{Fault, Faults};
use crate::choice::choices::Choices;
use crate::choice::entropy::Entropy;
use crate::choice::key::{DecisionKind, Position};
use crate::disk::call::Call;

const NEVER: u32 = u32::MAX;

/// Which faults may strike a process's calls, and which are still in force.
#[derive(Debug)]
pub(crate) struct FaultInjector {
    enabled: Faults,
    /// For the sampler: by kind of fault, how many more calls it lets pass.
    countdown: [u32; Fault::ALL.len()],
    /// Kinds of call that fail until the process ends.
    broken: Vec<Call>,
    full: bool,
    /// A write that stopped part-way reports its count. The next one reports why.
    pub(crate) owed: Option<Fault>,
    pub(crate) injections: Vec<Injection>,
}

/// A wait that suits a process of any length: short ones often, long ones sometimes.
fn wait(entropy: &mut Entropy) -> u32 {
    let bits = if entropy.odds(1, 6) { entropy.below(18) } else { 1 + entropy.below(6) };
    u32::try_from(entropy.below(1 << bits)).unwrap_or(NEVER)
}

impl FaultInjector {
    pub(crate) const NONE: Self = Self {
        enabled: Faults::NONE,
        countdown: [NEVER; Fault::ALL.len()],
        broken: Vec::new(),
        full: false,
        owed: None,
        injections: Vec::new(),
    };

    /// Lets `enabled` strike. `was_full` says that the disk was full when the last process ended.
    pub(crate) fn new(enabled: Faults, was_full: bool, entropy: &mut Entropy) -> Self {
        let enabled = enabled - Faults::POWER - Fault::Kill;
        let mut countdown = [NEVER; Fault::ALL.len()];
        // An engine that stops at its first error must still get some work done.
        let rivals = (enabled & (Faults::ERRORS - Fault::Short)).iter().count() as u64;
        for fault in enabled.iter() {
            if fault == Fault::Enospc && was_full && entropy.odds(1, 2) {
                countdown[fault as usize] = 0;
            } else if entropy.odds(if fault == Fault::Flip { 1 } else { 2 }, 2 + rivals.max(1)) {
                countdown[fault as usize] = wait(entropy);
            }
        }
        Self { enabled, countdown, ..Self::NONE }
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
            let fault = self
                .in_force(call, eligible)
                .or_else(|| self.draw(call, eligible, position, choices))?;
            Some(CallFault { fault, aim: None })
        })
    }

    fn in_force(&self, call: Call, eligible: Faults) -> Option<Fault> {
        if eligible.contains(Fault::Eio) && self.broken.contains(&call) {
            Some(Fault::Eio)
        } else {
            (eligible.contains(Fault::Enospc) && self.full).then_some(Fault::Enospc)
        }
    }

    fn draw(
        &mut self,
        call: Call,
        eligible: Faults,
        position: Position,
        choices: &mut Choices,
    ) -> Option<Fault> {
        for fault in (self.enabled & eligible).iter() {
            let (kind, bound) = match fault {
                Fault::Eio => (DecisionKind::Eio, 3),
                Fault::Enospc => (DecisionKind::Enospc, 3),
                Fault::Fsync => (DecisionKind::Fsync, 2),
                Fault::Short => (DecisionKind::Short, 2),
                Fault::Flip => (DecisionKind::ReadFlip, 2),
                Fault::Misdirect => (DecisionKind::Misdirect, 2),
                Fault::Lie => (DecisionKind::Lie, 2),
                Fault::Kill | Fault::Drop | Fault::Tear | Fault::Shred => continue,
            };
            let countdown = &mut self.countdown[fault as usize];
            let decision = choices.ask(position.key(kind), bound, |entropy| {
                if *countdown > 0 {
                    *countdown -= 1;
                    return 0;
                }
                let often = matches!(fault, Fault::Short | Fault::Lie);
                *countdown = match entropy.below(4) {
                    3 => u32::from(often),
                    2 => wait(entropy),
                    1 if often => wait(entropy),
                    _ => NEVER,
                };
                1 + entropy.below(bound - 1)
            });
            match (fault, decision) {
                (_, 0) => continue,
                (Fault::Eio, 2) => self.broken.push(call),
                (Fault::Enospc, 2) => self.full = true,
                (Fault::Flip, _) => self.enabled = self.enabled - Fault::Flip,
                _ => {}
            }
            return Some(fault);
        }
        None
    }
}
