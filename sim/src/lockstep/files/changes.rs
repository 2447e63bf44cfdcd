//! Opens, and changes of names, lengths and attributes. The kernel makes them, and what it did is
//! then played into the model.

use std::io;

use super::failures::{fail_if_struck, raw_errno, record_failure};
use super::transfers::evict_before_mapping;
use super::{DiskCall, FileCalls};
use crate::disk::call::Call;
use crate::disk::calls::machine::Machine;
use crate::disk::errno::Errno;
use crate::disk::faults::injector::FaultInjector;
use crate::disk::faults::kinds::Fault;
use crate::lockstep::answers::waiting::forward;
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::traced::{Thread, argument_of};
use crate::lockstep::time::instant::SimulatedTime;
use crate::supervisor::arch::sys;
use crate::supervisor::files::arguments::MemoryCall;
use crate::supervisor::files::effect::{CallEffect, WriteSource};
use crate::supervisor::files::open_files::{Mark, OpenFiles};
use crate::supervisor::files::player::join;
use crate::supervisor::files::steps::{RecordedOp, RecordedStep};

/// Which argument has the flags, if the call is an `open`.
fn open_flags(thread: &Thread) -> Option<usize> {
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
        let (pending, thread) = (&call.pending, lockstep.thread());
        let target = pending.fault_target;
        if let Some(errno) =
            target.and_then(|(kind, faults)| fail_if_struck(machine, &call.origin, kind, faults))
        {
            thread.fail(raw_errno(errno));
            return Ok(());
        }
        let flags = open_flags(thread).map(|index| (index, thread.int(index)));
        if let Some((index, flags)) = flags.filter(|(_, flags)| flags & libc::O_DIRECT != 0) {
            // It promises nothing about crashes, and not every real directory allows it.
            thread.replace_argument(index, argument_of(flags & !libc::O_DIRECT));
        }
        let result = match pending.effect {
            CallEffect::Remove { .. } | CallEffect::Rename { .. } => {
                self.observer.directory.forget_names();
                thread.complete()?
            }
            // What it copies from may be a pipe that another thread has yet to fill.
            CallEffect::Write { source: WriteSource::Kernel { waits: true }, .. } => {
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
            CallEffect::Looks(RecordedOp::Open(node)) | CallEffect::SetLen { node, .. }
                if target.is_some_and(|(kind, _)| kind == Call::Open)
                    && machine.disk.state.file(self.player.ino(node)?).error_unreported =>
            {
                let result = thread.complete_and_return()?;
                self.sync_errors.owe_to_new(node, thread, i32::try_from(result).unwrap_or(-1));
                thread.answer(result);
                result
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
            self.play(step, call.now, machine)?;
        }
        if flags.is_some_and(|(_, flags)| self.is_plain_open(&pending.effect, flags, machine)) {
            lockstep.scheduler.keep_turn();
        } else if let CallEffect::Memory { file: Some(node), .. } = pending.effect {
            evict_before_mapping(machine, call, self.player.ino(node)?)?;
        }
        Ok(())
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
            let before = self
                .player
                .ino(*node)
                .ok()
                .map(|ino| machine.disk.state.node(ino).attributes.modified);
            attributes.modified = match step.op {
                RecordedOp::SetAttributes(Call::SetTimes) if !is_real_now(attributes.modified) => {
                    continue;
                }
                RecordedOp::SetAttributes(call) if call != Call::SetTimes => before.flatten(),
                _ => Some(now.nanoseconds()),
            };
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

/// Whether a time is that of the real clock just now, as after a `touch`.
fn is_real_now(nanoseconds: Option<i64>) -> bool {
    let now = std::time::UNIX_EPOCH.elapsed().map_or(0, |now| now.as_secs().cast_signed());
    nanoseconds.is_some_and(|time| (time / 1_000_000_000 - now).abs() < 60)
}
