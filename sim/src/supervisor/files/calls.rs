//! The table of the system calls that matter to a disk. `exec` derives its filter from it.
//!
//! `dup`, `lseek`, `close`, `chdir` and `chroot` are not among them, because the kernel is asked what
//! a descriptor or a path means each time that it is used. Nor is `execveat`, by which a command is
//! started: until its tracer has asked for the stops, a call that the filter picks fails.

use std::io;

use seccompiler::BpfProgram;

#[allow(clippy::enum_glob_use, reason = "the table names every case")]
use super::arguments::Syscall::*;
use super::arguments::{Arguments, MemoryCall, Syscall};
use crate::disk::call::Call::{Chmod, Chown, List, SetTimes};
use crate::supervisor::arch::Registers;
#[allow(clippy::wildcard_imports, reason = "the table names most calls on files")]
use crate::supervisor::arch::sys::*;
use crate::supervisor::seccomp::{When, stopping_at};
use crate::supervisor::tracee::Tracee;
use Matters::{Always, If, ToFaults, ToFaultsOr};

const FICLONE: i32 = 0x4004_9409;
const FICLONERANGE: i32 = 0x4020_940d;
const CHANGING: i32 = O_WRONLY | O_RDWR | O_CREAT | O_TRUNC;

/// When a call matters.
#[derive(Clone, Copy, Debug)]
enum Matters {
    Always,
    If(When<'static>),
    /// It only looks, so only if a fault may have to strike it.
    ToFaults,
    ToFaultsOr(When<'static>),
}

type Decoder = fn(&Arguments) -> io::Result<Syscall>;

#[rustfmt::skip]
const CALLS: &[(i64, Matters, Decoder)] = &[
    (SYS_open, ToFaultsOr(When::Has(1, CHANGING)), |it| Ok(Open(it.path(0, true)?, it.int(1)))),
    (SYS_openat, ToFaultsOr(When::Has(2, CHANGING)), |it| Ok(Open(it.path_at(0, true)?, it.int(2)))),
    (SYS_openat2, Always, Arguments::openat2),
    (SYS_creat, Always, |it| Ok(Open(it.path(0, true)?, O_WRONLY | O_CREAT | O_TRUNC))),

    (SYS_read, ToFaults, |it| Ok(Read(it.plain(false)))),
    (SYS_pread64, ToFaults, |it| Ok(Read(it.plain(true)))),
    (SYS_readv, ToFaults, |it| it.vectored(false, 0).map(Read)),
    (SYS_preadv, ToFaults, |it| it.vectored(true, 0).map(Read)),
    (SYS_preadv2, ToFaults, |it| it.vectored(true, it.int(5)).map(Read)),
    (SYS_write, Always, |it| Ok(Write(it.plain(false)))),
    (SYS_pwrite64, Always, |it| Ok(Write(it.plain(true)))),
    (SYS_writev, Always, |it| it.vectored(false, 0).map(Write)),
    (SYS_pwritev, Always, |it| it.vectored(true, 0).map(Write)),
    (SYS_pwritev2, Always, |it| it.vectored(true, it.int(5)).map(Write)),
    (SYS_copy_file_range, Always, Arguments::copy),
    (SYS_splice, Always, Arguments::copy),
    (SYS_sendfile, Always, Arguments::sendfile),
    (SYS_ioctl, If(When::Is(1, &[FICLONE, FICLONERANGE])), |it| Ok(Reflink(it.int(0)))),
    (SYS_truncate, Always, |it| Ok(Truncate(it.path(0, true)?, it.values[1]))),
    (SYS_ftruncate, Always, |it| Ok(Truncate(it.fd(), it.values[1]))),
    (SYS_fallocate, Always, |it| Ok(Allocate { fd: it.int(0), mode: it.int(1), bytes: it.span(2) })),

    (SYS_rename, Always, |it| Ok(Rename { from: it.path(0, false)?, to: it.path(1, false)?, flags: 0 })),
    (SYS_renameat, Always, |it| it.renameat(0)),
    (SYS_renameat2, Always, |it| it.renameat(it.int(4))),
    (SYS_link, Always, |it| Ok(Link { from: it.path(0, false)?, to: it.path(1, false)? })),
    (SYS_linkat, Always, |it| {
        let follows = it.int(4) & libc::AT_SYMLINK_FOLLOW != 0;
        Ok(Link { from: it.path_at(0, follows)?, to: it.path_at(2, false)? })
    }),
    (SYS_symlink, Always, |it| Ok(Symlink { content: it.text(0)?, at: it.path(1, false)? })),
    (SYS_symlinkat, Always, |it| Ok(Symlink { content: it.text(0)?, at: it.path_at(1, false)? })),
    (SYS_unlink, Always, |it| it.path(0, false).map(Remove)),
    (SYS_rmdir, Always, |it| it.path(0, false).map(Remove)),
    (SYS_unlinkat, Always, |it| it.path_at(0, false).map(Remove)),
    (SYS_mkdir, Always, |it| it.path(0, false).map(MakeDir)),
    (SYS_mkdirat, Always, |it| it.path_at(0, false).map(MakeDir)),
    (SYS_mknod, Always, |it| Ok(MakeNode(it.path(0, false)?, it.file_type(1)))),
    (SYS_mknodat, Always, |it| Ok(MakeNode(it.path_at(0, false)?, it.file_type(2)))),
    (SYS_bind, Always, |it| Ok(it.bind())),

    (SYS_stat, ToFaults, |it| it.path(0, true).map(Arguments::stat)),
    (SYS_lstat, ToFaults, |it| it.path(0, false).map(Arguments::stat)),
    (SYS_newfstatat, ToFaults, |it| it.path_at(0, it.follows(3)).map(Arguments::stat)),
    (SYS_statx, ToFaults, |it| it.path_at(0, it.follows(2)).map(Arguments::stat)),
    (SYS_getdents64, ToFaults, |it| Ok(Look(List, it.fd()))),

    (SYS_chmod, Always, |it| Ok(ChangeAttributes(Chmod, it.path(0, true)?))),
    (SYS_fchmod, Always, |it| Ok(ChangeAttributes(Chmod, it.fd()))),
    (SYS_fchmodat, Always, |it| Ok(ChangeAttributes(Chmod, it.path_at(0, true)?))),
    (SYS_fchmodat2, Always, |it| Ok(ChangeAttributes(Chmod, it.path_at(0, it.follows(3))?))),
    (SYS_chown, Always, |it| Ok(ChangeAttributes(Chown, it.path(0, true)?))),
    (SYS_lchown, Always, |it| Ok(ChangeAttributes(Chown, it.path(0, false)?))),
    (SYS_fchown, Always, |it| Ok(ChangeAttributes(Chown, it.fd()))),
    (SYS_fchownat, Always, |it| Ok(ChangeAttributes(Chown, it.path_at(0, it.follows(4))?))),
    (SYS_utime, Always, |it| Ok(ChangeAttributes(SetTimes, it.path(0, true)?))),
    (SYS_utimes, Always, |it| Ok(ChangeAttributes(SetTimes, it.path(0, true)?))),
    (SYS_futimesat, Always, |it| Ok(ChangeAttributes(SetTimes, it.path_at(0, true)?))),
    (SYS_utimensat, Always, |it| Ok(ChangeAttributes(SetTimes, it.path_at(0, it.follows(3))?))),
    (SYS_setxattr, Always, |it| Ok(SetExtendedAttribute(it.path(0, true)?, it.text(1)?))),
    (SYS_lsetxattr, Always, |it| Ok(SetExtendedAttribute(it.path(0, false)?, it.text(1)?))),
    (SYS_fsetxattr, Always, |it| Ok(SetExtendedAttribute(it.fd(), it.text(1)?))),

    (SYS_fsync, Always, |it| Ok(Sync(it.int(0)))),
    (SYS_fdatasync, Always, |it| Ok(Sync(it.int(0)))),
    (SYS_sync, Always, |_| Ok(SyncAll(None))),
    (SYS_syncfs, Always, |it| Ok(SyncAll(Some(it.int(0))))),
    (SYS_sync_file_range, Always, |it| Ok(StartWriteback { fd: it.int(0), bytes: it.span(1) })),
    // The kernel refuses `MS_SYNC` together with `MS_ASYNC`.
    (SYS_msync, If(When::Masked(2, MS_SYNC | MS_ASYNC, MS_SYNC)), |it| Ok(Memory(MemoryCall::Sync(it.pages())))),
    (SYS_mmap, If(When::Has(3, MAP_SHARED | MAP_FIXED)), |it| Ok(Memory(it.mmap()))),
    (SYS_mremap, Always, |it| Ok(Memory(it.mremap()))),
    (SYS_munmap, Always, |it| Ok(Memory(MemoryCall::Unmap(it.pages())))),
    (SYS_mprotect, If(When::Has(2, PROT_WRITE)), |it| Ok(Memory(MemoryCall::Unprotect(it.pages())))),
    (SYS_pkey_mprotect, If(When::Has(2, PROT_WRITE)), |it| Ok(Memory(MemoryCall::Unprotect(it.pages())))),

    (SYS_exit_group, Always, |_| Ok(EndProgram)),
    (SYS_execve, Always, |_| Ok(EndProgram)),
    (SYS_io_uring_setup, Always, |_| Ok(AsynchronousIo("io_uring"))),
    (SYS_io_setup, Always, |_| Ok(AsynchronousIo("Linux AIO (io_setup)"))),
    (SYS_prctl, If(When::Is(0, &[PR_SET_DUMPABLE])), |it| Ok(if it.values[1] == 0 { ForbidInspection } else { Irrelevant })),
];

/// What a stopped thread is asking for.
pub(crate) fn decode(tracee: Tracee, registers: &Registers) -> io::Result<Syscall> {
    let values = registers.arguments();
    match CALLS.iter().find(|&&(number, ..)| number == registers.number()) {
        Some((_, If(when), _)) if !when.holds(values) => Ok(Irrelevant),
        Some((_, _, decoder)) => decoder(&Arguments { tracee, values }),
        None => Ok(Unknown),
    }
}

/// The filter for a program that is recorded. It stops at a call that only looks if `faults_strike`.
pub(crate) fn filter(faults_strike: bool) -> io::Result<BpfProgram> {
    stopping_at(CALLS.iter().filter_map(|&(number, matters, _)| match matters {
        ToFaults if !faults_strike => None,
        ToFaultsOr(when) if !faults_strike => Some((number, when)),
        If(when) => Some((number, when)),
        Always | ToFaults | ToFaultsOr(_) => Some((number, When::Always)),
    }))
}
