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
//! | all other changes | the kernel; what it did is then played into the model | this one |
//! | `stat` and listings | the kernel, and what differs between runs is replaced | `metadata` |
//! | any with an absolute path | as above, once the path is the real one | `paths` |
//! | those on anything else | the kernel, with a warning if they write | `outside` |

mod failures;
mod locks;
mod metadata;
mod outside;
mod paths;
mod syncs;
mod transfers;

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use super::session::Session;
use crate::disk::call::Call;
use crate::disk::calls::machine::{Fd, Machine};
use crate::disk::calls::trace::CallSite;
use crate::disk::calls::traced::CallOrigin;
use crate::disk::errno::Errno;
use crate::disk::faults::injector::FaultInjector;
use crate::disk::faults::kinds::Fault;
use crate::disk::model::names::Ino;
use crate::disk::model::state::DiskState;
use crate::supervisor::lockstep::clock::SimulatedTime;
use crate::supervisor::lockstep::process::{Halt, Lockstep};
use crate::supervisor::lockstep::thread::Thread;
use crate::supervisor::player::{RecordingPlayer, join};
use crate::supervisor::recording::{Caller, RecordedOp, RecordedStep};
use crate::supervisor::stack::StackReader;
use crate::supervisor::trace::effect::{CallEffect, EffectResolver, PendingEffect, WriteSource};
use crate::supervisor::trace::filter;
use crate::supervisor::trace::mappings::Mappings;
use crate::supervisor::trace::observer::Observer;
use crate::supervisor::trace::paths::TracedDirectory;
use crate::supervisor::trace::syscalls::{MemoryCall, decode};
use crate::supervisor::tracee::Tracee;
use failures::{fail_if_struck, raw_errno, record_failure};
use metadata::Listing;
pub(super) use syncs::OwedSync;
use syncs::PendingSync;

/// The key under which all the processes of a job share one reader of stacks.
const ANY_PROCESS: Tracee = Tracee(nix::unistd::Pid::from_raw(0));

const MAY_CHANGE_DIRECTORY: [i64; 5] =
    [libc::SYS_chdir, libc::SYS_fchdir, libc::SYS_chroot, libc::SYS_pivot_root, libc::SYS_setns];

/// The file calls of one process.
#[derive(Debug)]
pub(super) struct FileCalls<'a> {
    session: &'a Session,
    stacks: &'a mut StackReader,
    observer: Observer,
    player: RecordingPlayer,
    /// The model's handle for each descriptor that has been read, written or synced.
    handles: HashMap<i32, Fd>,
    listings: HashMap<i32, Listing>,
    /// Our own descriptors for writing, where the process's cannot be used.
    writers: HashMap<Ino, File>,
    /// By the number of the thread that is in it.
    syncs: BTreeMap<u32, PendingSync>,
    /// Each with the index in the trace of its write.
    owed: Vec<(usize, OwedSync)>,
    mapped_files: bool,
    used_network: bool,
    /// Whether even the calls that only look need their source lines. Those of a check do not,
    /// unless a report is to show them.
    pub(super) needs_lines: bool,
}

impl<'a> FileCalls<'a> {
    /// `root` holds a copy of `state`.
    pub(super) fn new(
        session: &'a Session,
        root: &Path,
        stacks: &'a mut StackReader,
        state: &DiskState,
    ) -> io::Result<Self> {
        let mut directory = TracedDirectory::new(root, state)?;
        directory.is_current_everywhere = true;
        let observer = Observer { directory, mappings: Mappings::default() };
        let player = RecordingPlayer::new(state);
        let (handles, listings, writers, syncs, owed, mapped_files, used_network) =
            Default::default();
        Ok(Self {
            session,
            stacks,
            observer,
            player,
            handles,
            listings,
            writers,
            syncs,
            owed,
            mapped_files,
            used_network,
            needs_lines: true,
        })
    }

    pub(super) fn has_mapped_files(&self) -> bool {
        self.mapped_files
    }

    pub(super) fn has_used_network(&self) -> bool {
        self.used_network
    }

    pub(super) fn into_owed_syncs(self) -> Vec<(usize, OwedSync)> {
        self.owed
    }

    fn caller(&mut self, thread: &Thread) -> Caller {
        let code = self.stacks.locate(ANY_PROCESS, thread.tracee(), &thread.registers.into());
        Caller { by: filter::name(thread.number()).into(), code: Some(code), thread: 0 }
    }

    /// Where a stopped thread is, as in " at src/log.rs:12". It is empty if that is not known.
    pub(super) fn place_of(&mut self, thread: &Thread) -> String {
        // The reader looks just before the instruction pointer, where a system call would be.
        let registers =
            libc::user_regs_struct { rip: thread.registers.rip + 1, ..thread.registers };
        let code = self.stacks.locate(ANY_PROCESS, thread.tracee(), &registers.into());
        match (code.site("", Path::new("")), &code.function) {
            (site @ CallSite::Source(_), _) => format!(" at {site}"),
            (_, Some(function)) => format!(" in {function}"),
            (_, None) => String::new(),
        }
    }

    /// Deals with the call at which the current thread is stopped.
    pub(super) fn serve(
        &mut self,
        lockstep: &mut Lockstep,
        machine: &mut Machine,
    ) -> Result<(), Halt> {
        if MAY_CHANGE_DIRECTORY.contains(&lockstep.thread().number()) {
            self.observer.directory.is_current_everywhere = false;
        }
        if self.serve_path_call(lockstep)? || self.serve_metadata(lockstep, machine)? {
            return Ok(());
        }
        let thread = lockstep.thread();
        if filter::name(thread.number()).is_empty() || !filter_would_stop(thread) {
            return Ok(self.serve_other(lockstep)?);
        }
        self.mapped_files |= thread.number() == libc::SYS_mmap;
        let resolver =
            EffectResolver { directory: &self.observer.directory, tracee: thread.tracee() };
        let resolved =
            decode(thread.tracee(), &thread.registers.into()).and_then(|it| resolver.resolve(it));
        let pending = match resolved {
            Ok(Some(pending)) => pending,
            Err(error) if error.kind() == ErrorKind::Unsupported => return Err(error.into()),
            // The kernel will refuse a bad address, path or descriptor too.
            Ok(None) | Err(_) => return Ok(self.serve_unresolved(lockstep, machine)?),
        };
        let process = thread.first_of_process();
        match pending.effect {
            CallEffect::Unmodelled(what) => return Err(Halt::Unsupported(format!("used {what}"))),
            CallEffect::Decline { errno, note } => {
                if let Some(note) = note {
                    self.session.warn(note);
                }
                thread.fail(errno);
                return Ok(());
            }
            // A read at the end of a file gives nothing, and never waits.
            CallEffect::Read { len: 0, .. } => {
                lockstep.keep_turn();
                return Ok(());
            }
            CallEffect::Memory { ref call, file: None }
                if !self.observer.mappings.is_touched_by(process, call) =>
            {
                lockstep.keep_turn();
                return Ok(lockstep.thread().release()?);
            }
            _ => {}
        }
        self.record_stores(lockstep.now(), machine)?;
        let caller = if self.needs_lines || !self.only_looks(&pending, lockstep.thread(), machine) {
            self.caller(lockstep.thread())
        } else {
            Caller { by: filter::name(lockstep.thread().number()).into(), code: None, thread: 0 }
        };
        let (origin, stack) = origin_of(&caller, &pending.name);
        let (call, first) =
            (DiskCall { pending, caller, origin, now: lockstep.now() }, machine.trace.len());
        let served = match &call.pending.effect {
            CallEffect::Read { .. } => self.read(lockstep, machine, &call),
            CallEffect::Write { source: WriteSource::Memory(_), .. } => {
                self.write(lockstep, machine, &call)
            }
            CallEffect::Sync(_) | CallEffect::Memory { call: MemoryCall::Sync(_), .. } => {
                self.begin_sync(lockstep, machine, call)
            }
            _ => self.change(lockstep, machine, &call),
        };
        mark_stack(machine, first, stack);
        Ok(served?)
    }

    /// Whether a call is sure to succeed and to change nothing, if no fault strikes it.
    fn only_looks(&self, pending: &PendingEffect, thread: &Thread, machine: &Machine) -> bool {
        let is_openat = thread.number() == libc::SYS_openat;
        matches!(pending.effect, CallEffect::Read { .. })
            || (is_openat && self.is_sure_to_open(&pending.effect, thread.int(2), machine))
    }

    /// Has the kernel make a call unless a fault strikes it, and plays what it did into the model.
    fn change(
        &mut self,
        lockstep: &mut Lockstep,
        machine: &mut Machine,
        call: &DiskCall,
    ) -> io::Result<()> {
        let (pending, thread) = (&call.pending, lockstep.thread());
        let target = pending.fault_target;
        if let Some(errno) =
            target.and_then(|(kind, faults)| fail_if_struck(machine, &call.origin, kind, faults))
        {
            thread.fail(raw_errno(errno));
            return Ok(());
        }
        if matches!(pending.effect, CallEffect::Remove { .. } | CallEffect::Rename { .. }) {
            self.observer.directory.forget_names();
        }
        let open_flags = match thread.number() {
            libc::SYS_open => Some(1),
            libc::SYS_openat => Some(2),
            _ => None,
        };
        let opens =
            open_flags.is_some() || matches!(thread.number(), libc::SYS_openat2 | libc::SYS_creat);
        if let Some((index, flags)) = open_flags.map(|index| (index, thread.int(index))) {
            if self.is_sure_to_open(&pending.effect, flags, machine) {
                let step = self.observer.step(
                    thread.first_of_process(),
                    None,
                    pending,
                    &call.caller,
                    0,
                )?;
                step.map_or(Ok(()), |step| self.play(step, call.now, machine))?;
                lockstep.keep_turn();
                return lockstep.thread().release();
            } else if flags & libc::O_DIRECT != 0 {
                // It promises nothing about crashes, and not every real directory allows it.
                thread.replace_argument(index, (flags & !libc::O_DIRECT).cast_unsigned().into());
            }
        }
        let result = match pending.effect {
            // What it copies from may be a pipe that another thread has yet to fill.
            CallEffect::Write { source: WriteSource::Kernel { waits: true }, .. } => {
                lockstep.forward()?
            }
            _ => Some(thread.complete()?),
        };
        let (Some(result), thread) = (result, lockstep.thread()) else { return Ok(()) };
        let Ok(count) = u64::try_from(result) else {
            return target
                .map_or(Ok(()), |(kind, _)| record_failure(machine, &call.origin, kind, result));
        };
        let process = thread.first_of_process();
        if let Some(step) =
            self.observer.step(process, Some(thread.tracee()), pending, &call.caller, count)?
        {
            self.play(step, call.now, machine)?;
        }
        if opens {
            self.opened(thread.tracee(), i32::try_from(count).unwrap_or(-1), machine, call)?;
        } else if let CallEffect::Memory { file: Some(node), .. } = pending.effect {
            self.evict_before_mapping(machine, call, self.player.ino(node)?)?;
        }
        Ok(())
    }

    /// Whether a call opens a file in a way that cannot fail, and nothing needs its descriptor. It
    /// can then be recorded before it is made, which spares a stop.
    fn is_sure_to_open(&self, effect: &CallEffect, flags: i32, machine: &Machine) -> bool {
        const OWNER_MAY_READ_AND_WRITE: u32 = 0o600;
        let CallEffect::Looks(RecordedOp::Open(node)) = *effect else { return false };
        let mode = self.player.ino(node).map_or(0, |ino| machine.state.node(ino).attributes.mode);
        flags & !(libc::O_ACCMODE | libc::O_CLOEXEC) == 0
            && mode & OWNER_MAY_READ_AND_WRITE == OWNER_MAY_READ_AND_WRITE
            && !machine.injector.may_bring(Fault::Fsync)
    }

    /// Records what has been stored through shared mappings since the last look.
    pub(super) fn record_stores(
        &mut self,
        now: SimulatedTime,
        machine: &mut Machine,
    ) -> io::Result<()> {
        if self.observer.mappings.is_idle() {
            return Ok(());
        }
        let first = machine.trace.len();
        // No other thread is running, so the files hold still.
        for store in self.observer.mappings.stores(&machine.state, &self.player, || ())? {
            // The order of the stores is not known, so no crash may come between them.
            join(machine, first.max(machine.trace.len().saturating_sub(1)));
            self.play(store, now, machine)?;
        }
        Ok(())
    }

    /// Makes in the model what has happened to the real files, with simulated times.
    fn play(
        &mut self,
        mut step: RecordedStep,
        now: SimulatedTime,
        machine: &mut Machine,
    ) -> io::Result<()> {
        for (node, attributes) in &mut step.attributes {
            let before =
                self.player.ino(*node).ok().map(|ino| machine.state.node(ino).attributes.modified);
            attributes.modified = match step.op {
                RecordedOp::SetAttributes(Call::SetTimes) if !is_real_now(attributes.modified) => {
                    continue;
                }
                RecordedOp::SetAttributes(call) if call != Call::SetTimes => before.flatten(),
                _ => Some(now.nanoseconds()),
            };
        }
        // The call has been offered to the injector already.
        let injector = std::mem::replace(&mut machine.injector, FaultInjector::NONE);
        let played = self.player.play(machine, &step);
        machine.injector = injector;
        match played {
            // The search ends with this process, and says why.
            Ok(()) | Err(Errno::WriteLimit(_)) => Ok(()),
            Err(errno) => {
                let (by, path, errno) = (&step.by, step.path.path().display(), errno.name());
                Err(io::Error::other(format!("the model cannot follow {by}({path}): {errno}")))
            }
        }
    }
}

/// A call on the directory that is being served.
#[derive(Debug)]
struct DiskCall {
    pending: PendingEffect,
    caller: Caller,
    origin: CallOrigin,
    now: SimulatedTime,
}

/// Notes that the events from `first` on came from the stack that has this hash.
fn mark_stack(machine: &mut Machine, first: usize, stack: u64) {
    machine.trace.iter_mut().skip(first).for_each(|event| event.stack = stack);
}

/// The site and path of a call that `caller` makes on `name`, and the hash of its stack.
fn origin_of(caller: &Caller, name: &Path) -> (CallOrigin, u64) {
    let site = caller.code.as_ref().map_or(CallSite::None, |code| code.site(&caller.by, name));
    (CallOrigin { site, path: Arc::from(name) }, caller.code.as_ref().map_or(0, |code| code.stack))
}

/// The filter of a process in lockstep stops at more than that of `exec`, for which the decoder was
/// written. This tells whether the decoder expects a call that both know.
fn filter_would_stop(thread: &Thread) -> bool {
    match thread.number() {
        libc::SYS_msync => thread.int(2) & libc::MS_SYNC != 0,
        libc::SYS_ioctl => [libc::FICLONE, libc::FICLONERANGE].contains(&thread.arguments()[1]),
        _ => true,
    }
}

/// Whether a time is that of the real clock just now, as after a `touch`.
fn is_real_now(nanoseconds: Option<i64>) -> bool {
    let now = std::time::UNIX_EPOCH.elapsed().map_or(0, |now| now.as_secs().cast_signed());
    nanoseconds.is_some_and(|time| (time / 1_000_000_000 - now).abs() < 60)
}
