//! Calls that change nothing on the disk. The kernel makes them, and those that take the process
//! out of the simulation get a warning.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::FileCalls;
use super::failures::record_failure;
use crate::disk::call::Call;
use crate::disk::calls::machine::Machine;
use crate::lockstep::answers::identity::give_random;
use crate::lockstep::answers::waiting::{by_kernel, forward};
use crate::lockstep::halt::Answered;
use crate::lockstep::process::Lockstep;
use crate::supervisor::files::arguments::{Syscall, Transfer};
use crate::supervisor::files::paths::CallTarget;
use crate::supervisor::tracee::Tracee;

/// How many bytes are kept from the end of what a process prints on standard error.
const OUTPUT_KEPT: usize = 600;
const RANDOM_DEVICES: [&str; 2] = ["/dev/urandom", "/dev/random"];

impl FileCalls {
    pub(crate) fn open_socket(&mut self, lockstep: &mut Lockstep, _: &mut Machine) -> Answered {
        if lockstep.thread().int(0) != libc::AF_UNIX {
            self.conduct.used_network = true;
            let place = self.place_of(lockstep.thread());
            self.warn(format!("it used the network{place}, which is not simulated, so a seed may not repeat its run"));
        }
        by_kernel(lockstep)
    }

    pub(crate) fn set_real_timer(&mut self, lockstep: &mut Lockstep, _: &mut Machine) -> Answered {
        let place = self.place_of(lockstep.thread());
        self.warn(format!(
            "it set a timer that sends a signal{place}. Such timers run on the real clock, so a \
             seed may not repeat its run"
        ));
        by_kernel(lockstep)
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
            Syscall::Read(read) => {
                let is_random =
                    |path: PathBuf| RANDOM_DEVICES.iter().any(|it| path == Path::new(it));
                let random = read
                    .buffers
                    .first()
                    .filter(|_| real_path(tracee, &CallTarget::Fd(read.fd)).is_some_and(is_random));
                return match random {
                    Some(buffer) => give_random(
                        lockstep,
                        &mut machine.run,
                        buffer.base as u64,
                        buffer.len as u64,
                    ),
                    None => forward(lockstep).map(drop),
                };
            }
            // What is outside need not be durable, and a real sync would take long.
            Syscall::Sync(descriptor) if is_stored(tracee, descriptor) => {
                lockstep.thread().answer(0);
                return Ok(());
            }
            Syscall::Open(target, flags) => {
                (Call::Open, target, flags & (libc::O_CREAT | libc::O_TRUNC) != 0)
            }
            Syscall::Write(write) => (Call::Write, CallTarget::Fd(write.fd), true),
            Syscall::Copy { to: fd, .. } | Syscall::Allocate { fd, .. } => {
                (Call::Write, CallTarget::Fd(fd), true)
            }
            Syscall::Truncate(target, _) => (Call::SetLen, target, true),
            Syscall::Rename { from, .. } => (Call::Rename, from, true),
            Syscall::Link { to, .. } => (Call::Link, to, true),
            Syscall::Symlink { at, .. } => (Call::Symlink, at, true),
            Syscall::Remove(target) => (Call::Unlink, target, true),
            Syscall::MakeDir(target) => (Call::CreateDir, target, true),
            _ => return forward(lockstep).map(drop),
        };
        let Some(result) = forward(lockstep)? else { return Ok(()) };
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
                    let path = self.shown_path(path);
                    self.warn(format!(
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
    let link = |descriptor| tracee.link(descriptor).read_link().ok();
    match target {
        CallTarget::Fd(descriptor) => link(*descriptor),
        CallTarget::Path { dir, path, .. } => Some(link(*dir).unwrap_or_default().join(path)),
    }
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
