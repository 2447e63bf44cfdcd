//! Writes down what each stopped call does, and injects the run's fault.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use super::effect::{CallEffect, EffectResolver, PendingEffect, WriteSource};
use super::mirror::{MappedFile, ModelMirror};
use super::paths::TracedDirectory;
use super::syscalls;
use super::syscalls::{Syscall, Transfer};
use super::tracee::{Registers, Tracee};
use crate::disk::faults::kinds::Fault;
use crate::disk::model::state::DiskState;
use crate::supervisor::faults::{InjectedResult, PlannedFault, SyscallFaultInjector};
use crate::supervisor::recording::{
    BYTES_MAX, EscapedBytes, RecordedOp, RecordedStep, Recording, STEPS_MAX,
};
use crate::supervisor::shell::{CommandFailure, OutputPipe};

/// How often mappings are read again while other threads keep changing them.
const SCANS_MAX: u32 = 8;

/// A call that the kernel is making.
#[derive(Debug)]
pub(crate) struct PendingCall {
    pending_effect: PendingEffect,
    /// The program and its system call.
    by: String,
    /// If it was cut short: by what, and the call that the thread had asked for.
    halved: Option<(Fault, Box<Registers>)>,
}

impl PendingCall {
    /// Whether it may wait for another thread, which must then be let run.
    pub(crate) fn waits(&self) -> bool {
        matches!(
            self.pending_effect.effect,
            CallEffect::Write { source: WriteSource::Kernel { waits: true }, .. }
        )
    }
}

#[derive(Debug)]
pub(crate) struct Recorder<'a> {
    directory: TracedDirectory,
    acks: &'a OutputPipe,
    /// How much of what is in `acks` is known to hold no end of a line.
    searched: usize,
    injector: SyscallFaultInjector,
    mirror: ModelMirror,
    steps: Vec<RecordedStep>,
    bytes: usize,
    programs: HashMap<i32, String>,
}

impl<'a> Recorder<'a> {
    pub(crate) fn new(
        root: &Path,
        state: &DiskState,
        acks: &'a OutputPipe,
        planned_fault: Option<PlannedFault>,
    ) -> io::Result<Self> {
        let (directory, mirror) = (TracedDirectory::new(root, state)?, ModelMirror::new(state));
        let (injector, steps, programs) =
            (SyscallFaultInjector::new(planned_fault), Vec::new(), HashMap::new());
        Ok(Self { directory, acks, searched: 0, injector, mirror, steps, bytes: 0, programs })
    }

    /// Notes that a thread has ended, or has become another program.
    pub(crate) fn forget(&mut self, tracee: Tracee) {
        self.programs.remove(&tracee.0.as_raw());
    }

    /// Fails unless there is room for `bytes` more, and gives their number.
    fn room(&self, bytes: u64) -> io::Result<usize> {
        let fits = usize::try_from(bytes).ok().filter(|&bytes| bytes <= BYTES_MAX - self.bytes);
        fits.filter(|_| self.steps.len() < STEPS_MAX).ok_or_else(|| {
            let mib = BYTES_MAX >> 20;
            io::Error::other(format!(
                "--run went over the limit of {mib} MiB written, or of {STEPS_MAX} calls and \
                 acknowledgements: give it less to do"
            ))
        })
    }

    fn push(&mut self, step: RecordedStep) -> io::Result<()> {
        self.bytes += self.room(step.weight() as u64)?;
        self.steps.push(step);
        Ok(())
    }

    /// Records what has happened with no call to the disk: lines printed, and stores to mappings.
    ///
    /// The lines come first. Mappings are looked at before each write to a pipe, so any store that
    /// is found now was made after them.
    fn catch_up(&mut self) -> io::Result<()> {
        let mut printed = self.acks.pull();
        let end = printed.iter().skip(self.searched).rposition(|&byte| byte == b'\n');
        let lines: Vec<_> = printed.drain(..end.map_or(0, |end| self.searched + end + 1)).collect();
        self.searched = printed.len();
        drop(printed);
        self.room(self.searched as u64 + 1)?;
        for line in lines.split_inclusive(|&byte| byte == b'\n') {
            self.push(RecordedStep::new(
                Path::new(""),
                RecordedOp::Ack(EscapedBytes(line[..line.len() - 1].into())),
            ))?;
        }
        for _ in 0..SCANS_MAX {
            if !self.mirror.has_writable_mapping() {
                break;
            }
            let stores = self.mirror.stores(&self.steps)?;
            if stores.is_empty() {
                break;
            }
            stores.into_iter().try_for_each(|store| self.push(store))?;
        }
        Ok(())
    }

    fn resolve(
        &mut self,
        tracee: Tracee,
        registers: &Registers,
    ) -> io::Result<Option<PendingEffect>> {
        let dormant = self.mirror.mapped.values().any(|mapped| !mapped.writable);
        let pending_effect =
            syscalls::decode(tracee, registers).and_then(|request| match request {
                Syscall::Unprotect(_) if !dormant => Ok(None),
                request => EffectResolver { directory: &self.directory, tracee }.resolve(request),
            });
        match pending_effect {
            Err(error) if error.kind() == ErrorKind::Unsupported => Err(error),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                let program = tracee.program();
                Err(io::Error::other(format!(
                    "cannot look into {program}, which --run started: {error}"
                )))
            }
            // The kernel will refuse a bad address, path or descriptor too.
            pending_effect => Ok(pending_effect.unwrap_or(None)),
        }
    }

    /// Looks at a call before it is made. `None` if its result is of no interest.
    pub(crate) fn enter(&mut self, tracee: Tracee) -> io::Result<Option<PendingCall>> {
        let registers = tracee.registers()?;
        let pending_effect = self.resolve(tracee, &registers)?;
        self.catch_up()?;
        let Some(pending_effect) = pending_effect else { return Ok(None) };
        let program = self.programs.entry(tracee.0.as_raw()).or_insert_with(|| tracee.program());
        let by = format!("{program}:{}", syscalls::name(registers.number()));
        let injected = pending_effect
            .fault_target
            .and_then(|(call, faults)| self.injector.offer(call, faults));
        if injected.is_none()
            && let Some((count, op)) = write_in_its_place(tracee, &pending_effect.effect)
        {
            tracee.set_registers(&registers.returning(count))?;
            return self
                .push(RecordedStep { by, ..RecordedStep::new(&pending_effect.name, op) })
                .map(|()| None);
        }
        let fault =
            if let Some(InjectedResult::Fails(fault)) = injected { Some(fault) } else { None };
        let (steps, errno) = match (pending_effect.effect, fault.and(pending_effect.fault_target)) {
            (CallEffect::Syncs(syncs), _) => (syncs, 0),
            (CallEffect::Decline(errno), _) => (Vec::new(), errno),
            (_, Some((call, _))) => (vec![(pending_effect.name, RecordedOp::Refused(call))], 0),
            (effect, None) => {
                let halved = match (injected, halve(&effect, &registers)) {
                    (Some(InjectedResult::Halves(fault)), Some(half)) => {
                        tracee.set_registers(&half)?;
                        Some((fault, Box::new(registers)))
                    }
                    _ => None,
                };
                return Ok(Some(PendingCall {
                    pending_effect: PendingEffect { effect, ..pending_effect },
                    by,
                    halved,
                }));
            }
        };
        let injected = |fault| if fault == Fault::Enospc { libc::ENOSPC } else { libc::EIO };
        tracee.set_registers(&registers.returning((-fault.map_or(errno, injected)).into()))?;
        for (name, op) in steps {
            self.push(RecordedStep { by: by.clone(), fault, ..RecordedStep::new(&name, op) })?;
        }
        Ok(None)
    }

    /// Records a call that the kernel has made.
    pub(crate) fn leave(&mut self, tracee: Tracee, pending: PendingCall) -> io::Result<()> {
        let result = tracee.registers()?.result();
        if let Some((_, asked)) = &pending.halved {
            tracee.set_registers(&asked.returning(result))?;
        }
        let Ok(result) = u64::try_from(result) else { return Ok(()) };
        let PendingCall { pending_effect: PendingEffect { name, real, effect, .. }, by, halved } =
            pending;
        let mode = |metadata: std::fs::Metadata| metadata.mode() & 0o7777;
        let mut created = |metadata| {
            self.directory.add(&metadata);
            mode(metadata)
        };
        let op = match effect {
            CallEffect::Plain(op) => op,
            CallEffect::Create { named } => {
                let mode = created(tracee.proc(format_args!("fd/{result}")).metadata()?);
                if named { RecordedOp::Create { mode } } else { RecordedOp::CreateUnnamed { mode } }
            }
            CallEffect::CreateDir => {
                RecordedOp::CreateDir { mode: created(real.symlink_metadata()?) }
            }
            CallEffect::Symlink(content) => {
                created(real.symlink_metadata()?);
                RecordedOp::Symlink(content.as_path().into())
            }
            CallEffect::Read { offset, .. } if halved.is_some() => {
                RecordedOp::ShortRead(offset..offset + result)
            }
            CallEffect::Write { node, offset, synced, source, .. } if result > 0 => {
                let len = self.room(result)?;
                let data = if let WriteSource::Memory(transfer) = source {
                    tracee.gather(&transfer.buffers, len)?
                } else {
                    let mut data = vec![0; len];
                    File::open(real)?.read_exact_at(&mut data, offset).map(|()| data)?
                };
                RecordedOp::Write { node, offset, synced, data: EscapedBytes(data) }
            }
            CallEffect::Zero { node, bytes } => {
                let data = EscapedBytes(vec![0; self.room(bytes.end - bytes.start)?]);
                RecordedOp::Write { node, offset: bytes.start, synced: false, data }
            }
            CallEffect::Chmod(node) if !real.is_symlink() || real.starts_with("/proc") => {
                RecordedOp::Chmod { node, mode: mode(real.metadata()?) }
            }
            CallEffect::Map { node, writable } => {
                let writable =
                    writable || self.mirror.mapped.get(&node).is_some_and(|it| it.writable);
                self.mirror
                    .mapped
                    .insert(node, MappedFile { file: File::open(real)?, name, by, writable });
                return Ok(());
            }
            CallEffect::Unprotect(nodes) => {
                for (node, mapped) in &mut self.mirror.mapped {
                    mapped.writable |= nodes.contains(node);
                }
                return Ok(());
            }
            CallEffect::Unmodelled(what) => {
                return Err(io::Error::other(format!(
                    "--run used {what}, which is not modelled ({by})"
                )));
            }
            _ => return Ok(()),
        };
        self.push(RecordedStep {
            by,
            fault: halved.map(|(fault, _)| fault),
            ..RecordedStep::new(&name, op)
        })
    }

    /// The recording, once every thread has ended and if it agrees with the real directory.
    pub(crate) fn finish(mut self, failure: Option<CommandFailure>) -> io::Result<Recording> {
        self.catch_up()?;
        // What was killed for taking too long may have been in the middle of a call.
        if !failure.as_ref().is_some_and(|failure| failure.hung) {
            self.mirror.verify(&self.steps, &self.directory.root)?;
        }
        Ok(Recording { steps: self.steps, failure, fault_targets: self.injector.fault_targets })
    }
}

/// Makes an ordinary write in the thread's place, which spares it a second stop, and gives the count
/// and the record of it. `None` if nothing was written, and the kernel should make the call.
fn write_in_its_place(tracee: Tracee, effect: &CallEffect) -> Option<(i64, RecordedOp)> {
    const LEN_MAX: usize = 1 << 20;
    let &CallEffect::Write {
        node,
        offset,
        synced,
        source: WriteSource::Memory(ref transfer),
        borrowed: Some(ref file),
    } = effect
    else {
        return None;
    };
    let len = usize::try_from(transfer.len()).ok().filter(|&len| len <= LEN_MAX)?;
    if transfer.flags != 0 || !tracee.has_no_size_limit() {
        return None;
    }
    let mut data = tracee.gather(&transfer.buffers, len).ok()?;
    let written = match transfer.offset {
        Some(offset) => file.write_at(&data, offset),
        None => io::Write::write(&mut &*file, &data),
    };
    data.truncate(written.ok().filter(|&count| count > 0)?);
    Some((
        data.len().try_into().ok()?,
        RecordedOp::Write { node, offset, synced, data: EscapedBytes(data) },
    ))
}

/// A plain read or write of about the first half of what `effect` transfers.
fn halve(effect: &CallEffect, registers: &Registers) -> Option<Registers> {
    let (transfer, len, calls): (&Transfer, _, _) = match effect {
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
    Some(registers.calling(calls[usize::from(transfer.offset.is_some())], arguments))
}
