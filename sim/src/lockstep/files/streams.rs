//! What has a descriptor and is no file: FIFOs, devices and queues of signals.

use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use super::changes::open_flags;
use crate::disk::calls::machine::Machine;
use crate::lockstep::answers::identity::give_random;
use crate::lockstep::answers::waiting::{complete, forward, note_effect};
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::thread_table::Blocker;
use crate::lockstep::threads::traced::argument_of;
use crate::supervisor::files::arguments::Transfer;
use crate::supervisor::files::open_files::OpenFiles;
use crate::supervisor::tracee::descriptors::FileDescription;

/// The numbers of `/dev/zero`, and of `/dev/random` and `/dev/urandom`.
const ZERO_DEVICE: u64 = libc::makedev(1, 5);
const RANDOM_DEVICES: [u64; 2] = [libc::makedev(1, 8), libc::makedev(1, 9)];

pub(super) fn read_stream(
    lockstep: &mut Lockstep,
    machine: &mut Machine,
    read: &Transfer,
) -> io::Result<()> {
    let (id, thread) = (lockstep.id().thread(0), lockstep.thread());
    let device = thread
        .metadata(read.fd)
        .ok()
        .filter(|it| it.file_type().is_char_device())
        .map(|it| it.rdev());
    let (address, len) = read.buffers.first().map_or((0, 0), |it| (it.base as u64, it.len as u64));
    if device.is_some_and(|it| RANDOM_DEVICES.contains(&it)) {
        return give_random(lockstep, &mut machine.run, address, len);
    } else if device == Some(ZERO_DEVICE) {
        return complete(lockstep).map(drop);
    }
    let count =
        forward(lockstep)?.and_then(|count| u64::try_from(count).ok()).unwrap_or(0).min(len);
    if lockstep.has_signals && lockstep.thread().info(read.fd, "sigmask:").is_some() {
        for record in (address..address + count).step_by(size_of::<libc::signalfd_siginfo>()) {
            let sender = std::mem::offset_of!(libc::signalfd_siginfo, ssi_pid) as u64;
            lockstep.thread().show_id_at(record + sender, id)?;
        }
    }
    Ok(())
}

/// The two ends of a FIFO wait for each other in `open`, and no two threads are ever in the kernel
/// at once. So a reader gets its descriptor without waiting, and is held back here instead.
pub(super) fn open_fifo(lockstep: &mut Lockstep, inode: u64, flags: i32) -> io::Result<()> {
    let thread = lockstep.thread();
    let waits_for_writer =
        flags & (libc::O_ACCMODE | libc::O_NONBLOCK | libc::O_PATH) == libc::O_RDONLY;
    let Some(index) = open_flags(thread).filter(|_| waits_for_writer) else {
        if forward(lockstep)? >= Some(0) && flags & libc::O_ACCMODE != libc::O_RDONLY {
            lockstep.threads.wake(Blocker::Fifo(inode));
        }
        return Ok(());
    };
    thread.replace_argument(index, argument_of(flags | libc::O_NONBLOCK));
    let result = thread.complete_and_return()?;
    let is_writer = |fd| {
        thread.metadata(fd).is_ok_and(|it| it.file_type().is_fifo() && it.ino() == inode)
            && thread.description(fd).is_ok_and(FileDescription::writes)
    };
    let waits = result >= 0 && !thread.descriptors().any(is_writer);
    thread.fcntl(i32::try_from(result).unwrap_or(-1), libc::F_SETFL, flags);
    thread.answer(result);
    note_effect(lockstep);
    if waits {
        lockstep.threads.wait_for(Blocker::Fifo(inode), None);
    }
    Ok(())
}
