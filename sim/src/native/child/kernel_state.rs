//! What the kernel keeps for a process and hands on to its forks, and what a crash therefore must not.

#![expect(
    unsafe_code,
    reason = "libc's wrappers hide its own signals, and no crate lists all limits"
)]

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::ptr::{null, null_mut};

use crate::supervisor::arch::sys;

/// The kernel's `sigaction`, which starts with the handler.
type Action = [usize; 4];

const SIGNALS: usize = 64;
const LIMITS: usize = 16;
/// The size of a set of signals.
const SET_LEN: usize = 8;

/// The handlers, blocked signals, limits and standard descriptors that every process starts with.
#[derive(Debug)]
pub(super) struct KernelState {
    actions: [Action; SIGNALS],
    blocked: u64,
    limits: [[u64; 2]; LIMITS],
    standard: [OwnedFd; 3],
}

impl KernelState {
    /// Those of the calling thread, but with nothing to read and no core to dump.
    pub(super) fn save() -> io::Result<Self> {
        let output = io::stderr().as_fd().try_clone_to_owned()?;
        let standard = [File::open("/dev/null")?.into(), output.try_clone()?, output];
        let mut saved =
            Self { actions: [[0; 4]; SIGNALS], blocked: 0, limits: [[0; 2]; LIMITS], standard };
        // SAFETY: each call fills in the one value that it is given.
        unsafe {
            for (signal, action) in (1..).zip(&mut saved.actions) {
                libc::syscall(
                    sys::SYS_rt_sigaction,
                    signal,
                    null::<Action>(),
                    action.as_mut_ptr(),
                    SET_LEN,
                );
            }
            libc::syscall(
                sys::SYS_rt_sigprocmask,
                libc::SIG_BLOCK,
                null::<u64>(),
                &raw mut saved.blocked,
                SET_LEN,
            );
            for (resource, limit) in (0..).zip(&mut saved.limits) {
                libc::syscall(sys::SYS_getrlimit, resource, limit.as_mut_ptr());
            }
        }
        // A limit of 1 also keeps a crash from being piped to the system's collector of cores.
        saved.limits[libc::RLIMIT_CORE as usize] = [1; 2];
        Ok(saved)
    }

    /// Puts them back. Only root can raise a hard limit that a process has lowered.
    pub(super) fn restore(&self) {
        let ignoring: Action = [libc::SIG_IGN, 0, 0, 0];
        // SAFETY: each call reads the one value that it is given. No value of ours owns a standard
        // descriptor.
        unsafe {
            for (signal, action) in (1..).zip(&self.actions) {
                // Ignoring a signal first discards it if it is pending.
                for action in [&ignoring, action] {
                    libc::syscall(
                        sys::SYS_rt_sigaction,
                        signal,
                        action.as_ptr(),
                        null_mut::<Action>(),
                        SET_LEN,
                    );
                }
            }
            libc::syscall(
                sys::SYS_rt_sigprocmask,
                libc::SIG_SETMASK,
                &raw const self.blocked,
                null_mut::<u64>(),
                SET_LEN,
            );
            for (resource, limit) in (0..).zip(&self.limits) {
                // Setting a limit costs a stop, and reading one does not.
                let mut now = [0_u64; 2];
                libc::syscall(sys::SYS_getrlimit, resource, now.as_mut_ptr());
                if now != *limit {
                    libc::syscall(sys::SYS_setrlimit, resource, limit.as_ptr());
                }
            }
            for (number, saved) in (0..).zip(&self.standard) {
                libc::dup2(saved.as_raw_fd(), number);
            }
            libc::umask(0o022);
        }
    }
}
