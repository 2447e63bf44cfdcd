//! Fork servers: single threads that make a new process each time the supervisor resumes them.

#![expect(
    unsafe_code,
    reason = "it forks, starts threads without the standard library, and resets"
)]

use std::ffi::{OsStr, c_void};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Duration;

use super::inheritance::{Inheritance, inheritance};
use super::memory::unmap_files_under;
use super::task::run_task;
use crate::lockstep::files::PATH_BUFFER_LEN;
use crate::lockstep::syscall_table::FORK_FLAGS;
use crate::native::protocol::{LeftMappings, Supervision};
use crate::oracle::panics::guard;
use crate::oracle::program::PromiseTimeline;
use crate::supervisor::arch::sys;

/// The stack of a process's first thread, as large as that of a search's thread.
const STACK_LEN: usize = 16 << 20;
const GUARD_LEN: usize = 1 << 20;

static SUPERVISION: AtomicU8 = AtomicU8::new(0);
static PATH_BUFFERS: [AtomicU8; 2 * PATH_BUFFER_LEN] = [const { AtomicU8::new(0) }; _];

/// Where the supervisor says that it is tracing, and where it puts paths.
pub(super) fn shared_addresses() -> (u64, u64) {
    (
        SUPERVISION.as_ptr().expose_provenance() as u64,
        PATH_BUFFERS.as_ptr().expose_provenance() as u64,
    )
}

/// Forks, and gives 0 in the new process, its id in this one, or a negative error number.
///
/// This is the bare system call. libc's `fork` would offer the arenas of the other threads to new
/// ones, and run the handlers of libraries that expect to be forked only by their user.
pub(super) fn fork() -> i32 {
    // SAFETY: with no new stack and no shared memory, this is `fork`.
    match unsafe { libc::syscall(sys::SYS_clone, FORK_FLAGS, 0, 0, 0, 0) } {
        -1 => -io::Error::last_os_error().raw_os_error().unwrap_or(libc::EAGAIN),
        process => i32::try_from(process).unwrap_or(i32::MAX),
    }
}

/// Ends the process, with the error's number as its status.
fn give_up(error: &io::Error) -> ! {
    // SAFETY: the call takes no pointer.
    unsafe { libc::_exit(error.raw_os_error().unwrap_or(libc::EINVAL)) }
}

/// Turns a fork of the origin into the fork server of one job's first rounds.
pub(super) fn become_first() -> ! {
    give_up(&enter_supervision().map_or_else(|error| error, |()| start_server(&Vec::new())))
}

fn enter_supervision() -> io::Result<()> {
    // SAFETY: the calls take no pointer.
    unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) };
    while SUPERVISION.load(Ordering::SeqCst) == 0 {
        std::thread::sleep(Duration::from_micros(50));
    }
    let path = PATH_BUFFERS.iter().map(|byte| byte.load(Ordering::Relaxed));
    let path: Vec<_> = path.take_while(|&byte| byte != 0).collect();
    let path = OsStr::from_bytes(&path);
    inheritance().mailbox.share(path.as_ref())?;
    let disk = File::open(path)?;
    rustix::process::fchdir(&disk)?;
    // SAFETY: the descriptor that is replaced stays open.
    unsafe {
        libc::dup2(disk.as_raw_fd(), inheritance().disk.as_raw_fd());
        libc::prctl(libc::PR_SET_THP_DISABLE, 1, 0, 0, 0);
    }
    drop(disk);
    inheritance().kernel_state.restore();
    seccompiler::apply_filter(&inheritance().filter).map_err(|_| nix::Error::EPERM)?;
    if SUPERVISION.load(Ordering::SeqCst) == Supervision::WithCycleCounter as u8 {
        crate::supervisor::arch::forbid_cycle_counter();
    }
    Ok(())
}

/// Hands over to a new thread, which serves forks that go on from `timeline`. The supervisor never
/// resumes the calling thread, so this returns only if it fails.
///
/// The new thread brings a new arena and fresh thread-local variables. Its stack is mapped here,
/// because libc might give it an old one, which is part of the saved memory.
fn start_server(timeline: &PromiseTimeline) -> io::Error {
    let (access, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: the stack is new and is never unmapped. This thread stays in `pthread_create` for
    // ever, so `timeline` outlives the new one, which is then its only user.
    unsafe {
        let stack = libc::mmap(
            null_mut(),
            GUARD_LEN + STACK_LEN,
            access,
            flags | libc::MAP_NORESERVE,
            -1,
            0,
        );
        if stack == libc::MAP_FAILED || libc::mprotect(stack, GUARD_LEN, libc::PROT_NONE) != 0 {
            return io::Error::last_os_error();
        }
        let (mut attributes, mut thread) = (std::mem::zeroed(), 0);
        libc::pthread_attr_init(&raw mut attributes);
        libc::pthread_attr_setstack(&raw mut attributes, stack.byte_add(GUARD_LEN), STACK_LEN);
        let timeline = std::ptr::from_ref(timeline).cast_mut().cast();
        let error = libc::pthread_create(&raw mut thread, &raw const attributes, serve, timeline);
        io::Error::from_raw_os_error(error)
    }
}

extern "C" fn serve(timeline: *mut c_void) -> *mut c_void {
    // SAFETY: see `start_server`.
    let timeline = unsafe { &*timeline.cast::<PromiseTimeline>() };
    // The arena and the oracle's thread-local variables are made once here, and not in every fork.
    let _ = guard(|| std::hint::black_box(Box::new(0_u8)));
    loop {
        match fork() {
            0 => break,
            error @ ..0 => give_up(&io::Error::from_raw_os_error(-error)),
            _ => {}
        }
    }
    let (timeline, mappings) = run_task(&*inheritance().program, timeline);
    give_up(&reset(&mappings).map_or_else(|error| error, |()| start_server(&timeline)))
}

/// Undoes what a finished process has done to itself, all but its allocations.
fn reset(mappings: &LeftMappings) -> io::Result<()> {
    let Inheritance { memory, kernel_state, disk, .. } = inheritance();
    // SAFETY: the supervisor resumes no other thread of this process, and the store that owned the
    // descriptors and the mappings is never used or dropped.
    unsafe {
        memory.restore()?;
        let first = disk.as_raw_fd() + 1;
        if libc::syscall(sys::SYS_close_range, first, u32::MAX, 0) != 0 {
            // Linux has that call since 5.9.
            (first..first + 4096).for_each(|descriptor| _ = libc::close(descriptor));
        }
        for fixed in &mappings.fixed {
            libc::syscall(sys::SYS_munmap, fixed.start, fixed.end - fixed.start);
        }
        if mappings.of_files {
            let link = PathBuf::from(format!("/proc/thread-self/fd/{}", disk.as_raw_fd()));
            unmap_files_under(&link.read_link()?);
        }
    }
    kernel_state.restore();
    Ok(rustix::process::fchdir(disk)?)
}
