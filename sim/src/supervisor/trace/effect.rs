//! What a request would do to the directory, worked out while its thread is stopped before it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use libc::{FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE};

use super::paths::{CallTarget, TracedDirectory, TracedPath};
use super::syscalls::{Syscall, Transfer};
use super::tracee::{FileDescription, Tracee};
use crate::disk::call::Call;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::supervisor::recording::{NodeId, RecordedOp};

/// Where the bytes of a write come from.
#[derive(Debug)]
pub(crate) enum WriteSource {
    Memory(Transfer),
    /// They are read back from the file. The call `waits` if they come from a pipe or a socket.
    Kernel {
        waits: bool,
    },
}

/// What is to be recorded if a call succeeds.
#[derive(Debug)]
pub(crate) enum CallEffect {
    Nothing,
    Plain(RecordedOp),
    /// A file, whose descriptor is the call's result.
    Create {
        named: bool,
    },
    CreateDir,
    Symlink(PathBuf),
    /// `len` is how much there is to read.
    Read {
        transfer: Transfer,
        offset: u64,
        len: u64,
    },
    Write {
        node: NodeId,
        offset: u64,
        synced: bool,
        source: WriteSource,
        /// The descriptor, if the tracer has it too.
        borrowed: Option<File>,
    },
    Zero {
        node: NodeId,
        bytes: Range<u64>,
    },
    Chmod(NodeId),
    /// These are recorded, and the real call is not made: the model decides what is durable.
    Syncs(Vec<(PathBuf, RecordedOp)>),
    /// The call is not made, and fails with this error, as on many file systems.
    Decline(i32),
    Map {
        node: NodeId,
        writable: bool,
    },
    Unprotect(Vec<NodeId>),
    Unmodelled(String),
}

#[derive(Debug)]
pub(crate) struct PendingEffect {
    pub(crate) name: PathBuf,
    pub(crate) real: PathBuf,
    pub(crate) effect: CallEffect,
    /// What kind of call it is, and the faults that can strike it.
    pub(crate) fault_target: Option<(Call, Faults)>,
}

impl PendingEffect {
    fn at(place: TracedPath, effect: CallEffect) -> Self {
        Self { name: place.name, real: place.real, effect, fault_target: None }
    }

    fn anywhere(effect: CallEffect) -> Self {
        Self { name: ".".into(), real: PathBuf::new(), effect, fault_target: None }
    }

    fn unmodelled(what: impl Into<String>) -> Self {
        Self::anywhere(CallEffect::Unmodelled(what.into()))
    }

    fn failing_as(self, call: Call, faults: impl Into<Faults>) -> Self {
        Self { fault_target: Some((call, faults.into())), ..self }
    }
}

const NEEDS_SPACE: [Fault; 2] = [Fault::Eio, Fault::Enospc];

/// A place that holds something: its number, and its length if it is a file.
struct FoundNode(TracedPath, NodeId, Option<u64>);

impl FoundNode {
    fn at(place: TracedPath) -> Option<Self> {
        let (node, metadata) = place.found.clone()?;
        Some(Self(place, node, metadata.is_file().then_some(metadata.len())))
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
        Ok(self.place(target)?.and_then(FoundNode::at))
    }

    /// `None` if the request does not concern the directory.
    pub(crate) fn resolve(&self, request: Syscall) -> io::Result<Option<PendingEffect>> {
        let creation = |at, effect, call| {
            Ok(self
                .place(at)?
                .map(|place| PendingEffect::at(place, effect).failing_as(call, NEEDS_SPACE)))
        };
        let on = |target, effect: &dyn Fn(NodeId) -> CallEffect| -> io::Result<_> {
            Ok(self
                .found(&target)?
                .map(|FoundNode(place, node, _)| PendingEffect::at(place, effect(node))))
        };
        match request {
            Syscall::Open(target, flags) => Ok(self.place(&target)?.map(|it| open(it, flags))),
            Syscall::Read(transfer) => self.read(transfer),
            Syscall::Write(it) => self.write(it.fd, it.offset, WriteSource::Memory(it)),
            Syscall::Copy { from, to, offset } => {
                let waits = !self.tracee.proc(format_args!("fd/{from}")).is_file();
                self.write(to, offset, WriteSource::Kernel { waits })
            }
            Syscall::Reflink(fd) => {
                on(CallTarget::Fd(fd), &|_| CallEffect::Decline(libc::EOPNOTSUPP))
            }
            Syscall::Truncate(target, len) => {
                let pending_effect =
                    on(target, &|node| CallEffect::Plain(RecordedOp::SetLen { node, len }))?;
                Ok(pending_effect.map(|it| it.failing_as(Call::SetLen, Fault::Eio)))
            }
            Syscall::Allocate { fd, mode, bytes } => {
                Ok(self.found(&CallTarget::Fd(fd))?.map(|found| allocate(found, mode, bytes)))
            }
            Syscall::Rename { from, to, flags } => self.rename(&from, &to, flags),
            Syscall::Link { from, to } => Ok(match (self.found(&from)?, self.place(&to)?) {
                (None, None) => None,
                (Some(FoundNode(_, node, _)), Some(to)) => Some(
                    PendingEffect::at(to, CallEffect::Plain(RecordedOp::Link(node)))
                        .failing_as(Call::Link, NEEDS_SPACE),
                ),
                _ => {
                    Some(PendingEffect::unmodelled("a hard link between its directory and another"))
                }
            }),
            Syscall::Symlink { content, ref at } => {
                creation(at, CallEffect::Symlink(content), Call::Symlink)
            }
            Syscall::MakeDir(ref at) => creation(at, CallEffect::CreateDir, Call::CreateDir),
            Syscall::Remove(target) => Ok(self.place(&target)?.map(remove)),
            Syscall::SetAttribute(target, name) if name.to_string_lossy().starts_with("user.") => {
                on(target, &|_| CallEffect::Unmodelled("extended attributes".to_owned()))
            }
            // An access control list is another way to set the mode.
            Syscall::Chmod(target) | Syscall::SetAttribute(target, _) => {
                on(target, &CallEffect::Chmod)
            }
            Syscall::Sync(fd) => self.sync(fd),
            Syscall::SyncAll(fd) => {
                let device = |fd| self.tracee.proc(format_args!("fd/{fd}")).metadata();
                let device = fd.map(device).transpose()?.map(|it| it.dev());
                let ours = device.is_none_or(|device| device == self.directory.device);
                Ok(ours.then(|| {
                    PendingEffect::anywhere(CallEffect::Syncs(vec![(
                        ".".into(),
                        RecordedOp::SyncAll,
                    )]))
                }))
            }
            Syscall::SyncMemory(addresses) => self.sync_memory(&addresses),
            Syscall::Map { fd, writable } => {
                on(CallTarget::Fd(fd), &|node| CallEffect::Map { node, writable })
            }
            Syscall::Unprotect(addresses) => {
                let mapped = self.directory.mapped(self.tracee, &addresses)?;
                let nodes = mapped.into_iter().map(|(_, node, _)| node).collect();
                Ok(Some(PendingEffect::anywhere(CallEffect::Unprotect(nodes))))
            }
            // It kills the other threads, so none of them may be in the middle of a call.
            Syscall::Exit => Ok(Some(PendingEffect::anywhere(CallEffect::Nothing))),
            Syscall::Unmodelled(what) => Ok(Some(PendingEffect::unmodelled(what))),
        }
    }

    fn read(&self, transfer: Transfer) -> io::Result<Option<PendingEffect>> {
        let Some(FoundNode(place, _, Some(size))) = self.found(&CallTarget::Fd(transfer.fd))?
        else {
            return Ok(None);
        };
        let offset = transfer.offset.unwrap_or(self.tracee.description(transfer.fd)?.position);
        let len = size.saturating_sub(offset).min(transfer.len());
        let faults = transfer.short_fault(len) | Fault::Eio;
        let pending_effect = PendingEffect::at(place, CallEffect::Read { transfer, offset, len });
        Ok((len > 0).then(|| pending_effect.failing_as(Call::Read, faults)))
    }

    fn write(
        &self,
        fd: i32,
        offset: Option<u64>,
        source: WriteSource,
    ) -> io::Result<Option<PendingEffect>> {
        let borrowed = self.tracee.borrow(fd);
        let place =
            self.directory.locate_open(self.tracee, &CallTarget::Fd(fd), borrowed.as_ref())?;
        let Some(FoundNode(place, node, Some(size))) = place.and_then(FoundNode::at) else {
            return Ok(None);
        };
        let description =
            borrowed.as_ref().map_or_else(|| self.tracee.description(fd), FileDescription::of)?;
        let (flags, len, mut faults) = match &source {
            WriteSource::Memory(it) => (it.flags, it.len(), it.short_fault(it.len()) | Fault::Eio),
            WriteSource::Kernel { .. } => (0, u64::MAX, Fault::Eio.into()),
        };
        let appends = description.flags & libc::O_APPEND != 0 && flags & libc::RWF_NOAPPEND == 0
            || flags & libc::RWF_APPEND != 0;
        let offset = if appends { size } else { offset.unwrap_or(description.position) };
        // `O_SYNC` has the bit of `O_DSYNC` in it.
        let synced = description.flags & libc::O_DSYNC != 0
            || flags & (libc::RWF_DSYNC | libc::RWF_SYNC) != 0;
        if offset.saturating_add(len) > size {
            faults = faults | Fault::Enospc;
        }
        // A direct transfer must be whole sectors, so half of one would be refused.
        if description.flags & libc::O_DIRECT != 0 {
            faults = faults - Fault::Short;
        }
        let pending_effect =
            PendingEffect::at(place, CallEffect::Write { node, offset, synced, source, borrowed });
        Ok((len > 0).then(|| pending_effect.failing_as(Call::Write, faults)))
    }

    fn rename(
        &self,
        from: &CallTarget,
        to: &CallTarget,
        flags: u32,
    ) -> io::Result<Option<PendingEffect>> {
        Ok(match (self.place(from)?, self.place(to)?) {
            (None, None) => None,
            _ if flags & !libc::RENAME_NOREPLACE != 0 => {
                Some(PendingEffect::unmodelled("renameat2 with RENAME_EXCHANGE or RENAME_WHITEOUT"))
            }
            (Some(from), Some(to)) => {
                let faults: Faults =
                    if to.found.is_some() { Fault::Eio.into() } else { NEEDS_SPACE.into() };
                let effect = CallEffect::Plain(RecordedOp::Rename(to.name.as_path().into()));
                Some(PendingEffect::at(from, effect).failing_as(Call::Rename, faults))
            }
            _ => Some(PendingEffect::unmodelled("a rename between its directory and another")),
        })
    }

    fn sync(&self, fd: i32) -> io::Result<Option<PendingEffect>> {
        let Some(FoundNode(place, node, _)) = self.found(&CallTarget::Fd(fd))? else {
            return Ok(None);
        };
        // The kernel refuses to sync through such a descriptor.
        let usable = self.tracee.description(fd)?.flags & libc::O_PATH == 0;
        let effect =
            CallEffect::Syncs(vec![(place.name.clone(), RecordedOp::Sync { node, bytes: None })]);
        Ok(usable.then(|| PendingEffect::at(place, effect).failing_as(Call::Sync, Fault::Fsync)))
    }

    fn sync_memory(&self, addresses: &Range<u64>) -> io::Result<Option<PendingEffect>> {
        let mapped = self.directory.mapped(self.tracee, addresses)?.into_iter();
        let syncs: Vec<_> = mapped
            .map(|(name, node, bytes)| (name, RecordedOp::Sync { node, bytes: Some(bytes) }))
            .collect();
        // The kernel refuses an address within a page.
        let usable = !syncs.is_empty() && addresses.start.is_multiple_of(4096);
        Ok(usable.then(|| {
            PendingEffect::anywhere(CallEffect::Syncs(syncs)).failing_as(Call::Sync, Fault::Fsync)
        }))
    }
}

impl Transfer {
    pub(crate) fn len(&self) -> u64 {
        self.buffers.iter().fold(0, |sum, buffer| sum.saturating_add(buffer.len as u64))
    }

    /// `short`, if a plain call can do a part of its `len` bytes.
    fn short_fault(&self, len: u64) -> Faults {
        if len > 1 && self.flags == 0 { Fault::Short.into() } else { Faults::NONE }
    }
}

fn open(place: TracedPath, flags: i32) -> PendingEffect {
    let has = |wanted| flags & wanted == wanted;
    let (effect, call) = match &place.found {
        _ if has(libc::O_PATH) => return PendingEffect::at(place, CallEffect::Nothing),
        _ if has(libc::O_TMPFILE) => (CallEffect::Create { named: false }, Call::Create),
        None if has(libc::O_CREAT) => (CallEffect::Create { named: true }, Call::Create),
        None => return PendingEffect::at(place, CallEffect::Nothing),
        Some((_, metadata)) if !metadata.is_file() => (CallEffect::Nothing, Call::Open),
        Some((node, metadata)) if has(libc::O_TRUNC) && metadata.len() > 0 => {
            (CallEffect::Plain(RecordedOp::SetLen { node: *node, len: 0 }), Call::Open)
        }
        Some((node, _)) => (CallEffect::Plain(RecordedOp::Open(*node)), Call::Open),
    };
    let faults: Faults = if call == Call::Create { NEEDS_SPACE.into() } else { Fault::Eio.into() };
    PendingEffect::at(place, effect).failing_as(call, faults)
}

fn remove(place: TracedPath) -> PendingEffect {
    let (op, call) = match &place.found {
        None => return PendingEffect::at(place, CallEffect::Nothing),
        Some((_, metadata)) if metadata.is_dir() => (RecordedOp::RemoveDir, Call::RemoveDir),
        Some(_) => (RecordedOp::Unlink, Call::Unlink),
    };
    PendingEffect::at(place, CallEffect::Plain(op)).failing_as(call, Fault::Eio)
}

fn allocate(
    FoundNode(place, node, size): FoundNode,
    mode: i32,
    bytes: Range<u64>,
) -> PendingEffect {
    let keeps_size = mode & FALLOC_FL_KEEP_SIZE != 0;
    let end = if keeps_size { bytes.end.min(size.unwrap_or(0)) } else { bytes.end };
    let effect = match mode & !FALLOC_FL_KEEP_SIZE {
        0 => CallEffect::Plain(RecordedOp::Allocate { node, end }),
        FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE => {
            CallEffect::Zero { node, bytes: bytes.start.min(end)..end }
        }
        _ => CallEffect::Unmodelled(format!("fallocate with mode {mode:#x}")),
    };
    PendingEffect::at(place, effect).failing_as(Call::Allocate, NEEDS_SPACE)
}
