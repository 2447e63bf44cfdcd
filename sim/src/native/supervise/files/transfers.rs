//! Reads and writes. The model makes them, with the same faults as in process.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, PermissionsExt};

use wreckon::vfs::OpenOptions;

use super::failures::raw_errno;
use super::syncs::OwedSync;
use super::{DiskCall, FileCalls};
use crate::disk::call::Call;
use crate::disk::calls::machine::{Fd, Machine};
use crate::disk::calls::trace::EventDetail;
use crate::disk::calls::traced::SyncResult;
use crate::disk::faults::kinds::Fault;
use crate::disk::geometry::{overlap, relative};
use crate::disk::model::attributes::Attributes;
use crate::disk::model::names::Ino;
use crate::disk::model::state::DiskChange;
use crate::disk::settings::FailedSync;
use crate::supervisor::lockstep::process::Lockstep;
use crate::supervisor::lockstep::thread::Thread;
use crate::supervisor::trace::effect::{CallEffect, WriteSource};
use crate::supervisor::trace::paths::RealPath;
use crate::supervisor::trace::syscalls::Transfer;
use crate::supervisor::tracee::Tracee;

/// The most that Linux moves in one call.
const TRANSFER_MAX: u64 = 0x7fff_f000;
/// How many descriptors of our own are kept open.
const WRITERS_MAX: usize = 32;

impl FileCalls<'_> {
    /// Notes that `descriptor` has just been opened.
    pub(super) fn opened(
        &mut self,
        tracee: Tracee,
        descriptor: i32,
        machine: &mut Machine,
        call: &DiskCall,
    ) -> io::Result<()> {
        self.listings.remove(&descriptor);
        if let Some(old) = self.handles.remove(&descriptor) {
            self.close(old, machine);
        }
        // A handle hears of the failed syncs from its opening on, so it cannot wait for its first use.
        if machine.injector.may_bring(Fault::Fsync) {
            let metadata = tracee.proc(format_args!("fd/{descriptor}")).metadata()?;
            if let Some(node) =
                self.observer.directory.node(&metadata).filter(|_| metadata.is_file())
            {
                self.handle(descriptor, self.player.ino(node)?, machine, call);
            }
        }
        Ok(())
    }

    /// Closes a handle whose descriptor has come to mean something else, unless a sync may be in it.
    fn close(&self, handle: Fd, machine: &mut Machine) {
        if self.syncs.is_empty() {
            machine.close(handle);
        }
    }

    /// The model's handle for `descriptor`, which is open on the file `ino`.
    pub(super) fn handle(
        &mut self,
        descriptor: i32,
        ino: Ino,
        machine: &mut Machine,
        call: &DiskCall,
    ) -> Fd {
        let path = call.origin.path.clone();
        if let Some(&known) = self.handles.get(&descriptor) {
            if let Some(handle) = machine.handles.get_mut(&known).filter(|handle| handle.ino == ino)
            {
                handle.path = path;
                return known;
            }
            self.close(known, machine);
        }
        let handle = machine.add_handle(ino, path, OpenOptions::read_write());
        self.handles.insert(descriptor, handle);
        handle
    }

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
        let may_be_struck = machine.injector.may_bring([Fault::Eio, Fault::Short, Fault::Flip]);
        if !may_be_struck && machine.state.file(ino).errors == 0 {
            let bytes = EventDetail::Range(offset..offset + len);
            machine.traced(&call.origin, Call::Read, bytes, |_| Ok(None))?;
            // The real file holds the same, and no other thread may change that first.
            lockstep.keep_turn();
            return Ok(());
        } else if access_mode(thread, transfer, call)? == libc::O_WRONLY {
            thread.fail(libc::EBADF);
            return Ok(());
        }
        let (handle, first) = (self.handle(transfer.fd, ino, machine, call), machine.trace.len());
        let mut bytes = vec![0; relative(&(0..len), 0).end];
        let result = machine.read(call.origin.site.clone(), handle, &mut bytes, offset);
        self.copy_changes(machine, first, &call.pending.real)?;
        match result {
            Err(errno) => thread.fail(raw_errno(errno)),
            Ok(count) if scatter(thread, transfer, &bytes[..count]).is_err() => {
                thread.fail(libc::EFAULT);
            }
            Ok(count) => finish_transfer(thread, transfer, offset, count)?,
        }
        Ok(())
    }

    pub(super) fn write(
        &mut self,
        lockstep: &mut Lockstep,
        machine: &mut Machine,
        call: &DiskCall,
    ) -> io::Result<()> {
        let CallEffect::Write {
            node,
            ref bytes,
            synced,
            source: WriteSource::Memory(ref transfer),
        } = call.pending.effect
        else {
            return Ok(());
        };
        let (ino, thread, offset) = (self.player.ino(node)?, lockstep.thread(), bytes.start);
        if access_mode(thread, transfer, call)? == libc::O_RDONLY {
            thread.fail(libc::EBADF);
            return Ok(());
        }
        let len = relative(&(0..transfer.len().min(TRANSFER_MAX)), 0).end;
        let Ok(data) = thread.tracee().gather(&transfer.buffers, len) else {
            thread.fail(libc::EFAULT);
            return Ok(());
        };
        let (handle, first) = (self.handle(transfer.fd, ino, machine, call), machine.trace.len());
        let result = machine.write(call.origin.site.clone(), handle, &data, offset);
        let is_edit =
            |&index: &usize| matches!(machine.trace[index].change, Some(DiskChange::Edit(..)));
        let (count, index) = match (result, (first..machine.trace.len()).find(is_edit)) {
            (Ok(count), Some(index)) => (count, index),
            (result, _) => {
                thread.answer(result.map_or_else(|errno| (-raw_errno(errno)).into(), |_| 0));
                return Ok(());
            }
        };
        machine.trace[index].interruptible = true;
        let (modified, before) = (Some(call.now.nanoseconds()), machine.state.node(ino).attributes);
        machine.attach_attributes(
            index,
            vec![(ino, Attributes { modified, time_was_set: false, ..before })],
        );
        let is_plain =
            index == first && machine.trace[index].fault.is_none() && transfer.flags == 0;
        // A borrowed descriptor shares the process's position, and moves it as the call would.
        let write = |mut file: &File| match transfer.offset {
            Some(offset) => file.write_all_at(&data, offset),
            None => file.write_all(&data),
        };
        if is_plain && call.pending.real.borrowed().is_some_and(|file| write(file).is_ok()) {
            thread.answer((count as u64).cast_signed());
        } else {
            self.copy_changes(machine, first, &call.pending.real)?;
            finish_transfer(thread, transfer, offset, count)?;
        }
        if synced {
            let (index, bytes) = (machine.trace.len() - 1, Some(offset..offset + count as u64));
            machine.sync_node(&call.origin, ino, bytes, None, SyncResult::Succeeds)?;
            self.owed.extend(machine.trace.last().and_then(OwedSync::of).map(|owed| (index, owed)));
        }
        Ok(())
    }

    /// Lets the pages that a failed sync never wrote leave the cache before they are mapped, since
    /// no call will show when they are read.
    pub(super) fn evict_before_mapping(
        &mut self,
        machine: &mut Machine,
        call: &DiskCall,
        ino: Ino,
    ) -> io::Result<()> {
        let (first, file) = (machine.trace.len(), machine.state.file(ino));
        if file.errors == 0 || file.len() == 0 {
            return Ok(());
        }
        let bytes = 0..file.len();
        machine.call(
            call.origin.site.clone(),
            Call::Read,
            call.origin.path.clone(),
            |machine, event| {
                machine.maybe_evict(event, ino, &bytes);
                Ok(())
            },
        )?;
        self.copy_changes(machine, first, &call.pending.real)
    }

    /// Makes the real file agree with what the events from `first` on did to it in the model.
    pub(super) fn copy_changes(
        &mut self,
        machine: &Machine,
        first: usize,
        real: &RealPath,
    ) -> io::Result<()> {
        let (geometry, reverts) =
            (machine.state.geometry(), machine.state.settings.failed_sync == FailedSync::Reverts);
        for change in machine.trace.iter().skip(first).filter_map(|event| event.change.as_ref()) {
            let (ino, bytes) = match *change {
                DiskChange::Edit(ino, ref edit) => (ino, edit.range.clone()),
                DiskChange::Evict(ino, page) => (ino, geometry.page_bytes(page)),
                DiskChange::FailSync(ino, _) if reverts => (ino, 0..0),
                _ => continue,
            };
            let (file, writer) = (machine.state.file(ino), self.writer(ino, real)?);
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

    fn writer(&mut self, ino: Ino, real: &RealPath) -> io::Result<&File> {
        if !self.writers.contains_key(&ino) {
            if self.writers.len() == WRITERS_MAX {
                self.writers.clear();
            }
            self.writers.insert(ino, open_for_writing(real)?);
        }
        Ok(&self.writers[&ino])
    }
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

fn access_mode(thread: &Thread, transfer: &Transfer, call: &DiskCall) -> io::Result<i32> {
    let flags = match call.pending.real.borrowed() {
        Some(file) => rustix::fs::fcntl_getfl(file)?.bits().cast_signed(),
        None => thread.tracee().description(transfer.fd)?.flags,
    };
    Ok(flags & libc::O_ACCMODE)
}

/// Spreads `bytes` over the buffers of a read.
fn scatter(thread: &Thread, transfer: &Transfer, mut bytes: &[u8]) -> io::Result<()> {
    for buffer in &transfer.buffers {
        let (part, rest) = bytes.split_at(buffer.len.min(bytes.len()));
        thread.write(buffer.base as u64, part)?;
        bytes = rest;
    }
    Ok(())
}

/// Answers a call that has moved `count` bytes at `offset`, and moves its descriptor's position.
fn finish_transfer(
    thread: &mut Thread,
    transfer: &Transfer,
    offset: u64,
    count: usize,
) -> io::Result<()> {
    if transfer.offset.is_none() {
        let [descriptor, ..] = thread.arguments();
        let from_start = libc::SEEK_SET.cast_unsigned().into();
        thread.replace_call(
            libc::SYS_lseek,
            [descriptor, offset + count as u64, from_start, 0, 0, 0],
        );
        thread.complete()?;
    }
    thread.answer((count as u64).cast_signed());
    Ok(())
}
