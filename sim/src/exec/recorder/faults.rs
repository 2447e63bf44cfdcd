//! The fault that is injected into one run of the program.

use std::collections::BTreeMap;
use std::path::Path;

use crate::choice::entropy::Entropy;
use crate::choice::key::DecisionKind;
use crate::disk::call::Call;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::search::plan::kinds::{PointKind, folded_path, group_by_kind, order_by_kind};

/// The faults that strike calls, and the decisions that they are filed under.
pub(crate) const KINDS: [(Fault, DecisionKind); 4] = [
    (Fault::Fsync, DecisionKind::Fsync),
    (Fault::Eio, DecisionKind::Eio),
    (Fault::Enospc, DecisionKind::Enospc),
    (Fault::Short, DecisionKind::Short),
];

/// A lasting fault ends after this many calls, so that a program which waits for that can go on.
const LASTING_CALLS_MAX: u32 = 100;

// A decision is 1 + `VARIANTS` * the index of the call + any of the two flags.
const VARIANTS: u64 = 4;
const PARTIAL: u64 = 1;
const LASTING: u64 = 2;

/// Version 1 struck no call of these kinds. They are numbered apart, from here, so that the others
/// keep the indices that replay files have for them.
const LATER_CALLS: [Call; 5] = [Call::Stat, Call::List, Call::Chmod, Call::Chown, Call::SetTimes];
const FIRST_LATER_INDEX: u64 = 1_000_000_000;

/// A fault, and which of the calls that it can strike it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PlannedFault {
    fault: Fault,
    index: u64,
    lasting: bool,
    /// Whether the call does half of its work. The error, if any, then goes to the next write.
    partial: bool,
}

impl PlannedFault {
    /// What a decision stands for. Replay files store these numbers.
    pub(crate) fn decided(fault: Fault, decision: u64) -> Option<Self> {
        let code = decision.checked_sub(1)?;
        let (lasting, partial) = (code & LASTING != 0, code & PARTIAL != 0);
        Some(Self { fault, index: code / VARIANTS, lasting, partial })
    }
}

/// A call that a fault could have struck.
#[derive(Clone, Copy, Debug)]
struct FaultTarget {
    kind: PointKind,
    index: u64,
    /// Whether it could have done half of its work.
    divisible: bool,
}

/// For each fault, the calls that it could have struck, in order.
#[derive(Clone, Debug, Default)]
pub(crate) struct FaultTargets(BTreeMap<Fault, Vec<FaultTarget>>);

impl FaultTargets {
    fn of(&self, fault: Fault) -> &[FaultTarget] {
        self.0.get(&fault).map_or(&[], Vec::as_slice)
    }

    fn kinds(&self, fault: Fault) -> Vec<PointKind> {
        self.of(fault).iter().map(|target| target.kind).collect()
    }

    /// The decisions that make `fault` strike the call at `index`, each in another way.
    fn decisions_at(&self, fault: Fault, index: usize) -> impl Iterator<Item = u64> + use<> {
        let variants: &[u64] = match fault {
            Fault::Fsync => &[0],
            Fault::Short => &[PARTIAL],
            _ if self.of(fault)[index].divisible => &[0, PARTIAL, LASTING, LASTING | PARTIAL],
            _ => &[0, LASTING],
        };
        let index = self.of(fault)[index].index;
        variants.iter().map(move |variant| 1 + VARIANTS * index + variant)
    }

    /// The decisions for up to `per_kind` calls of each kind, one of every kind before a second of
    /// any. It also tells whether that is all of the calls.
    pub(crate) fn decisions(&self, fault: Fault, per_kind: usize) -> (Vec<u64>, bool) {
        let order = order_by_kind(&self.kinds(fault), per_kind);
        let decisions = order.iter().flat_map(|&index| self.decisions_at(fault, index)).collect();
        (decisions, order.len() == self.of(fault).len())
    }

    /// A random decision, for which each kind of call is as likely as any other. 0 if there is none.
    pub(crate) fn sample(&self, fault: Fault, entropy: &mut Entropy) -> u64 {
        let groups = group_by_kind(&self.kinds(fault));
        let Some(group) = groups.get(entropy.index(groups.len())) else { return 0 };
        let decisions: Vec<_> =
            self.decisions_at(fault, group[entropy.index(group.len())]).collect();
        decisions[entropy.index(decisions.len())]
    }
}

/// What an injected fault does to a call.
#[derive(Clone, Copy, Debug)]
pub(crate) enum InjectedResult {
    Fails(Fault),
    Halves(Fault),
}

/// Counts the calls of one run, and injects the planned fault into the one that it is meant for.
#[derive(Debug)]
pub(crate) struct SyscallFaultInjector {
    plan: Option<PlannedFault>,
    pub(crate) fault_targets: FaultTargets,
    /// The index of the last call that each fault could strike, by the first index of its kind.
    indices: BTreeMap<(Fault, u64), u64>,
    /// The kind of call that was struck, and how many more are to fail.
    in_force: Option<(Call, u32)>,
}

impl SyscallFaultInjector {
    pub(crate) fn new(plan: Option<PlannedFault>) -> Self {
        Self {
            plan,
            fault_targets: FaultTargets::default(),
            indices: BTreeMap::new(),
            in_force: None,
        }
    }

    /// Counts a call that the `eligible` faults can strike, and tells whether one does.
    pub(crate) fn offer(
        &mut self,
        call: Call,
        stack: u64,
        path: &Path,
        eligible: Faults,
        divisible: bool,
    ) -> Option<InjectedResult> {
        let kind = PointKind::of((call, stack, folded_path(path)));
        let first = if LATER_CALLS.contains(&call) { FIRST_LATER_INDEX } else { 0 };
        for fault in eligible.iter() {
            let index =
                *self.indices.entry((fault, first)).and_modify(|it| *it += 1).or_insert(first);
            self.fault_targets.0.entry(fault).or_default().push(FaultTarget {
                kind,
                index,
                divisible,
            });
        }
        let plan = self.plan.filter(|plan| eligible.contains(plan.fault))?;
        if let Some((struck, left @ 1..)) = &mut self.in_force {
            let applies = *struck == call || (plan.lasting && plan.fault == Fault::Enospc);
            *left -= u32::from(applies);
            return applies.then_some(InjectedResult::Fails(plan.fault));
        }
        if self.indices[&(plan.fault, first)] != plan.index {
            return None;
        } else if plan.fault == Fault::Short {
            return Some(InjectedResult::Halves(plan.fault));
        }
        let halves = plan.partial && divisible;
        self.in_force = Some((call, if plan.lasting { LASTING_CALLS_MAX } else { halves.into() }));
        Some(if halves {
            InjectedResult::Halves(plan.fault)
        } else {
            InjectedResult::Fails(plan.fault)
        })
    }
}
