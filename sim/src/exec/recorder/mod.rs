//! Writes down what each stopped call does, and injects the run's fault.
//!
//! Whoever runs the threads calls [`Recorder::enter`] when the filter stops one, and is told what
//! to do next. Only one watched call may be in the kernel at a time, so that the order of the
//! recording is the order in which things happened.
//!
//! ```text
//!  enter ─┬─ Resume ─────────────────────────────────► the thread runs on
//!         ├─ Watch ── the kernel makes the call ─┬─ leave
//!         │                                      └─ abandon, if the thread is killed meanwhile
//!         └─ Sync ─── other threads may run ──────── end_sync
//! ```

mod enter;
pub(crate) mod faults;
mod leave;
pub(crate) mod load;
mod mirror;
pub(crate) mod recording;
mod syncs;
mod threads;

use std::collections::BTreeSet;
use std::io;
use std::path::Path;

use super::process::failure::CommandFailure;
use super::process::output::OutputPipe;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::disk::model::state::DiskState;
use crate::exec::tracer::activity::Activity;
use crate::supervisor::arch::Registers;
use crate::supervisor::files::effect::{CallEffect, PendingEffect, WriteSource};
use crate::supervisor::files::escaped::{BYTES_MAX, EscapedBytes};
use crate::supervisor::files::mappings::Mappings;
use crate::supervisor::files::observer::Observer;
use crate::supervisor::files::open_files::SyncErrors;
use crate::supervisor::files::paths::TracedDirectory;
use crate::supervisor::files::steps::{Caller, RecordedOp, RecordedStep, STEPS_MAX, over_limit};
use crate::supervisor::image::ImageDir;
use crate::supervisor::tracee::Tracee;
use faults::{PlannedFault, SyscallFaultInjector};
use mirror::ModelMirror;
use recording::Recording;
pub(crate) use syncs::PendingSync;
use threads::Threads;

#[derive(Clone, Copy, Debug)]
pub(crate) struct RecorderOptions<'a> {
    /// The kinds of fault that this run, or another that is planned from it, may get.
    pub(crate) faults: Faults,
    pub(crate) planned_fault: Option<PlannedFault>,
    /// The pipe whose lines are acknowledgements.
    pub(crate) acks: &'a OutputPipe,
}

/// What to do with a thread whose call the recorder has looked at.
#[derive(Debug)]
pub(crate) enum Entered {
    Resume,
    /// Let it make the call, and stop it again at the end.
    Watch(Box<PendingCall>),
    /// Keep it stopped for as long as its sync is to take.
    Sync(PendingSync),
}

/// A call that the kernel is making.
#[derive(Debug)]
pub(crate) struct PendingCall {
    process: Tracee,
    pending: PendingEffect,
    caller: Caller,
    /// If a fault cuts it short or fails its sync: which, and the call that the thread had asked for.
    struck: Option<(Fault, Registers)>,
}

impl PendingCall {
    /// Whether it may wait for another thread, which must then be let run.
    pub(crate) fn waits(&self) -> bool {
        let CallEffect::Write { source, .. } = &self.pending.effect else { return false };
        matches!(source, WriteSource::Kernel { waits: true, .. })
    }
}

#[derive(Debug)]
pub(crate) struct Recorder<'a> {
    options: RecorderOptions<'a>,
    observer: Observer,
    threads: Threads,
    mirror: ModelMirror,
    injector: SyscallFaultInjector,
    sync_errors: SyncErrors,
    /// The processes of one thread whose last call was to exit or to become another program.
    ending: BTreeSet<Tracee>,
    /// How much of what is in the pipe of acknowledgements is known to hold no end of a line.
    searched: usize,
    steps: Vec<RecordedStep>,
    /// How many bytes the steps hold.
    bytes: usize,
    notes: BTreeSet<String>,
}

impl<'a> Recorder<'a> {
    /// A recorder for the directory `root`, which holds a copy of `state`.
    pub(crate) fn new(
        root: &Path,
        state: &DiskState,
        options: RecorderOptions<'a>,
    ) -> io::Result<Self> {
        Ok(Self {
            options,
            observer: Observer {
                directory: TracedDirectory::new(root, state)?,
                mappings: Mappings::default(),
            },
            threads: Threads::default(),
            mirror: ModelMirror::new(state),
            injector: SyscallFaultInjector::new(options.planned_fault),
            sync_errors: SyncErrors::default(),
            ending: BTreeSet::new(),
            searched: 0,
            steps: Vec::new(),
            bytes: 0,
            notes: BTreeSet::new(),
        })
    }

    /// What has been recorded so far.
    pub(crate) fn steps(&self) -> &[RecordedStep] {
        &self.steps
    }

    /// Notes a new thread or process, before its parent has run on. It may be told more than once.
    pub(crate) fn born(&mut self, tracee: Tracee) {
        if !self.threads.knows(tracee) && self.threads.process_of(tracee) == tracee {
            self.observer.mappings.inherit(tracee);
        }
    }

    /// Prepares a new thread or process, which is stopped before its first instruction.
    pub(crate) fn first_stop(&mut self, tracee: Tracee) {
        self.born(tracee);
        self.observer.mappings.watch_new(tracee);
    }

    /// Notes that a thread has ended, or has become another program.
    pub(crate) fn forget(&mut self, tracee: Tracee) {
        self.threads.forget(tracee);
        self.observer.mappings.end(tracee, self.ending.remove(&tracee));
    }

    /// Adds a sentence for the report.
    pub(crate) fn note(&mut self, note: String) {
        self.notes.insert(note);
    }

    /// Fails unless there is room for `bytes` more, and gives their number.
    fn room(&self, bytes: u64) -> io::Result<usize> {
        let fits = usize::try_from(bytes).ok().filter(|&bytes| bytes <= BYTES_MAX - self.bytes);
        fits.filter(|_| self.steps.len() < STEPS_MAX).ok_or_else(over_limit)
    }

    pub(crate) fn push(&mut self, step: RecordedStep) -> io::Result<()> {
        self.bytes += self.room(step.weight() as u64)?;
        self.steps.push(step);
        Ok(())
    }

    /// Records what has happened with no call to the disk: lines printed, and stores to mappings.
    /// `stopped` is the thread that is known not to be running.
    ///
    /// The lines come first. Mappings are looked at before each write to a pipe, so any store that
    /// is found now was made after them.
    pub(crate) fn catch_up(&mut self, stopped: Option<Tracee>) -> io::Result<()> {
        self.collect_acks()?;
        if self.observer.mappings.is_idle() {
            return Ok(());
        }
        self.mirror.catch_up(&self.steps)?;
        let stop_threads =
            || stop_running(stopped.into_iter().flat_map(|it| self.threads.besides(it)));
        let stores = self.observer.mappings.stores(
            self.mirror.state(),
            &self.mirror.player,
            stop_threads,
        )?;
        stores.into_iter().try_for_each(|store| self.push(store))
    }

    fn collect_acks(&mut self) -> io::Result<()> {
        let printed = &mut self.options.acks.pull().bytes;
        let end = printed.iter().skip(self.searched).rposition(|&byte| byte == b'\n');
        let lines: Vec<_> = printed.drain(..end.map_or(0, |end| self.searched + end + 1)).collect();
        self.searched = printed.len();
        self.room(self.searched as u64 + 1)?;
        for line in lines.split_inclusive(|&byte| byte == b'\n') {
            let line = EscapedBytes(line[..line.len() - 1].into());
            self.push(RecordedStep::new(Path::new(""), RecordedOp::Ack(line)))?;
        }
        Ok(())
    }

    /// The recording, once every thread has ended, if it agrees with the real directory.
    pub(crate) fn finish(
        mut self,
        image: &mut ImageDir,
        failure: Option<CommandFailure>,
    ) -> io::Result<Recording> {
        self.catch_up(None)?;
        self.mirror.catch_up(&self.steps)?;
        if let Some(path) = image.find_difference(self.mirror.state())? {
            return Err(io::Error::other(format!(
                "{} is not as the traced calls would have left it, so something that is not \
                 modelled, or a process that was not traced, changed the directory",
                path.display()
            )));
        }
        let Self { steps, injector, notes, .. } = self;
        Ok(Recording {
            steps,
            failure,
            fault_targets: injector.fault_targets,
            notes,
            without_fault: None,
        })
    }
}

/// Stops those of `threads` that are running. Their stops reach the ptrace loop like any others.
///
/// A thread that sleeps is left alone, since an interruption would make some calls fail.
fn stop_running(threads: impl Iterator<Item = Tracee>) {
    /// How long a thread is given to stop, in naps. It needs a processor to do so.
    const NAPS_MAX: u32 = 10_000;
    let is_running = |thread: &Tracee| thread.activity() == Activity::Running;
    let interrupt = |thread: &Tracee| nix::sys::ptrace::interrupt(thread.0).is_ok();
    let mut running: Vec<_> = threads.filter(is_running).filter(interrupt).collect();
    for _ in 0..NAPS_MAX {
        running.retain(is_running);
        if running.is_empty() {
            break;
        }
        std::thread::sleep(std::time::Duration::from_micros(50));
    }
}
