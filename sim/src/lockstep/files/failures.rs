//! Calls that fail: those that a fault strikes, and those that the kernel refuses.

use std::io;

use crate::disk::call::Call;
use crate::disk::calls::machine::Machine;
use crate::disk::calls::trace::EventKind;
use crate::disk::calls::traced::CallOrigin;
use crate::disk::errno::Errno;
use crate::disk::faults::kinds::{Fault, Faults};
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::thread_table::Blocker;
use crate::lockstep::time::delays::STALLS;

/// The fault, of the `eligible` kinds, that strikes the next call. Nothing is recorded.
pub(super) fn strike_next(
    machine: &mut Machine,
    origin: &CallOrigin,
    call: Call,
    eligible: Faults,
) -> Option<Fault> {
    if !machine.disk.injector.may_bring(eligible) {
        return None;
    }
    let position = machine.run.position;
    machine.next_position();
    let mut event =
        machine.event(origin.site.clone(), EventKind::Call(call), Some(origin.path.clone()));
    let struck = machine.strike(&mut event, eligible);
    machine.run.position = position;
    struck.map(|struck| struck.fault)
}

/// Records the next call as failed if a fault strikes it, and gives its error.
pub(super) fn fail_if_struck(
    machine: &mut Machine,
    origin: &CallOrigin,
    call: Call,
    eligible: Faults,
) -> Option<Errno> {
    let fault = strike_next(machine, origin, call, eligible)?;
    Some(fail(machine, origin, call, fault))
}

/// Records the next call as failed by `fault`, and gives its error.
pub(super) fn fail(machine: &mut Machine, origin: &CallOrigin, call: Call, fault: Fault) -> Errno {
    let errno = if fault == Fault::Enospc { Errno::NoSpace } else { Errno::Io };
    let _: Result<(), _> =
        machine.call(origin.site.clone(), call, origin.path.clone(), |_, event| {
            event.fault = Some(fault);
            Err(errno)
        });
    errno
}

/// Holds the current thread before its call, and says so, if a stall strikes that.
pub(super) fn stall(lockstep: &mut Lockstep, machine: &mut Machine, origin: &CallOrigin) -> bool {
    let was_stalled = std::mem::take(&mut lockstep.threads.current().was_stalled);
    if was_stalled || strike_next(machine, origin, Call::Write, Fault::Stall.into()).is_none() {
        return false;
    }
    let delay = STALLS[usize::from(machine.disk.injector.stalls_long)];
    machine.note_wait(origin.site.clone(), delay.text, Some(Fault::Stall));
    lockstep.thread().restore_call();
    lockstep.threads.current().was_stalled = true;
    lockstep.threads.delay(Blocker::Stall, delay, lockstep.now());
    true
}

/// Records a call that the kernel has refused with the negative `result`.
pub(super) fn record_failure(
    machine: &mut Machine,
    origin: &CallOrigin,
    call: Call,
    result: i64,
) -> io::Result<()> {
    let raw = i32::try_from(-result).unwrap_or(libc::EINVAL);
    if matches!(raw, libc::EIO | libc::ENOSPC | libc::EDQUOT) {
        let error = io::Error::from_raw_os_error(raw);
        return Err(io::Error::other(format!(
            "the real directory that stands for the disk failed: {error}"
        )));
    }
    if let Some(errno) = Errno::from_raw(raw) {
        let _ =
            machine.call::<()>(origin.site.clone(), call, origin.path.clone(), |_, _| Err(errno));
    }
    Ok(())
}

pub(super) fn raw_errno(errno: Errno) -> i32 {
    io::Error::from(errno).raw_os_error().unwrap_or(libc::EDQUOT)
}
