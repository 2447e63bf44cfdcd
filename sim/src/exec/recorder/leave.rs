//! What the recorder does once the kernel has made a call, or may have.

use std::io::{self, Seek, SeekFrom};

use super::{PendingCall, Recorder};
use crate::disk::faults::kinds::Fault;
use crate::supervisor::files::arguments::Transfer;
use crate::supervisor::files::effect::{CallEffect, WriteSource};
use crate::supervisor::files::steps::{RecordedOp, RecordedStep};
use crate::supervisor::tracee::Tracee;

impl Recorder<'_> {
    /// Records a call at whose end `tracee` is stopped.
    pub(crate) fn leave(&mut self, tracee: Tracee, call: &PendingCall) -> io::Result<()> {
        let recorded = tracee.registers().and_then(|registers| {
            if let Some((_, asked)) = &call.struck {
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
        let PendingCall { process, pending, caller, struck } = call;
        let Some(mut step) = self.observer.step(*process, tracee, pending, caller, result)? else {
            return Ok(());
        };
        let fault = struck.map(|(fault, _)| fault);
        let (Some(tracee), &CallEffect::Write { sync: Some(handle), ref bytes, ref source, .. }) =
            (tracee, &pending.effect)
        else {
            return self.push(RecordedStep { fault, ..step });
        };
        // The write ends in a sync, which may fail, or have an earlier failure to report.
        let fails = fault == Some(Fault::Fsync);
        let sync = self.sync_op(tracee, handle, Some(bytes.start..bytes.start + result), fails);
        if !fails && matches!(sync, RecordedOp::Sync { .. }) {
            return self.push(RecordedStep { fault, ..step });
        } else if let RecordedOp::Write { synced, .. } = &mut step.op {
            *synced = false;
        }
        self.push(RecordedStep { fault: fault.filter(|_| !fails), ..step })?;
        self.push(RecordedStep {
            fault: fault.filter(|_| fails),
            ..caller.step(&pending.name, sync)
        })?;
        // A write that fails leaves its descriptor where it was.
        if let (Some(mut file), WriteSource::Memory(Transfer { offset: None, .. })) =
            (pending.real.borrowed(), source)
        {
            file.seek(SeekFrom::Start(bytes.start))?;
        }
        tracee.set_registers(&tracee.registers()?.returning((-libc::EIO).into()))
    }
}
