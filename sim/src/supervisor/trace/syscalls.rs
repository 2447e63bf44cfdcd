//! The system calls that matter to a disk: the filter that stops at them, and their arguments.
//!
//! `sync_file_range` is not among them, because it promises nothing. Nor are `dup`, `lseek`,
//! `close` or `chdir`: the kernel is asked what a descriptor or path means each time it is used.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::PathBuf;

use libc::{AT_FDCWD, AT_SYMLINK_FOLLOW, AT_SYMLINK_NOFOLLOW, O_CREAT, O_TRUNC, O_WRONLY};
use nix::sys::uio::RemoteIoVec;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule, TargetArch,
};

use super::paths::CallTarget;
use super::tracee::{Registers, Tracee};

const IOV_MAX: usize = 1024;
const FICLONE: i32 = 0x4004_9409;
const FICLONERANGE: i32 = 0x4020_940d;

/// When the filter stops at a call.
#[derive(Clone, Copy, Debug)]
enum StopCondition {
    Always,
    /// Only if reads are wanted.
    Reading,
    /// If reads are wanted, or the flags in this argument allow a change.
    Opening(u8),
    /// If this argument has one of these bits.
    Has(u8, i32),
    /// If this argument has one of these values.
    Is(u8, &'static [i32]),
}

macro_rules! calls {
    ($($when:expr => $($number:ident)*;)*) => {
        &[$($((libc::$number, stringify!($number), $when),)*)*]
    };
}

const CALLS: &[(i64, &str, StopCondition)] = calls! {
    StopCondition::Always =>
        SYS_creat SYS_openat2 SYS_write SYS_pwrite64 SYS_writev SYS_pwritev SYS_pwritev2
        SYS_copy_file_range SYS_sendfile SYS_splice SYS_truncate SYS_ftruncate SYS_fallocate
        SYS_rename SYS_renameat SYS_renameat2 SYS_link SYS_linkat SYS_symlink SYS_symlinkat
        SYS_unlink SYS_unlinkat SYS_rmdir SYS_mkdir SYS_mkdirat
        SYS_chmod SYS_fchmod SYS_fchmodat SYS_fchmodat2 SYS_setxattr SYS_lsetxattr SYS_fsetxattr
        SYS_fsync SYS_fdatasync SYS_sync SYS_syncfs
        SYS_io_uring_setup SYS_io_setup SYS_exit_group;
    StopCondition::Reading => SYS_read SYS_pread64 SYS_readv SYS_preadv SYS_preadv2;
    StopCondition::Opening(1) => SYS_open;
    StopCondition::Opening(2) => SYS_openat;
    StopCondition::Has(3, libc::MAP_SHARED) => SYS_mmap;
    StopCondition::Has(2, libc::PROT_WRITE) => SYS_mprotect;
    StopCondition::Has(2, libc::MS_SYNC) => SYS_msync;
    StopCondition::Is(1, &[FICLONE, FICLONERANGE]) => SYS_ioctl;
};

pub(crate) fn filter(reads: bool) -> io::Result<BpfProgram> {
    let rule = |argument, test, value: i32| {
        let value = value.cast_unsigned().into();
        SeccompRule::new(vec![SeccompCondition::new(
            argument,
            SeccompCmpArgLen::Dword,
            test,
            value,
        )?])
    };
    let any_bit = |argument, bits: i32| {
        let bits = (0..31).map(|bit| 1 << bit).filter(move |bit| bits & bit != 0);
        let masked = |bit: i32| SeccompCmpOp::MaskedEq(bit.cast_unsigned().into());
        bits.map(|bit| rule(argument, masked(bit), bit)).collect::<Result<Vec<_>, _>>()
    };
    let build = || {
        let mut rules = BTreeMap::new();
        for &(number, _, when) in CALLS {
            let conditions = match when {
                StopCondition::Reading if !reads => continue,
                StopCondition::Opening(at) if !reads => {
                    any_bit(at, O_WRONLY | libc::O_RDWR | O_CREAT | O_TRUNC)?
                }
                StopCondition::Has(at, bits) => any_bit(at, bits)?,
                StopCondition::Is(at, values) => {
                    let equal = |&value| rule(at, SeccompCmpOp::Eq, value);
                    values.iter().map(equal).collect::<Result<_, _>>()?
                }
                StopCondition::Always | StopCondition::Reading | StopCondition::Opening(_) => {
                    Vec::new()
                }
            };
            rules.insert(number, conditions);
        }
        let (others, these) = (SeccompAction::Allow, SeccompAction::Trace(0));
        SeccompFilter::new(rules, others, these, TargetArch::x86_64)?.try_into()
    };
    build().map_err(io::Error::other::<seccompiler::BackendError>)
}

pub(crate) fn name(number: i64) -> &'static str {
    let known = CALLS.iter().find(|(other, ..)| *other == number);
    known.map_or("", |(_, name, _)| name.trim_start_matches("SYS_"))
}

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

/// What a thread asks of the kernel.
#[derive(Debug)]
pub(crate) enum Syscall {
    Open(CallTarget, i32),
    Read(Transfer),
    Write(Transfer),
    Copy { from: i32, to: i32, offset: Option<u64> },
    Reflink(i32),
    Truncate(CallTarget, u64),
    Allocate { fd: i32, mode: i32, bytes: Range<u64> },
    Rename { from: CallTarget, to: CallTarget, flags: u32 },
    Link { from: CallTarget, to: CallTarget },
    Symlink { content: PathBuf, at: CallTarget },
    Remove(CallTarget),
    MakeDir(CallTarget),
    Chmod(CallTarget),
    SetAttribute(CallTarget, PathBuf),
    Sync(i32),
    SyncAll(Option<i32>),
    SyncMemory(Range<u64>),
    Map { fd: i32, writable: bool },
    Unprotect(Range<u64>),
    Exit,
    Unmodelled(&'static str),
}

/// The arguments of one call.
struct SyscallArguments(Tracee, [u64; 6]);

#[expect(clippy::cast_possible_truncation, reason = "the kernel too ignores an int's upper half")]
impl SyscallArguments {
    fn int(&self, index: usize) -> i32 {
        self.1[index] as i32
    }

    fn size(&self, index: usize) -> usize {
        self.1[index] as usize
    }

    fn span(&self, start: usize) -> Range<u64> {
        self.1[start]..self.1[start].saturating_add(self.1[start + 1])
    }

    fn text(&self, index: usize) -> io::Result<PathBuf> {
        self.0.string(self.size(index))
    }

    fn path(&self, index: usize, follows: bool) -> io::Result<CallTarget> {
        Ok(CallTarget::Path { dir: AT_FDCWD, path: self.text(index)?, follows })
    }

    /// A directory's descriptor, and then a path.
    fn path_at(&self, index: usize, follows: bool) -> io::Result<CallTarget> {
        Ok(CallTarget::Path { dir: self.int(index), path: self.text(index + 1)?, follows })
    }

    fn plain(&self, offset: Option<u64>) -> Transfer {
        let buffers = vec![RemoteIoVec { base: self.size(1), len: self.size(2) }];
        Transfer { fd: self.int(0), buffers, offset, flags: 0 }
    }

    fn vectored(&self, offset: Option<u64>, flags: i32) -> io::Result<Transfer> {
        let words = self.0.words(self.size(1), 2 * self.size(2).min(IOV_MAX))?;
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
        Ok(self.0.words(self.size(index), (self.1[index] != 0).into())?.pop())
    }

    fn open_how(&self) -> io::Result<i32> {
        Ok(self.pointee(2)?.unwrap_or(0) as i32)
    }
}

pub(crate) fn decode(tracee: Tracee, registers: &Registers) -> io::Result<Syscall> {
    let it = SyscallArguments(tracee, registers.arguments());
    let (fd, offset) = (it.int(0), Some(it.1[3]));
    Ok(match registers.number() {
        libc::SYS_open => Syscall::Open(it.path(0, true)?, it.int(1)),
        libc::SYS_creat => Syscall::Open(it.path(0, true)?, O_WRONLY | O_CREAT | O_TRUNC),
        libc::SYS_openat => Syscall::Open(it.path_at(0, true)?, it.int(2)),
        libc::SYS_openat2 => Syscall::Open(it.path_at(0, true)?, it.open_how()?),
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
        libc::SYS_truncate => Syscall::Truncate(it.path(0, true)?, it.1[1]),
        libc::SYS_ftruncate => Syscall::Truncate(CallTarget::Fd(fd), it.1[1]),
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
        libc::SYS_chmod => Syscall::Chmod(it.path(0, true)?),
        libc::SYS_fchmod => Syscall::Chmod(CallTarget::Fd(fd)),
        libc::SYS_fchmodat => Syscall::Chmod(it.path_at(0, true)?),
        libc::SYS_fchmodat2 => Syscall::Chmod(it.path_at(0, it.int(3) & AT_SYMLINK_NOFOLLOW == 0)?),
        libc::SYS_setxattr => Syscall::SetAttribute(it.path(0, true)?, it.text(1)?),
        libc::SYS_lsetxattr => Syscall::SetAttribute(it.path(0, false)?, it.text(1)?),
        libc::SYS_fsetxattr => Syscall::SetAttribute(CallTarget::Fd(fd), it.text(1)?),
        libc::SYS_fsync | libc::SYS_fdatasync => Syscall::Sync(fd),
        libc::SYS_sync => Syscall::SyncAll(None),
        libc::SYS_syncfs => Syscall::SyncAll(Some(fd)),
        libc::SYS_msync => Syscall::SyncMemory(it.span(0)),
        libc::SYS_mmap => {
            let fd = if it.int(3) & libc::MAP_ANONYMOUS == 0 { it.int(4) } else { -1 };
            Syscall::Map { fd, writable: it.int(2) & libc::PROT_WRITE != 0 }
        }
        libc::SYS_mprotect => Syscall::Unprotect(it.span(0)),
        libc::SYS_exit_group => Syscall::Exit,
        libc::SYS_io_uring_setup => Syscall::Unmodelled("io_uring"),
        libc::SYS_io_setup => Syscall::Unmodelled("asynchronous I/O (io_setup)"),
        _ => Syscall::Unmodelled("a seccomp filter of its own that asks for a tracer"),
    })
}
