//! Runs the user's commands, each in a directory of its own and within its time.

use std::io::{self, PipeReader, PipeWriter, Read};
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

use super::scratch::ScratchDir;
use crate::disk::control::host;
use crate::disk::faults::kinds::Faults;
use crate::disk::model::state::DiskState;

/// How much of a command's output a report shows: the end of it.
const OUTPUT_SHOWN: usize = 2000;
const TICK: Duration = Duration::from_millis(20);

/// A new process holds its parent's descriptors for a moment, and a file that is open for writing
/// cannot be executed. So none starts while an image with executable files is being written.
static STARTING: RwLock<()> = RwLock::new(());

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A command that did not succeed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct CommandFailure {
    /// Completes a sentence such as "--check ...".
    pub(crate) how: String,
    pub(crate) hung: bool,
    pub(crate) output: String,
}

impl CommandFailure {
    /// As a message about `command`, with `context` after the first clause.
    pub(crate) fn about(&self, command: &str, context: &str) -> String {
        let lines = self.output.lines().map(|line| format!("\n  | {line}"));
        format!("{command} {}{context}{}", self.how, lines.collect::<Vec<_>>().concat())
    }
}

/// The reading end of a pipe, and what has come out of it.
#[derive(Debug)]
pub(crate) struct OutputPipe {
    pipe: PipeReader,
    bytes: Mutex<Vec<u8>>,
    /// The oldest bytes are dropped to keep to this many.
    capacity: usize,
    ended: AtomicBool,
}

impl OutputPipe {
    pub(crate) fn new(capacity: usize) -> io::Result<(Self, PipeWriter)> {
        let (pipe, writer) = io::pipe()?;
        rustix::io::ioctl_fionbio(&pipe, true)?;
        Ok((Self { pipe, bytes: Mutex::default(), capacity, ended: false.into() }, writer))
    }

    /// For output that is only shown.
    pub(crate) fn tail() -> io::Result<(Self, PipeWriter)> {
        Self::new(OUTPUT_SHOWN)
    }

    /// What has been written so far.
    pub(crate) fn pull(&self) -> MutexGuard<'_, Vec<u8>> {
        // No pipe holds more, and a writer that never stops must not keep us here.
        const PIPE_MAX: u64 = 1 << 20;
        let mut bytes = lock(&self.bytes);
        if (&self.pipe).take(PIPE_MAX).read_to_end(&mut bytes).is_ok_and(|it| it < 1 << 20) {
            self.ended.store(true, Ordering::Relaxed);
        }
        let excess = bytes.len().saturating_sub(self.capacity);
        bytes.drain(..excess);
        bytes
    }
}

/// One copy of the disk, and the file of acknowledgements beside it.
#[derive(Debug)]
pub(crate) struct ImageDir {
    pub(crate) disk: PathBuf,
    acked: PathBuf,
    _scratch: ScratchDir,
}

/// What all the commands of a search have in common.
#[derive(Debug)]
pub(crate) struct CommandShell {
    pub(crate) scratch: PathBuf,
    pub(crate) timeout: Duration,
    /// Set when the user interrupts the search.
    pub(crate) stop: Arc<AtomicBool>,
}

impl CommandShell {
    pub(crate) fn stage(&self, state: &DiskState, acked: &[u8]) -> io::Result<ImageDir> {
        let scratch = ScratchDir::within(&self.scratch)?;
        let (disk, file) = (scratch.path().join("disk"), scratch.path().join("acked"));
        std::fs::write(&file, acked)?;
        let executable = state.files().iter().any(|&(_, ino)| state.node(ino).mode & 0o111 != 0);
        let _alone = executable.then(|| STARTING.write());
        host::store(state, &disk)?;
        Ok(ImageDir { disk, acked: file, _scratch: scratch })
    }

    /// Reads `outputs` until the command is `done`. False if its time is up first, or we must stop.
    pub(crate) fn wait_for(&self, outputs: &[&OutputPipe], mut done: impl FnMut() -> bool) -> bool {
        let (mut waited, mut nap) = (Duration::ZERO, Duration::from_micros(50));
        while !done() {
            if waited >= self.timeout || self.stop.load(Ordering::Relaxed) {
                return false;
            }
            let began = std::time::Instant::now();
            let open = outputs.iter().filter(|output| !output.ended.load(Ordering::Relaxed));
            let mut pipes: Vec<_> =
                open.map(|output| PollFd::new(output.pipe.as_fd(), PollFlags::POLLIN)).collect();
            if pipes.is_empty() {
                std::thread::sleep(nap);
                nap = TICK.min(2 * nap);
            } else {
                let _ = poll(&mut pipes, u8::try_from(TICK.as_millis()).unwrap_or(u8::MAX));
                for output in outputs {
                    drop(output.pull());
                }
            }
            // Time for which the machine was suspended does not count against the command.
            waited += began.elapsed().min(10 * TICK);
        }
        true
    }

    /// What is wrong with how a command ended, or did not.
    pub(crate) fn judge(
        &self,
        status: Option<ExitStatus>,
        output: &OutputPipe,
    ) -> io::Result<Option<CommandFailure>> {
        let how = match status.map(|status| (status.code(), status.signal().unwrap_or(0))) {
            _ if self.stop.load(Ordering::Relaxed) => return Err(io::Error::other("interrupted")),
            Some((Some(0), _)) => return Ok(None),
            Some((Some(code), _)) => format!("exited with status {code}"),
            Some((None, signal)) => format!("was killed by signal {signal}"),
            None => format!("did not end within {:?}, the time-out", self.timeout),
        };
        let output = String::from_utf8_lossy(&output.pull()).into_owned();
        Ok(Some(CommandFailure { how, hung: status.is_none(), output }))
    }

    /// Runs a command untraced, and then ends whatever it left running in its process group.
    pub(crate) fn run(&self, mut command: Command) -> io::Result<Option<CommandFailure>> {
        let (output, writer) = OutputPipe::tail()?;
        command.stdout(writer.try_clone()?).stderr(writer);
        let (mut child, pid) = start(command)?;
        // Until it is reaped, its number cannot come to mean another group.
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        let ended =
            self.wait_for(&[&output], || waitid(Id::Pid(pid), flags) != Ok(WaitStatus::StillAlive));
        let _ = killpg(pid, Signal::SIGKILL);
        let _ = child.kill();
        let status = child.wait()?;
        self.judge(ended.then_some(status), &output)
    }
}

impl ImageDir {
    /// `script` under `sh`, in a process group of its own, where Ctrl-C cannot pass for a failure.
    pub(crate) fn command(&self, script: &str, round: u32, faults: Faults) -> Command {
        let faults = if faults.is_empty() { String::new() } else { faults.to_string() };
        let mut command = Command::new(Path::new("/bin/sh"));
        command.arg0("sh").arg("-c").arg(script).current_dir(&self.disk);
        command.stdin(Stdio::null()).process_group(0);
        command.env("PWD", &self.disk).env("WRECKON_ACKED", &self.acked);
        command.env("WRECKON_ROUND", round.to_string()).env("WRECKON_FAULTS", faults);
        command.env("WRECKON_ORIGIN", std::env::current_dir().unwrap_or_default());
        command
    }
}

/// Starts a command, and closes our copies of the pipes that it was given.
pub(crate) fn start(mut command: Command) -> io::Result<(Child, Pid)> {
    let _starting = STARTING.read();
    let child = command.spawn()?;
    let pid = Pid::from_raw(child.id().cast_signed());
    Ok((child, pid))
}
