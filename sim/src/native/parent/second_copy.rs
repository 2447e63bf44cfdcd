//! Starts the test's binary again, and waits until it has come to the call of `.native()`.

use std::env;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command};
use std::time::Duration;

use crate::lockstep::threads::tracer::processor_time;
use crate::native::protocol::{Addresses, Greeting};
use crate::native::rerun::{NativeCall, RERUN_FILE, SESSION_VARIABLE};
use crate::supervisor::arch::sys;
use crate::supervisor::scratch::remove_all;
use crate::supervisor::tracee::{Tracee, stat_fields};

/// Settings of glibc on which the reset of a process relies: an arena for each thread, and no cache
/// of freed blocks. Restartable sequences are off because they would show the core's number.
const GLIBC_TUNABLES: &str =
    "glibc.malloc.arena_max=100000:glibc.malloc.tcache_count=0:glibc.pthread.rseq=0";
/// The file in the session's directory that takes what the started binary prints.
pub(super) const OUTPUT_FILE: &str = "output";
/// The directory for its temporary files. It never gets far enough to remove them itself.
pub(super) const TEMPORARY_DIR: &str = "tmp";
/// How many bytes from the end of the started binary's output are shown if it fails.
const OUTPUT_SHOWN: usize = 2000;

/// The test's binary, started again and waiting in `.native()`.
#[derive(Debug)]
pub(super) struct Origin {
    process: Child,
    pub(super) socket: UnixStream,
}

impl Origin {
    /// The first line that it writes, unless it does nothing for longer than `patience`.
    fn greeting(&self, patience: Duration) -> io::Result<Option<Vec<u8>>> {
        const LOOK_INTERVAL: Duration = Duration::from_millis(200);
        self.socket.set_read_timeout(Some(LOOK_INTERVAL))?;
        let (mut reader, mut line) = (BufReader::new(&self.socket), Vec::new());
        let (mut used, mut idle) = (Duration::ZERO, Duration::ZERO);
        while idle <= patience {
            match reader.read_until(b'\n', &mut line) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                read => return read.and(self.socket.set_read_timeout(None)).map(|()| Some(line)),
            }
            let now = processor_time(self.process.id().cast_signed());
            // One that polls for a lock uses a little.
            let works = now.saturating_sub(std::mem::replace(&mut used, now)) > LOOK_INTERVAL / 50;
            idle = if works { Duration::ZERO } else { idle + LOOK_INTERVAL };
        }
        Ok(None)
    }
}

pub(super) fn age_of_thread() -> Option<Duration> {
    /// The place of a thread's start, in hundredths of a second since the machine's.
    const STARTED: usize = 19;
    let stat = fs::read_to_string(Tracee::own().proc("stat")).ok()?;
    let started = Duration::from_millis(10 * stat_fields(&stat).get(STARTED)?.parse::<u64>().ok()?);
    let now: f64 = fs::read_to_string("/proc/uptime").ok()?.split(' ').next()?.parse().ok()?;
    Duration::try_from_secs_f64(now).ok()?.checked_sub(started)
}

impl Drop for Origin {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// The command that runs the test function of `call`, and no other.
fn command(call: &NativeCall) -> io::Result<Command> {
    let mut command = Command::new(env::current_exe()?);
    match call.thread.as_deref() {
        Some("main") => command.args(env::args_os().skip(1)),
        Some(test) => command.args(["--exact", "--nocapture", "--include-ignored", "--", test]),
        None => {
            let reason = "call it on the thread of a #[test], or on the main thread, and not on one \
                          that has no name";
            return Err(io::Error::other(reason));
        }
    };
    // The harness would otherwise lay out its memory by the number of cores.
    command.env("RUST_TEST_THREADS", "2").env("GLIBC_TUNABLES", GLIBC_TUNABLES);
    // In a group of its own it survives Ctrl-C, and can then remove the directory.
    command.process_group(0);
    isolate_from_surroundings(&mut command);
    Ok(command)
}

/// Turns off address randomisation, where that is allowed. If it is not, all forks of the one origin
/// still have the same addresses. Also closes the descriptors that the test has inherited, which
/// would shift the numbers of a process's own, and which every fork would have to copy.
#[expect(unsafe_code, reason = "system calls between fork and exec")]
fn isolate_from_surroundings(command: &mut Command) {
    // SAFETY: the closure makes only system calls, which take no pointer.
    unsafe {
        command.pre_exec(|| {
            libc::personality(libc::ADDR_NO_RANDOMIZE.cast_unsigned().into());
            libc::syscall(sys::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC);
            Ok(())
        });
    }
}

pub(super) fn start_origin(
    call: &NativeCall,
    dir: &Path,
    repeats: bool,
    patience: Duration,
) -> io::Result<(Origin, Addresses)> {
    fs::write(dir.join(RERUN_FILE), serde_json::to_vec(&call.rerun(repeats))?)?;
    let (output_path, (socket, its_socket)) = (dir.join(OUTPUT_FILE), UnixStream::pair()?);
    let output = File::create(&output_path)?;
    let mut command = command(call)?;
    let temporary = dir.join(TEMPORARY_DIR);
    remove_all(&temporary).and_then(|()| fs::create_dir(&temporary))?;
    command.env(SESSION_VARIABLE, dir).env("TMPDIR", temporary).stdin(OwnedFd::from(its_socket));
    command.stdout(output.try_clone()?).stderr(output);
    let origin = Origin { process: command.spawn()?, socket };
    drop(command);
    let Some(greeting) = origin.greeting(patience)? else {
        let reason = format!(
            "the test's binary was started again in order to come to `.native()` at {}, but waits \
             for something before that. Does the test hold a lock that its second copy needs too?",
            call.place
        );
        return Err(io::Error::new(io::ErrorKind::TimedOut, reason));
    };
    match serde_json::from_slice(&greeting) {
        Ok(Greeting::Ready(addresses)) => Ok((origin, addresses)),
        Ok(Greeting::Refused(reason)) => Err(io::Error::other(reason)),
        Err(_) => {
            let output = fs::read(output_path)?;
            let output =
                String::from_utf8_lossy(&output[output.len().saturating_sub(OUTPUT_SHOWN)..]);
            Err(io::Error::other(format!(
                "the test's binary was started again in order to come to `.native()` at {}, but \
                 ended before that. The code before that call must do the same each time, on the \
                 thread of a #[test] or the main thread. It printed:\n{}",
                call.place,
                output.trim()
            )))
        }
    }
}
