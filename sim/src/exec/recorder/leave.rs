//! What the recorder does once the kernel has made a call, or may have.

use std::io;

use super::{PendingCall, Recorder};
use crate::supervisor::files::effect::CallEffect;
use crate::supervisor::files::steps::RecordedStep;
use crate::supervisor::tracee::Tracee;

impl Recorder<'_> {
    /// Records a call at whose end `tracee` is stopped.
    pub(crate) fn leave(&mut self, tracee: Tracee, call: &PendingCall) -> io::Result<()> {
        let recorded = tracee.registers().and_then(|registers| {
            if let Some((_, asked)) = &call.halved {
                tracee.set_registers(&asked.returning(registers.result()))?;
            }
            u64::try_from(registers.result())
                .map_or(Ok(()), |result| self.record(Some(tracee), call, result))
        });
        match recorded {
            Err(error) if error.raw_os_error().is_some() && tracee.registers().is_err() => {
                self.abandon(call)
            }
            recorded => recorded,
        }
    }

    /// Records a call whose thread was killed before it could return, if the call had its effect.
    /// No other call has been let in meanwhile, so the directory shows whether it did.
    pub(crate) fn abandon(&mut self, call: &PendingCall) -> io::Result<()> {
        let found = call.pending.real.metadata().ok();
        let len = found.as_ref().map(std::fs::Metadata::len);
        let happened = match call.pending.effect {
            CallEffect::Create(_) | CallEffect::Link(_) | CallEffect::SetAttributes(_) => {
                found.is_some()
            }
            CallEffect::Rename { .. } | CallEffect::Remove { .. } => found.is_none(),
            CallEffect::SetLen { len: wanted, .. } => len == Some(wanted),
            CallEffect::Allocate { end, .. } => len >= Some(end),
            // Whatever is there now is read back, whether it is the old or the new.
            CallEffect::Write { ref bytes, .. } | CallEffect::Zero { ref bytes, .. } => {
                let count = len.unwrap_or(0).min(bytes.end).saturating_sub(bytes.start);
                return self.record(None, call, count);
            }
            _ => false,
        };
        if happened { self.record(None, call, 0) } else { Ok(()) }
    }

    /// Records a call that has succeeded with `result`. There is no `tracee` if that was killed.
    fn record(
        &mut self,
        tracee: Option<Tracee>,
        call: &PendingCall,
        result: u64,
    ) -> io::Result<()> {
        let PendingCall { process, pending, caller, halved } = call;
        if let CallEffect::Zero { node, ref bytes, frees: true } = pending.effect {
            self.mirror.note_hole(node, bytes.clone());
        }
        let step = self.observer.step(*process, tracee, pending, caller, result)?;
        let fault = halved.map(|(fault, _)| fault);
        step.map_or(Ok(()), |step| self.push(RecordedStep { fault, ..step }))
    }
}
