//! The arguments of the [calls](super::calls) on files, and how they are read.

use std::io;
use std::ops::Range;
use std::path::PathBuf;

use nix::sys::uio::RemoteIoVec;

use super::paths::CallTarget;
use crate::disk::call::Call;
use crate::supervisor::arch::PAGE;
use crate::supervisor::tracee::Tracee;

/// A read or a write.
#[derive(Clone, Debug)]
pub(crate) struct Transfer {
    pub(crate) fd: i32,
    pub(crate) buffers: Vec<RemoteIoVec>,
    /// `None` for the descriptor's position.
    pub(crate) offset: Option<u64>,
    /// `RWF_APPEND` and its like.
    pub(crate) flags: i32,
}

impl Transfer {
    /// Where its descriptor is once `count` bytes have moved at `offset`, unless that stays put.
    pub(crate) fn position_after(&self, offset: u64, count: usize) -> Option<u64> {
        self.offset.is_none().then(|| offset + count as u64)
    }

    pub(crate) fn len(&self) -> u64 {
        self.buffers.iter().fold(0, |sum, buffer| sum.saturating_add(buffer.len as u64))
    }
}

/// Bytes that the kernel moves from one descriptor to another.
#[derive(Clone, Copy, Debug)]
pub(crate) struct KernelCopy {
    pub(crate) from: i32,
    pub(crate) to: i32,
    /// `None` for a descriptor's position.
    pub(crate) from_offset: Option<u64>,
    pub(crate) to_offset: Option<u64>,
    /// The most that it moves, and the index of that argument.
    pub(crate) len: u64,
    pub(crate) len_at: usize,
}

/// A call on a process's mappings. Its ranges are whole pages of addresses.
#[derive(Clone, Debug)]
pub(crate) enum MemoryCall {
    /// `shared` is the descriptor of a shared mapping of a file.
    Map {
        shared: Option<i32>,
        offset: u64,
        len: u64,
        writable: bool,
        replaces: Range<u64>,
    },
    Remap {
        addresses: Range<u64>,
        len: u64,
        keeps_old: bool,
    },
    Unmap(Range<u64>),
    /// `mprotect`, allowing stores.
    Unprotect(Range<u64>),
    Sync(Range<u64>),
}

/// What a thread asks of the kernel.
#[derive(Clone, Debug)]
pub(crate) enum Syscall {
    Open(CallTarget, i32),
    Read(Transfer),
    Write(Transfer),
    Copy(KernelCopy),
    /// A `stat` of a path, or the listing of a directory.
    Look(Call, CallTarget),
    Reflink(i32),
    Truncate(CallTarget, u64),
    Allocate {
        fd: i32,
        mode: i32,
        bytes: Range<u64>,
    },
    Rename {
        from: CallTarget,
        to: CallTarget,
        flags: u32,
    },
    Link {
        from: CallTarget,
        to: CallTarget,
    },
    Symlink {
        content: PathBuf,
        at: CallTarget,
    },
    Remove(CallTarget),
    MakeDir(CallTarget),
    /// `mknod`, with the type of file that it is to make.
    MakeNode(CallTarget, u32),
    /// `bind`, of a Unix socket to a path.
    Bind(CallTarget),
    /// A change of mode, owner or times.
    ChangeAttributes(Call, CallTarget),
    SetExtendedAttribute(CallTarget, PathBuf),
    Sync(i32),
    SyncAll(Option<i32>),
    /// `sync_file_range`, which makes nothing durable.
    StartWriteback {
        fd: i32,
        bytes: Range<u64>,
    },
    Memory(MemoryCall),
    /// `exit_group` or `execve`, which end the other threads and all mappings.
    EndProgram,
    /// A way to read and write that no tracer can see, by its name.
    AsynchronousIo(&'static str),
    /// `PR_SET_DUMPABLE` with 0, which would shut the tracer out.
    ForbidInspection,
    /// A call whose arguments make it one that does not matter.
    Irrelevant,
    /// A call that is not in the table.
    Unknown,
}

impl Syscall {
    /// Whether it changes something that it finds by a path, and never waits for another process.
    pub(crate) fn changes_a_path(&self) -> bool {
        match self {
            Self::Truncate(target, _) | Self::ChangeAttributes(_, target) => {
                matches!(target, CallTarget::Path { .. })
            }
            Self::Rename { .. }
            | Self::Link { .. }
            | Self::Symlink { .. }
            | Self::Remove(_)
            | Self::MakeDir(_)
            | Self::MakeNode(..)
            | Self::Bind(_) => true,
            _ => false,
        }
    }
}

/// The arguments of one call.
pub(super) struct Arguments {
    pub(super) tracee: Tracee,
    pub(super) values: [u64; 6],
}

#[expect(clippy::cast_possible_truncation, reason = "the kernel too ignores an int's upper half")]
impl Arguments {
    pub(super) fn int(&self, index: usize) -> i32 {
        self.values[index] as i32
    }

    pub(super) fn span(&self, start: usize) -> Range<u64> {
        self.values[start]..self.values[start].saturating_add(self.values[start + 1])
    }

    pub(super) fn text(&self, index: usize) -> io::Result<PathBuf> {
        self.tracee.string(self.values[index])
    }

    /// The descriptor that is the first argument.
    pub(super) fn fd(&self) -> CallTarget {
        CallTarget::Fd(self.int(0))
    }

    pub(super) fn path(&self, index: usize, follows: bool) -> io::Result<CallTarget> {
        Ok(CallTarget::path(libc::AT_FDCWD, self.text(index)?, follows))
    }

    /// A directory's descriptor, and then a path. With no path, it is the descriptor that is meant.
    pub(super) fn path_at(&self, index: usize, follows: bool) -> io::Result<CallTarget> {
        let path = if self.values[index + 1] == 0 { PathBuf::new() } else { self.text(index + 1)? };
        Ok(CallTarget::path(self.int(index), path, follows))
    }

    /// Whether the flags in this argument let the call follow a symbolic link.
    pub(super) fn follows(&self, index: usize) -> bool {
        self.int(index) & libc::AT_SYMLINK_NOFOLLOW == 0
    }

    /// The type of file in a mode.
    pub(super) fn file_type(&self, index: usize) -> u32 {
        self.int(index).cast_unsigned() & libc::S_IFMT
    }

    /// A transfer of one buffer. If it is `positioned`, its offset is the fourth argument.
    pub(super) fn plain(&self, positioned: bool) -> Transfer {
        let buffers =
            vec![RemoteIoVec { base: self.values[1] as usize, len: self.values[2] as usize }];
        Transfer {
            fd: self.int(0),
            buffers,
            offset: positioned.then_some(self.values[3]),
            flags: 0,
        }
    }

    pub(super) fn vectored(&self, positioned: bool, flags: i32) -> io::Result<Transfer> {
        let buffers = self.tracee.buffers(self.values[1], self.values[2])?;
        let offset = Some(self.values[3]).filter(|&it| positioned && it != u64::MAX);
        Ok(Transfer { fd: self.int(0), buffers, offset, flags })
    }

    /// The number that an argument points to, unless it is null.
    fn pointee(&self, index: usize) -> io::Result<Option<u64>> {
        let read = |address| self.tracee.read_words(address).map(|[word]| word);
        Some(self.values[index]).filter(|&address| address != 0).map(read).transpose()
    }

    /// An address and a length, which the kernel rounds up to whole pages.
    pub(super) fn pages(&self) -> Range<u64> {
        self.values[0]..self.values[0].saturating_add(self.whole_pages(1))
    }

    fn whole_pages(&self, index: usize) -> u64 {
        self.values[index].checked_next_multiple_of(PAGE as u64).unwrap_or(u64::MAX)
    }

    pub(super) fn openat2(&self) -> io::Result<Syscall> {
        let [flags, _mode, resolve] = self.tracee.read_words(self.values[2])?;
        let (dir, path, in_root) =
            (self.int(0), self.text(1)?, resolve & libc::RESOLVE_IN_ROOT != 0);
        Ok(Syscall::Open(CallTarget::Path { dir, path, follows: true, in_root }, flags as i32))
    }

    /// The arguments of `copy_file_range` and `splice`.
    pub(super) fn copy(&self) -> io::Result<Syscall> {
        let (from, from_offset, to, to_offset) =
            (self.int(0), self.pointee(1)?, self.int(2), self.pointee(3)?);
        Ok(Syscall::Copy(KernelCopy {
            from,
            to,
            from_offset,
            to_offset,
            len: self.values[4],
            len_at: 4,
        }))
    }

    pub(super) fn sendfile(&self) -> io::Result<Syscall> {
        let (to, from, from_offset) = (self.int(0), self.int(1), self.pointee(2)?);
        Ok(Syscall::Copy(KernelCopy {
            from,
            to,
            from_offset,
            to_offset: None,
            len: self.values[3],
            len_at: 3,
        }))
    }

    /// A `stat` of `target`. What is open is in memory, so without a path nothing can go wrong.
    pub(super) fn stat(target: CallTarget) -> Syscall {
        let is_named =
            matches!(&target, CallTarget::Path { path, .. } if !path.as_os_str().is_empty());
        if is_named { Syscall::Look(Call::Stat, target) } else { Syscall::Irrelevant }
    }

    pub(super) fn renameat(&self, flags: i32) -> io::Result<Syscall> {
        let (from, to) = (self.path_at(0, false)?, self.path_at(2, false)?);
        Ok(Syscall::Rename { from, to, flags: flags.cast_unsigned() })
    }

    pub(super) fn bind(&self) -> Syscall {
        let path = self.tracee.socket_path(self.values[1], self.values[2]);
        path.map_or(Syscall::Irrelevant, |it| {
            Syscall::Bind(CallTarget::path(libc::AT_FDCWD, it, false))
        })
    }

    pub(super) fn mmap(&self) -> MemoryCall {
        let has = |flag| self.int(3) & flag != 0;
        MemoryCall::Map {
            shared: (has(libc::MAP_SHARED) && !has(libc::MAP_ANONYMOUS)).then(|| self.int(4)),
            offset: self.values[5],
            len: self.whole_pages(1),
            writable: self.int(2) & libc::PROT_WRITE != 0,
            replaces: if has(libc::MAP_FIXED) { self.pages() } else { 0..0 },
        }
    }

    pub(super) fn mremap(&self) -> MemoryCall {
        let keeps_old = self.int(3) & libc::MREMAP_DONTUNMAP != 0;
        MemoryCall::Remap { addresses: self.pages(), len: self.whole_pages(2), keeps_old }
    }
}
