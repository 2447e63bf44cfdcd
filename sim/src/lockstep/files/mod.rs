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
//! | any with an absolute path | as above, once the path is the real one | `names`, `own_names` |
//! | `fcntl` and locks | the kernel | `control` |
//! | those on anything else | the kernel, with a warning if they write | `outside` |

mod changes;
mod control;
mod failures;
mod listings;

mod metadata;
pub(crate) mod names;
mod outside;
mod own_names;
mod streams;
pub(crate) mod syncs;
mod times;
mod transfers;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use super::halt::{Answered, Halt};
use super::process::Lockstep;
use super::threads::traced::Thread;
use super::time::instant::SimulatedTime;
use crate::disk::calls::machine::Machine;
use crate::disk::calls::trace::CallSite;
use crate::disk::calls::traced::CallOrigin;

use crate::disk::call::Call;
use crate::disk::faults::kinds::Fault;
use crate::disk::model::state::DiskState;
use crate::supervisor::arch::{Registers, call_name};
use crate::supervisor::files::arguments::{MemoryCall, Syscall};
use crate::supervisor::files::calls::decode;
use crate::supervisor::files::effect::{CallEffect, PendingEffect, WriteSource};
use crate::supervisor::files::mappings::Mappings;
use crate::supervisor::files::observer::Observer;
use crate::supervisor::files::open_files::SyncErrors;
use crate::supervisor::files::paths::TracedDirectory;
use crate::supervisor::files::player::StepPlayer;
use crate::supervisor::files::resolver::EffectResolver;
use crate::supervisor::files::steps::Caller;
use crate::supervisor::stack::StackReader;
use crate::supervisor::stack::location::CodeLocation;
use crate::supervisor::tracee::Tracee;
use failures::{fail_if_struck, raw_errno, stall};
use syncs::{OwedSync, PendingSync};

/// The key under which all the processes of a job share one reader of stacks.
const ANY_PROCESS: Tracee = Tracee(nix::unistd::Pid::from_raw(0));
/// The most warnings that are kept.
pub(crate) const WARNINGS_MAX: usize = 12;

/// What the front has prepared in every process.
#[derive(Clone, Debug)]
pub(crate) struct Landmarks {
    /// A descriptor that is open on the disk.
    pub(crate) disk_descriptor: i32,
    /// The address of two buffers of [`PATH_BUFFER_LEN`] bytes.
    pub(crate) path_buffers: u64,
    /// The device and inode of the file that is its standard output and error.
    pub(crate) output: (u64, u64),
    /// The directory for temporary files, as the code before `.native()` has left it.
    pub(crate) temporary: Arc<Path>,
}

pub(crate) const PATH_BUFFER_LEN: usize = 8192;

/// What a process has done that its front must know of.
#[derive(Debug, Default)]
pub(crate) struct Conduct {
    pub(crate) warnings: BTreeSet<String>,
    /// The end of its standard error.
    pub(crate) printed: Vec<u8>,
    pub(crate) mapped_files: bool,
    /// The memory that it has mapped at addresses of its own choosing.
    pub(crate) fixed_mappings: Vec<Range<u64>>,
    pub(crate) used_network: bool,
    /// The warning about the first thing that it did which is not simulated.
    pub(crate) unsimulated: Option<String>,
    /// The files outside the disk that its history has written.
    pub(crate) written_outside: BTreeSet<PathBuf>,
    /// One of those that it has then looked at, and that may have been changed or removed since.
    pub(crate) read_back: Option<PathBuf>,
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
    /// Whether any open file may have the mark of `O_DIRECT`.
    uses_direct: bool,
    /// The files outside the disk that an earlier process of its history, or another job, may have written.
    shared_outside: BTreeSet<PathBuf>,
    /// Whether its own directory for temporary files has been made.
    has_temporary: bool,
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
    /// `root` holds a copy of `state`. Earlier processes have `written_outside` it.
    pub(crate) fn new(
        root: &Path,
        state: &DiskState,
        landmarks: Landmarks,
        stacks: Rc<RefCell<StackReader>>,
        written_outside: &BTreeSet<PathBuf>,
    ) -> io::Result<Self> {
        let directory = TracedDirectory::new(root, state)?;
        let observer = Observer { directory, mappings: Mappings::default() };
        let player = StepPlayer::new(state);
        let conduct = Conduct { written_outside: written_outside.clone(), ..Conduct::default() };
        let (shared_outside, (sync_errors, syncs, uses_direct, has_temporary)) =
            (written_outside.clone(), Default::default());
        Ok(Self {
            landmarks,
            stacks,
            observer,
            player,
            sync_errors,
            syncs,
            uses_direct,
            shared_outside,
            has_temporary,
            conduct,
        })
    }

    /// Warns of something that the program does and that is not simulated.
    fn warn_unsimulated(&mut self, warning: String) {
        self.conduct.unsimulated.get_or_insert_with(|| warning.clone());
        self.warn(warning);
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
        let thread = lockstep.thread();
        let (flags, [_, len, ..]) = (thread.int(3), thread.arguments());
        self.conduct.mapped_files |= flags & libc::MAP_ANONYMOUS == 0;
        if flags & libc::MAP_FIXED != 0
            || flags & (libc::MAP_SHARED | libc::MAP_ANONYMOUS) == libc::MAP_SHARED
        {
            return self.use_disk(lockstep, machine);
        } else if flags & libc::MAP_FIXED_NOREPLACE != 0
            && let Ok(start) = u64::try_from(thread.complete()?)
        {
            self.conduct.fixed_mappings.push(start..start + len);
        }
        lockstep.scheduler.keep_turn();
        Ok(())
    }

    /// Fails the current call, and says so, if it only looks at the disk and a fault strikes it.
    fn fail_look(&self, thread: &mut Thread, machine: &mut Machine) -> bool {
        let resolver = EffectResolver { directory: &self.observer.directory, tracee: **thread };
        let resolve = || resolver.resolve(decode(**thread, &thread.registers).ok()?).ok()?;
        let pending = machine.disk.injector.may_bring(Fault::Eio).then(resolve).flatten();
        let Some(PendingEffect { name, fault_target: Some((call, faults)), .. }) = pending else {
            return false;
        };
        let ((origin, caller), first) = (self.origin(thread, &name), machine.run.trace.len());
        machine.disk.injector.only_looks = call != Call::List;
        let errno = fail_if_struck(machine, &origin, call, faults);
        machine.disk.injector.only_looks = false;
        mark_stack(machine, first, caller.stack());
        errno.inspect(|&errno| thread.fail(raw_errno(errno))).is_some()
    }

    /// Answers a call that reads, changes or syncs the disk, if that is what it is aimed at.
    pub(super) fn use_disk(&mut self, lockstep: &mut Lockstep, machine: &mut Machine) -> Answered {
        let thread = lockstep.thread();
        // The kernel will refuse a bad address, path or descriptor too.
        let syscall = decode(**thread, &thread.registers).unwrap_or(Syscall::Irrelevant);
        if let Syscall::Memory(MemoryCall::Unmap(gone)) = &syscall {
            let rests = |it: &Range<u64>| {
                [it.start..it.end.min(gone.start), it.start.max(gone.end)..it.end]
            };
            let fixed = &mut self.conduct.fixed_mappings;
            *fixed = fixed.iter().flat_map(rests).filter(|rest| !rest.is_empty()).collect();
        }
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
                    self.warn_unsimulated(note);
                }
                thread.fail(errno);
                return Ok(());
            }
            CallEffect::OnlyLooks if self.fail_look(thread, machine) => return Ok(()),
            CallEffect::OnlyLooks => return Ok(self.leave_disk_alone(lockstep, machine, syscall)?),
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
        if stall(lockstep, machine, &origin) {
            mark_stack(machine, first, stack);
            return Ok(());
        }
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
        if machine.run.trace.iter().skip(first).any(|event| event.change.is_some()) {
            lockstep.threads.end_delays(|delay| delay.ends_at_change);
        }
        Ok(answered?)
    }
}

/// Notes that the events from `first` on came from the stack that has this hash.
fn mark_stack(machine: &mut Machine, first: usize, stack: u64) {
    machine.run.trace.iter_mut().skip(first).for_each(|event| event.stack = stack);
}
