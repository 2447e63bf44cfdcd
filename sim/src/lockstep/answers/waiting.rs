//! Calls that the kernel makes, and that may have to wait: reads of pipes, file locks, `poll` and
//! `epoll`.
//!
//! No thread ever sleeps in the kernel, since no other could run to wake it. A call that would
//! sleep is abandoned, and made again once other threads have run. Its time-out is simulated.

use std::io;

use super::timer_descriptors::signal_expired;
use crate::lockstep::halt::Answered;
use crate::lockstep::process::Lockstep;
use crate::lockstep::threads::thread_table::Blocker;
use crate::supervisor::arch::sys;
use crate::supervisor::tracee::timeout::Timeout;

pub(crate) fn by_kernel(lockstep: &mut Lockstep) -> Answered {
    Ok(forward(lockstep).map(drop)?)
}

/// Lets the kernel make the current call, and gives its result. If the call has to wait, the
/// thread comes back with it later.
pub(crate) fn forward(lockstep: &mut Lockstep) -> io::Result<Option<i64>> {
    lockstep.clock.note_work();
    let entry = lockstep.threads.current();
    let (number, arguments) = (entry.traced.number(), entry.traced.arguments());
    let earlier = std::mem::take(&mut entry.retrying).then_some(entry.deadline);
    let timeout = Timeout::of(number);
    let deadline = earlier.unwrap_or_else(|| {
        lockstep.clock.deadline_after(timeout?.length(*entry.traced, &arguments)?)
    });
    let expired = deadline.is_some_and(|deadline| deadline <= lockstep.now());
    signal_expired(lockstep)?;
    let thread = lockstep.thread();
    // The kernel would write the real time that is left into the program's memory.
    match timeout {
        Some(Timeout::Milliseconds(index)) => thread.replace_argument(index, u64::MAX),
        Some(Timeout::Timespec(index) | Timeout::Timeval(index)) => {
            thread.replace_argument(index, 0);
        }
        None => {}
    }
    if let Some(result) = thread.attempt()? {
        lockstep.threads.note_progress();
        lockstep.threads.wake(Blocker::Kernel);
        return Ok(Some(result));
    } else if !expired {
        thread.rewind();
        lockstep.threads.current().retrying = true;
        lockstep.threads.wait_for(Blocker::Kernel, deadline);
        return Ok(None);
    }
    let result = if number == sys::SYS_rt_sigtimedwait { -libc::EAGAIN } else { 0 };
    thread.answer(result.into());
    if matches!(number, sys::SYS_select | sys::SYS_pselect6) {
        let empty = vec![0; (arguments[0].min(1 << 20) as usize).div_ceil(64) * 8];
        for &set in arguments[1..4].iter().filter(|&&set| set != 0) {
            thread.write(set, &empty)?;
        }
    }
    lockstep.scheduler.give_way();
    Ok(Some(result.into()))
}
