//! What the recorder does before a call is made.

use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;

use super::{Entered, PendingCall, Recorder};
use crate::disk::call::Call;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::supervisor::escaped::EscapedBytes;
use crate::supervisor::faults::InjectedResult;
use crate::supervisor::recording::{RecordedOp, RecordedStep};
use crate::supervisor::trace::effect::{CallEffect, EffectResolver, PendingEffect, WriteSource};
use crate::supervisor::trace::sync_errors::SyncErrors;
use crate::supervisor::trace::syscalls::{self, MemoryCall, Syscall};
use crate::supervisor::tracee::{Registers, Tracee};

/// The longest write that the tracer makes in a thread's place.
const PROXY_WRITE_MAX: usize = 1 << 20;

/// Picks the fault, among the eligible ones, that strikes a call.
pub(crate) type ChooseFault<'a> = &'a mut dyn FnMut(Call, Faults) -> Option<InjectedResult>;

impl Recorder<'_> {
    /// Looks at a call before it is made, and injects the planned fault if its turn has come.
    pub(crate) fn enter(&mut self, tracee: Tracee) -> io::Result<Entered> {
        let mut injector = std::mem::take(&mut self.injector);
        let entered = self.enter_with(tracee, &mut |call, faults| injector.offer(call, faults));
        self.injector = injector;
        entered
    }

    /// As [`enter`](Self::enter), with the faults that `choose` picks.
    pub(crate) fn enter_with(
        &mut self,
        tracee: Tracee,
        choose: ChooseFault<'_>,
    ) -> io::Result<Entered> {
        let (registers, process) = (tracee.registers()?, self.threads.process_of(tracee));
        let pending = self.resolve(process, tracee, &registers)?;
        self.catch_up(Some(tracee))?;
        let Some(mut pending) = pending else { return Ok(Entered::Resume) };
        match pending.effect {
            CallEffect::Decline { errno, note } => {
                self.notes.extend(note);
                return tracee
                    .set_registers(&registers.returning((-errno).into()))
                    .map(|()| Entered::Resume);
            }
            CallEffect::Sync(_) | CallEffect::Memory { call: MemoryCall::Sync(_), .. } => {
                return Ok(self.begin_sync(process, tracee, registers, pending, choose));
            }
            CallEffect::Memory { ref call, file: None }
                if !self.observer.mappings.is_touched_by(process, call) =>
            {
                return Ok(Entered::Resume);
            }
            CallEffect::Memory { .. } if self.options.faults.contains(Fault::Fsync) => {
                pending.real.borrowed().into_iter().for_each(SyncErrors::note_mapping);
            }
            CallEffect::Write { node, ref bytes, .. }
                if self.options.faults.contains(Fault::Enospc) =>
            {
                self.mirror.catch_up(&self.steps)?;
                if self.mirror.needs_space(node, bytes)? {
                    pending.fault_target =
                        pending.fault_target.map(|(call, it)| (call, it | Fault::Enospc));
                }
            }
            CallEffect::Remove { .. } | CallEffect::Rename { .. } => {
                self.observer.directory.forget_names();
            }
            _ => {}
        }
        let injected =
            pending.fault_target.and_then(|(call, faults)| Some((call, choose(call, faults)?)));
        if injected.is_none()
            && matches!(pending.effect, CallEffect::Nothing | CallEffect::Read { .. })
        {
            return Ok(Entered::Resume);
        }
        let (caller, mut halved) = (self.threads.caller(tracee, &registers), None);
        match injected {
            Some((call, InjectedResult::Fails(fault))) => {
                let errno = if fault == Fault::Enospc { libc::ENOSPC } else { libc::EIO };
                tracee.set_registers(&registers.returning((-errno).into()))?;
                let step = caller.step(&pending.name, RecordedOp::Refused(call));
                return self
                    .push(RecordedStep { fault: Some(fault), ..step })
                    .map(|()| Entered::Resume);
            }
            Some((_, InjectedResult::Halves(fault))) => {
                if let Some(half) = halve(&pending.effect, &registers) {
                    tracee.set_registers(&half)?;
                    halved = Some((fault, registers));
                }
            }
            None => {
                if let Some((count, op)) = write_in_its_place(tracee, &pending) {
                    // The write has happened, even if the thread has been killed by now.
                    let attributes = self.observer.attributes_at([Some(&pending.real)]);
                    self.push(RecordedStep { attributes, ..caller.step(&pending.name, op) })?;
                    return tracee
                        .set_registers(&registers.returning(count))
                        .map(|()| Entered::Resume);
                }
            }
        }
        Ok(Entered::Watch(Box::new(PendingCall { process, pending, caller, halved })))
    }

    fn resolve(
        &mut self,
        process: Tracee,
        tracee: Tracee,
        registers: &Registers,
    ) -> io::Result<Option<PendingEffect>> {
        let syscall = syscalls::decode(tracee, registers);
        if matches!(syscall, Ok(Syscall::EndProgram)) && self.threads.is_alone_in_process(process) {
            self.ending.insert(process);
        } else {
            self.ending.remove(&process);
        }
        let resolver = EffectResolver { directory: &self.observer.directory, tracee };
        match syscall.and_then(|syscall| resolver.resolve(syscall)) {
            Err(error) if error.kind() == ErrorKind::Unsupported => Err(error),
            // A process that has been killed shuts its tracer out too.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                tracee.registers()?;
                let program = tracee.program();
                Err(io::Error::other(format!(
                    "cannot look into {program}, which the run started: {error}"
                )))
            }
            // The kernel will refuse a bad address, path or descriptor too.
            resolved => Ok(resolved.unwrap_or(None)),
        }
    }
}

/// Makes an ordinary write for the thread, which spares it a second stop, and gives the count and
/// the record of it. `None` if nothing was written, and the kernel should make the call.
fn write_in_its_place(tracee: Tracee, pending: &PendingEffect) -> Option<(i64, RecordedOp)> {
    let CallEffect::Write { node, ref bytes, synced, source: WriteSource::Memory(ref transfer) } =
        pending.effect
    else {
        return None;
    };
    let len = usize::try_from(transfer.len()).ok().filter(|&len| len <= PROXY_WRITE_MAX)?;
    let mut file = pending.real.borrowed()?;
    if transfer.flags != 0 || !tracee.has_no_size_limit() {
        return None;
    }
    let mut data = tracee.gather(&transfer.buffers, len).ok()?;
    let written = match transfer.offset {
        Some(offset) => file.write_at(&data, offset),
        None => file.write(&data),
    };
    data.truncate(written.ok().filter(|&count| count > 0)?);
    let count = data.len().try_into().ok()?;
    Some((count, RecordedOp::Write { node, offset: bytes.start, synced, data: EscapedBytes(data) }))
}

/// A plain read or write of about the first half of what `effect` transfers.
fn halve(effect: &CallEffect, registers: &Registers) -> Option<Registers> {
    let (transfer, len, [plain, positioned]) = match effect {
        CallEffect::Read { transfer, len, .. } => {
            (transfer, *len, [libc::SYS_read, libc::SYS_pread64])
        }
        CallEffect::Write { source: WriteSource::Memory(transfer), .. } => {
            (transfer, transfer.len(), [libc::SYS_write, libc::SYS_pwrite64])
        }
        _ => return None,
    };
    let (first, fd) = (transfer.buffers.first()?, registers.arguments()[0]);
    let len = (len / 2).min(first.len as u64);
    let arguments = [fd, first.base as u64, len, transfer.offset.unwrap_or(0)];
    Some(registers.calling(if transfer.offset.is_some() { positioned } else { plain }, arguments))
}
