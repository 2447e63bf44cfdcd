//! Syncs. The real call is never made, since it is the model that decides what is durable.
//!
//! Other threads may run between the start of a sync and its end, and it covers only what was
//! changed before its start.

use std::io;

use super::failures::{raw_errno, strike_next};
use super::{DiskCall, FileCalls, mark_stack};
use crate::choice::key::Position;
use crate::disk::call::Call;
use crate::disk::calls::machine::{Fd, Machine, SyncOverride};
use crate::disk::calls::trace::{Event, EventDetail};
use crate::disk::calls::traced::{CallOrigin, SyncResult};
use crate::disk::errno::Errno;
use crate::disk::faults::kinds::Fault;
use crate::disk::model::names::Ino;
use crate::disk::model::state::DiskChange;
use crate::supervisor::lockstep::process::Lockstep;
use crate::supervisor::trace::effect::CallEffect;
use crate::supervisor::trace::mappings::FilePart;
use crate::supervisor::trace::paths::RealPath;
use crate::supervisor::trace::syscalls::MemoryCall;
use crate::supervisor::tracee::PAGE;

/// The sync that ends a write through a descriptor with `O_SYNC` or `O_DSYNC`.
#[derive(Clone, Debug)]
pub(in crate::native) struct OwedSync {
    origin: CallOrigin,
    change: DiskChange,
}

impl OwedSync {
    pub(super) fn of(sync: &Event) -> Option<Self> {
        let origin = CallOrigin { site: sync.site.clone(), path: sync.path.clone()? };
        Some(Self { origin, change: sync.change.clone()? })
    }

    /// Makes it at the start of the next process, because the last one was killed in its write.
    pub(in crate::native) fn finish(&self, machine: &mut Machine) {
        let first = machine.trace.len();
        let _ = machine
            .traced(&self.origin, Call::Sync, EventDetail::None, |_| Ok(Some(self.change.clone())));
        crate::supervisor::player::join(machine, first);
    }
}

#[derive(Debug)]
enum SyncTarget {
    Everything,
    File(Fd),
    Directory(Ino),
    Mapped(Vec<FilePart>),
}

/// A sync that has begun.
#[derive(Debug)]
pub(super) struct PendingSync {
    call: DiskCall,
    target: SyncTarget,
    began: Position,
}

impl FileCalls<'_> {
    pub(super) fn begin_sync(
        &mut self,
        lockstep: &mut Lockstep,
        machine: &mut Machine,
        call: DiskCall,
    ) -> io::Result<()> {
        let thread = lockstep.thread();
        let target = match call.pending.effect {
            CallEffect::Sync(Some(node)) => match self.player.ino(node)? {
                ino if machine.state.node(ino).is_dir() => SyncTarget::Directory(ino),
                ino => SyncTarget::File(self.handle(thread.int(0), ino, machine, &call)),
            },
            CallEffect::Memory { call: MemoryCall::Sync(ref addresses), .. } => {
                if !addresses.start.is_multiple_of(PAGE as u64) {
                    thread.fail(libc::EINVAL);
                    return Ok(());
                }
                SyncTarget::Mapped(
                    self.observer.mappings.parts(thread.first_of_process(), addresses),
                )
            }
            _ => SyncTarget::Everything,
        };
        let began = machine.position();
        self.syncs.insert(machine.thread, PendingSync { call, target, began });
        lockstep.suspend();
        Ok(())
    }

    /// Ends the sync in which the current thread was suspended.
    pub(in crate::native) fn end_sync(
        &mut self,
        lockstep: &mut Lockstep,
        machine: &mut Machine,
    ) -> io::Result<()> {
        let Some(PendingSync { call, target, began }) = self.syncs.remove(&machine.thread) else {
            return Ok(());
        };
        self.record_stores(lockstep.now(), machine)?;
        let (origin, first) = (&call.origin, machine.trace.len());
        let mut result = Ok(());
        match target {
            SyncTarget::Everything if is_skipped(machine, origin) => {}
            SyncTarget::Everything => result = machine.sync_everything(&origin.site, Some(began)),
            SyncTarget::File(handle) => {
                result = machine.sync(origin.site.clone(), handle, began);
                self.copy_changes(machine, first, &call.pending.real)?;
            }
            SyncTarget::Directory(ino) => result = sync_part(machine, origin, ino, None, began),
            SyncTarget::Mapped(parts) => {
                for FilePart { file, bytes } in parts {
                    let origin =
                        CallOrigin { site: origin.site.clone(), path: file.name.as_path().into() };
                    let (ino, first) = (self.player.ino(file.node)?, machine.trace.len());
                    result = result.and(sync_part(machine, &origin, ino, Some(bytes), began));
                    if result.is_err() {
                        self.copy_changes(
                            machine,
                            first,
                            &RealPath::Borrowed(file.file.try_clone()?.into()),
                        )?;
                    }
                }
            }
        }
        mark_stack(machine, first, call.caller.code.as_ref().map_or(0, |code| code.stack));
        lockstep.thread().answer(result.map_or_else(|errno| (-raw_errno(errno)).into(), |()| 0));
        Ok(())
    }
}

/// Whether an audit has made the syncs at this site do nothing.
fn is_skipped(machine: &Machine, origin: &CallOrigin) -> bool {
    machine.sync_overrides.contains(&SyncOverride::SkipSync(origin.site.clone()))
}

/// Syncs a directory, or the mapped `bytes` of a file.
fn sync_part(
    machine: &mut Machine,
    origin: &CallOrigin,
    ino: Ino,
    bytes: Option<std::ops::Range<u64>>,
    began: Position,
) -> Result<(), Errno> {
    let call = if bytes.is_some() { Call::Sync } else { Call::SyncDir };
    let (skipped, first) = (is_skipped(machine, origin), machine.trace.len());
    let fault = (!skipped)
        .then(|| strike_next(machine, origin, call, [Fault::Fsync, Fault::Lie].into()))
        .flatten();
    let result = match fault {
        _ if skipped || fault == Some(Fault::Lie) => {
            machine.traced(origin, call, EventDetail::None, |_| Ok(None))
        }
        Some(_) => machine.sync_node(origin, ino, bytes, Some(began), SyncResult::Fails),
        None => machine.sync_node(origin, ino, bytes, Some(began), SyncResult::Succeeds),
    };
    if let Some((event, fault)) = machine.trace.get_mut(first).zip(fault) {
        event.fault = Some(fault);
        machine.struck = machine.struck | fault;
    }
    result
}
