//! Syncs. The real call is never made, since it is the model that decides what is durable.
//!
//! Other threads may run between the start of a sync and its end, and it covers only what was
//! changed before its start.

use std::io;

use super::failures::{raw_errno, strike_next};
use super::transfers::{copy_changes, evict_mapped};
use super::{DiskCall, FileCalls, mark_stack};
use crate::choice::key::Position;
use crate::disk::call::Call;
use crate::disk::calls::machine::{Machine, SyncOverride};
use crate::disk::calls::trace::{Event, EventDetail};
use crate::disk::calls::traced::{CallOrigin, SyncResult};
use crate::disk::errno::Errno;
use crate::disk::faults::kinds::Fault;
use crate::disk::model::names::Ino;
use crate::disk::model::state::DiskChange;
use crate::disk::settings::FailedSync;
use crate::lockstep::process::Lockstep;

use crate::lockstep::threads::traced::Thread;
use crate::supervisor::arch::PAGE;
use crate::supervisor::files::arguments::MemoryCall;
use crate::supervisor::files::effect::CallEffect;
use crate::supervisor::files::mappings::FilePart;
use crate::supervisor::files::open_files::SyncHandle;
use crate::supervisor::files::paths::RealPath;

/// The sync that ends a write through a descriptor with `O_SYNC` or `O_DSYNC`.
#[derive(Clone, Debug)]
pub(crate) struct OwedSync {
    origin: CallOrigin,
    change: DiskChange,
}

impl OwedSync {
    pub(super) fn of(sync: &Event) -> Option<Self> {
        let origin = CallOrigin { site: sync.site.clone(), path: sync.path.clone()? };
        Some(Self { origin, change: sync.change.clone()? })
    }

    /// Makes it at the start of the next process, because the last one was killed in its write.
    pub(crate) fn finish(&self, machine: &mut Machine) {
        let first = machine.run.trace.len();
        let _ = machine
            .traced(&self.origin, Call::Sync, EventDetail::None, |_| Ok(Some(self.change.clone())));
        crate::supervisor::files::player::join(machine, first);
    }
}

/// A sync of one file or directory, or of some `bytes` of a file.
pub(super) struct FileSync<'a> {
    pub(super) handle: SyncHandle,
    pub(super) origin: &'a CallOrigin,
    pub(super) real: &'a RealPath,
    pub(super) bytes: Option<std::ops::Range<u64>>,
    pub(super) began: Position,
}

/// A sync that has begun.
#[derive(Debug)]
pub(super) struct PendingSync {
    call: DiskCall,

    began: Position,
}

impl FileCalls {
    pub(super) fn begin_sync(
        &mut self,
        lockstep: &mut Lockstep,
        machine: &mut Machine,
        call: DiskCall,
    ) {
        match call.pending.effect {
            CallEffect::Memory { call: MemoryCall::Sync(addresses), .. }
                if !addresses.start.is_multiple_of(PAGE as u64) =>
            {
                lockstep.thread().fail(libc::EINVAL);
            }
            _ => {
                if let Some(text) = lockstep.suspend_in_sync(&mut machine.run) {
                    machine.note_wait(call.origin.site.clone(), text, None);
                }
                self.syncs
                    .insert(machine.run.thread, PendingSync { call, began: machine.position() });
            }
        }
    }

    /// Ends the sync in which the current thread was suspended.
    pub(crate) fn end_sync(
        &mut self,
        lockstep: &mut Lockstep,
        machine: &mut Machine,
    ) -> io::Result<()> {
        let Some(PendingSync { call, began }) = self.syncs.remove(&machine.run.thread) else {
            return Ok(());
        };
        self.record_stores(lockstep.now(), machine)?;
        let (origin, first, thread) = (&call.origin, machine.run.trace.len(), lockstep.thread());
        let mut result = Ok(());
        match call.pending.effect {
            CallEffect::Sync(Some(handle)) => {
                let sync =
                    FileSync { handle, origin, real: &call.pending.real, bytes: None, began };
                result = self.sync(thread, machine, sync)?;
            }
            CallEffect::Memory { call: MemoryCall::Sync(ref addresses), .. } => {
                for FilePart { file, bytes } in
                    self.observer.mappings.parts(thread.first_of_process(), addresses)
                {
                    let origin =
                        &CallOrigin { site: origin.site.clone(), path: file.name.as_path().into() };
                    let handle = SyncHandle::new(file.node, &file.file.metadata()?, None);
                    let real = &RealPath::Borrowed(file.file.try_clone()?.into());
                    let sync = FileSync { handle, origin, real, bytes: Some(bytes), began };
                    result = result.and(self.sync(thread, machine, sync)?);
                }
            }
            _ if is_skipped(machine, origin) => {}
            _ => result = machine.sync_everything(&origin.site, Some(began)),
        }
        mark_stack(machine, first, call.caller.stack());
        thread.answer(result.map_or_else(|errno| (-raw_errno(errno)).into(), |()| 0));
        Ok(())
    }

    /// Syncs one file or directory, and owes a failure to each of its opens.
    pub(super) fn sync(
        &mut self,
        thread: &mut Thread,
        machine: &mut Machine,
        sync: FileSync<'_>,
    ) -> io::Result<Result<(), Errno>> {
        let FileSync { handle, origin, real, bytes, began } = sync;
        let (ino, first) = (self.player.ino(handle.node)?, machine.run.trace.len());
        if machine.disk.state.node(ino).is_dir() {
            return Ok(sync_part(machine, origin, ino, None, began, false));
        }
        let (process, errors) = (std::slice::from_mut(thread), machine.disk.state.file(ino).errors);
        let is_owed = self.sync_errors.take(handle, process);
        let reports_late =
            bytes.is_none() && machine.disk.state.settings.failed_sync == FailedSync::ReportsLate;
        let result = match bytes {
            Some(_) => sync_part(machine, origin, ino, bytes, began, is_owed),
            None => machine.with_handle(ino, origin, 1, |machine, fd| {
                let reported = errors - u32::from(is_owed);
                machine.disk.handles.entry(fd).and_modify(|it| it.errors_reported = reported);
                machine.sync(origin.site.clone(), fd, began)
            }),
        };
        if machine.disk.state.file(ino).errors > errors {
            let is_mapped = self.observer.mappings.is_mapped(handle.node);
            if is_mapped {
                evict_mapped(machine, origin, ino);
            }
            self.sync_errors.owe(handle, is_mapped, process);
            if !reports_late {
                self.sync_errors.take(handle, process);
            }
        }
        copy_changes(machine, first, real).map(|()| result)
    }
}

/// Whether an audit has made the syncs at this site do nothing.
fn is_skipped(machine: &Machine, origin: &CallOrigin) -> bool {
    machine.disk.sync_overrides.contains(&SyncOverride::SkipSync(origin.site.clone()))
}

/// Syncs a directory, or some `bytes` of a file. It fails if an earlier error `is_owed` to it.
fn sync_part(
    machine: &mut Machine,
    origin: &CallOrigin,
    ino: Ino,
    bytes: Option<std::ops::Range<u64>>,
    began: Position,
    is_owed: bool,
) -> Result<(), Errno> {
    let call = if bytes.is_some() { Call::Sync } else { Call::SyncDir };
    let (skipped, first) = (is_skipped(machine, origin), machine.run.trace.len());
    let fault = (!skipped)
        .then(|| strike_next(machine, origin, call, [Fault::Fsync, Fault::Lie].into()))
        .flatten();
    let result = match fault {
        _ if skipped || fault == Some(Fault::Lie) => {
            machine.traced(origin, call, EventDetail::None, |_| Ok(None))
        }
        Some(_) => machine.sync_node(origin, ino, bytes, Some(began), SyncResult::Fails),
        None if is_owed => {
            machine.run.struck = machine.run.struck | Fault::Fsync;
            machine.sync_node(origin, ino, bytes, Some(began), SyncResult::ReportsEarlierFailure)
        }
        None => machine.sync_node(origin, ino, bytes, Some(began), SyncResult::Succeeds),
    };
    if let Some((event, fault)) = machine.run.trace.get_mut(first).zip(fault) {
        event.fault = Some(fault);
        machine.run.struck = machine.run.struck | fault;
    }
    result
}
