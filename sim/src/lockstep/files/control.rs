//! `fcntl` and `flock`.

use std::io;
use std::mem::offset_of;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use super::FileCalls;
use crate::disk::calls::machine::Machine;
use crate::lockstep::answers::waiting::{by_kernel, complete};
use crate::lockstep::halt::Answered;
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::traced::{Thread, argument_of};
use crate::supervisor::arch::sys;
use crate::supervisor::files::open_files::{Mark, OpenFiles};
use crate::supervisor::tracee::Tracee;

/// How long a stranger is waited for. A lock that only a mapping keeps alive looks like one.
const NAP: Duration = Duration::from_millis(1);
const NAPS_MAX: u32 = 500;

impl FileCalls {
    /// Answers `flock` and `fcntl`.
    pub(crate) fn control(&mut self, lockstep: &mut Lockstep, machine: &mut Machine) -> Answered {
        let (id, thread) = (lockstep.id().thread(0), lockstep.thread());
        let (fd, argument) = (thread.int(0), thread.arguments()[2]);
        match (thread.number() == sys::SYS_fcntl).then(|| thread.int(1)) {
            Some(libc::F_GETFL) if self.uses_direct && thread.has_mark(fd, Mark::Direct) => {
                let flags = thread.complete()?;
                thread.answer(flags | i64::from(libc::O_DIRECT));
            }
            Some(libc::F_SETFL) if self.uses_direct || thread.int(2) & libc::O_DIRECT != 0 => {
                if thread
                    .metadata(fd)
                    .is_ok_and(|it| it.is_file() && it.dev() == self.observer.directory.device)
                {
                    self.uses_direct = true;
                    thread.set_mark(fd, Mark::Direct, thread.int(2) & libc::O_DIRECT != 0);
                    thread.replace_argument(2, argument_of(thread.int(2) & !libc::O_DIRECT));
                }
                thread.complete()?;
            }
            Some(libc::F_GETFL | libc::F_SETFL) => {}
            Some(libc::F_GETLK | libc::F_OFD_GETLK) => {
                if complete(lockstep)? == 0 {
                    lockstep
                        .thread()
                        .show_id_at(argument + offset_of!(libc::flock, l_pid) as u64, id)?;
                }
            }
            Some(libc::F_SETOWN | libc::F_SETLEASE | libc::F_NOTIFY) => {
                return self.unsimulated(lockstep, machine);
            }
            _ => {
                wait_for_strangers(thread)?;
                return by_kernel(lockstep);
            }
        }
        Ok(())
    }
}

/// If `thread` is about to lock a file, waits until only its own process can be in the way.
///
/// The supervisor borrows a process's descriptors for a moment at each call. If another test starts
/// a program just then, its fork has a copy until it executes, and a lock belongs to all the copies.
/// So a lock can outlive its `close`. That must not show, or a sound store would fail to open.
fn wait_for_strangers(thread: &mut Thread) -> io::Result<()> {
    let (number, mut arguments) = (thread.number(), thread.arguments());
    let at_once = match (number, thread.int(1)) {
        (sys::SYS_flock, operation) if operation & libc::LOCK_UN == 0 => operation | libc::LOCK_NB,
        (sys::SYS_fcntl, libc::F_OFD_SETLK | libc::F_OFD_SETLKW) => libc::F_OFD_SETLK,
        _ => return Ok(()),
    };
    arguments[1] = at_once.cast_unsigned().into();
    for _ in 0..NAPS_MAX {
        // If this takes the lock, the program's own call finds that it has it already.
        let refused = thread.insert_call(number, arguments)? == i64::from(-libc::EWOULDBLOCK);
        if !refused || holds_a_lock(**thread, thread.int(0)) {
            break;
        }
        std::thread::sleep(NAP);
    }
    Ok(())
}

/// Whether the process has a lock, through another descriptor, on the file that `wanted` is open on.
fn holds_a_lock(tracee: Tracee, wanted: i32) -> bool {
    let inode = |fd| tracee.metadata(fd).map(|it| it.ino()).ok();
    let has_lock = |fd| tracee.info(fd, "lock:").is_some();
    tracee
        .descriptors()
        .any(|other| other != wanted && inode(other) == inode(wanted) && has_lock(other))
}
