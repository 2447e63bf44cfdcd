//! The seccomp filter of a process in lockstep.
//!
//! It stops at every system call but those listed here, which neither wait, nor touch a file's
//! contents, nor tell the program anything that differs between runs.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::RawFd;

use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule, TargetArch,
};

/// The flags of the `clone` by which a fork server makes a process. The process is a child of the
/// tracer, which can then collect it in one step.
pub(crate) const FORK_FLAGS: i32 = libc::CLONE_PARENT | libc::SIGCHLD;

/// As the second argument of `exit_group`, which has none, this lets a process end without a stop.
pub(crate) const UNWATCHED_EXIT: i32 = 0x5752_4558;

const HARMLESS: &[i64] = &[
    libc::SYS_arch_prctl,
    libc::SYS_brk,
    libc::SYS_close,
    libc::SYS_close_range,
    libc::SYS_dup,
    libc::SYS_epoll_create,
    libc::SYS_epoll_create1,
    libc::SYS_eventfd,
    libc::SYS_eventfd2,
    libc::SYS_fadvise64,
    libc::SYS_getegid,
    libc::SYS_geteuid,
    libc::SYS_getgid,
    libc::SYS_getrlimit,
    libc::SYS_getuid,
    libc::SYS_madvise,
    libc::SYS_membarrier,
    libc::SYS_mlock,
    libc::SYS_munlock,
    libc::SYS_pipe,
    libc::SYS_pipe2,
    libc::SYS_prctl,
    libc::SYS_rt_sigaction,
    libc::SYS_rt_sigprocmask,
    libc::SYS_rt_sigreturn,
    libc::SYS_set_robust_list,
    libc::SYS_sigaltstack,
    libc::SYS_socketpair,
    libc::SYS_umask,
    libc::SYS_uname,
];

/// The process may also map the file `saved_memory`, by which it resets itself.
pub(crate) fn filter(saved_memory: RawFd) -> io::Result<BpfProgram> {
    build(saved_memory).map_err(io::Error::other)
}

fn build(saved_memory: RawFd) -> Result<BpfProgram, BackendError> {
    // A rule that holds if the bits `mask` of an argument are `value`.
    let bits = |argument, mask: i32, value: i32| {
        let test = SeccompCmpOp::MaskedEq(mask.cast_unsigned().into());
        let value = value.cast_unsigned().into();
        SeccompRule::new(vec![SeccompCondition::new(
            argument,
            SeccompCmpArgLen::Dword,
            test,
            value,
        )?])
    };
    let is = |argument, value| bits(argument, -1, value);
    let mut allowed: BTreeMap<_, _> = HARMLESS.iter().map(|&call| (call, Vec::new())).collect();
    allowed.insert(libc::SYS_clone, vec![is(0, FORK_FLAGS)?]);
    allowed.insert(libc::SYS_exit_group, vec![is(1, UNWATCHED_EXIT)?]);
    allowed.insert(
        libc::SYS_mmap,
        vec![
            bits(3, libc::MAP_ANONYMOUS | libc::MAP_FIXED, libc::MAP_ANONYMOUS)?,
            is(4, saved_memory)?,
        ],
    );
    allowed.insert(libc::SYS_mprotect, vec![bits(2, libc::PROT_WRITE, 0)?]);
    // Only a seek to the start can rewind the listing of a directory.
    allowed.insert(libc::SYS_lseek, vec![is(2, libc::SEEK_CUR)?, is(2, libc::SEEK_END)?]);
    let flags = [libc::F_GETFD, libc::F_SETFD, libc::F_GETFL, libc::F_SETFL, libc::F_DUPFD_CLOEXEC];
    allowed
        .insert(libc::SYS_fcntl, flags.into_iter().map(|it| is(1, it)).collect::<Result<_, _>>()?);
    let (others, these) = (SeccompAction::Trace(0), SeccompAction::Allow);
    SeccompFilter::new(allowed, others, these, TargetArch::x86_64)?.try_into()
}
