//! Keeps the other tests of this process from holding a supervised process's file locks.
//!
//! The supervisor borrows a process's descriptors for a moment at each call. If another test starts
//! a program just then, its fork has a copy until it executes, and a lock belongs to all the copies.
//! So a lock can outlive its `close`. That must not show, or a sound store would fail to open.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use crate::supervisor::lockstep::thread::Thread;
use crate::supervisor::tracee::Tracee;

/// How long a stranger is waited for. A lock that only a mapping keeps alive looks like one.
const NAP: Duration = Duration::from_millis(1);
const NAPS_MAX: u32 = 500;

/// If `thread` is about to lock a file, waits until only its own process can be in the way.
pub(super) fn wait_for_strangers(thread: &mut Thread) -> io::Result<()> {
    let (number, mut arguments) = (thread.number(), thread.arguments());
    let at_once = match (number, thread.int(1)) {
        (libc::SYS_flock, operation) if operation & libc::LOCK_UN == 0 => operation | libc::LOCK_NB,
        (libc::SYS_fcntl, libc::F_OFD_SETLK | libc::F_OFD_SETLKW) => libc::F_OFD_SETLK,
        _ => return Ok(()),
    };
    arguments[1] = at_once.cast_unsigned().into();
    for _ in 0..NAPS_MAX {
        // If this takes the lock, the program's own call finds that it has it already.
        let refused = thread.insert_call(number, arguments)? == i64::from(-libc::EWOULDBLOCK);
        if !refused || holds_a_lock(thread.tracee(), thread.int(0)) {
            break;
        }
        std::thread::sleep(NAP);
    }
    Ok(())
}

/// Whether the process has a lock, through another descriptor, on the file that `wanted` is open on.
fn holds_a_lock(tracee: Tracee, wanted: i32) -> bool {
    let inode =
        |descriptor: i32| Some(tracee.proc(format_args!("fd/{descriptor}")).metadata().ok()?.ino());
    let has_lock = |descriptor: i32| {
        let info = std::fs::read_to_string(tracee.proc(format_args!("fdinfo/{descriptor}")));
        info.is_ok_and(|info| info.contains("\nlock:"))
    };
    let open = std::fs::read_dir(tracee.proc("fd")).into_iter().flatten().flatten();
    let mut open = open.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    open.any(|other| other != wanted && inode(other) == inode(wanted) && has_lock(other))
}
