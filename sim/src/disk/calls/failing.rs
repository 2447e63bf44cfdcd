//! How a call asks whether a fault strikes it, and how far it then gets.

use super::machine::Machine;
use super::trace::{Event, EventKind};
use crate::choice::entropy::Odds;
use crate::choice::enumerator::Reduction;
use crate::choice::key::DecisionKind;
use crate::disk::errno::Errno;
use crate::disk::faults::call_fault::CallFault;
use crate::disk::faults::kinds::{Fault, Faults};

impl CallFault {
    /// The error that the call returns.
    pub(crate) fn errno(&self) -> Errno {
        match self.fault {
            Fault::Enospc => Errno::NoSpace,
            Fault::Short => Errno::Interrupted,
            _ => Errno::Io,
        }
    }
}

impl Machine {
    /// The fault, of the `eligible` kinds, that strikes the call in `event`.
    #[inline]
    pub(crate) fn strike(&mut self, event: &mut Event, eligible: Faults) -> Option<CallFault> {
        let EventKind::Call(call) = event.what else { return None };
        if !self.disk.injector.may_bring(eligible) {
            return None;
        }
        let path = event.path.as_deref();
        let chosen = self.disk.injector.choose(
            call,
            path,
            eligible,
            self.run.position,
            &mut self.run.choices,
        )?;
        event.fault = Some(chosen.fault);
        Some(chosen)
    }

    /// Fails a call that does all of its work or none, if a fault strikes it.
    pub(crate) fn may_fail(&mut self, event: &mut Event, needs_space: bool) -> Result<(), Errno> {
        let space = if needs_space { Fault::Enospc.into() } else { Faults::NONE };
        match self.strike(event, space | Fault::Eio) {
            Some(chosen) => Err(chosen.errno()),
            None => Ok(()),
        }
    }

    /// Decides how far a struck call gets, or where it is hit, as a number in `0..bound`. A seed
    /// draws that number evenly with the odds `anywhere`, and otherwise takes 0.
    pub(crate) fn amount(&mut self, bound: u64, anywhere: Odds) -> u64 {
        let representatives = || {
            let mut values = vec![0, 1, bound / 2, bound - 1];
            values.dedup();
            Some((Reduction::Amount.unless(values.len() as u64 == bound), values))
        };
        self.run.choices.ask_reduced(
            self.run.position.key(DecisionKind::Amount),
            bound,
            representatives,
            |entropy| {
                if entropy.chance(anywhere) { entropy.below(bound) } else { 0 }
            },
        )
    }
}
