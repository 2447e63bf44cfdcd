//! Reads and writes. The model makes them, with the same faults as in process.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, PermissionsExt};

use super::failures::{raw_errno, record_failure};
use super::syncs::{FileSync, OwedSync};
use super::times::{Stamp, stamped};
use super::{DiskCall, FileCalls};
use crate::disk::call::Call;
use crate::disk::calls::machine::Machine;
use crate::disk::calls::trace::EventDetail;
use crate::disk::calls::traced::CallOrigin;
use crate::supervisor::files::arguments::Transfer;
use crate::supervisor::files::open_files::{Mark, OpenFiles};

use crate::disk::faults::kinds::Fault;
use crate::disk::geometry::{overlap, relative};
use crate::disk::model::attributes::Attributes;
use crate::disk::model::names::Ino;
use crate::disk::model::state::DiskChange;
use crate::disk::settings::FailedSync;
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::traced::{Thread, argument_of};
use crate::supervisor::arch::sys;
use crate::supervisor::files::effect::{CallEffect, WriteSource};
use crate::supervisor::files::paths::RealPath;

/// The most that Linux moves in one call.
const TRANSFER_MAX: u64 = 0x7fff_f000;

impl FileCalls {
    pub(super) fn read(
        &mut self,
        lockstep: &mut Lockstep,
        machine: &mut Machine,
        call: &DiskCall,
    ) -> io::Result<()> {
        let CallEffect::Read { node, ref transfer, offset, len } = call.pending.effect else {
            return Ok(());
        };
        let ino = self.player.ino(node)?;
        let (len, thread) = (len.min(TRANSFER_MAX), lockstep.thread());
        let Some(unit) = self.unit_of(thread, machine, transfer, offset) else { return Ok(()) };
        let may_be_struck =
            machine.disk.injector.may_bring([Fault::Eio, Fault::Short, Fault::Flip]);
        if !may_be_struck && machine.disk.state.file(ino).errors == 0 {
            let bytes = EventDetail::Range(offset..offset + len);
            machine.traced(&call.origin, Call::Read, bytes, |_| Ok(None))?;
            // The real file holds the same, and no other thread may change that first.
            lockstep.scheduler.keep_turn();
            return Ok(());
        }
        let (site, first) = (call.origin.site.clone(), machine.run.trace.len());
        let mut bytes = vec![0; relative(&(0..len), 0).end];
        let result = machine
            .with_handle(ino, &call.origin, unit, |it, fd| it.read(site, fd, &mut bytes, offset));
        copy_changes(machine, first, &call.pending.real)?;
        match result {
            Err(errno) => thread.fail(raw_errno(errno)),
            Ok(count) if thread.scatter(&transfer.buffers, &bytes[..count]).is_err() => {
                thread.fail(libc::EFAULT);
            }
            Ok(count) => answer_and_move(thread, count, transfer.position_after(offset, count))?,
        }
        Ok(())
    }

    pub(super) fn write(
        &mut self,
        lockstep: &mut Lockstep,
        machine: &mut Machine,
        call: &DiskCall,
    ) -> io::Result<()> {
        let CallEffect::Write { node, ref bytes, sync, source: WriteSource::Memory(ref transfer) } =
            call.pending.effect
        else {
            return Ok(());
        };
        let (ino, thread, offset) = (self.player.ino(node)?, lockstep.thread(), bytes.start);
        let Some(unit) = self.unit_of(thread, machine, transfer, offset) else { return Ok(()) };
        let room = thread.size_limit().saturating_sub(offset).min(TRANSFER_MAX);
        if room == 0 {
            // The kernel refuses it, and sends its signal.
            return record_failure(machine, &call.origin, Call::Write, thread.complete()?);
        }
        let len = relative(&(0..transfer.len().min(room)), 0).end;
        let Ok(data) = thread.gather(&transfer.buffers, len) else {
            thread.fail(libc::EFAULT);
            return Ok(());
        };
        let (site, first) = (call.origin.site.clone(), machine.run.trace.len());
        let result = machine
            .with_handle(ino, &call.origin, unit, |it, fd| it.write(site, fd, &data, offset));
        let is_edit =
            |&index: &usize| matches!(machine.run.trace[index].change, Some(DiskChange::Edit(..)));
        let (count, index) = match (result, (first..machine.run.trace.len()).find(is_edit)) {
            (Ok(count), Some(index)) => (count, index),
            (result, _) => {
                thread.answer(result.map_or_else(|errno| (-raw_errno(errno)).into(), |_| 0));
                return Ok(());
            }
        };
        machine.run.trace[index].interruptible = true;
        let before = Attributes { time_was_set: false, ..machine.disk.state.node(ino).attributes };
        machine.attach_attributes(
            index,
            vec![(ino, stamped(before, before, Stamp::Modified, call.now))],
        );
        let is_plain = index == first
            && machine.run.trace[index].fault.is_none()
            && transfer.flags == 0
            && sync.is_none();
        // A borrowed descriptor shares the process's position, and moves it as the call would.
        let write = |mut file: &File| match transfer.offset {
            Some(offset) => file.write_all_at(&data, offset),
            None => file.write_all(&data),
        };
        if is_plain && call.pending.real.borrowed().is_some_and(|file| write(file).is_ok()) {
            thread.answer((count as u64).cast_signed());
            return Ok(());
        }
        copy_changes(machine, first, &call.pending.real)?;
        if let Some(handle) = sync {
            let (index, bytes) = (machine.run.trace.len() - 1, Some(offset..offset + count as u64));
            let (origin, real, began) = (&call.origin, &call.pending.real, machine.position());
            if let Err(errno) =
                self.sync(thread, machine, FileSync { handle, origin, real, bytes, began })?
            {
                thread.fail(raw_errno(errno));
                return Ok(());
            }
            let owed = machine.run.trace.last().and_then(OwedSync::of);
            self.conduct.owed_syncs.extend(owed.map(|owed| (index, owed)));
        }
        answer_and_move(thread, count, transfer.position_after(offset, count))
    }

    /// What the size of a transfer must be a multiple of. Under `O_DIRECT` that is a sector, as on ext4,
    /// and the same goes for its offset and its buffers. A call that breaks the rule is refused.
    fn unit_of(
        &self,
        thread: &mut Thread,
        machine: &Machine,
        transfer: &Transfer,
        offset: u64,
    ) -> Option<u64> {
        let is_direct = self.uses_direct && thread.has_mark(transfer.fd, Mark::Direct);
        let unit = if is_direct { machine.disk.state.geometry().sector() } else { 1 };
        let numbers = transfer.buffers.iter().flat_map(|it| [it.base as u64, it.len as u64]);
        if numbers.chain([offset]).all(|number| number.is_multiple_of(unit)) {
            return Some(unit);
        }
        thread.fail(libc::EINVAL);
        None
    }
}

/// Drops the pages that a failed sync never wrote from the cache of a file that is mapped, as Linux
/// may. If they stayed, a store of the same bytes, which makes them dirty again, could not be seen.
pub(super) fn evict_mapped(machine: &mut Machine, origin: &CallOrigin, ino: Ino) {
    for page in machine.disk.state.file(ino).unwritten(0..u64::MAX).collect::<Vec<_>>() {
        machine.evict(Some(origin.path.clone()), ino, page);
    }
}

/// The same for a file that is about to be mapped, which counts as a read of it.
pub(super) fn evict_before_mapping(
    machine: &mut Machine,
    call: &DiskCall,
    ino: Ino,
) -> io::Result<()> {
    let (first, file, origin) =
        (machine.run.trace.len(), machine.disk.state.file(ino), &call.origin);
    if file.errors == 0 || file.len() == 0 {
        return Ok(());
    }
    machine.call(origin.site.clone(), Call::Read, origin.path.clone(), |machine, _| {
        evict_mapped(machine, origin, ino);
        Ok(())
    })?;
    copy_changes(machine, first, &call.pending.real)
}

/// Makes the real file agree with what the events from `first` on did to it in the model.
pub(super) fn copy_changes(machine: &Machine, first: usize, real: &RealPath) -> io::Result<()> {
    let (geometry, reverts) = (
        machine.disk.state.geometry(),
        machine.disk.state.settings.failed_sync == FailedSync::Reverts,
    );
    for change in machine.run.trace.iter().skip(first).filter_map(|event| event.change.as_ref()) {
        let (ino, bytes) = match *change {
            DiskChange::Edit(ino, ref edit) => (ino, edit.range.clone()),
            DiskChange::Evict(ino, page) => (ino, geometry.page_bytes(page)),
            DiskChange::FailSync(ino, _) if reverts => (ino, 0..0),
            _ => continue,
        };
        let (file, writer) = (machine.disk.state.file(ino), open_for_writing(real)?);
        if matches!(change, DiskChange::FailSync(..)) {
            writer.set_len(0)?;
            let mut error = None;
            file.visit(geometry, |offset, page| {
                error = error.take().or_else(|| writer.write_all_at(page, offset).err());
            });
            error.map_or(Ok(()), Err)?;
        }
        writer.set_len(file.len())?;
        let bytes = overlap(&bytes, &(0..file.len()));
        let mut data = vec![0; relative(&bytes, bytes.start).len()];
        file.read(geometry, &mut data, bytes.start);
        writer.write_all_at(&data, bytes.start)?;
    }
    Ok(())
}

/// Opens a file anew. Its mode may forbid that, even though the process has it open for writing.
fn open_for_writing(real: &RealPath) -> io::Result<File> {
    let path = match real {
        RealPath::Named(path) | RealPath::Linked(path) => path.clone(),
        RealPath::Borrowed(file) => format!("/proc/self/fd/{}", file.as_raw_fd()).into(),
    };
    let open = || File::options().write(true).open(&path);
    open().or_else(|_| {
        let permissions = real.metadata()?.permissions();
        std::fs::set_permissions(&path, Permissions::from_mode(0o600))?;
        let file = open();
        std::fs::set_permissions(&path, permissions).and(file)
    })
}

/// Answers a call with `count`, and moves the descriptor that is its first argument to `position`.
pub(super) fn answer_and_move(
    thread: &mut Thread,
    count: usize,
    position: Option<u64>,
) -> io::Result<()> {
    if let Some(position) = position {
        let arguments = [thread.arguments()[0], position, argument_of(libc::SEEK_SET), 0, 0, 0];
        thread.replace_call(sys::SYS_lseek, arguments);
        thread.complete()?;
    }
    thread.answer((count as u64).cast_signed());
    Ok(())
}
