//! The calls of a real process on its directory, made in the disk model too.
//!
//! The files are real, so the kernel answers for locks, mappings and most errors. But the model
//! decides what goes wrong, as it does in process: each call that a fault could strike is put to the
//! machine's own injector first.
//!
//! | Calls | Made by | File |
//! |---|---|---|
//! | reads and writes | the model; the real file is then made to agree | `transfers` |
//! | syncs | the model alone, with a start and an end | `syncs` |
//! | all other changes | the kernel; what it did is then played into the model | `changes` |
//! | `stat` and listings | the kernel, and what differs between runs is replaced | `metadata`, `listings` |
//! | any with an absolute path | as above, once the path is the real one | `names` |
//! | those on anything else | the kernel, with a warning if they write | `outside` |

mod changes;
mod failures;
mod listings;
mod locks;
mod metadata;
pub(super) mod names;
mod outside;
pub(crate) mod syncs;
mod transfers;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use std::io::{self, ErrorKind};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use super::halt::{Answered, Halt};
use super::process::Lockstep;
use super::threads::traced::Thread;
use super::time::instant::SimulatedTime;
use crate::disk::calls::machine::Machine;
use crate::disk::calls::trace::CallSite;
use crate::disk::calls::traced::CallOrigin;

use crate::disk::model::state::DiskState;
use crate::supervisor::arch::{Registers, call_name};
use crate::supervisor::files::arguments::{MemoryCall, Syscall};
use crate::supervisor::files::calls::decode;
use crate::supervisor::files::effect::{CallEffect, EffectResolver, PendingEffect, WriteSource};
use crate::supervisor::files::mappings::Mappings;
use crate::supervisor::files::observer::Observer;
use crate::supervisor::files::open_files::SyncErrors;
use crate::supervisor::files::paths::TracedDirectory;
use crate::supervisor::files::player::StepPlayer;
use crate::supervisor::files::steps::Caller;
use crate::supervisor::stack::StackReader;
use crate::supervisor::stack::location::CodeLocation;
use crate::supervisor::tracee::Tracee;
use syncs::{OwedSync, PendingSync};

/// The key under which all the processes of a job share one reader of stacks.
const ANY_PROCESS: Tracee = Tracee(nix::unistd::Pid::from_raw(0));
/// The most warnings that are kept.
pub(crate) const WARNINGS_MAX: usize = 12;

/// What the front has prepared in every process.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Landmarks {
    /// A descriptor that is open on the disk.
    pub(crate) disk_descriptor: i32,
    /// The address of two buffers of [`PATH_BUFFER_LEN`] bytes.
    pub(crate) path_buffers: u64,
    /// The device and inode of the file that is its standard output and error.
    pub(crate) output: (u64, u64),
}

pub(crate) const PATH_BUFFER_LEN: usize = 8192;

/// What a process has done that its front must know of.
#[derive(Debug, Default)]
pub(crate) struct Conduct {
    pub(crate) warnings: BTreeSet<String>,
    /// The end of its standard error.
    pub(crate) printed: Vec<u8>,
    pub(crate) mapped_files: bool,
    pub(crate) used_network: bool,
    /// Each with the index in the trace of its write.
    pub(crate) owed_syncs: Vec<(usize, OwedSync)>,
}

/// The file calls of one process.
#[derive(Debug)]
pub(crate) struct FileCalls {
    landmarks: Landmarks,
    stacks: Rc<RefCell<StackReader>>,
    observer: Observer,
    player: StepPlayer,
    sync_errors: SyncErrors,
    /// By the number of the thread that is in it.
    syncs: BTreeMap<u32, PendingSync>,
    pub(crate) conduct: Conduct,
}

/// A call on the directory that is being answered.
#[derive(Debug)]
struct DiskCall {
    pending: PendingEffect,
    caller: Caller,
    origin: CallOrigin,
    now: SimulatedTime,
}

impl FileCalls {
    /// `root` holds a copy of `state`.
    pub(crate) fn new(
        root: &Path,
        state: &DiskState,
        landmarks: Landmarks,
        stacks: Rc<RefCell<StackReader>>,
    ) -> io::Result<Self> {
        let directory = TracedDirectory::new(root, state)?;
        let observer = Observer { directory, mappings: Mappings::default() };
        let player = StepPlayer::new(state);
        let (sync_errors, syncs, conduct) = Default::default();
        Ok(Self { landmarks, stacks, observer, player, sync_errors, syncs, conduct })
    }

    fn warn(&mut self, warning: String) {
        self.conduct.warnings.insert(warning);
        if self.conduct.warnings.len() > WARNINGS_MAX {
            self.conduct.warnings.pop_last();
        }
    }

    fn locate(&self, thread: &Thread, registers: &Registers) -> Arc<CodeLocation> {
        self.stacks.borrow_mut().locate(ANY_PROCESS, **thread, registers)
    }

    /// Who makes the call of `thread` on `name`.
    fn origin(&self, thread: &Thread, name: &Path) -> (CallOrigin, Caller) {
        let (code, by) = (self.locate(thread, &thread.registers), call_name(thread.number()));
        let origin = CallOrigin { site: code.site(by, name), path: name.into() };
        (origin, Caller { by: by.into(), code: Some(code), thread: 0 })
    }

    /// Where a stopped thread is, as in " at src/log.rs:12". It is empty if that is not known.
    pub(crate) fn place_of(&self, thread: &Thread) -> String {
        // The reader looks just before the instruction pointer, where a system call would be.
        let registers = thread.registers.at(thread.registers.instruction_pointer() + 1);
        let code = self.locate(thread, &registers);
        match (code.site("", Path::new("")), &code.function) {
            (site @ CallSite::Source(_), _) => format!(" at {site}"),
            (_, Some(function)) => format!(" in {function}"),
            (_, None) => String::new(),
        }
    }

    pub(super) fn map(&mut self, lockstep: &mut Lockstep, machine: &mut Machine) -> Answered {
        self.conduct.mapped_files = true;
        if lockstep.thread().int(3) & (libc::MAP_SHARED | libc::MAP_FIXED) != 0 {
            return self.use_disk(lockstep, machine);
        }
        lockstep.scheduler.keep_turn();
        Ok(())
    }

    /// Answers a call that reads, changes or syncs the disk, if that is what it is aimed at.
    pub(super) fn use_disk(&mut self, lockstep: &mut Lockstep, machine: &mut Machine) -> Answered {
        let thread = lockstep.thread();
        // The kernel will refuse a bad address, path or descriptor too.
        let syscall = decode(**thread, &thread.registers).unwrap_or(Syscall::Irrelevant);
        let resolver = EffectResolver { directory: &self.observer.directory, tracee: **thread };
        let pending = match resolver.resolve(syscall.clone()) {
            Ok(Some(pending)) => pending,
            Err(error) if error.kind() == ErrorKind::Unsupported => return Err(error.into()),
            Ok(None) | Err(_) => return Ok(self.leave_disk_alone(lockstep, machine, syscall)?),
        };
        let is_idle = match pending.effect {
            CallEffect::Unmodelled(what) => return Err(Halt::Unsupported(format!("used {what}"))),
            CallEffect::Decline { errno, note } => {
                if let Some(note) = note {
                    self.warn(note);
                }
                thread.fail(errno);
                return Ok(());
            }
            // A read at the end of a file gives nothing, and never waits.
            CallEffect::Read { len, .. } => len == 0,
            CallEffect::Memory { ref call, file: None } => {
                !self.observer.mappings.is_touched_by(thread.first_of_process(), call)
            }
            _ => false,
        };
        if is_idle {
            lockstep.scheduler.keep_turn();
            return Ok(());
        }
        self.record_stores(lockstep.now(), machine)?;
        let (origin, caller) = self.origin(lockstep.thread(), &pending.name);
        let (first, stack) = (machine.run.trace.len(), caller.stack());
        let call = DiskCall { pending, caller, origin, now: lockstep.now() };
        let answered = match &call.pending.effect {
            CallEffect::Read { .. } => self.read(lockstep, machine, &call),
            CallEffect::Write { source: WriteSource::Memory(_), .. } => {
                self.write(lockstep, machine, &call)
            }
            CallEffect::Sync(_) | CallEffect::Memory { call: MemoryCall::Sync(_), .. } => {
                self.begin_sync(lockstep, machine, call);
                Ok(())
            }
            _ => self.change(lockstep, machine, &call),
        };
        mark_stack(machine, first, stack);
        Ok(answered?)
    }
}

/// Notes that the events from `first` on came from the stack that has this hash.
fn mark_stack(machine: &mut Machine, first: usize, stack: u64) {
    machine.run.trace.iter_mut().skip(first).for_each(|event| event.stack = stack);
}
