//! Runs a command under ptrace, and records what it does to its directory.
//!
//! A seccomp filter stops each thread just before the system calls that matter to a disk. The call
//! is decoded, and its paths and descriptors are looked up, to learn what it would change. The
//! recorder then fails it on purpose, or lets the kernel make it and writes down the result. At the
//! end, the recording is played into the model, which must agree with the real directory.
//!
//! ```text
//! tracer ──── stops each thread at the calls that the seccomp filter picks
//! syscalls ── decodes a call's arguments
//! effect ──── finds out what the call would do to the directory, with the help of `paths`
//! recorder ── injects faults, and writes down what the kernel then did
//! mirror ──── the model's view, to find changes in mappings and to check the recording by
//! ```
//!
//! Only `tracer` knows how threads are scheduled, so another ptrace loop can use the rest.

pub(crate) mod effect;
pub(crate) mod mirror;
pub(crate) mod paths;
pub(crate) mod recorder;
pub(crate) mod syscalls;
pub(crate) mod tracee;
mod tracer;

use std::{io, thread};

use crate::supervisor::faults::PlannedFault;
use crate::supervisor::input::CommandInput;
use crate::supervisor::recording::{BYTES_MAX, Recording};
use crate::supervisor::shell::{CommandShell, OutputPipe};
use recorder::Recorder;
use tracer::KillSwitch;

/// Traces `script` in a copy of the input's disk. Reads are stopped at only if a fault may
/// have to strike them. The error is why the recording cannot be trusted.
pub(crate) fn record(
    shell: &CommandShell,
    script: &str,
    input: &CommandInput,
    planned_fault: Option<PlannedFault>,
    reads: bool,
) -> io::Result<Recording> {
    let image = shell.stage(&input.state, input.acked.bytes())?;
    let ((acks, stdout), (errors, stderr)) = (OutputPipe::new(BYTES_MAX)?, OutputPipe::tail()?);
    let mut command = image.command(script, input.round, input.faults);
    command.stdout(stdout).stderr(stderr);
    let mut recorder = Recorder::new(&image.disk, &input.state, &acks, planned_fault)?;
    let (kill_switch, filter) = (KillSwitch::default(), syscalls::filter(reads)?);
    let (ended, status) = thread::scope(|threads| {
        // A thread of its own waits for these children and for no others.
        let tracer = threads.spawn(|| tracer::trace(command, filter, &mut recorder, &kill_switch));
        let ended = shell.wait_for(&[&acks, &errors], || tracer.is_finished());
        if !ended {
            kill_switch.trigger();
        }
        (ended, tracer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    let failure = shell.judge(ended.then_some(status?), &errors)?;
    recorder.finish(failure)
}
