//! Works out the effect of a call, and the faults that can strike it, while its thread is stopped.

use std::fs::Metadata;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use libc::{FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE};
use nix::poll::{PollFd, PollFlags, poll};

use super::arguments::{KernelCopy, MemoryCall, Syscall, Transfer};
use super::open_files::SyncHandle;
use super::paths::{CallTarget, TracedDirectory, TracedPath};
use super::steps::{NodeId, RecordedOp};
use crate::disk::call::Call;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::disk::model::state::{NodeKind, SpecialFile};
use crate::supervisor::tracee::Tracee;
use crate::supervisor::tracee::descriptors::FileDescription;

use super::effect::{CallEffect, PendingEffect, WriteSource};

const NEEDS_SPACE: [Fault; 2] = [Fault::Eio, Fault::Enospc];

/// A place that holds something.
struct FoundNode {
    place: TracedPath,
    node: NodeId,
    metadata: Metadata,
}

impl FoundNode {
    fn with(self, effect: impl FnOnce(NodeId) -> CallEffect) -> PendingEffect {
        PendingEffect::at(self.place, effect(self.node))
    }
}

/// One thread's view of the directory.
pub(crate) struct EffectResolver<'a> {
    pub(crate) directory: &'a TracedDirectory,
    pub(crate) tracee: Tracee,
}

impl EffectResolver<'_> {
    fn place(&self, target: &CallTarget) -> io::Result<Option<TracedPath>> {
        self.directory.locate(self.tracee, target)
    }

    fn found(&self, target: &CallTarget) -> io::Result<Option<FoundNode>> {
        Ok(self.place(target)?.and_then(|mut place| {
            place.found.take().map(|(node, metadata)| FoundNode { place, node, metadata })
        }))
    }

    /// The regular file that `fd` is open on.
    fn file(&self, fd: i32) -> io::Result<Option<FoundNode>> {
        Ok(self.found(&CallTarget::Fd(fd))?.filter(|found| found.metadata.is_file()))
    }

    fn description(&self, found: &FoundNode, fd: i32) -> io::Result<FileDescription> {
        let borrowed = found.place.real.borrowed().and_then(|it| FileDescription::of(it).ok());
        borrowed.map_or_else(|| self.tracee.description(fd), Ok)
    }

    /// `None` if the call does not concern the directory, or is sure to fail.
    pub(crate) fn resolve(&self, syscall: Syscall) -> io::Result<Option<PendingEffect>> {
        Ok(match syscall {
            Syscall::Open(target, flags) => self.place(&target)?.and_then(|it| open(it, flags)),
            Syscall::Read(transfer) => self.read(transfer)?,
            Syscall::Write(it) => self.write(it.fd, it.offset, WriteSource::Memory(it))?,
            Syscall::Copy(copy) => self.copy(copy)?,
            Syscall::Look(call, target) => self.look(call, &target)?,
            Syscall::Reflink(fd) => {
                self.file(fd)?.map(|_| PendingEffect::declined(libc::EOPNOTSUPP, None))
            }
            Syscall::Truncate(target, len) => self.found(&target)?.map(|found| {
                found
                    .with(|node| CallEffect::SetLen { node, len })
                    .failing_as(Call::SetLen, Fault::Eio)
            }),
            Syscall::Allocate { fd, mode, bytes } => {
                self.file(fd)?.map(|it| allocate(it, mode, bytes))
            }
            Syscall::Rename { from, to, flags } => self.rename(&from, &to, flags)?,
            Syscall::Link { from, to } => self.link(&from, &to)?,
            Syscall::Symlink { content, at } => {
                self.create(&at, NodeKind::Symlink(content.into()))?
            }
            Syscall::MakeDir(at) => self.create(&at, NodeKind::Dir)?,
            Syscall::MakeNode(at, 0 | libc::S_IFREG) => self.create(&at, NodeKind::File)?,
            Syscall::MakeNode(at, libc::S_IFIFO) => {
                self.create(&at, NodeKind::Special(SpecialFile::Fifo))?
            }
            Syscall::MakeNode(at, libc::S_IFSOCK) | Syscall::Bind(at) => {
                self.create(&at, NodeKind::Special(SpecialFile::Socket))?
            }
            Syscall::MakeNode(at, _) => {
                self.place(&at)?.map(|_| PendingEffect::declined(libc::EPERM, None))
            }
            Syscall::Remove(target) => self.found(&target)?.map(|found| {
                let is_dir = found.metadata.is_dir();
                let call = if is_dir { Call::RemoveDir } else { Call::Unlink };
                found.with(|node| CallEffect::Remove { node, is_dir }).failing_as(call, Fault::Eio)
            }),
            Syscall::SetExtendedAttribute(target, name) => {
                let effect = if name.to_string_lossy().starts_with("user.") {
                    CallEffect::Unmodelled("extended attributes".to_owned())
                } else {
                    // An access control list is another way to set the mode.
                    CallEffect::SetAttributes(Call::Chmod)
                };
                self.found(&target)?.map(|found| found.with(|_| effect))
            }
            Syscall::ChangeAttributes(call, target) => self.found(&target)?.map(|found| {
                found.with(|_| CallEffect::SetAttributes(call)).failing_as(call, Fault::Eio)
            }),
            Syscall::Sync(fd) => self.sync(fd)?,
            Syscall::SyncAll(fd) => {
                let is_ours = match fd {
                    Some(fd) => self.is_on_our_file_system(fd)?,
                    None => true,
                };
                is_ours.then(|| PendingEffect::anywhere(CallEffect::Sync(None)))
            }
            Syscall::StartWriteback { fd, bytes } => self.file(fd)?.map(|found| {
                // A length of 0 means all the rest of the file.
                let end = if bytes.is_empty() { found.metadata.len() } else { bytes.end };
                found.with(|_| CallEffect::Looks(RecordedOp::StartWriteback(bytes.start..end)))
            }),
            Syscall::Memory(call) => Some(self.memory(call)?),
            Syscall::EndProgram | Syscall::Irrelevant => None,
            Syscall::AsynchronousIo(name) => {
                let note = format!(
                    "{name} cannot be traced, so it was refused with ENOSYS: what was tested is the \
                     way that the program works without it"
                );
                Some(PendingEffect::declined(libc::ENOSYS, note))
            }
            Syscall::ForbidInspection => Some(PendingEffect::declined(0, None)),
            Syscall::Unknown => {
                let what = "a seccomp filter of its own that asks for a tracer";
                Some(PendingEffect::anywhere(CallEffect::Unmodelled(what.into())))
            }
        })
    }

    /// Whether a read of `fd` would return at once.
    fn has_input(&self, fd: i32) -> bool {
        let Some(source) = self.tracee.borrow(fd) else {
            return self.tracee.link(fd).is_file();
        };
        poll(&mut [PollFd::new(source.as_fd(), PollFlags::POLLIN)], 0_u8) == Ok(1)
    }

    fn is_on_our_file_system(&self, fd: i32) -> io::Result<bool> {
        let device = self.tracee.link(fd).metadata()?.dev();
        Ok(device == self.directory.device || self.place(&CallTarget::Fd(fd))?.is_some())
    }

    fn create(&self, at: &CallTarget, kind: NodeKind) -> io::Result<Option<PendingEffect>> {
        let call = match kind {
            NodeKind::Dir => Call::CreateDir,
            NodeKind::Symlink(_) => Call::Symlink,
            NodeKind::File | NodeKind::Special(_) => Call::Create,
        };
        let vacant = self.place(at)?.filter(|place| place.found.is_none());
        Ok(vacant.map(|it| {
            PendingEffect::at(it, CallEffect::Create(kind)).failing_as(call, NEEDS_SPACE)
        }))
    }

    fn read(&self, transfer: Transfer) -> io::Result<Option<PendingEffect>> {
        let Some(found) = self.file(transfer.fd)? else { return Ok(None) };
        let description = self.description(&found, transfer.fd)?;
        if !description.reads() {
            return Ok(None);
        }
        let offset = transfer.offset.unwrap_or(description.position);
        let len = found.metadata.len().saturating_sub(offset).min(transfer.len());
        let faults = short_fault(&transfer, len, description) | Fault::Eio;
        let read = found.with(|node| CallEffect::Read { node, transfer, offset, len });
        Ok(Some(if len > 0 { read.failing_as(Call::Read, faults) } else { read }))
    }

    /// Whether `enospc` can strike a write depends on what the file holds, so that is left out.
    fn write(
        &self,
        fd: i32,
        offset: Option<u64>,
        source: WriteSource,
    ) -> io::Result<Option<PendingEffect>> {
        let Some(found) = self.file(fd)? else { return Ok(None) };
        let description = self.description(&found, fd)?;
        let (flags, len, faults) = match &source {
            WriteSource::Memory(it) => (it.flags, it.len(), short_fault(it, it.len(), description)),
            // What a pipe will hold is not known, so such a copy is not cut short.
            WriteSource::Kernel { copy, .. } => match self.readable(copy)? {
                Some(len @ 2..) => (0, len, Fault::Short.into()),
                len => (0, len.unwrap_or(copy.len), Faults::NONE),
            },
        };
        // Linux appends through such a descriptor even if the call gives an offset.
        let appends = description.flags & libc::O_APPEND != 0 && flags & libc::RWF_NOAPPEND == 0
            || flags & libc::RWF_APPEND != 0;
        let start =
            if appends { found.metadata.len() } else { offset.unwrap_or(description.position) };
        // `O_SYNC` has the bit of `O_DSYNC` in it.
        let synced = description.flags & libc::O_DSYNC != 0
            || flags & (libc::RWF_DSYNC | libc::RWF_SYNC) != 0;
        let bytes = start..start.saturating_add(len);
        let sync = synced.then(|| SyncHandle::new(found.node, &found.metadata, Some(fd)));
        // A copy that waits is struck when it is made again.
        let waits = matches!(source, WriteSource::Kernel { waits: true, .. });
        let ends_in_sync = synced && matches!(source, WriteSource::Memory(_));
        let faults =
            faults | Fault::Eio | if ends_in_sync { Fault::Fsync.into() } else { Faults::NONE };
        let write = found.with(|node| CallEffect::Write { node, bytes, sync, source });
        let write = if waits { write } else { write.failing_as(Call::Write, faults) };
        let is_valid = description.writes() && offset.is_none_or(|it| it.cast_signed() >= 0);
        Ok((len > 0 && is_valid).then_some(write))
    }

    /// How many bytes a copy will move, if it reads them from a file.
    fn readable(&self, copy: &KernelCopy) -> io::Result<Option<u64>> {
        let source = self.tracee.metadata(copy.from)?;
        let offset = copy
            .from_offset
            .unwrap_or(self.tracee.description(copy.from).map_or(0, |it| it.position));
        // A file of /proc has no length, and yet has something to read.
        let is_stored =
            source.is_file() && (source.len() > 0 || source.dev() == self.directory.device);
        Ok(is_stored.then(|| source.len().saturating_sub(offset).min(copy.len)))
    }

    fn copy(&self, copy: KernelCopy) -> io::Result<Option<PendingEffect>> {
        let source = WriteSource::Kernel { copy, waits: !self.has_input(copy.from) };
        match self.write(copy.to, copy.to_offset, source)? {
            None if self.readable(&copy)? > Some(0) => {
                self.look(Call::Read, &CallTarget::Fd(copy.from))
            }
            write => Ok(write),
        }
    }

    /// A call that reads `target`, and does nothing else to the disk. A listing can fail at its start.
    fn look(&self, call: Call, target: &CallTarget) -> io::Result<Option<PendingEffect>> {
        let is_under_way = |&fd: &i32| self.tracee.description(fd).is_ok_and(|it| it.position > 0);
        if matches!(target, CallTarget::Fd(fd) if call == Call::List && is_under_way(fd)) {
            return Ok(None);
        }
        Ok(self
            .found(target)?
            .map(|it| it.with(|_| CallEffect::OnlyLooks).failing_as(call, Fault::Eio)))
    }

    fn link(&self, from: &CallTarget, to: &CallTarget) -> io::Result<Option<PendingEffect>> {
        Ok(match (self.place(from)?, self.place(to)?) {
            (Some(TracedPath { found: Some((node, _)), .. }), Some(to)) if to.found.is_none() => {
                Some(
                    PendingEffect::at(to, CallEffect::Link(node))
                        .failing_as(Call::Link, NEEDS_SPACE),
                )
            }
            (None, None) | (Some(_), Some(_)) => None,
            _ => Some(PendingEffect::across_devices("a hard link")),
        })
    }

    fn rename(
        &self,
        from: &CallTarget,
        to: &CallTarget,
        flags: u32,
    ) -> io::Result<Option<PendingEffect>> {
        Ok(match (self.place(from)?, self.place(to)?) {
            (None, None) | (Some(TracedPath { found: None, .. }), Some(_)) => None,
            (Some(_), Some(_)) if flags & libc::RENAME_WHITEOUT != 0 => {
                let what = "renameat2 with RENAME_WHITEOUT";
                Some(PendingEffect::anywhere(CallEffect::Unmodelled(what.into())))
            }
            (Some(from @ TracedPath { found: Some((node, _)), .. }), Some(to)) => {
                let faults: Faults =
                    if to.found.is_some() { Fault::Eio.into() } else { NEEDS_SPACE.into() };
                let effect = CallEffect::Rename {
                    node,
                    to: Box::new(to),
                    exchanges: flags & libc::RENAME_EXCHANGE != 0,
                };
                Some(PendingEffect::at(from, effect).failing_as(Call::Rename, faults))
            }
            _ => Some(PendingEffect::across_devices("a rename")),
        })
    }

    fn sync(&self, fd: i32) -> io::Result<Option<PendingEffect>> {
        let found = self.found(&CallTarget::Fd(fd))?;
        let Some(found) = found.filter(|it| it.metadata.is_file() || it.metadata.is_dir()) else {
            return Ok(None);
        };
        // The kernel refuses to sync through such a descriptor.
        let usable = self.description(&found, fd)?.flags & libc::O_PATH == 0;
        let handle = SyncHandle::new(found.node, &found.metadata, Some(fd));
        let sync = found.with(|_| CallEffect::Sync(Some(handle)));
        Ok(usable.then(|| sync.failing_as(Call::Sync, Fault::Fsync)))
    }

    fn memory(&self, call: MemoryCall) -> io::Result<PendingEffect> {
        if let MemoryCall::Map { shared: Some(fd), .. } = call
            && let Some(found) = self.file(fd)?
            // Linux treats a shared mapping of a read-only descriptor as a private one: it can
            // never be stored to, and `msync` on it syncs nothing.
            && self.description(&found, fd)?.flags & libc::O_ACCMODE == libc::O_RDWR
        {
            return Ok(found.with(|node| CallEffect::Memory { call, file: Some(node) }));
        }
        Ok(PendingEffect::anywhere(CallEffect::Memory { call, file: None }))
    }
}

/// `short`, if a plain call can do a part of the `len` bytes of `transfer`. A direct transfer must
/// be whole sectors, so half of one would be refused.
fn short_fault(transfer: &Transfer, len: u64, description: FileDescription) -> Faults {
    let divisible = len > 1 && transfer.flags == 0 && description.flags & libc::O_DIRECT == 0;
    if divisible { Fault::Short.into() } else { Faults::NONE }
}

fn open(place: TracedPath, flags: i32) -> Option<PendingEffect> {
    let has = |wanted| flags & wanted == wanted;
    let (effect, call) = match &place.found {
        _ if has(libc::O_PATH) => return None,
        _ if has(libc::O_TMPFILE) => (CallEffect::CreateUnnamed, Call::Create),
        None if has(libc::O_CREAT) => (CallEffect::Create(NodeKind::File), Call::Create),
        Some((_, metadata)) if metadata.is_dir() && !has(libc::O_CREAT) && !has(libc::O_TRUNC) => {
            (CallEffect::Nothing, Call::Open)
        }
        &Some((node, ref metadata)) if metadata.is_file() && has(libc::O_TRUNC) => {
            (CallEffect::SetLen { node, len: 0 }, Call::Open)
        }
        &Some((node, ref metadata)) if metadata.is_file() => {
            (CallEffect::Looks(RecordedOp::Open(node)), Call::Open)
        }
        // The opening of a FIFO waits for another process, which must be free to run meanwhile.
        Some((_, metadata)) if metadata.file_type().is_fifo() && !has(libc::O_NONBLOCK) => {
            return None;
        }
        _ if has(libc::O_CREAT) || has(libc::O_TRUNC) => {
            return Some(PendingEffect::at(place, CallEffect::NothingAsThingsAre));
        }
        _ => return None,
    };
    let faults: Faults = if call == Call::Create { NEEDS_SPACE.into() } else { Fault::Eio.into() };
    Some(PendingEffect::at(place, effect).failing_as(call, faults))
}

fn allocate(found: FoundNode, mode: i32, bytes: Range<u64>) -> PendingEffect {
    let keeps_size = mode & FALLOC_FL_KEEP_SIZE != 0;
    let end = if keeps_size { bytes.end.min(found.metadata.len()) } else { bytes.end };
    let mode = mode & !FALLOC_FL_KEEP_SIZE;
    let frees = mode == FALLOC_FL_PUNCH_HOLE;
    let pending = found.with(|node| match mode {
        0 => CallEffect::Allocate { node, end, reserved: bytes.end },
        FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE => {
            CallEffect::Zero { node, bytes: bytes.start.min(end)..end, frees }
        }
        _ => CallEffect::Unmodelled(format!("fallocate with mode {mode:#x}")),
    });
    if frees {
        pending.failing_as(Call::Allocate, Fault::Eio)
    } else {
        pending.failing_as(Call::Allocate, NEEDS_SPACE)
    }
}
