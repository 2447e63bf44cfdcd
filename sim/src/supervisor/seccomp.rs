//! Builds the seccomp filters that stop a thread at some system calls.

use std::collections::BTreeMap;
use std::io;

use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule,
};

use super::arch::SECCOMP_TARGET;

pub(crate) const FORBIDDEN: &str = "ptrace or seccomp is forbidden here. In a container, allow them \
    with --cap-add=SYS_PTRACE --security-opt seccomp=unconfined. On a host, the sysctl \
    kernel.yama.ptrace_scope must be 0 or 1. A process that is itself being traced, as by \
    strace -f or a debugger that follows forks, cannot trace";

/// A condition on the `int` argument of a call that has this index.
#[derive(Clone, Copy, Debug)]
pub(crate) enum When<'a> {
    Always,
    /// It has one of these bits.
    Has(u8, i32),
    /// It has one of these values.
    Is(u8, &'a [i32]),
    /// Of the bits in the first number, it has just those in the second.
    Masked(u8, i32, i32),
}

impl When<'_> {
    /// The argument, the mask and the value of each way for it to hold.
    fn ways(self) -> Vec<(u8, i32, i32)> {
        match self {
            Self::Always => vec![(0, 0, 0)],
            Self::Has(at, bits) => {
                let bits = (0..31).map(|bit| 1 << bit).filter(|bit| bits & bit != 0);
                bits.map(|bit| (at, bit, bit)).collect()
            }
            Self::Is(at, values) => values.iter().map(|&value| (at, -1, value)).collect(),
            Self::Masked(at, mask, value) => vec![(at, mask, value)],
        }
    }

    pub(crate) fn holds(self, arguments: [u64; 6]) -> bool {
        let wide = |int: i32| u64::from(int.cast_unsigned());
        let mut ways = self.ways().into_iter();
        ways.any(|(at, mask, value)| arguments[usize::from(at)] & wide(mask) == wide(value))
    }
}

/// A filter that stops at just these calls.
pub(crate) fn stopping_at<'a>(
    calls: impl Iterator<Item = (i64, When<'a>)>,
) -> io::Result<BpfProgram> {
    build(calls, SeccompAction::Trace(0), SeccompAction::Allow).map_err(io::Error::other)
}

/// A filter that stops at all calls but these.
pub(crate) fn passing<'a>(calls: impl Iterator<Item = (i64, When<'a>)>) -> io::Result<BpfProgram> {
    build(calls, SeccompAction::Allow, SeccompAction::Trace(0)).map_err(io::Error::other)
}

fn build<'a>(
    calls: impl Iterator<Item = (i64, When<'a>)>,
    these: SeccompAction,
    others: SeccompAction,
) -> Result<BpfProgram, BackendError> {
    let mut rules: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (number, when) in calls {
        // A call with no rule always matches, and the kernel need not even run the filter for it.
        let rules = rules.entry(number).or_default();
        for (at, mask, value) in when.ways().into_iter().filter(|&(_, mask, _)| mask != 0) {
            let test = SeccompCmpOp::MaskedEq(mask.cast_unsigned().into());
            let value = value.cast_unsigned().into();
            let condition = SeccompCondition::new(at, SeccompCmpArgLen::Dword, test, value)?;
            rules.push(SeccompRule::new(vec![condition])?);
        }
    }
    SeccompFilter::new(rules, others, these, SECCOMP_TARGET)?.try_into()
}
