//! A sync has a start and an end, and covers only what was changed before its start.

use std::io;
use std::ops::Range;
use std::path::PathBuf;

use super::{Entered, Recorder};
use crate::disk::call::Call;
use crate::disk::faults::kinds::Fault;
use crate::supervisor::arch::{PAGE, Registers};
use crate::supervisor::files::arguments::MemoryCall;
use crate::supervisor::files::effect::{CallEffect, PendingEffect};
use crate::supervisor::files::mappings::FilePart;
use crate::supervisor::files::open_files::SyncHandle;
use crate::supervisor::files::steps::{Caller, RecordedOp, RecordedStep};
use crate::supervisor::tracee::Tracee;

/// What a sync is of.
#[derive(Debug)]
enum SyncTarget {
    Everything,
    Node { handle: SyncHandle, name: PathBuf },
    Mapped(Vec<FilePart>),
}

/// A sync that has begun. Its thread stays stopped until it ends.
#[derive(Debug)]
pub(crate) struct PendingSync {
    registers: Box<Registers>,
    caller: Caller,
    target: SyncTarget,
    fails: bool,
    /// How many steps had been recorded when it began.
    pub(crate) began: usize,
}

impl PendingSync {
    /// A hash of the stack that it was called from.
    pub(crate) fn stack(&self) -> u64 {
        self.caller.stack()
    }
}

impl Recorder<'_> {
    pub(super) fn begin_sync(
        &mut self,
        process: Tracee,
        tracee: Tracee,
        registers: Registers,
        pending: PendingEffect,
    ) -> Entered {
        let target = match pending.effect {
            CallEffect::Sync(Some(handle)) => SyncTarget::Node { handle, name: pending.name },
            CallEffect::Memory { call: MemoryCall::Sync(addresses), .. } => {
                let parts = self.observer.mappings.parts(process, &addresses);
                // The kernel refuses an address within a page.
                if parts.is_empty() || !addresses.start.is_multiple_of(PAGE as u64) {
                    return Entered::Resume;
                }
                SyncTarget::Mapped(parts)
            }
            _ => SyncTarget::Everything,
        };
        let (caller, began) = (self.threads.caller(tracee, &registers), self.steps.len());
        let name = match &target {
            SyncTarget::Everything => None,
            SyncTarget::Node { name, .. } => Some(name),
            SyncTarget::Mapped(parts) => parts.first().map(|part| &part.file.name),
        };
        let fails =
            name.and_then(|it| self.offer(&caller, it, Call::Sync, Fault::Fsync.into())).is_some();
        Entered::Sync(PendingSync { registers: Box::new(registers), caller, target, fails, began })
    }

    /// Records the end of a sync, and gives its thread the result. The caller then resumes that.
    pub(crate) fn end_sync(&mut self, tracee: Tracee, sync: &PendingSync) -> io::Result<()> {
        // What other threads have acknowledged meanwhile could not count on this sync.
        self.collect_acks()?;
        let mut failed = false;
        let mut record = |recorder: &mut Self, name: &std::path::Path, op: RecordedOp| {
            failed |= sync.fails || matches!(op, RecordedOp::SyncAfterFailure { .. });
            let (fault, overlapped) =
                (sync.fails.then_some(Fault::Fsync), recorder.steps.len() - sync.began);
            recorder.push(RecordedStep { fault, overlapped, ..sync.caller.step(name, op) })
        };
        match &sync.target {
            SyncTarget::Everything => record(self, ".".as_ref(), RecordedOp::SyncAll)?,
            SyncTarget::Node { handle, name } => {
                let op = self.sync_op(tracee, *handle, None, sync.fails);
                record(self, name, op)?;
            }
            SyncTarget::Mapped(parts) => {
                for FilePart { file, bytes } in parts {
                    let handle = SyncHandle::new(file.node, &file.file.metadata()?, None);
                    let op = self.sync_op(tracee, handle, Some(bytes.clone()), sync.fails);
                    record(self, &file.name, op)?;
                }
            }
        }
        tracee.set_registers(&sync.registers.returning(if failed {
            (-libc::EIO).into()
        } else {
            0
        }))
    }

    /// How a sync is recorded, given the failures that its `handle` has yet to hear of.
    pub(super) fn sync_op(
        &mut self,
        tracee: Tracee,
        handle: SyncHandle,
        bytes: Option<Range<u64>>,
        fails: bool,
    ) -> RecordedOp {
        let node = handle.node;
        if self.options.faults.contains(Fault::Fsync) {
            let processes = &mut [vec![tracee], self.threads.one_of_each_process()].concat();
            if fails {
                self.sync_errors.owe(handle, self.observer.mappings.is_mapped(node), processes);
            }
            if self.sync_errors.take(handle, processes) && !fails {
                return RecordedOp::SyncAfterFailure { node, bytes };
            }
        }
        RecordedOp::Sync { node, bytes }
    }
}
