//! Calls that change nothing on the disk. The kernel makes them, and those that take the process
//! out of the simulation get a warning.

use std::io;
use std::path::{Path, PathBuf};

use super::failures::record_failure;
use super::locks::wait_for_strangers;
use super::{FileCalls, origin_of};
use crate::disk::call::Call;
use crate::disk::calls::machine::Machine;
use crate::supervisor::lockstep::process::Lockstep;
use crate::supervisor::trace::paths::CallTarget;
use crate::supervisor::trace::syscalls::{Syscall, decode};
use crate::supervisor::tracee::Tracee;

const RANDOM_DEVICES: [&str; 2] = ["/dev/urandom", "/dev/random"];

impl FileCalls<'_> {
    /// Serves a call that has nothing to do with files.
    pub(super) fn serve_other(&mut self, lockstep: &mut Lockstep) -> io::Result<()> {
        let thread = lockstep.thread();
        match thread.number() {
            libc::SYS_socket if thread.int(0) != libc::AF_UNIX => {
                self.used_network = true;
                let place = self.place_of(thread);
                self.session.warn(format_args!(
                    "it used the network{place}, which is not simulated, so a seed may not repeat \
                     its run"
                ));
            }
            libc::SYS_alarm | libc::SYS_setitimer | libc::SYS_timer_create => {
                let place = self.place_of(thread);
                self.session.warn(format_args!(
                    "it set a timer that sends a signal{place}. Such timers run on the real clock, \
                     so a seed may not repeat its run"
                ));
            }
            libc::SYS_flock | libc::SYS_fcntl => wait_for_strangers(thread)?,
            _ => {}
        }
        lockstep.forward().map(drop)
    }

    /// Serves a file call that is not on the disk, has no effect there, or is sure to fail.
    pub(super) fn serve_unresolved(
        &mut self,
        lockstep: &mut Lockstep,
        machine: &mut Machine,
    ) -> io::Result<()> {
        let tracee = lockstep.thread().tracee();
        let (call, target, writes) = match decode(tracee, &lockstep.thread().registers.into()) {
            // A file never makes a read wait.
            Ok(Syscall::Read(read)) if is_stored(tracee, read.fd) => {
                lockstep.keep_turn();
                return Ok(());
            }
            Ok(Syscall::Read(read)) => {
                let is_random =
                    |path: PathBuf| RANDOM_DEVICES.iter().any(|it| path == Path::new(it));
                let random = read
                    .buffers
                    .first()
                    .filter(|_| real_path(tracee, &CallTarget::Fd(read.fd)).is_some_and(is_random));
                return match random {
                    Some(buffer) => {
                        lockstep.give_random(machine, buffer.base as u64, buffer.len as u64)
                    }
                    None => lockstep.forward().map(drop),
                };
            }
            // What is outside need not be durable, and a real sync would take long.
            Ok(Syscall::Sync(descriptor)) if is_stored(tracee, descriptor) => {
                lockstep.thread().answer(0);
                return Ok(());
            }
            Ok(Syscall::Open(target, flags)) => {
                (Call::Open, target, flags & (libc::O_CREAT | libc::O_TRUNC) != 0)
            }
            Ok(Syscall::Write(write)) => (Call::Write, CallTarget::Fd(write.fd), true),
            Ok(Syscall::Copy { to: fd, .. } | Syscall::Allocate { fd, .. }) => {
                (Call::Write, CallTarget::Fd(fd), true)
            }
            Ok(Syscall::Truncate(target, _)) => (Call::SetLen, target, true),
            Ok(Syscall::Rename { from, .. }) => (Call::Rename, from, true),
            Ok(Syscall::Link { to, .. }) => (Call::Link, to, true),
            Ok(Syscall::Symlink { at, .. }) => (Call::Symlink, at, true),
            Ok(Syscall::Remove(target)) => (Call::Unlink, target, true),
            Ok(Syscall::MakeDir(target)) => (Call::CreateDir, target, true),
            _ => return lockstep.forward().map(drop),
        };
        let Some(result) = lockstep.forward()? else { return Ok(()) };
        if let Some(descriptor) = i32::try_from(result).ok().filter(|_| call == Call::Open) {
            self.listings.remove(&descriptor);
        }
        if result >= 0 && !writes {
            return Ok(());
        }
        match self.observer.directory.locate(tracee, &target) {
            Ok(Some(place)) if result < 0 => {
                let (origin, _) = origin_of(&self.caller(lockstep.thread()), &place.name);
                record_failure(machine, &origin, call, result)?;
            }
            Ok(None) if result >= 0 => {
                if let Some(path) = real_path(tracee, &target).filter(|path| is_lasting(path)) {
                    let path = self.shown_path(path);
                    self.session.warn(format_args!(
                        "it wrote to {}, which is outside its current directory, so no crash \
                         touched that",
                        path.display()
                    ));
                }
            }
            _ => {}
        }
        Ok(())
    }
}

/// The path of `target`, whose links are not followed.
fn real_path(tracee: Tracee, target: &CallTarget) -> Option<PathBuf> {
    let link = |descriptor| match descriptor {
        libc::AT_FDCWD => tracee.proc("cwd").read_link().ok(),
        _ => tracee.proc(format_args!("fd/{descriptor}")).read_link().ok(),
    };
    match target {
        CallTarget::Fd(descriptor) => link(*descriptor),
        CallTarget::Path { dir, path, .. } => Some(link(*dir).unwrap_or_default().join(path)),
    }
}

/// Whether `descriptor` is open on a file or a directory.
fn is_stored(tracee: Tracee, descriptor: i32) -> bool {
    let linked = || tracee.proc(format_args!("fd/{descriptor}")).metadata();
    let metadata = tracee.borrow(descriptor).map_or_else(linked, |file| file.metadata());
    metadata.is_ok_and(|it| it.is_file() || it.is_dir())
}

/// Whether what is written at `path` stays there. It does not in a pipe, a device or a `memfd`.
fn is_lasting(path: &Path) -> bool {
    let is_device = path.starts_with("/dev") && !path.starts_with("/dev/shm");
    let is_virtual = ["/proc", "/sys"].iter().any(|dir| path.starts_with(dir));
    path.is_absolute()
        && !is_device
        && !is_virtual
        && !path.to_string_lossy().starts_with("/memfd:")
}
