//! What the recorder does before a call is made.

use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::faults::InjectedResult;
use super::{Entered, PendingCall, Recorder};
use crate::disk::call::Call;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::supervisor::arch::{Registers, sys};
use crate::supervisor::files::arguments::{MemoryCall, Syscall};
use crate::supervisor::files::calls::decode;
use crate::supervisor::files::effect::{CallEffect, PendingEffect, WriteSource};
use crate::supervisor::files::escaped::EscapedBytes;
use crate::supervisor::files::open_files::{Mark, OpenFiles};
use crate::supervisor::files::resolver::EffectResolver;
use crate::supervisor::files::steps::{Caller, RecordedOp, RecordedStep};
use crate::supervisor::tracee::Tracee;

/// The longest write that the tracer makes in a thread's place.
const PROXY_WRITE_MAX: usize = 1 << 20;

impl Recorder<'_> {
    /// Looks at a call before it is made, and injects the planned fault if its turn has come.
    pub(crate) fn enter(&mut self, mut tracee: Tracee) -> io::Result<Entered> {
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
                return Ok(self.begin_sync(process, tracee, registers, pending));
            }
            CallEffect::Memory { ref call, file: None }
                if !self.observer.mappings.is_touched_by(process, call) =>
            {
                return Ok(Entered::Resume);
            }
            CallEffect::Memory {
                call: MemoryCall::Map { shared: Some(fd), .. },
                file: Some(_),
            } if self.options.faults.contains(Fault::Fsync) => {
                tracee.set_mark(fd, Mark::Mapped, true);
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
        let is_recorded = !matches!(
            pending.effect,
            CallEffect::Nothing | CallEffect::OnlyLooks | CallEffect::Read { .. }
        );
        let target =
            pending.fault_target.filter(|(_, faults)| faults.intersects(self.options.faults));
        if !is_recorded && target.is_none() {
            return Ok(Entered::Resume);
        }
        let (caller, mut struck) = (self.threads.caller(tracee, &registers), None);
        let injected = target.and_then(|(call, faults)| {
            Some((call, self.offer(&caller, &pending.name, call, faults)?))
        });
        match injected {
            Some((_, InjectedResult::Fails(Fault::Fsync))) => {
                struck = Some((Fault::Fsync, registers));
            }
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
                    struck = Some((fault, registers));
                }
            }
            None if !is_recorded => return Ok(Entered::Resume),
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
        Ok(Entered::Watch(Box::new(PendingCall { process, pending, caller, struck })))
    }

    /// The fault, if any, that strikes a call which the `eligible` ones can.
    pub(super) fn offer(
        &mut self,
        caller: &Caller,
        path: &Path,
        call: Call,
        eligible: Faults,
    ) -> Option<InjectedResult> {
        let divisible = call == Call::Write && eligible.contains(Fault::Short);
        let eligible = Some(eligible & self.options.faults).filter(|it| !it.is_empty())?;
        self.injector.offer(call, caller.stack(), path, eligible, divisible)
    }

    fn resolve(
        &mut self,
        process: Tracee,
        tracee: Tracee,
        registers: &Registers,
    ) -> io::Result<Option<PendingEffect>> {
        let syscall = decode(tracee, registers);
        if matches!(syscall, Ok(Syscall::EndProgram)) && self.threads.is_alone_in_process(process) {
            self.ending.insert(process);
        } else {
            self.ending.remove(&process);
        }
        let resolver = EffectResolver { directory: &self.observer.directory, tracee };
        // Such a call may look sure to fail, and yet succeed if another thread's call gets in first.
        let keeps_turn = syscall.as_ref().is_ok_and(Syscall::changes_a_path);
        let waiting = || PendingEffect::anywhere(CallEffect::NothingAsThingsAre);
        match syscall.and_then(|syscall| resolver.resolve(syscall)) {
            Err(error) if error.raw_os_error() == Some(libc::ELOOP) => Ok(Some(waiting())),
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
            resolved => Ok(resolved.unwrap_or(None).or_else(|| keeps_turn.then(waiting))),
        }
    }
}

/// Makes an ordinary write for the thread, which spares it a second stop, and gives the count and
/// the record of it. `None` if nothing was written, and the kernel should make the call.
fn write_in_its_place(tracee: Tracee, pending: &PendingEffect) -> Option<(i64, RecordedOp)> {
    let CallEffect::Write {
        node,
        ref bytes,
        sync: None,
        source: WriteSource::Memory(ref transfer),
    } = pending.effect
    else {
        return None;
    };
    let len = usize::try_from(transfer.len()).ok().filter(|&len| len <= PROXY_WRITE_MAX)?;
    let mut file = pending.real.borrowed()?;
    if transfer.flags != 0 || tracee.size_limit() != u64::MAX {
        return None;
    }
    let mut data = tracee.gather(&transfer.buffers, len).ok()?;
    // The offset is always given, since another thread could move the position meanwhile.
    data.truncate(file.write_at(&data, bytes.start).ok().filter(|&count| count > 0)?);
    if transfer.offset.is_none() {
        let _ = file.seek(SeekFrom::Start(bytes.start + data.len() as u64));
    }
    let count = data.len().try_into().ok()?;
    Some((
        count,
        RecordedOp::Write { node, offset: bytes.start, synced: false, data: EscapedBytes(data) },
    ))
}

/// A plain read, write or copy of about the first half of what `effect` transfers.
fn halve(effect: &CallEffect, registers: &Registers) -> Option<Registers> {
    let (transfer, len, [plain, positioned]) = match effect {
        CallEffect::Read { transfer, len, .. } => {
            (transfer, *len, [sys::SYS_read, sys::SYS_pread64])
        }
        CallEffect::Write { source: WriteSource::Memory(transfer), .. } => {
            (transfer, transfer.len(), [sys::SYS_write, sys::SYS_pwrite64])
        }
        CallEffect::Write { source: WriteSource::Kernel { copy, .. }, bytes, .. } => {
            let mut arguments = registers.arguments();
            arguments[copy.len_at] = (bytes.end - bytes.start) / 2;
            return Some(registers.calling(registers.number(), arguments));
        }
        _ => return None,
    };
    let (first, fd) = (transfer.buffers.first()?, registers.arguments()[0]);
    let len = (len / 2).min(first.len as u64);
    let arguments = [fd, first.base as u64, len, transfer.offset.unwrap_or(0), 0, 0];
    Some(registers.calling(if transfer.offset.is_some() { positioned } else { plain }, arguments))
}
