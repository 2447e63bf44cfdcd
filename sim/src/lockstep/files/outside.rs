//! Calls that change nothing on the disk. The kernel makes them, and those that take the process
//! out of the simulation get a warning.

use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::FileCalls;
use super::failures::record_failure;
use crate::disk::call::Call;
use crate::disk::calls::machine::Machine;

use super::changes::open_flags;
use super::streams::{open_fifo, read_stream};
use crate::lockstep::answers::waiting::{by_kernel, complete, forward};
use crate::lockstep::halt::Answered;
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::traced::Thread;
use crate::supervisor::arch::call_name;
use crate::supervisor::files::arguments::{KernelCopy, Syscall, Transfer};
use crate::supervisor::files::paths::CallTarget;
use crate::supervisor::tracee::Tracee;

/// How many bytes are kept from the end of what a process prints on standard error.
const OUTPUT_KEPT: usize = 600;
/// How many of the files that a history has written outside the disk are remembered.
const WRITTEN_OUTSIDE_MAX: usize = 256;

impl FileCalls {
    pub(crate) fn open_socket(&mut self, lockstep: &mut Lockstep, _: &mut Machine) -> Answered {
        if lockstep.thread().int(0) != libc::AF_UNIX {
            self.conduct.used_network = true;
            let place = self.place_of(lockstep.thread());
            self.warn_unsimulated(format!(
                "it used the network{place}, which is not simulated, so a seed may not repeat its run"
            ));
        }
        by_kernel(lockstep)
    }

    pub(crate) fn set_real_timer(&mut self, lockstep: &mut Lockstep, _: &mut Machine) -> Answered {
        let place = self.place_of(lockstep.thread());
        self.warn_unsimulated(format!(
            "it set a timer that sends a signal{place}. Such timers run on the real clock, so a \
             seed may not repeat its run"
        ));
        by_kernel(lockstep)
    }

    /// Answers a call that has no row in the table.
    pub(crate) fn unsimulated(&mut self, lockstep: &mut Lockstep, _: &mut Machine) -> Answered {
        let thread = lockstep.thread();
        let name = match call_name(thread.number()) {
            "" => format!("number {}", thread.number()),
            "fcntl" => format!("fcntl with the command {}", thread.int(1)),
            name => name.to_owned(),
        };
        let place = self.place_of(thread);
        self.warn_unsimulated(format!(
            "it made the system call {name}{place}, which is not simulated. The kernel answered it, \
             so a seed may not repeat its run, and no crash saw what it did"
    ));
        by_kernel(lockstep)
    }

    /// Notes if a call looks at a file outside the disk whose contents depend on another process. Its
    /// argument `index` has the real `path`.
    pub(super) fn note_look(&mut self, thread: &Thread, index: usize, path: &Path) {
        let flags = open_flags(thread).map(|index| thread.int(index));
        let starts_afresh =
            flags.is_some_and(|it| it & (libc::O_WRONLY | libc::O_TRUNC | libc::O_EXCL) != 0);
        if self.shared_outside.is_empty() || starts_afresh {
            return;
        }
        let dir = index.checked_sub(1).map_or(libc::AT_FDCWD, |index| thread.int(index));
        let real = real_path(**thread, &CallTarget::path(dir, path.to_owned(), true));
        let path = self.shown_path(real.unwrap_or_default());
        let is_seen =
            |file: &&PathBuf| **file == path || flags.is_some() && file.parent() == Some(&path);
        if self.conduct.read_back.is_none() {
            self.conduct.read_back = self.shared_outside.iter().find(is_seen).cloned();
        }
    }

    /// Answers a write to standard output or error, which a search would repeat thousands of times.
    fn capture(&mut self, lockstep: &mut Lockstep, write: &Transfer) {
        if write.fd != libc::STDOUT_FILENO {
            let (len, printed) = (write.len().min(1 << 16) as usize, &mut self.conduct.printed);
            printed.extend(lockstep.thread().gather(&write.buffers, len).unwrap_or_default());
            printed.drain(..printed.len().saturating_sub(OUTPUT_KEPT));
        }
        lockstep.answer_at_once(write.len().cast_signed());
    }

    /// Answers a call that is not on the disk, has no effect there, or is sure to fail.
    pub(super) fn leave_disk_alone(
        &mut self,
        lockstep: &mut Lockstep,
        machine: &mut Machine,
        syscall: Syscall,
    ) -> io::Result<()> {
        let tracee = **lockstep.thread();
        let is_output =
            |fd| tracee.metadata(fd).is_ok_and(|it| (it.dev(), it.ino()) == self.landmarks.output);
        // The kernel would cut these short at the interruption by which a wait is noticed.
        let cannot_wait = match &syscall {
            Syscall::Copy(copy) => is_stored(tracee, copy.from) && is_stored(tracee, copy.to),
            Syscall::Allocate { .. } => true,
            _ => false,
        };
        let (call, target, writes) = match syscall {
            Syscall::Write(write) if is_output(write.fd) => {
                self.capture(lockstep, &write);
                return Ok(());
            }
            // A file never makes a read wait.
            Syscall::Read(read) if is_stored(tracee, read.fd) => {
                lockstep.scheduler.keep_turn();
                return Ok(());
            }
            Syscall::Read(read) => return read_stream(lockstep, machine, &read),
            // What is outside need not be durable, and a real sync would take long.
            Syscall::Sync(fd)
                if is_stored(tracee, fd) && tracee.description(fd)?.flags & libc::O_PATH == 0 =>
            {
                lockstep.thread().answer(0);
                return Ok(());
            }
            Syscall::Open(target, flags) => {
                if let Some(inode) = fifo_at(tracee, &target) {
                    return open_fifo(lockstep, inode, flags);
                }
                (Call::Open, target, flags & (libc::O_CREAT | libc::O_TRUNC) != 0)
            }
            Syscall::Write(write) => (Call::Write, CallTarget::Fd(write.fd), true),
            Syscall::Copy(KernelCopy { to: fd, .. }) | Syscall::Allocate { fd, .. } => {
                (Call::Write, CallTarget::Fd(fd), true)
            }
            Syscall::Truncate(target, _) => (Call::SetLen, target, true),
            Syscall::Rename { from, to, .. } => {
                let is_on_disk =
                    matches!(self.observer.directory.locate(tracee, &from), Ok(Some(_)));
                (Call::Rename, if is_on_disk { from } else { to }, true)
            }
            Syscall::Link { to, .. } => (Call::Link, to, true),
            Syscall::Symlink { at, .. } => (Call::Symlink, at, true),
            Syscall::Remove(target) => (Call::Unlink, target, true),
            Syscall::MakeDir(target) => (Call::CreateDir, target, true),
            _ => return forward(lockstep).map(drop),
        };
        let result = if cannot_wait { Some(complete(lockstep)?) } else { forward(lockstep)? };
        let Some(result) = result else { return Ok(()) };
        if result >= 0 && !writes {
            return Ok(());
        }
        match self.observer.directory.locate(tracee, &target) {
            Ok(Some(place)) if result < 0 => {
                let (origin, _) = self.origin(lockstep.thread(), &place.name);
                record_failure(machine, &origin, call, result)?;
            }
            Ok(None) if result >= 0 => {
                if let Some(path) = real_path(tracee, &target).filter(|path| is_lasting(path)) {
                    let (is_private, path) =
                        (path.starts_with(self.temporary_root()), self.shown_path(path));
                    self.warn(format!(
                        "it wrote to {}, which is outside its current directory, so no crash \
                         touched that",
                        path.display()
                    ));
                    if matches!(call, Call::Open | Call::Write | Call::Rename)
                        && self.conduct.written_outside.len() < WRITTEN_OUTSIDE_MAX
                    {
                        self.shared_outside.extend((!is_private).then(|| path.clone()));
                        self.conduct.written_outside.insert(path);
                    }
                }
            }
            _ => {}
        }
        Ok(())
    }
}

/// The path of `target`, whose links are not followed.
fn real_path(tracee: Tracee, target: &CallTarget) -> Option<PathBuf> {
    let link = |descriptor| tracee.link(descriptor).read_link().ok();
    match target {
        CallTarget::Fd(descriptor) => link(*descriptor),
        CallTarget::Path { dir, path, .. } => Some(link(*dir).unwrap_or_default().join(path)),
    }
}

/// The inode of the FIFO that `target` names, if it names one.
fn fifo_at(tracee: Tracee, target: &CallTarget) -> Option<u64> {
    // Under these we would find our own descriptors. The opening of a pipe never waits.
    let path = real_path(tracee, target)
        .filter(|it| !it.starts_with("/proc") && !it.starts_with("/dev/fd"))?;
    path.metadata().ok().filter(|it| it.file_type().is_fifo()).map(|it| it.ino())
}

/// Whether `descriptor` is open on a file or a directory.
fn is_stored(tracee: Tracee, descriptor: i32) -> bool {
    tracee.metadata(descriptor).is_ok_and(|it| it.is_file() || it.is_dir())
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
