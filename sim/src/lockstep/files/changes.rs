//! Opens, and changes of names, lengths and attributes. The kernel makes them, and what it did is
//! then played into the model.

use std::io;
use std::path::Path;

use super::failures::{fail, raw_errno, record_failure, strike_next};
use super::times::{Stamp, requested, stamped};
use super::transfers::evict_before_mapping;
use super::{DiskCall, FileCalls};
use crate::disk::call::Call;
use crate::disk::calls::machine::Machine;
use crate::disk::calls::trace::CallSite;
use crate::disk::errno::Errno;
use crate::disk::faults::injector::FaultInjector;
use crate::disk::faults::kinds::Fault;
use crate::lockstep::answers::waiting::{forward, note_effect};
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::traced::{Thread, argument_of};
use crate::lockstep::time::instant::SimulatedTime;
use crate::supervisor::arch::sys;
use crate::supervisor::files::arguments::MemoryCall;
use crate::supervisor::files::effect::{CallEffect, WriteSource};
use crate::supervisor::files::open_files::{Mark, OpenFiles};
use crate::supervisor::files::player::join;
use crate::supervisor::files::steps::{NodeId, RecordedOp, RecordedStep};

/// What a step does to the times of the nodes that it touches.
#[derive(Clone, Copy, Debug)]
struct Stamps {
    now: SimulatedTime,
    /// The times of access and of modification that it sets.
    times: [Option<i64>; 2],
    /// The node that gains or loses a name.
    renamed: Option<NodeId>,
}

/// Which argument has the flags, if the call is an `open`.
pub(super) fn open_flags(thread: &Thread) -> Option<usize> {
    [sys::SYS_open, sys::SYS_openat].iter().position(|&it| it == thread.number()).map(|at| at + 1)
}

impl FileCalls {
    /// Has the kernel make a call unless a fault strikes it, and plays what it did into the model.
    pub(super) fn change(
        &mut self,
        lockstep: &mut Lockstep,
        machine: &mut Machine,
        call: &DiskCall,
    ) -> io::Result<()> {
        // A copy that has waited for a pipe, and now finds bytes there, makes room for the writer.
        if matches!(
            call.pending.effect,
            CallEffect::Write { source: WriteSource::Kernel { waits: false, .. }, .. }
        ) && lockstep.threads.current().retrying.take().is_some()
        {
            note_effect(lockstep);
        }
        let (pending, thread) = (&call.pending, lockstep.thread());
        let (target, mut cut_short) = (pending.fault_target, None);
        if let Some((kind, mut faults)) = target {
            if let CallEffect::Write { node, ref bytes, .. } = pending.effect
                && machine.needs_space(self.player.ino(node)?, bytes)
            {
                faults = faults | Fault::Enospc;
            }
            match (strike_next(machine, &call.origin, kind, faults), &pending.effect) {
                (None, _) => {}
                (
                    Some(Fault::Short),
                    CallEffect::Write { bytes, source: WriteSource::Kernel { copy, .. }, .. },
                ) => {
                    thread.replace_argument(copy.len_at, (bytes.end - bytes.start) / 2);
                    cut_short = Some(Fault::Short);
                }
                (Some(fault), _) => {
                    thread.fail(raw_errno(fail(machine, &call.origin, kind, fault)));
                    return Ok(());
                }
            }
        }
        let (flags, times) =
            (open_flags(thread).map(|index| thread.int(index)), requested(thread, call.now)?);
        let result = match pending.effect {
            CallEffect::Remove { .. } | CallEffect::Rename { .. } => {
                self.observer.directory.forget_names();
                thread.complete()?
            }
            // What it copies from may be a pipe that another thread has yet to fill.
            CallEffect::Write { source: WriteSource::Kernel { waits: true, .. }, .. } => {
                let Some(result) = forward(lockstep)? else { return Ok(()) };
                result
            }
            CallEffect::Memory {
                call: MemoryCall::Map { shared: Some(fd), .. },
                file: Some(_),
            } => {
                thread.set_mark(fd, Mark::Mapped, true);
                thread.complete()?
            }
            CallEffect::Zero { frees: false, .. } => zero_range(thread)?,
            _ if matches!(target, Some((Call::Open | Call::Create, _))) => {
                self.open(thread, machine, &pending.effect)?
            }
            _ => thread.complete()?,
        };
        let Ok(count) = u64::try_from(result) else {
            return target
                .map_or(Ok(()), |(kind, _)| record_failure(machine, &call.origin, kind, result));
        };
        let (process, tracee) = (lockstep.thread().first_of_process(), **lockstep.thread());
        if let Some(step) =
            self.observer.step(process, Some(tracee), pending, &call.caller, count)?
        {
            let renamed = match pending.effect {
                CallEffect::Link(node)
                | CallEffect::Rename { node, .. }
                | CallEffect::Remove { node, .. } => Some(node),
                _ => None,
            };
            self.play(
                RecordedStep { fault: cut_short, ..step },
                Stamps { now: call.now, times, renamed },
                machine,
            )?;
        }
        if flags.is_some_and(|flags| self.is_plain_open(&pending.effect, flags, machine)) {
            lockstep.scheduler.keep_turn();
        } else if let CallEffect::Memory { file: Some(node), .. } = pending.effect {
            evict_before_mapping(machine, call, self.player.ino(node)?)?;
        }
        Ok(())
    }

    /// Has the kernel make a call that opens or creates something, and marks the new open file.
    fn open(
        &mut self,
        thread: &mut Thread,
        machine: &Machine,
        effect: &CallEffect,
    ) -> io::Result<i64> {
        let owed = match *effect {
            CallEffect::Looks(RecordedOp::Open(node)) | CallEffect::SetLen { node, .. } => {
                machine.disk.state.file(self.player.ino(node)?).error_unreported.then_some(node)
            }
            _ => None,
        };
        // The real directory may refuse the flag, or take it and not keep to its rules.
        let direct = open_flags(thread).filter(|&index| thread.int(index) & libc::O_DIRECT != 0);
        if let Some(index) = direct {
            thread.replace_argument(index, argument_of(thread.int(index) & !libc::O_DIRECT));
            self.uses_direct = true;
        } else if owed.is_none() {
            return thread.complete();
        }
        let result = thread.complete_and_return()?;
        if let Ok(fd @ 0..) = i32::try_from(result) {
            thread.set_mark(fd, Mark::Direct, direct.is_some());
            owed.inspect(|&node| self.sync_errors.owe_to_new(node, thread, fd));
        }
        thread.answer(result);
        Ok(result)
    }

    /// Whether a call opens a file in the simplest way. No other thread runs just after such a one,
    /// and replay files number their switches accordingly.
    fn is_plain_open(&self, effect: &CallEffect, flags: i32, machine: &Machine) -> bool {
        const OWNER_MAY_READ_AND_WRITE: u32 = 0o600;
        let CallEffect::Looks(RecordedOp::Open(node)) = *effect else { return false };
        let mode =
            self.player.ino(node).map_or(0, |ino| machine.disk.state.node(ino).attributes.mode);
        flags & !(libc::O_ACCMODE | libc::O_CLOEXEC) == 0
            && mode & OWNER_MAY_READ_AND_WRITE == OWNER_MAY_READ_AND_WRITE
            && !machine.disk.injector.may_bring(Fault::Fsync)
    }

    /// Records what has been stored through shared mappings since the last look.
    pub(crate) fn record_stores(
        &mut self,
        now: SimulatedTime,
        machine: &mut Machine,
    ) -> io::Result<()> {
        if self.observer.mappings.is_idle() {
            return Ok(());
        }
        let first = machine.run.trace.len();
        // No other thread is running, so the files hold still.
        for store in self.observer.mappings.stores(&machine.disk.state, &self.player, || ())? {
            // The order of the stores is not known, so no crash may come between them.
            join(machine, first.max(machine.run.trace.len().saturating_sub(1)));
            let place = store.code.as_ref().map(|code| code.site("mmap", Path::new("")));
            self.warn(format!(
                "it stored to the shared mapping from {}. No crash came between two stores that had \
                 no system call between them, so their order was not tested",
                place.unwrap_or(CallSite::None)
));
            self.play(store, Stamps { now, times: [None; 2], renamed: None }, machine)?;
        }
        Ok(())
    }

    /// Makes in the model what has happened to the real files, with simulated times.
    fn play(
        &mut self,
        mut step: RecordedStep,
        stamps: Stamps,
        machine: &mut Machine,
    ) -> io::Result<()> {
        let known =
            |node| self.player.ino(node).ok().map(|ino| machine.disk.state.node(ino).attributes);
        step.attributes.extend(stamps.renamed.and_then(|node| Some((node, known(node)?))));
        for (node, attributes) in &mut step.attributes {
            let stamp = match known(*node) {
                None => Stamp::Born,
                Some(_)
                    if matches!(step.op, RecordedOp::SetAttributes(_))
                        || stamps.renamed == Some(*node) =>
                {
                    Stamp::Changed(stamps.times)
                }
                Some(_) => Stamp::Modified,
            };
            *attributes =
                stamped(*attributes, known(*node).unwrap_or(*attributes), stamp, stamps.now);
        }
        // The call has been offered to the injector already.
        let injector = std::mem::replace(&mut machine.disk.injector, FaultInjector::NONE);
        let played = self.player.play(machine, &step);
        machine.disk.injector = injector;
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

/// Zeroes a range as ext4 can, and a directory in memory cannot: by a hole that is filled again.
fn zero_range(thread: &mut Thread) -> io::Result<i64> {
    let (mut arguments, keeps_size) =
        (thread.arguments(), thread.int(1) & libc::FALLOC_FL_KEEP_SIZE);
    arguments[1] = argument_of(libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE);
    // If that fails, the second call does too.
    thread.insert_call(sys::SYS_fallocate, arguments)?;
    thread.replace_argument(1, argument_of(keeps_size));
    thread.complete()
}
