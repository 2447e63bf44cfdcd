//! The one table of the system calls that a process in lockstep makes.
//!
//! A row says that its calls are harmless, or names the function that answers them. The seccomp
//! filter is derived from the table: it stops at every call that is not harmless. A call that has no
//! row is left to the kernel, and gets a warning.
//!
//! Replay files number their thread switches by the stops. So a row that a release had must go on
//! stopping as it did, and a new stop must be quiet.

use std::io;
use std::os::fd::RawFd;

use seccompiler::BpfProgram;

use super::answers::identity::{self, always};
use super::answers::{clocks, futex, lifetime, signals, timer_descriptors, waiting};
use super::files::FileCalls;
use super::files::names::Name::{self, Address, Id, LinkContent, Message, Path};
use super::halt::{Answered, Halt};
use super::process::{Lockstep, Turn};
use super::threads::thread_table::ThreadState;
use super::threads::traced::Thread;
use crate::disk::calls::machine::{Machine, RunState};
#[allow(clippy::wildcard_imports, reason = "the table names most calls")]
use crate::supervisor::arch::sys::*;
use crate::supervisor::seccomp::{When, passing};

/// The flags of the `clone` by which a fork server makes a process. The process is a child of the
/// tracer, which can then collect it in one step.
pub(crate) const FORK_FLAGS: i32 = CLONE_PARENT | SIGCHLD;

#[rustfmt::skip]
const TABLE: &[Row] = &[
    // These neither wait, nor touch a file's contents, nor tell anything that differs between runs.
    harmless(&[
        SYS_arch_prctl, SYS_brk, SYS_close, SYS_close_range, SYS_dup, SYS_epoll_create,
        SYS_epoll_create1, SYS_eventfd, SYS_eventfd2, SYS_fadvise64, SYS_getegid, SYS_geteuid,
        SYS_getgid, SYS_getrlimit, SYS_getuid, SYS_madvise, SYS_membarrier, SYS_mlock, SYS_munlock,
        SYS_pipe, SYS_pipe2, SYS_prctl, SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn,
        SYS_set_robust_list, SYS_sigaltstack, SYS_socketpair, SYS_umask, SYS_uname,
    ]),

    // Threads and processes.
    process(&[SYS_clone], lifetime::start_thread).harmless_if(When::Is(0, &[FORK_FLAGS])),
    process(&[SYS_clone3], lifetime::start_thread),
    process(&[SYS_fork, SYS_vfork, SYS_execve, SYS_execveat], lifetime::start_process),
    process(&[SYS_exit], lifetime::end_thread),
    process(&[SYS_exit_group], lifetime::end_process),
    process(&[SYS_futex], futex::futex),
    process(&[SYS_kill, SYS_tkill, SYS_rt_sigqueueinfo], signals::send).with(&[Id(0)]),
    process(&[SYS_tgkill, SYS_rt_tgsigqueueinfo], signals::send).with(&[Id(0), Id(1)]),
    process(&[SYS_rt_sigtimedwait], signals::wait),
    // With these the kernel would write the core's number into memory, or wait unseen. Their users
    // fall back on ordinary calls.
    process(&[SYS_rseq, SYS_futex_waitv], always::<{ -ENOSYS }>),

    // Time.
    process(&[SYS_clock_gettime, SYS_gettimeofday, SYS_time, SYS_times, SYS_getrusage], clocks::read_clock),
    process(&[SYS_clock_getres], clocks::resolution),
    process(&[SYS_nanosleep, SYS_clock_nanosleep], clocks::sleep),
    process(&[SYS_sched_yield], clocks::give_way),
    process(&[SYS_timerfd_create], timer_descriptors::create),
    process(&[SYS_timerfd_gettime, SYS_timerfd_settime], timer_descriptors::get_or_set),
    files(&[SYS_alarm, SYS_setitimer, SYS_timer_create], FileCalls::set_real_timer),

    // Identity.
    process(&[SYS_getpid, SYS_gettid, SYS_getpgrp], identity::own_id),
    process(&[SYS_getpgid, SYS_getsid], identity::own_id).with(&[Id(0)]),
    process(&[SYS_getppid], always::<1>),
    process(&[SYS_sched_getaffinity], identity::cores).with(&[Id(0)]),
    process(&[SYS_getcpu], identity::current_core),
    seeded(&[SYS_getrandom], identity::random),
    files(&[SYS_sysinfo], FileCalls::describe_machine),
    // The supervisor decides where and when threads run, and finds them by their group.
    process(&[SYS_sched_setaffinity, SYS_sched_setscheduler, SYS_sched_setparam, SYS_sched_getscheduler], always::<0>)
        .with(&[Id(0)]),
    process(&[SYS_setpriority, SYS_ioprio_set, SYS_setpgid, SYS_setsid], always::<0>),

    // What `supervisor::files::calls` decodes.
    files(&[
        SYS_read, SYS_pread64, SYS_readv, SYS_preadv, SYS_preadv2, SYS_write, SYS_pwrite64,
        SYS_writev, SYS_pwritev, SYS_pwritev2, SYS_copy_file_range, SYS_splice, SYS_sendfile,
        SYS_ioctl, SYS_ftruncate, SYS_fallocate, SYS_fchmod, SYS_fchown, SYS_fsetxattr, SYS_fsync,
        SYS_fdatasync, SYS_sync, SYS_syncfs, SYS_sync_file_range, SYS_msync, SYS_mremap, SYS_munmap,
        SYS_pkey_mprotect, SYS_io_uring_setup, SYS_io_setup,
    ], FileCalls::use_disk),
    files(&[
        SYS_open, SYS_creat, SYS_truncate, SYS_mkdir, SYS_rmdir, SYS_unlink, SYS_mknod, SYS_chmod,
        SYS_chown, SYS_lchown, SYS_utime, SYS_utimes, SYS_setxattr, SYS_lsetxattr,
    ], FileCalls::use_disk).with(&[Path(0)]),
    files(&[
        SYS_openat, SYS_openat2, SYS_mkdirat, SYS_mknodat, SYS_unlinkat, SYS_fchmodat,
        SYS_fchmodat2, SYS_fchownat, SYS_futimesat, SYS_utimensat,
    ], FileCalls::use_disk).with(&[Path(1)]),
    files(&[SYS_rename, SYS_link], FileCalls::use_disk).with(&[Path(0), Path(1)]),
    files(&[SYS_renameat, SYS_renameat2, SYS_linkat], FileCalls::use_disk).with(&[Path(1), Path(3)]),
    files(&[SYS_symlink], FileCalls::use_disk).with(&[LinkContent(0), Path(1)]),
    files(&[SYS_symlinkat], FileCalls::use_disk).with(&[LinkContent(0), Path(2)]),
    files(&[SYS_bind], FileCalls::use_disk).with(&[Address(1)]),
    files(&[SYS_mmap], FileCalls::map)
        .harmless_if(When::Masked(3, MAP_ANONYMOUS | MAP_FIXED | MAP_FIXED_NOREPLACE, MAP_ANONYMOUS))
        .quiet_if(When::Masked(3, MAP_ANONYMOUS | MAP_FIXED, MAP_ANONYMOUS)),
    files(&[SYS_mprotect], FileCalls::use_disk).harmless_if(When::Masked(2, PROT_WRITE, 0)),

    // Other calls on files.
    files(&[SYS_stat, SYS_lstat], FileCalls::stat::<1>).with(&[Path(0)]),
    files(&[SYS_fstat], FileCalls::stat::<1>),
    files(&[SYS_newfstatat], FileCalls::stat::<2>).with(&[Path(1)]),
    files(&[SYS_statx], FileCalls::statx).with(&[Path(1)]),
    files(&[SYS_statfs], FileCalls::describe_disk).with(&[Path(0)]),
    files(&[SYS_fstatfs], FileCalls::describe_disk),
    files(&[SYS_getdents64], FileCalls::list),
    files(&[SYS_lseek], FileCalls::seek).harmless_if(When::Is(2, &[SEEK_CUR, SEEK_END])),
    files(&[SYS_getcwd], FileCalls::tell_directory),
    files(&[SYS_readlink], FileCalls::tell_link::<1>).with(&[Path(0)]),
    files(&[SYS_readlinkat], FileCalls::tell_link::<2>).with(&[Path(1)]),
    files(&[SYS_flock], FileCalls::control),
    files(&[SYS_fcntl], FileCalls::control)
        .harmless_if(When::Is(1, &[F_GETFD, F_SETFD, F_DUPFD_CLOEXEC]))
        .quiet_if(When::Is(1, &[F_GETFL, F_SETFL])),

    // Sockets.
    files(&[SYS_socket], FileCalls::open_socket),
    process(&[SYS_setsockopt, SYS_getsockopt], waiting::socket_option),
    process(&[SYS_connect], waiting::by_kernel).with(&[Address(1)]),
    process(&[SYS_sendto], waiting::by_kernel).with(&[Address(4)]),
    process(&[SYS_sendmsg], waiting::by_kernel).with(&[Message(1)]),
    files(&[SYS_getsockname, SYS_getpeername, SYS_accept, SYS_accept4, SYS_recvmsg], FileCalls::tell_address::<1>),
    files(&[SYS_recvfrom], FileCalls::tell_address::<4>),

    // The kernel's own answer is right, and repeats.
    process(&[SYS_access, SYS_chdir, SYS_getxattr, SYS_lgetxattr, SYS_listxattr, SYS_llistxattr], waiting::by_kernel)
        .with(&[Path(0)]),
    process(&[SYS_faccessat, SYS_faccessat2, SYS_inotify_add_watch], waiting::by_kernel).with(&[Path(1)]),
    process(&[SYS_prlimit64, SYS_pidfd_open, SYS_sched_getparam], waiting::by_kernel).with(&[Id(0)]),
    process(&[SYS_getpriority], waiting::by_kernel).with(&[Id(1)]),
    process(&[
        SYS_poll, SYS_ppoll, SYS_select, SYS_pselect6, SYS_epoll_ctl, SYS_epoll_wait, SYS_epoll_pwait,
        SYS_epoll_pwait2, SYS_pause, SYS_rt_sigsuspend, SYS_rt_sigpending, SYS_signalfd4, SYS_listen,
        SYS_shutdown, SYS_dup2, SYS_dup3, SYS_fchdir, SYS_fgetxattr, SYS_flistxattr, SYS_readahead,
        SYS_tee, SYS_memfd_create, SYS_inotify_init1, SYS_inotify_rm_watch, SYS_setrlimit,
        SYS_getgroups, SYS_getresuid, SYS_getresgid, SYS_sched_get_priority_min,
        SYS_sched_get_priority_max,
    ], waiting::by_kernel),
];

type ProcessAnswer = fn(&mut Lockstep) -> Answered;
type SeededAnswer = fn(&mut Lockstep, &mut RunState) -> Answered;
type FilesAnswer = fn(&mut FileCalls, &mut Lockstep, &mut Machine) -> Answered;

/// The function that answers a call, by what it needs for that.
#[derive(Clone, Copy, Debug)]
enum Answer {
    Process(ProcessAnswer),
    Seeded(SeededAnswer),
    Files(FilesAnswer),
}

#[derive(Clone, Copy, Debug)]
struct Row {
    calls: &'static [i64],
    answer: Answer,
    harmless_if: Option<When<'static>>,
    /// When no time passes at its stop, and no other thread runs.
    quiet_if: Option<When<'static>>,
    /// The arguments in which the process names something otherwise than the kernel does.
    names: &'static [Name],
}

const fn row(calls: &'static [i64], answer: Answer) -> Row {
    Row { calls, answer, harmless_if: None, quiet_if: None, names: &[] }
}

const fn harmless(calls: &'static [i64]) -> Row {
    process(calls, waiting::by_kernel).harmless_if(When::Always)
}

const fn process(calls: &'static [i64], answer: ProcessAnswer) -> Row {
    row(calls, Answer::Process(answer))
}

const fn seeded(calls: &'static [i64], answer: SeededAnswer) -> Row {
    row(calls, Answer::Seeded(answer))
}

const fn files(calls: &'static [i64], answer: FilesAnswer) -> Row {
    row(calls, Answer::Files(answer))
}

impl Row {
    const fn harmless_if(self, when: When<'static>) -> Self {
        Self { harmless_if: Some(when), ..self }
    }

    const fn quiet_if(self, when: When<'static>) -> Self {
        Self { quiet_if: Some(when), ..self }
    }

    const fn with(self, names: &'static [Name]) -> Self {
        Self { names, ..self }
    }
}

/// The filter of a process, which may also map the file `saved_memory`, by which it resets itself.
pub(crate) fn filter(saved_memory: RawFd) -> io::Result<BpfProgram> {
    let harmless = TABLE
        .iter()
        .flat_map(|row| row.calls.iter().filter_map(|&call| Some((call, row.harmless_if?))));
    passing(harmless.chain([(SYS_mmap, When::Is(4, &[saved_memory]))]))
}

fn row_of(thread: &Thread) -> Row {
    let found = TABLE.iter().find(|row| row.calls.contains(&thread.number()));
    found.copied().unwrap_or(files(&[], FileCalls::unsimulated))
}

pub(crate) fn is_quiet(thread: &Thread) -> bool {
    row_of(thread).quiet_if.is_some_and(|when| when.holds(thread.arguments()))
}

/// Answers the call at which the current thread is stopped.
pub(crate) fn answer(
    lockstep: &mut Lockstep,
    files: &mut FileCalls,
    machine: &mut Machine,
    turn: Turn,
) -> Answered {
    let row = row_of(lockstep.thread());
    if files.translate(lockstep, row.names)? {
        return Ok(());
    }
    let answered = match row.answer {
        Answer::Process(answer) => answer(lockstep),
        Answer::Seeded(answer) => answer(lockstep, &mut machine.run),
        Answer::Files(answer) => {
            if turn != Turn::QuietCall {
                lockstep.clock.note_work();
            }
            answer(files, lockstep, machine)
        }
    };
    // The program hears of a bad address or value as it would from the kernel.
    match answered {
        Err(Halt::Failed(error)) => match (error.raw_os_error(), error.kind()) {
            (Some(EFAULT), _) => lockstep.thread().fail(EFAULT),
            (None, io::ErrorKind::InvalidInput) => lockstep.thread().fail(EINVAL),
            _ => return Err(error.into()),
        },
        answered => answered?,
    }
    // A call that is left to the kernel must not return with a translated name in its registers.
    let entry = lockstep.threads.current();
    if entry.state == ThreadState::Ready && entry.traced.is_altered() {
        entry.traced.complete()?;
    }
    signals::deliver(lockstep);
    Ok(())
}
