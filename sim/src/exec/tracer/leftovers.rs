//! Removes what a server leaves behind when it is killed: shared memory, and unreaped processes.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use nix::sys::wait::{WaitPidFlag, waitpid};

use crate::supervisor::arch::{Registers, sys};
use crate::supervisor::files::arguments::Syscall;
use crate::supervisor::files::calls::decode;
use crate::supervisor::files::paths::CallTarget;
use crate::supervisor::seccomp::{When, stopping_at};
use crate::supervisor::tracee::Tracee;

/// Where `shm_open` makes its files, and the flags by which its call can be told from others.
const SHARED_MEMORY_DIR: &str = "/dev/shm";
const SHM_OPEN_FLAGS: i32 = libc::O_CREAT | libc::O_NOFOLLOW | libc::O_CLOEXEC;

/// The filter for a program that is watched but not recorded. It stops at the calls that may make
/// shared memory, and at those that must fail just as they do while it is recorded.
pub(crate) fn unrecorded_filter() -> std::io::Result<seccompiler::BpfProgram> {
    let opens = [(sys::SYS_open, 1), (sys::SYS_openat, 2)]
        .map(|(call, at)| (call, When::Has(at, libc::O_CREAT)));
    let refused = [sys::SYS_io_uring_setup, sys::SYS_io_setup].map(|call| (call, When::Always));
    stopping_at(opens.into_iter().chain(refused))
}

/// Cleans up when it is dropped, which must be after all traced processes have ended.
#[derive(Debug, Default)]
pub(super) struct Leftovers {
    /// Every thread that was traced.
    pub(crate) threads: BTreeSet<Tracee>,
    /// The threads that we have killed.
    pub(crate) killed: Vec<Tracee>,
    /// The POSIX shared memory objects that they made.
    objects: BTreeSet<PathBuf>,
}

impl Leftovers {
    pub(crate) fn new() -> Self {
        // A server takes its old pid file to be in use while that process is a zombie, and the
        // first process of a container may never reap one. So orphans come to us.
        let _ = nix::sys::prctl::set_child_subreaper(true);
        Self::default()
    }

    /// Looks at a call that `tracee` is about to make.
    pub(super) fn notice(&mut self, tracee: Tracee, registers: &Registers) {
        if matches!(registers.number(), sys::SYS_open | sys::SYS_openat)
            && let Ok(Syscall::Open(CallTarget::Path { path, .. }, flags)) =
                decode(tracee, registers)
            && flags & SHM_OPEN_FLAGS == SHM_OPEN_FLAGS
            && path.parent() == Some(Path::new(SHARED_MEMORY_DIR))
            && path.symlink_metadata().is_err()
        {
            self.objects.insert(path);
        }
    }

    /// The System V segments that one of the threads created.
    fn segments(&self) -> Vec<i32> {
        let table = fs::read_to_string("/proc/sysvipc/shm").unwrap_or_default();
        let own = table.lines().filter_map(|line| {
            let fields: Vec<_> = line.split_whitespace().collect();
            let [_key, id, _mode, _size, creator, _last, "0", ..] = fields[..] else { return None };
            let creator = Tracee(nix::unistd::Pid::from_raw(creator.parse().ok()?));
            id.parse().ok().filter(|_| self.threads.contains(&creator))
        });
        own.collect()
    }
}

impl Drop for Leftovers {
    #[expect(unsafe_code, reason = "no crate here wraps shmctl")]
    fn drop(&mut self) {
        for tracee in &self.killed {
            let _ = waitpid(tracee.0, Some(WaitPidFlag::WNOHANG));
        }
        for object in &self.objects {
            let _ = fs::remove_file(object);
        }
        for id in self.segments() {
            // SAFETY: this command reads and writes no memory of ours.
            unsafe { libc::shmctl(id, libc::IPC_RMID, std::ptr::null_mut()) };
        }
    }
}
