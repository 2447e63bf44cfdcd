//! One native search from start to end: the started binary, and what all its jobs share.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;
use std::{env, fmt};

use crate::lockstep::files::{Landmarks, WARNINGS_MAX};
use crate::native::protocol::{Addresses, Greeting, Supervision};
use crate::native::rerun::{NativeCall, RERUN_FILE, SESSION_VARIABLE};
use crate::oracle::invariant::brief;
use crate::supervisor::arch::sys;
use crate::supervisor::locks::lock;
use crate::supervisor::scratch::ScratchDir;

/// Settings of glibc on which the reset of a process relies: an arena for each thread, and no cache
/// of freed blocks. Restartable sequences are off because they would show the core's number.
const GLIBC_TUNABLES: &str =
    "glibc.malloc.arena_max=100000:glibc.malloc.tcache_count=0:glibc.pthread.rseq=0";
/// The file in the session's directory that takes what the started binary prints.
const OUTPUT_FILE: &str = "output";
/// How many bytes from the end of the started binary's output are shown if it fails.
const OUTPUT_SHOWN: usize = 2000;

/// The test's binary, started again and waiting in `.native()`.
#[derive(Debug)]
struct Origin {
    process: Child,
    socket: UnixStream,
}

impl Drop for Origin {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// What a job starts with.
#[derive(Debug)]
pub(super) struct NewJob {
    /// A fork of the origin.
    pub(crate) process: i32,
    /// A directory that does not exist yet.
    pub(crate) disk: PathBuf,
    pub(super) supervision: Supervision,
}

#[derive(Debug, Default)]
struct Findings {
    warnings: BTreeSet<String>,
    /// Those that the first job met, which makes the control run.
    first_warnings: BTreeSet<String>,
    /// The reasons for which processes could not be followed.
    refusals: BTreeSet<String>,
}

#[derive(Debug)]
pub(in crate::native) struct Session {
    /// The origin and the directory, until the session is closed. The origin goes first.
    resources: Mutex<Option<(Origin, ScratchDir)>>,
    pub(crate) addresses: Addresses,
    pub(super) landmarks: Landmarks,
    /// How much processor time a thread may use without a system call.
    pub(super) timeout: Duration,
    closing: AtomicBool,
    pub(super) reads_cycle_counter: AtomicBool,
    /// How many jobs have been started, and how many of them are still there.
    jobs: Mutex<(u64, u64)>,
    job_ended: Condvar,
    findings: Mutex<Findings>,
}

impl Session {
    /// Starts the test's binary, and waits until it has come to `call`.
    pub(in crate::native) fn start(call: &NativeCall, timeout: Duration) -> io::Result<Self> {
        let scratch = ScratchDir::new()?;
        let (origin, addresses) = match start_origin(call, scratch.path(), false) {
            Err(_) if call.follows_searches_in_process() => {
                start_origin(call, scratch.path(), true)
            }
            started => started,
        }?;
        let output = scratch.path().join(OUTPUT_FILE).metadata().map(|it| (it.dev(), it.ino()))?;
        let Addresses { disk_descriptor, path_buffers, .. } = addresses;
        Ok(Self {
            landmarks: Landmarks { disk_descriptor, path_buffers, output },
            resources: Mutex::new(Some((origin, scratch))),
            addresses,
            timeout,
            closing: false.into(),
            reads_cycle_counter: false.into(),
            jobs: Mutex::default(),
            job_ended: Condvar::new(),
            findings: Mutex::default(),
        })
    }

    pub(super) fn is_closing(&self) -> bool {
        self.closing.load(Ordering::Relaxed)
    }

    /// Counts a new job, which must call [`end_job`](Self::end_job) even if this fails.
    pub(super) fn begin_job(&self) -> io::Result<NewJob> {
        let mut jobs = lock(&self.jobs);
        *jobs = (jobs.0 + 1, jobs.1 + 1);
        let mut resources = lock(&self.resources);
        let (origin, scratch) = resources.as_mut().ok_or(io::ErrorKind::Interrupted)?;
        let mut id = [0; 4];
        origin.socket.write_all(&[0])?;
        origin.socket.read_exact(&mut id)?;
        let disk = scratch.path().join(format!("job-{:06}", jobs.0));
        let supervision = if jobs.0 == 1 || self.reads_cycle_counter.load(Ordering::Relaxed) {
            Supervision::WithCycleCounter
        } else {
            Supervision::Plain
        };
        match i32::from_ne_bytes(id) {
            error @ ..=0 => Err(io::Error::from_raw_os_error(-error)),
            process => Ok(NewJob { process, disk, supervision }),
        }
    }

    pub(super) fn end_job(&self) {
        lock(&self.jobs).1 -= 1;
        self.job_ended.notify_all();
    }

    pub(crate) fn warn(&self, warning: impl fmt::Display) {
        let is_first_job = lock(&self.jobs).0 == 1;
        let Findings { warnings, first_warnings, .. } = &mut *lock(&self.findings);
        warnings.insert(brief(warning, 1000));
        // Keeping the first in order makes the result the same for any number of jobs.
        if warnings.len() > WARNINGS_MAX {
            warnings.pop_last();
        }
        if is_first_job {
            first_warnings.clone_from(warnings);
        }
    }

    pub(super) fn note_refusal(&self, reason: &str) {
        lock(&self.findings).refusals.insert(reason.to_owned());
    }

    /// Which seeds ran beyond a violation depends on the jobs, and so would their warnings. A search
    /// that was not `complete` therefore gets only those of its control run.
    pub(in crate::native) fn warnings(&self, complete: bool) -> Vec<String> {
        let Findings { warnings, first_warnings, .. } = &*lock(&self.findings);
        if complete { warnings } else { first_warnings }.iter().cloned().collect()
    }

    /// The refusal that the `reason` of an inconclusive report quotes, if any.
    pub(in crate::native) fn refusal_in(&self, reason: &str) -> Option<String> {
        lock(&self.findings).refusals.iter().find(|it| reason.contains(*it)).cloned()
    }

    /// Stops the jobs, waits until their processes have gone, and removes the directory.
    pub(in crate::native) fn close(&self) {
        self.closing.store(true, Ordering::Relaxed);
        let jobs = self.job_ended.wait_while(lock(&self.jobs), |jobs| jobs.1 > 0);
        let _jobs = jobs.unwrap_or_else(PoisonError::into_inner);
        drop(lock(&self.resources).take());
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

fn start_origin(call: &NativeCall, dir: &Path, repeats: bool) -> io::Result<(Origin, Addresses)> {
    fs::write(dir.join(RERUN_FILE), serde_json::to_vec(&call.rerun(repeats))?)?;
    let (output_path, (socket, its_socket)) = (dir.join(OUTPUT_FILE), UnixStream::pair()?);
    let output = File::create(&output_path)?;
    let mut command = command(call)?;
    command.env(SESSION_VARIABLE, dir).stdin(OwnedFd::from(its_socket));
    command.stdout(output.try_clone()?).stderr(output);
    let origin = Origin { process: command.spawn()?, socket };
    drop(command);
    let mut greeting = String::new();
    BufReader::new(&origin.socket).read_line(&mut greeting)?;
    match serde_json::from_str(&greeting) {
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
