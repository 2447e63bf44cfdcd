//! Decodes the arguments of the system calls that the [filter](super::filter) stops at.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use libc::{AT_FDCWD, AT_SYMLINK_FOLLOW, AT_SYMLINK_NOFOLLOW, O_CREAT, O_TRUNC, O_WRONLY, S_IFMT};
use nix::sys::uio::RemoteIoVec;

use super::paths::CallTarget;
use crate::disk::call::Call;
use crate::supervisor::tracee::{PAGE, Registers, Tracee};

const IOV_MAX: usize = 1024;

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
    pub(crate) fn len(&self) -> u64 {
        self.buffers.iter().fold(0, |sum, buffer| sum.saturating_add(buffer.len as u64))
    }
}

/// A call on a process's mappings. Its ranges are whole pages of addresses.
#[derive(Debug)]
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
#[derive(Debug)]
pub(crate) enum Syscall {
    Open(CallTarget, i32),
    Read(Transfer),
    Write(Transfer),
    Copy {
        from: i32,
        to: i32,
        offset: Option<u64>,
    },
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
    /// A call that the filter could not tell from one that matters.
    Irrelevant,
    Unmodelled(&'static str),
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
struct SyscallArguments {
    tracee: Tracee,
    values: [u64; 6],
}

#[expect(clippy::cast_possible_truncation, reason = "the kernel too ignores an int's upper half")]
impl SyscallArguments {
    fn int(&self, index: usize) -> i32 {
        self.values[index] as i32
    }

    fn size(&self, index: usize) -> usize {
        self.values[index] as usize
    }

    fn span(&self, start: usize) -> Range<u64> {
        self.values[start]..self.values[start].saturating_add(self.values[start + 1])
    }

    fn text(&self, index: usize) -> io::Result<PathBuf> {
        self.tracee.string(self.size(index))
    }

    fn path(&self, index: usize, follows: bool) -> io::Result<CallTarget> {
        Ok(CallTarget::path(AT_FDCWD, self.text(index)?, follows))
    }

    /// A directory's descriptor, and then a path. With no path, it is the descriptor that is meant.
    fn path_at(&self, index: usize, follows: bool) -> io::Result<CallTarget> {
        let path = if self.values[index + 1] == 0 { PathBuf::new() } else { self.text(index + 1)? };
        Ok(CallTarget::path(self.int(index), path, follows))
    }

    fn plain(&self, offset: Option<u64>) -> Transfer {
        let buffers = vec![RemoteIoVec { base: self.size(1), len: self.size(2) }];
        Transfer { fd: self.int(0), buffers, offset, flags: 0 }
    }

    fn vectored(&self, offset: Option<u64>, flags: i32) -> io::Result<Transfer> {
        let words = self.tracee.words(self.size(1), 2 * self.size(2).min(IOV_MAX))?;
        let buffer =
            |&[base, len]: &[u64; 2]| RemoteIoVec { base: base as usize, len: len as usize };
        let buffers = words.as_chunks().0.iter().map(buffer).filter(|it| it.len > 0).collect();
        Ok(Transfer {
            fd: self.int(0),
            buffers,
            offset: offset.filter(|&it| it != u64::MAX),
            flags,
        })
    }

    /// The number that an argument points to, unless it is null.
    fn pointee(&self, index: usize) -> io::Result<Option<u64>> {
        Ok(self.tracee.words(self.size(index), (self.values[index] != 0).into())?.pop())
    }

    /// Whether the flags in this argument let the call follow a symbolic link.
    fn follows(&self, index: usize) -> bool {
        self.int(index) & AT_SYMLINK_NOFOLLOW == 0
    }

    /// An address and a length, which the kernel rounds up to whole pages.
    fn pages(&self) -> Range<u64> {
        self.values[0]..self.values[0].saturating_add(self.whole_pages(1))
    }

    fn whole_pages(&self, index: usize) -> u64 {
        self.values[index].checked_next_multiple_of(PAGE as u64).unwrap_or(u64::MAX)
    }

    /// The call `number`, if it changes a mode, an owner or times.
    fn change_of_attributes(&self, number: i64) -> io::Result<Option<Syscall>> {
        let (call, target) = match number {
            libc::SYS_chmod => (Call::Chmod, self.path(0, true)?),
            libc::SYS_fchmod => (Call::Chmod, CallTarget::Fd(self.int(0))),
            libc::SYS_fchmodat => (Call::Chmod, self.path_at(0, true)?),
            libc::SYS_fchmodat2 => (Call::Chmod, self.path_at(0, self.follows(3))?),
            libc::SYS_chown => (Call::Chown, self.path(0, true)?),
            libc::SYS_lchown => (Call::Chown, self.path(0, false)?),
            libc::SYS_fchown => (Call::Chown, CallTarget::Fd(self.int(0))),
            libc::SYS_fchownat => (Call::Chown, self.path_at(0, self.follows(4))?),
            libc::SYS_utime | libc::SYS_utimes => (Call::SetTimes, self.path(0, true)?),
            libc::SYS_futimesat => (Call::SetTimes, self.path_at(0, true)?),
            libc::SYS_utimensat => (Call::SetTimes, self.path_at(0, self.follows(3))?),
            _ => return Ok(None),
        };
        Ok(Some(Syscall::ChangeAttributes(call, target)))
    }

    fn openat2(&self) -> io::Result<Syscall> {
        let [flags, _mode, resolve] = self.tracee.words(self.size(2), 3)?[..] else {
            return Ok(Syscall::Irrelevant);
        };
        let (dir, path, in_root) =
            (self.int(0), self.text(1)?, resolve & libc::RESOLVE_IN_ROOT != 0);
        Ok(Syscall::Open(CallTarget::Path { dir, path, follows: true, in_root }, flags as i32))
    }

    fn bind(&self) -> Syscall {
        let len = self.size(2).min(size_of::<libc::sockaddr_un>());
        let address = self.tracee.readable(self.values[1], len);
        match address.split_first_chunk() {
            // A name that starts with a zero is abstract, and is in no directory.
            Some((&family, path @ [1..=u8::MAX, ..]))
                if i32::from(u16::from_ne_bytes(family)) == libc::AF_UNIX =>
            {
                let path = path.split(|&byte| byte == 0).next().unwrap_or_default();
                Syscall::Bind(CallTarget::path(AT_FDCWD, OsStr::from_bytes(path).into(), false))
            }
            _ => Syscall::Irrelevant,
        }
    }

    fn mmap(&self) -> MemoryCall {
        let has = |flag| self.int(3) & flag != 0;
        MemoryCall::Map {
            shared: (has(libc::MAP_SHARED) && !has(libc::MAP_ANONYMOUS)).then(|| self.int(4)),
            offset: self.values[5],
            len: self.whole_pages(1),
            writable: self.int(2) & libc::PROT_WRITE != 0,
            replaces: if has(libc::MAP_FIXED) { self.pages() } else { 0..0 },
        }
    }
}

/// What a thread that the filter has stopped is asking for.
pub(crate) fn decode(tracee: Tracee, registers: &Registers) -> io::Result<Syscall> {
    let it = SyscallArguments { tracee, values: registers.arguments() };
    let (fd, offset) = (it.int(0), Some(it.values[3]));
    Ok(match registers.number() {
        libc::SYS_open => Syscall::Open(it.path(0, true)?, it.int(1)),
        libc::SYS_creat => Syscall::Open(it.path(0, true)?, O_WRONLY | O_CREAT | O_TRUNC),
        libc::SYS_openat => Syscall::Open(it.path_at(0, true)?, it.int(2)),
        libc::SYS_openat2 => it.openat2()?,
        libc::SYS_read => Syscall::Read(it.plain(None)),
        libc::SYS_pread64 => Syscall::Read(it.plain(offset)),
        libc::SYS_readv => Syscall::Read(it.vectored(None, 0)?),
        libc::SYS_preadv => Syscall::Read(it.vectored(offset, 0)?),
        libc::SYS_preadv2 => Syscall::Read(it.vectored(offset, it.int(5))?),
        libc::SYS_write => Syscall::Write(it.plain(None)),
        libc::SYS_pwrite64 => Syscall::Write(it.plain(offset)),
        libc::SYS_writev => Syscall::Write(it.vectored(None, 0)?),
        libc::SYS_pwritev => Syscall::Write(it.vectored(offset, 0)?),
        libc::SYS_pwritev2 => Syscall::Write(it.vectored(offset, it.int(5))?),
        libc::SYS_copy_file_range | libc::SYS_splice => {
            Syscall::Copy { from: fd, to: it.int(2), offset: it.pointee(3)? }
        }
        libc::SYS_sendfile => Syscall::Copy { from: it.int(1), to: fd, offset: None },
        libc::SYS_ioctl => Syscall::Reflink(fd),
        libc::SYS_truncate => Syscall::Truncate(it.path(0, true)?, it.values[1]),
        libc::SYS_ftruncate => Syscall::Truncate(CallTarget::Fd(fd), it.values[1]),
        libc::SYS_fallocate => Syscall::Allocate { fd, mode: it.int(1), bytes: it.span(2) },
        libc::SYS_rename => {
            Syscall::Rename { from: it.path(0, false)?, to: it.path(1, false)?, flags: 0 }
        }
        number @ (libc::SYS_renameat | libc::SYS_renameat2) => {
            let flags = if number == libc::SYS_renameat { 0 } else { it.int(4).cast_unsigned() };
            Syscall::Rename { from: it.path_at(0, false)?, to: it.path_at(2, false)?, flags }
        }
        libc::SYS_link => Syscall::Link { from: it.path(0, false)?, to: it.path(1, false)? },
        libc::SYS_linkat => {
            let from = it.path_at(0, it.int(4) & AT_SYMLINK_FOLLOW != 0)?;
            Syscall::Link { from, to: it.path_at(2, false)? }
        }
        libc::SYS_symlink => Syscall::Symlink { content: it.text(0)?, at: it.path(1, false)? },
        libc::SYS_symlinkat => Syscall::Symlink { content: it.text(0)?, at: it.path_at(1, false)? },
        libc::SYS_unlink | libc::SYS_rmdir => Syscall::Remove(it.path(0, false)?),
        libc::SYS_unlinkat => Syscall::Remove(it.path_at(0, false)?),
        libc::SYS_mkdir => Syscall::MakeDir(it.path(0, false)?),
        libc::SYS_mkdirat => Syscall::MakeDir(it.path_at(0, false)?),
        libc::SYS_mknod => {
            Syscall::MakeNode(it.path(0, false)?, it.int(1).cast_unsigned() & S_IFMT)
        }
        libc::SYS_mknodat => {
            Syscall::MakeNode(it.path_at(0, false)?, it.int(2).cast_unsigned() & S_IFMT)
        }
        libc::SYS_bind => it.bind(),
        libc::SYS_setxattr => Syscall::SetExtendedAttribute(it.path(0, true)?, it.text(1)?),
        libc::SYS_lsetxattr => Syscall::SetExtendedAttribute(it.path(0, false)?, it.text(1)?),
        libc::SYS_fsetxattr => Syscall::SetExtendedAttribute(CallTarget::Fd(fd), it.text(1)?),
        libc::SYS_fsync | libc::SYS_fdatasync => Syscall::Sync(fd),
        libc::SYS_sync => Syscall::SyncAll(None),
        libc::SYS_syncfs => Syscall::SyncAll(Some(fd)),
        libc::SYS_sync_file_range => Syscall::StartWriteback { fd, bytes: it.span(1) },
        // The kernel refuses `MS_SYNC` together with `MS_ASYNC`.
        libc::SYS_msync if it.int(2) & libc::MS_ASYNC != 0 => Syscall::Irrelevant,
        libc::SYS_msync => Syscall::Memory(MemoryCall::Sync(it.pages())),
        libc::SYS_mmap => Syscall::Memory(it.mmap()),
        libc::SYS_mremap => {
            let keeps_old = it.int(3) & libc::MREMAP_DONTUNMAP != 0;
            Syscall::Memory(MemoryCall::Remap {
                addresses: it.pages(),
                len: it.whole_pages(2),
                keeps_old,
            })
        }
        libc::SYS_munmap => Syscall::Memory(MemoryCall::Unmap(it.pages())),
        libc::SYS_mprotect | libc::SYS_pkey_mprotect => {
            Syscall::Memory(MemoryCall::Unprotect(it.pages()))
        }
        libc::SYS_exit_group | libc::SYS_execve => Syscall::EndProgram,
        libc::SYS_io_uring_setup => Syscall::AsynchronousIo("io_uring"),
        libc::SYS_io_setup => Syscall::AsynchronousIo("Linux AIO (io_setup)"),
        libc::SYS_prctl if it.values[1] == 0 => Syscall::ForbidInspection,
        libc::SYS_prctl => Syscall::Irrelevant,
        number => it
            .change_of_attributes(number)?
            .unwrap_or(Syscall::Unmodelled("a seccomp filter of its own that asks for a tracer")),
    })
}
