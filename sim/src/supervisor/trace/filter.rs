//! The seccomp filter that stops a thread at the system calls that matter to a disk.
//!
//! `dup`, `lseek`, `close`, `chdir` and `chroot` are not among them, because the kernel is asked what
//! a descriptor or a path means each time that it is used. Nor is `execveat`, by which a command is
//! started: until its tracer has asked for the stops, a call that the filter picks fails.

use std::collections::BTreeMap;
use std::io;

use libc::{O_CREAT, O_TRUNC, O_WRONLY};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule, TargetArch,
};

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
        SYS_chown SYS_fchown SYS_lchown SYS_fchownat SYS_mknod SYS_mknodat SYS_bind
        SYS_utime SYS_utimes SYS_futimesat SYS_utimensat
        SYS_fsync SYS_fdatasync SYS_sync SYS_syncfs SYS_sync_file_range SYS_munmap SYS_mremap
        SYS_io_uring_setup SYS_io_setup SYS_execve SYS_exit_group;
    StopCondition::Reading => SYS_read SYS_pread64 SYS_readv SYS_preadv SYS_preadv2;
    StopCondition::Opening(1) => SYS_open;
    StopCondition::Opening(2) => SYS_openat;
    StopCondition::Has(3, libc::MAP_SHARED | libc::MAP_FIXED) => SYS_mmap;
    StopCondition::Has(2, libc::PROT_WRITE) => SYS_mprotect SYS_pkey_mprotect;
    StopCondition::Has(2, libc::MS_SYNC) => SYS_msync;
    StopCondition::Is(1, &[FICLONE, FICLONERANGE]) => SYS_ioctl;
    StopCondition::Is(0, &[libc::PR_SET_DUMPABLE]) => SYS_prctl;
};

/// For a program that is watched but not recorded: the calls that may make shared memory, and those
/// that must fail just as they do while it is recorded.
const UNRECORDED_CALLS: &[(i64, &str, StopCondition)] = calls! {
    StopCondition::Always => SYS_io_uring_setup SYS_io_setup;
    StopCondition::Has(1, O_CREAT) => SYS_open;
    StopCondition::Has(2, O_CREAT) => SYS_openat;
};

/// The filter for a program that is recorded. It stops at reads only if `reads` are wanted.
pub(crate) fn filter(reads: bool) -> io::Result<BpfProgram> {
    filter_of(CALLS, reads)
}

/// The filter for a program that is only watched, so that it can be cleaned up after.
pub(crate) fn unrecorded_filter() -> io::Result<BpfProgram> {
    filter_of(UNRECORDED_CALLS, false)
}

fn filter_of(calls: &[(i64, &str, StopCondition)], reads: bool) -> io::Result<BpfProgram> {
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
        for &(number, _, when) in calls {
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

/// The name of a call that the filter may stop at. It is empty for any other.
pub(crate) fn name(number: i64) -> &'static str {
    let known = CALLS.iter().find(|(other, ..)| *other == number);
    known.map_or("", |(_, name, _)| name.trim_start_matches("SYS_"))
}
